"""One gain on a plant set, and the rate that a given case demands of it.

Upper bounds rest only on X and S. The cases give lower bounds, and steer the proof.
"""

from __future__ import annotations

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.synthesis.kernel.one_step.cases import Cases, Rows
from qddc_hil.synthesis.solvers.highs import Indices

# Cases whose rates differ by less than this share, a few hundred roundings, count as one.
_SAME_RATE = 1e-13


class Candidate:
    """The gain K with the weights v, on these rows."""

    def __init__(self, rows: Rows, K: Array, v: Array) -> None:
        self.rows, self.K, self.v = rows, K, v
        self.X = rows.inverse * v
        self.S = K @ self.X

    def directions(self, alpha: Array, kappa: Array) -> Array:
        """Return (Xα, β∘(Sα)) for each pair."""
        return np.hstack([alpha @ self.X.T, (1 + self.rows.delta * kappa) * (alpha @ self.S.T)])

    def entries(self, theta: Array, kappa: Array) -> Array:
        """Return the closed loop's row aX + (β∘b)S for each pair."""
        n = self.rows.n
        return np.asarray(
            theta[:, :n] @ self.X + (theta[:, n:] * (1 + self.rows.delta * kappa)) @ self.S
        )

    def rates(self, cases: Cases) -> Array:
        """Return the rate that each case alone demands."""
        reach = np.einsum("bj,bj->b", self.entries(cases.theta, cases.kappa), cases.alpha)
        return np.asarray(reach / self.v[cases.row])

    def worsen(self, row: Indices, theta: Array, kappa: Array) -> Cases:
        """Return the cases with these θ, choosing α and κ by turns, from ``kappa`` on."""
        # Each choice is the best given the other, so the rate never falls. Any count is sound.
        for _ in range(2):
            alpha = np.copysign(1.0, self.entries(theta, kappa))
            kappa = np.copysign(1.0, theta[:, self.rows.n :] * (alpha @ self.S.T))
        return Cases(row, theta, alpha, kappa, self.directions(alpha, kappa))

    def worst(self, cases: Cases, count: int) -> Cases:
        """Return each row's ``count`` worst cases, without repeats."""
        rates = self.rates(cases)
        order = np.lexsort((-rates, cases.row))
        row, rates = cases.row[order], rates[order]
        fresh = np.ones(len(order), dtype=bool)
        fresh[1:] = (row[1:] != row[:-1]) | (rates[:-1] - rates[1:] > _SAME_RATE * rates[1:])
        order, row = order[fresh], row[fresh]
        return cases[order[np.arange(len(row)) - np.searchsorted(row, row) < count]]
