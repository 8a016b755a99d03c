"""A controller with integral action as standalone C99."""

from __future__ import annotations

import numpy as np

from qddc_hil.controllers.board.tracking import IntegerTracking, integer_tracking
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
from qddc_hil.controllers.export.guard import guard_source
from qddc_hil.controllers.export.rounding import DOUBLE, SINGLE, Precision, largest_readings
from qddc_hil.controllers.guard.scales import dropped_bits, scales_of
from qddc_hil.controllers.setup import limits_of
from qddc_hil.errors import InputError, Refusal
from qddc_hil.firmware.sketch import source

_TITLE = "The law Δu = g(Kx), with integral action and a setpoint that moves."
_INTEGER_MEMORY = """#include "qddc_law.h"

typedef uint16_t qddc_value;
typedef struct {
    qddc_channel channels[QDDC_INPUTS];
    uint32_t wanted[QDDC_SENSORS];
} qddc_memory;
"""
_FLOATING_MEMORY = """typedef double qddc_value;
typedef struct {
    double setpoint[QDDC_SENSORS], shaped[QDDC_SENSORS], sum[QDDC_SENSORS], mean[QDDC_SENSORS];
    double x[QDDC_STATES], input[QDDC_INPUTS];
    double wanted[QDDC_SENSORS], zero[QDDC_SENSORS];
    uint32_t count;
} qddc_memory;
"""
_NO_NARROW = (
    "With 32-bit doubles (AVR) rounding passes what the certificate allows, and the code refuses "
    "to compile."
)


def tracking_source(c: Controller) -> CSource:
    """Return the integer law where every channel has codes, and otherwise a floating-point one."""
    try:
        integer, (law, notes) = True, _integer(c)
    except InputError as reason:
        integer, (law, notes) = False, _floating(c, str(reason))
    setup, dt = c.setup, c.assumptions.sample_period
    period = "" if dt is None else f"#define QDDC_STEP_US {round(dt * 1e6)}ULL\n"
    header = f"""{header_comment(c, _TITLE, integer, notes)}
#ifndef QDDC_CONTROLLER_H
#define QDDC_CONTROLLER_H

#include <stdbool.h>
#include <stdint.h>

#define QDDC_SENSORS {len(setup.sensors)}
#define QDDC_INPUTS {len(setup.actuators)}
#define QDDC_STATES {c.layout.size}
{period}
{_INTEGER_MEMORY if integer else _FLOATING_MEMORY}
{source("standalone/guard/memory.h")}
{source("standalone/tracking.h")}#endif
"""
    body = [
        '#include "qddc_controller.h"\n\n#include <float.h>\n#include <math.h>\n'
        "#include <string.h>\n",
        NO_FAST_MATH,
        f"#define DELAYED {int(setup.delay)}\n" + table("double", "qddc_middle", setup.setpoint),
        law,
        source("standalone/tracking.c"),
    ]
    files = {"qddc_controller.h": header, "qddc_controller.c": "\n".join(body)}
    if integer:
        files |= {name: source(name) for name in ("qddc_law.h", "qddc_law.c")}
    return CSource(files, integer, [*(f"WARNING: {sentence}" for sentence in c.warnings), *notes])


def _compiled(c: Controller, precision: Precision) -> IntegerTracking:
    """The setpoint comes as a double. It is rounded five times on its way to a number, and cut."""
    exact = integer_tracking(c)
    sizes = np.abs(exact.zeros) + np.abs(exact.units) * exact.tops
    scales = np.abs([*sizes, *exact.units])
    if not (precision.smallest < scales.min() and scales.max() < 1 / precision.smallest):
        raise InputError("its sensors' ranges are too extreme for a double")
    return integer_tracking(c, 4 * precision.epsilon * sizes + np.abs(exact.units))


def _integer(c: Controller) -> tuple[str, list[str]]:
    refusal, narrow = "", []
    try:
        compiled = _compiled(c, SINGLE)
    except InputError:
        compiled = _compiled(c, DOUBLE)
        refusal, narrow = f"#if DBL_MANT_DIG < 53\n{TOO_NARROW}#endif\n", [_NO_NARROW]
    actuators, stride = c.setup.actuators, compiled.law.stride
    per_code = [stride << channel.widen for channel in compiled.law.channels]
    tables = [
        table("uint8_t", "law_bytes", list(compiled.law.payload())),
        table("qddc_value", "qddc_safe_outputs", [a.code(a.safe_output) for a in actuators]),
        table("qddc_value", "ends", code_ends(c.setup)),
        table("qddc_value", "input_ends", [[0, a.code(a.high)] for a in actuators]),
        table("double", "setpoint_ends", limits_of(c.setup).tolist()),
        table("double", "zero", compiled.zeros),
        table("double", "per_unit", 1 / compiled.units),
        table("uint32_t", "top_number", compiled.tops.astype(int)),
        table("uint32_t", "per_code", per_code),
        guard_source(
            c,
            [each / 2**16 for each in per_code],
            table("uint8_t", "dropped_bits", [*map(dropped_bits, actuators)]),
        ),
    ]
    channels = zip(c.assumptions.inputs, compiled.errors, c.arithmetic, strict=True)
    sizes = ", ".join(f"{error:.2g} of {most:.2g} ({name})" for name, error, most in channels)
    note = (
        "The law is in integers, from sensor codes to actuator codes, and cannot overflow. The "
        "setpoint is in your units. The worst error in Kx is within what the certificate allows "
        f"already: {sizes}."
    )
    return f"{refusal}{''.join(tables)}\n{source('standalone/tracking_integer.c')}", [note, *narrow]


def _floating(c: Controller, reason: str) -> tuple[str, list[str]]:
    wide, narrow = (_ends(c, precision) for precision in (DOUBLE, SINGLE))
    if wide is None:
        raise Refusal(
            "accuracy",
            "rounding passes what the certificate allows, even in 64 bits: outputs measured from "
            "nearer their setpoints, or a shorter stride, would help. Or run the law on the host.",
        )
    structure, actuators = c.assumptions.structure, c.setup.actuators
    assert structure is not None
    outputs, inputs = scales_of(c)
    constants = {
        "reading_scale": [[each.zero, each.unit, each.top] for each in outputs],
        "gain": c.K,
        "qddc_safe_outputs": [actuator.safe_output for actuator in actuators],
        "input_ends": [[actuator.low, actuator.high] for actuator in actuators],
    }
    counts, levels = level_tables(c)
    parts = [
        f"#define STRIDE {structure.stride}L\n#define CHANGES {structure.orders[0]}\n"
        f"#define SHAPING {float(c.shaping)!r}\n",
        f"#if DBL_MANT_DIG >= 53\n{wide}#else\n{narrow or TOO_NARROW}#endif\n",
        counts + "".join(table("double", *entry) for entry in (constants | levels).items()),
        guard_source(
            c, [1] * len(outputs), table("double", "input_scale", [it[:3] for it in inputs])
        ),
        source("standalone/levels.c"),
        source("standalone/tracking_floating.c"),
    ]
    note = (
        "The law is in floating point, in your units; give it the middle of each reading's "
        f"interval. (It is not in integers because {reason}.) Its rounding is within what the "
        "certificate allows already, and it refuses readings too large for that."
    )
    return "\n".join(parts), [note] if narrow else [note, _NO_NARROW]


def _ends(c: Controller, precision: Precision) -> str | None:
    """Return the constants that depend on the precision, or None if it is too coarse."""
    largest = largest_readings(c, precision)
    if largest is None:
        return None
    ends = {"ends": reading_ends(c.setup), "setpoint_ends": limits_of(c.setup).tolist()}
    bound = largest[:, None]
    tables = (table("double", name, np.clip(pairs, -bound, bound)) for name, pairs in ends.items())
    return f"#define SMALLEST {precision.smallest!r}\n{''.join(tables)}"
