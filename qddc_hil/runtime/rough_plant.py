"""How a plant differs from the one that a law was tuned for: in gain, in lags and in dead time.

Three numbers can be fitted to a few swings of a loop, in milliseconds. They prove nothing. They
choose the law that holds a changed plant, and say whether two stretches of data are of one plant.
"""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.crossover import crossovers
from qddc_hil.filters import convolved, divided, with_roots
from qddc_hil.synthesis.loop.frequency import Grid, Loops
from qddc_hil.synthesis.loop.stack import PlantStack

# The lags are tried at these multiples, and the added dead time at these radians of the crossover.
_LAGS = 3.0 ** np.array([0, -0.25, 0.25, -0.5, 0.5, -1, 1, -1.5, 1.5])
_DELAYS = np.array([0, -0.2, -0.1, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6])
# The fit looks at the band between these multiples of the crossover. Loads are slower than that,
# and a sensor's noise is quicker.
_SLOWEST = 0.4
_QUICKEST = 2.0
# It needs samples for this many radians of the crossover, beyond the dead time.
_SHORTEST = 5.0
# A fit is clear if it leaves less than this share of the output's power in that band, and its
# doubt is below that.
_CLEAR = 0.3
_MOST_DOUBT = 0.06
# Each radian of added dead time, and each factor of e in the lags, must cut that by this share.
_PRICE = 0.1
# A pole that turns by more radians than this in a control step is no lag.
_TURNS_FAST = 0.4
# A loop is judged at this many frequencies.
_FREQUENCIES = 100


@dataclass(frozen=True, eq=False)
class Change:
    """For each output, the factors on its ``gain`` and on its ``lags``, and its added ``delay`` in
    control steps. ``doubt`` is about the share by which its answer may be off, and is infinite
    where no fit was clear.
    """

    gain: Array
    lags: Array
    delay: Array
    doubt: Array

    @classmethod
    def none(cls, count: int, doubt: float = 0.0) -> Change:
        """Return that of a plant with ``count`` outputs that is as it was."""
        return cls(np.ones(count), np.ones(count), np.zeros(count), np.full(count, doubt))

    def taking(self, other: Change, outputs: NDArray[np.bool_]) -> Change:
        """Return this change with that of ``other`` for these ``outputs``."""
        pairs = zip(astuple(other), astuple(self), strict=True)
        return Change(*(np.where(outputs, theirs, ours) for theirs, ours in pairs))


class RoughPlant:
    """The central plant of ``controller``. Its ``crossover`` is in radians per control step."""

    def __init__(self, controller: Controller) -> None:
        structure, count = controller.tracking_law.structure, len(controller.K)
        self.stride, self._late = structure.stride, controller.setup.delay
        self._law_orders, self.drives = structure.orders, controller.drives
        self._A, self._B, _ = controller.terms(structure.orders)
        self.crossover = min(float(crossovers(controller).min()) * self.stride, 1.0)
        self._poles = [np.roots(np.r_[1.0, -self._A[:, j, j]]) + 0j for j in range(count)]
        self._denominators = [
            np.array([with_roots(_slowed(poles, factor)) for factor in _LAGS])
            for poles in self._poles
        ]

    def samples(self, radians: float) -> int:
        """Return the samples in so many radians of the crossover."""
        return math.ceil(radians / self.crossover * self.stride)

    def change_in(self, y: Array, u: Array) -> Change:
        """Fit unbroken readings, and the drives that acted from each."""
        if self._late:  # the plant's input is the command, which came a sample before it acted
            y, u = y[:-1], u[1:]
        steps, count = (len(y) + 1) // self.stride - 1, y.shape[1]
        if steps < len(self._B) + _SHORTEST / self.crossover or not np.isfinite([y, u]).all():
            return Change.none(count, math.inf)
        # As in a control step: the mean of the readings so far, and of the inputs to come.
        y, u = (
            each[: steps * self.stride].reshape(steps, self.stride, count).mean(axis=1)
            for each in (y, u[self.stride - 1 :])
        )
        rows = [self._fitted(j, y - y[0], u - u[0]) for j in range(count)]
        return Change(*np.array([row or (1.0, 1.0, 0.0, math.inf) for row in rows]).T)

    def loops(self, change: Change, K: Array) -> Loops:
        """Return each of a stack of gains on the changed plant."""
        grid = Grid.of(self._changed(change), self.crossover / 3, _FREQUENCIES)
        return Loops(grid, K, self._law_orders)

    def answer(self, change: Change) -> NDArray[Any]:
        """Return how each output of the changed plant answers its own input, at the crossover."""
        return np.diag(self._changed(change).responses(np.array([self.crossover]))[0, 0])

    def rows(self, change: Change) -> list[tuple[Array, Array]]:
        """Return each output's polynomials on itself and on the inputs, for a forecast.

        That runs with no feedback, so an unstable pole is taken to be an integrator.
        """
        B, rows = self._changed(change).terms[1][0], []
        for j, factor in enumerate(change.lags.tolist()):
            poles = _slowed(self._poles[j], factor)
            rows.append((with_roots(poles / np.maximum(np.abs(poles), 1.0)), B[:, j]))
        return rows

    def _fitted(self, j: int, y: Array, u: Array) -> tuple[float, float, float, float] | None:
        """Return one output's gain, lags, delay and doubt."""
        poles, steps, skipped = self._poles[j], len(y), len(self._B)
        slowest = math.exp(-_SLOWEST * self.crossover)
        band = with_roots(
            np.r_[
                poles * np.minimum(slowest / (np.abs(poles) + 1e-300), 1.0),
                math.exp(-_QUICKEST * self.crossover),
            ]
        )
        others = np.delete(np.arange(y.shape[1]), j)
        pushes = [convolved(u[:, k], np.r_[0.0, self._B[:, j, k]]) for k in range(u.shape[1])]
        pushes += [convolved(y[:, k], np.r_[0.0, self._A[:, j, k]]) for k in others]
        delays = _DELAYS / self.crossover
        delays = delays[(delays <= steps / 5) & (delays >= -self._dead_steps(j))]
        times = np.arange(steps)
        late = np.interp(times - delays[:, None], times, np.sum(pushes, axis=0))
        left = [convolved(y[:, j], A) for A in self._denominators[j]]
        skipped = max(skipped + math.ceil(delays.max()), len(band))
        # The load and the state at the start are unknown, so what they could do is taken out.
        unknown = np.vstack([np.ones(steps - skipped), np.eye(len(band) - 1, steps - skipped)])
        basis = np.linalg.qr(divided(unknown, band).T)[0]
        signals = divided(np.vstack([left, late])[:, skipped:], band)
        targets, drives = np.split(signals - signals @ basis @ basis.T, [len(left)])
        powers, products = np.square(targets).sum(axis=1, keepdims=True), targets @ drives.T
        gains = np.maximum(products / (np.square(drives).sum(axis=1) + 1e-300), 0.0)
        misses = np.maximum(1 - gains * products / (powers + 1e-300), 1e-4)
        prices = 1 + _PRICE * (np.abs(np.log(_LAGS))[:, None] + np.abs(delays) * self.crossover)
        best = np.unravel_index(np.argmin(misses * prices), misses.shape)
        if not misses[best] < _CLEAR:
            return None
        # Noise in the band gives about one independent value in each radian of the crossover.
        doubt = math.sqrt(misses[best] / (1 - misses[best]) / len(basis) / self.crossover)
        found = float(gains[best]), float(_LAGS[best[0]]), float(delays[best[1]]), doubt
        return found if doubt < _MOST_DOUBT else None

    def _dead_steps(self, j: int) -> int:
        """Return the whole control steps by which output j's dead time could be shorter."""
        return int(np.argmax(self._B[:, j].any(axis=1)))

    def _changed(self, change: Change) -> PlantStack:
        count, added = len(self._poles), math.ceil(max(change.delay.max(), 0.0))
        A, B = self._A * change.gain[:, None], np.zeros((len(self._B) + added, count, count))
        ages = np.arange(len(B))[:, None] - np.arange(len(self._B))
        for j, poles in enumerate(self._poles):
            A[:, j, j] = -with_roots(_slowed(poles, change.lags[j]))[1:]
            shift = np.maximum(1 - np.abs(ages - change.delay[j]), 0.0)
            B[:, j] = change.gain[j] * shift @ self._B[:, j]
        rows = np.hstack([*A, *B, np.zeros((count, 1))])
        return PlantStack(rows[None], (len(A), len(B)), count)


def peaks(loops: Loops) -> Array:
    """Return by how much each gain's loop magnifies at most, and infinity if it is unstable."""
    highest = np.maximum(loops.sensitivity, loops.complementary).max(axis=-1)
    return np.asarray(np.where(loops.stable, highest, np.inf).max(axis=-1))


def _slowed(poles: NDArray[Any], factor: float) -> NDArray[Any]:
    """Return sampled poles with their times multiplied. One that turns fast is no lag."""
    lags = (poles != 0) & (np.abs(np.angle(poles)) < _TURNS_FAST)
    return np.where(lags, np.where(lags, poles, 1.0) ** (1 / factor), poles)
