"""Plants at the edge of what `tune`'s models can be, in loops that the test closes itself."""

import numpy as np
import pytest
from scipy import linalg, signal

import qddc_hil as qddc


def sampled(numerator, denominator):
    return signal.cont2discrete(signal.tf2ss(numerator, denominator), 1)[:3]


def swinging(frequency, growth):
    return sampled([frequency**2], [1, -2 * growth * frequency, frequency**2])


def pendulum(rate):
    return sampled([1.5 * rate**2], [1, 0, -(rate**2)])


def under_feedback(plant, samples, scatter, seed=0):
    """A log under LQR on the true state, with steps added to the input."""
    (A, B, C), rng = plant, np.random.default_rng(seed)
    cost = linalg.solve_discrete_are(A, B, C.T @ C, np.eye(1))
    K = np.linalg.solve(1 + B.T @ cost @ B, B.T @ cost @ A)
    x, y, u = np.zeros(len(A)), [], []
    for push in np.repeat(rng.uniform(-0.2, 0.2, samples), 4)[:samples]:
        y.append(C @ x + scatter * rng.normal())
        u.append(push - K @ x)
        x = A @ x + B @ u[-1]
    return qddc.Log.from_readings(np.round(y, 4), u, resolution=1e-4, dt=1)


def error_left(plant, controller):
    """The share of a small step that is left on the true plant, long after it."""
    A, B, C = plant
    x, law = np.zeros(len(A)), controller.start([0.0], [0.0])
    for _ in range(1500):
        x = A @ x + B @ law(C @ x, 0.01)
    return abs((C @ x).item() / 0.01 - 1)


def tune(log):
    return qddc.tune(log, limits=(-1, 1), setpoint=0)


@pytest.mark.parametrize(("frequency", "growth"), [(0.2, 0.2), (0.3, 0.05), (0.4, 0.12)])
def test_an_oscillation_that_grows_is_named_and_held(frequency, growth, tmp_path):
    plant = swinging(frequency, growth)
    tuning = tune(under_feedback(plant, 300, 0.002))
    expected = (2 * np.pi / frequency, -growth)
    assert tuning.plant_facts.oscillations[0] == pytest.approx(expected, rel=0.1)
    assert error_left(plant, tuning.controller) < 0.01
    qddc.write_report(tuning, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "unstable with a swing every" in page and "cannot run free" in page


def test_a_pendulum_that_falls_within_a_few_samples_is_held():
    plant = pendulum(0.33)
    assert error_left(plant, tune(under_feedback(plant, 200, 0.001)).controller) < 0.01


@pytest.mark.parametrize("samples", [40, 60, 120])
@pytest.mark.parametrize(
    "plant",
    [swinging(0.25, 0.2), swinging(0.9, 0.15), pendulum(0.3), signal.tf2ss([2.2], [1, 1.2])[:3]],
    ids=["slow swing", "quick swing", "pendulum", "alternating"],
)
def test_a_short_noisy_log_never_gives_an_unstable_loop(plant, samples):
    try:
        tuning = tune(under_feedback(plant, samples, 0.02, seed=samples))
    except qddc.Refusal as refusal:
        assert refusal.kind in ("unexciting", "no-gain")
    else:
        assert error_left(plant, tuning.controller) < 0.05


def test_two_growing_oscillations_are_refused_as_unstable():
    one, other = ([1, -0.2 * it, it**2] for it in (0.3, 0.9))
    plant = sampled([0.07], np.convolve(one, other))
    with pytest.raises(qddc.Refusal, match="seems to be unstable"):
        tune(under_feedback(plant, 400, 0.0))


@pytest.mark.parametrize(("y_unit", "u_unit"), [(1e6, 1), (1e-9, 1e6)])
def test_two_loops_do_not_depend_on_their_units(y_unit, u_unit):
    rng = np.random.default_rng(0)
    u, y = np.repeat(rng.uniform(-0.8, 0.8, (40, 2)), 8, axis=0), np.zeros((320, 2))
    for k in range(319):
        y[k + 1] = [0.6, 0.8] * y[k] + [[0.4, 0.2], [-0.08, 0.2]] @ u[k]
    y = (y + rng.normal(0, 0.003, y.shape)).round(3)
    accuracies = []
    for ys, us in np.array([[[1, 1], [1, 1]], [[1, y_unit], [1, u_unit]]]):
        log = qddc.Log.from_readings(y * ys, u * us, resolution=0.001 * ys, dt=1)
        accuracies.append(qddc.tune(log, limits=np.outer(us, [-1, 1])).controller.accuracy / ys)
    assert accuracies[1] == pytest.approx(accuracies[0], rel=0.15)
