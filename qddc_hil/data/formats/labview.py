"""LabVIEW measurement files, whose time is ``X_Value``, or else steps of ``Delta_X``."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.tables.file import File
from qddc_hil.data.tables.numerals import values
from qddc_hil.data.tables.table import Table, TimedTable


@dataclass(frozen=True)
class _Segment:
    """The ``line`` that names its columns, its Date and Time, and its X0."""

    line: int
    day: int
    seconds: float
    x0: float


def read(file: File) -> Table | None:
    text = file.printed
    if not text.startswith("LabVIEW Measurement"):
        return None
    lines, segments = _without_later_headers(text.split("\n"))
    table = file.table("\n".join(lines))
    if isinstance(table, TimedTable):  # by a terminal's stamps
        return table
    top = text[: text.find("X_Value")]
    dimension = re.search(r"^X_Dimension\W+(\w+)", top, re.MULTILINE)
    if not segments or table.headers[0][0] != "X_Value" or (dimension and dimension[1] != "Time"):
        return table
    if not np.isnan(time := table.numbers([0])[:, 0]).all():
        if len(segments) > 1 and (np.diff(time) < 0).any():
            # Each segment counts from its own Date and Time.
            return TimedTable(table, "time", time + _each_row(table, segments, with_x0=False)[1])
        table.headers.append(["time"])
        return table
    # Delta_X comes second, since it is 1 wherever samples were written one at a time.
    found = re.search(r"^Delta_X([\t,])(.*)", top, re.MULTILINE)
    cells = found[2].replace(",", "." if found[1] == "\t" else "\t").split("\t") if found else []
    periods = {period for cell in cells for period in values(cell, ".")}
    if len(periods) != 1 or min(periods) <= 0:
        return table
    rows, start = _each_row(table, segments, with_x0=True)
    return TimedTable(table, "time", start + rows * periods.pop())


def _without_later_headers(lines: list[str]) -> tuple[list[str], list[_Segment]]:
    """Blank the header that each further segment repeats, and return every segment."""
    lines, segments, top = list(lines), [], 0
    names = None
    for index, line in enumerate(lines):
        if re.match(r"Channels[\t,]", line):
            top = index
        elif line.startswith("X_Value"):
            segments.append(_segment(lines[top:index], index + 1))
            if names is not None and top:
                # Names that differ from the first stay, for the table to judge.
                stop = index + 1 if line == names else index
                lines[top:stop] = [""] * (stop - top)
            names, top = names or line, 0
    return lines, segments


def _segment(header: list[str], line: int) -> _Segment:
    fields = {}
    for row in header:
        key, *cells = row.split("\t" if "\t" in row else ",")
        fields[key] = cells[0].replace(",", ".") if cells else ""
    try:
        hours, minutes, seconds = map(float, fields["Time"].split(":"))
        day = date.fromisoformat(fields["Date"].replace("/", "-")).toordinal()
    except (KeyError, ValueError):
        hours = minutes = seconds = day = 0
    x0 = min(values(fields.get("X0", ""), "."), default=0.0)
    return _Segment(line, day, 3600 * hours + 60 * minutes + seconds, x0)


def _each_row(table: Table, segments: list[_Segment], with_x0: bool) -> tuple[Array, Array]:
    """Return each row's number in its segment, and that segment's start in seconds."""
    first = segments[0]
    starts = np.array([86400 * (s.day - first.day) + s.seconds - first.seconds for s in segments])
    x0 = np.array([each.x0 - first.x0 for each in segments])
    if with_x0 and x0.any():  # it runs on from one segment to the next, or else it stays
        starts = x0
    headers = np.array([each.line for each in segments])
    index = np.maximum(np.searchsorted(headers, table.lines) - 1, 0)
    first_rows = table.lines[np.searchsorted(index, index)]
    return (table.lines - first_rows).astype(np.float64), starts[index]
