"""A rough model of an output, fitted as an experiment goes. It says where a blind output is.

In each sample y changes by gains·f − leak·y + constant, where f is the input after a dead time and
a lag. That serves for a heater, a tank and a motor. No certificate rests on it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import product

import numpy as np

from qddc_hil.arrays import Array

# The fit is to the means of blocks of samples. It tries these dead times and lags, in blocks.
_BLOCKS_IN_A_LEG = 8
_SHAPES = tuple(product((0, 1, 2, 3, 5, 8), (0.0, 0.7, 1.5, 3.0, 6.0, 12.0, 30.0)))
# It explains the changes over this many blocks, since those over one are mostly noise.
_STRIDE = 3
# Of the latest blocks, the earlier ones only fill the lag.
_KEPT_BLOCKS = 120
_FITTED_BLOCKS = 60
_FEWEST_BLOCKS = 16  # for each input
# A model is used if it leaves less than this share of the changes' deviation unexplained.
_UNEXPLAINED = 0.4
# An input that varies by less than this share of its size tells nothing of its gain.
_INPUT_BLUR = 0.02

# In ``follows``, a reading is predicted from this many past blocks of itself, and of the inputs.
_OWN_PAST = 2
_INPUT_PAST = 6
_MOST_BLOCKS = 1000
# Inputs must explain this many times what chance would, which it does in under 1 try of 1,000.
_PLAIN_F = 8.0


@dataclass
class Forecast:
    """``y`` is where the inputs since ``start`` should have led. Times are in samples."""

    gains: Array
    leak: float
    constant: float
    dead_time: int
    lag: float
    y: float = math.nan
    _rate: float = 0.0
    _felt: Array = field(default_factory=lambda: np.zeros(0))

    def start(self, y: float, inputs: Sequence[Sequence[float]]) -> None:
        """Take ``y`` as the true output after these inputs."""
        end = max(len(inputs) - self.dead_time, 1)
        past = np.array(inputs[max(end - math.ceil(5 * self.lag) - 1, 0) : end])
        weights = _kept(self.lag) ** np.arange(len(past))[::-1]
        self.y, self._rate, self._felt = y, 0.0, weights @ past / weights.sum()

    def follow(self, inputs: Sequence[Sequence[float]]) -> None:
        """Move on by the sample of the last of these inputs."""
        arriving = inputs[max(len(inputs) - 1 - self.dead_time, 0)]
        self._felt += (1 - _kept(self.lag)) * (arriving - self._felt)
        self._rate = float(self.gains @ self._felt) - self.leak * self.y + self.constant
        self.y += self._rate

    def push(self, k: int, rest: float) -> float:
        """Return how much faster the output rises than it would with input ``k`` at ``rest``."""
        return float(self.gains[k] * (self._felt[k] - rest))

    @property
    def coast(self) -> float:
        """How much further the output would go, if the rig went safe now."""
        return self._rate * min(self.dead_time + self.lag + 1, 1 / (self.leak + 1e-12))


def fitted(
    readings: Sequence[float], inputs: Sequence[Sequence[float]], leg: float, first: int
) -> Forecast | None:
    """Return a forecast to be started, or None if none explains the latest readings.

    Each input acted after the reading in its row. ``leg`` is the samples for which one is held.
    Readings before the sample ``first`` are left out if there are enough without them.
    """
    block = max(round(leg / _BLOCKS_IN_A_LEG), 1)
    y, u = (_block_means(each, block, _KEPT_BLOCKS) for each in (readings, inputs))
    fewest = _FEWEST_BLOCKS * len(inputs[0])
    if len(y) < fewest:
        return None
    felt = u[0] + _filters()[:, : len(u), : len(u)] @ (u - u[0])
    columns = np.concatenate([felt, np.broadcast_to(-y[:, None], (*felt.shape[:2], 1))], axis=2)
    # A reading is taken before its row's input acts, so the middle of a block is a little early.
    later = (block - 1) / (2 * block)
    sums = np.cumsum(columns, axis=1) - (1 - later) * columns
    count = min(max((len(readings) - first) // block, fewest), _FITTED_BLOCKS)
    rows = (sums[:, _STRIDE:] - sums[:, :-_STRIDE])[:, -count:] / _STRIDE
    changes = (y[_STRIDE:] - y[:-_STRIDE])[-count:] / _STRIDE
    means, moves = rows.mean(axis=1), changes - changes.mean()
    rows = rows - means[:, None]
    blur = count * np.append(_INPUT_BLUR * np.abs(u).max(axis=0), 0.0) ** 2
    weights = _solved(rows, moves, blur)
    growing = weights[:, -1] < 0  # a forecast that runs away by itself would only raise alarms
    weights[growing] = np.pad(_solved(rows[growing, :, :-1], moves, blur[:-1]), ((0, 0), (0, 1)))
    errors = np.linalg.norm(np.einsum("stc,sc->st", rows, weights) - moves, axis=1)
    best = int(np.argmin(errors))
    if not errors[best] < _UNEXPLAINED * np.linalg.norm(moves):
        return None
    constant = float(changes.mean() - means[best] @ weights[best]) / block
    (dead_time, lag), each = _SHAPES[best], weights[best] / block
    if each[-1] > 1:
        return None
    return Forecast(each[:-1], float(each[-1]), constant, dead_time * block, lag * block)


def follows(readings: Sequence[float], inputs: Sequence[Sequence[float]]) -> bool:
    """Say whether the inputs explain the readings beyond their past and a drift, at any scale."""
    block = 1
    while len(readings) // block >= 4 * _INPUT_PAST:
        y, u = (_block_means(each, block, _MOST_BLOCKS) for each in (readings, inputs))
        target, count = y[_INPUT_PAST:], len(y) - _INPUT_PAST
        own = [y[_INPUT_PAST - back :][:count] for back in range(1, _OWN_PAST + 1)]
        given = [u[_INPUT_PAST - back :][:count] for back in range(1, _INPUT_PAST + 1)]
        alone = np.column_stack([np.ones(count), np.linspace(0, 1, count), *own])
        both = np.column_stack([alone, *given])
        before, after = (
            float(np.square(rows @ np.linalg.lstsq(rows, target)[0] - target).sum())
            for rows in (alone, both)
        )
        added, left = both.shape[1] - alone.shape[1], count - both.shape[1]
        if np.ptp(target) > 0 and left > 0 and (before - after) / added > _PLAIN_F * after / left:
            return True
        block *= 2
    return False


def _block_means(rows: Sequence[float] | Sequence[Sequence[float]], block: int, most: int) -> Array:
    """Return the means of the latest whole blocks of rows."""
    count = min(len(rows) // block, most)
    latest = np.array(rows[len(rows) - count * block :], dtype=np.float64)
    return np.asarray(latest.reshape(count, block, *latest.shape[1:]).mean(axis=1))


def _kept(lag: float) -> float:
    return math.exp(-1 / lag) if lag else 0.0


@cache
def _filters() -> Array:
    """Return for each shape the matrix that takes the inputs' blocks to those of f."""
    ages = np.subtract.outer(np.arange(_KEPT_BLOCKS), np.arange(_KEPT_BLOCKS))
    return np.array(
        [
            (ages >= dead_time) * (1 - _kept(lag)) * _kept(lag) ** np.maximum(ages - dead_time, 0)
            for dead_time, lag in _SHAPES
        ]
    )


def _solved(rows: Array, target: Array, ridge: Array) -> Array:
    """Return the least-squares weights of each stack of rows, drawn towards zero by ``ridge``."""
    normal = np.einsum("sti,stj->sij", rows, rows)
    normal += (1e-9 * normal + ridge + 1e-30) * np.eye(rows.shape[2])
    return np.linalg.solve(normal, np.einsum("sti,t->si", rows, target)[..., None])[..., 0]
