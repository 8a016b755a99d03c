"""A channel that was logged at times of its own, and its values at the times of the samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.log import gaps_in, period_of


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
