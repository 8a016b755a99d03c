"""Under an estimated bound a rare large step is an event, and a changed plant still an alarm."""

from dataclasses import replace

import numpy as np
import pytest

import qddc_hil as qddc
from qddc_hil.controllers.shown.text import as_text
from qddc_hil.runtime.deployment import plants_behind
from tests.runtime.loops import true_rate
from tests.support import ROOT

A, B = np.array([[0.6, 0.2], [0.1, 0.9]]), np.array([[0.1], [1.0]])
INFO = qddc.RigInfo(
    dt=0.1, sensors=(qddc.RoundedSensor(0.001),) * 2, actuators=(qddc.Actuator(-3, 3),)
)
DEVIATION = 0.01


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Gaussian(qddc.LinearPlant):
    """``kicks`` maps a step to what is added to the first state then."""

    def __init__(self, seed, deviation=DEVIATION, kicks=None):
        super().__init__(A, B)
        self.rng, self.deviation, self.kicks = np.random.default_rng(seed), deviation, kicks or {}

    def successor(self, x, u):
        kick = [self.kicks.get(self.steps, 0.0), 0.0]
        return A @ x + B @ u + self.deviation * self.rng.normal(size=2) + kick


def designed(seed, samples=100, amplitude=1.0, **options):
    excitation = qddc.Excitation(steps=samples, amplitude=amplitude)
    log = qddc.collect(qddc.SimulatedRig(Gaussian(seed), INFO), excitation, seed=seed)
    setup = qddc.Setup(actuators=INFO.actuators, setpoint=0, operating_input=0, **options)
    return qddc.synthesize(log, 0.8, noise="auto", mode="ess", rate=0.8, setup=setup), log


def run(plant, controller, log, steps, **options):
    result = qddc.run_loop(qddc.SimulatedRig(plant, INFO), controller, steps, data=log, **options)
    assert not len(qddc.replay(result.path).differences)
    return result


def test_healthy_runs_go_on_and_pass_the_bound_no_more_often_than_stated():
    stated = seen = 0
    for seed in range(6):
        controller, log = designed(seed)
        result = run(Gaussian(100 + seed), controller, log, 2000)
        assert result.certified and result.violations == 0
        stated += 2000 * controller.assumptions.exceedance
        seen += result.excesses
    assert 0 < seen <= stated
    assert controller.assumptions.exceedance == pytest.approx(0.02)
    assert "2% of steps" in " ".join(as_text(controller).split())


@pytest.mark.parametrize("with_data", [True, False])
def test_one_large_step_is_an_event_and_a_huge_one_an_alarm(with_data):
    controller, log = designed(0)
    log, bound = log if with_data else None, controller.assumptions.noise[0]
    result = run(Gaussian(0, 0.0, {20: 2.5 * bound}), controller, log, 40)
    steps = result.record.steps
    assert (result.certified, result.violations, result.excesses) == (True, 0, 1)
    assert np.flatnonzero(~steps["certified"]).tolist() == [21]
    assert steps["envelope"][22] == pytest.approx(
        controller.rate * steps["V_max"][21] + controller.gamma
    )
    assert len(result.record.events_of("excess")) == 1
    huge = run(Gaussian(0, 0.0, {20: 12 * bound}), controller, log, 40)
    assert (huge.certified, huge.violations, huge.steps) == (False, 1, 22)


def test_a_stated_bound_tolerates_nothing():
    controller, log = designed(0)
    stated = replace(controller, assumptions=replace(controller.assumptions, noise_estimated=False))
    kicks = {20: 2.5 * controller.assumptions.noise[0]}
    assert run(Gaussian(0, 0.0, kicks), stated, log, 40).violations == 1


def test_too_many_such_steps_are_an_alarm():
    controller, log = designed(0)
    size = 1.5 * controller.assumptions.noise[0]
    kicks = {step: size * (-1) ** step for step in range(20, 200)}
    result = run(Gaussian(0, 0.0, kicks), controller, log, 200)
    assert not result.certified and result.steps < 70 and "more than chance" in result.reason


def test_learning_never_cuts_the_true_plant_away():
    controller, log = designed(1, samples=60, amplitude=0.3, probe=0.3)
    result = run(Gaussian(7), controller, log, 1300, learning=qddc.LearningOptions(every=300))
    record = result.record
    assert result.certified and result.violations == 0
    for index, learned in enumerate(record.controllers):
        plants = plants_behind(learned, record.data(index))
        assert all(map(lambda row, true: row.contains(true), plants.rows, np.hstack([A, B])))
        assert true_rate(learned, A, B) <= learned.rate
    samples = [event.details["samples"] for event in record.events_of("plants")]
    assert samples[-1] > 900


def test_the_plant_change_scenario_is_caught_under_an_estimate():
    scenario = qddc.load_scenario(ROOT / "scenarios" / "plant_change.toml")
    estimated = scenario.controller.model_copy(update={"noise": "auto"})
    result = qddc.run_scenario(scenario.model_copy(update={"controller": estimated}))
    steps, change = result.record.steps, scenario.plant.change.step
    assert result.certified and result.violations == 1
    assert change < steps["tick"][steps["violation"]][0] < change + 40
