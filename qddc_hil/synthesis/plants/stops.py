"""Find where an output ran into a mechanical stop, or the end of its sensor's range."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.series import earlier, readings_of
from qddc_hil.filters import runs_of
from qddc_hil.options import option

# A visit is this many equal readings or more, and the model that judges it has as many lags.
_ROWS = 4
# An output that only settles comes the last way slowly. One that meets a stop was still moving by
# this many steps of its sensor over as many rows.
_ABRUPT = 8
# At a stop, a model of the other rows misses by this many times as much as it does on those.
_MISSED = 5.0
_CANDIDATES = 4  # the values with the most abrupt visits that are tried as stops
_RETURNS = 6  # an output piles up at an extreme if it comes back to it this often
_SCATTERS = 0.12  # a sensor scatters if this share of its changes turn back at once
_STILL = 16  # it never repeats a reading for this many rows by chance


def stops_of(logs: Sequence[Log]) -> Array:
    """Return for each output the stops that it met going down and going up, or else infinities."""
    y, u = np.vstack([readings_of(log) for log in logs]), np.vstack([log.u for log in logs])
    stops = np.tile([-np.inf, np.inf], (y.shape[1], 1))
    for j, column in enumerate(y.T):
        steps = np.diff(np.unique(column[np.isfinite(column)]))
        if not len(steps):
            continue
        starts, ends = _visits(column)
        arrivals = np.nan_to_num(column[starts] - column[starts - _ROWS])
        values, index = np.unique(column[starts], return_inverse=True)
        rows = np.bincount(index, (ends - starts) * (np.abs(arrivals) >= _ABRUPT * steps.min()))
        likeliest = [k for k in np.argsort(-rows)[:_CANDIDATES].tolist() if rows[k] >= 2 * _ROWS]
        for k in likeliest:
            side = int(np.median(arrivals[index == k]) > 0)
            there = np.isin(column, values[likeliest])
            if np.isinf(stops[j, side]) and _held_back(column, u, values[k], there, steps.min()):
                stops[j, side] = values[k]
        for side, extreme in enumerate((np.nanmin(column), np.nanmax(column))):
            if np.isinf(stops[j, side]) and _piled_up(column, u, extreme):
                stops[j, side] = extreme
    return stops


def flat_tops(logs: Sequence[Log]) -> Array:
    """Return, in the same form, each extreme at which a sensor that scatters stood quite still.

    Some rows at the very start do not count, since the option ``before`` makes such rows up.
    """
    y = np.vstack([readings_of(log) for log in logs])
    stops = np.tile([-np.inf, np.inf], (y.shape[1], 1))
    for j, column in enumerate(y.T):
        if np.isnan(column).all():
            continue
        starts, ends = _visits(column)
        for side, extreme in enumerate((np.nanmin(column), np.nanmax(column))):
            arrived = (column[starts] == extreme) & np.isin(
                starts, np.cumsum([0, *map(len, logs)]), invert=True
            )
            changes = np.diff(column)[(column[1:] != extreme) & np.isfinite(np.diff(column))]
            if (ends - starts)[arrived].max(initial=0) >= _STILL and len(changes) > 4 * _STILL:
                turns = np.mean(changes[1:] * changes[:-1] < 0)
                if turns > _SCATTERS and np.mean(changes == 0) < 0.2:
                    stops[j, side] = extreme
    return stops


def _piled_up(y: Array, u: Array, extreme: float) -> bool:
    """Say whether y keeps coming back to its ``extreme``, and hardly ever to the next values."""
    there = y == extreme
    values, counts = np.unique(y[np.isfinite(y) & ~there], return_counts=True)
    nearest = counts[np.argsort(np.abs(values - extreme))[:3]]
    returns = np.count_nonzero(there[1:] & ~there[:-1])
    # An input with few values takes a quick plant to the same few places, with no stop.
    inputs = len(np.unique(u[:-1][there[1:]], axis=0))
    return bool(
        min(int(returns), inputs) >= _RETURNS and there.sum() > 3 * _MISSED * nearest.mean()
    )


def _visits(y: Array) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the first row of each visit, and the row after its last."""
    starts, ends = runs_of(np.diff(y) == 0).T
    kept = (ends + 1 - starts >= _ROWS) & (starts >= _ROWS)
    return starts[kept], ends[kept] + 1


def past_columns(y: Array, u: Array, output_lags: int, input_lags: int) -> Array:
    """Return what each reading of one output is predicted from: its past, the inputs' and 1."""
    past = [earlier(y[:, None], lag + 1) for lag in range(output_lags)]
    past += [earlier(u, lag + 1) for lag in range(input_lags)]
    return np.hstack([*past, np.ones((len(y), 1))])


def _held_back(y: Array, u: Array, value: float, suspect: NDArray[np.bool_], step: float) -> bool:
    """Say whether a model of the rows that are not ``suspect`` has y move on from ``value``."""
    columns = past_columns(y, u, _ROWS, 2 * _ROWS)
    known = np.isfinite(columns.sum(axis=1) + y)
    free = known & (np.convolve(suspect, np.ones(_ROWS + 1))[: len(y)] == 0)
    resting = known & (y == value) & (columns[:, :2] == value).all(axis=1)
    if free.sum() < 3 * columns.shape[1] or not resting.any():
        return False
    residuals = np.abs(y - columns @ np.linalg.lstsq(columns[free], y[free])[0])
    usual = max(float(np.sqrt(np.square(residuals[free]).mean())), step / 3)
    return bool(np.median(residuals[resting]) > _MISSED * usual)


def without_stops(log: Log, stops: Array) -> Log:
    """Return ``log`` with each reading at a stop marked as saturated."""
    y = readings_of(log)
    lo, hi = np.where(y == stops[:, 0], -np.inf, log.lo), np.where(y == stops[:, 1], np.inf, log.hi)
    return replace(log, lo=lo, hi=hi) if np.isfinite(stops).any() else log


def stop_notes(names: Sequence[str], stops: Array) -> list[str]:
    """Name each stop."""
    return [
        f"{name} runs into a stop or saturates at {value:.6g}: the rows there are set aside, and "
        f"no setpoint goes near it. If the stop is gone, leave those rows out with {option('span')}"
        for name, pair in zip(names, stops.tolist(), strict=True)
        for value in pair
        if np.isfinite(value)
    ]
