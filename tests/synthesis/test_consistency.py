"""The plant set holds the true plant, holds little else, and each refusal says what is wrong."""

import itertools
import re

import numpy as np
import pytest
from scipy.optimize import linprog

from qddc_hil.data.logs.log import Log, combine
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.plants.assumptions import Prior
from qddc_hil.errors import InputError, Refusal
from qddc_hil.synthesis.kernel.sets.row_polytope import sample_faces
from qddc_hil.synthesis.plants.from_data import narrowed, plant_set

A = np.array([[0.8, 0.0], [-0.3, 0.5]])
B = np.array([[1.0], [0.4]])
TRUTH = np.hstack([A, B])


def logged(seed=0, rows=200, resolution=0.02, noise=0.0, *, A=A, B=B, c=0.0, u=None, **options):
    """A trajectory whose noise and reading errors are all at their bounds."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, (rows, B.shape[1])) if u is None else u
    x = np.zeros((len(u), len(A)))
    for k in range(len(u) - 1):
        x[k + 1] = A @ x[k] + B @ u[k] + c + noise * rng.choice([-1, 1], len(A))
    x += np.divide(resolution, 2) * rng.choice([-1, 1], x.shape)
    return Log.from_readings(x, u, resolution=resolution, **options)


def holds(plants, truth):
    """Test the faces as they are, with no tolerance."""
    return all(
        (row.faces @ theta <= row.limits).all()
        and (row.lower <= theta).all()
        and (theta <= row.upper).all()
        for row, theta in zip(plants.rows, truth, strict=True)
    )


def refusal(kind, *data, **assumptions):
    with pytest.raises(Refusal) as caught:
        plant_set(*data, **assumptions)
    assert caught.value.kind == kind
    return str(caught.value)


def over_signs(data, state, cost, noise=(0, None)):
    """Minimize cost·(θ, w) over the true set, by one LP for each pattern of signs."""
    best, ones = np.inf, np.ones((len(data), 1))
    for signs in itertools.product([-1, 1], repeat=data.x.shape[1]):
        blur = data.radius * signs
        faces = np.block([[data.x - blur, data.u, -ones], [-data.x - blur, -data.u, -ones]])
        limits = np.r_[data.hi[:, state], -data.lo[:, state]]
        result = linprog(cost, faces, limits, bounds=[(None, None)] * (len(cost) - 1) + [noise])
        best = min(best, result.fun if result.success else np.inf)
    return best


@pytest.mark.parametrize("seed", range(30))
def test_the_true_plant_is_in_the_set_under_extreme_errors(seed):
    rng = np.random.default_rng(seed)
    n, m, offset = rng.integers(1, 4), rng.integers(1, 3), seed % 2 == 1
    a = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.7) + 0.3 * np.eye(n, k=-1)
    a *= 0.85 / max(np.abs(np.linalg.eigvals(a)).max(), 0.85)
    units = 10.0 ** rng.integers(-4, 5, n)
    a, b = a * units[:, None] / units, rng.normal(size=(n, m)) * units[:, None]
    c, noise = offset * rng.normal(size=n) * 20 * units, (seed % 3) * 0.002 * units
    log = logged(seed, 120, 0.002 * units, noise, A=a, B=b, c=c)
    truth = np.hstack([a, b, c[:, None]][: 2 + offset])
    assert holds(plant_set(log, noise=noise, offset=offset), truth)


def test_a_next_state_exactly_on_a_bin_edge_stays_inside():
    rng = np.random.default_rng(1)
    x, u = rng.integers(-9, 10, (60, 1)) / 10, rng.integers(-9, 10, (60, 1)) / 10
    edge = np.round(0.7 * x + 0.3 * u, 2)
    above = rng.random((60, 1)) < 0.5
    data = Transitions(x, u, edge - 0.1 * ~above, edge + 0.1 * above)
    assert holds(plant_set(data), [[0.7, 0.3]])


def test_exact_readings_give_the_plant_itself():
    assert plant_set(logged(resolution=0.0)).center == pytest.approx(TRUTH, abs=1e-7)


def test_the_chords_tighten_almost_to_the_true_set():
    data = logged(3, 40, resolution=0.1, noise=0.01).transitions()
    for state, row in enumerate(plant_set(data, noise=0.05).rows):
        lower, upper = (
            np.array([s * over_signs(data, state, s * e, (0.05, 0.05)) for e in np.eye(4)[:3]])
            for s in (1, -1)
        )
        assert (row.lower <= lower + 1e-7).all()
        assert (upper - 1e-7 <= row.upper).all()
        assert (row.upper - row.lower <= 1.15 * (upper - lower)).all()


def test_saturated_readings_end_a_transition_but_start_none():
    log = logged(saturation=(-1.5, 1.5))
    data = log.transitions()
    assert np.isinf(data.hi).any()
    assert len(data) == np.isfinite(log.hi - log.lo).all(axis=1)[:-1].sum()
    assert holds(plant_set(data), TRUTH)


def test_the_same_data_give_the_same_set():
    first, second = (plant_set(logged(noise=0.01), noise="auto") for _ in range(2))
    again = plant_set(logged(noise=0.01), noise=first.assumptions.noise)
    for rows in zip(first.rows, second.rows, again.rows, strict=True):
        assert len({row.faces.tobytes() + row.limits.tobytes() for row in rows}) == 1


def test_a_long_log_keeps_only_faces_that_may_bind():
    data = logged(rows=12_000, resolution=0.001).transitions()
    plants = plant_set(data, noise=0.001)
    assert holds(plants, TRUTH)
    for index, row in enumerate(plants.rows):
        faces, limits, _ = sample_faces(index, plants, data)
        assert (row.points @ faces.T <= limits + 1e-6).all()


def test_contradictory_data_name_the_state_the_sample_and_the_least_noise():
    log = logged(states=["level", "flow"])
    spike = np.zeros(log.lo.shape)
    spike[-1, 1] = 0.5
    data = Log(log.lo + spike, log.hi + spike, log.u, states=log.states).transitions()
    message = refusal("contradictory", data)
    assert re.search(r"explains flow in samples [\d, ]*199 \(from rows", message)
    least = float(re.search(r"would fit is ([\d.]+)", message)[1])
    assert least == pytest.approx(over_signs(data, 1, np.eye(4)[3]), rel=0.01)
    plant_set(data, noise=[0, least])
    refusal("contradictory", data, noise=[0, 0.98 * least])


@pytest.mark.parametrize("seed", range(8))
def test_a_set_is_returned_exactly_when_a_real_plant_fits(seed):
    a = np.array([[0.02, -0.01, 0.0], [0.0, 0.0, 0.02], [0.01, 0.0, 0.0]])
    data = logged(seed, 30, 0.25, 0.2, A=a, B=np.eye(3)).transitions()
    least = np.array([over_signs(data, state, np.eye(7)[6]) for state in range(3)])
    plant_set(data, noise=least * 1.0001)
    for state in range(3):
        noise = least * np.where(np.arange(3) == state, 0.999, 1.0001)
        assert f"explains x{state + 1}" in refusal("contradictory", data, noise=noise)


def test_a_set_that_only_the_chords_fill_is_refused():
    # The first sample needs |a| ≥ 2 and the last |a| ≤ 1, yet a = 0 is under the chords of both.
    x, u = [[0.0], [0.0], [1.0]], [[0.0], [1.0], [0.0]]
    data = Transitions(x, u, [[1.0], [0.0], [-0.5]], [[1.0], [1.0], [0.5]], radius=0.5)
    prior = [Prior("x1", "x1", -9, 9)]
    assert "would fit is" in refusal("contradictory", data, priors=prior)
    assert plant_set(data, priors=prior, noise=0.5).rows[0].contains([1.5, 0.5])


@pytest.mark.parametrize("offset", [False, True])
def test_constant_inputs_are_refused_by_name(offset):
    u = np.c_[np.random.default_rng(0).uniform(-1, 1, 100), np.full(100, 50.0), np.zeros(100)]
    b = np.array([[1.0, 0.01, 0.2], [0.4, 0.0, 0.1]])
    log = logged(B=b, u=u, inputs=["pump", "fan", "valve"])
    message = refusal("unexciting", log, offset=offset)
    assert "fan (always 50) and valve (always 0)" in message
    assert "pump" not in message
    priors = [Prior("*", "fan", 0, 0.02), Prior("*", "valve", 0, 0.3)]
    truth = np.hstack([A, b, np.zeros((2, int(offset)))])
    assert holds(plant_set(log, offset=offset, priors=priors), truth)


@pytest.mark.parametrize("resolution", [0.0, 0.02])
def test_inputs_that_move_together_are_refused_with_their_combination(resolution):
    first = np.random.default_rng(0).uniform(-1, 1, 100)
    log = logged(resolution=resolution, B=np.eye(2), u=np.c_[first, 2 * first + 3])
    assert "u1 − 0.5·u2 = -1.5 in every sample" in refusal("unexciting", log, offset=True)


def test_weak_excitation_asks_for_a_prior_and_takes_one():
    log = logged(B=np.array([[1.0], [0.0]]), A=np.diag([0.8, 0.5]))
    message = refusal("unexciting", log)
    assert "x2 varies by only" in message
    assert "prior" in message
    assert holds(plant_set(log, priors=[Prior("*", "x2", -1, 1)]), [[0.8, 0, 1], [0, 0.5, 0]])


def test_a_log_that_mostly_rests_needs_no_prior():
    u = np.zeros((3000, 1))
    u[:12, 0] = np.random.default_rng(0).uniform(-1, 1, 12)
    assert holds(plant_set(logged(u=u, resolution=0.1)), TRUTH)


def test_too_few_samples_and_endless_saturation_are_refused():
    assert "2 samples cannot determine the 3" in refusal("unexciting", logged(rows=3))
    data = logged(resolution=0.0).transitions()
    above = Transitions(data.x + 9, data.u, data.lo, np.full(data.hi.shape, np.inf))
    assert "saturated in 199 of 199" in refusal("unexciting", above)


def test_priors_bound_sign_and_pin_entries():
    priors = [Prior("x1", "x2", 0, 0), Prior("x2", "x1", high=-0.3)]
    plants = plant_set(logged(), noise=0.1, priors=priors)
    assert holds(plants, TRUTH)
    assert plants.rows[0].lower[1] == plants.rows[0].upper[1] == 0
    assert plants.rows[1].upper[0] == -0.3
    assert "a wrong prior" in refusal("contradictory", logged(), priors=[Prior("x1", "u1", high=0)])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": -1}, "negative"),
        ({"noise": [1, 2, 3]}, "one per channel"),
        ({"noise": "guess"}, "auto"),
        ({"priors": [Prior("x9", "x1")]}, "x9:x1"),
        ({"priors": [Prior("x1", "offset")]}, "x1:offset"),
        ({"priors": [Prior("x1", "x1", 1, 0)]}, "leaves no value"),
        ({"priors": [Prior("x1", "x1", np.nan)]}, "NaN"),
    ],
)
def test_bad_assumptions_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        plant_set(logged(), **options)


def test_an_overload_code_is_not_taken_for_a_reading():
    with pytest.raises(InputError, match=r"sample 1 has x1 = 9\.9e\+37"):
        plant_set(Log.from_readings([0, 9.9e37], [1, 2], resolution=0.1))


@pytest.mark.parametrize("seed", range(5))
def test_noise_auto_covers_the_truth_and_says_that_it_is_an_estimate(seed):
    plants = plant_set(logged(seed, 300, noise=0.05), noise="auto")
    assert holds(plants, TRUTH)
    assert (plants.assumptions.noise < 0.07).all()
    assert plants.assumptions.noise_estimated
    assert "estimate" in plants.assumptions.notes[0]
    assert len(plants.assumptions.notes) == 1


def test_noise_auto_is_checked_on_the_last_samples():
    calm = logged(0, 300, noise=0.05).transitions()
    rougher = plant_set([calm, logged(1, 60, noise=0.08)], noise="auto")
    assert "failed its check" in rougher.assumptions.notes[-1]
    assert holds(rougher, TRUTH)
    assert "held-out" in refusal("contradictory", [calm, logged(1, 60, noise=0.5)], noise="auto")
    assert "too few" in refusal("unexciting", logged(rows=10), noise="auto")


def test_narrowing_gives_the_set_of_all_the_data():
    early, late = (logged(seed, 80, noise=0.005).transitions() for seed in (0, 1))
    first = plant_set(early, noise=0.02)
    warm, cold = narrowed(first, late), plant_set(combine([early, late]), noise=0.02)
    assert holds(warm, TRUTH)
    assert warm.assumptions.samples == cold.assumptions.samples
    assert warm.mean_input == pytest.approx(cold.mean_input)
    for one, other in zip(warm.rows, cold.rows, strict=True):
        assert np.r_[one.lower, one.upper] == pytest.approx(
            np.r_[other.lower, other.upper], abs=1e-3
        )
    with pytest.raises(Refusal, match="plant may have changed"):
        narrowed(first, logged(B=2 * B).transitions())


def test_a_known_plant_is_one_point():
    plants = plant_set((A, B), noise=0.1)
    assert holds(plants, TRUTH)
    assert all((row.lower == row.upper).all() for row in plants.rows)
    assert plants.assumptions.digest != plant_set((A, 2 * B)).assumptions.digest
    with pytest.raises(InputError, match="need data"):
        plant_set((A, B), offset=True)
