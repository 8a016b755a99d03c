"""The rows of T[A B] over a plant set, and the cases that a gain must pass.

With X = T⁻¹diag(v) and S = KX, row r contracts at rate λ when

    θ·(Xα, β∘(Sα)) ≤ λvᵣ

for each θ = (a, b) in Σᵢ TᵣᵢPᵢ, all signs α, and all corners β = 1 + δ∘κ with signs κ.
The left side is linear in α and in β, so over the two boxes it is largest at their corners.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qddc_hil.arrays import Array, checked
from qddc_hil.data.channels.quantizer import densities, sector
from qddc_hil.errors import InputError
from qddc_hil.synthesis.kernel.sets.frame import rounding
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.kernel.sets.polytope import Polytope
from qddc_hil.synthesis.solvers.highs import Indices


@dataclass(frozen=True, eq=False)
class Cases:
    """Triples (θ, α, κ), each of one ``row``. ``aim`` is a direction in which θ lies far out."""

    row: Indices
    theta: Array
    alpha: Array
    kappa: Array
    aim: Array

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, which: Indices | NDArray[np.bool_]) -> Cases:
        return Cases(*(getattr(self, part.name)[which] for part in fields(self)))

    def __add__(self, other: Cases) -> Cases:
        names = (part.name for part in fields(self))
        return Cases(*(np.concatenate([getattr(self, x), getattr(other, x)]) for x in names))


class Rows:
    """A plant set seen in the coordinates T, without its offset column."""

    def __init__(self, plants: PlantSet, rho: ArrayLike, T: ArrayLike | None) -> None:
        self.n, self.m = n, m = plants.n, plants.m
        self.polytopes = plants.rows
        self.rho = densities(rho, m)
        self.delta = sector(self.rho)
        self.T = np.eye(n) if T is None else checked("T", T, (n, n))
        self.inverse = _inverse(self.T)
        self.solved = 0  # LPs so far: a measure of work that does not depend on the machine
        lower = np.array([row.lower[: n + m] for row in plants.rows])
        upper = np.array([row.upper[: n + m] for row in plants.rows])
        self.center = self.T @ plants.center[:, : n + m]
        # Each row lies in middle ± radius, and no term that is summed into it exceeds size.
        self.size = np.abs(self.T) @ np.maximum(-lower, upper)
        self.middle = self.T @ (lower + upper) / 2
        # |T(θ − mid)| ≤ |T|·(upper − lower)/2, and the last term covers the rounding of both.
        self.radius = np.abs(self.T) @ (upper - lower) / 2 + rounding(n) * self.size

    def input_units(self, v: Array) -> Array:
        """Return the size of each input that moves some row by as much as its weight."""
        authority = ((np.abs(self.middle) + self.radius)[:, self.n :] / v[:, None]).max(axis=0)
        return np.asarray(1 / np.where(authority > 0, authority, 1.0))

    def _parts(
        self, row: Indices, directions: Array
    ) -> Iterator[tuple[Polytope, Indices, Array, Array]]:
        """Split each direction over the polytopes: h(d) = Σᵢ hᵢ(Tᵣᵢd), as they are independent."""
        shares = self.T[row]
        if len(self.polytopes[0].center) > directions.shape[1]:
            # The offset has no part in the rate. The error budget pays for it, as drift.
            directions = np.hstack([directions, np.zeros((len(row), 1))])
        for index in np.flatnonzero(shares.any(axis=0)):
            which = shares[:, index].nonzero()[0]
            share = shares[which, index, None]
            yield self.polytopes[index], which, share, share * directions[which]

    def supports(self, row: Indices, directions: Array) -> tuple[Array, Array]:
        """Return a proven bound on θ·direction in each given row, and maximizers."""
        bounds, theta = np.zeros(len(row)), np.zeros_like(directions)
        for polytope, which, share, aims in self._parts(row, directions):
            part, points = polytope.supports(aims)
            bounds[which] += part
            theta[which] += share * points[:, : self.n + self.m]
            self.solved += len(which)
        return bounds, theta

    def guesses(self, row: Indices, directions: Array) -> Array:
        """Return members that go far in each direction, from the vertices already met."""
        theta = np.zeros_like(directions)
        for polytope, which, share, aims in self._parts(row, directions):
            theta[which] += share * polytope.guesses(aims)[:, : self.n + self.m]
        return theta

    def renewed(self, cases: Cases) -> Cases:
        """Return cases from another set, with each θ that is no member of this one replaced."""
        stale = np.ones(len(cases), dtype=bool)
        if np.array_equal(self.T, np.eye(self.n)):
            for index, polytope in enumerate(self.polytopes):
                if len(polytope.center) == self.n + self.m:
                    which = cases.row == index
                    stale[which] = ~polytope.holds(cases.theta[which])
        theta = cases.theta.copy()
        theta[stale] = self.supports(cases.row[stale], cases.aim[stale])[1]
        return Cases(cases.row, theta, cases.alpha, cases.kappa, cases.aim)


def _inverse(T: Array) -> Array:
    """Invert T with its rows at like sizes, whatever the user's units. ``Proof`` checks it."""
    with np.errstate(all="ignore"):
        try:
            scale = np.abs(T).max(axis=1)
            inverse = np.linalg.inv(T / scale[:, None]) / scale
        except np.linalg.LinAlgError:
            inverse = np.full_like(T, np.nan)
    if not np.isfinite(inverse).all():
        raise InputError("T must be invertible")
    return np.asarray(inverse)
