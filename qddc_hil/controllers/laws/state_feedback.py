"""The law u = u* + g_ρ(K(x − x*)), which has no memory."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, checked, per_channel
from qddc_hil.controllers.laws.law import Law, Running
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.controllers.laws.level_table import level_table
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.channels.quantizer import LogQuantizer
from qddc_hil.errors import DeviceError


class StateFeedback(Law):
    """K acts on the state, measured from ``origin``. Each input has its levels around u*."""

    @cached_property
    def layout(self) -> Layout:
        return Layout.measured(self.assumptions.states, self.assumptions.inputs, self.setup.delay)

    @cached_property
    def quantizers(self) -> tuple[LogQuantizer, ...]:
        return ladders(self.setup, self.rho, self.levels)

    @property
    def first_input(self) -> Array:
        return self.setup.operating_input

    @cached_property
    def origin(self) -> Array:
        """The state at rest: x*, and u* for each pending input."""
        return self.layout.filled(reading=self.setup.setpoint, pending=self.setup.operating_input)

    @cached_property
    def radius(self) -> Array:
        """How far each entry of the state may be from what the law sees of it."""
        radii = np.array([sensor.radius for sensor in self.setup.sensors])
        return self.layout.filled(reading=radii)

    def __call__(self, x: ArrayLike) -> Array:
        return self.quantize(self.K @ (checked("x", x, self.origin.shape) - self.origin))

    def deviation(self, readings: Array, acting: Array | None) -> Array:
        """Return x − origin. With a delay, x has the input that is ``acting`` too."""
        if not self.setup.delay:
            return readings - self.origin
        if acting is None:
            raise DeviceError("a rig with a delay must report Sample.applied, and this did not")
        return np.concatenate((readings, acting)) - self.origin

    def quantize(self, z: Array) -> Array:
        """Return u* + g_ρ(z) as the actuators apply it."""
        setup = self.setup
        channels = zip(
            setup.actuators,
            self.quantizers,
            setup.operating_input.tolist(),
            z.tolist(),
            strict=True,
        )
        return np.array([actuator.apply(u + g.one(entry)) for actuator, g, u, entry in channels])

    def running(self, y: ArrayLike, u: ArrayLike) -> Regulator:
        return Regulator(self, per_channel("u", u, len(self.K)))

    def from_json(self, stored: Mapping[str, Any]) -> Law:
        return replace(self, levels=_stored_levels(stored.get("levels"), self.setup, self.rho))


class Regulator(Running):
    """A running state feedback. Every sample is a control step."""

    law: StateFeedback

    def __init__(self, law: StateFeedback, u: Array) -> None:
        super().__init__(law, u)
        self.quantize = level_table(law.setup, law.quantizers) or law.quantize

    def sense(self, readings: Array, acting: Array | None = None) -> bool:
        self.x = self.law.deviation(readings, acting)
        self.z = self.law.K.dot(self.x)
        return True

    def command(self) -> Array:
        return self.quantize(self.z)


def ladders(
    setup: SizedSetup, rho: Array, levels: tuple[int | None, ...] | None = None
) -> tuple[LogQuantizer, ...]:
    """Return each input's levels around u*: as many as ``levels`` says, or as its actuator has."""
    channels = zip(setup.actuators, rho.tolist(), setup.operating_input.tolist(), strict=True)
    return tuple(
        LogQuantizer(density, actuator.headroom(u), levels[k])
        if levels and levels[k]
        else actuator.quantizer(density, u)
        for k, (actuator, density, u) in enumerate(channels)
    )


def _stored_levels(stored: Any, setup: SizedSetup, rho: Array) -> tuple[int | None, ...] | None:
    """Return the number of levels of each input with a dead zone, since its proof counts on it.

    The first release stored none. It kept every level that was at least the dead zone before the
    DAC rounded it, and always the largest.
    """
    counts: list[int | None] = []
    channels = zip(setup.actuators, rho.tolist(), setup.operating_input.tolist(), strict=True)
    for k, (actuator, density, u) in enumerate(channels):
        if not actuator.dead_zone or density == 1:
            counts.append(None)
        elif stored is not None:
            counts.append(int(checked("levels", stored, rho.shape, allow_nan=True)[k]))
        else:
            finest = replace(actuator, dead_zone=0.0).quantizer(density, u)
            below_top = math.floor(math.log(actuator.dead_zone / finest.u0) / math.log(density))
            counts.append(min(1 + max(0, below_top), finest.levels or 1))
    return tuple(counts) if any(counts) else None
