"""A table of text as people save it: any usual separator, with titles, units and comments."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice, pairwise

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.tables.cells import (
    COMMENT,
    MAX_LINE,
    SEPARATORS,
    TOO_LONG,
    counts_columns,
    filled,
    is_header,
    shape_of,
    split,
)
from qddc_hil.data.tables.numerals import decimal_marks, missing, number, switch_notes, values
from qddc_hil.data.tables.table import MAX_COLUMNS, MAX_ROWS, NoColumn, Table, matches, spellings
from qddc_hil.errors import InputError

PREAMBLE = 1000
_SAMPLE = 200
# The start of 1e-05, nan or inf that is no number itself: a writer was stopped there.
_CUT_NUMBER = re.compile(r"[\t;|, ][+-]?(?:[\d.]+[eE][+-]?|n|in?)$")
_ANY_COMMENT = re.compile("\n" + COMMENT.pattern)


class TextTable(Table):
    """The table under the line that names the most of the ``wanted`` columns.

    Looking for the names, rather than for the first numbers, keeps a title block with numbers of
    its own from being read as data. ``decimal`` is the decimal mark, where the file leaves doubt.
    Columns that are wanted by number need no header. The text starts at the ``place`` numbered
    ``start`` in its file.
    """

    _separator: str

    def __init__(
        self, text: str, wanted: Sequence[str], decimal: str | None, place: str, start: int
    ) -> None:
        if text.count("\n") > MAX_ROWS + PREAMBLE:
            raise InputError(f"it has more than the limit of {MAX_ROWS} rows")
        lines = text.rstrip("\n ").split("\n")
        if max(map(len, lines)) > MAX_LINE:
            raise InputError(TOO_LONG)
        self.place, self.notes, self._decimal, self._wanted = place, [], decimal, wanted
        if len(lines) > 2 and not text.endswith("\n") and _CUT_NUMBER.search(lines[-1]):
            self.notes.append(f"left out line {len(lines)}, which ends in the middle of a number")
            lines.pop()
        if (first := self._number_columns(lines[:PREAMBLE])) is not None:
            named_by = self._separator
        else:
            score, at, named_by = _best_header(lines[:PREAMBLE], wanted)
            if not score:
                raise _no_header(lines[:PREAMBLE], wanted)
            self._separator = _body_separator(lines[at + 1 : at + _SAMPLE], named_by)
            first = self._read_headers(lines, at, named_by)
        self._width = filled(self.headers[0])
        if self._width > MAX_COLUMNS:
            raise InputError(f"it has {self._width} columns; the limit is {MAX_COLUMNS}")
        self._body, self._first = lines[first:], first + start
        # Where blanks separate cells, or the header is laid out differently, only equal counts
        # show that names and cells line up.
        self._strict = " " in (self._separator, named_by) or self._separator != named_by
        self._strict |= "" in self.headers[0][1 : self._width]
        self._plain = self._is_plain()
        self.lines = np.arange(len(self._body)) + self._first
        if not self._plain:
            self.lines = np.array([line for line, _ in self._rows], dtype=np.intp)

    def numbers(self, columns: Sequence[int]) -> Array:
        if (body := self._for_numpy) is not None:
            delimiter = None if self._separator == " " else self._separator
            try:
                return np.loadtxt(
                    body, delimiter=delimiter, usecols=columns, comments=None, ndmin=2
                )
            except ValueError:
                pass
        return np.array([self._parse(column) for column in columns]).T

    def text(self, column: int) -> list[str] | None:
        given = [
            row[column] for row in self._head if column < len(row) and not missing(row[column])
        ]
        numeric = 2 * sum(bool(values(cell)) for cell in given) >= len(given)
        return None if numeric else self._cells(column)

    def _number_columns(self, lines: list[str]) -> int | None:
        """Call the columns 1, 2, …, if they are wanted so; return where the data start."""
        if not all(name.strip().isdecimal() for name in self._wanted):
            return None
        if (shape := shape_of(lines)) is None:
            return None
        # The numbers may be the columns' own names.
        near = [_names(line, shape.separator) for line in lines[: shape.first + 2]]
        for names, below in pairwise(near):
            if _score(names, self._wanted) == len(self._wanted):
                beyond = max(map(int, self._wanted)) > shape.width
                if beyond or is_header(names, below):
                    self.notes.append(
                        f"the columns go by their names in the header {', '.join(names)}"
                    )
                    return None
        self._separator = shape.separator
        self.headers = [[str(j + 1) for j in range(shape.width)]]
        for names in near[max(0, shape.first - 2) : shape.first]:
            if filled(names) == shape.width and not any(map(values, names)):
                self.headers.append(names)
        for name in self._wanted:
            self.need(name)
        if counts_columns(near[shape.first]) and shape.first + 1 < len(lines):
            self.notes.append("its first row only counts the columns, and is left out")
            return shape.first + 1
        return shape.first

    def _read_headers(self, lines: list[str], at: int, separator: str) -> int:
        """Gather the rows of names and units around line ``at``; return where the data start."""
        self.headers = [_names(lines[at], separator)]
        named_again = 0
        for first in range(at + 1, len(lines)):
            if not COMMENT.match(lines[first]) and self._holds_data(lines[first]):
                break
            names = _names(lines[first], separator)
            if _score(names, self._wanted) >= _score(self.headers[0], self._wanted):
                self.headers, at = [names], first  # the earlier one only listed the channels
                named_again += 1
            elif len(self.headers) < 4 and filled(names) > 1:
                self.headers.append(names)
        else:
            if named_again > 2:
                raise InputError(
                    "the names that you gave are in its rows, and not in a header. If each row "
                    "is one reading, head its columns with time, name and value"
                )
            raise InputError(f"there are no rows of numbers under the header on line {at + 1}")
        for line in lines[max(0, at - 3) : at]:
            names = _names(line, separator)
            if filled(names) == filled(self.headers[0]) and not any(map(values, names)):
                self.headers.append(names)
        return first

    def _holds_data(self, line: str) -> bool:
        cells = split(line, self._separator)
        given = [cells[j] for j in self._used() if j < len(cells) and not missing(cells[j])]
        return 0 < len(given) <= 2 * sum(bool(values(cell)) for cell in given)

    def _used(self) -> list[int]:
        return [j for name in self._wanted for j in matches(self.headers[0], name)]

    def _is_plain(self) -> bool:
        """Whether every line is one row with just the header's cells, so NumPy can read them."""
        body = "\n".join(self._body)
        if '"' in body or _ANY_COMMENT.search(body):
            return False
        if self._separator == " ":
            return {len(line.split()) for line in self._body} == {self._width}
        return {line.count(self._separator) for line in self._body} == {self._width - 1}

    @cached_property
    def _for_numpy(self) -> list[str] | None:
        """The lines with decimal points, if NumPy would read them as the careful path does."""
        marks = self._decimal or self._marks
        if not self._plain or "," not in marks:
            return self._body if self._plain else None
        if self._separator == "," or any("." in line for line in self._body):
            return None
        return [line.replace(",", ".") for line in self._body]

    @cached_property
    def _head(self) -> list[list[str]]:
        if self._plain:
            return [split(line, self._separator) for line in self._body[:_SAMPLE]]
        return [cells for _, cells in self._rows[:_SAMPLE]]

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        lines = ("" if COMMENT.match(line) else line for line in self._body)
        if self._separator == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        reader = csv.reader(
            (line + "\n" for line in lines), delimiter=self._separator, skipinitialspace=True
        )
        line = self._first
        try:
            for cells in reader:
                if any(
                    "\n" in cell and cell.count(self._separator) > self._width for cell in cells
                ):
                    raise csv.Error
                if self._plain or filled(cells):
                    yield line, cells
                line = self._first + reader.line_num
        except csv.Error:
            raise InputError(f"line {line} opens a quotation that is never closed") from None

    @cached_property
    def _rows(self) -> list[tuple[int, list[str]]]:
        """Each row with its line. One that is cut short or holds only words has no cells."""
        rows, used = list(self._records()), self._used()
        usual = Counter(filled(cells) for _, cells in rows).most_common(1)[0][0]
        if self._strict and usual != self._width:
            raise InputError(
                f"the header has {self._width} names, but most rows have {usual} cells"
            )
        skipped = []
        for line, cells in rows:
            given = [cells[j] for j in used if j < len(cells)]
            if not any(map(values, given)) and not all(map(missing, given)):
                self._check_repeat(line, cells)
            elif len(cells) > self._width and filled(cells) > self._width:
                raise self._too_many_cells(line, cells, usual)
            elif len(cells) >= min(usual, self._width):
                continue
            skipped.append(line)
            cells.clear()
        self.note_skipped(skipped, "too few cells or no numbers")
        return rows

    def _too_many_cells(self, line: int, cells: list[str], usual: int) -> InputError:
        causes = []
        if usual > self._width:
            causes.append("a column has no name, so add one to the header")
        if self._separator == "," and not any("." in cell and values(cell) for cell in cells):
            causes.append("decimal commas need another separator")
        counts = f"{self.place} {line} has {filled(cells)} cells, but the header has {self._width}"
        return InputError(f"{counts}: {'; or '.join(causes)}" if causes else counts)

    def _check_repeat(self, line: int, cells: list[str]) -> None:
        for name in self._wanted:
            if name.isdecimal():
                continue
            here, above = matches(cells, name), matches(self.headers[0], name)
            if here and above and here != above:
                raise InputError(f"the header on line {line} moves {name!r} to another column")

    def _cells(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for _, cells in self._rows]

    def _parse(self, column: int) -> list[float]:
        cells = self._cells(column)
        distinct = dict.fromkeys(cells, 0.0)
        marks = self._decimal or decimal_marks(distinct) or self._marks
        if not marks:
            marks = ".," if any("," in cell for cell in distinct) else "."
        for cell in distinct:
            try:
                distinct[cell] = number(cell, marks)
            except ValueError as error:
                raise InputError(
                    f"{self.place} {self._rows[cells.index(cell)][0]}, column "
                    f"{self.headers[0][column]!r}: {cell.strip()[:40]!r} {error}"
                ) from None
        self.notes += switch_notes(self.headers[0][column], distinct)
        return [distinct[cell] for cell in cells]

    @cached_property
    def _marks(self) -> str:
        """The decimal marks that the file uses, for a column that does not show its own."""
        return decimal_marks([cell for cells in self._head for cell in cells])


def names_columns(lines: Sequence[str], wanted: Sequence[str]) -> bool:
    """Return whether one of the first ``lines`` names all of ``wanted``."""
    short = [line for line in lines[:PREAMBLE] if len(line) <= MAX_LINE]
    return _best_header(short, wanted)[0] == len(wanted)


def _best_header(lines: list[str], wanted: Sequence[str]) -> tuple[int, int, str]:
    """Return the most of ``wanted`` that a line names, the first such line, and its separator."""
    best, at, named_by = 0, 0, ""
    hints = [spellings(name)[2] for name in wanted]
    for index, line in enumerate(lines):
        folded = spellings(line)[2]
        if sum(hint in folded for hint in hints) <= best:
            continue
        for separator in SEPARATORS:
            if (score := _score(_names(line, separator), wanted)) > best:
                best, at, named_by = score, index, separator
        if best == len(wanted):
            break
    return best, at, named_by


def _no_header(lines: list[str], wanted: Sequence[str]) -> InputError:
    if names := _above_numbers(lines):
        return NoColumn.among(wanted[0], names)
    worded = [
        names
        for line in islice(filter(str.strip, lines), 20)
        for separator in SEPARATORS
        if separator in line and (separator != " " or not set(line) & set(SEPARATORS[:-1]))
        if not any(map(values, names := _names(line, separator)))
    ]
    if not any(map(str.strip, lines)):
        return InputError("it is empty")
    if not worded:
        return NoColumn("it has no header row that names its columns; give them by number, from 1")
    return NoColumn.among(wanted[0], max(worded, key=filled))


def _above_numbers(lines: list[str]) -> list[str]:
    """Return the first of the rows of names and units that stand above the last numbers."""
    header: list[str] = []
    if shape := shape_of(lines):
        for line in reversed(list(filter(str.strip, lines))):
            names = _names(line, shape.separator)
            worded = not any(values(name) or (name and missing(name)) for name in names)
            if worded and filled(names) >= max(shape.width, filled(header)):
                header = names
            elif header:
                break
    return header


def _body_separator(lines: list[str], preferred: str) -> str:
    """The header's separator, unless the rows lack it, as those of numpy.savetxt may."""
    rows = [line.strip() for line in lines if line.strip() and not COMMENT.match(line)]
    for separator in preferred + SEPARATORS:
        if 2 * sum(separator in row for row in rows) >= len(rows):
            return separator
    return preferred


def _names(line: str, separator: str) -> list[str]:
    """Split a header row, which may be written as a comment."""
    mark = COMMENT.match(line)
    # A lone # before a separator is the name of a column of row numbers.
    if mark and not (separator != " " and line[mark.end() :].lstrip(" ").startswith(separator)):
        line = line[mark.end() :]
    names: list[str] = []
    for name in split(line, separator):
        if separator == " " and names and name.startswith(("(", "[")):
            names[-1] += f" {name}"
        else:
            names.append(name[1:-1] if len(name) > 2 and name[0] == name[-1] == "'" else name)
    return names


def _score(names: Sequence[str], wanted: Sequence[str]) -> int:
    forms = {form for name in names for form in spellings(name)[2:]}
    return sum(spellings(name)[2] in forms for name in wanted)
