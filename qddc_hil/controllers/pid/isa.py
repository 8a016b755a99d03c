"""The standard form of industrial controllers: u = Kc·(e + ∫e dt / Ti − Td·dy/dt)."""

from __future__ import annotations

from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.controllers.pid.target import Gains, Target, number
from qddc_hil.digits import rounded

_FILTER_RATIO = 10.0  # Td over the time constant of the derivative's filter, as is usual


class Isa(Target):
    """Its three numbers are Kc, Ti and Td, with the times in seconds. A Ti of 0 is no integral."""

    TITLE = "a controller in the standard (ISA) form"
    NAMES = ("Kc", "Ti", "Td")
    SIGNED = False

    @staticmethod
    def acts(typed: Gains) -> bool:
        return bool(typed[0])  # every term is a multiple of Kc

    def pid(self, gains: Gains, smoothing: float = 0.0) -> Pid:
        kp, _, kd = gains
        return Pid(*gains, kd / kp / _FILTER_RATIO if kd else 0.0, self.period)

    def typed(self, pid: Pid) -> Gains:
        reset = pid.kp / pid.ki if pid.ki else 0.0
        return rounded(abs(pid.kp)), rounded(reset), rounded(pid.kd / pid.kp)

    def in_log_units(self, typed: Gains) -> Gains:
        gain, reset, rate = typed
        kp = gain * self.rig.sign
        return kp, kp / reset if reset else 0.0, kp * rate

    def paste(self, pid: Pid) -> str:
        gain, reset, rate = self.typed(pid)
        band = self.settings(pid)["proportional_band"]
        action = "reverse: the output falls" if self.rig.sign > 0 else "direct: the output rises"
        return "\n".join(
            [
                f"Kc = {number(gain)}, or a proportional band of {number(band)} (the log's units)",
                f"Ti = {number(reset)} s, or {number(rounded(reset / 60))} min",
                f"Td = {number(rate)} s, or {number(rounded(rate / 60))} min, on the reading, "
                f"with a filter of Td/{number(_FILTER_RATIO)}",
                f"Action: {action} as the reading rises",
                f"Scan time: {number(pid.period)} s",
            ]
        )

    def settings(self, pid: Pid) -> dict[str, float]:
        return {"proportional_band": rounded((self.rig.high - self.rig.low) / abs(pid.kp))}
