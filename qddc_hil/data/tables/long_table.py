"""A long table: one row for each reading, with the channel's name in a column."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qddc_hil.data.tables.cells import SEPARATORS, filled, split, tabbed
from qddc_hil.data.tables.numerals import missing, values
from qddc_hil.data.tables.table import NoColumn, matches
from qddc_hil.data.tables.text_table import PREAMBLE, TextTable, names_columns
from qddc_hil.errors import InputError

# The first that a header holds is taken.
_NAMES = (
    "entity_id",
    "_field",
    "field",
    "topic",
    "variable",
    "signal",
    "channel",
    "tag",
    "metric",
    "parameter",
    "sensor",
    "sensor_id",
    "entity",
    "name",
    "key",
    "measurement",
)
_VALUES = ("value", "_value", "state", "reading", "payload", "val")
# Home Assistant's, which say that a row is written only on a change.
_CHANGE_TIMES = ("last_changed", "last_updated")
_SEARCHED = 50


@dataclass(frozen=True)
class LongHeader:
    """The header's index among the lines, and the columns of the channel's name and value."""

    at: int
    separator: str
    name: int
    value: int


def long_header(lines: Sequence[str], wanted: Sequence[str]) -> LongHeader | None:
    """Return the header of a long table, unless some line names the ``wanted`` columns."""
    for at, line in enumerate(lines[:_SEARCHED]):
        if not any(word in line.casefold() for word in _VALUES):
            continue
        for separator in SEPARATORS:
            cells = _keys(split(line, separator))
            name = [j for word in _NAMES for j in matches(cells, word)]
            value = [j for word in _VALUES for j in matches(cells, word)]
            if name and value and sum(map(bool, cells)) > 2:
                header = LongHeader(at, separator, name[0], value[0])
                # A reading's row names its channel, which may be all that is wanted.
                others = [each for each in lines[:PREAMBLE] if not _is_reading(each, header)]
                if not names_columns(others, wanted):
                    return header
    return None


def _is_reading(line: str, header: LongHeader) -> bool:
    cells = split(line, header.separator)[header.value :]
    return bool(cells) and (bool(values(cells[0])) or missing(cells[0]))


class LongTable(TextTable):
    """The rows of the ``wanted`` channels, with a column for each.

    Row k is a reading of the column ``owners[k]`` alone. ``on_change`` says that the file states
    that its rows are changes.
    """

    def __init__(
        self,
        text: str,
        wanted: Sequence[str],
        decimal: str | None,
        place: str,
        start: int,
        header: LongHeader,
    ) -> None:
        lines = text.split("\n")[header.at :]
        first = start + header.at
        names, *rows = (split(line, header.separator) for line in lines)
        names = names[: filled(names)]
        others = [j for j in range(len(names)) if j not in (header.name, header.value)]
        channels = _channels(rows, header.name, wanted)
        spread = [[*(names[j] for j in others), *wanted]]
        owners = np.zeros(len(lines), dtype=np.intp)
        started = False
        for index, row in enumerate(rows, 1):
            spread.append([])
            if len(row) <= header.name or row[header.name] not in channels:
                continue
            where = f"{place} {first + index}"
            if any(row[len(names) :]):
                raise InputError(f"{where} has {len(row)} cells, but the header has {len(names)}")
            if len(row) <= max(header.value, others[0]):
                continue  # cut short
            row += [""] * (len(names) - len(row))
            cell, channel = row[header.value], channels[row[header.name]]
            if not values(cell) and not missing(cell):
                raise InputError(f"{where}, {wanted[channel]!r}: {cell[:40]!r} is not a number")
            started = started or not missing(cell)
            if started:
                cells = [cell if k == channel else "" for k in range(len(wanted))]
                spread[-1] = [*(row[j] for j in others), *cells]
                owners[index] = len(others) + channel
        super().__init__(tabbed(spread), wanted, decimal, place, first)
        self.owners = owners[self.lines - first]
        stamps = [j for word in _CHANGE_TIMES for j in matches(_keys(self.headers[0]), word)]
        self.on_change = bool(stamps)
        if stamps:
            self.headers.append([*[""] * stamps[0], "time"])


def _keys(names: Sequence[str]) -> list[str]:
    """Spell "Entity ID" as "Entity_ID", and keep the blank before a unit."""
    return [re.sub(r"(?<=\w)[ -](?=\w)", "_", name) for name in names]


def _channels(rows: list[list[str]], column: int, wanted: Sequence[str]) -> dict[str, int]:
    """Return the name that each of ``wanted`` has in the file, with its index in ``wanted``."""
    present = list(dict.fromkeys(row[column] for row in rows if len(row) > column))
    channels = {}
    for index, name in enumerate(wanted):
        found = matches(present, name)
        if len(found) != 1:
            raise NoColumn.among(name, present)
        if present[found[0]] in channels:
            raise InputError(f"the column {name!r} is named twice")
        channels[present[found[0]]] = index
    return channels
