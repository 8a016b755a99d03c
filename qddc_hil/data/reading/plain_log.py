"""The readings, inputs and times in a user's table."""

from __future__ import annotations

import numpy as np

from qddc_hil.data.reading.options import DETECTED, Reading
from qddc_hil.data.reading.samples import Samples
from qddc_hil.data.reading.stamps import read_time
from qddc_hil.data.reading.uneven import from_changes, from_long
from qddc_hil.data.tables.long_table import LongTable
from qddc_hil.data.tables.table import Table
from qddc_hil.errors import InputError
from qddc_hil.options import option


def read_plain(table: Table, reading: Reading) -> Samples:
    """Return the columns that ``reading`` names, and the time of each row."""
    columns: dict[str, list[int]] = {}
    names: dict[str, list[str]] = {}
    for key in ("states", "inputs"):
        found = [(name.strip(), table.need(name)) for name in reading[key]]
        columns[key] = [j for _, group in found for j in group]
        names[key] = [table.headers[0][j] if g[1:] else name for name, g in found for j in g]
    used = columns["states"] + columns["inputs"]
    for j in used:
        if used.count(j) > 1:
            raise InputError(f"the column {table.headers[0][j]!r} is named twice")
    numbers = table.numbers(used)
    numbers[np.isinf(numbers)] = np.nan
    table.check_filled(used, numbers)
    stated = reading.get("change_only", DETECTED)
    long = isinstance(table, LongTable)
    # The steps of these logs are not their period, so they say nothing of the time's unit.
    dt = None if long or stated is True else reading.get("dt")
    time, in_seconds = read_time(table, reading.get("time"), used, reading.get("date_order"), dt)
    x, u = np.split(numbers, [len(columns["states"])], axis=1)
    rows = Samples(
        x=x,
        u=u,
        time=time,
        in_seconds=in_seconds,
        states=tuple(names["states"]),
        inputs=tuple(names["inputs"]),
        lines=table.lines,
        place=table.place,
    )
    if np.isnan(time).all() or (not in_seconds and np.array_equal(time, table.lines)):
        if long or stated is True:
            raise InputError(
                f"a long or change-only log needs a time column; name it with {option('time')}"
            )
        return rows
    if isinstance(table, LongTable):
        return from_long(rows, table, used, reading)
    return rows if stated is False else from_changes(rows, table, reading)
