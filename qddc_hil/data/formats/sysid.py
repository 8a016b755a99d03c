"""The JSON that WPILib's SysId saves: a ramp and a step of the voltage, in each direction."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.tables.file import File
from qddc_hil.data.tables.firmware_table import FirmwareTable, LoggedLoop
from qddc_hil.data.tables.table import Table
from qddc_hil.data.tables.text import parse_json
from qddc_hil.errors import InputError

_TESTS = ("slow-forward", "slow-backward", "fast-forward", "fast-backward")
_ANY_TEST = re.compile(rf'"(?:{"|".join(_TESTS)})"\s*:')
_MECHANISM = ("time", "volts", "position", "speed")
_DRIVETRAIN = (
    "time",
    *(f"{side}_{name}" for name in _MECHANISM[1:] for side in ("left", "right")),
    "angle",
    "turn_rate",
)
_COLUMNS = {len(names): names for names in (_MECHANISM, _DRIVETRAIN)}
_VOLTS = (-12.0, 12.0)  # a robot's battery
_STILL = 0.05  # a test begins at rest if its first speed is under this share of the greatest
_UNDER_GRAVITY = ("Arm", "Elevator")


def read(file: File) -> Table | None:
    if not _ANY_TEST.search(file.text):
        return None
    if not isinstance(document := parse_json(file.text, "its text"), dict):
        return None
    tests = {name: _rows(name, document[name]) for name in _TESTS if document.get(name)}
    if not tests:
        raise InputError(f"it is a file of SysId, but none of {', '.join(_TESTS)} has any rows")
    if len({rows.shape[1] for rows in tests.values()}) > 1:
        raise InputError("its tests differ in the length of their rows")
    rows = np.vstack(list(tests.values()))
    columns = dict(zip(_COLUMNS[rows.shape[1]], rows.T, strict=True))
    scale = _scale(document)
    loops = []
    aliases: dict[str, list[str]] = {}
    for side in ("",) if "volts" in columns else ("left_", "right_"):
        for name in (f"{side}speed", f"{side}position"):
            loops.append(LoggedLoop(name, f"{side}volts", _VOLTS))
        aliases |= {f"{side}speed": [f"{side}velocity"], f"{side}volts": [f"{side}voltage"]}
    table = FirmwareTable(
        "wpilib",
        columns,
        loops,
        place="row",
        lines=range(1, len(rows) + 1),
        starts=np.cumsum([len(each) for each in tests.values()])[:-1].tolist(),
        aliases=aliases,
    )
    table.notes.append(f"it is a file of SysId, with volts from {_VOLTS[0]:g} to {_VOLTS[1]:g}")
    table.caution = " ".join(_cautions(document, scale))
    speeds = [np.abs(columns[loop.output]) for loop in loops[::2]]
    firsts = [0, *(table.first_lines - 1).tolist()]
    still = all((each[firsts] <= _STILL * np.nanmax(each, initial=0.0)).all() for each in speeds)
    whole = np.isfinite(rows[firsts]).all()
    if still and whole and document.get("test") not in _UNDER_GRAVITY:
        table.before = 0.0  # that ties the tests to one load, and so shows the friction
    if lacking := [name for name in _TESTS if name not in tests]:
        table.notes.append(f"it has no rows for {', '.join(lacking)}")
    return table


def _cautions(document: dict[str, Any], scale: float) -> Iterator[str]:
    if scale != 1:
        units = str(document.get("units") or "its units")[:40].lower()
        yield (
            "The file's positions and speeds are used as they stand, which in SysId's format is in "
            f"rotations. SysId itself reports in {units}: if your code works in those, divide "
            f"every gain and kV and kA by {scale:g}, and leave kS as it is."
        )
    if document.get("test") in _UNDER_GRAVITY:
        yield (
            "Gravity is taken for a load, which the integral must carry, and it may hide the "
            "friction. Take kG and kS from SysId itself."
        )


def _rows(test: str, rows: Any) -> Array:
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        raise InputError(f"its test {test} is not a list of rows")
    width = len(rows[0])
    if width not in _COLUMNS:
        raise InputError(
            f"the rows of {test} have {width} numbers, where SysId writes {len(_MECHANISM)}, or "
            f"{len(_DRIVETRAIN)} for a drivetrain. SysId can convert a file of frc-characterization"
        )
    for number, row in enumerate(rows, 1):
        if len(row) != width:
            raise InputError(f"row {number} of {test} has {len(row)} numbers, and not {width}")
    return np.array(
        [
            [_number(cell, f"row {number} of {test}") for cell in row]
            for number, row in enumerate(rows, 1)
        ]
    )


def _scale(document: dict[str, Any]) -> float:
    scale = _number(document.get("unitsPerRotation", 1), "unitsPerRotation")
    if not 0 < scale < math.inf:
        raise InputError(f"its unitsPerRotation must be a positive number; got {scale:g}")
    return scale


def _number(value: Any, where: str) -> float:
    """SysId writes null for a value that is not a number."""
    try:
        return math.nan if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{where} holds {str(value)[:40]!r}, which is not a number") from None
