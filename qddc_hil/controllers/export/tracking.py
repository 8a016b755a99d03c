"""The arithmetic of a law with integral action, in C."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qddc_hil.controllers.board.tracking import IntegerTracking, integer_tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.export.arithmetic import Arithmetic, Code
from qddc_hil.controllers.export.c_text import (
    TOO_NARROW,
    by_precision,
    code_ends,
    doubles,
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


class TrackingArithmetic(Arithmetic):
    """The law with its memory, and its guard."""

    TITLE = "The law Δu = g(Kx), with integral action and a setpoint that moves."
    INTERFACE = "guard/memory.h", "tracking.h"
    SKETCHES = "tracking.toml"
    # The work between two samples takes under twice the latency.
    BUSY = 3

    def in_integers(self) -> Code:
        c, refusal, notes = self.controller, "", []
        try:
            compiled = _compiled(c, SINGLE)
        except InputError:
            compiled = _compiled(c, DOUBLE)
            refusal, notes = f"#if DBL_MANT_DIG < 53\n{TOO_NARROW}#endif\n", [_NO_NARROW]
        rounding = (
            "The setpoint is in your units. The worst error in Kx is within what the certificate "
            f"allows already: {self._against_allowance(compiled.errors)}."
        )
        law = refusal + _integer_tables(c, compiled), source("standalone/tracking_integer.c")
        return Code(_INTEGER_MEMORY, self._around(law), rounding, notes)

    def in_floating_point(self) -> Code:
        wide, narrow = (_ends(self.controller, precision) for precision in (DOUBLE, SINGLE))
        if wide is None:
            raise Refusal(
                "accuracy",
                "rounding passes what the certificate allows, even in 64 bits: outputs measured "
                "from nearer their setpoints, or a shorter stride, would help. Or run the law on "
                "the host.",
            )
        rounding = (
            "Its rounding is within what the certificate allows already, and it refuses readings "
            "too large for that."
        )
        law = _floating(self.controller, by_precision(wide, narrow))
        return Code(_FLOATING_MEMORY, self._around(law), rounding, [] if narrow else [_NO_NARROW])

    def _around(self, law: Sequence[str]) -> list[str]:
        setup = self.controller.setup
        middle = table("double", "qddc_middle", setup.setpoint)
        first = f"#define DELAYED {int(setup.delay)}\n{middle}"
        return [first, *law, source("standalone/tracking.c")]


def _compiled(c: Controller, precision: Precision) -> IntegerTracking:
    """The setpoint comes as a double. It is rounded five times on its way to a number, and cut."""
    exact = integer_tracking(c)
    sizes = np.abs(exact.zeros) + np.abs(exact.units) * exact.tops
    scales = np.abs([*sizes, *exact.units])
    if not (precision.smallest < scales.min() and scales.max() < 1 / precision.smallest):
        raise InputError("its sensors' ranges are too extreme for a double")
    return integer_tracking(c, 4 * precision.epsilon * sizes + np.abs(exact.units))


def _integer_tables(c: Controller, compiled: IntegerTracking) -> str:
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
    return "".join(tables)


def _floating(c: Controller, ends: str) -> list[str]:
    structure, actuators = c.tracking_law.structure, c.setup.actuators
    outputs, inputs = scales_of(c)
    constants = {
        "reading_scale": [[each.zero, each.unit, each.top] for each in outputs],
        "gain": c.K,
        "qddc_safe_outputs": [actuator.safe_output for actuator in actuators],
        "input_ends": [[actuator.low, actuator.high] for actuator in actuators],
    }
    counts, levels = level_tables(c)
    return [
        f"#define STRIDE {structure.stride}L\n#define CHANGES {structure.orders[0]}\n"
        f"#define SHAPING {float(c.shaping)!r}\n",
        ends,
        counts + doubles(constants | levels),
        guard_source(
            c, [1] * len(outputs), table("double", "input_scale", [it[:3] for it in inputs])
        ),
        source("standalone/levels.c"),
        source("standalone/tracking_floating.c"),
    ]


def _ends(c: Controller, precision: Precision) -> str | None:
    """Return the constants that depend on the precision, or None if it is too coarse."""
    largest = largest_readings(c, precision)
    if largest is None:
        return None
    ends = {"ends": reading_ends(c.setup), "setpoint_ends": limits_of(c.setup).tolist()}
    bound = largest[:, None]
    tables = (table("double", name, np.clip(pairs, -bound, bound)) for name, pairs in ends.items())
    return f"#define SMALLEST {precision.smallest!r}\n{''.join(tables)}"
