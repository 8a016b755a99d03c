"""How far one row of the true plant may be from the central one, in a given direction."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qddc_hil.arrays import EPS, Array, checked
from qddc_hil.synthesis.kernel.sets.frame import rounding
from qddc_hil.synthesis.kernel.sets.polytope import Polytope
from qddc_hil.synthesis.solvers.clock import check_time


@dataclass(frozen=True, eq=False)
class Spread(ABC):
    """A set of rows θ around ``center``. A direction that is too short is padded with zeros."""

    center: Array

    @property
    @abstractmethod
    def radius(self) -> Array:
        """A bound on each entry of |θ − center|."""

    @abstractmethod
    def reach(self, directions: Array) -> Array:
        """Return a proven bound on |(θ − center)·f| for each row f of ``directions``."""


@dataclass(frozen=True, eq=False)
class Parallelotope(Spread):
    """The rows center + axes @ s with every |sⱼ| ≤ 1."""

    axes: Array

    @cached_property
    def radius(self) -> Array:
        return np.asarray(np.abs(self.axes).sum(axis=1) * (1 + rounding(len(self.axes))))

    def reach(self, directions: Array) -> Array:
        """The worst s has the signs of f @ axes."""
        width = directions.shape[1]
        error = 2 * rounding(len(self.axes)) * np.abs(directions) @ self.radius[:width]
        return np.asarray(np.abs(directions @ self.axes[:width]).sum(axis=1) + error)


@dataclass(frozen=True, eq=False)
class Vertices(Spread):
    """The convex hull of the rows of ``points``."""

    points: Array

    @classmethod
    def of(cls, points: Array) -> Vertices:
        """Centre the set at the mean of its points. Any centre would be sound."""
        return cls(points.mean(axis=0), points)

    @cached_property
    def radius(self) -> Array:
        return np.asarray(np.abs(self.points - self.center).max(axis=0) * (1 + EPS))

    def reach(self, directions: Array) -> Array:
        """The worst row is one of the points."""
        error = 2 * rounding(len(self.center)) * np.abs(directions)
        offsets = (self.points - self.center)[:, : directions.shape[1]]
        farthest = np.abs(offsets @ directions.T).max(axis=0)
        return np.asarray(farthest + error @ self.radius[: directions.shape[1]])


@dataclass(frozen=True, eq=False)
class PolytopeSpread(Spread):
    """The rows in ``polytope``. ``cloud`` holds some of its vertices, less the centre.

    The polytope may have further entries after those of a row, which may then have any value.
    """

    polytope: Polytope
    cloud: Array

    @classmethod
    def around(cls, polytope: Polytope, size: int | None = None) -> PolytopeSpread:
        """Centre the set between its vertices along its own axes. Any centre would be sound.

        A row is the first ``size`` entries of the polytope.
        """
        vertices = polytope.points
        for _ in range(2):
            scale = np.where(polytope.upper > polytope.lower, polytope.upper - polytope.lower, 1.0)
            offsets = (vertices - vertices.mean(axis=0)) / scale
            axes = np.linalg.eigh(offsets.T @ offsets)[1].T / scale
            ends = polytope.supports(np.vstack([axes, -axes]))[1]
            vertices = np.vstack([vertices, ends])
        along = ends @ axes.T
        center = np.linalg.solve(axes, (along.max(axis=0) + along.min(axis=0)) / 2)
        center = np.clip(center, polytope.lower, polytope.upper)[:size]
        return cls(center, polytope, ends[:, :size] - center)

    @classmethod
    def at(cls, center: Array, polytope: Polytope, size: int | None = None) -> PolytopeSpread:
        """Return the set around a given centre, for a proof alone: it has no estimate."""
        shape = polytope.center[:size].shape
        return cls(checked("center", center, shape), polytope, 0 * center[None])

    def with_vertices(self, directions: Array) -> PolytopeSpread:
        """Return the same set, whose ``estimate`` is tight along these rows too."""
        padded = self._padded(directions)
        found = self.polytope.supports(np.vstack([padded, -padded]))[1]
        cloud = np.vstack([self.cloud, found[:, : len(self.center)] - self.center])
        coarse = np.round(cloud / (self.radius + 1e-300), 6) + 0.0
        return replace(self, cloud=cloud[np.unique(coarse, axis=0, return_index=True)[1]])

    @cached_property
    def radius(self) -> Array:
        own = slice(len(self.center))
        lower, upper = self.polytope.lower[own], self.polytope.upper[own]
        sides = np.maximum(upper - self.center, self.center - lower)
        return np.asarray(sides * (1 + EPS))

    def reach(self, directions: Array) -> Array:
        """Two support LPs each, less center·f, with the rounding of that difference."""
        padded = self._padded(directions)
        above, below = np.split(self.polytope.supports(np.vstack([padded, -padded]))[0], 2)
        own = padded[:, : len(self.center)]
        middle = own @ self.center
        error = 2 * rounding(len(self.center)) * np.abs(own) @ np.abs(self.center)
        return np.asarray((np.maximum(above - middle, below + middle) + error) * (1 + 2 * EPS))

    def estimate(self, directions: Array) -> Array:
        """Return about as much as ``reach``, far faster, for each column of a stack."""
        check_time()
        return np.asarray(np.abs(self.cloud[:, : directions.shape[-2]] @ directions).max(axis=-2))

    def _padded(self, directions: Array) -> Array:
        return np.pad(directions, ((0, 0), (0, len(self.polytope.lower) - directions.shape[1])))
