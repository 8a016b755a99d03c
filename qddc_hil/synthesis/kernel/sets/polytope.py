"""A bounded, nonempty polytope whose support function comes with a proof."""

from __future__ import annotations

import copy

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qddc_hil.arrays import Array, checked
from qddc_hil.synthesis.kernel.sets.frame import WIDENING, Empty, Unbounded, round_frame, rounding
from qddc_hil.synthesis.kernel.sets.support import Support
from qddc_hil.synthesis.solvers.highs import Indices

# A point found in the widened set may miss a face by one widening. Tests of it allow for four.
_GIVE = 4 * WIDENING
# Past this many faces per squared dimension, it pays to rule some out by further LPs.
_CROWDED = 20


class Polytope:
    """The set {θ: faces @ θ ≤ limits, lower ≤ θ ≤ upper}; raises Empty or Unbounded.

    ``lower == upper`` pins an entry. Afterwards ``lower`` and ``upper`` are the proven bounding
    box, and ``center`` is a member well inside. Upper bounds hold for the set exactly as given.
    Members may miss a face by about 1e-10 of its terms, so that exact data leave a set.
    """

    def __init__(
        self,
        faces: ArrayLike,
        limits: ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        self.faces = checked("faces", faces, (None, None))
        self.limits = checked("limits", limits, self.faces.shape[:1], allow_inf=True)
        endless = np.full(self.faces.shape[1], np.inf)
        self._given = (
            -endless if lower is None else checked("lower", lower, endless.shape, allow_inf=True),
            endless if upper is None else checked("upper", upper, endless.shape, allow_inf=True),
        )
        self._build(np.zeros(len(endless)))

    @classmethod
    def point(cls, theta: ArrayLike) -> Polytope:
        """Return the set that holds ``theta`` alone."""
        known = checked("theta", theta, (None,))
        return cls(np.zeros((0, len(known))), np.zeros(0), known, known)

    def _build(self, start: Array) -> None:
        lower, upper = self._given
        if ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            raise Empty
        free = lower < upper
        self.center: Array = np.where(free, 0.0, lower)
        self.lower, self.upper = lower, upper
        self._support: Support | None = None

        # Pinned entries move to the right-hand side, and each limit moves out by that rounding.
        pinned = np.abs(self.faces) @ np.abs(self.center)
        limits, sizes = self.limits - self.faces @ self.center, np.abs(self.limits) + pinned
        limits += rounding(len(free)) * pinned
        moving = self.faces[:, free].any(axis=1)
        # A face with no free entry says 0 ≤ limit, which is either always true or never.
        broken = (limits == -np.inf) | (~moving & (limits < -WIDENING * sizes))
        if broken.any():
            raise Empty(np.flatnonzero(broken)[:1])
        # The given faces that the frame holds, in its order. The bounds' faces follow them.
        self._used = used = np.flatnonzero(moving & (limits < np.inf))
        self._near = np.zeros(len(limits), dtype=bool)  # the faces that may bind
        if not free.any():
            return

        faces = self.faces[used][:, free]
        scales = np.abs(faces).max(axis=0, initial=0.0)
        units = 1 / np.where(scales > 0, scales, 1.0)
        walls = np.vstack([np.eye(len(units)), -np.eye(len(units))])
        ends = np.r_[upper[free], -lower[free]]
        finite = np.isfinite(ends)
        if not len(used) and not finite.any():
            raise Unbounded(np.eye(len(free))[free.argmax()])
        embed = np.eye(len(free))[:, free]
        try:
            frame = round_frame(
                np.vstack([faces, walls[finite]]),
                np.r_[limits[used], ends[finite]],
                np.r_[sizes[used], np.abs(ends[finite])],
                units,
                start[free],
            )
        except Empty as empty:
            raise Empty(used[empty.faces[empty.faces < len(used)]]) from None
        except Unbounded as unbounded:
            direction = embed @ unbounded.direction
            raise Unbounded(direction / np.abs(direction).max()) from None
        self._origin = self.center + embed @ frame.center
        self._axes = embed @ frame.axes
        self._support = Support(frame)
        # What rounding can add to direction·θ, per unit of each entry of the direction.
        # By Cauchy–Schwarz, |θⱼ| ≤ |originⱼ| + ‖axesⱼ‖₂·radius.
        reach = np.abs(self._origin) + frame.radius * np.linalg.norm(self._axes, axis=1)
        self._allowance = rounding(len(free)) * reach
        self.center = np.clip(self._origin, lower, upper)

        self.lower, self.upper = np.full(len(free), -np.inf), np.full(len(free), np.inf)
        bounds, _ = self._maximize(np.vstack([embed.T, -embed.T]))
        # −h(−eⱼ) ≤ θⱼ ≤ h(eⱼ) for the support h, and the given bounds hold as well.
        self.upper[free], self.lower[free] = bounds[: len(units)], -bounds[len(units) :]
        self.lower, self.upper = np.clip([self.lower, self.upper], lower, upper)
        self._near = self._touching()
        # With correlated regressors the box is far larger than the set, and rules out little.
        if self._near.sum() > _CROWDED * len(units) ** 2:
            self._near[used[self._support.out_of_reach()[: len(used)]]] = False
        self._support.forget(np.flatnonzero(~self._near[used]))

    def _box_support(self, directions: Array) -> Array:
        """d·θ ≤ Σⱼ max(dⱼ·lowerⱼ, dⱼ·upperⱼ), plus the rounding of that sum."""
        terms = np.maximum(directions * self.lower, directions * self.upper)
        allowance = rounding(len(self.lower)) * np.abs(terms).sum(axis=1)
        return np.asarray(terms.sum(axis=1) + allowance)

    def _boxed(self, points: Array) -> Array:
        """Take back the widening where the given bounds are known, as the upper bounds do."""
        return np.asarray(np.minimum(np.maximum(points, self.lower), self.upper))

    def _touching(self) -> NDArray[np.bool_]:
        """Which faces reach into the bounding box. The others cannot bind."""
        size = np.abs(self.faces) @ np.maximum(-self.lower, self.upper)
        return np.asarray(self._box_support(self.faces) + _GIVE * size >= self.limits)

    def _maximize(self, directions: Array) -> tuple[Array, Array]:
        assert self._support is not None
        # At unit size no square of an entry overflows or underflows. A power of two is exact.
        objectives = directions @ self._axes
        scale = np.ldexp(1.0, np.frexp(np.abs(objectives).max(axis=1))[1])
        bounds, points = self._support.maximize(objectives / scale[:, None])
        # d·θ = d·origin + (d·axes)·φ, and the support in the frame bounds the last term.
        bounds = bounds * scale + directions @ self._origin + np.abs(directions) @ self._allowance
        return bounds, self._origin + points @ self._axes.T

    @property
    def points(self) -> Array:
        """The vertices met lately, one a row."""
        if self._support is None:
            return self.center[None]
        return self._boxed(self._origin + self._support.vertices @ self._axes.T)

    def supports(self, directions: Array) -> tuple[Array, Array]:
        """Return ``support`` of each row of ``directions``, far faster than one at a time."""
        box = self._box_support(directions)
        if self._support is None:
            return box, np.broadcast_to(self.center, directions.shape)
        bounds, points = self._maximize(directions)
        # Both are upper bounds, so the smaller is one. fmin passes over a NaN.
        return np.fmin(bounds, box), self._boxed(points)

    def guesses(self, directions: Array) -> Array:
        """Return the vertex met lately that goes farthest in each direction. It takes no LP."""
        if self._support is None:
            return np.broadcast_to(self.center, directions.shape)
        vertices = self._support.vertices
        best = (directions @ self._axes @ vertices.T).argmax(axis=1)
        return self._boxed(self._origin + vertices[best] @ self._axes.T)

    def support(self, direction: ArrayLike) -> tuple[float, Array]:
        """Return a proven upper bound on θ·direction over the set, and a maximizer."""
        bounds, points = self.supports(checked("direction", direction, self.center.shape)[None])
        return float(bounds[0]), points[0]

    def holds(self, points: Array) -> NDArray[np.bool_]:
        """Say of each row of ``points`` whether it is a member, to within the widening."""
        size = np.maximum(-self.lower, self.upper)
        faces, limits = self.faces[self._near], self.limits[self._near]
        give = _GIVE * (np.abs(limits) + np.abs(faces) @ size)
        boxed = np.abs(points - np.clip(points, self.lower, self.upper)) <= _GIVE * size
        return np.asarray(boxed.all(axis=1) & (points @ faces.T <= limits + give).all(axis=1))

    def contains(self, theta: ArrayLike) -> bool:
        """Say whether ``theta`` is a member, to within the widening."""
        return bool(self.holds(checked("theta", theta, self.center.shape)[None])[0])

    def cut(self, faces: ArrayLike, limits: ArrayLike) -> Polytope:
        """Return the part of the set that also has faces @ θ ≤ limits, or raise Empty.

        The result keeps only the faces that may bind, and is this very set if none of the new
        ones does. ``Empty.faces`` counts this set's faces first, and then the new ones.
        """
        faces = checked("faces", faces, (None, len(self.center)))
        limits = checked("limits", limits, faces.shape[:1], allow_inf=True)
        # Leaving out a face, old or new, can only enlarge the set.
        new = np.flatnonzero(self._box_support(faces) > limits)
        if not len(new):
            return self
        old = np.flatnonzero(self._near)
        smaller = object.__new__(Polytope)
        smaller.faces = np.vstack([self.faces[old], faces[new]])
        smaller.limits = np.r_[self.limits[old], limits[new]]
        smaller._given = self._given
        try:
            smaller._build(self.center)
        except Empty as empty:
            raise Empty(np.r_[old, len(self.faces) + new][empty.faces]) from None
        return smaller

    def padded(self, index: int, count: int) -> Polytope:
        """Return the set with ``count`` more entries, all zero, before entry ``index``."""

        def pad(array: Array, axis: int = 0) -> Array:
            return np.insert(array, [index] * count, 0.0, axis=axis)

        wider = copy.copy(self)
        wider.faces, wider.center = pad(self.faces, 1), pad(self.center)
        wider.lower, wider.upper = pad(self.lower), pad(self.upper)
        wider._given = pad(self._given[0]), pad(self._given[1])
        if self._support is not None:
            wider._origin, wider._axes = pad(self._origin), pad(self._axes)
            wider._allowance = pad(self._allowance)
        return wider

    def essential(self) -> Indices:
        """Return the indices of the faces that, with the given bounds, describe the set."""
        if self._support is None:
            return self._used
        needed = self._support.essential()
        return self._used[needed[needed < len(self._used)]]
