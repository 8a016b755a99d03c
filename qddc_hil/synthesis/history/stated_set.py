"""Every plant over history that explains a log with stated orders and a stated noise bound."""

from __future__ import annotations

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.plants.assumptions import Structure
from qddc_hil.digits import at_most
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.history.windows import Windows
from qddc_hil.synthesis.kernel.response.history_set import HistorySet
from qddc_hil.synthesis.kernel.response.spread import PolytopeSpread
from qddc_hil.synthesis.kernel.sets.frame import Empty
from qddc_hil.synthesis.kernel.sets.sample_bounds import Row
from qddc_hil.synthesis.plants.from_data import witnessed_polytope
from qddc_hil.synthesis.plants.least_noise import best_fit


def stated_set(windows: Windows, structure: Structure, noise: Array, radius: Array) -> HistorySet:
    """Return one polytope per output, for readings that are within ``radius`` of the truth.

    Only windows whose input is held through each control step obey the model exactly, so only they
    are used. Raises ``Refusal`` if no plant fits, or some coefficient is left unbounded.
    """
    series, (na, nb) = windows.series, structure.orders
    table = windows.table(structure.orders, slope=False)
    used = table.valid & windows.held_for(nb)
    if not used.any():
        raise Refusal(
            "unexciting",
            f"no part of the log holds its input through {nb} control steps of {structure.stride} "
            "samples each, which a stated noise bound needs. Use a shorter stride, or leave the "
            "noise to be estimated.",
        )
    # The first log's load is the constant, which ends a row. Each other log's is a further unknown.
    loads, own = np.split(table.columns[used], [table.nuisance], axis=1)
    loads = loads[:, loads.any(axis=0)]
    if loads.any(axis=1).all():
        raise Refusal(
            "unexciting",
            f"the first log never holds its input through {nb} control steps, so nothing shows its "
            "load, which the range is for. Give another log first.",
        )
    columns = np.hstack([np.roll(own, -1, axis=1), loads])
    radii = np.broadcast_to(np.tile(radius, na), (len(columns), na * len(radius)))
    names = [f"{name} {lag} steps ago" for lag in range(na) for name in series.outputs]
    names += [f"{name} {lag} steps ago" for lag in range(nb) for name in series.inputs]
    names += ["offset", *(f"the load of a further log ({k + 1})" for k in range(loads.shape[1]))]
    endless, rows = np.full(columns.shape[1], np.inf), []
    for i, (name, targets) in enumerate(zip(series.outputs, table.targets[used].T, strict=True)):
        row = Row(columns, radii, targets - radius[i], targets + radius[i], -endless, endless)
        try:
            polytope = witnessed_polytope(row, float(noise[i]), names, name)
        except Empty:
            raise Refusal(
                "contradictory",
                f"no plant of orders {na},{nb} explains {name} with the noise bound {noise[i]:g}. "
                f"The least bound that would fit is {at_most(best_fit(row).noise, 3)}. State "
                "higher orders or a larger bound, or leave either to be estimated.",
            ) from None
        rows.append(PolytopeSpread.around(polytope, own.shape[1]))
    return HistorySet(tuple(rows), structure, noise)
