"""What is asked of a design."""

from __future__ import annotations

from dataclasses import dataclass

from qddc_hil.arrays import checked_flag
from qddc_hil.errors import InputError

MODES = ("ss", "ess", "transformed", "auto", "response")
METHODS = ("exact", "sign", "aarc")
SPEEDS = ("gentle", "normal", "fast")
# The fields of a request that ``tune`` has options for.
OF_A_TUNING = ("speed", "undo", "ramps")


@dataclass(frozen=True)
class Request:
    """The ``mode``, ``rate`` and ``method`` of ``synthesize``. A redesign asks for them again.

    ``speed`` is how a design with integral action weighs following quickly against its accuracy.
    It may ``undo`` what its inputs go through, and feed ``ramps`` forward.
    """

    mode: str = "auto"
    rate: float | None = None
    method: str = "exact"
    speed: str = "normal"
    undo: bool = False
    ramps: bool = False

    def __post_init__(self) -> None:
        mode, rate, method = self.mode, self.rate, self.method
        checked_flag("undo", self.undo)
        checked_flag("ramps", self.ramps)
        for name, value, choices in (
            ("mode", mode, MODES),
            ("method", method, METHODS),
            ("speed", self.speed, SPEEDS),
        ):
            if value not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
        if method != "exact" and mode not in ("ss", "ess", "auto"):
            raise InputError(f"method {method} has modes ss and ess only; {mode} needs exact")
        if rate is not None and not 0 < rate < 1:
            raise InputError(f"rate must be between 0 and 1; got {rate}")
        if rate is not None and method != "exact":
            raise InputError(f"method {method} only minimizes the rate; a given rate needs exact")
