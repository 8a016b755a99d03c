"""Search for coordinates and a gain on the cheap estimate. What it finds is proven afterwards.

A design is a pair (W, K), with V(x) = ‖W(x − x*)‖∞. The global step takes W from the
eigenvectors of a nominal closed loop with placed poles. The local step then frees every entry.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.synthesis.design.objectives import Goal
from qddc_hil.synthesis.design.response_surrogate import regulators
from qddc_hil.synthesis.design.surrogate import invert

Design = tuple[Array, Array]

_GENERATIONS = 40
_POPULATION = 60
_STARTS = 3
_MOST_UNKNOWNS = 160
_STEP = 1e-6
# A part of a population holds about this many numbers.
_NUMBERS = 500_000


def explore(goal: Goal, deadline: float, seeds: list[Design]) -> Design | None:
    """Return the best design found in free coordinates, or None if none can even be rated."""
    candidates = [_place_poles(goal, deadline, 0), *seeds, *_regulators(goal)]
    starts = sorted(candidates, key=goal.rank)[:_STARTS]
    # Complex poles are searched apart: their best often looks better at first, and ends worse.
    if pairs := len(goal.estimator.A) // 2:
        starts.append(_place_poles(goal, deadline, pairs))
    rated = [start for start in starts if goal.rank(start) < 1e300]
    moved = sorted(
        (_descend(goal, s, "transformed", deadline, False) for s in rated), key=goal.rank
    )
    finalists = [_polish(goal, design, "transformed", deadline) for design in moved[:2]]
    return min(finalists, key=goal.rank, default=None)


def refine(
    goal: Goal, design: Design, mode: str, deadline: float, fix_gain: bool = False
) -> Design:
    """Polish ``design`` until the estimate at the result is one that has been sharpened there."""
    goal.estimator.sharpen(*design)
    for _ in range(4):
        design = _polish(goal, design, mode, deadline, fix_gain)
        hoped = goal.rank(design)
        goal.estimator.sharpen(*design)
        if goal.rank(design) < hoped + 2e-3:
            break
    return design


def _polish(
    goal: Goal, design: Design, mode: str, deadline: float, fix_gain: bool = False
) -> Design:
    """Improve one design locally, keeping W of the form that ``mode`` allows. Never worse."""
    best, least = design, goal.rank(design)
    for _ in range(3):  # each pass starts afresh, which gets it off the merit's creases
        found = _descend(goal, best, mode, deadline, fix_gain)
        merit = goal.rank(found)
        gained = least - merit
        if gained > 0:
            best, least = found, merit
        if gained < 5e-3:
            break
    return best


def modal(closed_loop: Array, scale: Array) -> Array:
    """Return W whose rows are the real and imaginary parts of the left eigenvectors."""
    poles, vectors = np.linalg.eig(closed_loop.T)
    vectors = vectors / np.linalg.norm(vectors * scale[:, None], axis=0)
    return np.asarray(np.where(poles.imag < 0, vectors.imag, vectors.real).T)


def _place_poles(goal: Goal, deadline: float, pairs: int) -> Design:
    """Search over each pole, the mix of inputs that moves it, and the slack of the weights.

    Up to ``pairs`` pairs of poles may be complex.
    """
    from scipy.optimize import differential_evolution

    estimator = goal.estimator
    A, B = estimator.A, estimator.B
    size, m = B.shape
    strength = np.linalg.norm(B / estimator.scale[:, None], axis=0)
    strength[strength == 0] = 1.0

    first, second = slice(0, 2 * pairs, 2), slice(1, 2 * pairs, 2)

    def designs(population: Array) -> Design:
        count = len(population)
        speeds, twists, mixes, slack = np.split(population, [size, size + pairs, -1], axis=1)
        poles = (1 - np.sort(speeds, axis=1) ** 3).astype(complex)  # dense near 1, for slow plants
        mixes = (np.ones((count, size, 1)) if m == 1 else mixes.reshape(-1, size, m)) / strength
        # A positive twist joins two poles into a complex pair, whose rate is |real| + |imaginary|.
        joined = twists > 0
        middle = (poles[:, first] + poles[:, second]) / 2
        turned = middle + 1j * twists * (1 - np.abs(middle))
        mixed = mixes.astype(complex)
        both = mixes[:, first] + 1j * mixes[:, second]
        for part, factor in ((first, 1), (second, -1j)):  # its real part, and its imaginary part
            poles[:, part] = np.where(joined, turned, poles[:, part])
            mixed[:, part] = np.where(joined[..., None], factor * both, mixed[:, part])
        # (pI − A)w = Bg and Kw = g make w an eigenvector of A + BK with pole p.
        resolvent = invert((poles[..., None, None] * np.eye(size) - A).reshape(-1, size, size))
        vectors = (resolvent @ B @ mixed.reshape(-1, m, 1)).real.reshape(count, size, size)
        inverse = vectors.swapaxes(1, 2)
        W = invert(inverse)
        K = mixes.swapaxes(1, 2) @ W
        return _weighted(goal, W, inverse, K, slack[:, 0]), K

    shares = size * m if m > 1 else 0  # a single input needs no mix
    bounds = [(0.05, 1.15)] * size + [(-1.0, 1.0)] * (pairs + shares) + [(1e-3, 0.9)]

    def merits(columns: Array) -> Array:
        """Rate a population in parts. What is left at the deadline counts as useless."""
        population, count = columns.reshape(len(bounds), -1).T, max(_NUMBERS // size**3, 1)
        found = np.full(len(population), 1e300)
        for start in range(0, len(population), count):
            if start and time.monotonic() > deadline:
                break
            found[start : start + count] = goal.merit(*designs(population[start : start + count]))
        return found

    with np.errstate(all="ignore"):
        result = differential_evolution(
            merits,
            bounds,
            maxiter=_GENERATIONS * size // 2,
            popsize=max(2, _POPULATION // len(bounds)),
            tol=0,
            atol=1e-2,
            seed=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            callback=lambda *_, **__: time.monotonic() > deadline,
        )
        W, K = designs(result.x[None])
    return W[0], K[0]


def _weighted(goal: Goal, W: Array, inverse: Array, K: Array, slack: Array) -> Array:
    """Scale W's rows by v = (λI − M)⁻¹·cover, for which Mv ≤ λv.

    M bounds the closed loop entrywise. With no slack λ is its spectral radius and v gives the
    best rate; with more, the level set takes the shape of the range to cover.
    """
    entries = np.nan_to_num(goal.estimator.entries(W, inverse, K), nan=1e9, posinf=1e9)
    radius = np.abs(np.linalg.eigvals(entries)).max(axis=1)
    rate = radius + slack * np.maximum(1 - radius, 1e-2 * radius)
    shifted = rate[:, None, None] * np.eye(W.shape[1]) - entries
    cover = goal.cover(W) + 1e-3 * np.abs(W) @ goal.estimator.scale
    return W / np.abs(invert(shifted) @ cover[..., None])


def _regulators(goal: Goal) -> list[Design]:
    """Modal coordinates of a few LQR loops, which also suit uncontrollable poles."""
    estimator = goal.estimator
    scale = estimator.scale
    A, B = estimator.A * scale / scale[:, None], estimator.B / scale[:, None]
    strength = np.linalg.norm(B, axis=0)
    strength[strength == 0] = 1.0
    found = []
    for gain in regulators(A, B / strength, np.eye(len(A)), (1e-2, 1.0, 1e1, 1e2, 1e3, 1e4)):
        K = gain / strength[:, None] / scale
        W = modal(estimator.A + estimator.B @ K, scale)[None]
        with np.errstate(all="ignore"):
            found.append((_weighted(goal, W, invert(W), K[None], np.array([0.2]))[0], K))
    return found


def _descend(goal: Goal, design: Design, mode: str, deadline: float, fix_gain: bool) -> Design:
    """One run of SLSQP, returning the best design that it passes."""
    W, extra = goal.start(*design)
    count, designs = _neighbourhood(goal, W, design[1], mode, fix_gain)
    if count > _MOST_UNKNOWNS or time.monotonic() > deadline:
        return design
    from scipy.optimize import minimize  # slow to load, so not once time is up

    values: dict[bytes, Array] = {}
    slopes: dict[bytes, Array] = {}
    visited = [np.zeros(count)]

    def evaluate(points: Array) -> Array:
        table = goal.program(*designs(points[:, :count]), points[:, count:])
        return np.nan_to_num(table, nan=-1e6, posinf=1e6, neginf=-1e6)

    def value(point: Array) -> Array:
        if point.tobytes() not in values:
            values[point.tobytes()] = evaluate(point[None])[0]
        return values[point.tobytes()]

    def slope(point: Array) -> Array:
        if point.tobytes() not in slopes:
            slopes.clear()
            visited.append(point[:count].copy())
            moved = evaluate(point + _STEP * np.eye(len(point)))
            slopes[point.tobytes()] = np.ascontiguousarray((moved - value(point)).T / _STEP)
        return slopes[point.tobytes()]

    def watch(_: Array) -> None:
        if time.monotonic() > deadline:
            raise StopIteration

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        with suppress(StopIteration):
            result = minimize(
                lambda point: value(point)[0],
                np.concatenate([np.zeros(count), extra]),
                jac=lambda point: slope(point)[0].copy(),
                method="SLSQP",
                bounds=[(-2.0, 2.0)] * count + [(None, None)] * 2,
                constraints={
                    "type": "ineq",
                    "fun": lambda point: value(point)[1:],
                    "jac": lambda point: slope(point)[1:],
                },
                callback=watch,
                options={"maxiter": 40, "ftol": 1e-4},
            )
            visited.append(result.x[:count])
        stack, gains = designs(np.array(visited))
    best = int(np.argmin(goal.merit(stack, gains)))
    return stack[best], gains[best]


def _neighbourhood(
    goal: Goal, W: Array, K: Array, mode: str, fix_gain: bool
) -> tuple[int, Callable[[Array], Design]]:
    """Return the number of unknowns near (W, K), and the map from them to designs.

    A unit step changes the closed loop in W's own coordinates by about the same amount
    whichever unknown takes it, whatever the user's units.
    """
    size, m = len(W), len(K)
    S = K @ np.linalg.inv(W)
    authority = goal.estimator.budget.authority(W).max(axis=0)
    unit = np.minimum(0.3 / np.where(authority > 0, authority, np.inf), goal.estimator.budget.reach)
    shape = {"ss": 1, "ess": size, "transformed": size * size}[mode]
    identity = np.eye(size)

    def designs(points: Array) -> Design:
        steps = 0.5 * points[:, :shape]
        if mode == "transformed":
            steps = steps.reshape(-1, size, size)
            moved = np.where(identity, np.exp(steps), steps) @ W
        else:
            moved = np.exp(steps)[:, :, None] * W
        if fix_gain:
            return moved, np.broadcast_to(K, (len(points), m, size))
        return moved, (S + unit[:, None] * points[:, shape:].reshape(-1, m, size)) @ moved

    return shape + (0 if fix_gain else m * size), designs
