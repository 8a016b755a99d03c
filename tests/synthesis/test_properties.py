"""What must hold of every plant, tried on small random ones."""

import itertools

import numpy as np
import pytest
from scipy.spatial import HalfspaceIntersection

from benchmarks.dense_plants import dense_plant
from qddc_hil.data.channels.quantizer import sector
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.sim.examples import paper_data
from qddc_hil.synthesis.api import fastest
from qddc_hil.synthesis.plants.from_data import plant_set

GAP = 1e-4
SIZES = [(1, 1), (1, 2), (2, 1), (2, 2), (3, 2), (3, 1), (3, 3)]

each_mode = pytest.mark.parametrize("mode", ["ss", "ess"])


@pytest.fixture(params=range(len(SIZES)))
def case(request):
    """A plant, its data and one density per input. Half are Gaussian, and often do not certify."""
    seed = request.param
    rng = np.random.default_rng(seed)
    n, m = SIZES[seed]
    A, B = dense_plant(n, m, seed)
    if seed % 2:
        A, B = 0.7 * rng.standard_normal((n, n)), 0.3 * rng.standard_normal((n, m))
    return (A, B), paper_data(A, B, 15 * (n + m), seed=seed), rng.uniform(0.4, 1.0, m)


def best(source, rho, mode, method="exact"):
    return fastest(plant_set(source), rho, mode=mode, method=method)[0]


def vertices(plant, data, state):
    """Every vertex of one row's polytope, by Qhull, from the samples themselves."""
    regressors = np.hstack([data.x, data.u])
    halfspaces = np.vstack(
        [
            np.column_stack([regressors, -data.hi[:, state]]),
            np.column_stack([-regressors, data.lo[:, state]]),
        ]
    )
    bounded = np.isfinite(halfspaces[:, -1])
    return HalfspaceIntersection(halfspaces[bounded], np.hstack(plant)[state]).intersections


def brute_force(plant, data, gain):
    n, worst = len(gain.v), 0.0
    for state in range(n):
        rows = vertices(plant, data, state)
        for beta in itertools.product(*[(1 - delta, 1 + delta) for delta in sector(gain.rho)]):
            closed = rows[:, :n] + (rows[:, n:] * beta) @ gain.K
            worst = max(worst, (np.abs(closed) @ gain.v).max() / gain.v[state])
    return worst


@each_mode
@pytest.mark.parametrize("known", [False, True])
def test_exact_agrees_with_sign(case, mode, known):
    plant, data, rho = case
    exact, sign = (best(plant if known else data, rho, mode, name) for name in ("exact", "sign"))
    assert exact.rate == pytest.approx(sign.rate, abs=2 * GAP)
    assert exact.rate_lower <= sign.rate


@each_mode
def test_no_consistent_plant_is_worse_than_the_rate(case, mode):
    plant, data, rho = case
    gain = best(data, rho, mode)
    assert gain.rate_lower - 1e-9 <= brute_force(plant, data, gain) <= gain.rate + 1e-12
    assert gain.rate - gain.rate_lower <= GAP


@each_mode
def test_aarc_is_sound_and_never_better_than_exact(case, mode):
    plant, data, rho = case
    aarc, exact = best(data, rho, mode, "aarc"), best(data, rho, mode)
    assert brute_force(plant, data, aarc) <= aarc.rate + 1e-12
    assert aarc.rate >= exact.rate - GAP
    assert aarc.rate_lower <= exact.rate


@each_mode
def test_more_data_are_never_worse(case, mode):
    plant, data, rho = case
    prefixes = [
        Transitions(data.x[:count], data.u[:count], data.lo[:count], data.hi[:count])
        for count in (len(data) // 2, 3 * len(data) // 4)
    ]
    rates = [best(source, rho, mode).rate for source in (*prefixes, data, plant)]
    assert np.diff(rates).max() <= GAP


@each_mode
def test_a_finer_quantizer_is_never_worse(case, mode):
    _, data, rho = case
    rates = [best(data, density, mode).rate for density in (rho / 4, rho, (1 + rho) / 2, 1.0)]
    assert np.diff(rates).max() <= GAP


@pytest.mark.parametrize("factor", [1e4, 1e-4])
def test_a_state_in_other_units_leaves_the_ess_rate(case, factor):
    (A, B), data, rho = case
    units = np.ones(len(A))
    units[-1] = factor
    rescaled = Transitions(data.x * units, data.u, data.lo * units, data.hi * units)
    assert best(rescaled, rho, "ess").rate == pytest.approx(best(data, rho, "ess").rate, abs=GAP)
    known = (A * units[:, None] / units, B * units[:, None])
    assert best(known, rho, "ess").rate == pytest.approx(best((A, B), rho, "ess").rate, abs=GAP)
