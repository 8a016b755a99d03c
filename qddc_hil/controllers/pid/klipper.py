"""Klipper's ``control: pid``, as ``ControlPID`` and ``Heater.set_pwm`` in its heaters.py run it."""

from __future__ import annotations

import re

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.controllers.pid.target import Gains, HeaterTarget, Memory, number

_SMOOTH_TIME = 1.0  # the default, in seconds
_RENEWED = 2.4  # a small change of the output is only sent once the last is this old


class Klipper(HeaterTarget):
    """The integral stays between none and full power, and stops while the output is at a limit."""

    TITLE = "Klipper"
    NAMES = ("pid_Kp", "pid_Ki", "pid_Kd")
    PERIOD = 0.3
    DELAY = 1
    SMALL_CHANGE = 0.05
    WAIT = (_RENEWED - 0.3) / 2

    def pid(self, gains: Gains, smoothing: float = 0.0) -> Pid:
        return Pid(*gains, round(max(_SMOOTH_TIME - self.period, 0.0), 9), self.period)

    def command(self, memory: Memory, y: Array, setpoint: Array) -> Array:
        error = setpoint - y
        memory.differentiate(y)
        integral = self.clamped(memory.summed(error))
        wanted = memory.quick(error) + integral
        u = self.clamped(wanted)
        memory.integral = np.where(u == wanted, integral, memory.integral)

        memory.held = memory.held + memory.period
        # A heater that is off needs no renewal, so it stays off until the change is large enough.
        due = (memory.held > _RENEWED - 1e-6) & (memory.u != 0)
        sent = due | (np.abs(u - memory.u) >= self.SMALL_CHANGE * self.full_power)
        memory.u, memory.held = np.where(sent, u, memory.u), np.where(sent, 0.0, memory.held)
        return memory.u

    def paste(self, pid: Pid) -> str:
        section = self.rig.section
        if section and re.fullmatch(r"[\w -]+", section):
            lines = ["# In printer.cfg, in place of the old pid_ lines", f"[{section}]"]
        else:
            lines = ["# In printer.cfg, in this heater's section, in place of the old pid_ lines"]
        values = dict(zip(self.NAMES, self.typed(pid), strict=True)) | self.settings(pid)
        lines += ["control: pid", *(f"{name}: {number(it)}" for name, it in values.items())]
        return "\n".join(lines)

    def settings(self, pid: Pid) -> dict[str, float]:
        capped = {"max_power": self.rig.high} if self.rig.high < 1 else {}
        return {"smooth_time": _SMOOTH_TIME, **capped}
