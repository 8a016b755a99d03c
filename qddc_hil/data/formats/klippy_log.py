"""Klipper's klippy.log, whose Stats lines give each heater's target, temperature and power.

Klipper writes one each second while it moves, or while some heater has a target or is above 50 °C.
Their time is the host's, which starts again when the host does.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.tables.file import File
from qddc_hil.data.tables.firmware_table import FirmwareTable, LoggedLoop
from qddc_hil.data.tables.table import NoColumn, Table, matches
from qddc_hil.data.tables.text import decode
from qddc_hil.errors import InputError
from qddc_hil.options import option

_OWN = (
    r"Stats \d+\.\d+:\s.{0,2000}?(?:gcodein=|\w:\s+target=\S+\s+temp=)"
    r"|Starting Klippy\.\.\.|===== Config file ====="
)
_STATS = re.compile(r"\bStats (\d+\.\d+):\s")
# Only all three decimals show that a power was not cut short.
_HEATER = re.compile(
    r"(?<!\S)(\S+):\s+target=(-?\d+(?:\.\d+)?)\s+temp=(-?\d+\.\d+)\s+pwm=(\d\.\d{3})"
)
_START = re.compile("Start printer at|Starting Klippy")
# From here to the next start the heaters are off, but Stats lines repeat their last values.
_SHUTDOWN = re.compile("Transition to shutdown state|MCU '[^']*' shutdown:")
_OWN_SECTION = re.compile(r"extruder\d*|heater_bed")
_FIELDS = ("target", "temp", "pwm")
# After a pause of more seconds than this, the room and the fans may differ: a new log begins.
_PAUSE = 10.0
# A log of fewer Stats lines than this shows nothing of a heater.
_FEWEST = 10
# PID_CALIBRATE lowers the target by this many °C while the heater is off. A target that the
# temperature never came this near was given up.
_RELAY_BAND = 5.0
# A target that rises by just that band this often is the relay's lower one.
_RELAY_CYCLES = 3


@dataclass(frozen=True, eq=False)
class _Heater:
    """One value for each Stats line, or NaN where the line lacks this heater."""

    target: Array
    temp: Array
    pwm: Array


def read(file: File) -> Table | None:
    if (text := _text(file)) is None:
        return None
    stats = list(_stats(text))
    if not stats:
        raise InputError(
            "it is Klipper's log, but has no Stats line with a heater from before a shutdown. "
            "Heat one, as with PID_CALIBRATE, and then copy klippy.log again"
        )
    lines = np.array([number for number, _, _ in stats])
    time = np.array([seconds for _, seconds, _ in stats])
    heaters = _heaters([found for _, _, found in stats])
    chosen = _chosen(heaters, file.columns)
    logs = _heated_logs(time, {name: heaters[name] for name in chosen})
    rows = np.concatenate(logs)
    columns = {"time": time[rows]}
    aliases: dict[str, list[str]] = {}
    for name, heater in heaters.items():
        columns[name] = heater.temp[rows]
        columns |= {f"{name}.pwm": heater.pwm[rows], f"{name}.target": heater.target[rows]}
        aliases |= _aliases(name, alone=chosen == [name])
    loops = [_loop(name, heaters[name], text) for name in chosen]
    table = FirmwareTable(
        "klipper",
        columns,
        loops,
        place="line",
        lines=lines[rows].tolist(),
        starts=np.cumsum([len(log) for log in logs[:-1]]).tolist(),
        aliases=aliases,
    )
    table.notes.append(f"it is Klipper's log of {' and '.join(map(_in_words, loops))}")
    if len(rows) < len(lines):
        table.notes.append(
            f"{len(lines) - len(rows)} of its {len(lines)} Stats lines are left out, from "
            f"stretches in which {' or '.join(chosen)} was not heated"
        )
    return table


def _text(file: File) -> str | None:
    """Return the text if it is Klipper's. A host that loses power leaves NUL bytes within it."""
    if b"\0" in file.content and re.search(_OWN.encode(), file.content):
        return decode(file.content.replace(b"\0", b" "), file.name, file.encoding, "cp1252")
    return file.text if re.search(_OWN, file.text) else None


def _stats(text: str) -> Iterator[tuple[int, float, list[tuple[str, ...]]]]:
    """Yield the number, the time and the heaters of each Stats line of a running printer."""
    running = True
    for number, line in enumerate(text.split("\n"), 1):
        stamps = _STATS.findall(line)
        if _START.search(line):
            running = True
        elif _SHUTDOWN.search(line):
            running = False
        elif running and len(stamps) == 1 and (found := _HEATER.findall(line)):
            yield number, float(stamps[0]), found


def _heaters(rows: Sequence[Sequence[tuple[str, ...]]]) -> dict[str, _Heater]:
    values: dict[str, Array] = {}
    for row, found in enumerate(rows):
        for name, *cells in found:
            if name not in values:
                values[name] = np.full((len(rows), len(_FIELDS)), np.nan)
            values[name][row] = [float(cell) for cell in cells]
    for each in values.values():
        each[~each.any(axis=1)] = np.nan  # all three are 0 until the sensor's first report
    return {name: _Heater(*each.T) for name, each in values.items()}


def _section(name: str) -> str:
    return name if _OWN_SECTION.fullmatch(name) else f"heater_generic {name}"


def _aliases(name: str, alone: bool) -> dict[str, list[str]]:
    """Return the other names of a heater's columns. One that is read ``alone`` needs no prefix."""
    aliases = {}
    for field in _FIELDS:
        column = name if field == "temp" else f"{name}.{field}"
        aliases[column] = [f"{name}.{field}", f"{name}_{field}", *([field] if alone else [])]
    aliases[name].append(_section(name))
    return aliases


def _chosen(heaters: dict[str, _Heater], columns: Sequence[str]) -> list[str]:
    """Return the heaters that ``columns`` name, or else the only one that was driven."""
    owners = {
        alias: name
        for name in heaters
        for column, others in _aliases(name, alone=False).items()
        for alias in (column, *others)
    }
    known, named = list(owners), []
    for column in columns:
        found = matches(known, column)
        if not found and not matches([*_FIELDS, "time"], column):
            raise NoColumn.among(column, [n + end for n in heaters for end in ("", ".pwm")])
        named += [owners[known[index]] for index in found[:1]]
    driven = [name for name, heater in heaters.items() if (heater.pwm > 0).any()]
    if named or len(driven) == 1:
        return list(dict.fromkeys(named)) or driven
    if not driven:
        raise InputError(f"none of its heaters, {', '.join(heaters)}, is ever switched on")
    choices = [
        f"{option('states', name)} (up to {np.nanmax(heaters[name].temp):g} °C)" for name in driven
    ]
    raise InputError(f"{len(driven)} heaters were driven; choose one with {' or '.join(choices)}")


def _heated_logs(time: Array, heaters: dict[str, _Heater]) -> list[NDArray[np.intp]]:
    """Return the rows of each unbroken stretch in which all of ``heaters`` were driven."""
    intervals = np.diff(time)
    breaks = np.flatnonzero((intervals < 0) | (intervals > _PAUSE)) + 1
    logs = [
        rows
        for rows in np.split(np.arange(len(time)), breaks)
        if len(rows) >= _FEWEST and all((each.pwm[rows] > 0).any() for each in heaters.values())
    ]
    if not logs:
        raise InputError(
            f"it has no stretch of {_FEWEST} Stats lines in which {' and '.join(heaters)} was "
            "switched on. Heat it, as with PID_CALIBRATE, and then copy klippy.log again"
        )
    return logs


def _loop(name: str, heater: _Heater, text: str) -> LoggedLoop:
    section = _section(name)
    most = max(_max_power(text, section), float(np.nanmax(heater.pwm)))
    return LoggedLoop(name, f"{name}.pwm", (0.0, most), _setpoint(heater), section)


def _max_power(text: str, section: str) -> float:
    """Return the section's max_power, from the last copy of the settings in the log."""
    bodies = re.findall(
        rf"^\[{re.escape(section)}\]\s*\n((?:[^\[=\n].*\n|\n)*)", text, re.MULTILINE
    )
    found = re.search(r"^max_power\s*[=:]\s*(\d*\.?\d+)", "".join(bodies[-1:]), re.MULTILINE)
    return min(float(found[1]), 1.0) if found else 1.0


def _setpoint(heater: _Heater) -> float | None:
    """Return the target that the temperature was near for longest."""
    near = (heater.target > 0) & (np.abs(heater.temp - heater.target) <= _RELAY_BAND)
    if not near.any():
        return None
    targets, counts = np.unique(heater.target[near], return_counts=True)
    usual = float(targets[np.argmax(counts)])
    rises = (heater.target[:-1] == usual) & (heater.target[1:] == usual + _RELAY_BAND)
    return usual + _RELAY_BAND if rises.sum() >= _RELAY_CYCLES else usual


def _in_words(loop: LoggedLoop) -> str:
    aim = "" if loop.setpoint is None else f" at {loop.setpoint:g} °C"
    return f"[{loop.section}]{aim}, with pwm from 0 to {loop.limits[1]:g}"
