"""What the design search aims for: the fastest rate, the least effort or the best accuracy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.synthesis.design.surrogate import Estimator, Figures

# The optimizer ends a little outside its constraints, so it aims this far inside them.
_INSIDE = 0.995
# The final level may be at most this share of the region's level.
_SETTLED = 0.9
# Coordinates more skewed than this, in typical units, are too fragile to be worth proving.
_SKEW = 1e4
_PENALTY = 20.0
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Goal:
    """Minimize what ``purpose`` names, with the rate at most ``rate``.

    With ``accuracy`` to keep to, the time constant 1/(1 − rate) counts as much as the accuracy.
    """

    estimator: Estimator
    purpose: Literal["rate", "effort", "accuracy"]
    rate: float = 0.9995
    accuracy: Array | None = None

    @property
    def input_scale(self) -> Array:
        """Effort is measured against each input's reach, where it has one."""
        reach = self.estimator.budget.reach
        return np.where(np.isfinite(reach), reach, 1.0)

    def cover(self, W: Array) -> Array:
        """Each row's largest value on the operating range, or on typical states without one."""
        budget, scale = self.estimator.budget, self.estimator.scale
        return np.abs(W) @ (budget.span if budget.span.any() else scale)

    def merit(self, W: Array, K: Array) -> Array:
        """Rank a stack of designs by one number each; lower is better."""
        with np.errstate(all="ignore"):
            figures = self.estimator.figures(W, K)
            rate = figures.rate
            cover = self.cover(W).max(axis=1)
            if self.purpose == "rate":
                merit = rate
            elif self.purpose == "effort":
                merit = np.log(self._effort(figures) * cover + _TINY)
            else:
                merit = self._accuracy_merit(figures, rate, cover)
            if self.purpose != "rate":
                merit = np.where(rate <= self.rate, np.minimum(merit, 1e3), 1e3 + rate)
            merit = merit + _PENALTY * np.maximum(0, self._skew(W, figures))
        return np.where(np.isfinite(merit), merit, 1e300)

    def rank(self, design: tuple[Array, Array]) -> float:
        """Return the merit of one design (W, K)."""
        return float(self.merit(design[0][None], design[1][None])[0])

    def start(self, W: Array, K: Array) -> tuple[Array, Array]:
        """Scale W so that the level to hold is 1, and return it with the extra unknowns.

        These are the rate and the logarithm of the final level, which turn each maximum in the
        merit into smooth constraints.
        """
        W = W / self.cover(W).max()
        figures = self.estimator.figures(W[None], K[None])
        level = float(figures.level[0])
        ranged = self.estimator.budget.span.any()
        if self.purpose == "accuracy" and not ranged and 0 < level < np.inf:
            W = W / level
            figures = self.estimator.figures(W[None], K[None])
        rate = float(figures.rate[0])
        if self.purpose != "rate":
            rate = min(rate, self.rate)
        final = figures.gammas.max() / max(1 - rate, 1e-2)
        return W, np.array([rate, np.log(final + _TINY)])

    def program(self, W: Array, K: Array, extra: Array) -> Array:
        """Return, per design, the objective followed by constraints that must not be negative."""
        figures = self.estimator.figures(W, K)
        rate, final = extra[:, :1], extra[:, 1:]
        cover = self.cover(W)
        constraints = [10 * (rate - figures.rates), -self._skew(W, figures)[:, None]]
        if self.purpose == "rate":
            return np.hstack([10 * rate, *constraints])
        constraints.append(10 * (1 - (1 - self.rate) / _INSIDE - rate))
        ranged = self.purpose == "effort" or self.estimator.budget.span.any()
        if ranged:
            constraints.append(_INSIDE - cover)
        if self.purpose == "effort":
            return np.hstack([np.log(self._effort(figures) + _TINY)[:, None], *constraints])
        constraints += [
            10 * (1 - rate - figures.gammas * np.exp(-final)),
            _INSIDE - figures.fixed - figures.slope,
            np.log(_SETTLED * _INSIDE) - final,
            _INSIDE - np.exp(final) - figures.blur,
        ]
        objective = final[:, 0] + np.log(self._size(figures) * (1 if ranged else cover.max(axis=1)))
        if self.accuracy is not None:
            extent = figures.extent[:, : len(self.accuracy)]
            constraints.append(np.log(_INSIDE * self.accuracy / extent) - final)
            objective -= np.log(1 - np.minimum(rate[:, 0], 1 - 1e-6))
        return np.hstack([objective[:, None], *constraints])

    def _accuracy_merit(self, figures: Figures, rate: Array, cover: Array) -> Array:
        final = figures.gammas.max(axis=1) / (1 - rate) + _TINY
        level = np.maximum(figures.level, 1e-9 * cover)
        merit = np.log(final * self._size(figures))
        shortfalls = [final / (_SETTLED * level), (final + figures.blur.max(axis=1)) / level]
        if self.estimator.budget.span.any():
            shortfalls.append(cover / (0.999 * level))
        else:
            merit += np.log(cover / level)
        if self.accuracy is not None:
            extent = figures.extent[:, : len(self.accuracy)]
            shortfalls.append(final * (extent / self.accuracy).max(axis=1))
            merit -= np.log(1 - rate)
        return np.asarray(merit + _PENALTY * np.maximum(0, np.log(shortfalls)).sum(axis=0))

    def _size(self, figures: Figures) -> Array:
        """The size of the set V ≤ 1, against the operating range of the states that have one."""
        budget = self.estimator.budget
        counted = np.flatnonzero(budget.span) if budget.span.any() else np.arange(budget.plants.n)
        return np.asarray(
            np.linalg.norm((figures.extent / self.estimator.scale)[:, counted], axis=1)
        )

    def _effort(self, figures: Figures) -> Array:
        return np.asarray(np.linalg.norm(figures.S / self.input_scale[:, None], axis=(1, 2)))

    def _skew(self, W: Array, figures: Figures) -> Array:
        scale = self.estimator.scale
        condition = (np.abs(W) @ scale).sum(axis=1) * (figures.extent / scale).sum(axis=1)
        return np.asarray(np.log(condition / (_SKEW * len(scale) ** 2)))
