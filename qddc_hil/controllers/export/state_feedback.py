"""A controller as standalone C99: its law, its check, and its certificate in the header."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.board.state_feedback import code_scales, integer_law
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.export.c_text import (
    NO_FAST_MATH,
    TOO_NARROW,
    CSource,
    code_ends,
    header_comment,
    level_tables,
    reading_ends,
    table,
)
from qddc_hil.controllers.export.rounding import (
    DOUBLE,
    SINGLE,
    Precision,
    blur,
    charged,
)
from qddc_hil.controllers.export.tracking import tracking_source
from qddc_hil.controllers.words.summary import describe, state_table
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.errors import InputError, Refusal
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
    notes: list[str]


def c_source(controller: Controller) -> CSource:
    """Return the integer law where every channel has codes, and otherwise a floating-point one."""
    if controller.tracks:
        return tracking_source(controller)
    try:
        law = _integer(controller)
    except InputError as reason:
        law = _floating(controller, str(reason))
    bounds = {precision: _bounds(controller, law, precision) for precision in (DOUBLE, SINGLE)}
    if bounds[DOUBLE] is None:
        raise Refusal(
            "accuracy",
            "the certificate does not survive rounding, even in 64 bits: units of more even size, "
            "states measured from nearer the setpoint, or a lower rate would help.",
        )
    notes = [*law.notes, *(_verdict(law, p, text is not None) for p, text in bounds.items())]
    law_header = '\n#include "qddc_law.h"\n' if law.integer else ""
    parts = ["integer", "check"] if law.integer else ["levels", "floating", "check"]
    body = [
        '#include "qddc_controller.h"\n\n#include <float.h>\n#include <math.h>\n'
        f"#include <string.h>\n{law_header}",
        NO_FAST_MATH,
        f"#if DBL_MANT_DIG >= 53\n{bounds[DOUBLE]}#else\n{bounds[SINGLE] or TOO_NARROW}#endif\n",
        law.tables + "".join(table("double", *entry) for entry in law.constants.items()),
        *(source(f"standalone/{name}.c") for name in parts),
    ]
    notes = [note for note in notes if note]
    files = {
        "qddc_controller.h": _header(controller, law.integer, notes),
        "qddc_controller.c": "\n".join(body),
    }
    if law.integer:
        files |= {name: source(name) for name in ("qddc_law.h", "qddc_law.c")}
    warnings = [f"WARNING: {sentence}" for sentence in controller.warnings]
    return CSource(files, law.integer, warnings + notes)


def _integer(c: Controller) -> _Law:
    law, errors = integer_law(c)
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
    channels = zip(c.assumptions.inputs, errors, c.arithmetic, strict=True)
    sizes = ", ".join(f"{error:.2g} of {most:.2g} ({name})" for name, error, most in channels)
    note = (
        "The law is in integers, from sensor codes to actuator codes, and cannot overflow. Its "
        f"worst error in K(x − x*) is within what the certificate allows already: {sizes}."
    )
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
        [note],
    )


def _floating(c: Controller, reason: str) -> _Law:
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
    note = (
        "The law is in floating point, in your units; give it the middle of each reading's "
        f"interval. (It is not in integers because {reason}.) Its rounding is charged to the "
        "certificate, so the bound that holds for this code is the one below, by the size of the "
        "chip's double."
    )
    return _Law(
        False,
        tables,
        constants,
        ends,
        ends,
        {precision: blur(c, precision) for precision in (DOUBLE, SINGLE)},
        {precision: charged(c, precision) for precision in (DOUBLE, SINGLE)},
        [note],
    )


def _bounds(controller: Controller, law: _Law, precision: Precision) -> str | None:
    """Return the check's constants, each rounded the safe way; None if this precision fails."""
    c = law.certificates[precision]
    if c is None:
        return None
    W, n = c.norm.W, len(law.ends)
    margin = max(16 * precision.epsilon, 1e-9)
    doubt = c.law.radius + law.blurs[precision]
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
        "EXCESS": c.norm.of_box(c.law.layout.filled(reading=c.tolerated_excess)),
        "LEVEL": min(c.level * (1 - margin), 1 / precision.smallest),
        "SMALLEST": precision.smallest,
        "LARGEST": 1 / precision.smallest,
    }
    macros = "".join(f"#define {name} {float(value)!r}\n" for name, value in scalars.items())
    return macros + "".join(table("double", *entry) for entry in tables.items())


def _verdict(law: _Law, precision: Precision, holds: bool) -> str:
    chips = f"With {precision.bits}-bit doubles" + (" (AVR)" if precision is SINGLE else "")
    c = law.certificates[precision]
    if c is None or not holds:
        return f"{chips} rounding breaks the certificate, and the code refuses to compile."
    if law.integer:
        return ""
    ends = ", ".join(f"{row[-1]} ({row[0]})" for row in state_table(c)[1:])
    return f"{chips}: {dict(describe(c))['Bound']}, and each state ends within {ends}."


def _header(c: Controller, integer: bool, notes: list[str]) -> str:
    setup, given = c.setup, c.assumptions
    title = "The law u = u* + g(K(x − x*)), with a check of its decay bound."
    period = "" if given.dt is None else f"#define QDDC_STEP_US {round(given.dt * 1e6)}ULL\n"
    return f"""{header_comment(c, title, integer, notes)}
#ifndef QDDC_CONTROLLER_H
#define QDDC_CONTROLLER_H

#include <stdbool.h>
#include <stdint.h>

#define QDDC_SENSORS {len(setup.sensors)}
#define QDDC_INPUTS {len(setup.actuators)}
#define QDDC_STATES {len(c.origin)}
{period}
typedef {"uint16_t" if integer else "double"} qddc_value;

{source("standalone/interface.h")}#endif
"""
