"""The plants over the history of readings and inputs that a log allows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.plants.assumptions import Structure
from qddc_hil.synthesis.kernel.response.small_gain import fixed_point
from qddc_hil.synthesis.kernel.response.spread import Spread
from qddc_hil.synthesis.kernel.sets.frame import rounding


@dataclass(frozen=True, eq=False)
class HistorySet:
    """Each output obeys  yₜ₊₁ = θ·(yₜ, …, uₜ, …, 1) + C(q)wₜ  with its θ in ``rows``.

    ``structure`` gives the numbers of past outputs and inputs, and C. Each |w| is within ``noise``.
    There are as many inputs as outputs. A stated structure is one of the true outputs. Any other is
    one of the readings, so that its noise holds the sensors' error too.
    """

    rows: tuple[Spread, ...]
    structure: Structure
    noise: Array

    @cached_property
    def center(self) -> Array:
        """The central plant, one row per output."""
        return np.array([row.center for row in self.rows])

    def misread(self, radius: Array) -> Array:
        """Return how far a reading may be from this model's output, for sensors of that radius."""
        return radius if self.structure.stated else 0 * radius

    def resting(self, y: Array, u: Array) -> Array:
        """Return the regressors of a plant that has rested at ``y`` and ``u``, without the 1."""
        na, nb = self.structure.orders
        return np.concatenate([np.tile(y, na), np.tile(u, nb)])

    def resting_input(self, setpoint: Array) -> tuple[Array, Array]:
        """Return the input that holds the central plant at ``setpoint``, and how far from it that
        of any plant is. Raises ``NoProof`` if the input may have no lasting effect.

        With B the sum of the central input terms and φ the central rest, a plant rests δ away if
        Bδ = −(θ·φ − y) − (θ − θ₀)·(0, δ). For any X, δ = XBδ + (I − XB)δ, which bounds |δ|.
        """
        zero, unit = np.zeros(len(setpoint)), np.eye(len(setpoint))
        per_input = np.array([self.resting(zero, row) for row in unit])
        B = self.center[:, :-1] @ per_input.T
        X = np.linalg.pinv(B)
        u = X @ (setpoint - self.center @ np.r_[self.resting(setpoint, zero), 1])
        rest = np.r_[self.resting(setpoint, u), 1]
        share = 2 * rounding(len(rest))
        off = np.abs(self.center @ rest - setpoint) + share * np.abs(self.center) @ np.abs(rest)
        off += [row.reach(rest[None])[0] for row in self.rows]
        unsure = np.array([row.reach(per_input) for row in self.rows])
        unsure += share * np.abs(self.center[:, :-1]) @ per_input.T
        return u, fixed_point(np.abs(X) @ unsure + np.abs(unit - X @ B), np.abs(X) @ off)
