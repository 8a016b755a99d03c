"""ESPHome's ``climate: platform: pid``, as its pid_controller.cpp runs it, with no dead band."""

from __future__ import annotations

import numpy as np

from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.controllers.pid.target import ClampingTarget, DutyTarget, Gains, number
from qddc_hil.errors import Refusal

_MOST_AVERAGED = 30  # slopes; more would only slow the search


class Esphome(DutyTarget, ClampingTarget):
    """It runs at each reading of its sensor. Its output heats above 0 and cools below, up to 1.

    The integral is only kept between ``min_integral`` and ``max_integral``.
    """

    TITLE = "ESPHome"

    def check(self) -> None:
        rig = self.rig
        if (rig.low, rig.high) not in ((0, self.full_power), (-self.full_power, self.full_power)):
            raise Refusal(
                "region",
                "ESPHome drives an output from 0 to full power, or as far either way, but the "
                f"limits of {rig.name} are {rig.low:g} to {rig.high:g}",
            )

    @property
    def full_scale(self) -> float:
        return self.full_power

    def pid(self, gains: Gains, smoothing: float = 0.0) -> Pid:
        more = min(round(2 * smoothing / self.period), _MOST_AVERAGED - 1) if gains[2] else 0
        return Pid(*gains, more * self.period / 2, self.period, averaged=True)

    def paste(self, pid: Pid) -> str:
        values = dict(zip(self.NAMES, self.typed(pid), strict=True)) | self.settings(pid)
        lines = [
            "# Under the climate with `platform: pid`, with no deadband_parameters.",
            f"# Its sensor must give a reading every {number(pid.period)} s.",
            "control_parameters:",
            *(f"  {name}: {number(value)}" for name, value in values.items()),
        ]
        return "\n".join(lines)

    def settings(self, pid: Pid) -> dict[str, float]:
        ends = np.array([self.rig.low, self.rig.high]) * self.rig.sign / self.full_power
        return {
            "min_integral": float(ends.min()) + 0.0,
            "max_integral": float(ends.max()) + 0.0,
            "derivative_averaging_samples": pid.slopes_averaged,
            "output_averaging_samples": 1,
        }
