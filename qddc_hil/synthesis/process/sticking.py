"""A first guess at the input that a motor needs to break away, from a log of slow ramps.

A fit only gains from a dead band that puts the ramp's kink in the right place, so a search from
usual sizes misses it. A plain regression with one load for the whole log has no such narrow valley.
"""

from __future__ import annotations

import math

import numpy as np

from qddc_hil.synthesis.process.excerpt import Excerpt

_READINGS = 4  # the regression is on this many past readings
_INPUTS = 8  # and on this many past inputs
_WIDEST = 0.3  # the band's half-width is at most this share of the largest input
_SIZES = 25  # tried in each round, each between the neighbours of the last one's best
_ROUNDS = 2
# An input ramps if at least this share of its rows is spread through the widest band.
_RAMPING = 0.05
_FEWEST_VALUES = 10


def breakaway(data: Excerpt, k: int, evident: float) -> float:
    """Return the dead band around zero of input ``k`` that lowers the regression's deviance most,
    or 0 if none does so by ``evident``.
    """
    rows = np.flatnonzero(data.age >= _INPUTS)
    sizes = np.abs(data.u[k, rows])
    widest = _WIDEST * float(sizes.max(initial=0.0))
    within = sizes[(sizes > 0) & (sizes < widest)]
    if len(within) < _RAMPING * len(rows) or len(np.unique(within)) < _FEWEST_VALUES:
        return 0.0
    past = rows[:, None] - 1 - np.arange(_INPUTS)
    others = [each[past] for index, each in enumerate(data.u) if index != k]
    known = np.column_stack([np.ones(len(rows)), data.y[past[:, :_READINGS]], *others])
    basis = np.linalg.qr(known)[0]
    target = data.y[rows] - basis @ (basis.T @ data.y[rows])

    def deviance(size: float) -> float:
        acting = (data.u[k] - np.clip(data.u[k], -size, size))[past]
        acting -= basis @ (basis.T @ acting)
        left = target - acting @ np.linalg.lstsq(acting, target)[0]
        return len(rows) * math.log(float(left @ left) + 1e-300)

    low, high = 0.0, widest
    for _ in range(_ROUNDS):
        tried, step = np.linspace(low, high, _SIZES, retstep=True)
        best = min(tried.tolist(), key=deviance)
        low, high = max(best - step, 0.0), best + step
    return float(best) if deviance(best) < deviance(0.0) - evident else 0.0
