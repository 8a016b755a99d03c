"""The table of a firmware's own format, which says what its columns are for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.tables.table import MAX_ROWS, Table
from qddc_hil.errors import InputError

# Logs whose clocks overlap are put this many seconds apart, which is a gap at any firmware's rate.
_APART = 60.0


@dataclass(frozen=True)
class LoggedLoop:
    """An ``output`` column, and the ``input`` column that drives it within ``limits``.

    ``setpoint`` is what the firmware aimed for, and ``section`` the loop's place in its settings.
    """

    output: str
    input: str
    limits: tuple[float, float]
    setpoint: float | None = None
    section: str | None = None


class FirmwareTable(Table):
    """Named ``columns``, of which "time" is in seconds. ``aliases`` gives some further names.

    The first of ``loops`` is the one that is meant where no column is named. A new log begins at
    each of the rows ``starts``, counted from 0. ``caution`` is for whoever takes gains from the
    file. ``before`` is the input under which each log began at rest, where the format says so.
    """

    caution = ""
    before: float | None = None

    def __init__(
        self,
        firmware: str,
        columns: Mapping[str, Array],
        loops: Sequence[LoggedLoop],
        *,
        place: str,
        lines: Sequence[int],
        starts: Sequence[int] = (),
        aliases: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        if len(lines) > MAX_ROWS:
            raise InputError(f"it has {len(lines)} rows; the limit is {MAX_ROWS}")
        self.firmware, self.loops = firmware, tuple(loops)
        self.place, self.lines, self.notes = place, np.array(lines, dtype=np.intp), []
        self.first_lines = self.lines[list(starts)]
        self._columns = list({**columns, "time": _in_sequence(columns["time"], starts)}.values())
        self.headers = [list(columns)]
        for name, others in (aliases or {}).items():
            self.headers += [
                [other if each == name else "" for each in columns] for other in others
            ]

    def numbers(self, columns: Sequence[int]) -> Array:
        return np.column_stack([self._columns[index] for index in columns])

    def text(self, column: int) -> None:
        return None

    def loop_with(self, output: str | None = None, input: str | None = None) -> LoggedLoop | None:
        """Return the first loop that has these columns, by any of their names."""
        for loop in self.loops:
            pairs = ((output, loop.output), (input, loop.input))
            if all(name is None or self.need(name) == self.need(own) for name, own in pairs):
                return loop
        return None


def _in_sequence(time: Array, starts: Sequence[int]) -> Array:
    """Return ``time`` with each log after the one before, though the clock was reset between."""
    time = time.copy()
    for row in starts:
        if row and time[row] <= time[row - 1]:
            time[row:] += time[row - 1] + _APART - time[row]
    return time
