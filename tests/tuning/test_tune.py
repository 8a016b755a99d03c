"""`tune` with nothing stated, judged on true plants with hidden lags and Gaussian scatter."""

from dataclasses import replace

import numpy as np
import pytest

import qddc_hil as qddc
from benchmarks.sensor_rigs import logged, tried
from qddc_hil.controllers import file
from tests.support import qddc_json
from tests.tuning.made import FIXED, OVEN, as_log, log_of, readings, tuned, tuning_of


@pytest.mark.parametrize("name", FIXED)
def test_the_promise_holds_through_a_step_and_a_load(name):
    rig, tuning = FIXED[name][0], tuning_of(name)
    seen = tried(rig, tuning.controller, rig.step, seed=1)
    assert seen.error < tuning.controller.accuracy[0] < 0.3 * rig.step
    assert 0.2 * seen.error < tuning.expected[0] < 0.5 * tuning.controller.accuracy[0]
    assert seen.settling == pytest.approx(tuning.settling, rel=0.4)
    assert tuning.controller.assumptions.statistical


def test_the_central_plant_is_the_true_one():
    import control

    tuning = tuning_of("oven")
    facts = tuning.plant_facts
    assert control.dcgain(tuning.plant) == pytest.approx(0.9, rel=0.02)
    assert (tuning.plant.dt, facts.integrators) == (10, 0)
    assert facts.time_constants[0] == pytest.approx(120, rel=0.05)
    assert facts.dead_time + sum(facts.time_constants[1:]) == pytest.approx(8 + 15, rel=0.15)
    servo = tuning_of("servo").plant_facts
    assert (servo.integrators, servo.gain.item()) == (1, pytest.approx(22, rel=0.1))


def test_glitches_are_listed_and_cost_little():
    y = readings(log_of("oven"))
    y[[7, 700, 701, 1400]] += [9, -30, -30, 4]
    before = y.copy()
    tuning = tuned(as_log(y, log_of("oven").u))
    assert tuning.glitches == [8, 701, 702, 1401]
    assert tuning.controller.accuracy < 1.3 * tuning_of("oven").controller.accuracy
    assert np.array_equal(y, before)


def test_a_stop_is_named_and_kept_out_of_the_range():
    u, y = np.repeat(np.random.default_rng(2).uniform(-0.8, 1, 60), 10), [0.0]
    for push in u[:-1]:
        y.append(min(y[-1] + 0.1 * push, 1.5))
    log = as_log(np.round(y, 3), u, 0.001)
    controller = qddc.tune(log, limits=(-1, 1), stride=1, orders=(1, 1)).controller
    assert "stop or saturates at 1.5" in controller.assumptions.notes[0]
    assert controller.setup.setpoint + controller.excursion < 1.5
    with pytest.raises(qddc.InputError, match="beyond a stop"):
        qddc.tune(log, limits=(-1, 1), setpoint=2)


def test_the_range_that_a_refusal_offers_certifies():
    with pytest.raises(qddc.Refusal, match=r"same data certify ±[\d.]+,") as refusal:
        tuned(log_of("oven"), range=44)
    offered = float(str(refusal.value).split("certify ±")[1].split(",")[0])
    tuning = tuned(log_of("oven"), range=offered)
    assert tuning.reach[0, 0] <= 65 - offered < 65 + offered <= tuning.reach[0, 1]
    assert 0 < tuning.controller.region[0] < offered
    assert "That none does is proven only within" in tuning.controller.warnings[0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"setpoint": 130}, "out of reach: holding it takes u1 at about 12"),
        ({"bits": 1}, "duty cycle"),
    ],
)
def test_a_refusal_names_what_to_change(changes, cause):
    with pytest.raises(qddc.Refusal, match=cause):
        tuned(log_of("oven"), **{"range": None} | changes)


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (lambda k, y, u: u, "never moves"),
        (lambda k, y, u: u + 4 * (60 - y), "only ever answers the output"),
    ],
)
def test_a_dull_log_is_refused_for_its_own_fault(policy, cause):
    log = logged(replace(OVEN, samples=1000), 0, policy)
    with pytest.raises(qddc.Refusal, match=cause) as refusal:
        tuned(log, range=None)
    assert "can be used again" in str(refusal.value)
    assert refusal.value.tuning.found is None


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"limits": None}, "limits"),
        ({"limits": (0, np.inf), "bits": None}, "both limits"),
        ({"speed": "quick"}, "speed must be"),
        ({"orders": (0, 1)}, "orders must be"),
        ({"colour": 1}, "colour"),
    ],
)
def test_bad_arguments(changes, cause):
    with pytest.raises(qddc.InputError, match=cause):
        tuned(log_of("oven"), **changes)


def test_the_command_chooses_everything_and_verify_agrees(tmp_path):
    log = log_of("oven")
    table = np.column_stack([np.arange(900), readings(log)[:900], log.u[:900]])
    table[300, 1] = -127
    np.savetxt(tmp_path / "oven.csv", table, "%.1f", ",", header="time,T,heat", comments="")
    words = ["oven.csv", "--outputs", "T", "--inputs", "heat"]
    code, found = qddc_json("tune", *words, "--limits", "0:100", cwd=tmp_path)
    assert (code, found["certified"], found["glitches"], found["warnings"]) == (0, True, [302], [])
    assert found["period"] == found["stride"] and len(found["orders"]) == 2
    controller = qddc.load_controller(tmp_path / found["path"])
    rig = replace(OVEN, setpoint=found["setpoint"][0])
    assert tried(rig, controller, found["range"][0], 0).error < found["accuracy"][0] < 1
    code, again = qddc_json("verify", found["path"], "oven.csv", cwd=tmp_path)
    assert (code, again["accuracy"]) == (0, found["accuracy"])


def test_a_burst_of_two_wild_readings():
    y = readings(log_of("oven"))
    y[[1200, 1201]] += [-20, -18]
    assert tuned(as_log(y, log_of("oven").u)).glitches == [1201, 1202]


def test_a_stop_that_is_only_touched():
    rng, y = np.random.default_rng(0), [0.0]
    u = rng.uniform(-2, 3, 600)
    for push in u[:-1]:
        y.append(min(0.8 * y[-1] + 0.3 * push + rng.normal(0, 0.003), 1))
    found = qddc.tune(as_log(np.round(y, 3), u, 0.001), limits=(-2, 3), stride=1, orders=(1, 1))
    assert "stop or saturates at 1:" in found.controller.assumptions.notes[0]


def test_a_stated_bound_alone_is_verified_on_a_log_with_a_glitch():
    y = readings(log_of("oven"))
    y[700] += 9
    log = as_log(y, log_of("oven").u)
    controller = tuned(log, orders=None, noise=0.12, range=None).controller
    assert qddc.verify(controller, log).assumptions.statistical


@pytest.mark.parametrize("path", ["center", "setup.operating_input", "assumptions.exceedance"])
def test_an_edited_estimate_is_refused(path):
    fields = file.controller_to_json(tuning_of("oven").controller)
    del fields["checksum"]
    parent, _, key = path.rpartition(".")
    table = fields[parent] if parent else fields
    table[key] = (0.9 * np.array(table[key])).tolist()
    with pytest.raises(qddc.Refusal, match=key):
        qddc.verify(fields | {"checksum": file._checksum(fields)}, log_of("oven"))
