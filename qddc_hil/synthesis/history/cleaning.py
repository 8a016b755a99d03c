"""Find the bad readings in a log of a plant whose state is not all measured, and mend them.

A bad reading is one that a model of high order misses by far, and after which the log goes on as if
it had not happened. After a real disturbance, the log goes on from the new value.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.series import readings_of
from qddc_hil.data.logs.windows import NO_SAMPLE
from qddc_hil.filters import runs_of
from qddc_hil.synthesis.plants.robust_fit import robust_fit
from qddc_hil.synthesis.plants.stops import past_columns

_OUTPUT_LAGS = 4  # the past readings that predict a reading
_INPUT_LAGS = 6  # the past inputs that predict it, which cover a short dead time too
# More bad readings in a row than this are a stretch in which the plant behaved differently.
_LONGEST_BURST = 3
# A log in which more than this share of the readings would be mended is not merely glitchy.
_MOST_MENDED = 0.03
# Wild readings hide milder ones, so the search is repeated on the mended log.
_ROUNDS = 3
_SPIKE = 12.0
# Mending must leave at most this share of the bends around a reading.
_SMOOTHER = 0.5


def cleaned(log: Log, keen: bool) -> tuple[Log, NDArray[np.intp]]:
    """Return ``log`` with each bad reading as its neighbours imply it, and their rows.

    Unless ``keen``, spikes on a steep slope may go unnoticed, and true readings may be mended.
    Certificates of version 2 rest on that.
    """
    read = readings_of(log)
    mended = read.copy()
    for j in range(len(log.states)):
        radius = log.sensors[j].radius if log.sensors else 0.0
        for _ in range(_ROUNDS):
            if not _mend(mended[:, j], log.u, radius, keen):
                break
        if keen:
            _restore_smooth(mended[:, j], read[:, j])
    shift = np.nan_to_num(mended - read)
    rows = np.flatnonzero(shift.any(axis=1))
    if not len(rows) or len(rows) > _MOST_MENDED * len(log) + _LONGEST_BURST:
        return log, rows[:0]
    half = np.where(shift != 0, log.hi - log.lo, 0.0) / 2
    lo = np.where(shift != 0, mended - half, log.lo)
    hi = np.where(shift != 0, mended + half, log.hi)
    return replace(log, lo=lo, hi=hi), rows


def _restore_smooth(mended: Array, read: Array) -> None:
    """Put back the readings that their mending makes no smoother, or that lead to a new level.

    Where an input jumps only once, the model has not learned the answer, and takes it for a glitch.
    """
    for start, stop in runs_of(np.nan_to_num(mended - read) != 0):
        near = slice(max(start - 2, 0), stop + 2)
        before, after = (np.nansum(np.abs(np.diff(each[near], 2))) for each in (read, mended))
        ends = read[[max(start - 1, 0), min(stop, len(read) - 1)]]
        changed = np.abs(mended - read)[start:stop].max()
        moves_on = stop - start > 1 and changed < np.ptp(ends)
        if after > _SMOOTHER * before or moves_on:
            mended[start:stop] = read[start:stop]


def _mend(y: Array, u: Array, radius: float, keen: bool) -> bool:
    """Mend the bad readings of one output in place, and say whether there were any."""
    columns = past_columns(y, u, _OUTPUT_LAGS, _INPUT_LAGS)
    # Before the log began the inputs are unknown, and their first values stand in for them.
    early = columns[:_INPUT_LAGS, _OUTPUT_LAGS:-1]
    early[:] = np.where(np.isnan(early), np.tile(u[0], _INPUT_LAGS), early)
    rows = np.flatnonzero(np.isfinite(columns.sum(axis=1) + y))
    following = np.append(
        np.where(np.diff(rows) == 1, np.arange(1, len(rows)), NO_SAMPLE), NO_SAMPLE
    )
    targets, radii = y[rows, None], np.full((len(rows), _OUTPUT_LAGS), radius)
    if len(rows) < 4 * columns.shape[1]:
        return False
    # Two wild readings in a row can pass for each other's cause, so the fit never sees plain ones.
    spikes = _spikes(y, radius) | (keen & _kinks(y, radius))
    doubted = (np.convolve(spikes, np.ones(_OUTPUT_LAGS + 1))[: len(y)] > 0)[rows]
    doubted &= doubted.mean() < 0.2
    width = np.where(doubted, np.inf, radius)[:, None]
    fit = robust_fit(columns[rows], radii, targets - width, targets + width, following, len(rows))
    if fit is None:
        return False
    residuals = np.zeros(len(y) + _OUTPUT_LAGS + _LONGEST_BURST)
    limit = float(np.median(fit.limits[~doubted]))
    known = np.zeros(len(residuals), dtype=bool)
    residuals[rows], known[rows] = y[rows] - columns[rows] @ fit.theta[0], True
    # An error in one reading shows in its own residual and the next few, by these factors.
    trace, changed = np.r_[1.0, -fit.theta[0, :_OUTPUT_LAGS]], False
    for row in rows[fit.wild | doubted].tolist():
        if abs(residuals[row]) > limit and (found := _burst(residuals, known, trace, row, limit)):
            first, errors = found
            y[first : first + len(errors)] -= errors[: len(y) - first]
            residuals[first : first + len(errors) + _OUTPUT_LAGS] -= np.convolve(errors, trace)
            changed = True
    return changed


def _spikes(y: Array, radius: float) -> NDArray[np.bool_]:
    """Return the readings that stand far further from their neighbours' median than most do."""
    padded = np.pad(y, _LONGEST_BURST, mode="edge")
    medians = np.median(
        np.lib.stride_tricks.sliding_window_view(padded, 2 * _LONGEST_BURST + 1), axis=1
    )
    distances = np.nan_to_num(np.abs(y - medians))
    return np.asarray(distances > _SPIKE * max(float(np.percentile(distances, 95)), radius))


def _kinks(y: Array, radius: float) -> NDArray[np.bool_]:
    """Return the readings that stand unusually far from a cubic through their neighbours."""
    distances = np.nan_to_num(np.abs(np.pad(np.diff(y, 4), 2))) / 6
    return np.asarray(distances > _SPIKE / 4 * max(float(np.percentile(distances, 95)), radius))


def _burst(
    residuals: Array, known: NDArray[np.bool_], trace: Array, row: int, limit: float
) -> tuple[int, Array] | None:
    """Return the first row and the errors of the fewest readings that explain the wild ``row``."""
    # A reading with no residual of its own, as at the start of a log, shows only in later ones.
    starts = [first for first in range(max(row - _OUTPUT_LAGS, 0), row) if not known[first]]
    for length in range(1, _LONGEST_BURST + 1):
        accounts: list[tuple[float, int, Array]] = []
        for first in [*starts, row]:
            near = np.arange(first, min(row + length + _OUTPUT_LAGS, len(residuals)))
            effects = np.zeros((len(near), length))
            for k in range(length):
                effects[k : k + len(trace), k] = trace[: len(near) - k]
            effects, seen = effects[known[near]], residuals[near][known[near]]
            errors = np.asarray(np.linalg.lstsq(effects, seen)[0], dtype=np.float64)
            left = np.abs(seen - effects @ errors)
            explained = left.max() < max(limit, 0.02 * np.abs(seen).max())
            if explained and np.abs(errors).min() > limit / 2:
                accounts.append((float(left @ left), first, errors))
        if accounts:
            return min(accounts, key=lambda account: account[0])[1:]
    return None
