"""Linear plants over history: where they rest, and how they answer at each frequency."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.plants.process_model import evenly_inverted
from qddc_hil.matrix_stacks import at_frequencies, inverse, product


@dataclass(frozen=True, eq=False)
class LinearPlants:
    """Plants yₜ₊₁ = θ·(the last na outputs, the last nb inputs, …), where ``orders`` = (na, nb).

    ``rows`` is plants × outputs × coefficients. A plant on the measured state has orders (1, 1).
    """

    rows: Array
    orders: tuple[int, int]
    inputs: int

    @cached_property
    def terms(self) -> tuple[Array, Array]:
        """The matrices on past outputs and on past inputs, each plants × lags × rows × columns."""
        (na, nb), (count, n, _), m = self.orders, self.rows.shape, self.inputs
        A = self.rows[..., : na * n].reshape(count, n, na, n)
        B = self.rows[..., na * n : na * n + nb * m].reshape(count, n, nb, m)
        return A.swapaxes(1, 2), B.swapaxes(1, 2)

    def resting_inputs(self, y: Array) -> Array:
        """Return the input that holds each plant at its row of ``y``."""
        A, B = (each.sum(axis=1) for each in self.terms)
        needed = y - (A @ y[..., None])[..., 0] - self.rows[..., -1]
        return np.asarray((evenly_inverted(B) @ needed[..., None])[..., 0])

    @property
    def ramp_inputs(self) -> Array:
        """What a ramp of 1 per step takes on the first plant, beyond the inputs that would hold it
        where it is: a row for each output that ramps.
        """
        A, B = (each[0] for each in self.terms)
        inverse = evenly_inverted(B.sum(axis=0))
        # With y = t and u = t·holding + more, the equation has a term in t and a constant one.
        holding = inverse @ (np.eye(len(inverse)) - A.sum(axis=0))
        late_A, late_B = (np.tensordot(np.arange(1, len(it) + 1), it, 1) for it in (A, B))
        return np.asarray((inverse @ (late_A + late_B @ holding)).T)

    def responses(self, frequencies: Array) -> NDArray[Any]:
        """Return the plants at these radians per step: plants × frequencies × outputs × inputs."""
        A, B = (at_frequencies(each.swapaxes(0, 1), frequencies, 1) for each in self.terms)
        return product(inverse(np.eye(A.shape[-1]) - A)[0], B)
