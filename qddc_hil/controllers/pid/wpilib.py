"""WPILib's ``PIDController`` on the robot's own loop, with a ``SimpleMotorFeedforward``."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.controllers.pid.target import Gains, Memory, Target, number
from qddc_hil.digits import rounded

# For loads, the integral gets this share of the input's span beyond what the setpoint needs.
_FOR_LOADS = 1 / 6


class Wpilib(Target):
    """The derivative is of the error, so a step of the setpoint kicks it, and it has no filter.

    The integral is only kept within its range, which is ±1 unless that is set.
    """

    TITLE = "WPILib"
    NAMES = ("kP", "kI", "kD")
    PERIOD = 0.02
    SIGNED = False

    def pid(self, gains: Gains, smoothing: float = 0.0) -> Pid:
        return Pid(*gains, 0.0, self.period)

    def start(self, pids: Sequence[Pid], y: Array, u: Array, cold: Array) -> Memory:
        integral = np.where(cold, 0.0, u - self._fed_forward(y))
        return Memory(pids, 0 * y, integral, self.clamped(u))

    def command(self, memory: Memory, y: Array, setpoint: Array) -> Array:
        error, most = setpoint - y, self._integrator_range
        memory.differentiate(-error)
        memory.integral = np.minimum(np.maximum(memory.summed(error), -most), most)
        return self.clamped(self._fed_forward(setpoint) + memory.quick(error) + memory.integral)

    def paste(self, pid: Pid) -> str:
        rig, most = self.rig, number(self._integrator_range)
        gains = ", ".join(map(number, self.typed(pid)))
        lines = [
            f"PIDController pid = new PIDController({gains}, {number(pid.period)});",
            f"pid.setIntegratorRange(-{most}, {most});",
        ]
        output = "pid.calculate(measured, setpoint)"
        if motor := rig.motor:
            terms = ", ".join(map(number, (motor.ks, motor.kv, motor.ka)))
            lines += [
                "// kS, kV and kA",
                f"SimpleMotorFeedforward feedforward = new SimpleMotorFeedforward({terms});",
            ]
            if motor.integrates:
                lines.append("// speed is that of a moving setpoint, and 0 for one that is still.")
            output += f" + feedforward.calculate({'speed' if motor.integrates else 'setpoint'})"
        output = output if rig.sign > 0 else f"-({output})"
        every = f"// Every {number(pid.period)} s, in the units of the log:"
        limited = f"output = MathUtil.clamp(output, {number(rig.low)}, {number(rig.high)});"
        return "\n".join([*lines, every, f"double output = {output};", limited])

    def settings(self, pid: Pid) -> dict[str, float]:
        motor = self.rig.motor
        terms = {"ks": motor.ks, "kv": motor.kv, "ka": motor.ka} if motor else {}
        return {"integrator_range": self._integrator_range, **terms}

    def _fed_forward(self, setpoint: Array) -> Array:
        motor = self.rig.motor
        if motor is None or motor.integrates:
            return 0 * setpoint
        return np.asarray(self.rig.sign * (motor.bias + motor.kv * setpoint))

    @property
    def _integrator_range(self) -> float:
        rig = self.rig
        needed = abs(rig.resting - float(self._fed_forward(np.array(rig.setpoint))))
        return rounded(needed + _FOR_LOADS * (rig.high - rig.low), 2)
