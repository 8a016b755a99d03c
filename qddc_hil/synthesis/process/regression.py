"""A plain regression of each reading on the readings and inputs before it.

It is too loose to design on, but it needs no start and allows any poles. So it shows where a search
that has stalled should start again, and whether the plant does what no kind of model can.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.plants.process_model import held
from qddc_hil.filters import with_roots
from qddc_hil.synthesis.process.excerpt import Excerpt
from qddc_hil.synthesis.process.fit import Fit

_ORDERS = (1, 2, 3, 4, 6, 8)
_ROWS_PER_TERM = 3
# Drift gives a root just outside the unit circle. One that runs away grows by e to this power
# through the longest piece.
_RUNS_AWAY = 2.0


@dataclass(frozen=True, eq=False)
class Regression:
    """A·y = B·u by lag, with one row of B for each input. ``share`` is its squared error over that
    of a fit. Growth below the rate ``drift`` means nothing.
    """

    A: Array
    B: Array
    share: float
    drift: float

    @cached_property
    def poles(self) -> NDArray[Any]:
        """Per row, from the fastest growth to the fastest decay."""
        poles = np.log(np.roots(self.A).astype(complex) + 1e-300)
        return np.asarray(poles[np.argsort(-poles.real)])

    @property
    def unstable(self) -> NDArray[Any]:
        """The poles that run away."""
        return np.asarray(self.poles[self.poles.real > self.drift])

    def leads(self, kept: NDArray[Any]) -> Array:
        """Return each input's lead, with which a model of only the ``kept`` poles is as prompt."""
        rest = np.asarray(np.polydiv(self.A, with_roots(np.exp(kept)))[0], np.float64)
        plain = held(kept, np.zeros(1), np.zeros(1))[1][0]
        own = np.array([_mean_lag(each) for each in self.B]) - _mean_lag(rest)
        return np.asarray(np.nan_to_num(1 + _mean_lag(plain) - own))


def regression_beside(fit: Fit) -> Regression:
    """Return the regression of the best order, on the data of ``fit`` and near its dead times."""
    data = fit.problem.data
    drift, floor = _RUNS_AWAY / data.longest, fit.problem.floor / data.count
    best, least = Regression(np.ones(1), np.zeros((len(data.u), 1)), 1.0, drift), math.inf
    for order in _ORDERS:
        # The fit's dead times may be wrong, so the first lags are there too.
        lags = [
            np.union1d(1 + np.arange(order), int(delay) + 1 + np.arange(order + 1))
            for delay in fit.delays
        ]
        longest, terms = max(each[-1] for each in lags), order + sum(map(len, lags))
        rows = np.flatnonzero((data.age >= longest) & (data.weights > 0))
        if len(rows) < _ROWS_PER_TERM * (terms + len(data.pieces)):
            break
        past = [data.y[rows - lag] for lag in range(1, order + 1)]
        past += [u[rows - lag] for u, own in zip(data.u, lags, strict=True) for lag in own]
        table = _less_means(data, rows, np.array([*past, data.y[rows]]))
        scale = np.abs(table[:-1]).max(axis=1) + 1e-300
        factors = np.linalg.lstsq(table[:-1].T / scale, table[-1])[0] / scale
        left = table[-1] - factors @ table[:-1]
        variance = left @ left / (len(rows) - terms - len(data.pieces))
        share = float((variance + floor) / (np.mean(fit.solution.errors[rows] ** 2) + floor))
        if (price := math.log(share) + terms * math.log(len(rows)) / len(rows)) < least:
            B = np.zeros((len(lags), longest + 1))
            B[np.array([np.isin(np.arange(longest + 1), own) for own in lags])] = factors[order:]
            best, least = Regression(np.r_[1.0, -factors[:order]], B, share, drift), price
    return best


def _less_means(data: Excerpt, rows: NDArray[np.intp], table: Array) -> Array:
    """Take each piece's own load out of ``table``, whose columns are these ``rows``."""
    owners = np.unique(data.owner[rows], return_inverse=True)[1]
    means = np.array([np.bincount(owners, each) for each in table]) / np.bincount(owners)
    return np.asarray(table - means[:, owners])


def _mean_lag(terms: Array) -> float:
    return float(terms @ np.arange(len(terms)) / (terms.sum() + 1e-300))
