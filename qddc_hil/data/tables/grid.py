"""Cells from any format as tab-separated text, so that one reader settles names and numbers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from qddc_hil.data.tables.table import MAX_COLUMNS
from qddc_hil.errors import InputError

_LAYOUT = str.maketrans(dict.fromkeys('\t\n\r"', " "))


@dataclass(frozen=True)
class Grid:
    """A table as ``text``, whose first line is the ``place`` numbered ``first`` in its file."""

    text: str
    place: str = "line"
    first: int = 1
    notes: tuple[str, ...] = ()

    def noting_skipped(self, skipped: Sequence[int]) -> Grid:
        """Return it with a note of the lines that were ``skipped``, if there are any."""
        if not skipped:
            return self
        count = "1 line" if len(skipped) == 1 else f"{len(skipped)} lines"
        return replace(self, notes=(f"skipped {count} with no sample, from line {skipped[0]}",))


def from_rows(rows: Iterable[Iterable[str]], place: str, first: int) -> Grid:
    """Return ``rows`` of cells, one to a line."""
    joined = ("\t".join(cell.translate(_LAYOUT) for cell in row) for row in rows)
    lines = (line if line.strip() else "" for line in joined)
    return Grid("\n".join(lines) + "\n", place, first)


def from_records(records: Sequence[Mapping[str, str]], place: str) -> Grid:
    """Return ``records``, numbered from 1, under a header of their keys."""
    names = list(dict.fromkeys(name for record in records for name in record))
    if len(names) > MAX_COLUMNS:
        raise InputError(f"it has {len(names)} columns; the limit is {MAX_COLUMNS}")
    rows = ([record.get(name, "") for name in names] if record else [] for record in records)
    return from_rows([names, *rows], place, first=0)
