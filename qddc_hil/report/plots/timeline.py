"""A stretch of a record, thinned to what a plot can show without hiding any extreme."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.filters import runs_of
from qddc_hil.runtime.records.record import Record

_MOST_BINS = 1500


class Timeline:
    """Rows ``first`` to ``stop`` in bins: one row each, or more if the rows are many.

    Bin k lasts from ``edges[k]`` to ``edges[k + 1]`` seconds. Each reduction returns one value
    per edge, the last one repeated, as a plot of steps needs. ``stop`` must be after ``first``.
    """

    def __init__(self, record: Record, first: int = 0, stop: int | None = None) -> None:
        self.record = record
        self.steps = record.steps[first:stop]
        self.first, self.stop = first, first + len(self.steps)
        self._t = record.t[first:stop]
        self._starts = np.arange(0, len(self.steps), -(-len(self.steps) // _MOST_BINS))
        self.edges: Array = np.append(self._t[self._starts], self._t[-1] + record.info.dt)

    def least(self, values: NDArray[Any]) -> Array:
        """The least value in each bin; NaN only where all are."""
        return _closed(np.fmin.reduceat(values, self._starts))

    def most(self, values: NDArray[Any]) -> Array:
        """The greatest value in each bin; NaN only where all are."""
        return _closed(np.fmax.reduceat(values, self._starts))

    def spans(self, flags: NDArray[np.bool_]) -> list[tuple[float, float]]:
        """The (start, length) in seconds of each run of bins that hold a set flag."""
        hit = np.logical_or.reduceat(flags, self._starts)
        return [(start, end - start) for start, end in self.edges[runs_of(hit)].tolist()]

    def moments(self, rows: NDArray[np.intp]) -> Array:
        """The times of those ``rows`` of the record that lie here, at most one per bin."""
        inside = rows[(self.first <= rows) & (rows < self.stop)] - self.first
        bins = np.searchsorted(self._starts, inside, side="right")
        return self._t[inside[np.unique(bins, return_index=True)[1]]]


def first_controlled(record: Record) -> int | None:
    """Return the first row in which a law runs."""
    controlled = record.steps["controller"] >= 0
    return int(np.argmax(controlled)) if controlled.any() else None


def _closed(values: NDArray[Any]) -> Array:
    return np.append(values, values[-1]).astype(np.float64)
