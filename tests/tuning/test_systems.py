"""A tuning as systems of python-control, against the true plant and the running law."""

from functools import cache

import control
import numpy as np
import pytest

import qddc_hil as qddc
from benchmarks import true_loops
from tests.tuning.made import OVEN, log_of


@cache
def oven():
    return qddc.tune(log_of("oven"), limits=(0, 100), setpoint=65, target="klipper", pid=(9, 0, 0))


@cache
def two_loops():
    rng, y = np.random.default_rng(0), np.zeros((900, 2))
    u = np.repeat(rng.uniform(0, 10, (60, 2)), 15, axis=0)
    for k in range(899):
        y[k + 1] = [0.9, 0.8] * y[k] + np.array([[0.2, 0.05], [-0.1, 0.6]]) @ u[k]
    y = np.round(y + rng.normal(0, 0.02, y.shape), 2)
    return qddc.tune(qddc.Log.from_readings(y, u, resolution=0.01, dt=0.5), limits=(0, 10), rho=1)


def test_the_continuous_plant_is_the_true_one():
    s = 1j * np.geomspace(1e-3, 0.1, 20)
    true = np.polyval(OVEN.numerator, s) / np.polyval(OVEN.denominator, s)
    assert oven().continuous_plant.isctime(strict=True)
    assert oven().continuous_plant(s) == pytest.approx(true * np.exp(-OVEN.dead_time * s), rel=0.03)


def test_margin_finds_the_stated_margins():
    tuning = oven()
    for loop, margins in ((it.loop, it.best_margins) for it in (tuning, tuning.pid, tuning.given)):
        gain, phase, _, crossover = control.margin(loop)
        assert (gain, np.radians(phase) / crossover) == pytest.approx(
            (margins.gain, margins.delay), rel=0.01
        )
        assert control.bode(loop).lines.size
    loops = [tuning.controller.feedback * plant for plant in tuning.family]
    assert min(control.margin(it)[0] for it in loops) == pytest.approx(
        tuning.margins.gain, rel=0.01
    )
    assert all(np.abs(control.feedback(it).poles()).max() < 1 for it in loops)


def test_the_loop_is_that_on_the_true_plant():
    tuning, frequencies = oven(), np.geomspace(0.01, 0.5, 9)
    structure = tuning.controller.assumptions.structure
    law = true_loops.at(true_loops.law_of(tuning.controller.K[0], structure.orders), frequencies)
    true = law * true_loops.response(OVEN, structure.stride, frequencies)
    assert tuning.loop(np.exp(1j * frequencies)) == pytest.approx(true, rel=0.05)


def test_feedback_is_minus_what_the_running_law_does():
    controller = two_loops().controller
    setpoint, stride = controller.setup.setpoint, controller.assumptions.structure.stride
    changes = np.vstack([[0, 0], np.random.default_rng(1).normal(0, 0.01, (30, 2))])
    law = controller.start(setpoint, [5, 5])
    moved = [law(setpoint + each) - 5 for each in np.repeat(changes, stride, axis=0)[stride - 1 :]]
    linear = control.forced_response(controller.feedback, U=changes.T).outputs.T
    assert np.array(moved)[::stride] == pytest.approx(-linear, abs=1e-8)
    assert controller.feedback.dt == 0.5 * stride


def test_two_loops_have_systems_and_no_pid():
    tuning = two_loops()
    gains = np.array([[2, 0.5], [-0.5, 3]])
    assert tuning.continuous_plant.dcgain() == pytest.approx(gains, rel=0.03)
    assert np.abs(control.feedback(tuning.loop, np.eye(2)).poles()).max() < 1
    assert tuning.pid is None and "one output" in tuning.no_pid


def test_a_pids_feedback_is_in_the_logs_units():
    tuning = oven()
    assert tuning.given.feedback.dcgain() == pytest.approx(9 * 100 / 255)
    assert tuning.pid.feedback.dt == 0.3


def test_a_law_with_no_memory_is_its_gain():
    controller = qddc.synthesize(([[1.5, 0], [0.1, 0.2]], [[1.0], [0]]), rho=0.8)
    assert pytest.approx(-controller.K) == controller.feedback.D and not controller.feedback.nstates
