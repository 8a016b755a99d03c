"""The law in integers, from sensor codes to actuator codes, as firmware/qddc_law.c runs it."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from qddc_hil.controllers.board.ladder import (
    TOP_CODE,
    InputLaw,
    checksum,
    coded_sensors,
    edge_error,
    integer_ladder,
)
from qddc_hil.controllers.board.tracker import BoardTracker
from qddc_hil.controllers.board.tracking import for_a_board, integer_tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.errors import InputError

VERSION = 1

_HEAD = struct.Struct("<BBHHIIIi")


@dataclass(frozen=True)
class BoardLaw:
    """A compiled law. Get one from ``compile_law``."""

    inputs: tuple[InputLaw, ...]

    def step(self, codes: Sequence[int]) -> list[int]:
        """Return the actuator codes for the sensor ``codes``, exactly as the C does."""
        return [law.step(codes) for law in self.inputs]

    def fits(self, sensors: int, top_codes: Sequence[int]) -> bool:
        """Return whether a board with this many sensors and these largest codes can run it."""
        return len(self.inputs) == len(top_codes) and all(
            len(law.gains) == sensors and law.center + law.swing <= top
            for law, top in zip(self.inputs, top_codes, strict=True)
        )

    def payload(self) -> bytes:
        """Return the bytes that a board takes. docs/firmware.md gives their layout."""
        body = bytes([VERSION, len(self.inputs[0].gains), len(self.inputs)])
        for law in self.inputs:
            body += _HEAD.pack(
                law.shift, law.fraction, law.levels, law.center, law.top, law.up, law.down, law.bias
            )
            body += struct.pack(f"<{len(law.gains)}i{len(law.ratios)}I", *law.gains, *law.ratios)
        return body + checksum(body)

    @classmethod
    def from_payload(cls, payload: bytes) -> BoardLaw:
        """Return the law in ``payload``, after the checks that a board makes."""
        if len(payload) < 5 or payload[-2:] != checksum(payload[:-2]):
            raise InputError("the law is damaged: its checksum is wrong")
        version, n, m = payload[:3]
        if version != VERSION:
            raise InputError(f"the law has version {version}, and this release reads {VERSION}")
        inputs, at = [], 3
        try:
            for _ in range(m):
                head = _HEAD.unpack_from(payload, at)
                tail = struct.Struct(f"<{n}i{head[2].bit_length()}I")
                words = tail.unpack_from(payload, at + _HEAD.size)
                values: list[Any] = [*head, words[:n], words[n:]]
                inputs.append(InputLaw(*values))
                at += _HEAD.size + tail.size
        except struct.error:
            raise InputError("the law is cut short") from None
        if not (n and m and at == len(payload) - 2 and all(law.valid for law in inputs)):
            raise InputError("the law is malformed, or could overflow")
        return cls(tuple(inputs))


def law_from_payload(payload: bytes) -> BoardLaw | BoardTracker:
    """Return the law in a payload of either version."""
    tracks = payload[:1] == bytes([BoardTracker.VERSION])
    return (BoardTracker if tracks else BoardLaw).from_payload(payload)


def compile_law(controller: Controller) -> BoardLaw | BoardTracker:
    """Return the law for a board that applies it in the tick of its sample.

    Raises ``InputError`` unless its worst error is within ``controller.arithmetic`` and nothing
    can overflow.
    """
    if controller.setup.delay:
        raise InputError(
            "this controller was certified with a one-tick delay, for a loop closed on the host; "
            "synthesize one without the delay to run it on the board"
        )
    if controller.tracks:
        with for_a_board():
            return integer_tracking(controller).law
    return integer_law(controller)[0]


def integer_law(controller: Controller) -> tuple[BoardLaw, list[float]]:
    """Return the law and each input's worst error in K(x − x*), in the input's units.

    With a delay, the pending inputs' codes follow the sensors' codes.
    """
    scales = code_scales(controller)
    compiled = [_compile_input(controller, k, scales) for k in range(len(controller.K))]
    return BoardLaw(tuple(law for law, _ in compiled)), [float(error) for _, error in compiled]


def code_scales(controller: Controller) -> list[tuple[Fraction, Fraction]]:
    """Return (zero, step) for each entry of the state: code c reads x − x* = zero + c·step."""
    setup, names = controller.setup, controller.assumptions
    if len(controller.origin) > 255:
        raise InputError("a board's law takes at most 255 states")
    sensors = coded_sensors(names.states, setup.sensors, names.inputs, setup.actuators)
    readings = [(Fraction(s.low) + Fraction(s.step) / 2, Fraction(s.step)) for s in sensors]
    inputs = [(Fraction(a.low), Fraction(a.step)) for a in setup.actuators]
    scales = controller.law.layout.each(reading=readings, pending=inputs)
    origin = map(Fraction, controller.origin.tolist())
    return [(zero - at, step) for (zero, step), at in zip(scales, origin, strict=True)]


def _compile_input(
    controller: Controller, k: int, scales: list[tuple[Fraction, Fraction]]
) -> tuple[InputLaw, Fraction]:
    name, quantizer = controller.assumptions.inputs[k], controller.quantizers[k]
    ladder = _ladder(controller, k)
    step = Fraction(controller.setup.actuators[k].step)
    # Ladder units per unit of z. With the factor 1 − δ, an edge equals its level.
    scale = (1 - Fraction(quantizer.delta)) * 2**ladder.fraction / step
    K = [Fraction(entry) for entry in controller.K[k].tolist()]
    slopes = [scale * gain * slope for gain, (_, slope) in zip(K, scales, strict=True)]
    constant = scale * sum(gain * zero for gain, (zero, _) in zip(K, scales, strict=True))
    for shift in range(32):
        gains = tuple(round(slope * 2**16 / 2**shift) for slope in slopes)
        law = replace(ladder, shift=shift, gains=gains, bias=round(constant / 2**shift))
        if law.valid:
            break
    else:
        raise InputError(f"the gain of {name} overflows a board's integers: lower it")
    if not any(K):  # z is exactly 0, which no edge's error can move out of the dead zone
        return law, Fraction(0)

    # Each product is off by its gain's rounding, and by less than 1 when it is cut to a whole.
    error = abs(law.bias * 2**shift - constant) + sum(
        abs(Fraction(gain * 2**shift, 2**16) - slope) * TOP_CODE + 2**shift
        for gain, slope in zip(gains, slopes, strict=True)
        if slope
    )
    if law.levels:
        error += edge_error(law, quantizer, scale)
    else:
        low, u = controller.setup.actuators[k].low, float(controller.setup.operating_input[k])
        error += scale * abs(Fraction(low) + law.center * step - Fraction(u))
    error /= scale
    allowed = float(controller.arithmetic[k])
    if error > allowed:
        raise InputError(
            f"a board's arithmetic for {name} may be off by {float(error):.3g}, and the "
            f"certificate allows {allowed:.3g}: certify with the rig's own sensors and actuators, "
            "state a larger sensor error, or close the loop on the host"
        )
    return law, error


def _ladder(controller: Controller, k: int) -> InputLaw:
    """Return input k's levels, with no gain yet. Each gives the very code that the host would."""
    name, quantizer = controller.assumptions.inputs[k], controller.quantizers[k]
    actuator, u = controller.setup.actuators[k], float(controller.setup.operating_input[k])
    if abs(actuator.apply(u) - u) > 1e-6 * actuator.step:
        raise InputError(f"the operating input {name} = {u:.9g} is not one of its actuator's codes")
    center = actuator.code(u)
    ladder = integer_ladder(
        name, quantizer, actuator.step, lambda level: abs(actuator.code(u + level) - center)
    )
    return replace(ladder, center=center)
