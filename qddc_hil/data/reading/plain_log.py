"""The readings, inputs and times in a user's table, as one row for each sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array, per_channel
from qddc_hil.data.logs.held import SAME_TIME
from qddc_hil.data.logs.log import SAME_PERIOD, gaps_in, period_of
from qddc_hil.data.reading.changes import (
    Channel,
    Flags,
    polling_period,
    quiet_intervals,
    sample_times,
    without_hourly_means,
)
from qddc_hil.data.reading.options import DETECTED, Reading
from qddc_hil.data.reading.stamps import read_time
from qddc_hil.data.tables.long_table import LongTable
from qddc_hil.data.tables.table import Table
from qddc_hil.errors import InputError
from qddc_hil.options import option


@dataclass(frozen=True, eq=False, kw_only=True)
class Samples:
    """One row per sample, from the ``place`` numbered ``lines``.

    ``time`` is in seconds, or else is a mere count. ``held`` says that the file gave only changes.
    In the rows that are ``averaged``, an input changes before the next row, and ``u`` is its mean.
    """

    x: Array
    u: Array
    time: Array
    in_seconds: bool
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    lines: NDArray[np.intp]
    place: str
    held: bool = False
    averaged: Flags | None = None


def read_plain(table: Table, reading: Reading, dated: bool = False) -> Samples:
    """Return the columns that ``reading`` names, and their times, perhaps ``dated`` from 1970."""
    rows, used = _rows(table, reading, dated)
    stated = reading.get("change_only", DETECTED)
    if np.isnan(rows.time).all() or (not rows.in_seconds and np.array_equal(rows.time, rows.lines)):
        if isinstance(table, LongTable) or stated is True:
            raise InputError(
                f"a long or change-only log needs a time column; name it with {option('time')}"
            )
        return rows
    if isinstance(table, LongTable):
        return _from_long(rows, table, used, reading)
    return rows if stated is False else _from_changes(rows, table, reading)


def read_input(table: Table, name: str, reading: Reading, period: float) -> Channel:
    """Return an input at its own times, for the log of another file that has this ``period``."""
    rows, _ = _rows(table, {**reading, "states": [], "inputs": [name]}, dated=True)
    check_timed(rows)
    channel = _channel(rows, name, rows.u[:, 0], ~np.isnan(rows.time))
    on_change = isinstance(table, LongTable) and table.on_change
    stated = reading.get("change_only", DETECTED)
    return replace(channel, held=_input_holds(channel, period, stated, on_change))


def check_timed(rows: Samples) -> None:
    """Refuse rows that cannot be joined with another file's."""
    if not rows.in_seconds or np.isnan(rows.time).all():
        raise InputError(
            "files are joined by their times, and it has none in seconds; name the column with "
            f"{option('time')}"
        )


def _rows(table: Table, reading: Reading, dated: bool) -> tuple[Samples, list[int]]:
    """Return the table's own rows, and the columns that they are from."""
    columns: dict[str, list[int]] = {}
    names: dict[str, list[str]] = {}
    for key in ("states", "inputs"):
        found = [(name.strip(), table.need(name)) for name in reading[key]]
        columns[key] = [j for _, group in found for j in group]
        names[key] = [table.headers[0][j] if g[1:] else name for name, g in found for j in g]
    used = columns["states"] + columns["inputs"]
    for j in used:
        if used.count(j) > 1:
            raise InputError(f"the column {table.headers[0][j]!r} is named twice")
    numbers = table.numbers(used)
    numbers[np.isinf(numbers)] = np.nan
    table.check_filled(used, numbers)
    uneven = isinstance(table, LongTable) or reading.get("change_only") is True
    # The steps of these logs are not their period, so they say nothing of the time's unit.
    dt = None if uneven or dated else reading.get("dt")
    order = reading.get("date_order")
    time, in_seconds = read_time(table, reading.get("time"), used, order, dt, dated)
    x, u = np.split(numbers, [len(columns["states"])], axis=1)
    rows = Samples(
        x=x,
        u=u,
        time=time,
        in_seconds=in_seconds,
        states=tuple(names["states"]),
        inputs=tuple(names["inputs"]),
        lines=table.lines,
        place=table.place,
    )
    return rows, used


def _from_changes(rows: Samples, table: Table, reading: Reading) -> Samples:
    """Return a row for each period if ``rows`` are only the changes, and otherwise ``rows``."""
    stated = reading.get("change_only") is True
    fill: Flags | None = np.ones(len(rows.time) - 1, dtype=bool)
    if not stated:
        fill = quiet_intervals(rows.time, rows.x, rows.u, _resolution(rows, reading))
    if fill is None:
        return rows
    timed = np.flatnonzero(~np.isnan(rows.time))
    time = rows.time[timed]
    for row in timed[1:][np.diff(time) < 0][:1]:
        raise InputError(f"time runs backwards at {rows.place} {rows.lines[row]}")
    fill = fill[timed[:-1]] & (np.diff(timed) == 1)  # a damaged line may have held a change
    period = polling_period(time)
    if rows.in_seconds:
        period = reading.get("dt", period)
    elif period and "dt" in reading and not stated:
        if abs(period / reading["dt"] - 1) > SAME_PERIOD:
            period = None  # the time has no unit, and dt could mean either
        else:
            rows = replace(rows, in_seconds=True)
            table.notes[:] = [note for note in table.notes if note != table.step_note]
    if period is None:
        if stated:
            raise _no_period()
        table.notes.append(
            "its rows look as if they were written only when a value changed; if so, give "
            f"{option('change_only', True)}, and the period with {option('dt')}"
        )
        return rows
    columns = np.hstack([rows.x, rows.u])[timed].T
    channels = [Channel(time, column, rows.lines[timed], held=True) for column in columns]
    distinct = np.append(np.diff(time) > 0, True)
    times = sample_times(time[distinct], period, fill[distinct[:-1]])
    table.notes.append(
        f"its {len(time)} rows are read as changes only, which gives {len(times)} samples: "
        f"{_holds(stated)}"
    )
    return _sampled(rows, channels, times, period, table)


def _from_long(rows: Samples, table: LongTable, used: list[int], reading: Reading) -> Samples:
    """Return a row for each reading of the first state, and for each period that it holds."""
    names = (*rows.states, *rows.inputs)
    numbers = np.hstack([rows.x, rows.u])
    channels = [
        _channel(rows, name, numbers[:, k], table.owners == used[k]) for k, name in enumerate(names)
    ]
    if table.on_change:
        channels = without_hourly_means(channels, names, table.notes)
    stated = reading.get("change_only", DETECTED)
    resolution, n = _resolution(rows, reading), len(rows.states)
    fills = [_held_intervals(channels[k], resolution[k], stated, table.on_change) for k in range(n)]
    times = channels[0].time
    if len(times) < 2:
        raise InputError(f"{names[0]!r} has only one reading")
    dt = reading.get("dt") if rows.in_seconds else None
    if fills[0] is None:
        period = dt or period_of(np.diff(times))
    elif polled := dt or polling_period(times):
        period, times = polled, sample_times(times, polled, fills[0])
    else:
        raise _no_period()
    held = [fill is not None and (k == 0 or bool(fill.all())) for k, fill in enumerate(fills)]
    held += [_input_holds(channel, period, stated, table.on_change) for channel in channels[n:]]
    table.notes.append(f"it has one row for each reading, so the samples are those of {names[0]}")
    if any(held):
        listed = ", ".join(name for name, holds in zip(names, held, strict=True) if holds)
        table.notes.append(f"the rows of {listed} are read as changes only: {_holds(stated)}")
    channels = [replace(each, held=holds) for each, holds in zip(channels, held, strict=True)]
    return _sampled(rows, channels, times, period, table)


def _holds(stated: bool | str) -> str:
    meaning = "a value holds until the next, a reading to within half its resolution"
    if stated is True:
        return meaning
    return f"{meaning}. If rows were lost instead, give {option('change_only', False)}"


def _no_period() -> InputError:
    advice = f"give the sample period with {option('dt')}"
    return InputError(f"its changes come at no regular period; {advice}")


def _channel(rows: Samples, name: str, values: Array, own: Flags) -> Channel:
    for line in rows.lines[own & np.isnan(rows.time)][:1]:
        raise InputError(f"{rows.place} {line} gives {name!r} no time")
    order = np.flatnonzero(own)[np.argsort(rows.time[own], kind="stable")]
    again = np.diff(rows.time[order]) == 0
    for k in np.flatnonzero(again & (np.abs(np.diff(values[order])) > 0))[:1]:
        one, other = rows.lines[order[k : k + 2]]
        raise InputError(f"{rows.place}s {one} and {other} give {name!r} two values at one time")
    order = order[np.append(~again, True)]
    return Channel(rows.time[order], values[order], rows.lines[order], held=False)


def _held_intervals(
    state: Channel, resolution: float, stated: bool | str, on_change: bool
) -> Flags | None:
    """Return the intervals through which a state's reading holds, or None if it is polled."""
    if stated is False:
        return None
    if stated is True or (on_change and not _repeats(state)):
        return np.ones(len(state.time) - 1, dtype=bool)
    no_inputs = np.zeros((len(state.time), 0))
    return quiet_intervals(state.time, state.values[:, None], no_inputs, np.array([resolution]))


def _input_holds(command: Channel, period: float, stated: bool | str, on_change: bool) -> bool:
    if stated != DETECTED:
        return bool(stated)
    if _repeats(command):
        return False
    # One that is written at nearly every sample is polled, and a row that it lacks was lost.
    polled = ~gaps_in(np.diff(command.time), period)
    return on_change or 2 * int(polled.sum()) <= len(polled)


def _repeats(channel: Channel) -> bool:
    """Whether it was written again with no change, other than to mark the end."""
    return bool((np.diff(channel.values[:-1]) == 0).any())


def _sampled(
    rows: Samples, channels: list[Channel], times: Array, period: float, table: Table
) -> Samples:
    tolerance, n = SAME_TIME * period, len(rows.states)
    x = np.column_stack([each.readings(times, tolerance) for each in channels[:n]])
    commands = [each.inputs(times, period, tolerance) for each in channels[n:]]
    u = np.reshape(commands, (len(commands), len(times))).T
    for name, column in zip((*rows.states, *rows.inputs), np.hstack([x, u]).T, strict=True):
        if lost := int(np.isnan(column).sum()):
            why = "changes between two samples" if name in rows.inputs else "is read at other times"
            table.notes.append(
                f"{name} is unknown in {lost} of {len(times)} samples, where it is missing or {why}"
            )
    lines = channels[0].lines[channels[0].latest(times + tolerance)]
    held = any(each.held for each in channels)
    return replace(rows, x=x, u=u, time=times, lines=lines, held=held)


def _resolution(rows: Samples, reading: Reading) -> Array:
    given = reading.get("resolution", 0.0)
    return per_channel("resolution", given, len(rows.states), nonnegative=True)
