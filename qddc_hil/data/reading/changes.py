"""Logs that are written only when a value changes: how to tell one, and the rows it stands for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.log import gaps_in, period_of
from qddc_hil.data.reading.resolution import resolution_of
from qddc_hil.data.tables.table import MAX_ROWS
from qddc_hil.errors import InputError
from qddc_hil.options import option

Flags = NDArray[np.bool_]

# An interval over this many times the shortest usual one has room for a row that was not written.
_LONG = 1.6
_FEWEST = 8  # it takes this many long intervals to tell
_QUIET = 0.7  # and this share of them must be quiet
_OFF = 0.15  # an interval within this share of a period of a whole number of them is whole
_NEARLY_ALL = 0.9  # the share of intervals that must be whole
_MOST_PERIODS_IN_SHORTEST = 6
_HOUR = 3600.0
# Home Assistant stamps a mean on the hour, and a real change to the millisecond.
_ON_THE_HOUR = 5e-4


@dataclass(frozen=True, eq=False)
class Channel:
    """``values`` at rising ``time``, from ``lines``. If ``held``, each lasts until the next."""

    time: Array
    values: Array
    lines: NDArray[np.intp]
    held: bool

    def latest(self, times: Array) -> NDArray[np.intp]:
        """Return the index of the last reading up to each of ``times``, or −1."""
        return np.searchsorted(self.time, times, side="right") - 1

    def readings(self, times: Array, tolerance: float) -> Array:
        """Return the reading at each of ``times``, or NaN. Stamps may be off by ``tolerance``."""
        index = self.latest(times + tolerance)
        known = index >= 0
        if not self.held:
            known &= self.time[index] >= times - tolerance
        return np.where(known, self.values[index], np.nan)

    def inputs(self, times: Array, period: float, tolerance: float) -> Array:
        """Return the value that acts for the whole period from each of ``times``, or NaN."""
        first = self.latest(times + tolerance)
        ends = np.minimum(np.append(times[1:], np.inf), times + 1.5 * period)
        last = np.maximum(self.latest(ends - tolerance), first)
        same = np.diff(self.values) == 0
        changes = np.concatenate([[0], np.cumsum(~same)])
        known = (first >= 0) & (changes[last] == changes[first])
        if not self.held:
            # Between its own readings it is known only if they agree, with none lost.
            intervals = np.diff(self.time)
            steady = same & ~gaps_in(intervals, period_of(intervals)) if len(same) else same
            known &= (self.time[first] >= times - tolerance) | np.append(steady, False)[first]
        return np.where(known, self.values[first], np.nan)


def without_hourly_means(
    channels: Sequence[Channel], names: Sequence[str], notes: list[str]
) -> list[Channel]:
    """Leave out the hourly means that Home Assistant exports for days whose readings it purged.

    They come before the readings. The first channel shows whether there are any, since an input
    may really change on the hour.
    """
    time = channels[0].time
    count = _hourly_rows(time, time[0])
    if count < 2:
        return list(channels)
    if count == len(time):
        notes.append(
            f"the rows of {names[0]} are whole hours apart, so they may be Home Assistant's hourly "
            "means and not readings. By default it keeps readings for 10 days; export those"
        )
        return list(channels)
    kept = []
    for name, channel in zip(names, channels, strict=True):
        means = _hourly_rows(channel.time[channel.time < time[count]], time[0])
        if 2 <= means < len(channel.time):
            notes.append(
                f"the first {means} rows of {name} are whole hours apart, so they are taken for "
                "Home Assistant's hourly means, and left out"
            )
            rest = slice(means, None)
            channel = Channel(channel.time[rest], channel.values[rest], channel.lines[rest], False)
        kept.append(channel)
    return kept


def _hourly_rows(time: Array, origin: float) -> int:
    """Count the first rows that are whole hours from ``origin``."""
    hours = (time - origin) / _HOUR
    whole = np.abs(hours - np.rint(hours)) * _HOUR < _ON_THE_HOUR
    return int(np.argmin(np.append(whole, False)))


def quiet_intervals(time: Array, x: Array, u: Array, resolution: Array) -> Flags | None:
    """If rows were written only on a change, return the intervals that can be filled; else None.

    A log that lost rows repeats itself where the plant is still, and jumps across a gap where it
    is not. One of changes never repeats a row, and moves by one step however long it has waited.
    """
    intervals = np.diff(time)
    if len(intervals) < _FEWEST or not (intervals[~np.isnan(intervals)] > 0).all():
        return None
    long = intervals > _LONG * _shortest(intervals)
    if long.sum() < _FEWEST:
        return None
    steps = np.maximum(resolution, [resolution_of(column) for column in x.T])
    moves = np.abs(np.diff(x, axis=0))
    same_input = (np.diff(u, axis=0) == 0).all(axis=1)
    repeats = (moves <= steps / 2).all(axis=1) & same_input
    quiet = (moves <= 1.5 * steps).all(axis=1)
    # The last row may only mark the end.
    if repeats[:-1].any() or np.mean((quiet & same_input)[long]) < _QUIET:
        return None
    return np.asarray(quiet)


def polling_period(time: Array) -> float | None:
    """Return the longest period of which the intervals are whole numbers, if there is one."""
    intervals = np.diff(time)
    intervals = intervals[intervals > 0]
    if not len(intervals):
        return None
    shortest = _shortest(intervals)
    for parts in range(1, _MOST_PERIODS_IN_SHORTEST + 1):
        period, reach = shortest / parts, 1.5 * shortest
        # Short intervals settle the period well enough to count the periods in longer ones.
        while reach < 4 * intervals.max():
            used = intervals[(intervals <= reach) & _whole(intervals, period)]
            if len(used):
                period = float(used.sum() / np.rint(used / period).sum())
            reach *= 2
        if _whole(intervals, period).mean() >= _NEARLY_ALL:
            return float(f"{period:.6g}")
    return None


def sample_times(time: Array, period: float, fill: Flags) -> Array:
    """Return a time for each period, except within the intervals that are not to ``fill``."""
    intervals = np.diff(time)
    counts = np.where(fill, np.maximum(np.rint(intervals / period), 1), 1)
    if max(counts.sum(), np.ptp(time) / period) > MAX_ROWS:
        raise InputError(
            f"at a period of {period:g} s it has more than the limit of {MAX_ROWS} rows; give a "
            f"longer one with {option('dt')}"
        )
    if len(intervals) and _whole(intervals, period).mean() >= _NEARLY_ALL:
        # The rows keep their own stamps, so a clock that drifts moves no reading to another row.
        rows = np.concatenate([[0], np.cumsum(counts)])
        return np.asarray(np.interp(np.arange(rows[-1] + 1), rows, time))
    even = time[0] + period * np.arange(int(np.ptp(time) / period + 1e-9) + 1)
    interval = np.searchsorted(time, even, side="right") - 1
    return np.asarray(even[np.append(fill, True)[interval]])


def _shortest(intervals: Array) -> float:
    """The shortest interval, but for a few strays."""
    known = intervals[~np.isnan(intervals)]
    return float(np.quantile(known, 0.05, method="lower")) if len(known) else np.inf


def _whole(intervals: Array, period: float) -> Flags:
    periods = intervals / period
    return np.asarray((np.abs(periods - np.rint(periods)) <= _OFF) & (periods > 0.5))
