"""How samples lie in their log: which follows which, which overlap, and where a reading stands."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from qddc_hil.data.logs.log import Located
from qddc_hil.data.logs.transitions import Transitions

NO_SAMPLE = -1


def spans(data: Transitions) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return where each sample starts and ends, on one rising scale for all files.

    A table does not say where its samples were in time, so they are taken to start in
    consecutive rows of one log: that is the most that they can overlap.
    """
    start = np.arange(len(data))
    end = start + int(data.reading.get("stride", 1))
    if not isinstance(data, Located) or len(data.numbers) != len(data):
        return start, end
    first, last = data.positions.T
    in_table = first == last
    start, end = np.where(in_table, start, first), np.where(in_table, end, last)
    shift = data.source * (2 * end.max(initial=0))
    return start + shift, end + shift


def successors(data: Transitions) -> NDArray[np.intp]:
    """Return, for each sample, the one that starts from its last reading, or ``NO_SAMPLE``."""
    start, end = spans(data)
    found = np.searchsorted(start, end).clip(max=len(data) - 1)
    x, radius = data.x[found], data.radius[found]
    rounding = 1e-9 * (np.abs(x) + radius)
    same = (np.abs(x - radius - data.lo) <= rounding) & (np.abs(x + radius - data.hi) <= rounding)
    return np.where((start[found] == end) & same.all(axis=1), found, NO_SAMPLE)


def separate_steps(data: Transitions, chosen: NDArray[np.bool_]) -> int:
    """Return how many of the ``chosen`` samples can be picked with no two overlapping in time."""
    start, end = spans(data)
    count, free_from = 0, 0
    for first, last in zip(start[chosen].tolist(), end[chosen].tolist(), strict=True):
        if first >= free_from:
            count, free_from = count + 1, last
    return count


def place(data: Transitions, sample: int, at_end: bool) -> str:
    """Say where the reading that starts or ends ``sample`` stands, such as "log.csv, line 7"."""
    side = "end" if at_end else "start"
    if not isinstance(data, Located) or len(data.numbers) != len(data):
        return f"the {side} of sample {sample + 1}"
    first, last = data.numbers[sample].tolist()
    index = int(data.source[sample])
    where = f"{data.sources[index]} {last if at_end else first}"
    if data.sources.count(data.sources[index]) > 1:
        where += f" of log {index + 1}"
    return f"the {side} of the sample in {where}" if first == last else where
