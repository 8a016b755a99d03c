"""Any controller as standalone C99, with its certificate in the header, and a sketch around it."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass
from string import Template

from qddc_hil.controllers.certificates.certificate import NormCertificate
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.export.arithmetic import Arithmetic
from qddc_hil.controllers.export.c_text import header_comment
from qddc_hil.controllers.export.state_feedback import StateArithmetic
from qddc_hil.controllers.export.tracking import TrackingArithmetic
from qddc_hil.controllers.kinds import for_kind
from qddc_hil.errors import InputError
from qddc_hil.firmware.sketch import UNO, WATCHDOG, WATCHED, sketch_files, source

ARITHMETIC: dict[type, type[Arithmetic]] = {
    NormCertificate: StateArithmetic,
    Tracking: TrackingArithmetic,
}

_LONGEST_STEP = 1000.0  # seconds; the sketch compares 32-bit counts of µs
_COMPLETE = (
    "For a controller from `qddc tune`, `qddc export SCENARIO --controller FILE --sketch` writes a "
    "complete sketch, with that scenario's wiring and profile."
)
_INCLUDES = """#include "qddc_controller.h"

#include <float.h>
#include <math.h>
#include <string.h>
"""
_NO_FAST_MATH = (
    '#ifdef __FAST_MATH__\n#error "the bounds on rounding do not hold with -ffast-math"\n#endif\n'
)


@dataclass(frozen=True)
class CSource:
    """Files by name, whether the law is in integers, and how its rounding is covered."""

    files: dict[str, str]
    integer: bool
    notes: list[str]


def c_source(c: Controller) -> CSource:
    """Return the integer law where every channel has codes, and otherwise a floating-point one."""
    kind = _arithmetic(c)
    try:
        integer, code = True, kind.in_integers()
        form = "The law is in integers, from sensor codes to actuator codes, and cannot overflow."
    except InputError as reason:
        integer, code = False, kind.in_floating_point()
        form = (
            "The law is in floating point, in your units; give it the middle of each reading's "
            f"interval. (It is not in integers because {reason}.)"
        )
    notes, dt = [f"{form} {code.rounding}", *code.notes], c.assumptions.sample_period
    period = "" if dt is None else f"#define QDDC_STEP_US {round(dt * 1e6)}ULL\n"
    interface = "\n".join(source(f"standalone/{name}") for name in kind.INTERFACE)
    header = f"""{header_comment(c, kind.TITLE, integer, notes)}
#ifndef QDDC_CONTROLLER_H
#define QDDC_CONTROLLER_H

#include <stdbool.h>
#include <stdint.h>

#define QDDC_SENSORS {len(c.setup.sensors)}
#define QDDC_INPUTS {len(c.setup.actuators)}
#define QDDC_STATES {c.layout.size}
{period}
{code.memory}
{interface}#endif
"""
    body = "\n".join([_INCLUDES + code.includes, _NO_FAST_MATH, *code.parts])
    files = {"qddc_controller.h": header, "qddc_controller.c": body}
    if integer:
        files |= {name: source(name) for name in ("qddc_law.h", "qddc_law.c")}
    return CSource(files, integer, [*(f"WARNING: {sentence}" for sentence in c.warnings), *notes])


def sketch_source(controller: Controller, integer: bool, stem: str) -> tuple[dict[str, str], str]:
    """Return the files of a sketch, and a note on it. It uses an Uno's pins if those serve the
    certificate, and otherwise the serial port.
    """
    setup, dt = controller.setup, controller.assumptions.sample_period
    kind = _arithmetic(controller)
    sensors = (*setup.sensors, *kind.gauges)
    latency = UNO.latency(len(sensors), len(setup.actuators))
    try:
        port = sketch_files(UNO, sensors, setup.actuators, stem="uno")
        if not integer:
            raise InputError("the law is not in integers")
        busy = kind.busy(latency)
        if dt is None or not busy < dt <= _LONGEST_STEP or abs(dt - round(dt, 6)) > 1e-9 * dt:
            raise InputError("the controller states no period that an Uno can keep")
        if latency > setup.latency:
            raise InputError(
                f"an Uno's latency is {latency:g} s and the certificate allows {setup.latency:g}"
            )
    except InputError as reason:
        return {f"{stem}.ino": _filled("serial", kind), WATCHDOG: source(WATCHDOG)}, (
            "The sketch takes its readings from the serial port until you give it your own "
            f"sensors. A watchdog restarts it if it hangs, on these boards: {WATCHED}. On any "
            "other there is none, and the outputs stay as they are. "
            f"An Uno's pins would not serve the certificate: {reason}. {_COMPLETE}"
        )
    files = {name: port[name] for name in ("qddc_config.h", UNO.header, WATCHDOG)}
    note = (
        f"The sketch runs on an Uno's own pins, which {UNO.header} lists. It reads plain voltages "
        "and gives plain PWM, so do not flash it to a rig with a bridge, a relay or a servo: a "
        f"bridge would take the PWM for 0 V as half of full power. {_COMPLETE}"
    )
    return {f"{stem}.ino": _filled("pins", kind), **files}, note


def _arithmetic(controller: Controller) -> Arithmetic:
    return for_kind(ARITHMETIC, controller.certificate, "be exported")(controller)


def _filled(sketch: str, kind: Arithmetic) -> str:
    """Return one of the sketches in firmware/standalone, with this kind's parts in its gaps."""
    parts = tomllib.loads(source(f"standalone/{kind.SKETCHES}"))[sketch]
    for gap, text in parts["measured"].items() if kind.measured else ():
        parts[gap] = Template(text).substitute(usual=parts[gap])
    return Template(source(f"standalone/{sketch}.ino")).substitute(parts)
