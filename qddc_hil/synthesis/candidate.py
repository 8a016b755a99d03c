"""One gain, and a quick search for its worst cases. The search gives cuts, never a proof."""

from __future__ import annotations

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.synthesis.cases import Cases, Rows
from qddc_hil.synthesis.lp import Indices

_KEPT = 10  # cases per row


class Candidate:
    """The gain K with the weights v, on these rows."""

    def __init__(self, rows: Rows, K: Array, v: Array) -> None:
        self.rows, self.K, self.v = rows, K, v
        self.X = rows.inverse * v
        self.S = K @ self.X

    def hard_cases(self, known: Cases | None, rng: np.random.Generator) -> Cases:
        """Return the worst cases found with no LP, from ``known`` ones and from random signs."""
        cases = self.scattered(2 * _KEPT, rng)
        if known is not None:
            cases += self.worsen(known.row, known.theta, known.gamma)
        cases = self.worst(cases, 2 * _KEPT)
        return self.worst(cases + self._ascend(cases, exact=False), _KEPT)

    def harder_cases(self, cases: Cases, rng: np.random.Generator, rounds: int = 2) -> Cases:
        """Return worse cases yet, alternating the LP in θ with the best signs for that θ."""
        moving = cases
        for _ in range(rounds):
            moved = self._ascend(moving, exact=True)
            cases = self.worst(cases + moved, _KEPT)
            moving = self.worst(moved[(moved.aim != moving.aim).any(axis=1)], _KEPT // 2)
            moving += self._shaken(cases, rng)
            if not len(moving):
                break
        return cases

    def _directions(self, alpha: Array, gamma: Array) -> Array:
        """Return (Xα, β∘(Sα)) for each pair."""
        return np.hstack([alpha @ self.X.T, (1 + self.rows.delta * gamma) * (alpha @ self.S.T)])

    def entries(self, theta: Array, gamma: Array) -> Array:
        """Return the closed loop's row aX + (β∘b)S for each pair."""
        n = self.rows.n
        return np.asarray(
            theta[:, :n] @ self.X + (theta[:, n:] * (1 + self.rows.delta * gamma)) @ self.S
        )

    def rates(self, cases: Cases) -> Array:
        """Return the rate that each case alone demands."""
        reach = np.einsum("bj,bj->b", self.entries(cases.theta, cases.gamma), cases.alpha)
        return np.asarray(reach / self.v[cases.row])

    def worsen(self, row: Indices, theta: Array, gamma: Array) -> Cases:
        """Return the cases with these θ, choosing α and γ by turns, from ``gamma`` on."""
        for _ in range(2):
            alpha = np.copysign(1.0, self.entries(theta, gamma))
            gamma = np.copysign(1.0, theta[:, self.rows.n :] * (alpha @ self.S.T))
        return Cases(row, theta, alpha, gamma, self._directions(alpha, gamma))

    def worst(self, cases: Cases, count: int) -> Cases:
        """Return each row's ``count`` worst cases, without repeats."""
        rates = self.rates(cases)
        order = np.lexsort((-rates, cases.row))
        row, rates = cases.row[order], rates[order]
        fresh = np.ones(len(order), dtype=bool)
        fresh[1:] = (row[1:] != row[:-1]) | (rates[:-1] - rates[1:] > 1e-13 * rates[1:])
        order, row = order[fresh], row[fresh]
        return cases[order[np.arange(len(row)) - np.searchsorted(row, row) < count]]

    def _ascend(self, cases: Cases, *, exact: bool) -> Cases:
        """Move each θ as far as it goes for its signs, by LP if ``exact``; then choose signs."""
        aims = self._directions(cases.alpha, cases.gamma)
        rows = self.rows
        theta = rows.supports(cases.row, aims)[1] if exact else rows.guesses(cases.row, aims)
        return self.worsen(cases.row, theta, cases.gamma)

    def _shaken(self, cases: Cases, rng: np.random.Generator) -> Cases:
        """Return the cases with those signs flipped that mostly hold themselves up.

        θ leans toward each αⱼ, so ascent stops at nearly any signs. On an ellipsoid, entry j
        leans by rⱼ²/‖r‖, where r are the entries' radii.
        """
        n, radius = self.rows.n, self.rows.radius[cases.row] ** 2
        radius = radius[:, :n] @ self.X**2 + radius[:, n:] @ self.S**2
        lean = radius / np.sqrt(radius.sum(axis=1, keepdims=True) + 1e-300)
        lean *= rng.exponential(size=lean.shape)
        alpha = np.copysign(1.0, self.entries(cases.theta, cases.gamma) - cases.alpha * lean)
        gamma = np.copysign(1.0, cases.theta[:, n:] * (alpha @ self.S.T))
        moved = (alpha != cases.alpha).any(axis=1)
        return Cases(cases.row, cases.theta, alpha, gamma, self._directions(alpha, gamma))[moved]

    def scattered(self, count: int, rng: np.random.Generator) -> Cases:
        """Return ``count`` cases per row, whose signs are drawn where they are in doubt."""
        rows = self.rows
        row = np.repeat(np.arange(rows.n), count)
        shake = rows.radius[row] * rng.standard_normal((len(row), rows.n + rows.m))
        gamma = np.copysign(1.0, rng.standard_normal((len(row), rows.m)))
        signs = self.worsen(row, rows.center[row] + shake, gamma)
        return self.worsen(row, rows.guesses(row, signs.aim), signs.gamma)
