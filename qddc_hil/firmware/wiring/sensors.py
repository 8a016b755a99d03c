"""Sensors on a board's pins. The sketch turns each into the codes of a ``UniformSensor``.

Each has that ``sensor``, whose error is the channel's own, and ``code``, the sketch's twin.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.errors import InputError
from qddc_hil.firmware.wiring.speed import SpeedEncoder

Pin = int | str
ADC_BITS = 10
ADC_CODES = 1 << ADC_BITS
ENCODER_BITS = 16

_CURVE_BITS = 12
_ZERO_CELSIUS = 273.15  # in kelvin
_RATED_KELVIN = 298.15  # 25 °C, at which a thermistor's resistance is stated
_LONGEST_SHIFT = 14  # so that the codes span less than the 32-bit count does


@dataclass(frozen=True)
class Analog:
    """A voltage in proportion to the value."""

    pin: Pin
    sensor: UniformSensor

    def level(self, value: float) -> int:
        """Return the ADC's code."""
        return int(replace(self.sensor, bits=ADC_BITS).code(value))

    def code(self, value: float) -> int:
        """Return the code that the sketch reports."""
        return int(self.sensor.code(value))


@dataclass(frozen=True)
class Encoder:
    """A quadrature encoder. It reads ``start`` at boot, and 2^``shift`` counts make a code.

    After more than ``missed`` counts have been missed, it reads as saturated until a reset.
    """

    pins: tuple[Pin, Pin]
    per_count: float
    start: float
    shift: int
    missed: int

    @classmethod
    def reaching(
        cls, pins: tuple[Pin, Pin], per_count: float, start: float, reach: float, missed: int
    ) -> Encoder:
        """Return the finest one whose codes go ``reach`` either way from ``start``."""
        codes = reach / per_count / (1 << ENCODER_BITS - 1)
        if not codes <= 1 << _LONGEST_SHIFT:
            raise InputError("the encoder's limits lie too many counts apart for a 32-bit counter")
        return cls(pins, per_count, start, math.ceil(math.log2(max(codes, 1))), missed)

    @property
    def sensor(self) -> UniformSensor:
        """The count at boot is centred on ``start``."""
        half = self.per_count * (1 << self.shift + ENCODER_BITS - 1)
        middle = self.start - self.per_count / 2
        return UniformSensor(
            middle - half, middle + half, ENCODER_BITS, self.missed * self.per_count
        )

    def count(self, value: float) -> int:
        """Return the edges between ``start`` and ``value``."""
        return math.floor((value - self.start) / self.per_count + 0.5)

    def code(self, value: float) -> int:
        """Return the code that the sketch reports."""
        middle = 1 << ENCODER_BITS - 1
        return min(max((self.count(value) >> self.shift) + middle, 0), 2 * middle - 1)


@dataclass(frozen=True)
class Curve:
    """A voltage that follows a curve. ``table`` holds a code for every code of the ADC.

    ``edges`` are the values at which the ADC's code changes, infinite beyond the curve's ends.
    """

    pin: Pin
    sensor: UniformSensor
    table: tuple[int, ...]
    edges: tuple[float, ...]

    @classmethod
    def between(cls, pin: Pin, edges: Array, low: float, high: float, doubt: float = 0) -> Curve:
        """Return the channel that reads ``low`` to ``high``. ``doubt`` is the curve's own error."""
        sensor = UniformSensor(low, high, _CURVE_BITS)
        beyond = math.inf if edges[-1] > edges[0] else -math.inf
        ends = np.r_[-beyond, edges, beyond]
        lo, hi = np.minimum(ends[:-1], ends[1:]), np.maximum(ends[:-1], ends[1:])
        if not ((lo > low) & (hi < high)).any():
            raise InputError(f"no code of the ADC lies between {low:g} and {high:g}")
        table = sensor.code((lo + hi) / 2)
        # The error is how far any value that gives an ADC code lies outside that code's bin.
        bottom, top = sensor.interval(table)
        below, above = np.isfinite(bottom), np.isfinite(top)
        error = max(0.0, *(bottom[below] - lo[below]), *(hi[above] - top[above]))
        sensor = replace(sensor, error=float(error) + doubt)
        return cls(pin, sensor, tuple(table.tolist()), tuple(edges.tolist()))

    def level(self, value: float) -> int:
        """Return the ADC's code."""
        sign = 1 if self.edges[-1] > self.edges[0] else -1
        return bisect_right(self.edges, sign * value, key=lambda edge: sign * edge)

    def code(self, value: float) -> int:
        """Return the code that the sketch reports."""
        return self.table[self.level(value)]


@dataclass(frozen=True)
class Hook:
    """A sensor that its owner's function reads within ``seconds``, as a 32-bit float."""

    seconds: float
    scale: UniformSensor

    @property
    def sensor(self) -> UniformSensor:
        """The error covers the value's rounding, and that of the four steps to its code."""
        largest = max(abs(self.scale.low), abs(self.scale.high))
        return replace(self.scale, error=largest * 2.0**-20)

    def code(self, value: float) -> int:
        """Return the code that the sketch reports."""
        return int(self.scale.code(value))


SensorWire = Analog | Encoder | SpeedEncoder | Curve | Hook


def thermistor_edges(ohms: float, beta: float, series: float) -> Array:
    """Return the °C at each edge of the ADC, for an NTC to ground under a ``series`` resistor."""
    share = np.arange(1, ADC_CODES) / ADC_CODES
    coldness = 1 / _RATED_KELVIN + np.log(series * share / (1 - share) / ohms) / beta
    with np.errstate(divide="ignore"):
        return np.asarray(1 / np.maximum(coldness, 0) - _ZERO_CELSIUS)


def table_edges(points: Sequence[Sequence[float]], reference: float) -> tuple[Array, float]:
    """Return the value at each edge of the ADC from rows (volts, value), and the lines' error.

    A chord of width h misses a curve by h²·|f''|/8, and f'' is estimated from the nearest points.
    """
    volts, values = np.array(sorted(map(tuple, points))).T
    widths, rises = np.diff(volts), np.diff(values)
    if (widths <= 0).any() or not ((rises > 0).all() or (rises < 0).all()):
        raise InputError("a curve's values must only rise, or only fall, as its volts rise")
    if volts[0] < 0 or volts[-1] > reference:
        raise InputError(f"a curve's volts lie between 0 and its reference, {reference:g}")
    beyond = math.copysign(math.inf, rises[0])
    at = np.arange(1, ADC_CODES) / ADC_CODES * reference
    bends = np.r_[0, np.abs(np.diff(rises / widths)) * 2 / (widths[:-1] + widths[1:]), 0]
    doubt = float((widths**2 * np.maximum(bends[:-1], bends[1:])).max() / 8)
    return np.interp(at, volts, values, left=-beyond, right=beyond), doubt
