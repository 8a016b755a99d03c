"""An estimated bound holds the true plant, and says truly how often a step will pass it."""

import numpy as np
import pytest

from benchmarks.noise import Case, tally, trial
from qddc_hil.data.logs.log import Log
from qddc_hil.data.plants.assumptions import Prior
from qddc_hil.synthesis.plants.from_data import narrowed, plant_set
from tests.synthesis.test_consistency import TRUTH, holds, logged, refusal


@pytest.mark.parametrize(
    "case",
    [
        Case("Gaussian", 1, 21),
        Case("Gaussian", 3, 41, offset=True),
        Case("Gaussian", 1, 61, resolution=0.03),
        Case("Gaussian", 1, 101, offset=True, stride=5),
        Case("uniform", 2, 31),
    ],
    ids=str,
)
def test_the_bound_holds_the_true_plant_in_97_of_100_logs(case):
    found = tally(case, 100)
    assert found["missed"] <= 3
    assert found["held"] >= 94
    assert found["glitch"] == 0
    assert found["seen"] <= found["stated"]


def test_the_true_plant_is_in_the_set_and_the_bound_is_not_loose():
    for seed in range(10):
        made = trial(Case("Gaussian", 2, 101, offset=True), seed)
        plants = plant_set(made.data, noise="auto", offset=True)
        assert holds(plants, made.truth)
        assert (plants.assumptions.noise < 6 * made.fresh.std(axis=0)).all()


def test_saturated_next_states_and_priors_keep_the_true_plant():
    priors = [Prior("x1", "x2", 0, 0), Prior("x2", "x1", high=0)]
    for seed in range(5):
        log = logged(seed, 80, noise=0.05, saturation=(-1.2, 1.2))
        assert holds(plant_set(log, noise="auto", priors=priors), TRUTH)


def test_a_short_log_is_refused_with_the_number_that_it_takes():
    assert "takes at least 20" in refusal("unexciting", logged(rows=20, noise=0.01), noise="auto")
    assert holds(plant_set(logged(rows=21, noise=0.01), noise="auto"), TRUTH)
    held = logged(u=np.repeat([[1.0], [-1.0]], 25, axis=0), noise=0.01).transitions(10)
    assert "only 4 separate control steps" in refusal("unexciting", held, noise="auto")


def test_the_exceedance_counts_overlapping_windows_once():
    log = logged(u=np.repeat(np.random.default_rng(0).uniform(-1, 1, (20, 1)), 10, 0), noise=0.05)
    assert plant_set(log, noise="auto").assumptions.exceedance == pytest.approx(2 / 200)
    assert plant_set(log.transitions(5), noise="auto").assumptions.exceedance == pytest.approx(0.05)
    assert plant_set(log, noise=0.1).assumptions.exceedance is None


def test_narrowing_keeps_the_exceedance_and_extends_the_logged_range():
    first = plant_set(logged(0, 80, noise=0.05), noise="auto")
    late = logged(u=np.full((30, 1), 1.5), noise=0.01).transitions()
    before, after = first.assumptions, narrowed(first, late).assumptions
    assert after.exceedance == before.exceedance
    assert after.logged[0].tolist() == [before.logged[0, 0], late.x[:, 0].max()]
    assert after.logged[1].tolist() == [late.x[:, 1].min(), before.logged[1, 1]]


def test_a_lag_that_no_state_holds_is_said():
    rng = np.random.default_rng(0)
    u, y = rng.uniform(-1, 1, 100), np.zeros(100)
    for k in range(1, 99):
        y[k + 1] = 0.8 * y[k] + u[k] + 0.3 * u[k - 1] + 0.01 * rng.normal()
    given = plant_set(Log.from_readings(y, u, resolution=0.001), noise="auto").assumptions
    assert "an unmeasured state" in given.notes[-1]
