"""The Python package simple-pid 2, as ``PID.__call__`` runs it with its default options."""

from __future__ import annotations

from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.controllers.pid.target import UnfilteredTarget, number


class SimplePid(UnfilteredTarget):
    """It measures the time between calls itself, and its gains have the plant's sign."""

    TITLE = "simple-pid"

    def paste(self, pid: Pid) -> str:
        rig = self.rig
        gains = zip(self.NAMES, self.typed(pid), strict=True)
        return "\n".join(
            [
                "pid = PID(",
                f"    {', '.join(f'{name}={number(value)}' for name, value in gains)},",
                f"    setpoint={number(rig.setpoint)},",
                f"    output_limits=({number(rig.low)}, {number(rig.high)}),",
                "    sample_time=None,",
                ")",
                f"# Call pid(reading) once every {number(pid.period)} s, and no oftener.",
            ]
        )
