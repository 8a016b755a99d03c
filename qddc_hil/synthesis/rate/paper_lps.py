"""The paper's two linear programs: the sign-based one, and the affinely adjustable one (AARC).

Both certify a linear inequality on all of a polytope {θ: Gθ ≤ h} by the extended Farkas lemma.
The paper takes one polytope of all of [A B]. That is a product of one polytope per row, and row
i's inequalities involve row i alone, so here each row has its own multipliers. Nor does AARC lose
by letting row i of M depend on row i alone: fix the other rows at any plant of the set.
"""

from __future__ import annotations

import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array
from qddc_hil.data.channels.quantizer import densities, sector
from qddc_hil.errors import InputError, Refusal
from qddc_hil.synthesis.kernel.one_step.gain import Gain
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.kernel.sets.polytope import Polytope
from qddc_hil.synthesis.rate.exact import minimize_rate
from qddc_hil.synthesis.rate.given_gain import prove_rate
from qddc_hil.synthesis.stop import Stop

MAX_INEQUALITIES = 5000

# One LP may shrink a weight by this factor. More would magnify the solver's tolerance too much.
_FLOOR = 1e-3

Expr = Any  # an expression or constraint of cvxpy, which is imported late


@dataclass(frozen=True)
class _Row:
    """One row's polytope as θ = center + ξ·axes with Gξ ≤ h. Known entries have no axis."""

    center: Array
    axes: Array
    G: Array
    h: Array

    def in_units(self, factors: Array) -> _Row:
        """Return the set of θ∘factors. An offset, which comes last, is dropped."""
        used = len(factors)
        return replace(
            self, center=self.center[:used] * factors, axes=self.axes[:, :used] * factors
        )


@dataclass(frozen=True)
class _Answer:
    """What the solver says; nothing in it is proven yet."""

    K: Array
    v: Array
    rate: float
    floored: bool


def check_size(method: str, n: int, m: int) -> None:
    """Refuse a program with more than ``MAX_INEQUALITIES`` robust inequalities."""
    count = n * 2 ** (n + m) if method == "sign" else n + n**2 * 2 ** (m + 1)
    if count > MAX_INEQUALITIES:
        raise InputError(
            f"method {method} would need {count:,} robust inequalities for {n} states and {m} "
            f"inputs, and its limit is {MAX_INEQUALITIES:,}. Use method exact, which is never "
            "more conservative"
        )


def solve_paper_lp(
    plants: PlantSet, rho: ArrayLike, method: str, *, free_v: bool, stop: Stop, decide: float | None
) -> Gain:
    """Return the fastest gain that the program ``method``, "sign" or "aarc", finds.

    With ``decide``, stop once the rate is known to lie on one side of it.

    The solver's word is no proof, so the gain goes through ``prove_rate``, and ``rate_lower``
    comes from the exact method. AARC's rate is the larger of the proven one and its own, which is
    conservative: it can exceed 1 while ``rate_lower`` does not.
    """
    check_size(method, plants.n, plants.m)
    rho = densities(rho, plants.m)
    deadline = stop.deadline()
    rows = [_pruned(row) for row in plants.rows]
    corners = np.unique(1 + _signs(plants.m) * sector(rho), axis=0)

    def solve(v: Array, sought: float | None) -> _Answer | None:
        if stop.interrupted:
            return None
        try:
            return _solve(_PROGRAMS[method], rows, corners, v, sought, deadline)
        except KeyboardInterrupt as interrupt:
            stop.interrupts.append(interrupt)
            return None

    if free_v:
        answer = _search(solve, _balanced(plants), stop, decide)
    else:
        answer = solve(np.ones(plants.n), None)
    if answer is None:
        late = stop.interrupted or time.monotonic() >= deadline
        raise Refusal(
            "time-limit" if late else "no-gain",
            f"the {method} program {'ran out of time' if late else 'defeated its solver'} before "
            "it had any gain. Use method exact, which is faster and keeps its best gain so far",
        )
    # An answer that came at the last moment still deserves a proof.
    left = None if stop.time_limit is None else max(deadline - time.monotonic(), 1.0)
    tight = Stop(stop.gap / 10, left)
    proven = prove_rate(plants, rho, answer.K, answer.v, stop=tight)
    lower = minimize_rate(plants, rho, free_v=free_v, stop=tight, decide=decide).rate_lower
    stop.interrupts += tight.interrupts
    rate = max(proven.rate, answer.rate) if method == "aarc" else proven.rate
    return replace(proven, rate=rate, rate_lower=min(lower, rate))


def _search(
    solve: Callable[[Array, float | None], _Answer | None],
    v: Array,
    stop: Stop,
    decide: float | None,
) -> _Answer | None:
    """Minimize the rate over v too. λv is bilinear, so each LP tests one value of λ.

    An LP that meets its sought gives a rate well below it (Dinkelbach's step), so asking for a
    little less than the best so far takes fewer LPs than halving an interval.
    """
    if decide is not None:
        answer = solve(v, decide)
        if answer is None or answer.rate < decide or not answer.floored:
            return answer
    best = solve(v, None)
    while best is not None and best.rate >= max(decide or 0.0, stop.gap):
        stop.report(0.0, best.rate)
        sought = best.rate - max(stop.gap / 2, 1e-7)
        answer = solve(best.v, sought)
        if answer is not None and answer.rate < best.rate:
            best = answer
        if best.rate > sought:
            break
    return best


def _sign(rows: list[_Row], v: Expr, S: Expr, corners: Array, bounds: Expr) -> Iterator[Expr]:
    """Σⱼ αⱼ(Aᵢⱼvⱼ + Σₖ βₖBᵢₖSₖⱼ) ≤ boundsᵢ, for all signs α and corners β."""
    directions = _directions(_signs(len(rows)), corners, v, S)
    for i, row in enumerate(rows):
        yield from _farkas(row, directions, bounds[i])


def _aarc(rows: list[_Row], v: Expr, S: Expr, corners: Array, bounds: Expr) -> Iterator[Expr]:
    """±(Aᵢⱼvⱼ + Σₖ βₖBᵢₖSₖⱼ) ≤ Mᵢⱼ for all corners β, and Σⱼ Mᵢⱼ ≤ boundsᵢ."""
    import cvxpy as cp

    n = len(rows)
    entries = np.vstack([np.eye(n), -np.eye(n)])
    directions = _directions(entries, corners, v, S)
    each, total = np.repeat(np.abs(entries), len(corners), axis=0), np.ones((1, n))
    for i, row in enumerate(rows):
        # M is affine in the plant: Mᵢⱼ = m0[j] + slopes[j]·ξ.
        m0 = cp.Variable(n)
        slopes = cp.Variable((n, len(row.axes))) if len(row.axes) else np.zeros((n, 0))
        yield from _farkas(row, directions, each @ m0, -each @ slopes)
        yield from _farkas(
            row, np.zeros((1, len(row.center))), bounds[i] - total @ m0, total @ slopes
        )


_PROGRAMS = {"sign": _sign, "aarc": _aarc}


def _directions(alphas: Array, corners: Array, v: Expr, S: Expr) -> Expr:
    """Return (v∘α, β∘(Sα)), the coefficients of a row of [A B], for every pair of α and β."""
    import cvxpy as cp

    alpha = np.repeat(alphas, len(corners), axis=0)
    beta = np.tile(corners, (len(alphas), 1))
    return cp.hstack([alpha @ cp.diag(v), cp.multiply(beta, alpha @ S.T)])


def _farkas(row: _Row, directions: Expr, bounds: Expr, slopes: Expr = 0.0) -> list[Expr]:
    """directions·θ + slopes·ξ ≤ bounds on all of the row's polytope."""
    import cvxpy as cp

    if not len(row.axes):
        return [directions @ row.center <= bounds]
    Z = cp.Variable((directions.shape[0], len(row.h)), nonneg=True)
    return [
        Z @ row.G == directions @ row.axes.T + slopes,  # noqa: SIM300
        Z @ row.h <= bounds - directions @ row.center,
    ]


def _solve(
    program: Callable[..., Iterator[Expr]],
    rows: list[_Row],
    corners: Array,
    scale: Array,
    sought: float | None,
    deadline: float,
) -> _Answer | None:
    """Minimize t with every row's bound at sought·v + t, in units where ``scale`` is all ones.

    Without a ``sought``, v stays at ``scale`` and t is the rate. None means no solution in time.
    """
    import cvxpy as cp

    n, m = len(rows), corners.shape[1]
    sizes = np.array([np.abs(row.center) + np.abs(row.axes).sum(axis=0) for row in rows])
    effect = (sizes[:, n : n + m] / scale[:, None]).max(axis=0)
    input_scale = 1 / np.where(effect > 0, effect, 1.0)
    units = np.concatenate([scale, input_scale])

    v, S, t = cp.Variable(n), cp.Variable((m, n)), cp.Variable()
    constraints = [v == 1] if sought is None else [v >= _FLOOR, cp.sum(v) == n]
    scaled = [row.in_units(units / weight) for row, weight in zip(rows, scale, strict=True)]
    constraints += program(scaled, v, S, corners, (sought or 0.0) * v + t)
    left = deadline - time.monotonic()
    if left <= 0:
        return None
    problem = cp.Problem(cp.Minimize(t), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # "may be inaccurate": the proof decides
        try:
            problem.solve(solver=cp.CLARABEL, time_limit=left)
        except cp.SolverError:
            return None
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return None
    shares = np.ones(n) if sought is None else np.maximum(v.value, _FLOOR)
    weights = shares * scale
    return _Answer(
        K=input_scale[:, None] * S.value / weights,
        v=weights / weights.max(),
        rate=(sought or 0.0) + float((t.value / shares).max()),
        floored=bool(shares.min() < 2 * _FLOOR),
    )


def _pruned(polytope: Polytope) -> _Row:
    """Keep the faces that matter, with the bounding box, which carries any priors."""
    center = polytope.center
    reach = np.maximum(polytope.upper - center, center - polytope.lower)
    free = polytope.upper > polytope.lower
    axes = np.diag(reach)[free]
    keep = polytope.essential()
    box = np.eye(len(center))[free]
    faces = np.vstack([polytope.faces[keep], box, -box])
    limits = np.concatenate([polytope.limits[keep], polytope.upper[free], -polytope.lower[free]])
    G, h = faces @ axes.T, limits - faces @ center
    norms = np.linalg.norm(G, axis=1)
    moves = norms > 0
    return _Row(center, axes, G[moves] / norms[moves, None], h[moves] / norms[moves])


def _balanced(plants: PlantSet) -> Array:
    """Return first weights that undo the user's choice of units."""
    from scipy.linalg import matrix_balance

    sizes = np.array([np.maximum(-row.lower, row.upper)[: plants.n] for row in plants.rows])
    return np.asarray(matrix_balance(sizes, permute=False, separate=True)[1][0], dtype=np.float64)


def _signs(count: int) -> Array:
    return np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
