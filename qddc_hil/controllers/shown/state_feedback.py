"""What is shown of a law on the measured state."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.certificate import NormCertificate
from qddc_hil.controllers.shown.shown import Shown
from qddc_hil.options import option

# Feedback has to cut the error to this share of the plant's own to count as better.
_BETTER = 0.9


class ShownStateFeedback(Shown):
    """The bound tends to a final level, and the gain may be too weak to matter."""

    certificate: NormCertificate

    def fixed_levels(self) -> dict[str, float]:
        final = self.certificate.largest(self.certificate.final_level)
        return {**super().fixed_levels(), "final level": float(final.max())}

    def _of_gain(self) -> Iterable[str]:
        return list(self._idle()) or self._no_better()

    def _idle(self) -> Iterator[str]:
        """Look at the states that the loop will meet: the range asked for, or else those logged."""
        setup, logged, met = self.setup, self.given.logged, self.promise.excursion
        if logged is not None:
            met = np.minimum(met, np.abs(logged - setup.setpoint[:, None]).max(axis=1))
        met = np.where(setup.operating_range > 0, setup.operating_range, met)
        met = np.maximum(met, self.promise.accuracy)
        gain = np.abs(self.law.K[:, : len(met)])
        largest = (gain * np.where(gain > 0, met, 0.0)).sum(axis=1)
        if (largest <= [quantizer.dead_zone for quantizer in self.law.quantizers]).all():
            yield (
                "The gain never leaves its dead zone, so it does no better than no feedback: "
                f"within {self._listed(met)} of the setpoint, the input does not move at all. An "
                f"operating range ({option('operating_range')}) asks for accuracy, and a rate "
                f"({option('rate')}) for speed."
            )

    def _no_better(self) -> Iterator[str]:
        if self.unaided is None:
            return
        asked = self.setup.operating_range > 0
        counted = asked if asked.any() else ~asked
        if (self.promise.accuracy >= _BETTER * self.unaided)[counted].all():
            yield (
                "This promises little or nothing more than no feedback: with the input held still, "
                f"the plants that fit end within about {self._listed(self.unaided)} by themselves, "
                "and about as fast. Less noise, more data or another control period may give a "
                "gain that helps."
            )

    def _listed(self, distances: Array) -> str:
        states = zip(self.given.states, distances, strict=True)
        return ", ".join(f"±{distance:.3g} ({name})" for name, distance in states)


class ShownOneStep(ShownStateFeedback):
    """V itself falls in every step."""

    def bound_title(self, rates: str) -> str:
        return f"V(x⁺) ≤ λV(x) + γ, with λ = {rates}"
