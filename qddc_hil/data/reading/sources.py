"""Open each source of data as a table, whatever its format."""

from __future__ import annotations

import os
from dataclasses import dataclass

from qddc_hil.data.formats import FORMATS
from qddc_hil.data.logs.log import Log
from qddc_hil.data.reading.options import Reading, log_hint
from qddc_hil.data.tables.file import File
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
    content: Table | Log
    heading: Heading
    notes: list[str]
    is_log: bool
    plain: bool


def open_source(source: Source, reading: Reading) -> Opened:
    """Open a file with the first format that recognises it, or take a log as it is."""
    if isinstance(source, Log):
        return Opened("the log", source, Heading(), [], is_log=True, plain=False)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"data are read from a path, or a list of paths; got {source!r}")
    columns = [*reading.get("states", ()), *reading.get("inputs", ())]
    content = read_bytes(source)
    file = File(str(source), content, columns, reading.get("encoding"), reading.get("decimal"))
    with named(source):
        try:
            table = next(found for read in FORMATS if (found := read(file)))
        except NoColumn as error:
            if columns or error.name not in (None, file.wanted[0]):
                raise
            raise InputError(f"{error}{log_hint()}") from None
    plain = bool(columns) and not table.heading.columns
    is_log = plain or table.heading.is_log
    return Opened(file.name, table, table.heading, table.notes, is_log, plain)
