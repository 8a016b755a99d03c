"""The search within margins for our own law, which must also leave its proof room."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.gain_blocks import Blocks
from qddc_hil.matrix_stacks import at_frequencies, inverse, product
from qddc_hil.synthesis.design.family_certificate import PACE
from qddc_hil.synthesis.design.margin_search import Design, MarginSearch, Task, response_sums
from qddc_hil.synthesis.design.pid_shape import PidShape
from qddc_hil.synthesis.kernel.hull.hulls import decays_for
from qddc_hil.synthesis.loop.stack import PlantStack
from qddc_hil.synthesis.process.residuals import Spectrum

_FOR_HULL = 12.0  # the price on the square of the excess of the gain around the hull
_HULL_PLANTS = 7

LawDesign = Design[PidShape]


class LawSearch(MarginSearch[PidShape]):
    """Its laws read the mean of a stride's samples, and move their inputs by levels."""

    def __init__(self, plants: PlantStack, shape: PidShape, task: Task, crossover: float) -> None:
        super().__init__(plants, shape, task, crossover)
        top = self._all.some(plants.highest_gains)
        unlike = top.plants.some(top.most_different(self._near, _HULL_PLANTS))
        self._top = unlike.responses(self._even)
        self._scaled = _drawn_in(unlike, self._even, PACE * self._near)

    def _read(self, noise: Spectrum, frequencies: Array) -> Array:
        return noise.of_means(frequencies, self.shape.stride)

    def _for_proof(self, K: Array, law: NDArray[Any]) -> Array:
        past_hull = np.minimum(self._hull_gain(K, law), 3.0) - self.task.limits.hull
        return np.asarray(_FOR_HULL * np.maximum(past_hull, 0) ** 2)

    def _hull_gain(self, K: Array, law: NDArray[Any]) -> Array:
        """Estimate the proof's gain around the hull, or around the quantizers if that is larger.

        Both are taken at the family's highest gains. ``law`` is on the even grid.
        """
        S, difference = inverse(np.eye(law.shape[-1]) + product(law[:, None], self._top))
        closed = difference * self._scaled
        mu = response_sums(closed / closed.mean(axis=1, keepdims=True) - 1, 2).max(axis=1)
        blocks = Blocks.of(K, self.shape.orders)
        R = np.diagonal(at_frequencies(blocks.R, self._even), axis1=2, axis2=3)
        carry = np.diagonal(blocks.carry, axis1=1, axis2=2)
        carried = 1 - np.exp(-1j * self._even)[:, None] * carry[:, None]
        own = np.diagonal(S[:, 0], axis1=2, axis2=3) * carried / R
        added = (response_sums(own, 1) - 1) / (1 - np.minimum(mu, 0.9))[:, None] ** 0.5
        return np.asarray(np.maximum(mu, 1.3 * (self.shape.delta * added).max(axis=1)))


def _drawn_in(plants: PlantStack, frequencies: Array, pace: float) -> NDArray[Any]:
    """Return each plant's A over the same with its slow roots drawn in to ``pace``."""
    poles = plants.poles[:, None]
    delay = np.exp(-1j * frequencies)[:, None]
    rates = np.log(poles + 1e-30)
    drawn = np.exp(-decays_for(rates, pace) + 1j * rates.imag)
    return np.asarray(((1 - poles * delay) / (1 - drawn * delay)).prod(axis=2))
