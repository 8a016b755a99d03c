"""The pieces of C that every exported controller has: its tables, and its certificate in words."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.export.rounding import ratios
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.channels.sensors import RoundedSensor, Sensor, UniformSensor

TOO_NARROW = '#error "this controller needs 64-bit doubles: see qddc_controller.h"\n'


def by_precision(wide: str, narrow: str | None) -> str:
    """Return C that has ``wide`` where a double has 64 bits, and elsewhere ``narrow`` if it can."""
    return f"#if DBL_MANT_DIG >= 53\n{wide}#else\n{narrow or TOO_NARROW}#endif\n"


def doubles(constants: Mapping[str, Any], kind: str = "double") -> str:
    """Return a table of doubles for each name."""
    return "".join(table(kind, name, values) for name, values in constants.items())


def code_ends(setup: SizedSetup) -> list[list[int]]:
    """Return the codes at and beyond which each sensor is saturated or past a limit."""
    ends = []
    for sensor, limits in zip(setup.sensors, setup.state_limits, strict=True):
        adc = cast(UniformSensor, sensor)
        first, last = sorted(adc.code(limits).tolist())
        # A code is past a limit only if its whole bin is.
        ends.append([max(first - 1, 0), min(last + 1, adc.top)])
    return ends


def reading_ends(setup: SizedSetup) -> list[list[float]]:
    """Return the readings at and beyond which each sensor is saturated or past a limit."""
    channels = zip(map(_saturation, setup.sensors), setup.state_limits.tolist(), strict=True)
    return [[max(own[0], limit[0]), min(own[1], limit[1])] for own, limit in channels]


def _saturation(sensor: Sensor) -> tuple[float, float]:
    """Return the readings at and beyond which ``sensor`` is saturated."""
    if isinstance(sensor, RoundedSensor):
        return sensor.low, sensor.high
    return sensor.span[0] - sensor.error, sensor.span[1] + sensor.error


def level_tables(c: Controller) -> tuple[str, dict[str, Any]]:
    """Return what standalone/levels.c needs: its counts as C, and its tables of doubles."""
    setup, ladders = c.setup, c.quantizers
    powers = [ratios(ladder.rho) for ladder in ladders]
    width = max(1, *map(len, powers))
    finite = [ladder.levels is not None and ladder.rho < 1 for ladder in ladders]
    depths = [(g, g.levels or 0) if has else None for g, has in zip(ladders, finite, strict=True)]
    counts = table("int", "ratio_count", list(map(len, powers)))
    counts += table("bool", "limited", [int(ladder.levels is not None) for ladder in ladders])
    return counts, {
        "low": [actuator.low for actuator in setup.actuators],
        "high": [actuator.high for actuator in setup.actuators],
        "grid": [actuator.step for actuator in setup.actuators],
        "shrink": [2 * ladder.rho / (1 + ladder.rho) for ladder in ladders],  # 1 − δ
        "top": [ladder.u0 for ladder in ladders],
        "bottom": [depth[0].level(depth[1] - 1) if depth else 0.0 for depth in depths],
        "dead": [depth[0].level(depth[1]) if depth else 0.0 for depth in depths],
        "ratios": [row + [0.0] * (width - len(row)) for row in powers],
    }


def header_comment(c: Controller, title: str, integer: bool, notes: list[str]) -> str:
    """Return the comment that states the certificate, and what each reading and output means."""
    setup, given = c.setup, c.assumptions
    lines = [title, ""]
    for sentence in c.warnings:
        lines += [*_wrapped(f"WARNING: {sentence}"), ""]
    for label, text in c.shown.describe():
        lines += _wrapped(f"{label}: {text}")
    rows = [list(map(_commented, row)) for row in c.shown.state_table()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["", *("  ".join(map(str.ljust, row, widths)) for row in rows), ""]
    for index, (name, sensor) in enumerate(zip(given.states, setup.sensors, strict=True)):
        meaning = ""
        if integer and isinstance(sensor, UniformSensor):
            meaning = f", {sensor.bits} bits from {sensor.low:.9g} to {sensor.high:.9g}"
        lines += _wrapped(f"readings[{index}] is {name}{meaning}")
    for index, (name, a) in enumerate(zip(given.inputs, setup.actuators, strict=True)):
        meaning = f", {a.bits} bits from {a.low:.9g} to {a.high:.9g}" if integer else ""
        lines += _wrapped(f"outputs[{index}] is {name}{meaning}")
    for note in notes:
        lines += ["", *_wrapped(note, indent="")]
    comment = "".join(f" * {line}".rstrip() + "\n" for line in lines)
    return f"/*\n{comment} */"


def _commented(text: str) -> str:
    """Return ``text`` on one line, with nothing that ends a C comment or draws a warning in one."""
    visible = "".join(ch if ch.isprintable() else ascii(ch)[1:-1] for ch in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", visible)


def _wrapped(text: str, indent: str = "    ") -> list[str]:
    return textwrap.wrap(_commented(text), 96, subsequent_indent=indent)


def table(kind: str, name: str, values: Any) -> str:
    array = np.asarray(values)
    shape = "".join(f"[{length}]" for length in array.shape)
    storage = "" if name.startswith("qddc_") else "static "
    rows = [", ".join(map(_number, row)) for row in np.atleast_2d(array).tolist()]
    lines = [f"{{{row}}}," for row in rows] if array.ndim > 1 else rows
    body = "".join(f"    {part}\n" for line in lines for part in textwrap.wrap(line, 96))
    return f"{storage}const {kind} {name}{shape} = {{\n{body}}};\n"


def _number(value: float) -> str:
    return repr(value).replace("inf", "INFINITY")
