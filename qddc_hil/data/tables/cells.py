"""Lines of text as cells, and where the rows start in a table that may have no header."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from qddc_hil.data.tables.numerals import SPREADSHEET_ERROR, missing, values
from qddc_hil.errors import InputError

SEPARATORS = "\t;|, "
MAX_LINE = 100_000
TOO_LONG = f"it has a line longer than the limit of {MAX_LINE} characters"
COMMENT = re.compile(rf"[ \t]*(?!{SPREADSHEET_ERROR})(?:#|%|//)+")

_SAMPLE = 100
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


@dataclass(frozen=True)
class Shape:
    """The index of the first row of numbers, its separator, and its count of cells."""

    first: int
    separator: str
    width: int


def shape_of(lines: Sequence[str]) -> Shape | None:
    """Return the shape of the rows of numbers that end ``lines``, or None if there are none."""
    lines = ["" if COMMENT.match(line) else line for line in lines]
    sample = [line for line in lines if line.strip()][-_SAMPLE:]
    separators = SEPARATORS
    # In "1,5 200,5" the blank separates, though "5 200" could be a number.
    if sum(bool(re.fullmatch(r"\s*[-\d,]*\d +[-\d][-\d, ]*", line)) for line in sample) > 1:
        separators = " " + separators
    best, shape = 0.0, None
    for separator in separators:
        rows = [_cells(line, separator) for line in sample]
        widths = Counter(len(row) for row in rows if len(row) > 1 and _numeric(row))
        if not widths or 2 * widths.total() < len(rows):
            continue
        width = widths.most_common(1)[0][0]
        share = sum(bool(values(cell)) for row in rows for cell in row) / sum(map(len, rows))
        if share > best:
            cells = (_cells(line, separator) for line in lines)
            first = next(k for k, row in enumerate(cells) if len(row) == width and _numeric(row))
            best, shape = share, Shape(first, separator, width)
    return shape


def is_header(cells: Sequence[str], below: Sequence[str]) -> bool:
    """Return whether a line with numbers in it names the columns of the row ``below``."""
    if counts_columns(cells):
        return True
    return any(_word(cell) and not _word(under) for cell, under in zip(cells, below, strict=False))


def counts_columns(cells: Sequence[str]) -> bool:
    """Return whether ``cells`` are 0, 1, 2, … or 1, 2, …, as pandas heads unnamed columns."""
    given = [cell for cell in cells if cell]
    return any(given == [str(start + k) for k in range(len(given))] for start in (0, 1))


def _word(cell: str) -> bool:
    return cell[:1].isalpha() and not values(cell) and not missing(cell)


def _numeric(row: Sequence[str]) -> bool:
    return 2 * sum(bool(values(cell)) for cell in row) >= max(len(row), 3)


def _cells(line: str, separator: str) -> list[str]:
    cells = split(line, separator)
    return cells[: filled(cells)]
