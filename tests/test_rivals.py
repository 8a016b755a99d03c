"""The rivals of the tuning benchmark on textbook plants, and its checker on false promises."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import signal

from benchmarks import rivals, true_loops, true_runs, yardstick
from benchmarks.fitted_model import Model, fitted_model
from benchmarks.sensor_rigs import SensorRig, Simulation

# 2·e^(−5s)/(30s + 1), and 1/(20s + 1)³, whose ultimate gain is 8 at a period of 2π·20/√3.
LAG = SensorRig((2,), (30, 1), 1.0, 0.01, (0, 100), 100, 5, 20, 40, dead_time=5)
CUBE = replace(LAG, numerator=(1,), denominator=(8000, 1200, 60, 1), dead_time=0, setpoint=50)


def fitted(rig):
    rng = np.random.default_rng(0)
    plant = Simulation(rig, rng)
    u, y = plant.rest_at(rig.setpoint) + np.repeat(rng.uniform(-20, 20, 20), 40), []
    for each in u:
        y.append(plant.read())
        plant.apply(each)
    y[300] += 30
    return fitted_model(np.array(y), u)


def is_stable(rig, pid):
    law = yardstick.law_of((pid.kp, pid.ki, pid.kd, 1e-3))
    return true_loops.is_stable(rig, true_loops.response(rig, 1) * true_loops.at(law))


def test_the_best_pid_beats_a_rule_within_the_same_limits():
    judge, pid = yardstick.Judge(LAG), rivals.simc(fitted(LAG))
    law = yardstick.law_of((pid.kp, pid.ki, pid.kd, 1.0))
    limits = judge.limits(law)
    evened = yardstick.evened(judge, *limits, pid)
    assert yardstick.best_pid(judge, *limits) < 0.9 * evened <= judge.load_error(law)


def test_simc_gives_the_settings_of_skogestads_example():
    # 1/((s + 1)(0.2s + 1)(0.04s + 1)(0.008s + 1)) in ms: Kc = 17.9, τI = 0.224 s, τD = 0.22 s.
    pid = rivals.simc(Model(1.0, (1000, 200, 40), delay=7.5))
    gain = pid.kp * pid.weight
    assert (gain, gain / pid.ki, pid.kd / gain) == pytest.approx((17.9, 224, 220), rel=0.005)


def test_simc_from_a_log_with_a_glitch_has_the_textbook_response():
    pid = rivals.simc(fitted(LAG))
    assert (pid.kp, pid.kp / pid.ki, pid.kd) == pytest.approx((30 / (2 * 11), 30, 0), rel=0.1)
    start = partial(pid.start, limits=LAG.limits)
    y, _ = true_runs.run(LAG, start, [(400, 105, 0.0)], seed=0)
    assert np.abs(y - 105).sum() == pytest.approx(2.17 * 5.5 * LAG.step, rel=0.1)
    assert (y.max() - 105) / 5 == pytest.approx(0.04, abs=0.04)
    y, _ = true_runs.run(LAG, start, [(400, 100, 10.0)], seed=0)
    law = yardstick.law_of((pid.kp, pid.ki, pid.kd, 1e-3))
    assert np.abs(y - 100).sum() == pytest.approx(10 / pid.ki, rel=0.05)
    assert yardstick.Judge(LAG).load_error(law) == pytest.approx(1 / pid.ki, rel=0.05)


def test_the_fit_finds_an_integrator_and_an_oscillation():
    ramp = fitted(replace(LAG, denominator=(300, 30, 0), limits=(-50, 50)))
    assert (ramp.gain / ramp.lags[0], ramp.lags[1]) == pytest.approx((2 / 30, 10), rel=0.05)
    swing = fitted(replace(LAG, denominator=(100, 6, 1)))
    assert (swing.lags[0], swing.damping) == pytest.approx((10, 0.3), rel=0.05)


def test_the_relay_and_nyquist_find_the_ultimate_point():
    point = rivals.relay_point(CUBE, np.random.default_rng(0))
    assert point == pytest.approx((8, 2 * np.pi * 20 / np.sqrt(3)), rel=0.15)
    assert all(is_stable(CUBE, rivals.relay_pid(*point, r)) for r in rivals.RELAY_RULES)
    assert is_stable(CUBE, rivals.PID(7, 1e-4))
    assert not is_stable(CUBE, rivals.PID(8, 1e-4))


@pytest.mark.parametrize("lag", [30, 300])
def test_vrft_follows_its_reference_model(lag):
    pytest.importorskip("vrft", reason="needs the extra 'bench'")
    rig = replace(LAG, denominator=(lag, 1))
    model = fitted(rig)
    start = partial(rivals.vrft_pid(model).start, limits=rig.limits)
    y, _ = true_runs.run(rig, start, [(200, rig.setpoint + 2, 0.0)], seed=0)
    wanted = signal.lfilter(*rivals.reference_model(model), np.full(200, 2.0))
    assert wanted[-1] == pytest.approx(2, rel=0.01)
    assert np.abs(y - rig.setpoint - wanted).mean() < 0.05


def test_the_adapter_gives_what_pyvrft_does_where_its_inverse_works():
    vrft = pytest.importorskip("vrft", reason="needs the extra 'bench'")
    model = fitted(CUBE)
    model = replace(model, lags=(20, 20, 4), delay=1)
    pid, (b, a) = rivals.vrft_pid(model), rivals.reference_model(model)
    passed = signal.lfilter(b, a, [model.u, model.y, model.fitted])
    signals = (passed - signal.lfilter(b, a, passed))[:, :, None]
    target = signal.dlti(b[-1:], np.pad(a, (0, len(b) - len(a))), dt=1)
    terms = [([1], [1]), ([1, 0], [1, -1]), ([1 - pid.pole, pid.pole - 1], [1, -pid.pole])]
    terms = [[signal.dlti(*term, dt=1)] for term in terms]
    gains = vrft.design(*signals, target, terms, terms[0][0]).ravel()
    assert gains == pytest.approx([pid.kp, pid.ki, pid.kd], rel=0.02)


def test_the_integral_does_not_wind_up():
    law = rivals.PID(1, 0.1).start(0, 50, (0, 100))
    assert [law(0, 20) for _ in range(500)][-1] == pytest.approx(100)
    assert law(21, 20) < 80


def test_the_checker_catches_each_false_promise():
    def seen(pid):
        return true_runs.checked(LAG, partial(pid.start, limits=LAG.limits), promise, seed=0)

    promise = true_runs.Promise(100, 10, 0.1, excursion=12, rate=0.9, stride=4, reach=(80, 120))
    good = seen(rivals.PID(1.36, 0.045))
    assert not good.breaks(promise) and not good.unstable
    assert good.breaks(replace(promise, accuracy=1e-4))
    assert good.breaks(replace(promise, excursion=10.1))  # it overshoots
    assert seen(rivals.PID(1.36, 0)).breaks(promise)  # it leaves an offset
    wild = seen(rivals.PID(8, 0.045))
    assert wild.breaks(promise) and wild.unstable
