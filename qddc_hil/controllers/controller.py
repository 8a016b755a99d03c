"""A control law together with what is proven of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.assumptions import Assumptions
from qddc_hil.data.quantizer import LogQuantizer
from qddc_hil.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class Controller:
    """The law u = u* + g_ρ(K(x − x*)), and its certificate.

    The sign is u = +Kx, where python-control has u = −Kx. With V(x) = maxᵢ |T(x − x*)|ᵢ/vᵢ, every
    plant that the data allow obeys

        V(x⁺) ≤ rate·V(x) + gamma    wherever V(x) ≤ level.

    With ``setup.delay`` the state x is the n readings followed by the m pending inputs, so K is
    m × (n + m). ``arithmetic`` is the error in K(x − x*) that the bound allows a board, per
    input. ``authority`` bounds each entry of |TB|/v over the plant set, and ``sources`` splits
    ``gamma`` by cause.

    Get one from ``synthesize``, ``verify`` or ``load_controller``.
    """

    K: Array
    v: Array
    T: Array
    rho: Array
    rate: float
    rate_lower: float
    gamma: float
    level: float
    arithmetic: Array
    authority: Array
    sources: Mapping[str, float]
    mode: str
    method: str
    setup: SizedSetup
    assumptions: Assumptions

    @cached_property
    def origin(self) -> Array:
        """The point that V is measured from: x*, followed by u* if there is a delay."""
        parts = [self.setup.setpoint] + [self.setup.operating_input] * self.setup.delay
        return np.concatenate(parts)

    @cached_property
    def quantizers(self) -> tuple[LogQuantizer, ...]:
        """Each input's levels around u*."""
        channels = zip(self.setup.actuators, self.rho, self.setup.operating_input, strict=True)
        return tuple(actuator.quantizer(float(rho), float(u)) for actuator, rho, u in channels)

    @property
    def final_level(self) -> float:
        """The level that V ends within: gamma/(1 − rate)."""
        return self.gamma / (1 - self.rate)

    @property
    def accuracy(self) -> Array:
        """Each state ends within this distance of its setpoint."""
        return self._extent * self.final_level

    @property
    def region(self) -> Array:
        """The bound holds from every start within these distances of the setpoint at once.

        This is the largest box inside V ≤ level that has the proportions of the operating range,
        or of the level set where no range was given. A pending input is taken to be u*.
        """
        n = len(self._extent)
        shape = self.setup.operating_range if self.setup.operating_range.any() else self._extent
        scale = self.level / float((np.abs(self.T[:, :n]) @ shape / self.v).max())
        return np.full(n, np.inf) if np.isinf(scale) else shape * scale

    @property
    def excursion(self) -> Array:
        """A state that starts in the region never goes farther than this from its setpoint."""
        return self._extent * self.level

    @cached_property
    def _extent(self) -> Array:
        """How far each state reaches on V ≤ 1."""
        return np.asarray(np.abs(np.linalg.inv(self.T)) @ self.v)[: len(self.setup.setpoint)]

    def V(self, x: ArrayLike) -> Array:
        """Return V of one state, or of each row of ``x``."""
        states = checked("x", x)
        if states.shape[-1:] != self.origin.shape:
            raise InputError(f"x must have {len(self.origin)} entries per state")
        return np.asarray((np.abs((states - self.origin) @ self.T.T) / self.v).max(axis=-1))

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
