"""The paper's certificate: one norm shrinks in every step."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from qddc_hil.arrays import Array, checked, finite
from qddc_hil.controllers.certificates.certificate import Distances, NormCertificate
from qddc_hil.controllers.certificates.norm import Norm
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.controllers.laws.state_feedback import StateFeedback
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.digits import at_least, at_most

# Weights that differ by less than this share are those of the plain norm.
_SAME_WEIGHT = 1e-6
_NORMS = {"ss": "plain", "ess": "weighted", "transformed": "in new coordinates"}


@dataclass(frozen=True, eq=False, kw_only=True)
class OneStep(NormCertificate):
    """With V(x) = maxᵢ |T(x − x*)|ᵢ/vᵢ:  V(x⁺) ≤ rate·V(x) + gamma wherever V(x) ≤ level.

    ``authority`` bounds each entry of |TB|/v over the plant set.
    """

    KIND = "one-step"
    VERSION = 1
    BOUNDS_V = True

    gamma: float
    authority: Array

    @property
    def rows(self) -> tuple[Array, Array]:
        return np.zeros(len(self.v)), np.ones(len(self.v))

    @property
    def final_level(self) -> float:
        return self.gamma / (1 - self.rate)

    @property
    def closes(self) -> bool:
        """Whether V ≤ level is never left, without which the bound proves nothing."""
        return self.rate < 1 and self.final_level < self.level

    @property
    def modes(self) -> tuple[str, ...]:
        if not np.array_equal(self.T, np.eye(len(self.T))):
            return ("transformed",)
        if not np.allclose(self.v, self.v[0], rtol=_SAME_WEIGHT, atol=0):
            return "transformed", "ess"
        return "transformed", "ess", "ss"

    def decayed(self, bound: float) -> float:
        return self.rate * bound + self.gamma

    def distances(self, layout: Layout, setup: SizedSetup) -> Distances:
        """The region is the largest box inside V ≤ level, with any pending input at u*, that has
        the proportions of the operating range, or of the level set where no range was given.
        """
        extent, span = self.norm.extent[layout.span("reading")], setup.operating_range
        shape = span if span.any() else extent
        scale = self.level / self.norm.of_box(layout.filled(reading=shape))
        region = np.full(len(shape), np.inf) if math.isinf(scale) else shape * scale
        return Distances(region, extent * self.level, extent * self.final_level)

    def describe(self) -> list[tuple[str, str]]:
        bound = f"V(x⁺) ≤ {at_most(self.rate, 6)}·V(x)"
        if self.gamma:
            bound += f" + {at_most(self.gamma)}"
        where = (
            "everywhere" if math.isinf(self.level) else f"wherever V(x) ≤ {at_least(self.level)}"
        )
        norm = f"{_NORMS.get(self.mode, self.mode)} (mode {self.mode}, method {self.method})"
        return [("Bound", f"{bound} {where}"), ("Norm", norm)]

    def with_errors(
        self, law: StateFeedback, share: Array, fixed: Array, output: Array, level: float
    ) -> Self | None:
        """A quantizer passes an error on times 1 + δ at most, and ``authority`` takes it to V."""
        to_V = self.authority * [1 + quantizer.delta for quantizer in law.quantizers]
        slope = share * (np.abs(law.K) @ self.norm.extent)
        rate = self.rate + float((to_V @ slope).max())
        gamma = self.gamma + float((to_V @ fixed + self.authority @ output).max())
        rate, gamma = math.nextafter(rate, math.inf), math.nextafter(gamma, math.inf)
        weaker = replace(self, rate=rate, gamma=gamma, level=min(level, self.level))
        return weaker if weaker.closes else None

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], layout: Layout, inputs: int) -> Self:
        norm = Norm.checked(stored["v"], stored["T"], layout.size)
        return cls(
            **cls._common(stored, inputs),
            v=norm.v,
            T=norm.T,
            gamma=finite("gamma", stored["gamma"]),
            authority=checked("authority", stored["authority"], (layout.size, inputs)),
        )
