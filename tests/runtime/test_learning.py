"""Learning deploys only what is proven, better and safe, and cannot harm the loop."""

import os
import pickle
import time
from dataclasses import replace

import numpy as np
import pytest

from qddc_hil.drivers.rig import Sample
from qddc_hil.runtime.collect import log_of
from qddc_hil.runtime.deployment import plants_behind
from qddc_hil.runtime.learning.lesson import Knowledge, absorb
from qddc_hil.runtime.monitor.gauge import Gauge
from qddc_hil.runtime.monitor.state_feedback import StateMonitor
from qddc_hil.runtime.replay import replay
from qddc_hil.runtime.run import run_loop, run_scenario
from qddc_hil.runtime.run_options import LearningOptions, RunOptions
from qddc_hil.runtime.scenario.opening import load_scenario
from qddc_hil.runtime.steps import Phase, Verdict
from qddc_hil.synthesis.plants.from_data import plant_set
from qddc_hil.synthesis.verification.verify import verify
from tests.runtime.loops import A, B, Bench, Board, assert_truthful, design, true_rate
from tests.support import ROOT


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_sound(record, A, B, first=0):
    """Each controller holds for the true plant, and is proven again on the data kept with it."""
    for index, controller in list(enumerate(record.controllers))[first:]:
        assert true_rate(controller, A, B) <= controller.rate
        data = record.data(index)
        assert data.digest == controller.assumptions.digest
        assert verify(controller, data).rate == controller.rate
    assert not len(replay(record).differences)


def test_the_learning_scenario_lowers_the_rate_swap_by_swap_and_repeats():
    scenario = load_scenario(ROOT / "scenarios" / "learning.toml")
    result = run_scenario(scenario)
    assert result.certified and result.violations == 0 and result.uncertified_steps == 0
    assert result.swaps >= 3 and (np.diff(result.rates) < 0).all()
    assert_sound(result.record, np.array(scenario.plant.A), np.array(scenario.plant.B))
    shorter = scenario.model_copy(update={"run": RunOptions(steps=220)})
    again = run_scenario(shorter).record.steps
    assert again["controller"].max() >= 1
    for name in ("lo", "u", "controller", "envelope"):
        np.testing.assert_array_equal(again[name], result.record.steps[name][: len(again)])


def test_the_plant_change_scenario_alarms_and_ends_certified():
    scenario = load_scenario(ROOT / "scenarios" / "plant_change.toml")
    result = run_scenario(scenario)
    record, change = result.record, scenario.plant.change
    assert result.certified and result.violations == 1
    assert change.step < record.steps["tick"][record.steps["violation"]][0] < change.step + 20
    parameters = scenario.plant.parameters | change.parameters
    after = scenario.plant.model_copy(update={"parameters": parameters, "change": None})
    plant = scenario.model_copy(update={"plant": after}).build_plant()
    true = np.array([plant.successor(unit[:2], unit[2:]) for unit in np.eye(3)]).T
    recovered = record.steps["controller"][record.steps["violation"]][0] + 1
    assert_sound(record, true[:, :2], true[:, 2:], first=recovered)


@pytest.mark.parametrize(("rig", "delay"), [(Bench, True), (Board, False)])
def test_swaps_keep_the_bound_and_the_dwell_time(rig, delay):
    controller, data = design(delay, probe=0.05 * delay, samples=40 if delay else 12)
    rig, learning = rig(delay=delay), LearningOptions(every=10, dwell=35, improvement=1e-4)
    result = run_loop(rig, controller, 150, data=data, learning=learning)
    record = result.record
    assert result.swaps >= 1 and result.violations == result.uncertified_steps == 0
    assert np.diff([event.step for event in record.events_of("deploy")]).min() >= 34
    assert not np.isnan(record.steps["envelope"][-149:]).any()
    assert_truthful(record, rig.truth)
    assert_sound(record, A, B)


def test_a_swap_waits_until_the_new_region_is_proven_to_hold_the_state():
    controller, _ = design()
    x = np.array([1.0, 1.0]) * 0.5 * controller.level / controller.V([1.0, 1.0])
    turned = replace(controller, T=np.array([[1.0, -1.0], [0.01, 0.01]]), v=np.ones(2))
    small = replace(turned, level=float(turned.V(x)) * 2)
    for board, new, admitted in [
        (False, replace(controller, level=0.4 * controller.level), False),
        (False, small, True),
        (True, small, False),  # by the time that it lands, the state may be elsewhere
        (True, replace(controller, level=0.6 * controller.level), True),
    ]:
        monitor = StateMonitor(controller, None, RunOptions(), board)
        monitor.see(Sample(0, x, x))
        assert monitor.admits(Gauge(new)) == admitted


def crash(*_):
    os._exit(9)


def hang(*_):
    time.sleep(1000)


@pytest.mark.parametrize(("study", "timeout"), [(crash, 100.0), (hang, 0.3)])
def test_a_worker_that_fails_leaves_the_loop_as_it_was(study, timeout, monkeypatch):
    monkeypatch.setattr("qddc_hil.runtime.learning.watch.study", study)
    (controller, data), learning = design(), LearningOptions(every=20, timeout=timeout)
    result = run_loop(Bench(), controller, 50, data=data, learning=learning)
    alone = run_loop(Bench(), controller, 50, data=data)
    assert result.certified and len(result.record.events_of("worker")) == 1
    np.testing.assert_array_equal(result.record.steps["u"], alone.record.steps["u"])


def test_on_a_running_clock_the_loop_never_waits_for_the_worker(monkeypatch):
    monkeypatch.setattr("qddc_hil.runtime.learning.watch.study", hang)
    (controller, data), learning = design(), LearningOptions(every=5, timeout=10_000.0)
    result = run_loop(Bench().on_the_clock(0), controller, 6000, data=data, learning=learning)
    assert result.certified and result.steps == 6000


def test_samples_that_contradict_each_other_are_an_alarm():
    """Each plant is in the set, so no single sample gives the change away."""
    controller, data = design(probe=0.3, samples=20)
    ends = [
        np.array([row.support([0, 0, sign])[1] for row in plants_behind(controller, data).rows])
        for sign in (1, -1)
    ]
    rig = Bench()
    for step, plant in zip((0, 40), ends, strict=True):
        rig.changing(step, plant[:, :2], plant[:, 2:])
    result = run_loop(rig, controller, 300, data=data, learning=LearningOptions(every=80))
    record = result.record
    assert len(record.events_of("contradiction")) == 1 and not result.certified
    assert (record.steps["verdict"][-1], record.steps["phase"][-1]) == (
        Verdict.UNEXPLAINED,
        Phase.SAFE,
    )
    assert not len(replay(record).differences)


def probed(controller, probe, rig):
    rows = []
    for signal in probe:
        sample = rig.read()
        u = rig.write(controller.quantize(controller.K @ (sample.lo + sample.hi) / 2 + signal))
        rows.append((sample.tick, sample.lo, sample.hi, u))
    return log_of(rig.info, *map(np.array, zip(*rows, strict=True)))


def test_few_samples_are_kept_and_they_give_the_set_of_all():
    (controller, data), rng = design(probe=0.3), np.random.default_rng(0)
    known = Knowledge(controller, plants_behind(controller, data), data, len(data))
    rig = Bench(extreme=False)
    logs = [probed(controller, rng.uniform(-0.3, 0.3, (500, 1)), rig) for _ in range(10)]
    for log in logs:
        known = absorb(known, log)
    assert len(known.data) < len(data) + 100
    assert len(pickle.dumps(known.data)) < 100 * len(known.data) + 2000
    everything = plant_set([data, *logs], noise=controller.assumptions.noise)
    kept = plants_behind(controller, known.data)
    for few, full, true in zip(kept.rows, everything.rows, np.hstack([A, B]), strict=True):
        assert few.contains(true)
        np.testing.assert_allclose(few.upper - few.lower, full.upper - full.lower, rtol=0.01)
