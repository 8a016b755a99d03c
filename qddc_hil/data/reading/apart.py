"""Logs whose inputs are not beside their readings: in other files, or told as steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.held import held_means
from qddc_hil.data.logs.log import Log, gaps_in, period_of
from qddc_hil.data.reading.changes import Channel, Flags
from qddc_hil.data.reading.options import UNNAMED_INPUT, Reading
from qddc_hil.data.reading.plain_log import Samples, check_timed, read_input, read_plain
from qddc_hil.data.reading.sources import Opened, Source, open_source, table_in
from qddc_hil.data.tables.table import Heading, Table
from qddc_hil.data.tables.text import named
from qddc_hil.errors import InputError
from qddc_hil.options import option

# A step within this share of a log leaves too little before it to show that the plant was at rest.
_EARLY = 0.1
# Readings that keep within this share of their whole range are steady.
_STEADY = 0.05


def with_steps(table: Table, reading: Reading) -> Samples:
    """Return the readings in ``table``, with the input that the option ``step`` describes."""
    rows = read_plain(table, {**reading, "inputs": []})
    if np.isnan(rows.time).all() or not (rows.in_seconds or "dt" in reading):
        raise InputError(
            f"{option('step')} is in seconds, and the log's period is unknown; give {option('dt')}"
        )
    first = np.argmax(~np.isnan(rows.time))
    elapsed = rows.time - rows.time[first]
    if not rows.in_seconds:
        elapsed *= reading["dt"] / period_of(np.diff(elapsed))
    before, after, at = np.array(reading["step"]).T
    if at[-1] >= np.nanmax(elapsed):
        raise InputError(
            f"the step at {at[-1]:g} s is not within the log; count from its first row, so that "
            f"it runs from 0 s to {np.nanmax(elapsed):g} s"
        )
    u, mixed = held_means(np.r_[-np.inf, at], np.r_[before[0], after], elapsed)
    steps = ", ".join(f"to {to:g} at {when:g} s" for _, to, when in reading["step"])
    table.notes.append(
        f"{reading['inputs'][0]} is taken to step from {before[0]:g} {steps}, counted from "
        f"{rows.place} {rows.lines[first]}"
    )
    return replace(rows, u=u[:, None], inputs=tuple(reading["inputs"]), averaged=mixed)


def begins_at_rest(rows: Samples, level: float) -> bool:
    """Return whether the input soon leaves its first ``level``, with steady readings until then."""
    count = int(np.argmax(np.abs(rows.u[:, 0] - level) > 0))
    if count > _EARLY * len(rows.x) or not np.isfinite([*rows.x[0], rows.time[0]]).all():
        return False
    moves = np.abs(rows.x - rows.x[0])
    return bool((np.nanmax(moves[: count + 1], axis=0) <= _STEADY * np.nanmax(moves, axis=0)).all())


def joined(sources: Sequence[Source], reading: Reading) -> Opened | None:
    """Return files as one log, if one holds the readings and the others hold its inputs."""
    states, inputs = reading["states"], reading["inputs"]
    if len(sources) == 2 and len(states) == 1 and states == inputs:
        # Each file has the one name, such as "value", so their order tells them apart.
        groups, names = [sources[:1], sources[1:]], [UNNAMED_INPUT]
    else:
        groups, names = [sources] * (1 + len(inputs)), inputs
    wanted = [states, *([name] for name in inputs)]
    holders = [_holders(*each, reading) for each in zip(groups, wanted, strict=True)]
    if len(holders[0]) == 1 and [] in holders:
        # No file has this input. The one that lacks the readings was meant to, so let it say why.
        column = wanted[holders.index([])][0]
        for source in sources:
            if not isinstance(source, Log) and str(source) != holders[0][0][0]:
                with named(source):
                    table_in(source, [column], reading).need(column)
    if any(len(found) != 1 for found in holders):
        return None
    (name, table), *others = (found[0] for found in holders)
    if {name, *(other for other, _ in others)} != set(map(str, sources)):
        return None
    with named(name):
        rows = read_plain(table, {**reading, "inputs": []}, dated=True)
        check_timed(rows)
        period = period_of(np.diff(rows.time))
    notes, u, averaged = table.notes, [], np.zeros(len(rows.time), dtype=bool)
    for column, called, (other, its_table) in zip(inputs, names, others, strict=True):
        with named(other):
            channel = read_input(its_table, column, reading, period)
            means, mixed = held_means(*_changes(channel), rows.time)
            _check_overlap(means, channel, rows.time, name)
        notes += [f"{other}: {note}" for note in its_table.notes]
        notes.append(_joining_note(called, other, means, mixed))
        u.append(means)
        averaged |= mixed
    rows = replace(rows, u=np.column_stack(u), inputs=tuple(names), averaged=averaged)
    return Opened(name, rows, Heading(), notes, is_log=True, plain=True)


def _holders(
    sources: Sequence[Source], columns: Sequence[str], reading: Reading
) -> list[tuple[str, Table]]:
    """Return the name and the table of each file that has all of ``columns``."""
    found = []
    for source in sources:
        try:
            opened = open_source(source, {**reading, "states": columns, "inputs": []})
        except InputError:
            continue
        table = opened.content
        if opened.plain and isinstance(table, Table) and all(map(table.has, columns)):
            found.append((opened.name, table))
    return found


def _changes(channel: Channel) -> tuple[Array, Array]:
    """Return an input's times and values. One that is polled is unknown where its rows stop."""
    if channel.held or len(channel.time) < 2:
        return channel.time, channel.values
    intervals = np.diff(channel.time)
    period = period_of(intervals)
    stops = np.flatnonzero(np.append(gaps_in(intervals, period) & (intervals > period), True))
    time = np.insert(channel.time, stops + 1, channel.time[stops] + period)
    return time, np.insert(channel.values, stops + 1, np.nan)


def _check_overlap(means: Array, channel: Channel, time: Array, name: str) -> None:
    first, last = np.nanmin(time), np.nanmax(time)
    if np.isnan(means).all() or (len(channel.time) > 1 and channel.time[-1] < first):
        raise InputError(
            f"its times do not overlap those of {name}: counted from that file's first row, it "
            f"runs from {channel.time[0] - first:g} s to {channel.time[-1] - first:g} s, and that "
            f"file ends at {last - first:g} s. Both need the same clock and time zone"
        )


def _joining_note(name: str, file: str, means: Array, mixed: Flags) -> str:
    note = f"{name} is joined from {file} by its times, and each value acts until the next"
    if mixed.any():
        note += f". It changes between two samples in {mixed.sum()} of {len(means)} steps"
    if unknown := int(np.isnan(means).sum()):
        note += (
            f". It is unknown in {unknown} of {len(means)} samples, for which that file has no "
            f"rows; if it was written only on a change, give {option('change_only', True)}"
        )
    return note
