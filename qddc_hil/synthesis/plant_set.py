"""The set of all plants that the data allow: one polytope per row of [A B c]."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.assumptions import Assumptions
from qddc_hil.data.sensors import Sensor
from qddc_hil.synthesis.polytope import Polytope


@dataclass(frozen=True, eq=False)
class PlantSet:
    """Row i of [A B], followed by cᵢ where there is an offset, lies in ``rows[i]``.

    It is never empty and always bounded. ``sensors`` and ``delay`` are those of the data, and
    ``mean_input`` is the input around which they were taken.
    """

    rows: tuple[Polytope, ...]
    assumptions: Assumptions
    mean_input: Array
    sensors: tuple[Sensor, ...] = ()
    delay: bool = False

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.rows)

    @property
    def m(self) -> int:
        """The number of inputs."""
        return len(self.assumptions.inputs)

    @property
    def center(self) -> Array:
        """One plant well inside the set, as [A B] or [A B c]."""
        return np.array([row.center for row in self.rows])

    def delayed(self) -> PlantSet:
        """Return the set for the state (x, pending input), in which a command acts a step late.

        Its rows are [A B | 0] and the known [0 0 | I], and it has no further delay.
        """
        n, m, assumed = self.n, self.m, self.assumptions
        rows = [row.padded(n + m, m) for row in self.rows]
        rows += map(Polytope.point, np.eye(m, len(rows[0].center), n + m))
        assumptions = replace(
            assumed,
            states=assumed.states + tuple(f"pending {name}" for name in assumed.inputs),
            noise=np.r_[assumed.noise, np.zeros(m)],
        )
        return replace(self, rows=tuple(rows), assumptions=assumptions, delay=False)
