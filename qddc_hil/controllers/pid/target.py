"""What a firmware does with three gains. The base class is the textbook's PID, in the log's units.

A target differs from it in some of these: the units of its gains, its period and filter, what it
does at a limit, and the text that its user pastes.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.digits import rounded
from qddc_hil.errors import Refusal
from qddc_hil.options import option

Gains = tuple[float, float, float]

_PWM_JITTER = 4.0
# An input whose upper limit is one of these is surely at full power there.
_FULL_SCALES = (100.0, 127.0, 128.0, 255.0, 1000.0, 1023.0, 4095.0, 65535.0)


@dataclass(frozen=True)
class Motor:
    """The input is ks·sign(v) + kv·v + ka·dv/dt at the speed v, which is the output or, if the
    plant ``integrates``, its rate. ``bias`` is the part of ks that the linear plants have too, near
    their setpoint.
    """

    ks: float
    kv: float
    ka: float
    integrates: bool
    bias: float = 0.0


@dataclass(frozen=True)
class PidRig:
    """What a target is told of its loop.

    The input ``name`` lies between ``low`` and ``high``, and holds the ``setpoint`` at ``resting``.
    ``sign`` is that of the plant's gain. The log has a sample every ``dt``. ``period`` is the PID's
    if the user stated it, and ``section`` is the heater's name in Klipper if the log has it.
    The plants are known from the mean of ``averaged`` readings, which the PID must then take too.
    """

    name: str
    low: float
    high: float
    setpoint: float
    resting: float
    sign: float
    dt: float
    period: float | None = None
    section: str | None = None
    motor: Motor | None = None
    averaged: int = 1


class Memory:
    """Several runs of PIDs that have one period and one filter, in the log's units."""

    def __init__(self, pids: Sequence[Pid], y: Array, integral: Array, u: Array) -> None:
        self.kp, self.ki, self.kd = np.array([(it.kp, it.ki, it.kd) for it in pids]).T
        self.period, self._averaged = pids[0].period, pids[0].averaged
        self._poles = np.array([it.filter / (it.filter + it.period) for it in pids])
        self._slopes = deque([0 * y] * pids[0].slopes_averaged)
        self.integral, self.u = integral, u
        self.before, self.slope = y, 0 * y
        self.held = np.zeros(len(y))  # for how long u has not been renewed

    def differentiate(self, signal: Array) -> None:
        """Take the next value of the signal whose smoothed ``slope`` is kept."""
        raw, self.before = (signal - self.before) / self.period, signal
        if self._averaged:
            self._slopes.append(raw)
            self.slope = self.slope + (raw - self._slopes.popleft()) / len(self._slopes)
        else:
            self.slope = self._poles * self.slope + (1 - self._poles) * raw

    def quick(self, error: Array) -> Array:
        """Return the proportional and the derivative term together."""
        return np.asarray(self.kp * error - self.kd * self.slope)

    def summed(self, error: Array) -> Array:
        """Return the integral term with this error added."""
        return np.asarray(self.integral + self.ki * self.period * error)


@dataclass(frozen=True)
class Target:
    """The derivative is of the reading, through a first-order filter. The integral stops while it
    would push the input further past a limit.
    """

    TITLE: ClassVar[str] = ""
    # What the firmware calls the three numbers.
    NAMES: ClassVar[tuple[str, str, str]] = ("kp", "ki", "kd")
    # In seconds, if the firmware fixes it.
    PERIOD: ClassVar[float | None] = None
    # An output acts this many periods after its reading.
    DELAY: ClassVar[int] = 0
    # A change of the output by less than this share of its span waits, for WAIT seconds on average.
    SMALL_CHANGE: ClassVar[float] = 0.0
    WAIT: ClassVar[float] = 0.0
    # Whether the output is the duty cycle of a heater that is switched many times a second.
    PWM: ClassVar[bool] = False
    # Whether the user types the gains with the sign of the plant's.
    SIGNED: ClassVar[bool] = True

    rig: PidRig

    @staticmethod
    def acts(typed: Gains) -> bool:
        """Say whether these three numbers make the input answer at all."""
        return any(typed)

    def check(self) -> None:
        """Raise ``Refusal`` if this firmware cannot drive the rig."""

    @property
    def full_scale(self) -> float:
        """The input, in the log's units, that is one unit of the firmware's output."""
        return 1.0

    @property
    def tolerance(self) -> float:
        """How many times as much as usual noise may shake the input. PWM wears nothing out."""
        return _PWM_JITTER if self.PWM else 1.0

    @property
    def period(self) -> float:
        """That of the gains in use."""
        return self.rig.period or self.PERIOD or self.rig.dt

    def pid(self, gains: Gains, smoothing: float = 0.0) -> Pid:
        """Return the law of these gains in the log's units. If the firmware has a setting that
        calms the derivative, it is used to delay that by about ``smoothing`` seconds.
        """
        return Pid(*gains, rounded(smoothing, 2) if gains[2] else 0.0, self.period)

    def in_use(self, typed: Gains) -> Pid:
        """Return the law of the user's own three numbers."""
        return replace(self.pid(self.in_log_units(typed)), period=self.period)

    def typed(self, pid: Pid) -> Gains:
        """Return the three numbers as the user types them, in four digits."""
        kp, ki, kd = (rounded(each / self._unit) for each in (pid.kp, pid.ki, pid.kd))
        return kp, ki, kd

    def in_log_units(self, typed: Gains) -> Gains:
        """Return the gains that these three numbers stand for."""
        kp, ki, kd = (each * self._unit for each in typed)
        return kp, ki, kd

    def start(self, pids: Sequence[Pid], y: Array, u: Array, cold: Array) -> Memory:
        """Start runs that have rested at ``y`` and ``u``, or if ``cold`` were switched off."""
        return Memory(pids, y, np.where(cold, self.clamped(0 * u), u), self.clamped(u))

    def command(self, memory: Memory, y: Array, setpoint: Array) -> Array:
        """Take one reading of each run, and return its input."""
        error = setpoint - y
        memory.differentiate(y)
        integral = memory.summed(error)
        wanted = memory.quick(error) + integral
        u = self.clamped(wanted)
        winds_up = (wanted - u) * (integral - memory.integral) > 0
        memory.integral = np.where(winds_up, memory.integral, integral)
        return u

    def clamped(self, u: Array) -> Array:
        """Return ``u`` within the input's limits."""
        return np.asarray(np.minimum(np.maximum(u, self.rig.low), self.rig.high))

    def paste(self, pid: Pid) -> str:
        """Return the text for the firmware's configuration, if there is a firmware."""
        return ""

    def settings(self, pid: Pid) -> dict[str, float]:
        """Return the numbers in that text besides the three gains."""
        return {"readings_averaged": self.rig.averaged} if self.rig.averaged > 1 else {}

    def cautions(self) -> list[str]:
        """Return what the gains take for granted that may well be untrue."""
        return []

    def loosened(self, pid: Pid) -> Target | None:
        """Return the firmware with a default changed that may keep ``pid`` from settling."""
        return None

    @property
    def _unit(self) -> float:
        return self.full_scale * (1.0 if self.SIGNED else self.rig.sign)


class DutyTarget(Target):
    """A firmware whose output is a share of full power. That is the input's larger limit, unless
    the limits are within ±1 and so are shares already.
    """

    SIGNED = False

    @property
    def full_power(self) -> float:
        """In the log's units."""
        return max(abs(self.rig.low), abs(self.rig.high), 1.0)

    def cautions(self) -> list[str]:
        if self.full_power in (1.0, *_FULL_SCALES):
            return []
        return [
            f"The gains for {self.TITLE} take {self.rig.name} = {self.full_power:g} to be full "
            f"power. If that is only a cap, they are too high: give {option('limits')} up to full "
            "power, and set the cap in the firmware."
        ]


class HeaterTarget(DutyTarget):
    """A printer's firmware, which heats, and counts full power as 255 in its gains."""

    NAMES = ("Kp", "Ki", "Kd")
    PWM = True

    def check(self) -> None:
        rig = self.rig
        if rig.low != 0:
            raise Refusal(
                "region",
                f"{self.TITLE} drives a heater from 0 up, but the limits of {rig.name} are "
                f"{rig.low:g} to {rig.high:g}",
            )
        if rig.sign < 0:
            raise Refusal(
                "region",
                f"{self.TITLE}'s PID only heats, but here more {rig.name} lowers the reading",
            )

    @property
    def full_scale(self) -> float:
        return self.full_power / 255


class ClampingTarget(Target):
    """A firmware whose integral is only kept within the input's limits."""

    def command(self, memory: Memory, y: Array, setpoint: Array) -> Array:
        error = setpoint - y
        memory.differentiate(y)
        memory.integral = self.clamped(memory.summed(error))
        return self.clamped(memory.quick(error) + memory.integral)


class UnfilteredTarget(ClampingTarget):
    """A library with no filter on its derivative. A longer period is its one way to calm that."""

    NAMES = ("Kp", "Ki", "Kd")

    def pid(self, gains: Gains, smoothing: float = 0.0) -> Pid:
        return Pid(*gains, 0.0, self.rig.period or self.longer(smoothing if gains[2] else 0.0))

    def longer(self, smoothing: float) -> float:
        """Return the multiple of the log's period that delays the derivative by ``smoothing``."""
        return rounded(self.rig.dt * (1 + round(smoothing / self.rig.dt)), 6)


def number(value: float) -> str:
    """Write a number with no exponent, which G-code and YAML would misread."""
    return np.format_float_positional(rounded(value, 10), trim="-")
