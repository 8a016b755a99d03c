"""Whether any plant in a set explains a transition."""

from __future__ import annotations

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.runtime.norm import ROUNDING, Reading
from qddc_hil.synthesis.plant_set import PlantSet


class Explainer:
    """Row θ = (a, b, c) explains a transition if |θ·φ − x̂⁺| ≤ r⁺ + |a|·r + w, with φ = (x̂, u, 1).

    With |a| at its largest over the set, that is a slab in θ. The set's centre nearly always
    lies in it, or else a known vertex lies on its far side. Only when both fail is an LP solved,
    and only that LP's proven bound can say no.
    """

    def __init__(self, plants: PlantSet) -> None:
        self._rows = plants.rows
        self._center = plants.center
        size = np.array([np.maximum(-row.lower, row.upper) for row in plants.rows])
        self._coupling = size[:, : plants.n].copy()
        self._rounding = ROUNDING * size
        self._noise = plants.assumptions.noise + 1e-290
        self._constant = np.ones(int(plants.assumptions.offset))

    def stranger(self, start: Reading, u: Array, end: Reading, lo: Array, hi: Array) -> int | None:
        """Return a state whose move from ``start`` into [lo, hi] no plant explains, if any."""
        phi = np.concatenate((start.middle, u, self._constant))
        slack = self._coupling.dot(start.radius) + self._noise
        miss = self._center.dot(phi) - end.middle
        if end.bounded and max((np.abs(miss) - slack - end.radius).tolist()) <= 0:
            return None
        slack += self._rounding.dot(np.abs(phi)) + ROUNDING * np.abs(end.middle)
        ends = (lo - slack).tolist(), (hi + slack).tolist()
        for i, (guess, low, high) in enumerate(
            zip((miss + end.middle).tolist(), *ends, strict=True)
        ):
            if low <= guess <= high:
                continue
            direction, needed = (phi, low) if guess < low else (-phi, -high)
            row = self._rows[i]
            if row.points.dot(direction).max() < needed and row.support(direction)[0] < needed:
                return i
        return None
