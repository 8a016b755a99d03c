"""From files to time logs and transitions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qddc_hil.arrays import checked
from qddc_hil.data.logs.log import JITTER, Located, Log, combine
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.reading.apart import begins_at_rest, joined, with_steps
from qddc_hil.data.reading.firmware_logs import name_columns, rest_before, stated_by
from qddc_hil.data.reading.options import DETECTED, Reading, check_unused, checked_options
from qddc_hil.data.reading.plain_log import Samples, read_plain
from qddc_hil.data.reading.resolution import resolution_of
from qddc_hil.data.reading.sources import Opened, Source, Unnamed, columns_in_file, open_source
from qddc_hil.data.reading.survey import unnamed_columns
from qddc_hil.data.reading.time_log import TimeLog, from_plain, from_stored
from qddc_hil.data.reading.transition_table import NEEDS_TIMES, read_transitions
from qddc_hil.data.tables.firmware_table import FirmwareTable
from qddc_hil.data.tables.table import TRANSITION_COLUMNS, Heading, Table
from qddc_hil.data.tables.text import named
from qddc_hil.errors import InputError
from qddc_hil.options import option

# The rest before a log lasts this share of it: room for any history that the log can identify.
_REST = 0.25
_LISTED = 8  # of the logs in one file


@dataclass(frozen=True, eq=False)
class LogFiles:
    """Time logs, and where their rows stand in their files.

    Row k of ``logs[i]`` is the ``places[i]`` ("line" or "row") numbered ``lines[i][k]`` of
    ``names[i]``. A row that the file does not hold has the number of the reading that it repeats
    or follows. Where the period is known, a log has ``dt`` and its ``time`` is in seconds.
    Otherwise both are None, and a row of NaN marks each gap. ``reading`` holds the options, as
    JSON values, that give the same logs again.

    A firmware's own format says more: which ``firmware`` wrote it, "klipper" or "wpilib"; the
    ``section`` of Klipper's settings that has the heater; each input's ``limits``; and each
    output's ``setpoint``. Each is None where the files do not say. ``caution`` is for whoever
    takes gains from them.
    """

    logs: tuple[Log, ...]
    lines: tuple[NDArray[np.intp], ...]
    names: tuple[str, ...]
    places: tuple[str, ...]
    notes: tuple[str, ...]
    reading: dict[str, Any]
    firmware: str | None = None
    section: str | None = None
    limits: tuple[tuple[float, float], ...] | None = None
    setpoint: tuple[float, ...] | None = None
    caution: str = ""


def read_data(
    paths: Source | Sequence[Source],
    *,
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    resolution: ArrayLike | None = None,
    saturation: ArrayLike | None = None,
    stride: int | None = None,
    delay: bool | None = None,
    time: str | None = None,
    dt: float | None = None,
    jitter: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    span: ArrayLike | None = None,
    before: ArrayLike | None = None,
    step: ArrayLike | None = None,
    change_only: bool | Literal["auto"] | None = None,
) -> Transitions:
    """Return the transitions in one or more files, all of one plant.

    Parameters
    ----------
    paths : path-like or sequence of them
        The files. One that has the states is joined by time with those that have the inputs.
    states, inputs : sequence of str, optional
        The n and m columns of a time log, by name or by number from 1. Without them a file is a
        transition table, with the columns x1…, u1…, lo1… and hi1…, or one that ``save_log`` or
        ``save_transitions`` wrote. A file of Klipper or SysId names its own.
    resolution : float or array_like, shape (n,), optional
        A reading is within resolution/2 of the truth, in the state's units.
    saturation : array_like, shape (2,) or (n, 2), optional
        A reading at or beyond an end of (low, high) says only that the state is that far out.
    stride, delay, jitter : optional
        As in ``Log.transitions``.
    time : str, optional
        The time column, or ``"none"``. By default it is found.
    dt : float, optional
        The sample period in seconds. By default it is found.
    encoding, decimal, date_order : str, optional
        For a file that leaves them in doubt: a codec's name, "." or ",", and "dmy", "mdy" or "ymd".
    span : array_like, shape (2,) or (spans, 2), optional
        Use only the rows within (from, to), in seconds from each log's first row. None or an
        infinity leaves an end open.
    before : float or array_like, shape (m,), optional
        What the inputs were before each log began, with the plant at rest at its first readings.
    step : array_like, shape (3,) or (steps, 3), optional
        For a log that lacks its input: it went (from, to) at so many seconds from the first row.
    change_only : bool or "auto", optional
        Whether rows were written only when a value changed, so that a reading holds until the
        next. By default it is found.

    Returns
    -------
    Transitions
        The options that were given come back as ``reading``, and what was left out as ``notes``.

    Raises
    ------
    InputError
        If a file is unreadable, lacks a column, or has no usable step.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> import numpy as np
    >>> rows = [[0.0, 1], [0.5, 0], [0.2, 0]]
    >>> np.savetxt("tank.csv", rows, fmt="%g", delimiter=",", header="level,pump", comments="")
    >>> qddc.read_data("tank.csv", states=["level"], inputs=["pump"], resolution=0.1).x.shape
    (2, 1)
    """
    options = dict(locals())
    return read_with_defaults(options.pop("paths"), options)[0]


def read_logs(
    sources: Source | Sequence[Source], reading: Reading, *, guess_resolution: bool = False
) -> LogFiles:
    """Return the time logs in ``sources``, without turning them into transitions.

    ``reading`` holds the keywords of ``read_data``; ``stride``, ``delay`` and ``jitter`` are kept
    but not applied. With ``guess_resolution``, a resolution that is not given is taken from the
    readings. The columns that it names as ``disturbances`` follow the inputs.
    """
    named_columns = checked_options(reading)
    try:
        opened, options = _open(sources, _with_disturbances(named_columns))
    except Unnamed:
        raise unnamed_columns(_listed(sources), checked_options(reading)) from None
    if not opened:
        raise InputError("there are no logs to read")
    for source in opened:
        if not source.is_log:
            if not _has_transitions(source):
                raise unnamed_columns(_listed(sources), options)
            raise InputError(
                f"{source.name} is a table of transitions, whose rows do not follow each other in "
                "time. This takes a time log, with one row for each sample"
            )
    if (before := rest_before(opened)) is not None and "span" not in options:
        options.setdefault("before", [before])
    found = _time_logs(opened, options, guess_resolution, means=True)
    logs: list[TimeLog] = []
    names: list[str] = []
    notes: list[str] = []
    for index, source in enumerate(opened):
        with named(source.name):
            parts, said = _logs_of(source, found[index], options)
        logs += parts
        names += [source.name] * len(parts)
        notes += _notes(source, said, len(opened))
    whole = [each.log for each in logs]
    if measured := named_columns.get("disturbances"):
        if "inputs" in named_columns:
            options["inputs"] = named_columns["inputs"]
            measured = whole[0].inputs[-len(measured) :]
        elif any(source.plain for source in opened):
            raise InputError(f"with {option('disturbances')}, name the {option('inputs')} too")
        whole = [log.with_disturbances(measured) for log in whole]
    return LogFiles(
        logs=tuple(whole),
        lines=tuple(each.lines for each in logs),
        names=tuple(names),
        places=tuple(each.place for each in logs),
        notes=tuple(notes),
        reading=options,
        **stated_by(opened, options),
    )


def _with_disturbances(reading: Reading) -> Reading:
    """Return the options under which the disturbances are read as further inputs."""
    if "disturbances" not in reading:
        return reading
    if "step" in reading:
        raise InputError(f"{option('step')} is for a log with no columns of inputs or disturbances")
    measured = reading["disturbances"]
    taken = [*reading.get("states", ()), *reading.get("inputs", ())]
    for index, name in enumerate(measured):
        if name in taken or name in measured[:index]:
            raise InputError(f"{name!r} is named twice: a disturbance is a column of its own")
    return (
        {**reading, "inputs": [*reading["inputs"], *measured]} if "inputs" in reading else reading
    )


def read_with_defaults(
    paths: Source | Sequence[Source], options: Reading
) -> tuple[Transitions, dict[str, Any]]:
    """Return ``read_data(paths, **options)``, and the noise and offset that our files suggest.

    A stored noise bound holds for one stride. At another, ``noise_stride`` takes the place of
    ``noise``, and is the stride that the bound was stated for.
    """
    opened, reading = _open(paths, options)
    stored_jitters = [source.heading.reading.get("jitter") for source in opened]
    only_tables = opened and not any(source.is_log for source in opened)
    if only_tables and reading.get("jitter") not in (None, *stored_jitters):
        raise InputError(f"{option('jitter')} {NEEDS_TIMES}")
    logs = _time_logs(opened, reading, guess_resolution=False, means=False)
    parts = []
    for index, source in enumerate(opened):
        with named(source.name):
            if isinstance(source.content, Table) and not source.is_log:
                part = read_transitions(source.content, reading)
                _check_channels(part, reading)
            else:
                part = _windows(logs[index], reading, source.plain)
        notes = _notes(source, part.notes, len(opened))
        parts.append(replace(part, notes=notes, sources=(f"{source.name}, {part.sources[0]}",)))
    data = combine(parts)
    reading = {**data.reading, **reading} if len(parts) == 1 else reading
    headings = [source.heading for source in opened]
    return replace(data, reading=reading), _defaults(headings, reading.get("stride", 1))


def _open(
    paths: Source | Sequence[Source], options: Reading
) -> tuple[list[Opened], dict[str, Any]]:
    """Return the sources, and the options with the stride that a file of ours suggests."""
    reading = checked_options(options)
    opened = _opened(_listed(paths), reading)
    any_plain = any(source.plain for source in opened)
    for source in opened:
        if stride := source.heading.reading.get("stride"):
            reading.setdefault("stride", stride)
        if not any_plain:
            with named(source.name):
                check_unused(reading, source.heading.reading)
    return opened, reading


def _listed(paths: Any) -> Sequence[Source]:
    return paths if isinstance(paths, list | tuple) else [paths]


def _opened(sources: Sequence[Source], reading: dict[str, Any]) -> list[Opened]:
    """Open each source, or join those that share out the columns. ``reading`` gains their names."""
    if len(sources) > 1 and {"states", "inputs"} <= reading.keys() and "step" not in reading:
        return _whole_or_joined(sources, reading)
    opened = []
    for source in sources:
        opened.append(open_source(source, reading))
        with named(opened[-1].name):
            name_columns(opened[-1], reading)
        if ("states" in reading) != ("inputs" in reading):
            error = Unnamed if opened[-1].plain else InputError
            raise error("a time log needs both its states and its inputs named")
    return opened


def _whole_or_joined(sources: Sequence[Source], reading: Reading) -> list[Opened]:
    columns = columns_in_file(reading)
    try:
        opened = [open_source(source, reading) for source in sources]
    except InputError:
        if together := joined(sources, reading):
            return [together]
        raise
    tables = [each.content for each in opened if each.plain and isinstance(each.content, Table)]
    whole = all(table.has(name) for table in tables for name in columns)
    if whole and reading["states"] != reading["inputs"]:
        return opened
    together = joined(sources, reading)
    return [together] if together else opened


def _has_transitions(source: Opened) -> bool:
    table = source.content
    return isinstance(table, Table) and all(map(table.has, TRANSITION_COLUMNS))


def _logs_of(source: Opened, whole: TimeLog, options: Reading) -> tuple[list[TimeLog], list[str]]:
    """Return the logs in one source, each after its own rest if there is one, and their notes."""

    def chosen(log: TimeLog, reading: Reading) -> TimeLog:
        return log.chosen(reading, max(1, int(_REST * len(log.log)))).in_seconds()

    table = source.content
    if not isinstance(table, FirmwareTable) or not len(table.first_lines):
        log = chosen(whole, options)
        return [log], list(log.notes)
    spans = {key: value for key, value in options.items() if key != "before"}
    rests = {key: value for key, value in options.items() if key == "before"}
    parts = chosen(whole, spans).split(table.first_lines)
    rested = [chosen(part, rests) for part in parts]
    notes = dict.fromkeys(note for part in rested for note in part.notes)
    return rested, [*notes, *_split_note(parts)]


def _split_note(parts: Sequence[TimeLog]) -> list[str]:
    """Say where each log of one file lies, in the seconds that the option ``span`` takes."""
    times = [part.log.time for part in parts if part.log.time is not None]
    if len(times) < 2:
        return []
    spans = [f"{time[0] - times[0][0]:.0f} to {time[-1] - times[0][0]:.0f} s" for time in times]
    listed = ", ".join(spans if len(spans) <= _LISTED else [*spans[:_LISTED], "…"])
    return [f"it is read as {len(parts)} logs, at {listed}"]


def _time_logs(
    opened: Sequence[Opened], reading: dict[str, Any], guess_resolution: bool, means: bool
) -> dict[int, TimeLog]:
    """Return each source that is a time log, by its index. ``reading`` gains what was found.

    An input that changes between two samples has its mean there with ``means``, or is unknown.
    """
    plain: dict[int, Samples] = {}
    logs: dict[int, TimeLog] = {}
    for index, source in enumerate(opened):
        with named(source.name):
            if isinstance(source.content, Samples):
                plain[index] = source.content
            elif isinstance(source.content, Table) and source.plain:
                read = with_steps if "step" in reading else read_plain
                plain[index] = read(source.content, reading)
            elif source.is_log:
                logs[index] = from_stored(source.content, reading)
                _check_channels(logs[index].log, reading)
    if any(readings.held for readings in plain.values()):
        reading.setdefault("change_only", DETECTED)
    if "step" in reading and "span" not in reading:
        level = reading["step"][0][0]
        if plain and all(begins_at_rest(readings, level) for readings in plain.values()):
            reading.setdefault("before", [level])
    if guess_resolution and plain and "resolution" not in reading:
        reading["resolution"], note = _guessed_resolution(list(plain.values()))
        opened[min(plain)].notes.append(note)
    for index, readings in plain.items():
        if readings.averaged is not None and not means:
            readings = replace(readings, u=np.where(readings.averaged[:, None], np.nan, readings.u))
        with named(opened[index].name):
            logs[index] = from_plain(readings, reading)
    return logs


def _guessed_resolution(files: Sequence[Samples]) -> tuple[list[float], str]:
    """Return the coarsest step that any file shows in each state, and a note that says so."""
    if len({readings.states for readings in files}) > 1:
        raise InputError("the logs do not have the same columns")
    steps = np.max([[resolution_of(column) for column in each.x.T] for each in files], axis=0)
    found = [f"{step:g} for {name}" for step, name in zip(steps, files[0].states, strict=True)]
    note = f"the resolution is taken from the readings, as {', '.join(found)}"
    return steps.tolist(), f"{note}; {option('resolution')} gives another"


def _windows(found: TimeLog, reading: Reading, plain: bool) -> Located:
    stride = reading.get("stride", 1)
    # Only a plain log holds commands. Ours hold what acted, so a delay only marks the rig.
    late = plain and reading.get("delay", False)
    # One step at rest says all that is known of the time before; more would count it twice.
    found = found.chosen(reading, max(1, min(stride, len(found.log))) * (2 if late else 1))
    log = found.log if plain else replace(found.log, delay=reading.get("delay", found.log.delay))
    part = log.transitions(stride, late, reading.get("jitter", JITTER))
    assert isinstance(part, Located)
    if found.counted:
        part = replace(part, dt=None if found.dt is None else found.dt * stride)
    return replace(
        part,
        sources=(found.place,),
        numbers=found.lines[part.numbers - 1],
        rows=part.numbers,
        notes=(*found.notes, *part.notes),
    )


def _check_channels(data: Log | Transitions, reading: Reading) -> None:
    for key in ("states", "inputs"):
        if key in reading and tuple(reading[key]) != getattr(data, key):
            raise InputError(f"its {key} are {', '.join(getattr(data, key))}, in that order")


def _notes(source: Opened, later: Sequence[str], sources: int) -> tuple[str, ...]:
    notes = (*source.notes, *later)
    return notes if sources == 1 else tuple(f"{source.name}: {note}" for note in notes)


def _defaults(headings: Sequence[Heading], stride: int) -> dict[str, Any]:
    """Merge what our files suggest, taking whichever assumes the least."""
    defaults: dict[str, Any] = {"offset": any(each.assume.get("offset") for each in headings)}
    noises = [each.assume["noise"] for each in headings if "noise" in each.assume]
    if "auto" in noises:
        defaults["noise"] = "auto"
    elif noises:
        defaults["noise"] = checked("the stored noise", noises).max(axis=0)
        for heading in headings:
            stated_for = heading.reading.get("stride", 1)
            # Over several samples the disturbance adds up through the unknown plant, so only a
            # bound of zero carries over.
            if stated_for != stride and np.any(heading.assume.get("noise", 0.0)):
                return {"offset": defaults["offset"], "noise_stride": stated_for}
    return defaults
