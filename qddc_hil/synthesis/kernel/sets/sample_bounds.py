"""What the samples say about one row θ = (a, b, c) of [A B c].

With the state within r of x, a sample says that (x, u, 1)·θ lies in

    [lo − w − r·|a|, hi + w + r·|a|].

That is not convex in a. Where aⱼ lies in [l, h], |aⱼ| is at most its chord over that interval, so
putting the chord in its place gives a polytope that holds every such θ. It is exact once l ≥ 0
or h ≤ 0.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.synthesis.kernel.sets.chord import chord
from qddc_hil.synthesis.solvers.highs import Indices

# Each limit moves out by this share of its terms, so that a plant whose next state falls exactly
# on a bin's edge stays inside whichever way the arithmetic rounded. It is 4500·EPS, which covers
# sums of thousands of terms.
SLACK = 1e-12
# A misfit below this share of its terms, ten times a polytope's widening, counts as none.
_NO_MISFIT = 1e-9


@dataclass(frozen=True, eq=False)
class Row:
    """The samples of one state's next value. ``lower`` and ``upper`` are the priors on θ."""

    regressors: Array
    radius: Array
    lo: Array
    hi: Array
    lower: Array
    upper: Array

    @property
    def n(self) -> int:
        """The number of states."""
        return int(self.radius.shape[1])

    def head(self, count: int) -> Row:
        """Return the first ``count`` samples."""
        names = ("regressors", "radius", "lo", "hi")
        return replace(self, **{name: getattr(self, name)[:count] for name in names})

    def faces(self, noise: float, lower: Array, upper: Array) -> tuple[Array, Array, Indices]:
        """Return (faces, limits, samples) that every fitting θ in [lower, upper] satisfies.

        The bounds must be finite wherever a state has a radius.
        """
        blurred = self.radius.any(axis=0)
        slope, intercept = chord(*(np.where(blurred, end[: self.n], 0.0) for end in (lower, upper)))
        # r ≥ 0, so r·|a| ≤ r·(s∘a) + r·t for the chords s and t.
        faces, limits, samples = self.linear(slope, noise + self.radius @ intercept)
        size = np.maximum(-lower, upper)
        terms = np.abs(limits) + noise + np.abs(faces) @ np.where(np.isfinite(size), size, 0.0)
        if np.isinf(size).any():  # θ is not known yet, so the next states stand for its terms
            terms += np.abs(limits).max(initial=0.0)
        return faces, limits + SLACK * terms, samples

    def linear(self, slope: Array, allowance: Array | float) -> tuple[Array, Array, Indices]:
        """Return (faces, limits, samples) with slope∘a for |a|, and ``allowance`` for the rest."""
        # With φ = (x, u, 1):  φ·θ − r·(s∘a) ≤ hi + allowance, and −φ·θ − r·(s∘a) ≤ allowance − lo.
        # An infinite end says nothing, and gives no face.
        above, below = np.flatnonzero(self.hi < np.inf), np.flatnonzero(self.lo > -np.inf)
        samples = np.concatenate([above, below])
        faces = np.concatenate([self.regressors[above], -self.regressors[below]])
        if slope.any():
            faces[:, : self.n] -= self.radius[samples] * slope
        limits = np.concatenate([(self.hi + allowance)[above], (allowance - self.lo)[below]])
        return faces, limits, samples

    def misfit(self, theta: Array) -> float:
        """Return the least noise bound with which the plant ``theta`` explains every sample."""
        predicted = self.regressors @ theta
        beyond = np.maximum(self.lo - predicted, predicted - self.hi)
        return float((beyond - self.radius @ np.abs(theta[: self.n])).max(initial=0.0))

    def tolerance(self, theta: Array) -> float:
        """Return the misfit that is too small to tell from rounding."""
        ends = np.abs([self.lo, self.hi])
        terms = np.abs(self.regressors) @ np.abs(theta) + np.where(ends < np.inf, ends, 0).max(
            axis=0
        )
        return _NO_MISFIT * float(terms.max(initial=0.0))


def regressors(data: Transitions, offset: bool) -> Array:
    """Return (x, u) of each sample, followed by 1 if there is an offset."""
    return np.hstack([data.x, data.u, np.ones((len(data), int(offset)))])
