"""A law's quantizers as tables, which is several times faster than computing each level."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.channels.quantizer import LogQuantizer

# A longer table would take too long to build between two ticks.
_LONGEST = 256


def level_table(
    setup: SizedSetup, quantizers: Sequence[LogQuantizer]
) -> Callable[[Array], Array] | None:
    """Return a function that gives exactly u* + g_ρ(z) as applied; None if the levels are many."""
    tables = []
    operating = setup.operating_input.tolist()
    for actuator, g, u in zip(setup.actuators, quantizers, operating, strict=True):
        if g.rho == 1 or g.levels is None or g.levels > _LONGEST:
            return None
        # An edge belongs to the level below it, and the lowest one ends the dead zone.
        edges = [g.edge(index) for index in range(g.levels, 0, -1)]
        sizes = [g.one(edge) for edge in (*edges, math.inf)]
        up, down = ([actuator.apply(u + sign * size) for size in sizes] for sign in (1, -1))
        tables.append((edges, up, down))

    def quantize(z: Array) -> Array:
        return np.array(
            [
                (up if entry > 0 else down)[bisect_left(edges, abs(entry))]
                for entry, (edges, up, down) in zip(z.tolist(), tables, strict=True)
            ]
        )

    return quantize
