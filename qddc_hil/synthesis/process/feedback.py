"""Whether a controller made a logged input, and whether anything else moved the loop.

If nothing else did, the log shows that controller and not the plant: any model fits it that has the
same closed loop, and so does the controller's own inverse.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.series import Series
from qddc_hil.synthesis.process.whitening import past_sums

# The controller is taken to remember this many moves and changes.
_MEMORY = 5
_DRIVEN = 0.85  # readings drive an input if they leave under this share of what its past leaves
_SURELY_DRIVEN = 0.5  # below this share, it is asked whether anything else moved the loop
_PLAINLY_DRIVEN = 0.2  # below this share, the sign of the answer is believed
# No reading, with its steps and its noise, drives an input whose own past leaves only this share.
_SMOOTH = 0.01
# An input that is at a limit while the output goes this share of its way is a step test of its own.
_STEP_TEST = 0.25
_MOVED = 40.0  # something else moved the loop if it lowers the prediction's deviance by this
_MOVED_SHARE = 0.02  # plus this share of the samples' number
# A step of the setpoint kicks the input by this many times what the readings leave of its moves.
_KICK = 8.0
_LAGS = (1, 2, 3, 4, 5, 6, 8, 12, 20, 40, 100, 250)
_FEWEST = 60


@dataclass(frozen=True)
class Feedback:
    """``present`` says that the input answers the readings, and ``alone`` that nothing else moved
    the loop. ``sign`` is that of the input's answer to a rising reading, where that is plain.
    """

    present: bool = False
    alone: bool = False
    sign: float = 0.0


def feedback_in(series: Series, k: int, span: range) -> Feedback:
    """Examine input ``k`` over an unbroken ``span`` of the series."""
    y = series.y[span.start : span.stop]
    u = series.u[span.start : span.stop, k]
    extremes = (u == u.min(), u == u.max())
    limited = np.any([each & (each.sum() > 1) for each in extremes], axis=0)
    free = np.convolve(limited, np.ones(_MEMORY + 2))[: len(u)] == 0
    free[: _MEMORY + 1] = False
    moves = np.diff(u, prepend=u[0])
    if free.sum() < _FEWEST or np.count_nonzero(moves[free]) < 0.05 * free.sum():
        return Feedback(present=_switched(y[:, k], u))
    changes = np.diff(y, axis=0, prepend=y[:1])
    own = np.column_stack([np.ones(len(u)), *(np.roll(moves, 1 + i) for i in range(_MEMORY))])
    read = np.hstack([*(np.roll(changes, i, axis=0) for i in range(_MEMORY)), y - y.mean(axis=0)])
    unaided = _left(own[free], moves[free])[1]
    terms, left = _left(np.hstack([own, read])[free], moves[free])
    share = _usual_size(left) / (_usual_size(unaided) + 1e-9 * np.ptp(u))
    if share > _DRIVEN or _usual_size(unaided) < _SMOOTH * _usual_size(moves[free]):
        return Feedback(present=_switched(y[:, k], u))
    if share > _SURELY_DRIVEN:
        return Feedback(present=True)
    outside = np.zeros(len(u))
    outside[free] = left
    stepped = abs(changes[1:, k] @ limited[:-1]) > _STEP_TEST * np.ptp(y[:, k])
    kicked = (np.abs(left) > max(_KICK * _usual_size(left), 0.03 * np.ptp(u))).any()
    alone = not (stepped or kicked or _foretells(outside, y[:, k], free))
    # The answer is at once, or one sample late.
    answers = terms[own.shape[1] + k :: y.shape[1]][:2]
    first = answers[0] if abs(answers[0]) > 0.3 * abs(answers[1]) else answers[1]
    return Feedback(True, alone, float(np.sign(first)) * (share < _PLAINLY_DRIVEN))


def restless(series: Series) -> bool:
    """Say whether an input moves at most samples, as it would under feedback too faint to show."""
    moves = np.diff(series.u, axis=0)
    return bool(((np.abs(moves) > 0).sum(axis=0) > np.isfinite(moves).sum(axis=0) / 2).any())


def _left(columns: Array, target: Array) -> tuple[Array, Array]:
    """Fit ``target``, mostly by its usual rows, and return the terms and what they leave.

    A step of the setpoint is a few wild rows, which must not bend the fit.
    """
    scale = np.abs(columns).max(axis=0) + 1e-300
    weights = np.ones(len(target))
    for _ in range(4):
        terms = np.linalg.lstsq(columns / scale * weights[:, None], target * weights, 1e-10)[0]
        left = target - columns / scale @ terms
        weights = 1 / np.maximum(np.abs(left) / (4 * _usual_size(left) + 1e-300), 1.0)
    return terms / scale, left


def _usual_size(values: Array) -> float:
    return float(np.percentile(np.abs(values), 90))


def _foretells(outside: Array, y: Array, rows: np.ndarray[tuple[int], np.dtype[np.bool_]]) -> bool:
    """Say whether the past of ``outside`` predicts y better than y's own past does alone."""
    lags = tuple(lag for lag in _LAGS if lag <= max(rows.sum() / 8, 4))
    y = y - y[0]
    own = np.vstack([np.ones(len(y)), np.arange(len(y)), np.cumsum(y) - y, past_sums(y, lags)])
    squares = []
    for columns in (own, np.vstack([own, past_sums(outside, lags)])):
        even = columns.T[rows] / (np.abs(columns).max(axis=1) + 1e-300)
        left = y[rows] - even @ np.linalg.lstsq(even, y[rows])[0]
        squares.append(float(left @ left) + 1e-300)
    count = int(rows.sum())
    return count * math.log(squares[0] / squares[1]) > _MOVED + _MOVED_SHARE * count


def _switched(y: Array, u: Array) -> bool:
    """Say whether an input always jumps up at about the same reading, as a relay's does."""
    on = y[np.flatnonzero(np.diff(u) > 0.5 * np.ptp(u)) + 1]
    return len(on) > 2 and bool(on.std() < 0.3 * y.std())
