"""A wiring as C: ``qddc_wiring.h``, which calls the channels of ``qddc_channels.h``."""

from __future__ import annotations

import hashlib
import math
import textwrap
from dataclasses import dataclass, field
from itertools import product

from qddc_hil.firmware.wiring.bridges import ENABLE_IN1_IN2, IN1_IN2, PHASE_ENABLE
from qddc_hil.firmware.wiring.drives import Bridge, DriveWire, Pwm, Relay
from qddc_hil.firmware.wiring.sensors import ADC_BITS, Analog, Curve, Encoder, SensorWire
from qddc_hil.firmware.wiring.speed import SHORTEST_WINDOW, SpeedEncoder
from qddc_hil.firmware.wiring.wiring import Wiring

_CHECKS = {
    "analog": ("QDDC_READS_VOLTS", "cannot read a voltage"),
    "edges": ("QDDC_INTERRUPTS", "has no interrupt, which an encoder needs"),
    "pwm": ("QDDC_GIVES_PWM", "has no PWM"),
    "switch": ("QDDC_IS_FREE", "is missing, or is the serial port's"),
}
_BRIDGES = {
    PHASE_ENABLE.name: "QddcPhaseEnable",
    ENABLE_IN1_IN2.name: "QddcEnableIn1In2",
    IN1_IN2.name: "QddcIn1In2",
}


@dataclass
class _Parts:
    """The lines at the top of the file, and in each of its functions."""

    top: list[str] = field(default_factory=list)
    count: list[str] = field(default_factory=list)
    begin: list[str] = field(default_factory=list)
    read: list[str] = field(default_factory=list)
    write: list[str] = field(default_factory=list)
    serve: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)


def wiring_source(wiring: Wiring) -> str:
    """Return the header. It holds no name of the user's, so renaming needs no new flash."""
    parts, uses = _Parts(), list(wiring.uses())
    for pin, _, job in uses:
        macro, complaint = _CHECKS[job]
        parts.top.append(f'static_assert({macro}({pin}), "on this board, pin {pin} {complaint}");')
    for one, other in product(uses, uses):
        if isinstance(one.pin, str) and isinstance(other.pin, int):
            clash = f"on this board, {one.pin} is pin {other.pin}"
            parts.top.append(f'static_assert({one.pin} != {other.pin}, "{clash}");')
    parts.top.append(f"static const uint8_t ENABLE_PIN = {wiring.enable};")
    for j, sensor in enumerate(wiring.sensors):
        _add_sensor(parts, j, sensor)
    if wiring.speeds:
        complaint = (
            "this board cannot count the edges that come at the limits of speed: narrow them, or "
            "use fewer counts, a 32-bit board, or on an Uno the uno sketch"
        )
        parts.top.append(f'static_assert(QDDC_COUNTS({wiring.edge_load}UL), "{complaint}");')
        wait = math.ceil(1e3 * wiring.speeds[0].period) + 1
        parts.begin.append(f"delay({wait});  // so that the first reading has a period to count")
    for k, drive in enumerate(wiring.drives):
        _add_drive(parts, k, drive)
    includes = '#include "qddc_channels.h"\n'
    if any("qddc_user_read" in line for line in parts.read):
        includes += '#include "qddc_user.h"\n'
        parts.begin.insert(0, "qddc_user_begin();")
    functions = {
        "void QDDC_IN_RAM count_edges()": parts.count,
        "void begin_sensors()": parts.begin,
        "void read_pins(uint16_t *codes)": parts.read,
        "void write_pins(const uint16_t *codes)": parts.write,
        "void begin_outputs()": parts.outputs,
        "uint32_t serve_pins(uint32_t rest)": [*parts.serve, "return rest;"],
    }
    bodies = [
        f"static inline {head} {{\n{''.join(f'    {line}{chr(10)}' for line in lines)}}}\n"
        for head, lines in functions.items()
    ]
    title = "// What the scenario wires to this board. To change it, export the scenario again.\n"
    return "\n".join([title + "#pragma once\n", includes, "\n".join(parts.top) + "\n", *bodies])


def fingerprint(wiring: Wiring) -> str:
    """Return the end of the device's name, by which a host knows a sketch for other wiring.

    It covers the name of each channel's class. Rename one whose old sketches must be refused.
    """
    return hashlib.sha256(wiring_source(wiring).encode()).hexdigest()[:7]


def _add_sensor(parts: _Parts, j: int, wire: SensorWire) -> None:
    if isinstance(wire, Analog):
        reading = f"pin_level({wire.pin}) >> {ADC_BITS - wire.sensor.bits}"
    elif isinstance(wire, Curve):
        rows = textwrap.fill(", ".join(map(str, wire.table)), 96)
        parts.top.append(
            f"static const uint16_t CURVE_{j}[] PROGMEM = {{\n{textwrap.indent(rows, '    ')}}};"
        )
        reading = f"pgm_read_word(&CURVE_{j}[pin_level({wire.pin})])"
    elif isinstance(wire, Encoder):
        a, b = wire.pins
        parts.top.append(f"static QddcEncoder<{a}, {b}, {wire.shift}, {wire.missed}> sensor_{j};")
        parts.count.append(f"sensor_{j}.count();")
        parts.begin.append(f"sensor_{j}.begin(count_edges);")
        reading = f"sensor_{j}.code()"
    elif isinstance(wire, SpeedEncoder):
        (a, b), period, scale = wire.pins, 1e6 * wire.period, wire.sensor
        times = f"{math.ceil(SHORTEST_WINDOW * period)}UL, {round(1.5 * period)}UL"
        parts.top.append(f"static QddcSpeed<{a}, {b}, {wire.missed}, {times}> sensor_{j};")
        parts.count.append(f"sensor_{j}.count();")
        parts.begin.append(f"sensor_{j}.begin(count_edges);")
        parts.serve.append(f"sensor_{j}.serve();")
        per_us = 1e6 * wire.per_count  # the speed of one count a µs
        numbers = f"{scale.low / per_us:.9e}f, {per_us / scale.step:.9e}f, {scale.top}"
        reading = f"scaled(sensor_{j}.counts_per_us(), {numbers})"
    else:
        scale = wire.scale
        numbers = f"{float(scale.low)!r}f, {1 / scale.step!r}f, {scale.top}"
        reading = f"scaled(qddc_user_read({j}), {numbers})"
    parts.read.append(f"codes[{j}] = {reading};")


def _add_drive(parts: _Parts, k: int, wire: DriveWire) -> None:
    top = (1 << (wire.actuator.bits or 0)) - 1
    if isinstance(wire, Pwm):
        kind = f"QddcPwm<{wire.pin}>"
    elif isinstance(wire, Bridge):
        pins = ", ".join(map(str, (*wire.pwm, *wire.direction)))
        kind = f"{_BRIDGES[wire.kind.name]}<{pins}, {wire.zero}, {wire.gain}UL>"
    elif isinstance(wire, Relay):
        window = round(wire.window * 1e6)
        kind = f"QddcRelay<{wire.pin}, {int(not wire.active_low)}, {top}, {window}UL>"
        parts.serve.append(f"rest = input_{k}.serve(rest);")
    else:
        first, last = wire.pulses
        kind = f"QddcServo<{wire.pin}, {round(256 * first)}L, {round(256 * (last - first) / top)}L>"
        parts.serve.append(f"rest = input_{k}.serve(rest);")
    parts.top.append(f"static {kind} input_{k};")
    parts.write.append(f"input_{k}.write(codes[{k}]);")
    parts.outputs.append(f"input_{k}.begin();")
