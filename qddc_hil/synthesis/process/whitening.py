"""The noise model: a filter that leaves only what a residual's own past does not predict.

Fitting what it leaves is right under feedback and under drift, where plain least squares is not.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.synthesis.process.excerpt import Excerpt

# Rounding counts as white noise of this share of its variance, even where readings stand still.
_ROUNDING_SHARE = 0.5
# No log is taken to be more exact than this share of its output's deviation.
_MOST_EXACT = 1e-6


@dataclass(frozen=True, eq=False)
class Whitening:
    """Predicts a value as Σᵢ ``shares``ᵢ times the sum of those from ``lags``ᵢ₋₁ + 1 to ``lags``ᵢ
    samples before it. With no lags, it leaves a signal as it is.
    """

    lags: tuple[int, ...]
    shares: Array

    @classmethod
    def none(cls) -> Whitening:
        """Return the model of white noise."""
        return cls((), np.zeros(0))

    @classmethod
    def fitted(cls, residual: Array, data: Excerpt) -> Whitening:
        """Return the filter that leaves the least of ``residual`` and of the data's floor.

        What is at a periodic input's own frequency is the plant's to explain, and is no noise.
        """
        residual = residual - data.tones @ residual @ data.tones
        sums = past_sums(residual, data.lags) * data.weights
        gram = sums @ sums.T
        gram += np.diag(floor_of(data) * np.diff(data.lags, prepend=0) + 1e-13 * gram.diagonal())
        shares = np.linalg.solve(gram, sums @ (residual * data.weights))
        return cls(data.lags, np.asarray(shares))

    @property
    def taps(self) -> Array:
        """The filter, by lag."""
        return np.asarray(
            np.r_[1.0, -np.repeat(self.shares, np.diff(np.r_[0, self.lags]).astype(int))]
        )

    def __call__(self, signals: Array) -> Array:
        """Return what the filter leaves of each row."""
        if not self.lags:
            return signals
        totals, left = np.cumsum(signals, axis=-1), signals.copy()
        steps = np.diff(self.shares, prepend=0.0, append=0.0).tolist()
        for lag, step in zip((0, *self.lags), steps, strict=True):
            left[..., lag + 1 :] -= step * totals[..., : -lag - 1]
        return left


def past_sums(signal: Array, lags: tuple[int, ...]) -> Array:
    """Return one row for each of ``lags``: the sum of the signal from the lag before to it."""
    totals = np.concatenate([np.zeros(lags[-1] + 1), np.cumsum(signal)])
    far = lags[-1]
    shifted = np.array([totals[far - lag : far - lag + len(signal)] for lag in (0, *lags)])
    return np.asarray(shifted[:-1] - shifted[1:])


def floor_of(data: Excerpt) -> float:
    """Return the sum of squares of the white noise that any fit is taken to leave."""
    least = _MOST_EXACT**2 * float(data.centred @ data.centred) + 1e-300
    return _ROUNDING_SHARE * data.rounding**2 * float(data.weights @ data.weights) + least
