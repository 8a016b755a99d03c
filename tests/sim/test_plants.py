import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from qddc_hil.errors import InputError
from qddc_hil.sim.plants import LinearPlant, OdePlant

U = np.array([0.3])


def swing(x, u):
    return x[1], 9.0 * np.sin(x[0]) + u[0]


def trajectory(plant, steps):
    states = []
    for _ in range(steps):
        plant.step(U)
        states.append(plant.x)
    return np.array(states)


@pytest.mark.parametrize("extreme", [False, True])
def test_noise_is_bounded_and_repeats_from_its_seed(extreme):
    def draws(seed):
        zero = np.zeros((2, 2))
        plant = LinearPlant(zero, zero[:, :1], noise=[1, 0.1], extreme=extreme, seed=seed)
        return trajectory(plant, 600) / [1, 0.1]

    assert np.abs(draws(1)).max() <= 1
    assert draws(1).min() < -0.98 and draws(1).max() > 0.98
    assert (np.abs(draws(1)).min() > 0.999) == extreme
    assert np.array_equal(draws(1), draws(1))
    assert not np.array_equal(draws(1), draws(2))


def test_an_ode_agrees_with_scipy_in_whole_and_split_periods():
    exact = solve_ivp(lambda _, x: swing(x, U), (0, 0.5), [0.4, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    whole, split = (OdePlant(swing, 0.05, start=[0.4, 0]) for _ in range(2))
    for _ in range(10):
        whole.step(U)
        split.advance(U, 0.004)
        split.advance(U, 0.046)
        split.end_period()
    assert whole.x == pytest.approx(exact, abs=1e-6)
    assert split.x == pytest.approx(exact, abs=1e-6)
    assert split.steps == 10


def test_a_continuous_system_is_sampled():
    plant = LinearPlant.from_system(control.ss(-2, 1, 1, 0), 0.1, start=1.0)
    plant.step(U)
    assert plant.x == pytest.approx(np.exp(-0.2) + 0.3 * (1 - np.exp(-0.2)) / 2)


def test_a_change_acts_from_its_step_and_keeps_the_state():
    plant = LinearPlant([[2.0]], [[0.0]], start=1.0)
    plant.change_at(2, LinearPlant([[3.0]], [[0.0]]))
    assert trajectory(plant, 4).ravel().tolist() == [2, 4, 12, 36]


def test_an_unstable_plant_left_alone_does_not_overflow():
    assert np.isfinite(trajectory(LinearPlant([[1e3]], [[1.0]]), 200)).all()


def test_shapes_are_checked():
    with pytest.raises(InputError, match="B must have shape 2 × any"):
        LinearPlant(np.eye(2), [[1.0]])
    with pytest.raises(InputError, match="same kind and size"):
        LinearPlant([[1.0]], [[1.0]]).change_at(1, LinearPlant(np.eye(2), np.eye(2)))
