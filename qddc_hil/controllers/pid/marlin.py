"""Marlin 2's PID for hot ends and beds, as ``PID_t`` in its temperature.h runs it."""

from __future__ import annotations

import math

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.controllers.pid.target import Gains, HeaterTarget, Memory, number

_PID_K1 = 0.95  # the default pole of the derivative's filter
_FUNCTIONAL_RANGE = 10.0  # farther than this from its target, the heater is full on or off
_HOTTEST_BED = 130.0  # a setpoint above this is taken for a hot end's


class Marlin(HeaterTarget):
    """The integral and the derivative start from zero whenever the reading comes into range."""

    TITLE = "Marlin"
    PERIOD = 0.164  # 160 ticks of an AVR's timer; a 32-bit board takes 0.16 s

    def pid(self, gains: Gains, smoothing: float = 0.0) -> Pid:
        return Pid(*gains, round(self.period * _PID_K1 / (1 - _PID_K1), 9), self.period)

    def command(self, memory: Memory, y: Array, setpoint: Array) -> Array:
        error = setpoint - y
        near = np.abs(error) <= _FUNCTIONAL_RANGE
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
        return "\n".join([lines[0], f"; {lines[1]}, in place of that", "M500 ; save"])

    def stuck(self, pid: Pid) -> str:
        # The proportional term alone must hold the heater inside the range.
        needed = math.ceil(1.5 * self.rig.resting / pid.kp) if pid.kp else 0
        if needed <= _FUNCTIONAL_RANGE:
            return ""
        return f"Build Marlin with a PID_FUNCTIONAL_RANGE of {needed} or more."
