"""Actuators on a board's pins. The sketch drives each from the codes of an ``Actuator``.

Each has that ``actuator``, and ``applied``: the mean input that its pins give for a code.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.errors import InputError
from qddc_hil.firmware.wiring.bridges import IN1_IN2, KINDS, PHASE_ENABLE, BridgeKind
from qddc_hil.firmware.wiring.sensors import Pin

PWM_BITS = 8
FULL_DUTY = (1 << PWM_BITS) - 1
SERVO_FRAME = 0.02

_FEWEST_BITS = 2  # a law needs a code on each side of the one that it rests on
_MOST_RELAY_BITS = 10  # a relay's window is cut no finer than this
# Software times a servo's pulse to about this many µs, so no step is finer.
_SERVO_STEP = 7.5


class _AsCoded:
    """A drive whose pins give just what its actuator's code stands for."""

    actuator: Actuator

    def applied(self, code: int) -> float:
        """Return the mean input."""
        return self.actuator.value(code)


@dataclass(frozen=True)
class Pwm(_AsCoded):
    """A duty from none at the low limit to full at the high one."""

    pin: Pin
    actuator: Actuator


@dataclass(frozen=True)
class Bridge:
    """An H-bridge, with PWM on ``pin`` or on a pair of them.

    The first ``direction`` pin, or the first of the pair, is high for forward. ``named`` tells
    whether the scenario stated the kind, or only gave the pins.
    """

    pin: Pin | tuple[Pin, ...]
    direction: tuple[Pin, ...]
    supply: float
    actuator: Actuator
    named: bool = field(default=False, repr=False, compare=False)

    @classmethod
    def within(
        cls,
        pin: Pin | tuple[Pin, ...],
        direction: tuple[Pin, ...],
        supply: float,
        low: float,
        high: float,
        named: bool = False,
    ) -> Bridge:
        """Return the bridge with a code for zero, and no step finer than the PWM's."""
        if not -supply <= low <= 0 <= high <= supply:
            raise InputError(f"a bridge's limits include 0, and lie within its supply, ±{supply:g}")
        bits = _bits((high - low) / supply * FULL_DUTY)
        if bits < _FEWEST_BITS:
            raise InputError("the limits are too small a share of the supply for an 8-bit PWM")
        return cls(pin, direction, supply, _with_zero(low, high, bits), named)

    @property
    def pwm(self) -> tuple[Pin, ...]:
        """The pins that give PWM."""
        return self.pin if isinstance(self.pin, tuple) else (self.pin,)

    @property
    def kind(self) -> BridgeKind:
        """The kind that has these pins."""
        return next(kind for kind in KINDS.values() if kind.direction == len(self.direction))

    @property
    def zero(self) -> int:
        """The code of no drive."""
        return self.actuator.code(0.0)

    @property
    def gain(self) -> int:
        """Counts of the PWM per code, times 2¹⁶."""
        return round(self.actuator.step / self.supply * FULL_DUTY * (1 << 16))

    def duties(self, code: int) -> tuple[float, ...]:
        """Return the duty of each PWM and direction pin, as the sketch sets it once it drives."""
        duty = ((abs(code - self.zero) * self.gain + (1 << 15)) >> 16) / FULL_DUTY
        forward, reverse = code > self.zero, code < self.zero
        if self.kind is IN1_IN2:
            return (1 - duty, 1.0) if reverse else (1.0, 1 - duty)
        if self.kind is PHASE_ENABLE:
            return duty, float(forward)
        return duty, float(not reverse), float(not forward)

    def applied(self, code: int) -> float:
        """Return the mean input that the bridge gives for those duties."""
        return self.supply * self.kind.share(self.duties(code))


@dataclass(frozen=True)
class Relay(_AsCoded):
    """A relay that is on for the first part of each ``window``, which is the period, in seconds."""

    pin: Pin
    active_low: bool
    window: float
    actuator: Actuator

    @classmethod
    def sparing(
        cls, pin: Pin, active_low: bool, least: float, window: float, low: float, high: float
    ) -> Relay:
        """Return the relay whose every step, and so each time on or off, lasts ``least``."""
        bits = min(_bits(window / least), _MOST_RELAY_BITS)
        if bits < _FEWEST_BITS:
            raise InputError(
                f"a relay with least_on = {least:g} needs a dt of {3 * least:g} or more"
            )
        return cls(pin, active_low, window, Actuator(low, high, bits))


@dataclass(frozen=True)
class HobbyServo(_AsCoded):
    """A servo, with the ``pulses`` in µs that its first and last codes give."""

    pin: Pin
    pulses: tuple[float, float]
    actuator: Actuator

    @classmethod
    def within(cls, pin: Pin, pulses: tuple[float, float], low: float, high: float) -> HobbyServo:
        """Return the servo whose limits take ``pulses``. Zero has a code if it lies between."""
        first, last = pulses
        bits = _bits(abs(last - first) / _SERVO_STEP)
        if bits < _FEWEST_BITS:
            raise InputError("a servo's two pulses must differ by 25 µs or more")
        actuator, slope = _with_zero(low, high, bits), (last - first) / (high - low)
        ends = first + slope * (actuator.low - low), first + slope * (actuator.high - low)
        return cls(pin, ends, actuator)


DriveWire = Pwm | Bridge | Relay | HobbyServo


def _bits(steps: float) -> int:
    """Return the most bits whose codes have no more than ``steps`` between them."""
    return math.floor(math.log2(min(steps, 1 << 16) + 1 + 1e-9))


def _with_zero(low: float, high: float, bits: int) -> Actuator:
    """Return the widest actuator within the limits that has a code for zero, if they hold it."""
    if not low < 0 < high:
        return Actuator(low, high, bits)
    top = (1 << bits) - 1
    zero = min(max(round(top * low / (low - high)), 1), top - 1)
    step = min(-low / zero, high / (top - zero))
    return Actuator(-zero * step, (top - zero) * step, bits)
