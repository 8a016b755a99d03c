"""A table whose rows are transitions: a state, an input, and bounds on the next state."""

from __future__ import annotations

import math
from itertools import count, takewhile

import numpy as np

from qddc_hil.data.logs.log import SAME_PERIOD, Located
from qddc_hil.data.reading.options import Reading, log_hint
from qddc_hil.data.tables.table import Table
from qddc_hil.errors import InputError
from qddc_hil.options import option

NEEDS_TIMES = "applies to a time log; a table of transitions has no times"


def read_transitions(table: Table, reading: Reading) -> Located:
    """Return the complete rows of ``table``."""
    earlier = table.heading.reading
    if reading.get("stride", 1) != earlier.get("stride", 1):
        raise InputError("a table of transitions has no stride to choose; that takes a time log")
    for key in ("span", "before"):
        if key in reading and reading[key] != earlier.get(key):
            raise InputError(f"{option(key)} {NEEDS_TIMES}")
    groups = {
        stem: [found[0] for found in takewhile(bool, (table.find(f"{stem}{j}") for j in count(1)))]
        for stem in ("x", "u", "lo", "hi", "radius")
    }
    sizes = {stem: len(group) for stem, group in groups.items()}
    n = max(sizes["x"], sizes["lo"], sizes["hi"], 1)
    has_radii = table.heading.columns or sizes["radius"]  # as ours always have
    needed = {"x": n, "u": 1, "lo": n, "hi": n, "radius": n if has_radii else 0}
    for stem, size in sizes.items():
        # A column numbered past a hole would be dropped in silence.
        if size < needed[stem] or table.find(f"{stem}{size + 2}") or table.find(f"{stem}0"):
            odd = f"a column {stem}0" if table.find(f"{stem}0") else f"no column {stem}{size + 1}"
            raise InputError(
                "a transition table has the columns x1…xn, u1…um, lo1…lon and hi1…hin, and this "
                f"has {odd}{'' if sizes['lo'] else log_hint()}"
            )
    columns = [j for group in groups.values() for j in group]
    numbers = table.numbers(columns)
    table.check_filled(columns, numbers)
    for row, j in np.argwhere(np.isinf(numbers[:, : n + sizes["u"]])):
        name = table.headers[0][columns[j]]
        raise InputError(f"{table.place} {table.lines[row]} has an infinite {name}")
    whole = ~np.isnan(numbers).any(axis=1)
    if not whole.any():
        raise InputError("it has no complete row")
    if not whole.all():
        table.notes.append(
            f"left out {(~whole).sum()} of {len(numbers)} rows with a missing cell, from "
            f"{table.place} {table.lines[~whole][0]}"
        )
    x, u, lo, hi, radius = np.split(numbers[whole], np.cumsum(list(sizes.values()))[:-1], axis=1)
    fields = dict(table.heading.channels)
    if "delay" in reading:
        fields["delay"] = reading["delay"]
    if "dt" in reading:
        period = reading["dt"] * reading.get("stride", 1)
        if fields.get("dt") is None:
            fields["dt"] = period
        elif not math.isclose(fields["dt"], period, rel_tol=SAME_PERIOD):
            raise InputError(
                f"its steps take {fields['dt']:g} s, but {option('dt')} makes them {period:g} s"
            )
    return Located(
        x,
        u,
        lo,
        hi,
        radius=radius if radius.size else np.zeros(()),
        reading=earlier,
        sources=(table.place,),
        source=np.zeros(len(x), dtype=np.intp),
        numbers=np.column_stack([table.lines, table.lines])[whole],
        **fields,
    )
