"""Klipper's heattest.txt, from PID_CALIBRATE WRITE_FILE=1: the power's changes, then the readings.

A change is stamped with the time at which it acts, which is one report of the sensor after the
reading that caused it. The file does not name its heater.
"""

from __future__ import annotations

import math
import re

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.held import held_means
from qddc_hil.data.logs.log import period_of
from qddc_hil.data.tables.file import File
from qddc_hil.data.tables.firmware_table import FirmwareTable, LoggedLoop
from qddc_hil.data.tables.table import Table
from qddc_hil.data.tables.text import mostly
from qddc_hil.errors import InputError

_PAIR = r"[ \t]*(\d+(?:\.\d*)?)[ \t]+(-?\d+(?:\.\d*)?)[ \t]*$"
_CHANGE = re.compile(rf"^[ \t]*pwm:{_PAIR}", re.MULTILINE)
_READING = re.compile(_PAIR)
# The target is taken to be a multiple of the first of these that the readings allow, in °C.
_ROUND_TARGETS = (10, 5, 1)


def read(file: File) -> Table | None:
    text = file.printed
    if "pwm:" not in text or not _CHANGE.search(text):
        return None
    if not mostly(text, lambda line: _READING.match(line) or _CHANGE.match(line)):
        return None
    changes: list[tuple[float, float]] = []
    readings: dict[int, tuple[str, ...]] = {}
    skipped = []
    for number, line in enumerate(text.split("\n"), 1):
        if found := _READING.match(line):
            readings[number] = found.groups()
        elif line.lstrip().startswith("pwm"):
            changes.append(_change(line, number, changes[-1][0] if changes else 0.0))
        elif line.strip():
            skipped.append(number)
    if len(readings) < 2:
        raise InputError("it has Klipper's pwm lines, but the temperatures after them are missing")
    if _ends_cut_short([temperature for _, temperature in readings.values()]):
        skipped.append(readings.popitem()[0])
    time, temperature = np.array(list(readings.values()), dtype=np.float64).T
    switched, power = np.array(changes).T
    if not power.any():
        raise InputError("its heater is never switched on")
    # The test starts with the heater off, and switches it between off and its max_power.
    pwm, _ = held_means(np.r_[-np.inf, switched], np.r_[0.0, power], time)
    target = _target(time, temperature, switched, power)
    table = FirmwareTable(
        "klipper",
        {"time": time, "temp": temperature, "pwm": pwm},
        [LoggedLoop("temp", "pwm", (0.0, float(power.max())), target)],
        place="line",
        lines=list(readings),
        aliases={"temp": ["temperature"], "pwm": ["power"]},
    )
    aim = "" if target is None else f" at {target:g} °C"
    table.notes.append(f"it is Klipper's heater test{aim}, with pwm from 0 to {power.max():g}")
    table.note_skipped(skipped, "no whole reading")
    return table


def _change(line: str, number: int, earliest: float) -> tuple[float, float]:
    """Return a pwm line's time and power. One that is lost would falsify the rows after it."""
    found = _CHANGE.match(line)
    if not found or not 0 <= float(found[2]) <= 1:
        raise InputError(
            f"line {number} should be pwm:, a time and a power from 0 to 1; got {line[:40]!r}"
        )
    if float(found[1]) < earliest:
        raise InputError(f"time runs backwards at line {number}; give each test as its own file")
    return float(found[1]), float(found[2])


def _ends_cut_short(temperatures: list[str]) -> bool:
    """Klipper ends the file with no newline, so only its lost decimals show a cut."""
    *others, last = (len(each.partition(".")[2]) for each in temperatures)
    return last < min(others)


def _target(time: Array, temperature: Array, switched: Array, power: Array) -> float | None:
    """The heater is switched off by the first reading that is at the target or above it."""
    period = period_of(np.diff(time))
    # The first reading switches the heater on, and so shows how late a change acts.
    delay = min(max(switched[0] - time[0], 0.0), period)
    rows = np.searchsorted(time, switched[power == 0] - delay - period / 2)
    rows = rows[(rows > 0) & (rows < len(time))]
    if not len(rows):
        return None
    below, reached = temperature[rows - 1].max(), temperature[rows].min()
    for step in _ROUND_TARGETS:
        if (target := step * math.floor(reached / step)) >= below:
            return float(target)
    return round(float(reached), 1)
