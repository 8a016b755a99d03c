"""The arithmetic of a law with integral action, in C."""

from __future__ import annotations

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
from qddc_hil.controllers.export.drives import drives_notes, drives_source
from qddc_hil.controllers.export.feed import feed_notes, feed_sizes, feed_source
from qddc_hil.controllers.export.guard import guard_source
from qddc_hil.controllers.export.rounding import DOUBLE, SINGLE, Precision, largest_readings
from qddc_hil.controllers.guard.scales import dropped_bits, scales_of
from qddc_hil.controllers.setup import limits_of
from qddc_hil.errors import InputError, Refusal
from qddc_hil.firmware.sketch import source

_INTEGER_MEMORY = """#include "qddc_law.h"

typedef uint16_t qddc_value;
typedef struct {
    qddc_channel channels[QDDC_SENSORS];
    uint32_t wanted[QDDC_SENSORS];
} qddc_memory;
"""
_FLOATING_MEMORY = """typedef double qddc_value;
typedef struct {
    double setpoint[QDDC_SENSORS], shaped[QDDC_SENSORS], sum[QDDC_SENSORS], mean[QDDC_SENSORS];
    double x[QDDC_STATES], input[QDDC_SENSORS];
    double wanted[QDDC_SENSORS], zero[QDDC_SENSORS];
#if QDDC_SIGNALS
    double push[QDDC_SENSORS];
#endif
    uint32_t count;
} qddc_memory;
"""
_NO_NARROW = (
    "With 32-bit doubles (AVR) rounding passes what the certificate allows, and the code refuses "
    "to compile."
)
# On an Uno, the work between two samples takes under twice the latency. Feed-forward adds these
# seconds for each drive, and those for each pair of a drive and a signal.
_BUSY, _PER_DRIVE, _PER_PAIR = 3, 300e-6, 400e-6


class TrackingArithmetic(Arithmetic):
    """The law with its memory, and its guard."""

    TITLE = "The law Δu = g(Kx), with integral action and a setpoint that moves."
    INTERFACE = "guard/memory.h", "tracking.h"
    SKETCHES = "tracking.toml"

    def busy(self, latency: float) -> float:
        feed = self.controller.feed
        feeding = len(feed.taps) * (_PER_DRIVE + _PER_PAIR * len(feed.shares)) if feed else 0.0
        return _BUSY * latency + feeding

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
        return self._around(Code(_INTEGER_MEMORY, list(law), rounding, notes), integer=True)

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
        code = Code(_FLOATING_MEMORY, law, rounding, [] if narrow else [_NO_NARROW])
        return self._around(code, integer=False)

    def _around(self, law: Code, integer: bool) -> Code:
        """Add the drives, the feed-forward and the interface, which serve both forms."""
        c = self.controller
        first = (
            f"#define DELAYED {int(c.setup.delay)}\n#define MAPPED {int(bool(c.drives))}\n"
            f"#define STRIDE {c.law.stride}L\n{table('double', 'qddc_middle', c.setup.setpoint)}"
        )
        parts = [first, *law.parts, source("standalone/question.c")]
        if more := drives_source(c, integer) + feed_source(c, integer):
            parts += [source("qddc_stored.h"), *more]
        feed = f"\n{source('standalone/feed.h')}" if c.feed else ""
        return law._replace(
            memory=f"{feed_sizes(c.feed)}\n{law.memory}{feed}",
            parts=[*parts, source("standalone/tracking.c")],
            notes=[*drives_notes(c), *feed_notes(c, integer), *law.notes],
        )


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
    payload = compiled.law.payload()
    maps = len(payload) - 2 - sum(len(each.packed()) for each in compiled.law.maps)
    per_move = [2.0**channel.weight for channel in compiled.law.channels]
    tables = [
        f"#define MAPS {maps}\n" if c.drives else "",
        table("uint8_t", "law_bytes", list(payload)),
        table("double", "per_move", per_move) if c.feed else "",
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
            table("uint8_t", "dropped_bits", [*map(dropped_bits, c.core.setup.actuators)]),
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
    counts, levels = level_tables(c.core)
    return [
        f"#define CHANGES {structure.orders[0]}\n#define SHAPING {float(c.shaping)!r}\n",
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
