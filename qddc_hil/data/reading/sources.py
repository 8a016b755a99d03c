"""Open each source of data as a table, whatever its format."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from qddc_hil.data.formats import stored
from qddc_hil.data.formats.binary import read_arrays
from qddc_hil.data.formats.json_records import read_json_log
from qddc_hil.data.formats.labelled import read_labelled
from qddc_hil.data.formats.labview import with_labview_time
from qddc_hil.data.formats.sheets import read_sheet
from qddc_hil.data.formats.terminal import without_prefixes
from qddc_hil.data.logs.log import Log
from qddc_hil.data.reading.options import Reading
from qddc_hil.data.tables.grid import Grid
from qddc_hil.data.tables.long_table import LongTable, long_header
from qddc_hil.data.tables.table import ArrayTable, Table, TimedTable
from qddc_hil.data.tables.text import PathLike, decode, read_bytes
from qddc_hil.data.tables.text_table import PREAMBLE, TextTable
from qddc_hil.errors import InputError

Source = PathLike | Log

LOG_HINT = ". If this is a time log, name its columns with --states and --inputs"
_TABLE_COLUMNS = ("x1", "u1", "lo1", "hi1")


@dataclass(frozen=True)
class Opened:
    """A source's ``content``, and its ``heading`` if it is a file of ours.

    ``plain`` says that it is a user's time log, whose columns the reading options name.
    """

    name: str
    content: Table | Log
    heading: dict[str, Any] | None = None
    plain: bool = False

    @property
    def is_log(self) -> bool:
        """Whether it is a time log of any kind, and not a table of transitions."""
        if self.heading:
            return bool(self.heading["format"] == stored.LOG)
        return self.plain or isinstance(self.content, Log)

    @property
    def stored_reading(self) -> Reading:
        """The reading options that a file of ours holds."""
        return dict(self.heading["reading"]) if self.heading else {}

    @property
    def notes(self) -> list[str]:
        """What has been said of it so far."""
        return [] if isinstance(self.content, Log) else self.content.notes

    @contextmanager
    def named(self) -> Iterator[None]:
        """Put the source's name before the message of an ``InputError``."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None


def open_sources(paths: Source | Sequence[Source], reading: Reading) -> list[Opened]:
    """Open one source, or each of a list."""
    sources = list(paths) if isinstance(paths, list | tuple) else [paths]
    opened = []
    for source in sources:
        if not isinstance(source, str | os.PathLike | Log):
            raise InputError(f"data are read from a path, or a list of paths; got {source!r}")
        if isinstance(source, Log):
            opened.append(Opened("the log", source))
            continue
        table, heading = _open(source, reading)
        opened.append(Opened(str(source), table, heading, "states" in reading and not heading))
    return opened


def _open(source: PathLike, reading: Reading) -> tuple[Table, dict[str, Any] | None]:
    """Return a file's table, and its heading if it is one of ours."""
    content = read_bytes(source)
    wanted = [*reading.get("states", ()), *reading.get("inputs", ())] or list(_TABLE_COLUMNS)
    sheet = read_sheet(content, source, wanted)
    arrays = None if sheet else read_arrays(content, source)
    text = ""
    if arrays is None and sheet is None:
        # Digits are the same in every legacy code page; only a name can come out wrong, and then
        # it is not found.
        text = decode(content, source, reading.get("encoding"), "cp1252")
    try:
        if sheet:
            return _table(sheet, wanted, reading), None
        first = text.lstrip().partition("\n")[0]
        heading = stored.parse_heading(str(arrays.get(stored.HEADING_KEY)) if arrays else first)
        if heading and heading["format"] == stored.LOG:
            wanted = stored.log_columns(heading["states"], heading["inputs"])
        elif heading:
            wanted = list(_TABLE_COLUMNS)
        if arrays is not None:
            return ArrayTable(arrays, wanted), heading
        if heading:  # its names and numbers must not pass for a header
            return TextTable(text.replace(first, "", 1), wanted, reading.get("decimal")), heading
        return _from_text(text, wanted, reading), None
    except InputError as error:
        unnamed = "no column 'x1'" in str(error) or "no header row" in str(error)
        hint = LOG_HINT if unnamed and "states" not in reading else ""
        raise InputError(f"{source}: {error}{hint}") from None


def _from_text(text: str, wanted: Sequence[str], reading: Reading) -> Table:
    text, stamps = without_prefixes(text, wanted)
    grid = read_json_log(text) or read_labelled(text, wanted) or Grid(text)
    table = _table(grid, wanted, reading)
    table.notes += grid.notes
    if stamps and grid.place == "line" and not isinstance(table, LongTable):
        return TimedTable(table, "terminal time", [stamps[line - 1] for line in table.lines])
    if text.startswith("LabVIEW Measurement"):
        return with_labview_time(table, text)
    return table


def _table(grid: Grid, wanted: Sequence[str], reading: Reading) -> Table:
    top = grid.text.split("\n", PREAMBLE)[:PREAMBLE]
    if "states" in reading and (header := long_header(top, wanted)):
        return LongTable(grid, header, [name.strip() for name in wanted], reading.get("decimal"))
    return TextTable(grid.text, wanted, reading.get("decimal"), grid.place, grid.first)
