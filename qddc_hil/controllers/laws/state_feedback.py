"""The control law u = u* + g_ρ(K(x − x*)), apart from anything that is proven of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.channels.quantizer import LogQuantizer


@dataclass(frozen=True, eq=False)
class Law:
    """``K`` acts on a state with this ``layout``, measured from ``origin``.

    Each input has its ``quantizers``' levels around the operating input of ``setup``.
    """

    K: Array
    layout: Layout
    setup: SizedSetup
    quantizers: tuple[LogQuantizer, ...]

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
        """Return the input to apply, given the middle ``x`` of the readings."""
        return self.quantize(self.K @ (checked("x", x, self.origin.shape) - self.origin))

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
