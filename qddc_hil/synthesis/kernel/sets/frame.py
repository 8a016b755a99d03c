"""A point inside a polytope, and coordinates in which the polytope is round.

Users mix units, logs are ill-conditioned, and exact data give flat sets. In the coordinates of
the Dikin ellipsoid at the analytic centre none of that shows, and the set has a proven radius.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import EPS, Array
from qddc_hil.synthesis.solvers.clock import check_time
from qddc_hil.synthesis.solvers.highs import LinearProgram

# Each face moves out by this share of its terms' size, so that a flat set has an inside.
# It is far above rounding and far below a sensor's resolution. A wider set only weakens a bound.
WIDENING = 1e-10
# Faces whose singular values are this far apart leave a direction that rounding alone would bound.
_SINGULAR = 1e-12
# At the exact centre the margin is 1. Above this floor, 1% of it outweighs any rounding left in it.
_LEAST_MARGIN = 0.05
# The margin is about 1 − decrement, so Newton's method may stop here.
_CENTERED = 0.3


class Empty(Exception):
    """No point satisfies every face. ``faces`` are the indices of some that conflict."""

    def __init__(self, faces: ArrayLike = ()) -> None:
        self.faces = np.asarray(faces, dtype=np.intp)
        super().__init__(self.faces)


class Unbounded(Exception):
    """The set has no end along ``direction``, or none that floating point can find."""

    def __init__(self, direction: Array) -> None:
        super().__init__(direction)
        self.direction = direction


@dataclass(frozen=True, eq=False)
class Frame:
    """Every member is ``center + axes @ φ`` for a φ with ``faces @ φ ≤ 1 + error·‖φ‖₂``.

    That holds in exact arithmetic, as does ‖φ‖₂ ≤ ``radius``.
    """

    center: Array
    axes: Array
    faces: Array
    error: Array
    radius: float


def rounding(terms: int) -> float:
    """Bound the error of a computed sum of products, relative to the sum of their sizes.

    In any order of summation, k terms lose less than k·EPS. The 8 is for a few operations more.
    """
    return (terms + 8) * EPS


def round_frame(faces: Array, limits: Array, sizes: Array, units: Array, start: Array) -> Frame:
    """Find the frame of {θ: faces @ θ ≤ limits}, or raise Empty or Unbounded.

    ``sizes`` bound the terms that were summed into each limit, ``units`` are the entries' rough
    scales, and the search begins at ``start``. No face is zero.
    """
    count, dimension = faces.shape
    lengths = np.linalg.norm(faces * units, axis=1)
    level = faces * units / lengths[:, None]
    triangle = np.linalg.qr(np.vstack([level, np.zeros((dimension, dimension))]), mode="r")
    _, spread, directions = np.linalg.svd(triangle)
    if spread[-1] <= _SINGULAR * spread[0]:
        raise Unbounded(units * directions[-1])
    axes = units[:, None] * np.triu(np.linalg.inv(triangle))
    lengths = np.linalg.norm(faces @ axes, axis=1)
    faces, limits, sizes = faces / lengths[:, None], limits / lengths, sizes / lengths

    point, limits = _inner_point(faces, limits, sizes, axes, start)
    found = _analytic_center(faces, limits, axes, point)
    if found is not None:
        center, dikin = found
        room = limits - faces @ center
        # The division by lengths above is one more rounding of each term.
        slack = room + rounding(dimension) * (sizes + np.abs(faces) @ np.abs(center))
        # A member has faces·(θ − center) ≤ slack. Put θ − center = dikin·φ, and divide by slack.
        round_faces = faces @ dikin / slack[:, None]
        # By Cauchy–Schwarz, the rounding of a round face adds at most error·‖φ‖₂.
        error = rounding(dimension) * np.linalg.norm(np.abs(faces) @ np.abs(dikin), axis=1) / slack
        # With z = faces @ φ:  σ‖φ‖ ≤ ‖z‖₁ = 2Σz⁺ − Σz ≤ 2·count + (2Σerror + ‖Σfaces‖)·‖φ‖.
        # σ is the faces' least singular value. So margin·‖φ‖ ≤ 2·count.
        smallest = np.sqrt(max(np.linalg.eigvalsh(round_faces.T @ round_faces)[0], 0.0))
        margin = smallest - np.linalg.norm(round_faces.sum(axis=0)) - 2 * error.sum()
        margin -= rounding(count) * (np.abs(round_faces).sum() + np.square(round_faces).sum())
        # Triangular axes with no zero on the diagonal reach every θ.
        if margin > _LEAST_MARGIN and (room > 0).all() and dikin.diagonal().all():
            # 2.02 is that 2 with 1% to spare.
            radius = float(2.02 * count / margin)
            return Frame(center, dikin, round_faces, error, radius)
    raise Unbounded(axes @ _recession(faces @ axes))


def _inner_point(
    faces: Array, limits: Array, sizes: Array, axes: Array, point: Array
) -> tuple[Array, Array]:
    """Return a point strictly inside the widened limits, and those limits.

    The limits only move out. The other numbers steer the search: a poor point, or a wrong
    ``Empty``, can refuse a set but cannot make a bound false.
    """
    level = faces @ axes
    conflict = np.zeros(0, dtype=np.intp)
    for _ in range(6):
        terms = sizes + np.abs(faces) @ np.abs(point)
        positive = terms[terms > 0]
        # A face whose terms vanish still needs room: a hundredth of the lower quartile's.
        typical = np.sort(positive)[len(positive) // 4] if len(positive) else 1e-20
        widening = WIDENING * (terms + 1e-2 * typical)
        slack = limits + widening / 2 - faces @ point
        if slack.min() >= 0:
            return point, limits + widening
        # The solver sees about nine digits, so each pass zooms in on what is still violated.
        zoom = max(-slack.min(), widening.min())
        step, depth, weights = _deepest(level, slack / zoom)
        conflict = np.flatnonzero(weights > 1e-9)
        # A depth this far below the solver's tolerance is a real conflict.
        if depth < -1e-4:
            break
        point = point + zoom * (axes @ step)
    raise Empty(conflict)


def _deepest(faces: Array, limits: Array) -> tuple[Array, float, Array]:
    """Maximize t ≤ 1 with faces @ x + t ≤ limits; return x, t and the faces' multipliers."""
    count, dimension = faces.shape
    free = np.full(dimension, np.inf)
    program = LinearProgram(np.r_[np.zeros(dimension), -1.0], np.r_[-free, -np.inf], np.r_[free, 1])
    used = np.zeros(0, dtype=np.intp)
    step, depth, weights = np.zeros(dimension), 1.0, np.zeros(count)
    while True:
        excess = faces @ step + depth - limits
        excess[used] = 0
        worst = np.argsort(-excess)[: 4 * dimension + 8]
        worst = worst[excess[worst] > 1e-9]
        if not len(worst):
            break
        program.add(np.c_[faces[worst], np.ones(len(worst))], limits[worst])
        used = np.r_[used, worst]
        solution = program.solve()
        if solution is None:
            break
        step, depth, weights[used] = solution[0][:-1], float(solution[0][-1]), solution[1]
        if depth > 0 and (limits - faces @ step).min() > depth / 4:
            break
    return step, depth, weights


def _analytic_center(
    faces: Array, limits: Array, axes: Array, point: Array
) -> tuple[Array, Array] | None:
    """Maximize Σ log slack by Newton's method; return the point and its Dikin axes.

    ``round_frame`` checks the result, so no number here bears on a proof.
    """
    # Step lengths to try, as shares of the way to the nearest face.
    shares = np.array([0.95, 0.8, 0.6, 0.4, 0.2, 0.1, 0.03])
    start = (limits - faces @ point).max()
    for _ in range(200):
        check_time()
        slack = limits - faces @ point
        if not slack.min() > 0:
            return None
        scaled = faces @ axes / slack[:, None]
        triangle = np.asarray(np.linalg.qr(scaled, mode="r"))
        if not triangle.diagonal().all():
            return None
        inverse = np.triu(np.linalg.inv(triangle))
        axes = axes @ inverse
        step = -scaled.sum(axis=0) @ inverse
        decrement = np.linalg.norm(step)
        if decrement < _CENTERED:
            return point, axes
        use = scaled @ (inverse @ step)
        # No face stops the step, or the point runs away: the set has no end.
        if not use.max() > 0 or slack.max() > 1e40 * start:
            return None
        trials = np.append(shares / max(use.max(), 1e-4), 1 / (1 + decrement))
        gains = np.log1p(-trials[:, None] * use).sum(axis=1)
        point = point + trials[gains.argmax()] * (axes @ step)
    return None


def _recession(faces: Array) -> Array:
    """Return a direction that no face stops, or else the one that they stop least."""
    ones = np.ones(faces.shape[1])
    program = LinearProgram(faces.sum(axis=0), -ones, ones)
    program.add(faces, np.zeros(len(faces)))
    solution = program.solve()
    return solution[0] if solution is not None and solution[0].any() else np.eye(len(ones))[-1]
