"""A file as every format sees it, and the steps that formats share."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from qddc_hil.data.tables.cells import tabbed
from qddc_hil.data.tables.long_table import LongTable, long_header
from qddc_hil.data.tables.table import MAX_COLUMNS, MAX_ROWS, TRANSITION_COLUMNS, Table, TimedTable
from qddc_hil.data.tables.text import MAX_BYTES, Unreadable, decode, mostly
from qddc_hil.data.tables.text_table import PREAMBLE, TextTable, names_columns
from qddc_hil.errors import InputError

ZIP = b"PK\x03\x04"

_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save the sheet as CSV or .xlsx",
    b"\x1f\x8b": "compressed; unpack it first",
    b"\x93NUMPY": "one array with no name; use numpy.savez(file, name=array, …)",
    b"\x89HDF": "an HDF5 file; save it as CSV, .npz or .mat",
    b"PAR1": "a Parquet file, which holds a table and not named arrays",  # given as a model
}
_COLOUR = re.compile(r"\x1b\[[\d;?]*[A-Za-z]")
_STAMP = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T])?\d\d?:\d\d:\d\d(?:[.:]\d+|,\d{3}(?=[\] ]))?Z?"
_ARROW = re.compile("[>→]")
# A stamp with no mark after it is a table's first cell, unless a label or a record follows.
_PREFIX = re.compile(
    rf"\s*(?:\[({_STAMP})\](?![,;|]) ?|({_STAMP})(?: ?(?:->|>|→) ?|:? +(?={{|[^\W\d][\w ]*[:=])))"
)


@dataclass(frozen=True)
class File:
    """A file's bytes, with the ``columns`` of a time log if the user named them."""

    name: str
    content: bytes
    columns: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None

    @property
    def wanted(self) -> Sequence[str]:
        """The columns to look for."""
        return self.columns or TRANSITION_COLUMNS

    @cached_property
    def text(self) -> str:
        """The content as text. A file that is not text is refused."""
        for magic, verdict in _NOT_TEXT.items():
            if self.content.startswith(magic):
                raise Unreadable(f"{self.name} is {verdict}")
        # Digits are the same in every legacy code page; only a name can come out wrong, and then
        # it is not found.
        return decode(self.content, self.name, self.encoding, "cp1252")

    @property
    def printed(self) -> str:
        """The text without the colours and stamps that a serial terminal added."""
        return self._capture[0]

    @cached_property
    def _capture(self) -> tuple[str, list[str] | None]:
        return _without_prefixes(self.text, self.wanted)

    def table(self, text: str, place: str = "line", start: int = 1) -> Table:
        """Return the table in ``text``, which begins at the "line" or "row" numbered ``start``."""
        top = text.split("\n", PREAMBLE)[:PREAMBLE]
        if self.columns and (header := long_header(top, self.wanted)):
            names = [name.strip() for name in self.wanted]
            return LongTable(text, names, self.decimal, place, start, header)
        table = TextTable(text, self.wanted, self.decimal, place, start)
        if place == "line" and (stamps := self._capture[1]):
            return TimedTable(table, "terminal time", [stamps[line - 1] for line in table.lines])
        return table

    def table_of(
        self, records: Sequence[Mapping[str, str]], place: str, skipped: Sequence[int] = ()
    ) -> Table:
        """Return the table of ``records``, one for each line or row, and note those ``skipped``."""
        names = list(dict.fromkeys(name for record in records for name in record))
        if len(names) > MAX_COLUMNS:
            raise InputError(f"it has {len(names)} columns; the limit is {MAX_COLUMNS}")
        rows = ([record.get(name, "") for name in names] if record else [] for record in records)
        table = self.table(tabbed([names, *rows]), place, start=0)
        table.note_skipped(skipped, "no sample")
        return table

    @contextmanager
    def unpacking(self) -> Iterator[None]:
        """Turn whatever goes wrong in another library's reader into an error that names it."""
        try:
            yield
        except InputError as error:
            raise Unreadable(f"{self.name} {error}") from None
        except ImportError as error:
            raise Unreadable(
                f"{self.name} needs the package {error.name} to be read; install it with "
                "pip install 'qddc-hil[files]'"
            ) from None
        except Exception as error:  # a damaged archive fails in more ways than are documented
            raise Unreadable(f"{self.name} is damaged: {error}") from None


def check_size(size: int) -> None:
    """Refuse a file that unpacks to ``size`` bytes, if that is past the limit."""
    if size > MAX_BYTES:
        raise InputError(f"unpacks to more than the limit of {MAX_BYTES >> 20} MB")


def check_shape(rows: int, columns: int) -> None:
    """Refuse a file that unpacks to a table past the limits."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(f"has more than the limit of {MAX_ROWS} rows or {MAX_COLUMNS} columns")
    check_size(8 * rows * columns)


def _without_prefixes(text: str, wanted: Sequence[str]) -> tuple[str, list[str] | None]:
    """Return the device's own text, and each line's stamp if a serial terminal wrote them."""
    if "\x1b" in text:
        text = _COLOUR.sub("", text)
    if not mostly(text, _PREFIX.match):
        return text, None
    lines = text.split("\n")
    found = [_PREFIX.match(line) for line in lines]
    unstamped = [line for line, prefix in zip(lines, found, strict=True) if not prefix]
    if not mostly(text, _ARROW.search) and names_columns(unstamped, wanted):
        return text, None  # a header with no stamp names the stamps' column too
    stamps, days, last = [], 0, ""
    for row, prefix in enumerate(found):
        stamp = (prefix[1] or prefix[2]) if prefix else ""
        if prefix:
            lines[row] = lines[row][prefix.end() :]
            if last.startswith("23:") and stamp.startswith(("00:", "0:")):
                days += 1
            last = stamp
        stamps.append(f"{days} days {stamp}" if days and stamp else stamp)
    return "\n".join(lines), stamps
