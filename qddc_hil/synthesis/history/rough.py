"""Find the stretches in which a sensor read wildly, as one does that has come loose."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.series import readings_of
from qddc_hil.filters import runs_of

# A stretch is rough if most of so many readings in a row are wild.
_WINDOW = 11
# A reading is wild if it jumps about this many times as much as three in four do.
_WILD = 8.0
# A log with a larger share of such rows has a noisy sensor, and no faulty one.
_MOST_SHARE = 0.2
# Scatter turns back in at least this share of its steps. The plant's own motion is smoother.
_TURNS = 0.45


def rough_stretches(log: Log) -> NDArray[np.intp]:
    """Return the first and the last row of each stretch."""
    rough = np.zeros(len(log), dtype=bool)
    if len(log) > 10 * _WINDOW:
        for j, y in enumerate(readings_of(log).T):
            rough |= _rough(y, log.u, log.sensors[j].radius if log.sensors else 0.0)
    if rough.mean() > _MOST_SHARE:
        rough[:] = False
    return np.asarray(runs_of(rough) - [0, 1], np.intp)


def without_rows(log: Log, stretches: NDArray[np.intp]) -> Log:
    """Return ``log`` with readings in these stretches that say nothing at all."""
    lo, hi = log.lo.copy(), log.hi.copy()
    for first, last in stretches.tolist():
        lo[first : last + 1], hi[first : last + 1] = -np.inf, np.inf
    return replace(log, lo=lo, hi=hi) if len(stretches) else log


def _rough(y: Array, u: Array, radius: float) -> NDArray[np.bool_]:
    changes = np.nan_to_num(np.diff(y, prepend=y[0]))
    jumps = np.abs(np.diff(changes, append=changes[-1]))
    wild = jumps > _WILD * max(float(np.percentile(jumps, 75)), radius)
    near = np.ones(_WINDOW)
    rough = np.convolve(np.convolve(wild, near, "same") > _WINDOW / 2, near, "same") > 0
    moves = np.nan_to_num(np.abs(np.diff(u, axis=0, prepend=u[:1])))
    usual = np.percentile(moves, 75, axis=0)
    for first, stop in runs_of(rough).tolist():
        inside = first + np.flatnonzero(wild[first:stop])
        own = changes[inside[0] : inside[-1] + 2]
        # An input that jumps about as well would explain it.
        driven = (np.median(moves[first:stop], axis=0) > _WILD / 2 * usual).any()
        if driven or np.mean(own[1:] * own[:-1] < 0) < _TURNS:
            rough[first:stop] = False
    return rough
