"""Open each source of data as a table, whatever its format."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

from qddc_hil.data.formats import FORMATS
from qddc_hil.data.logs.log import Log
from qddc_hil.data.reading.options import Reading, log_hint
from qddc_hil.data.reading.plain_log import Samples
from qddc_hil.data.tables.file import File
from qddc_hil.data.tables.firmware_table import FirmwareTable
from qddc_hil.data.tables.table import Heading, NoColumn, Table
from qddc_hil.data.tables.text import PathLike, named, read_bytes
from qddc_hil.errors import InputError

Source = PathLike | Log


@dataclass(frozen=True)
class Opened:
    """A source's ``content``, with the ``notes`` on it so far.

    It ``is_log`` unless it holds transitions. A ``plain`` log is a user's, read by named columns.
    """

    name: str
    content: Table | Log | Samples
    heading: Heading
    notes: list[str]
    is_log: bool
    plain: bool


class Unnamed(InputError):
    """A file that does not say what its columns are was opened with none named."""


def open_source(source: Source, reading: Reading) -> Opened:
    """Open a file with the first format that recognises it, or take a log as it is."""
    if isinstance(source, Log):
        return Opened("the log", source, Heading(), [], is_log=True, plain=False)
    columns = columns_in_file(reading)
    file = _file(source, columns, reading)
    try:
        table = _table(file)
    except InputError as error:
        if isinstance(error, NoColumn) and not columns and error.name in (None, file.wanted[0]):
            raise Unnamed(f"{source}: {error}{log_hint()}") from None
        with named(source):
            raise
    plain = isinstance(table, FirmwareTable) or (bool(columns) and not table.heading.columns)
    is_log = plain or table.heading.is_log
    return Opened(file.name, table, table.heading, table.notes, is_log, plain)


def columns_in_file(reading: Reading) -> list[str]:
    """Return the columns that ``reading`` names. An input that is told as steps is not one."""
    return [*reading.get("states", ()), *(() if "step" in reading else reading.get("inputs", ()))]


def table_in(source: Source, columns: Sequence[str], reading: Reading) -> Table:
    """Return the table that holds ``columns``. Its errors do not name the file."""
    return _table(_file(source, columns, reading))


def _file(source: Source, columns: Sequence[str], reading: Reading) -> File:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"data are read from a path, or a list of paths; got {source!r}")
    content = read_bytes(source)
    return File(str(source), content, columns, reading.get("encoding"), reading.get("decimal"))


def _table(file: File) -> Table:
    return next(found for read in FORMATS if (found := read(file)))
