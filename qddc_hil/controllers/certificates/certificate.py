"""What every kind of certificate offers to the monitor, the reports, files and exported code."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

from qddc_hil.arrays import Array, finite, per_channel
from qddc_hil.controllers.certificates.norm import Norm
from qddc_hil.controllers.laws.law import Law
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.controllers.laws.state_feedback import StateFeedback
from qddc_hil.controllers.setup import SizedSetup


class Distances(NamedTuple):
    """Each state starts within ``region``, stays within ``excursion``, ends within ``accuracy``."""

    region: Array
    excursion: Array
    accuracy: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Certificate(ABC):
    """A bound E on what has yet to settle obeys E⁺ ≤ ``decayed(E)`` while E ≤ ``level``.

    The loop settles at least at ``rate`` per step, and ``rate_lower`` shows how much of that may
    be slack. ``arithmetic`` is the error in Kx that a board is allowed, per input. ``sources``
    splits the final error by cause. ``mode`` and ``method`` say how the gain was found.
    """

    # The kind of law that it is about, and its own name in a file.
    LAW: ClassVar[type[Law]]
    KIND: ClassVar[str]
    # A file states the lowest version that holds it, so that older releases read what they can.
    VERSION: ClassVar[int]

    rate: float
    rate_lower: float
    level: float
    arithmetic: Array
    sources: Mapping[str, float]
    mode: str
    method: str

    @property
    def closes(self) -> bool:
        """Whether the claims, if they hold, make a certificate."""
        return 0 < self.rate < 1 and self.level > 0

    @abstractmethod
    def decayed(self, bound: float) -> float:
        """Return the bound one step later, in exact arithmetic."""

    @abstractmethod
    def distances(self, layout: Layout, setup: SizedSetup) -> Distances:
        """Return the promise in the user's units."""

    @abstractmethod
    def describe(self) -> list[tuple[str, str]]:
        """Return what is proven, as (label, text) pairs."""

    @property
    def modes(self) -> tuple[str, ...]:
        """The values of ``mode`` that fit these claims."""
        return ("response",)

    @classmethod
    @abstractmethod
    def from_json(cls, stored: Mapping[str, Any], layout: Layout, inputs: int) -> Self:
        """Return the certificate in a controller file, whose keys are this class's fields."""

    @staticmethod
    def _common(stored: Mapping[str, Any], inputs: int) -> dict[str, Any]:
        level = stored["level"]
        return {
            "rate": finite("rate", stored["rate"]),
            "rate_lower": finite("rate_lower", stored["rate_lower"]),
            "level": math.inf if level is None else finite("level", level),
            "arithmetic": per_channel("arithmetic", stored["arithmetic"], inputs, nonnegative=True),
            "sources": {name: finite(name, size) for name, size in stored["sources"].items()},
            "mode": str(stored["mode"]),
            "method": str(stored["method"]),
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class NormCertificate(Certificate):
    """A certificate for a law on the measured state, whose bound starts at V(x) = maxᵢ |Tx|ᵢ/vᵢ.

    Under the bound E, each |Tx|ᵢ/vᵢ is at most ``settled``ᵢ + ``overshoot``ᵢ·E.
    """

    LAW = StateFeedback
    # Whether V itself obeys the bound, so that no row need be looked at alone.
    BOUNDS_V: ClassVar[bool] = False

    v: Array
    T: Array

    @cached_property
    def norm(self) -> Norm:
        """V, for a deviation from the law's origin."""
        return Norm(self.T, self.v)

    @property
    @abstractmethod
    def rows(self) -> tuple[Array, Array]:
        """The terms (settled, overshoot) of each row."""

    def largest(self, bound: float) -> Array:
        """Return how large each |Tx|ᵢ/vᵢ may be under ``bound``."""
        settled, overshoot = self.rows
        return settled + overshoot * bound

    @property
    @abstractmethod
    def final_level(self) -> float:
        """What the bound tends to."""

    @abstractmethod
    def with_errors(
        self, law: StateFeedback, share: Array, fixed: Array, output: Array, level: float
    ) -> Self | None:
        """Return the certificate up to ``level``, if it survives further errors in the law.

        Each Kx is off by up to share·|K||x| + fixed, and each input by ``output``.
        """
