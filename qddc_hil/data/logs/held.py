"""An input that holds each value until its next, as it acts between the samples of a log."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.log import period_of

# Stamps within this share of a period belong to one sample.
SAME_TIME = 0.1


def held_means(changes: Array, values: Array, times: Array) -> tuple[Array, NDArray[np.bool_]]:
    """Return the input's mean from each of ``times`` to the next, and where it changes on the way.

    It takes ``values[k]`` at ``changes[k]``, which must not fall. The mean is NaN before the first
    change, and wherever a value that is NaN acts. A sample that has no next one lasts a period.
    """
    intervals = np.diff(times, append=np.nan)
    period = period_of(intervals[:-1])
    ends = times + np.where(intervals > 0, intervals, period)
    first = np.searchsorted(changes, times + SAME_TIME * period, side="right") - 1
    last = np.maximum(np.searchsorted(changes, ends - SAME_TIME * period, side="right") - 1, first)
    moves = np.concatenate([[0], np.cumsum(np.diff(values) != 0)])
    known = (first >= 0) & ~np.isnan(times)
    means = np.where(known, values[first], np.nan)
    mixed = known & (moves[last] != moves[first])
    for row in np.flatnonzero(mixed):
        acting = slice(first[row], last[row] + 1)
        edges = [times[row], *changes[acting][1:], ends[row]]
        means[row] = np.diff(edges) @ values[acting] / (ends[row] - times[row])
    return means, mixed & ~np.isnan(means)
