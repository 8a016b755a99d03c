"""Brett Beauregard's Arduino PID Library 1.2, as ``PID::Compute`` runs it with ``P_ON_E``."""

from __future__ import annotations

from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.controllers.pid.target import UnfilteredTarget, number
from qddc_hil.errors import Refusal

_USUAL_PERIOD = 0.1  # the library's default, in seconds
_LONGEST_PERIOD = 32.767  # SetSampleTime takes milliseconds as an int, which has 16 bits on an AVR


class Arduino(UnfilteredTarget):
    """Its gains are never negative: a plant that falls as its input rises is ``REVERSE``."""

    TITLE = "Arduino's PID library"
    SIGNED = False

    def check(self) -> None:
        period = self.rig.period
        if period is not None and period != _in_milliseconds(period):
            raise Refusal(
                "region",
                f"{self.TITLE} takes a period of whole milliseconds, up to {_LONGEST_PERIOD} s; "
                f"got {period:g} s",
            )

    @property
    def period(self) -> float:
        # Too short a guess could pass gains that are unstable at the true period.
        return self.rig.period or _in_milliseconds(max(self.rig.dt, _USUAL_PERIOD))

    def longer(self, smoothing: float) -> float:
        return _in_milliseconds(super().longer(smoothing))

    def paste(self, pid: Pid) -> str:
        rig, gains = self.rig, ", ".join(map(number, self.typed(pid)))
        direction = "DIRECT" if rig.sign > 0 else "REVERSE"
        return "\n".join(
            [
                f"double input, output, setpoint = {number(rig.setpoint)};",
                f"PID pid(&input, &output, &setpoint, {gains}, {direction});",
                "// In setup():",
                f"pid.SetSampleTime({self.settings(pid)['sample_time_ms']});",
                f"pid.SetOutputLimits({number(rig.low)}, {number(rig.high)});",
                "pid.SetMode(AUTOMATIC);",
                "// Call pid.Compute() at least that often, each time with a fresh input.",
            ]
        )

    def settings(self, pid: Pid) -> dict[str, float]:
        return {"sample_time_ms": round(1000 * pid.period)}


def _in_milliseconds(period: float) -> float:
    return min(max(round(period, 3), 0.001), _LONGEST_PERIOD)
