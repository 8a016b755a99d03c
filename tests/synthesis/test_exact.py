"""The search for the least rate, against one LP over every vertex and corner."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.dense_plants import dense_plant
from qddc_hil.sim.examples import minij, paper_data
from qddc_hil.synthesis.kernel.one_step.cases import Rows
from qddc_hil.synthesis.rate import cuts as master
from qddc_hil.synthesis.rate.exact import best_weights, minimize_rate
from qddc_hil.synthesis.rate.given_gain import prove_rate
from qddc_hil.synthesis.rate.level_method import Memory
from qddc_hil.synthesis.stop import Stop
from tests.synthesis.brute import from_table, known, random_set, reachable, true_rate


def closed(gain, gap=1e-4):
    return 0 <= gain.rate - gain.rate_lower <= gap


@pytest.fixture(params=["simplex", "interior point"])
def either_master(request, monkeypatch):
    if request.param == "interior point":
        monkeypatch.setattr(master, "_SIMPLEX_SIZE", 0)


@pytest.mark.usefixtures("either_master")
@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 2), (2, 1), (2, 2), (3, 1), (3, 2)])
@pytest.mark.parametrize("free_v", [False, True])
def test_both_bounds_agree_with_brute_force(n, m, free_v):
    rng = np.random.default_rng([n, m, free_v])
    plants, corners = random_set(rng, n, m, offset=n == 2, pin=m == 1)
    rho = rng.uniform(0.3, 1, m)
    gain = minimize_rate(plants, rho, free_v=free_v)
    assert closed(gain)
    assert true_rate(corners, rho, gain.K, gain.v) <= gain.rate
    assert not reachable(corners, rho, m, gain.rate_lower - 1e-5, free_v)
    assert reachable(corners, rho, m, gain.rate + 1e-5, free_v)
    assert free_v or (gain.v == 1).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_gain_in_other_coordinates_is_proven_and_proven_again(seed):
    plants, corners = random_set(np.random.default_rng(seed), 3, 2)
    T = np.eye(3) + 0.4 * np.random.default_rng(seed).normal(size=(3, 3))
    gain = minimize_rate(plants, 0.8, free_v=True, T=T)
    assert closed(gain)
    assert gain.rate_lower - 1e-7 <= true_rate(corners, 0.8, gain.K, gain.v, T) <= gain.rate
    fresh, _ = random_set(np.random.default_rng(seed), 3, 2)
    assert prove_rate(fresh, 0.8, gain.K, gain.v, T, claim=gain.rate).rate <= gain.rate


def test_coordinates_act_on_a_known_plant_as_a_similarity():
    A, B = dense_plant(4, 2, 0)
    T = np.random.default_rng(0).normal(size=(4, 4))
    moved = minimize_rate(known(T @ A @ np.linalg.inv(T), T @ B), 0.7, free_v=True)
    assert minimize_rate(known(A, B), 0.7, free_v=True, T=T).rate == pytest.approx(
        moved.rate, abs=1e-4
    )


REDUCIBLE = {
    "double integrator": ([[1, 0.1], [0, 1]], [[0], [0.1]], 1.0),
    "chain": (0.5 * np.eye(4) + np.eye(4, k=1), np.zeros((4, 1)), 0.5),
    "decoupled": (np.diag([1.2, 0.5]), [[1], [1]], 0.5),
    "unreachable mode": ([[0.9, 0], [3, 2]], [[0], [1]], 0.9),
    "deadbeat": ([[0, 1], [2, 3]], [[0], [1]], 0.0),
    "nothing": (np.zeros((2, 2)), np.zeros((2, 1)), 0.0),
    "twin inputs": ([[2, 0], [0, 0.3]], [[1, 1], [0, 0]], 0.3),
}


@pytest.mark.usefixtures("either_master")
@pytest.mark.parametrize("name", REDUCIBLE)
@pytest.mark.parametrize("unit", [1, 1e4, 1e-4])
def test_a_rate_that_is_only_approached_is_found_in_any_units(name, unit):
    A, B, rate = REDUCIBLE[name]
    units = np.r_[unit, np.ones(len(A) - 1)][:, None]
    gain = minimize_rate(known(units * A / units.T, units * B), 1.0, free_v=True)
    assert closed(gain)
    assert gain.rate_lower - 1e-7 <= rate <= gain.rate


def test_the_rate_from_data_does_not_depend_on_units():
    data = paper_data(*dense_plant(3, 2, 1), 150)
    units = np.array([1e4, 1, 1e-4])
    scaled = replace(data, x=data.x * units, lo=data.lo * units, hi=data.hi * units, u=data.u * 1e3)
    rates = [minimize_rate(from_table(d), 0.8, free_v=True).rate for d in (data, scaled)]
    assert rates[0] == pytest.approx(rates[1], abs=1e-4)


def test_rows_that_do_not_bind_still_get_a_sensible_gain():
    gain = minimize_rate(known(np.diag([0.9, 2.0]), [[0], [1]]), 1.0, free_v=False)
    assert gain.row == 0
    assert pytest.approx(np.array([[0, -2]]), abs=0.05) == gain.K


def test_best_weights_reach_the_spectral_radius_of_a_positive_loop():
    rng = np.random.default_rng(0)
    A, B, K = rng.random((4, 4)) * 0.3, rng.random((4, 2)), rng.random((2, 4)) * 0.1
    gain = best_weights(known(A, B), 0.5, K)
    radius = np.abs(np.linalg.eigvals(A + 4 / 3 * B @ K)).max()
    assert closed(gain)
    assert gain.rate_lower - 1e-9 <= radius <= gain.rate
    assert np.array_equal(gain.K, K)


def test_best_weights_recover_the_least_rate_from_its_gain():
    plants, _ = random_set(np.random.default_rng(5), 3, 2)
    T = np.triu(np.ones((3, 3)))
    gain = minimize_rate(plants, 0.8, free_v=True, T=T)
    assert best_weights(plants, 0.8, gain.K, T).rate == pytest.approx(gain.rate, abs=1e-4)


@pytest.fixture(scope="module")
def data():
    return paper_data(*minij(8, 5), 700, seed=1)


@pytest.fixture(scope="module")
def solved(data):
    return minimize_rate(from_table(data), 0.8, free_v=True)


def test_a_larger_solve_repeats_exactly_and_is_proven_again(data, solved):
    seen = []
    stop = Stop(progress=lambda *pair: seen.append(pair))
    again = minimize_rate(from_table(data), 0.8, free_v=True, stop=stop)
    assert closed(solved)
    assert np.array_equal(again.K, solved.K)
    assert seen[-1] == (solved.rate_lower, solved.rate)
    steps = np.diff(seen, axis=0)
    assert steps[:, 0].min() >= 0 >= steps[:, 1].max()
    proven = prove_rate(from_table(data), 0.8, solved.K, solved.v, claim=solved.rate)
    assert proven.rate <= solved.rate


@pytest.mark.parametrize("margin", [-0.01, 0.01])
def test_decide_stops_on_the_right_side(data, solved, margin):
    level = solved.rate + margin
    gain = minimize_rate(from_table(data), 0.8, free_v=True, decide=level)
    assert gain.rate < level if margin > 0 else gain.rate_lower >= level
    assert gain.rate_lower <= solved.rate
    assert gain.rate >= solved.rate_lower


def test_memory_saves_lps_after_more_data(data, solved, monkeypatch):
    memory, calls, supports = Memory(), [], Rows.supports
    monkeypatch.setattr(Rows, "supports", lambda *a: calls.append(1) or supports(*a))
    minimize_rate(from_table(data, 636), 0.8, free_v=True, memory=memory)
    cold = len(calls)
    memory = pickle.loads(pickle.dumps(memory))
    warm = minimize_rate(from_table(data), 0.8, free_v=True, memory=memory)
    assert len(calls) - cold < cold
    assert warm.rate == pytest.approx(solved.rate, abs=1e-4)
    assert warm.rate_lower <= solved.rate


def test_memory_of_other_problems_does_no_harm():
    memory = Memory()
    for seed, (n, m, rho) in enumerate([(3, 2, 0.9), (3, 2, 0.3), (3, 2, 1), (3, 1, 1), (2, 1, 1)]):
        plants, _ = random_set(np.random.default_rng(seed), n, m)
        warm = minimize_rate(plants, rho, free_v=seed != 1, memory=memory)
        assert closed(warm)
        assert warm.rate == pytest.approx(
            minimize_rate(plants, rho, free_v=seed != 1).rate, abs=1e-4
        )


def assert_early_but_proven(gain, data, solved):
    assert gain.rate_lower <= solved.rate <= gain.rate + 1e-4
    assert prove_rate(from_table(data), 0.8, gain.K, gain.v).rate_lower <= gain.rate < np.inf
    assert not closed(gain)


def test_no_time_still_gives_a_proven_gain(data, solved):
    gain = minimize_rate(from_table(data), 0.8, free_v=True, stop=Stop(time_limit=0))
    assert_early_but_proven(gain, data, solved)


def test_ctrl_c_gives_the_best_gain_so_far_and_ends_later_solves(data, solved):
    uppers = []

    def progress(_, upper):
        uppers.append(upper)
        if len(uppers) == 12:
            raise KeyboardInterrupt

    stop, plants = Stop(progress=progress), from_table(data)
    gain = minimize_rate(plants, 0.8, free_v=True, stop=replace(stop))
    assert_early_but_proven(gain, data, solved)
    assert gain.rate < uppers[0]
    assert stop.interrupted
    assert not closed(minimize_rate(plants, 0.8, free_v=True, stop=stop))


@pytest.mark.usefixtures("either_master")
@pytest.mark.parametrize("blur", [0, 1e-8])
def test_the_lower_bound_holds_where_the_input_barely_reaches_a_row(blur):
    rng = np.random.default_rng(0)
    A, B = np.array([[1, 0.1, 1], [0, 0.9, 1], [0, 0, 0.7]]), np.array([[0.5], [1], [0]])
    turn = np.eye(3) + 0.5 * rng.normal(size=(3, 3))
    plants = known(turn @ A @ np.linalg.inv(turn), turn @ B)
    # Coordinates in which this gain's loop is diagonal, so that its rate is the mode at 0.7.
    K = np.array([[-1.4, -0.7, 0]])
    poles, vectors = np.linalg.eig(turn @ (A + B @ K) @ np.linalg.inv(turn))
    T = np.linalg.inv(vectors).real + blur * rng.normal(size=(3, 3))
    assert np.isreal(poles).all()
    gain = minimize_rate(plants, 1.0, free_v=True, T=T)
    assert closed(gain)
    assert gain.rate_lower - 1e-6 <= 0.7 <= gain.rate
