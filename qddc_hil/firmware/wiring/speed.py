"""Speed from a quadrature encoder: the counts of the last period, over the time that they took."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from qddc_hil.data.channels.sensors import UniformSensor

LAG = 0.5  # in periods: a mean over the last one is the speed of its middle
# A reading spans at least this share of a period. The sketch goes further back for a shorter one.
SHORTEST_WINDOW = 31 / 32
# The most seconds by which the sketch misjudges that span: a step of micros(), which is 4 or 8 µs
# on an AVR, and the wait of an edge for another interrupt.
_TIMING = 20e-6
_CODES_PER_COUNT = 16  # so that rounding to a code adds little to the error of a count
_MOST_BITS = 16
_SPARE_CODES = 2  # at each end, beyond the range: the one that saturates, and one for rounding
_FLOAT_ROUNDING = 2.0**-20  # of the range, in the sketch's steps from counts to a code


@dataclass(frozen=True)
class SpeedEncoder:
    """An encoder that reports its mean speed over the last ``period``, up to ``reach`` either way.

    One count a second is a speed of ``per_count``. A reading in whose time more than ``missed``
    counts were missed is saturated.
    """

    pins: tuple[int | str, int | str]
    per_count: float
    period: float
    reach: float
    missed: int

    @property
    def resolution(self) -> float:
        """The speed of one count in a period."""
        return self.per_count / self.period

    @property
    def edge_rate(self) -> float:
        """The edges a second at the end of its reach."""
        return self.reach / self.per_count

    @cached_property
    def sensor(self) -> UniformSensor:
        """Rest is the middle of a code. The error is from the mean speed over the window."""
        window = SHORTEST_WINDOW * self.period - _TIMING
        # Each end of the window cuts a count short, so together they are off by less than one.
        counting = (1 + self.missed) * self.per_count / window
        share = _TIMING / window + _FLOAT_ROUNDING
        # At its reach, a reading that is off by the error is still a whole error from saturating.
        end = (self.reach + 2 * counting) / (1 - 3 * share)
        codes = 2 * end / self.resolution * _CODES_PER_COUNT
        bits = min(math.ceil(math.log2(codes)), _MOST_BITS)
        middle = 1 << bits - 1
        step = end / (middle - _SPARE_CODES)
        error = counting + share * middle * step
        return UniformSensor(-(middle + 0.5) * step, (middle - 0.5) * step, bits, error)

    def code(self, speed: float) -> int:
        """Return the code that the sketch reports when it has counted this ``speed``."""
        return int(self.sensor.code(speed))
