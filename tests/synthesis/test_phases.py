"""The proof that a linear law holds a convex set of plants, against the roots themselves."""

import numpy as np
import pytest

from qddc_hil.synthesis.kernel.hull.phases import (
    FactoredPlants,
    Intervals,
    LinearLaw,
    holds_hull,
    holds_set,
    unstable_poles,
)
from qddc_hil.synthesis.kernel.response.spread import Parallelotope


def closed(A, B, wait, law):
    """The loop's polynomial, by lag."""
    R = np.convolve(law.R, [1, -1]) if law.sums else law.R
    fed = np.r_[np.zeros(1 + wait), np.convolve(B, law.S)]
    return np.polynomial.polynomial.polyadd(np.convolve(A, R), fed)


def outside(polynomial):
    return int((np.abs(np.roots(polynomial)) > 1).sum())


def random_law(rng, size):
    kp, ki, kd = size * rng.uniform([0.1, 0.005, 0], [1, 0.1, 1])
    if rng.random() < 0.3:
        return LinearLaw(np.ones(1), np.array([kp + kd, -kd]), False)
    return LinearLaw(np.ones(1), np.array([kp + ki + kd, -kp - 2 * kd, kd]), True)


def test_a_disc_holds_its_polynomial_all_over_its_interval():
    rng = np.random.default_rng(0)
    low = rng.uniform(0, 3, 200)
    intervals = Intervals(low, low + 0.14 * rng.random(200) ** 4)
    terms, roots = rng.normal(size=(5, 7)), rng.uniform(0.5, 1.1, (5, 3)) + 0j
    discs = intervals.polynomial(terms) * intervals.delay(np.arange(5)) + intervals.with_roots(
        roots
    )
    for share in np.linspace(0, 1, 9):
        lag = np.exp(-1j * (intervals.low + share * (intervals.high - intervals.low)))
        for k in range(5):
            value = np.polyval(terms[k, ::-1], lag) * lag**k + np.polyval(
                np.poly(roots[k])[::-1], lag
            )
            assert (np.abs(value - discs.centre[k]) <= discs.radius[k]).all()


def test_it_counts_the_unstable_poles():
    rng, counts = np.random.default_rng(1), []
    for _ in range(40):
        poles = rng.uniform(0.3, 1.05, (4, 2)) + 0j
        plants = FactoredPlants(poles, rng.normal(0.1, 0.1, (4, 3)), rng.integers(0, 9, 4))
        law = random_law(rng, rng.uniform(0.1, 3))
        rows = zip(poles, plants.inputs, plants.waits, strict=True)
        counts += (true := [outside(closed(np.poly(p), B, wait, law)) for p, B, wait in rows])
        assert unstable_poles(plants, law).tolist() == true
    assert {0, 1, 2} <= set(counts)


def test_a_pole_on_the_circle_is_neither_stable_nor_unstable():
    plants = FactoredPlants(np.array([[0.5 + 0j]] * 2), np.array([[1.5], [1.0]]), np.zeros(2, int))
    found = unstable_poles(plants, LinearLaw(np.ones(1), np.ones(1), False))
    assert np.isnan(found[0]) and found[1] == 0


@pytest.mark.parametrize(("share", "unstable"), [(0.98, 0), (1.02, 2)])
def test_four_slow_lags_under_a_law_ten_thousand_times_as_quick(share, unstable):
    """1/(1 + s)⁴ turns unstable at a gain of 4. Multiplied out, its A would be all rounding."""
    rate = 1e-4
    plants = FactoredPlants(
        np.full((1, 4), np.exp(-rate) + 0j), np.array([[rate**4]]), np.zeros(1, int)
    )
    assert unstable_poles(plants, LinearLaw(np.ones(1), np.array([4 * share]), False)) == unstable


def test_a_hull_is_proven_only_if_its_mixtures_are_stable():
    rng, verdicts = np.random.default_rng(2), []
    for _ in range(150):
        poles = rng.uniform(0.6, 0.99, (3, 2)) + 0j
        gains = np.prod(1 - poles.real, axis=1) * rng.uniform(0.3, 3, 3)
        plants = FactoredPlants(poles, np.outer(gains, [0.6, 0.4]), rng.integers(0, 12, 3))
        law, scales = random_law(rng, rng.uniform(0.2, 4)), np.full((3, 2), 0.5 + 0j)
        rows = zip(poles, plants.inputs, plants.waits, strict=True)
        loops = [closed(np.poly(p).real, B, wait, law) for p, B, wait in rows]
        loops = np.array([np.pad(each, (0, 20 - len(each))) for each in loops])
        mixtures = np.vstack([np.eye(3), rng.dirichlet([0.5] * 3, 60)]) @ loops
        stable = not any(map(outside, mixtures))
        verdicts.append((holds_hull(plants, scales, law, 0.0), stable))
    assert (True, False) not in verdicts
    assert verdicts.count((True, True)) > 30 and verdicts.count((False, False)) > 30
    assert verdicts.count((False, True)) <= 2


def test_two_stable_plants_with_an_unstable_mixture_are_not_proven():
    poles = np.array([[0.9] * 3, [-0.9] * 3]) + 0j
    plants = FactoredPlants(poles, np.zeros((2, 1)), np.zeros(2, int))
    law = LinearLaw(np.ones(1), np.ones(1), False)
    assert not unstable_poles(plants, law).any() and outside(np.poly(poles[0]) + np.poly(poles[1]))
    assert not holds_hull(plants, 0 * poles, law, 0.0)


def test_the_doubt_keeps_a_proof_from_the_edge():
    plants = FactoredPlants(np.array([[0.5 + 0j]]), np.array([[1.0]]), np.zeros(1, int))
    near = LinearLaw(np.ones(1), np.array([1.42]), False)  # the edge is at 1.5
    assert holds_hull(plants, 0 * plants.poles, near, 0.0)
    assert not holds_hull(plants, 0 * plants.poles, near, 0.1)


def test_a_stated_set_is_proven_only_if_its_plants_are_stable():
    rng, verdicts = np.random.default_rng(3), []
    for _ in range(60):
        center = np.array([1.3, -0.4, 0.06, 0.04, 5.0])
        rows = Parallelotope(center, rng.normal(0, 10 ** rng.uniform(-3, -1.7), (5, 5)))
        law, wait = random_law(rng, rng.uniform(0.5, 6)), int(rng.integers(3))
        plants = center + rng.choice([-1, 1], (100, 5)) @ rows.axes.T
        stable = not any(outside(closed(np.r_[1, -it[:2]], it[2:4], wait, law)) for it in plants)
        verdicts.append((holds_set(rows, (2, 2), wait, law), stable))
    assert (True, False) not in verdicts
    assert verdicts.count((True, True)) > 10 and verdicts.count((False, False)) > 10
