"""The response certificate of a law on the measured state: it settles over many steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.certificates.certificate import Distances, NormCertificate
from qddc_hil.controllers.certificates.norm import Norm
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.controllers.laws.state_feedback import StateFeedback
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.digits import at_most
from qddc_hil.errors import InputError

# The proof lets Kx be off by this share of |K||x|, which is enough for 32-bit floats.
RELATIVE_ARITHMETIC = 3e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class Response(NormCertificate):
    """From a start with every |x − x*|ᵢ ≤ E·vᵢ, where E ≤ level, the state t steps later has

        |x − x*|ᵢ/vᵢ ≤ settledᵢ + E·min(peakᵢ, overshootᵢ·rateᵗ).

    T is the identity. V need not fall in each step, and may pass the level on its way. ``center``
    is the central plant of the proof, as [A B] or [A B c].
    """

    KIND = "response"
    VERSION = 2

    center: Array
    settled: Array
    peak: Array
    overshoot: Array

    @property
    def rows(self) -> tuple[Array, Array]:
        return self.settled, self.overshoot

    @property
    def final_level(self) -> float:
        return 0.0

    def largest(self, bound: float) -> Array:
        return self.settled + np.minimum(self.overshoot * bound, self.peak * self.level)

    def decayed(self, bound: float) -> float:
        return self.rate * bound

    def distances(self, layout: Layout, setup: SizedSetup) -> Distances:
        shares = (self.level, self.settled + self.peak * self.level, self.settled)
        return Distances(*((self.v * share)[layout.span("reading")] for share in shares))

    def describe(self) -> list[tuple[str, str]]:
        envelope = (
            "t steps after a start, each state is within its final distance plus "
            f"{at_most(float(self.overshoot.max()), 3)}·{at_most(self.rate, 6)}^t times the start's"
        )
        return [("Bound", f"{envelope} (mode response)")]

    def with_errors(
        self, law: StateFeedback, share: Array, fixed: Array, output: Array, level: float
    ) -> Self | None:
        """The proof has set allowances aside, so the errors only have to fit in them."""
        if (share <= RELATIVE_ARITHMETIC).all() and (fixed + output <= self.arithmetic).all():
            return replace(self, level=min(self.level, level / float(self.peak.max())))
        return None

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], layout: Layout, inputs: int) -> Self:
        norm = Norm.checked(stored["v"], stored["T"], layout.size)
        if not np.array_equal(norm.T, np.eye(layout.size)):
            raise InputError("a response certificate has the identity for its T")
        names = ("settled", "peak", "overshoot")
        rows: dict[str, Any] = {name: checked(name, stored[name], (layout.size,)) for name in names}
        return cls(
            **cls._common(stored, inputs),
            v=norm.v,
            T=norm.T,
            center=checked("center", stored["center"], (None, None)),
            **rows,
        )
