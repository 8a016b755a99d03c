"""Between lines of text and their cells."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence

from qddc_hil.errors import InputError

SEPARATORS = "\t;|, "
MAX_LINE = 100_000
TOO_LONG = f"it has a line longer than the limit of {MAX_LINE} characters"

_LAYOUT = str.maketrans(dict.fromkeys('\t\n\r"', " "))


def split(line: str, separator: str) -> list[str]:
    """Return the cells of one line."""
    if len(line) > MAX_LINE:
        raise InputError(TOO_LONG)
    if separator == " ":
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def filled(cells: Sequence[str]) -> int:
    """Return the number of cells, without the empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def tabbed(rows: Iterable[Iterable[str]]) -> str:
    """Return ``rows`` as tab-separated text, so that one reader settles names and numbers."""
    lines = ("\t".join(cell.translate(_LAYOUT) for cell in row) for row in rows)
    return "\n".join(line if line.strip() else "" for line in lines) + "\n"
