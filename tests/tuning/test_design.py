"""What `tune` says of its loop, beside what the true plant does."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import signal

import qddc_hil as qddc
from benchmarks import batch, true_loops, true_runs
from benchmarks.sensor_rigs import SIX, SensorRig, logged
from tests.support import qddc_json
from tests.tuning.made import OVEN, as_log, log_of, readings


@cache
def oven(speed="normal"):
    return qddc.tune(log_of("oven"), limits=OVEN.limits, bits=10, setpoint=65, speed=speed)


def test_each_speed_has_its_own_margins_on_the_true_plant():
    tunings = [oven(speed) for speed in ("gentle", "normal", "fast")]
    peaks = [true_loops.peak_sensitivity(OVEN, each.controller) for each in tunings]
    assert peaks == pytest.approx([1.3, 1.6, 2.0], rel=0.05)
    assert peaks == pytest.approx([each.margins.sensitivity for each in tunings], rel=0.05)
    assert tunings[0].settling > tunings[1].settling > tunings[2].settling


@pytest.mark.parametrize(("share", "stable"), [(0.9, True), (1.15, False)])
def test_the_gain_and_the_delay_may_grow_by_their_margins(share, stable):
    margins, controller = oven().margins, oven().controller
    stronger = replace(OVEN, numerator=(0.9 * share * margins.gain,))
    slower = replace(OVEN, dead_time=OVEN.dead_time + share * margins.delay)
    for rig in (stronger, slower):
        assert np.isfinite(true_loops.peak_sensitivity(rig, controller)) == stable


def test_from_cold_the_input_is_at_its_limit_and_the_output_hardly_overshoots():
    start = true_runs.starter(oven().controller)
    y, u = true_runs.run(OVEN, start, [(900, 65, 0.0)], seed=0, rest=20)
    at_full_power = np.argmax(signal.step(([0.9], OVEN.denominator), T=np.arange(900))[1] > 0.405)
    assert u.max() == 100 and y.max() < 65 + 0.05 * 45
    assert np.flatnonzero(np.abs(y - 65) > 4.5)[-1] < 1.6 * (at_full_power + OVEN.dead_time)


def test_the_reach_is_what_the_input_can_hold():
    tuning = qddc.tune(log_of("oven"), limits=(0, 60))
    high = tuning.reach[0, 1]
    assert 20 + 0.9 * 55 < high < 20 + 0.9 * 60
    rig = replace(OVEN, limits=(0, 60))
    y, _ = true_runs.run(rig, true_runs.starter(tuning.controller), [(1500, high, 0.0)], 0, 20)
    assert y[-1] == pytest.approx(high, abs=2 * tuning.expected[0])


def test_a_wide_worst_case_is_a_warning_and_no_refusal():
    y, rng = readings(log_of("oven")), np.random.default_rng(0)
    kicks = rng.normal(0, 6, len(y)) * (rng.random(len(y)) < 0.01)  # as from an opened door
    log = as_log((y + signal.lfilter([1], [1, -0.97], kicks)).round(1), log_of("oven").u)
    tuning = qddc.tune(log, limits=OVEN.limits)
    assert any("too wide to tell anything" in it for it in tuning.controller.warnings)
    assert tuning.settling < 2.5 * oven().settling


def test_a_resonance_is_not_left_to_a_slow_integrator():
    rig = SIX["flexible drive"]
    tuning = qddc.tune(logged(rig, 0), limits=rig.limits)
    assert tuning.settling < 0.6 and true_loops.peak_sensitivity(rig, tuning.controller) < 1.7


@pytest.mark.parametrize("index", [5, 45, 70, 110])
def test_the_batch_is_near_the_best_pid(index):
    found = batch.trial((index, index, False))
    assert found.sensitivity < 1.8 and found.errors[batch.BEST] > 1 / 1.4


def test_two_coupled_outputs_each_follow_their_own_setpoint():
    rng, gains = np.random.default_rng(0), np.array([[1.0, 0.5], [0.4, -0.8]])

    def run(inputs, samples):
        hidden, y, rows = np.zeros(2), np.zeros(2), []
        for k in range(samples):
            read = (y + rng.normal(0, 0.01, 2)).round(2)
            rows.append((read, inputs(k, read)))
            y = y + 0.2 * (hidden - y)
            hidden += [0.03, 0.05] * (gains @ rows[-1][1] - hidden)
        return np.swapaxes(rows, 0, 1)

    levels = rng.uniform(-4, 4, (40, 2))
    y, u = run(lambda k, _: levels[[k // 40, (k + 17) // 50], [0, 1]], 1500)
    tuning = qddc.tune(as_log(y, u, 0.01), limits=(-10, 10), setpoint=[0, 0])
    assert tuning.plant_facts.gain == pytest.approx(gains, abs=0.03)
    law = tuning.controller.start([0, 0], [0, 0])
    y, _ = run(lambda _, read: law(read, [1, -0.5]), 600)
    assert np.abs(y[-100:] - [1, -0.5]).max() < 0.06 < tuning.controller.accuracy.min()


def test_a_limit_holds_between_the_control_steps():
    rig = SensorRig((0.3,), (1, 0.03, 0.3), 1.0, 0.001, (-10, 10), 0, 1, 0, 1, 3000, scatter=0)
    levels = np.random.default_rng(0).uniform(-3, 3, 300)
    log = logged(rig, 0, lambda k, y, u: levels[k // 10])
    options = {"orders": (2, 3), "noise": 1e-3, "stride": 10, "setpoint": 0}
    limited = qddc.Setup(state_limits=[(-2, 2)])
    c = qddc.tune(log, limits=rig.limits, setup=limited, **options).controller
    phases = [(600, c.region[0], 0.0), (600, -c.region[0], 0.0)]
    y, _ = true_runs.run(rig, true_runs.starter(c), phases, seed=0)
    assert 1.2 * c.region[0] < np.abs(y).max() < 2


def test_stated_logs_keep_their_own_loads():
    rig = SensorRig((1,), (20, 1), 1.0, 0.01, (0, 100), 30, 1, 10, 3, 600, scatter=0)
    logs = [logged(rig, 0), logged(replace(rig, rest=20, setpoint=90), 1)]
    stated = {"orders": (1, 1), "noise": 0.1}
    controller = qddc.tune(logs, limits=(0, 85), setpoint=50, **stated).controller
    assert controller.setup.operating_input[0] == pytest.approx(50, abs=3)
    with pytest.raises(qddc.Refusal, match="setpoint 90"):
        qddc.tune(logs, limits=(0, 85), setpoint=90, **stated)


def test_the_commands_keys(tmp_path):
    qddc.save_log(log_of("oven"), tmp_path / "oven.csv")
    words = ["tune", "oven.csv", "--limits", "0:100", "--bits", "10", "--setpoint"]
    found = qddc_json(*words, "65", cwd=tmp_path)[1]
    assert found["margins"] == pytest.approx(vars(oven().margins), rel=1e-3)
    assert np.array(found["reach"]) == pytest.approx(oven().reach, rel=1e-3)
    code, refused = qddc_json(*words, "130", cwd=tmp_path)
    assert (code, refused["refusal"], refused["margins"], refused["reach"]) == (
        1,
        "region",
        None,
        None,
    )
