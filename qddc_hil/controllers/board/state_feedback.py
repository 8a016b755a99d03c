"""The law in integers, from sensor codes to actuator codes, as firmware/qddc_law.c runs it."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

import numpy as np

from qddc_hil.controllers.board.integer_law import Compiled, Fields, IntegerLaw, check_error
from qddc_hil.controllers.board.ladder import (
    TOP_CODE,
    InputLaw,
    coded_sensors,
    edge_error,
    integer_ladder,
)
from qddc_hil.controllers.controller import Controller
from qddc_hil.errors import InputError

_INPUT = "<BBHHIIIi"
_ADVICE = (
    "certify with the rig's own sensors and actuators, state a larger sensor error, or close the "
    "loop on the host"
)


@dataclass(frozen=True)
class BoardLaw(IntegerLaw):
    """A compiled state feedback."""

    VERSION = 1

    inputs: tuple[InputLaw, ...]

    def step(self, codes: Sequence[int]) -> list[int]:
        """Return the actuator codes for the sensor ``codes``, exactly as the C does."""
        return [law.step(codes) for law in self.inputs]

    def fits(self, sensors: int, top_codes: Sequence[int]) -> bool:
        return len(self.inputs) == len(top_codes) and all(
            len(law.gains) == sensors and law.center + law.swing <= top
            for law, top in zip(self.inputs, top_codes, strict=True)
        )

    def _packed(self) -> bytes:
        body = bytes([len(self.inputs[0].gains), len(self.inputs)])
        for law in self.inputs:
            levels = law.shift, law.fraction, law.levels, law.center, law.top, law.up, law.down
            body += struct.pack(_INPUT, *levels, law.bias)
            body += struct.pack(f"<{len(law.gains)}i{len(law.ratios)}I", *law.gains, *law.ratios)
        return body

    @classmethod
    def _unpacked(cls, fields: Fields) -> Self | None:
        (n, m), inputs = fields.take("<BB"), []
        for _ in range(m):
            shift, fraction, levels, center, top, up, down, bias = fields.take(_INPUT)
            gains, ratios = fields.take(f"<{n}i"), fields.take(f"<{levels.bit_length()}I")
            inputs.append(
                InputLaw(shift, fraction, levels, center, top, up, down, bias, gains, ratios)
            )
        return cls(tuple(inputs)) if n and m and all(law.valid for law in inputs) else None


def integer_law(controller: Controller) -> Compiled[BoardLaw]:
    """Return the law, or raise ``InputError`` unless it keeps within ``controller.arithmetic``.

    With a delay, the pending inputs' codes follow the sensors' codes.
    """
    scales = code_scales(controller)
    inputs = [_compile_input(controller, k, scales) for k in range(len(controller.K))]
    laws, errors = zip(*inputs, strict=True)
    return Compiled(BoardLaw(laws), np.array(errors, float))


def code_scales(controller: Controller) -> list[tuple[Fraction, Fraction]]:
    """Return (zero, step) for each entry of the state: code c reads x − x* = zero + c·step."""
    setup, names = controller.setup, controller.assumptions
    if len(controller.origin) > 255:
        raise InputError("a board's law takes at most 255 states")
    sensors = coded_sensors(names.states, setup.sensors, names.inputs, setup.actuators)
    readings = [(Fraction(s.low) + Fraction(s.step) / 2, Fraction(s.step)) for s in sensors]
    inputs = [(Fraction(a.low), Fraction(a.step)) for a in setup.actuators]
    scales = controller.layout.each(reading=readings, pending=inputs)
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
    check_error(controller, k, error, _ADVICE)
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
