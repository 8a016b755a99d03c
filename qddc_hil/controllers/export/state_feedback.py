"""The arithmetic of a law on the measured state, in C."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.board.state_feedback import BoardLaw, code_scales, integer_law
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.export.arithmetic import Arithmetic, Code
from qddc_hil.controllers.export.c_text import (
    by_precision,
    code_ends,
    doubles,
    level_tables,
    reading_ends,
    table,
)
from qddc_hil.controllers.export.rounding import DOUBLE, SINGLE, Precision, blur, charged
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.errors import Refusal
from qddc_hil.firmware.sketch import source


@dataclass(frozen=True)
class _Law:
    """One form of the law. ``tables`` are C, and ``constants`` its tables of doubles.

    A reading at or past its ``ends`` is saturated or past a limit, and ``edges`` are those ends in
    the state's units. ``blurs`` and ``certificates`` are by the precision of the chip's double.
    """

    integer: bool
    tables: str
    constants: dict[str, Any]
    ends: list[list[float]] | list[list[int]]
    edges: list[list[float]]
    blurs: dict[Precision, Array]
    certificates: dict[Precision, Controller | None]


class StateArithmetic(Arithmetic):
    """The law, and a check of its bound in the chip's doubles."""

    TITLE = "The law u = u* + g(K(x − x*)), with a check of its decay bound."
    INTERFACE = ("interface.h",)
    SKETCHES = "state_feedback.toml"

    def in_integers(self) -> Code:
        compiled = integer_law(self.controller)
        parts, notes = _checked(self.controller, _integer(self.controller, compiled.law))
        rounding = (
            "Its worst error in K(x − x*) is within what the certificate allows already: "
            f"{self._against_allowance(compiled.errors)}."
        )
        includes = '\n#include "qddc_law.h"\n'
        return Code("typedef uint16_t qddc_value;\n", parts, rounding, notes, includes)

    def in_floating_point(self) -> Code:
        parts, notes = _checked(self.controller, _floating(self.controller))
        rounding = (
            "Its rounding is charged to the certificate, so the bound that holds for this code is "
            "the one below, by the size of the chip's double."
        )
        return Code("typedef double qddc_value;\n", parts, rounding, notes)


def _checked(controller: Controller, law: _Law) -> tuple[list[str], list[str]]:
    """Return the law with its check, and notes on the chips for which that holds."""
    wide, narrow = (_bounds(controller, law, precision) for precision in (DOUBLE, SINGLE))
    if wide is None:
        raise Refusal(
            "accuracy",
            "the certificate does not survive rounding, even in 64 bits: units of more even size, "
            "states measured from nearer the setpoint, or a lower rate would help.",
        )
    names = ["integer", "check"] if law.integer else ["levels", "floating", "check"]
    parts = [by_precision(wide, narrow), law.tables + doubles(law.constants)]
    parts += [source(f"standalone/{name}.c") for name in names]
    notes = _verdict(law, DOUBLE, True), _verdict(law, SINGLE, narrow is not None)
    return parts, [note for note in notes if note]


def _integer(c: Controller, law: BoardLaw) -> _Law:
    setup, scales = c.setup, code_scales(c)
    nearest = [min(max(round(-zero / step), 0), 65535) for zero, step in scales]
    offsets = np.array(
        [float(z + at * step) for (z, step), at in zip(scales, nearest, strict=True)]
    )
    ends, adcs = code_ends(setup), cast(list[UniformSensor], setup.sensors)
    pairs = zip(adcs, ends, strict=True)
    edges = [[adc.low + (code + 0.5) * adc.step for code in pair] for adc, pair in pairs]
    operating = [a.code(u) for a, u in zip(setup.actuators, setup.operating_input, strict=True)]
    tables = [
        table("uint8_t", "law_bytes", list(law.payload())),
        table("qddc_value", "operating", operating),
        table("qddc_value", "qddc_safe_outputs", [a.code(a.safe_output) for a in setup.actuators]),
        table("qddc_value", "ends", ends),
        table("uint16_t", "nearest_code", nearest),
    ]
    # The host works out an interval's ends in 64 bits, at the size of the sensor's range.
    ranges = np.array([float(abs(zero) + abs(step) * 65536) for zero, step in scales])
    host = 4 * DOUBLE.epsilon * (ranges + np.abs(c.origin))
    return _Law(
        True,
        "".join(tables),
        {"code_step": [float(step) for _, step in scales], "code_offset": offsets},
        ends,
        edges,
        {p: 4 * p.epsilon * np.abs(offsets) + host + p.smallest for p in (DOUBLE, SINGLE)},
        {DOUBLE: c, SINGLE: c},
    )


def _floating(c: Controller) -> _Law:
    setup, ends = c.setup, reading_ends(c.setup)
    tables, levels = level_tables(c)
    constants = {
        "origin": c.origin,
        "gain": c.K,
        "operating": setup.operating_input,
        "qddc_safe_outputs": [actuator.safe_output for actuator in setup.actuators],
        **levels,
        "ends": ends,
    }
    return _Law(
        False,
        tables,
        constants,
        ends,
        ends,
        {precision: blur(c, precision) for precision in (DOUBLE, SINGLE)},
        {precision: charged(c, precision) for precision in (DOUBLE, SINGLE)},
    )


def _bounds(controller: Controller, law: _Law, precision: Precision) -> str | None:
    """Return the check's constants, each rounded the safe way; None if this precision fails."""
    c = law.certificates[precision]
    if c is None:
        return None
    W, n = c.norm.W, len(law.ends)
    margin = max(16 * precision.epsilon, 1e-9)
    doubt = c.state_law.radius + law.blurs[precision]
    # A reading at or past an end puts the state at least this far from its setpoint.
    away = (np.array(law.edges) - c.origin[:n, None]) * [-1, 1]
    if law.integer:  # a falling sensor's ends come in the other order
        away *= np.sign(law.constants["code_step"][:n])[:, None]
    distance = np.maximum(away * (1 - margin) - 2 * doubt[:n, None], 0)
    proven = distance / controller.norm.extent[:n, None] * (1 - margin)
    tables = {
        "weights": W,
        "settled": c.rows[0] * (1 + margin),
        "overshoot": c.rows[1],
        "spread": np.abs(W) @ doubt * (1 + margin) + precision.smallest,
        "V_at_ends": np.minimum(proven, 1 / precision.smallest),
    }
    for value in (W, *law.constants.values()):
        sizes = np.abs(np.asarray(value, dtype=float))
        sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
        if ((sizes < precision.smallest) | (sizes > 1 / precision.smallest)).any():
            return None
    scalars = {
        "RATE": c.rate * (1 + margin),
        "GAMMA": c.decayed(0.0) * (1 + margin) + precision.smallest,
        "EXCESS": c.norm.of_box(c.layout.filled(reading=c.tolerated_excess)),
        "LEVEL": min(c.level * (1 - margin), 1 / precision.smallest),
        "SMALLEST": precision.smallest,
        "LARGEST": 1 / precision.smallest,
    }
    macros = "".join(f"#define {name} {float(value)!r}\n" for name, value in scalars.items())
    return macros + doubles(tables)


def _verdict(law: _Law, precision: Precision, holds: bool) -> str:
    chips = f"With {precision.bits}-bit doubles" + (" (AVR)" if precision is SINGLE else "")
    c = law.certificates[precision]
    if c is None or not holds:
        return f"{chips} rounding breaks the certificate, and the code refuses to compile."
    if law.integer:
        return ""
    ends = ", ".join(f"{row[-1]} ({row[0]})" for row in c.shown.state_table()[1:])
    return f"{chips}: {dict(c.describe())['Bound']}, and each state ends within {ends}."
