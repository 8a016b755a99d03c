"""A log whose columns were not named: what it holds, and a guess at the loop."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.reading.options import Reading, step_hint
from qddc_hil.data.reading.sources import Source, table_in
from qddc_hil.data.reading.stamps import is_clock, words_in
from qddc_hil.data.tables.table import NoColumn, Table, matches
from qddc_hil.data.tables.text import named
from qddc_hil.errors import Incomplete, InputError
from qddc_hil.options import either, option

# No file has this column, and so every format answers with the names that it does have.
_NO_SUCH_COLUMN = "?no such column?"
_LISTED = 30
_INPUT_WORDS = {"u", "q", "op", "co", "mv", "pwm", "duty", "power", "heat", "heater", "drive"}
_INPUT_WORDS |= {"volts", "voltage", "cmd", "command", "throttle", "esc", "valve", "pump"}
_INPUT_WORDS |= {"switch", "relay", "number", "effort", "control"}
_OUTPUT_WORDS = {"y", "t", "pv", "temp", "temperature", "speed", "velocity", "rpm", "position"}
_OUTPUT_WORDS |= {"angle", "level", "pressure", "flow", "humidity", "measured"}
_OTHER_WORDS = {"sp", "set", "setpoint", "target", "ref", "reference", "error", "ambient"}
_OTHER_WORDS |= {"outside", "outdoor"}
# Those of common actuators, narrowest first: a share, volts, per cent, a PWM, and a servo's pulse.
_USUAL_LIMITS = (
    *((0.0, high) for high in (1.0, 5.0, 12.0, 100.0, 255.0)),
    (1000.0, 2000.0),
    *((0.0, high) for high in (1023.0, 4095.0)),
    *((-high, high) for high in (1.0, 5.0, 12.0, 100.0, 255.0, 1023.0)),
)


@dataclass(frozen=True, eq=False)
class _Column:
    """A column's known ``values``. A ``clock`` is a time or a counter."""

    name: str
    values: Array
    clock: bool

    @property
    def moves(self) -> bool:
        return not self.clock and len(self.values) > 1 and bool(np.ptp(self.values) > 0)

    @property
    def is_one_step(self) -> bool:
        """Whether it looks like an input that was switched on just as the log began."""
        steady = not self.clock and not self.moves and bool(self.values.any())
        return steady and self.has_word(_INPUT_WORDS)

    @property
    def abruptness(self) -> float:
        """Its usual change as a share of its range. An input jumps, and its output follows."""
        if not self.moves:
            return 0.0
        changes = np.abs(np.diff(self.values))
        return float(changes @ changes / changes.sum() / np.ptp(self.values))

    def has_word(self, words: set[str]) -> bool:
        return bool(words & set(words_in([self.name])))

    def hint(self) -> str:
        if self.clock:
            return "the time, or a counter"
        if not self.moves:
            return f"always {self.values[0]:g}" if len(self.values) else "no numbers"
        count = len(np.unique(self.values))
        return f"{self.values.min():g} to {self.values.max():g}, {count} different values"


def unnamed_columns(sources: Sequence[Source], reading: Reading) -> Incomplete:
    """Return the error that lists the columns of ``sources``, and guesses those of the loop."""
    columns: dict[str, _Column] = {}
    lines = []
    for source in sources:
        with named(source):
            found = _columns(source, reading)
        if any(column.name not in columns for column in found):
            width = max(len(column.name) for column in found[:_LISTED])
            lines.append(f"{source} has these columns:")
            lines += [f"  {each.name:{width}}  {each.hint()}" for each in found[:_LISTED]]
            lines += [f"  and {len(found) - _LISTED} more"] if found[_LISTED:] else []
        columns = {column.name: column for column in found} | columns
    ask = f"name the log's columns with {option('states')} and {option('inputs')}."
    if "step" in reading:
        ask = f"name the log's output with {option('states')}."
    guess = _guess([each for each in columns.values() if each.moves or each.is_one_step], reading)
    if not guess and sum(column.moves for column in columns.values()) == 1:
        lines.append(
            f"Only one of them moves. If the input was not logged, {step_hint()}. If it is in "
            "another file, give that file too."
        )
    if guess and (clock := _unnamed_clock(list(columns.values()), reading)):
        guess["time"] = clock
    if guess:
        names = [str(source) for source in sources]
        files = repr(names[0] if len(names) == 1 else names)
        keywords = ", ".join(f"{key}={value!r}" for key, value in guess.items())
        lines += either(
            command="", python=f"A guess:\n  qddc.tune({files}, {keywords})"
        ).splitlines()
    return Incomplete("\n".join([f"{ask} {lines[0]}", *lines[1:]]), guess)


def _columns(source: Source, reading: Reading) -> list[_Column]:
    """Return a file's columns. Some formats give only those that are asked for by name."""
    try:
        names = table_in(source, [_NO_SUCH_COLUMN], reading).headers[0]
    except NoColumn as error:
        names = list(error.header) or ["1"]
    found: dict[str, _Column] = {}
    first_error = None
    for name in filter(None, names[:_LISTED]):
        try:
            if not matches(list(found), name) and f"{name}1" not in found:
                found = {
                    each.name: each for each in _each(table_in(source, [name], reading))
                } | found
        except InputError as error:
            first_error = first_error or error
    if not found:
        raise first_error or InputError("it has no columns")
    order = {name: index for index, name in enumerate(names)}
    return sorted(found.values(), key=lambda column: order.get(column.name, len(order)))


def _each(table: Table) -> Iterator[_Column]:
    for index, name in enumerate(table.headers[0]):
        values = np.zeros(0)
        with suppress(InputError):  # it holds words
            values = table.numbers([index])[:, 0]
        if name:
            yield _Column(name, values[np.isfinite(values)], is_clock(table, index))


def _guess(usable: list[_Column], reading: Reading) -> dict[str, object]:
    """Return the keywords of ``tune`` that are missing, or none if there are too few columns."""
    names = [column.name for column in usable]
    given = {
        key: [usable[index] for name in reading.get(key, ()) for index in matches(names, name)]
        for key in ("states", "inputs")
    }
    free = [column for column in usable if column not in given["states"] + given["inputs"]]
    free = [column for column in free if not column.has_word(_OTHER_WORDS)] or free
    inputs, guess = given["inputs"], dict[str, object]()
    if "inputs" not in reading and free:
        inputs = [max(free, key=_like_an_input)]
        free.remove(inputs[0])
        guess["inputs"] = inputs[0].name
    free = [column for column in free if column.moves]
    if "states" not in reading and free:
        guess = {"outputs": max(free, key=_like_an_output).name, **guess}
    if len(guess) < len({"states", "inputs"} - reading.keys()):
        return {}
    levels = [level for step in reading.get("step", ()) for level in step[:2]]
    if levels or len(inputs) == 1:
        guess["limits"] = _limits(np.array(levels) if levels else inputs[0].values)
    if len(inputs) == 1 and inputs[0].is_one_step and "before" not in reading:
        guess["before"] = 0
    return guess


def _like_an_input(column: _Column) -> tuple[int, float]:
    return column.has_word(_INPUT_WORDS) - column.has_word(_OUTPUT_WORDS), column.abruptness


def _like_an_output(column: _Column) -> tuple[int, float]:
    return column.has_word(_OUTPUT_WORDS) - column.has_word(_INPUT_WORDS), -column.abruptness


def _limits(values: Array) -> tuple[float, float]:
    least, most = float(values.min()), float(values.max())
    holding = (pair for pair in _USUAL_LIMITS if pair[0] <= least and most <= pair[1])
    return next(holding, (least, most))


def _unnamed_clock(columns: Sequence[_Column], reading: Reading) -> str | None:
    """In a file with no header, the time is not found by its name."""
    numbered = all(column.name.isdecimal() for column in columns)
    if numbered and not {"time", "dt"} & reading.keys():
        return next((column.name for column in columns if column.clock), None)
    return None
