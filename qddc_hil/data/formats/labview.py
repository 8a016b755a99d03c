"""LabVIEW measurement files, whose time is ``X_Value``, or else steps of ``Delta_X``."""

from __future__ import annotations

import re

import numpy as np

from qddc_hil.data.tables.file import File
from qddc_hil.data.tables.numerals import values
from qddc_hil.data.tables.table import Table, TimedTable


def read(file: File) -> Table | None:
    text = file.printed
    if not text.startswith("LabVIEW Measurement"):
        return None
    table = file.table(text)
    if isinstance(table, TimedTable):  # by a terminal's stamps
        return table
    top = text[: text.find("X_Value")]
    dimension = re.search(r"^X_Dimension\W+(\w+)", top, re.MULTILINE)
    if table.headers[0][0] != "X_Value" or (dimension and dimension[1] != "Time"):
        return table
    if not np.isnan(table.numbers([0])).all():
        table.headers.append(["time"])
        return table
    # Delta_X comes second, since it is 1 wherever samples were written one at a time.
    found = re.search(r"^Delta_X([\t,])(.*)", top, re.MULTILINE)
    cells = found[2].replace(",", "." if found[1] == "\t" else "\t").split("\t") if found else []
    periods = {period for cell in cells for period in values(cell, ".")}
    if len(periods) != 1 or min(periods) <= 0:
        return table
    return TimedTable(table, "time", (table.lines - table.lines[0]) * periods.pop())
