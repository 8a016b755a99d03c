"""The set of all plants that the data allow: one polytope per row of [A B c]."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.data.channels.sensors import Sensor
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.plants.assumptions import Assumptions
from qddc_hil.display import Brief, channel_facts
from qddc_hil.synthesis.kernel.sets.polytope import Polytope


@dataclass(frozen=True, eq=False, repr=False)
class PlantSet(Brief):
    """Row i of [A B], followed by cᵢ where there is an offset, lies in ``rows[i]``.

    It is never empty and always bounded. ``sensors`` and ``delay`` are those of the data, and
    ``mean_input`` is the input around which they were taken. ``data`` are the samples that the set
    was first built from. No proof reads them.
    """

    rows: tuple[Polytope, ...]
    assumptions: Assumptions
    mean_input: Array
    sensors: tuple[Sensor, ...] = ()
    delay: bool = False
    data: Transitions | None = None

    def _facts(self) -> dict[str, object]:
        given = self.assumptions
        noise = ", ".join(f"{bound:g}" for bound in given.noise)
        label = "estimated noise bound" if given.noise_estimated else "noise bound"
        return {"samples": given.samples or None, **channel_facts(given), label: noise}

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

    def regressor(self, x: Array, u: Array) -> Array:
        """Return what a row multiplies: x and u, followed by 1 if there is an offset."""
        return np.concatenate([x, u, [1.0]] if self.assumptions.offset else [x, u])

    def delayed(self, steps: int = 1) -> PlantSet:
        """Return the set in which a command acts ``steps`` late, and waits in the state till then.

        The oldest pending input acts on the plant, and the rows that pass inputs along are known.
        """
        n, m, assumed = self.n, self.m, self.assumptions
        if not steps:
            return self
        layout = Layout.measured(assumed.states, assumed.inputs, steps)
        rows = [row.padded(n + m, m).padded(n, layout.size - n - m) for row in self.rows]
        entries = np.eye(len(rows[0].center))
        command = entries[layout.size : layout.size + m]
        passed = layout.advanced(entries[: layout.size], reading=entries[:n], pending=command)
        rows += map(Polytope.point, passed[n:])
        noise = layout.filled(reading=assumed.noise)
        assumptions = replace(assumed, states=layout.names, noise=noise)
        return replace(self, rows=tuple(rows), assumptions=assumptions, delay=False)
