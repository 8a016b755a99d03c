"""Columns of numbers by name, from a table of text or from named arrays."""

from __future__ import annotations

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.errors import InputError

Arrays = dict[str, NDArray[Any]]

MAX_ROWS = 2_000_000
MAX_COLUMNS = 2_000
# Every table of transitions has these.
TRANSITION_COLUMNS = ("x1", "u1", "lo1", "hi1")

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")


def spellings(name: str) -> tuple[str, ...]:
    """Return ``name`` in ever looser forms: as it is, without a unit, and both in any case."""
    name = " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").split())
    bare = _UNIT.sub("", name) or name
    return name, bare, name.casefold(), bare.casefold()


def matches(header: Sequence[str], name: str) -> list[int]:
    """Return the columns that answer to ``name`` in the strictest form in which any does."""
    exact, _, folded, _ = spellings(name)
    forms = [spellings(cell) for cell in header]
    for looseness, wanted in enumerate((exact, exact, folded, folded)):
        if found := [index for index, form in enumerate(forms) if form[looseness] == wanted]:
            return found
    return []


class NoColumn(InputError):
    """A table lacks the column ``name``, or has no names at all."""

    name: str | None = None
    header: Sequence[str] = ()

    @classmethod
    def among(cls, name: str, header: Sequence[str]) -> NoColumn:
        """Return the error for a column that is not in ``header``."""
        names = [repr(cell[:40]) for cell in header if cell]
        listed = ", ".join(names if len(names) <= 30 else [*names[:30], "…"])
        error = cls(f"there is no column {name!r}; the columns are {listed or 'unnamed'}")
        error.name, error.header = name, header
        return error


@dataclass(frozen=True)
class Heading:
    """What a file of ours says of itself. A user's file says nothing.

    ``channels`` are keywords of both ``Log`` and ``Transitions``. ``columns`` hold its numbers.
    """

    is_log: bool = False
    columns: Sequence[str] = ()
    channels: dict[str, Any] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)
    assume: dict[str, Any] = field(default_factory=dict)


class Table(ABC):
    """``headers`` are rows of names and units, the main one first. Row k is ``lines[k]``.

    ``place`` says what those numbers count, and ``notes`` what had to be skipped.
    """

    place: str
    headers: list[list[str]]
    lines: NDArray[np.intp]
    notes: list[str]
    heading = Heading()
    step_note = ""  # the note, if any, that the time does not step by the given period

    @abstractmethod
    def numbers(self, columns: Sequence[int]) -> Array:
        """Return these columns, with NaN for a missing cell."""

    @abstractmethod
    def text(self, column: int) -> list[str] | None:
        """Return a column's cells, or None if it holds numbers."""

    def find(self, name: str) -> list[int]:
        """Return the column called ``name``, or all those of an array called that."""
        for header in self.headers:
            found = matches(header, name)
            if len(found) > 1:
                places = " and ".join(str(index + 1) for index in found[:5])
                raise InputError(f"columns {places} are all called {name!r}; rename one")
            if found:
                return found
        return []

    def has(self, name: str) -> bool:
        """Return whether any column is called ``name``."""
        return any(matches(header, name) for header in self.headers) or bool(self.find(name))

    def need(self, name: str) -> list[int]:
        """Return ``find(name)``, or refuse and list the columns that there are."""
        if not (found := self.find(name)):
            raise NoColumn.among(name, self.headers[0])
        return found

    def check_filled(self, columns: Sequence[int], numbers: Array) -> None:
        """Refuse the first of ``columns`` whose ``numbers`` are all missing."""
        for j in np.flatnonzero(np.isnan(numbers).all(axis=0)).tolist():
            raise InputError(f"the column {self.headers[0][columns[j]]!r} holds no numbers")

    def labels(self, column: int) -> list[str]:
        """Return all that the header rows say of a column."""
        return [header[column] for header in self.headers if column < len(header)]

    def note_skipped(self, lines: Sequence[int], lack: str) -> None:
        """Note the ``lines`` that were skipped, if there are any."""
        if lines:
            count = "1 line" if len(lines) == 1 else f"{len(lines)} lines"
            self.notes.append(f"skipped {count} with {lack}, from line {lines[0]}")


def by_field(variables: Iterable[tuple[str, NDArray[Any]]]) -> Arrays:
    """Return named arrays, with each field of a structure as an array of its own."""
    found = [pair for name, array in variables for pair in _fields(name, array)]
    # A field goes by its own name, without its structure's, unless another array has that name.
    short = [name.rpartition(".")[2] or name for name, _ in found]
    return {
        brief if short.count(brief) == 1 else name: array
        for brief, (name, array) in zip(short, found, strict=True)
    }


def _fields(name: str, array: NDArray[Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    if array.dtype.names:
        for part in array.dtype.names:
            yield from _fields(f"{name}.{part}", array[part])
    elif array.size == 1 and isinstance(array.item(), np.ndarray):  # how loadmat wraps a field
        yield from _fields(name, array.item())
    else:
        yield name, array


class ArrayTable(Table):
    """The arrays that run along the samples. A matrix x gives the columns x1, x2, …"""

    def __init__(self, arrays: Arrays, wanted: Sequence[str]) -> None:
        usable = {name: array for name, array in arrays.items() if array.ndim in (1, 2)}
        stems = {stem for name in wanted for stem in (name, name.rstrip("0123456789"))}
        asked = [array for name, array in usable.items() if name in stems] or usable.values()
        # The sample count is the length that the arrays share, and the longer if they share two.
        shared = Counter(size for array in asked for size in set(array.shape))
        count = max(shared, key=lambda size: (size > 1, shared[size], size), default=0)
        if count > MAX_ROWS:
            raise InputError(f"it has {count} rows; the limit is {MAX_ROWS}")
        self.place, self.lines, self.notes = "row", np.arange(1, count + 1), []
        self._columns: list[NDArray[Any]] = []
        self._groups: dict[str, list[int]] = {}
        names: list[str] = []
        for name, array in arrays.items():
            if name not in usable or count not in array.shape:
                if name in stems:
                    raise InputError(
                        f"{name} has shape {array.shape}, not {count} rows of plain numbers"
                    )
                continue
            columns = array.reshape(count, -1).T if len(array) == count else array
            if len(names) + len(columns) > MAX_COLUMNS:
                if not stems & usable.keys():
                    raise NoColumn.among(wanted[0], list(usable))
                raise InputError(f"it has more than the limit of {MAX_COLUMNS} columns")
            self._groups[name] = list(range(len(names), len(names) + len(columns)))
            names += [f"{name}{j + 1}" for j in range(len(columns))] if columns[1:].size else [name]
            self._columns += list(columns)
        self.headers = [names]

    def find(self, name: str) -> list[int]:
        stem = self._groups.get(name.removesuffix("1"), [])
        return self._groups.get(name) or super().find(name) or stem[:1]

    def numbers(self, columns: Sequence[int]) -> Array:
        for index in columns:
            if self._columns[index].dtype.kind not in "biuf":
                raise InputError(f"{self.headers[0][index]} does not hold real numbers")
        return np.array([self._columns[index] for index in columns], dtype=np.float64).T

    def text(self, column: int) -> list[str] | None:
        cells = self._columns[column]
        if cells.dtype.kind == "m":
            cells = np.datetime64("2000-01-01T00:00:00") + cells
        if cells.dtype.kind == "M":
            cells = cells.astype("datetime64[ns]")
        return list(cells.astype(str).tolist()) if cells.dtype.kind in "MSU" else None


class TimedTable(Table):
    """A table with one more column, ``name``: each row's time, as a stamp or in seconds."""

    def __init__(self, table: Table, name: str, time: list[str] | Array) -> None:
        self.place, self.lines, self.notes = table.place, table.lines, table.notes
        self._table, self._time, self._column = table, time, len(table.headers[0])
        self.headers = [[*table.headers[0], name]]
        self.headers += [header[: self._column] for header in table.headers[1:]]

    def numbers(self, columns: Sequence[int]) -> Array:
        if self._column not in columns:
            return self._table.numbers(columns)
        if isinstance(self._time, list) or len(columns) > 1:
            raise InputError(f"{self.headers[0][-1]!r} is the time, not a state or an input")
        return self._time[:, None]

    def text(self, column: int) -> list[str] | None:
        if column != self._column:
            return self._table.text(column)
        return self._time if isinstance(self._time, list) else None
