"""The law with integral action, Δu = g_ρ(Kx), and the memory that it runs with."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qddc_hil.arrays import Array, per_channel
from qddc_hil.controllers.laws.gain_blocks import law_response
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.channels.quantizer import LogQuantizer
from qddc_hil.errors import InputError


@dataclass(frozen=True, eq=False)
class TrackingLaw:
    """Once every ``stride`` samples, each input moves by its quantizer's level for Kx.

    The error in x is from a shaped setpoint, which goes the share ``shaping`` of the way to the
    real one at each control step.
    """

    K: Array
    layout: Layout
    setup: SizedSetup
    quantizers: tuple[LogQuantizer, ...]
    stride: int
    shaping: float

    def moved(self, u: Array, z: Array) -> Array:
        """Return u + g_ρ(z) as the actuators apply it: clamped and rounded."""
        channels = zip(self.setup.actuators, self.quantizers, u.tolist(), z.tolist(), strict=True)
        return np.array([actuator.apply(at + g.one(entry)) for actuator, g, at, entry in channels])

    def response(self, frequencies: Array) -> NDArray[Any]:
        """Return how the inputs answer the readings, but for their quantizers, at these radians per
        control step: frequencies × inputs × outputs.
        """
        depths = {block.name: block.depth for block in self.layout.blocks}
        orders = depths["change"], depths["move"] + 1
        return np.asarray(-law_response(self.K[None], orders, frequencies)[0])

    def clamps(self, u: Array, z: Array) -> list[bool]:
        """Say of each input whether a limit, or the top of its levels, cuts its move short."""
        channels = zip(self.setup.actuators, self.quantizers, u.tolist(), z.tolist(), strict=True)
        return [
            abs(entry) > g.reach or actuator.headroom(at + g.one(entry)) < -actuator.step / 2
            for actuator, g, at, entry in channels
        ]


class Tracker:
    """A running tracking law. Call it once per sample, with the readings and the setpoint.

    It averages the readings, and holds its input between control steps. Its history holds what
    was applied, so nothing winds up. Get one from ``Controller.start``.
    """

    def __init__(self, law: TrackingLaw, y: ArrayLike, u: ArrayLike) -> None:
        self.law, count = law, len(law.K)
        self._mean = self._shaped = per_channel("y", y, count)
        self.setpoint = law.setup.setpoint
        self.u = law.moved(per_channel("u", u, count), np.zeros(count))
        self.x, self.z = np.zeros(law.layout.size), np.zeros(count)
        # The first call is a control step, whose other readings are those of the rest before it.
        self._sum, self._count = self._mean * (law.stride - 1), law.stride - 1
        self._move = self._carry = np.zeros(count)

    def __call__(self, y: ArrayLike, setpoint: ArrayLike | None = None) -> Array:
        """Return the input to apply until the next sample. None keeps the last setpoint."""
        count = len(self.u)
        readings = per_channel("y", y, count)
        if setpoint is not None:
            self.setpoint = per_channel("setpoint", setpoint, count)
        if self.sense(readings):
            self.act(self.command())
        return self.u.copy()

    @property
    def lag(self) -> Array:
        """How far the shaped setpoint is from the real one."""
        return self._shaped - self.setpoint

    @property
    def due(self) -> bool:
        """Whether the next sample ends a control step."""
        return self._count + 1 >= self.law.stride

    def sense(self, readings: Array) -> bool:
        """Take one sample. At a control step, update ``x`` and ``z`` = Kx, and return True."""
        law = self.law
        self._sum, self._count = self._sum + readings, self._count + 1
        if self._count < law.stride:
            return False
        mean = self._sum / law.stride
        pull = -law.shaping * self.lag
        self._shaped = self._shaped + pull
        outputs = {"error": mean - self._shaped, "change": mean - self._mean, "pull": pull}
        self.x = law.layout.advanced(self.x, **outputs, move=self._move, carry=self._carry)
        self.z, self._mean = law.K @ self.x, mean
        self._sum, self._count = 0 * mean, 0
        return True

    def command(self) -> Array:
        """Return the law's answer to this control step."""
        return self.law.moved(self.u, self.z)

    def act(self, u: Array) -> None:
        """Note that ``u`` is the answer to this control step. What a limit cut off is dropped."""
        self._move = u - self.u
        self._carry = np.where(self.law.clamps(self.u, self.z), 0.0, self.z - self._move)
        self.u = u


def move_ladders(setup: SizedSetup, rho: Array) -> tuple[LogQuantizer, ...]:
    """Return the levels by which each input may move. The largest goes from limit to limit."""
    ladders = []
    for actuator, density in zip(setup.actuators, rho.tolist(), strict=True):
        if math.isinf(actuator.high - actuator.low):
            raise InputError("a controller with integral action needs both limits of each input")
        ladders.append(actuator.ladder(density, actuator.high - actuator.low))
    return tuple(ladders)
