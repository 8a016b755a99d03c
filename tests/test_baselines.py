"""The comparison is worth something only if its baselines are right."""

import itertools

import numpy as np
import pytest

from benchmarks import baselines, comparison
from qddc_hil.data.channels.quantizer import sector
from qddc_hil.sim.examples import EXAMPLE1_EDGES, example1, paper_data
from qddc_hil.synthesis.plants.from_data import plant_set

A, B = example1()
DATA = paper_data(A, B, 150, EXAMPLE1_EDGES)


@pytest.fixture(scope="module")
def rows():
    return plant_set(DATA).rows


def test_each_ellipsoid_holds_its_polytope_and_touches_it(rows):
    directions = np.random.default_rng(0).standard_normal((300, 5))
    for row in rows:
        ellipsoid = baselines.enclosing_ellipsoid(row)
        vertices = row.supports(directions)[1]
        radii = np.linalg.norm(
            (vertices - ellipsoid.center) @ np.linalg.inv(ellipsoid.axes), axis=1
        )
        assert 0.98 < radii.max() < 1 + 1e-6


def test_the_lmi_gain_stabilizes_plants_on_the_boundary_of_its_set(rows):
    ellipsoids = [baselines.enclosing_ellipsoid(row) for row in rows]
    K, P = baselines.lmi_gain(ellipsoids, 0.3)
    assert np.linalg.eigvalsh(P).min() > 0
    rng = np.random.default_rng(0)
    for _ in range(300):
        units = [xi / np.linalg.norm(xi) for xi in rng.standard_normal((3, 5))]
        plant = np.array([e.center + xi @ e.axes for e, xi in zip(ellipsoids, units, strict=True)])
        for error in itertools.product((-sector(0.3), sector(0.3)), repeat=2):
            closed = plant[:, :3] + (plant[:, 3:] * (1 + np.array(error))) @ K
            assert np.linalg.eigvalsh(P - closed.T @ P @ closed).min() > 0


def test_the_lmi_reaches_the_known_limit_of_a_scalar_plant_and_no_further():
    nearly_known = [baselines.Ellipsoid(np.array([2.0, 1.0]), 1e-4 * np.eye(2))]
    assert baselines.lmi_gain(nearly_known, 1 / 3 + 0.01) is not None
    assert baselines.lmi_gain(nearly_known, 1 / 3 - 0.01) is None


def test_least_squares_is_close_despite_saturation():
    estimate = baselines.least_squares(paper_data(A, B, 20_000, EXAMPLE1_EDGES))
    assert np.hstack(estimate) == pytest.approx(np.hstack([A, B]), abs=0.04)


def test_lqr_has_our_sign_and_the_simulation_tells_good_gains_from_bad():
    K = baselines.lqr_gain(DATA, 0.8)
    assert not baselines.diverges(A, B, K, 0.8)
    assert baselines.diverges(A, B, -K, 0.8)
    # This gain is deadbeat, so only the quantizer can make the loop diverge.
    assert baselines.diverges(np.array([[9.0]]), np.eye(1), np.array([[-9.0]]), 0.1)


def test_one_case_of_the_comparison_runs_every_method(monkeypatch):
    monkeypatch.setattr(comparison, "HALVINGS", 1)
    trials = comparison.run_case("pendulum 2×1", 200, 0)
    assert {t.method: t.returned for t in trials} == {
        "exact": True,
        "AARC": False,
        "LQR": True,
        "LMI": True,
    }
    assert not any(t.failed or t.failed_at_coarsest for t in trials)
