"""Our own data files: a table that anyone can open, under one line that says what it holds."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, checked_flag, per_channel
from qddc_hil.data.channels.channel_json import sensor_from_json, sensor_to_json
from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.tables.file import File
from qddc_hil.data.tables.table import TRANSITION_COLUMNS, Heading, Table, spellings
from qddc_hil.data.tables.text import PathLike, parse_json
from qddc_hil.data.tables.text_table import TextTable
from qddc_hil.errors import InputError
from qddc_hil.files import write_file

LOG = "qddc-log"
TRANSITIONS = "qddc-transitions"
VERSION = 1
HEADING_KEY = "qddc"

Noise = ArrayLike | Literal["auto"] | None

_TYPES: dict[str, Any] = {
    "states": list,
    "inputs": list,
    "sensors": list,
    "dt": int | float | None,
    "delay": bool,
    "reading": dict,
    "assume": dict,
}


def read(file: File) -> Table | None:
    first = file.text.lstrip().partition("\n")[0]
    heading = parse_heading(first)
    if not heading.columns:
        return None
    # The heading's names and numbers must not pass for a header.
    table = TextTable(file.text.replace(first, "", 1), heading.columns, file.decimal, "line", 1)
    table.heading = heading
    return table


def save_log(
    log: Log, path: PathLike, *, noise: Noise = None, offset: bool = False, stride: int = 1
) -> None:
    """Write ``log`` with nothing lost, as CSV, or as .npz if ``path`` ends so.

    Parameters
    ----------
    log : Log
        What to write.
    path : path-like
        The file.
    noise, offset : optional
        As in ``plant_set``. The commands take them as their defaults for this file.
    stride : int
        The rows per control step that ``read_data`` takes as its default for this file.

    Raises
    ------
    InputError
        If the file cannot be written.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> log = qddc.Log.from_readings([0.0, 0.5, 0.2], [1.0, 0.0, 0.0], resolution=0.1)
    >>> qddc.save_log(log, "log.csv")
    >>> len(qddc.read_data("log.csv"))
    2
    """
    columns = [log.lo, log.hi, log.u]
    if log.time is not None:
        columns = [log.time[:, None], *columns]
    reading = {"stride": int(stride)} if stride != 1 else {}
    _write(path, _heading(LOG, log, reading, noise, offset), _log_names(log), np.hstack(columns))


def save_transitions(
    data: Transitions, path: PathLike, *, noise: Noise = None, offset: bool = False
) -> None:
    """Write ``data`` with nothing lost, as CSV, or as .npz if ``path`` ends so.

    Parameters
    ----------
    data : Transitions
        What to write.
    path, noise, offset
        As in ``save_log``.

    Raises
    ------
    InputError
        If the file cannot be written.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> data = qddc.Transitions([[1.0], [0.0]], [[0.0], [1.0]], [[0.4], [1.9]], [[0.6], [2.1]])
    >>> qddc.save_transitions(data, "data.csv")
    >>> qddc.read_data("data.csv").digest == data.digest
    True
    """
    n, m = len(data.states), len(data.inputs)
    parts = (("x", n), ("u", m), ("lo", n), ("hi", n), ("radius", n))
    names = [f"{stem}{j + 1}" for stem, count in parts for j in range(count)]
    heading = _heading(TRANSITIONS, data, data.reading, noise, offset)
    _write(path, heading, names, np.hstack([data.x, data.u, data.lo, data.hi, data.radius]))


def log_top(log: Log, *, noise: Noise, offset: bool) -> bytes:
    """Return the two lines that ``save_log`` puts above the rows of a CSV file."""
    return _top(_heading(LOG, log, {}, noise, offset), _log_names(log))


def csv_line(row: Array) -> bytes:
    """Return a row of a CSV file, with every digit that its numbers need."""
    return f"{','.join(map(repr, row.tolist()))}\n".encode()


def is_archive(path: PathLike) -> bool:
    """Say whether ``path`` asks for .npz rather than CSV."""
    return Path(path).suffix.lower() == ".npz"


def _log_columns(states: Sequence[str], inputs: Sequence[str]) -> list[str]:
    """Name a stored log's columns in plain words, so that no name can become a formula."""
    columns = []
    for stem, names in (("lo", states), ("hi", states), ("u", inputs)):
        words = [re.sub(r"\W+", "_", name).strip("_") for name in names]
        distinct = len({spellings(word)[0] for word in words}) == len(words)
        columns += [f"{stem}_{word if distinct else j + 1}" for j, word in enumerate(words)]
    return columns


def parse_heading(line: str) -> Heading:
    """Return what the first line of one of our files says. Any other line says nothing."""
    if not re.match(r'"?#\s*\{"+format"+:\s*"+qddc-', line):
        return Heading()
    if line.startswith('"') or '""format""' in line:
        raise InputError("a spreadsheet has rewritten its first line; use the original file")
    fields: dict[str, Any] = parse_json(line[1:].rstrip(",;\t "), "its first line")
    if fields["format"] not in (LOG, TRANSITIONS):
        raise InputError(f"it is a {fields['format']} file, not data")
    if fields.get("version") != VERSION:
        raise InputError(
            f"it is {fields['format']} version {fields.get('version')!r}, and this qddc-hil reads "
            f"version {VERSION}; a newer file needs a newer qddc-hil"
        )
    for key, kind in _TYPES.items():
        if key not in fields or not isinstance(fields[key], kind):
            raise InputError(f"its first line has no usable {key!r}")
    for key in ("states", "inputs"):
        if not fields[key] or not all(isinstance(name, str) for name in fields[key]):
            raise InputError(f"its first line has no usable {key!r}")
    if fields["dt"] is not None and not 0 < fields["dt"] < 1e300:
        raise InputError("its first line has no usable 'dt'")
    if len(fields["sensors"]) not in (0, len(fields["states"])):
        raise InputError("its first line must give one sensor per state")
    states, inputs = tuple(fields["states"]), tuple(fields["inputs"])
    channels = {"states": states, "inputs": inputs, "dt": fields["dt"], "delay": fields["delay"]}
    channels["sensors"] = tuple(map(sensor_from_json, fields["sensors"]))
    is_log = fields["format"] == LOG
    if is_log and "disturbances" in fields:
        if not isinstance(fields["disturbances"], list):
            raise InputError("its first line has no usable 'disturbances'")
        channels["disturbances"] = tuple(fields["disturbances"])
    columns = _log_columns(states, inputs) if is_log else TRANSITION_COLUMNS
    return Heading(is_log, columns, channels, fields["reading"], fields["assume"])


def _heading(
    kind: str, data: Log | Transitions, reading: Mapping[str, Any], noise: Noise, offset: bool
) -> str:
    assume: dict[str, Any] = {"offset": True} if checked_flag("offset", offset) else {}
    if isinstance(noise, str) and noise == "auto":
        assume["noise"] = noise
    elif noise is not None:
        assume["noise"] = per_channel("noise", noise, len(data.states), nonnegative=True).tolist()
    fields = {
        "format": kind,
        "version": VERSION,
        "states": data.states,
        "inputs": data.inputs,
        "dt": None if data.dt is None else float(data.dt),
        "delay": bool(data.delay),
        "sensors": [sensor_to_json(sensor) for sensor in data.sensors],
        "reading": dict(reading),
        "assume": assume,
    }
    if isinstance(data, Log) and data.disturbances:
        fields["disturbances"] = data.disturbances

    def escaped(string: re.Match[str]) -> str:
        """A separator inside a name would start a new cell, and perhaps a formula."""
        return string[0].replace(",", r"\u002c").replace(";", r"\u003b")

    return "# " + re.sub(r'"(?:[^"\\]|\\.)*"', escaped, json.dumps(fields, allow_nan=False))


def _log_names(log: Log) -> list[str]:
    names = _log_columns(log.states, log.inputs)
    return names if log.time is None else ["time", *names]


def _top(heading: str, names: Sequence[str]) -> bytes:
    return f"{heading}\n{','.join(names)}\n".encode()


def _write(path: PathLike, heading: str, names: Sequence[str], table: Array) -> None:
    content = io.BytesIO()
    if is_archive(path):
        arrays: dict[str, Any] = dict(zip(names, table.T, strict=True))
        arrays[HEADING_KEY] = heading
        np.savez(content, **arrays)
    else:
        content.write(_top(heading, names))
        content.writelines(map(csv_line, table))
    write_file(path, content.getvalue())
