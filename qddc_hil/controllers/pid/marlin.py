"""Marlin 2's PID for hot ends and beds, as ``PID_t`` in its temperature.h runs it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.controllers.pid.target import Gains, HeaterTarget, Memory, number

_PID_K1 = 0.95  # the default pole of the derivative's filter
_FUNCTIONAL_RANGE = 10  # the usual value
_SPARE = 2.0  # a range that must be set is this many times the least that holds the heater
_HOTTEST_BED = 130.0  # a setpoint above this is taken for a hot end's


@dataclass(frozen=True)
class Marlin(HeaterTarget):
    """Farther than ``functional_range`` from its setpoint, the heater is full on or off. The
    integral and the derivative start from zero whenever the reading comes into that range.
    """

    TITLE = "Marlin"
    PERIOD = 0.164  # 160 ticks of an AVR's timer; a 32-bit board takes 0.16 s

    functional_range: int = _FUNCTIONAL_RANGE

    def pid(self, gains: Gains, smoothing: float = 0.0) -> Pid:
        return Pid(*gains, round(self.period * _PID_K1 / (1 - _PID_K1), 9), self.period)

    def command(self, memory: Memory, y: Array, setpoint: Array) -> Array:
        error = setpoint - y
        near = np.abs(error) <= self.functional_range
        memory.differentiate(y)
        memory.slope = memory.slope * near
        memory.integral = self.clamped(memory.summed(error)) * near
        u = self.clamped(memory.quick(error) + memory.integral)
        return np.where(near, u, self.rig.high * (error > 0))

    def paste(self, pid: Pid) -> str:
        gains = " ".join(key + number(it) for key, it in zip("PID", self.typed(pid), strict=True))
        lines = [f"M301 {gains} ; for a hot end", f"M304 {gains} ; for a bed"]
        if self.rig.setpoint <= _HOTTEST_BED:
            lines.reverse()
        built = f"; For Marlin built with PID_FUNCTIONAL_RANGE {self.functional_range}"
        return "\n".join([built, lines[0], f"; {lines[1]}, in place of that", "M500 ; save"])

    def settings(self, pid: Pid) -> dict[str, float]:
        return {"functional_range": self.functional_range}

    def loosened(self, pid: Pid) -> Marlin | None:
        # The integral starts from zero, so the proportional term alone must hold the heater.
        needed = math.ceil(_SPARE * self.rig.resting / pid.kp)
        return Marlin(self.rig, needed) if needed > self.functional_range else None

    def cautions(self) -> list[str]:
        if self.functional_range == _FUNCTIONAL_RANGE:
            return super().cautions()
        return [
            *super().cautions(),
            "These gains need Marlin built with a PID_FUNCTIONAL_RANGE of "
            f"{self.functional_range}. With the usual {_FUNCTIONAL_RANGE} the heater falls out of "
            "the PID's range again and again, and never settles.",
        ]
