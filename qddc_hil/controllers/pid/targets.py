"""The targets by name, and what a user may ask of one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import LARGEST, checked, finite
from qddc_hil.controllers.pid.arduino import Arduino
from qddc_hil.controllers.pid.esphome import Esphome
from qddc_hil.controllers.pid.isa import Isa
from qddc_hil.controllers.pid.klipper import Klipper
from qddc_hil.controllers.pid.marlin import Marlin
from qddc_hil.controllers.pid.simple_pid import SimplePid
from qddc_hil.controllers.pid.target import Gains, Target
from qddc_hil.controllers.pid.wpilib import Wpilib
from qddc_hil.errors import InputError
from qddc_hil.options import option

TARGETS: dict[str, type[Target]] = {
    "klipper": Klipper,
    "marlin": Marlin,
    "esphome": Esphome,
    "arduino": Arduino,
    "simple-pid": SimplePid,
    "wpilib": Wpilib,
    "isa": Isa,
}
_FARTHEST = 1e4  # a PID's period is within this factor of the log's


@dataclass(frozen=True)
class PidRequest:
    """A PID for the target ``name``, or the plain one. ``given`` are gains to judge, as typed.

    ``period`` replaces the target's own.
    """

    name: str | None = None
    given: Gains | None = None
    period: float | None = None

    @classmethod
    def of(cls, name: str | None, given: ArrayLike | None, period: float | None) -> PidRequest:
        """Check what the user wrote."""
        if name is not None and (name := str(name).lower().replace("_", "-")) not in TARGETS:
            raise InputError(f"{option('target')} takes one of {', '.join(TARGETS)}; got {name!r}")
        if period is not None and finite(option("pid_period"), period) <= 0:
            raise InputError(f"{option('pid_period')} must be above 0; got {period}")
        request = cls(name, None, period)
        return request if given is None else cls(name, request._checked(given), period)

    @property
    def kind(self) -> type[Target]:
        """The target's class."""
        return TARGETS[self.name] if self.name else Target

    def check(self, outputs: int, dt: float | None) -> None:
        """Raise ``InputError`` if this cannot be asked of a loop with that sample period."""
        asked = {"target": self.name, "pid": self.given, "pid_period": self.period}
        named = [option(name) for name, value in asked.items() if value is not None]
        if named and outputs > 1:
            raise InputError(f"a PID has one output, so {named[0]} cannot serve {outputs}")
        if self.name and dt is None:
            raise InputError(
                f"gains for {self.kind.TITLE} are in seconds, but the log has no times: give its "
                f"sample period as {option('dt')}"
            )
        period = self.period or self.kind.PERIOD
        if period and not 1 / _FARTHEST < period / (dt or 1) < _FARTHEST:
            raise InputError(
                f"a log with a sample every {dt or 1:g} s says nothing of a PID that runs every "
                f"{period:g} s. Check the unit of its times, or give {option('pid_period')}"
            )

    def _checked(self, given: ArrayLike) -> Gains:
        named, kind = option("pid"), self.kind
        values = checked(named, given)
        if values.shape != (3,):
            raise InputError(f"{named} takes three numbers: {', '.join(kind.NAMES)}")
        first, second, third = values.tolist()
        if not kind.acts((first, second, third)):
            raise InputError(f"the gains in {named} do nothing, so there is no loop to judge")
        if np.abs(values).max() > LARGEST:
            raise InputError(f"{named} holds a value past the limit of {LARGEST:g}")
        if not kind.SIGNED and values.min() < 0:
            raise InputError(f"no gain in {named} may be negative for {kind.TITLE}")
        return first, second, third
