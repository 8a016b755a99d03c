"""The law with integral action, Δu = g_ρ(Kx), and the memory that it runs with."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qddc_hil.arrays import Array, finite, per_channel
from qddc_hil.controllers.kinds import only
from qddc_hil.controllers.laws.feed import Feeder
from qddc_hil.controllers.laws.gain_blocks import Blocks, law_response
from qddc_hil.controllers.laws.law import Law, Running
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.controllers.systems import feedback_system
from qddc_hil.data.channels.quantizer import LogQuantizer
from qddc_hil.data.plants.assumptions import Structure
from qddc_hil.errors import InputError


class TrackingLaw(Law):
    """Once every ``stride`` samples, each input moves by its quantizer's level for Kx.

    The error in x is from a shaped setpoint, which goes the share ``shaping`` of the way to the
    real one at each control step. Its "inputs" are its drives, if it has any.
    """

    TRACKS = True

    @cached_property
    def structure(self) -> Structure:
        """The stride and the orders of its history."""
        return only(Structure, self.assumptions.structure)

    @cached_property
    def layout(self) -> Layout:
        given = self.assumptions
        return Layout.history(given.states, given.inputs, self.structure.orders)

    @cached_property
    def quantizers(self) -> tuple[LogQuantizer, ...]:
        return move_ladders(self.setup, self.rho)

    @cached_property
    def stride(self) -> int:
        return self.structure.stride

    @property
    def disturbances(self) -> tuple[str, ...]:
        """The names of those that it is told of."""
        return self.feed.disturbances if self.feed else ()

    def running(self, y: ArrayLike, u: ArrayLike, measured: Array | None = None) -> Follower:
        return Follower(self, y, u, measured)

    def feedback(self) -> Any:
        given, blocks = self.assumptions, Blocks.of(self.K, self.structure.orders)
        summed = np.diff(blocks.R, axis=0, prepend=0.0, append=0.0)
        return feedback_system(summed, blocks.S, given.dt, given.states, given.inputs)

    def to_json(self) -> dict[str, Any]:
        return {"shaping": self.shaping}

    def from_json(self, stored: Mapping[str, Any]) -> Law:
        if len(self.assumptions.states) != len(self.assumptions.inputs):
            raise InputError("a controller with integral action has one input for each output")
        shaping = finite("shaping", stored["shaping"])
        if not 0 < shaping <= 1:
            raise InputError(f"shaping must be above 0 and at most 1; got {shaping}")
        return replace(self, shaping=shaping)

    def moved(self, u: Array, z: Array) -> Array:
        """Return u + g_ρ(z) as the actuators apply it: clamped and rounded."""
        channels = zip(self.setup.actuators, self.quantizers, u.tolist(), z.tolist(), strict=True)
        return np.array([actuator.apply(at + g.one(entry)) for actuator, g, at, entry in channels])

    def response(self, frequencies: Array) -> NDArray[Any]:
        """Return how the inputs answer the readings, but for their quantizers, at these radians per
        control step: frequencies × inputs × outputs.
        """
        return np.asarray(-law_response(self.K[None], self.structure.orders, frequencies)[0])

    def clamps(self, u: Array, z: Array) -> list[bool]:
        """Say of each input whether a limit, or the top of its levels, cuts its move short."""
        channels = zip(self.setup.actuators, self.quantizers, u.tolist(), z.tolist(), strict=True)
        return [
            abs(entry) > g.reach or actuator.headroom(at + g.one(entry)) < -actuator.step / 2
            for actuator, g, at, entry in channels
        ]


class Tracker(Running):
    """The feedback of a running law, whose ``u`` are its drives.

    It averages the readings, and holds ``u`` between control steps. Its history holds what was
    applied, so nothing winds up. ``push`` is added to the carry of the next control step.
    """

    law: TrackingLaw

    def __init__(self, law: TrackingLaw, y: ArrayLike, u: ArrayLike) -> None:
        count = len(law.K)
        self._mean = self._shaped = per_channel("y", y, count)
        super().__init__(law, law.moved(per_channel("u", u, count), np.zeros(count)))
        self.x, self.z = np.zeros(law.layout.size), np.zeros(count)
        # The first call is a control step, whose other readings are those of the rest before it.
        self._sum, self._count = self._mean * (law.stride - 1), law.stride - 1
        self._move = self._carry = self.push = np.zeros(count)

    @property
    def lag(self) -> Array:
        """How far the shaped setpoint is from the real one."""
        return self._shaped - self.setpoint

    @property
    def due(self) -> bool:
        """Whether the next sample ends a control step."""
        return self._count + 1 >= self.law.stride

    def sense(self, readings: Array, acting: Array | None = None) -> bool:
        law = self.law
        self._sum, self._count = self._sum + readings, self._count + 1
        if self._count < law.stride:
            return False
        mean = self._sum / law.stride
        pull = -law.shaping * self.lag
        self._shaped = self._shaped + pull
        outputs = {"error": mean - self._shaped, "change": mean - self._mean, "pull": pull}
        carry = self._carry + self.push
        self.x = law.layout.advanced(self.x, **outputs, move=self._move, carry=carry)
        self.z, self._mean = law.K @ self.x, mean
        self._sum, self._count = 0 * mean, 0
        return True

    def command(self) -> Array:
        return self.law.moved(self.u, self.z)

    def act(self, u: Array) -> None:
        """What a limit cut off is dropped, and not carried."""
        self._move = u - self.u
        self._carry = np.where(self.law.clamps(self.u, self.z), 0.0, self.z - self._move)
        self.u = u


class Follower(Running):
    """A running tracking law. Call it once per sample, with the readings and the setpoint.

    Its ``feedback`` works on drives, and it adds the feed-forward and the way to the inputs.
    Get one from ``Controller.start``.
    """

    law: TrackingLaw

    def __init__(
        self, law: TrackingLaw, y: ArrayLike, u: ArrayLike, measured: Array | None = None
    ) -> None:
        inputs = per_channel("u", u, len(law.drives.actuators) or len(law.K))
        self.feedback = Tracker(law, y, law.drives.of(inputs))
        super().__init__(law, law.drives.inputs(self.feedback.u))
        self.x, self.z = self.feedback.x, self.feedback.z
        self.measured = np.full(len(law.disturbances), np.nan) if measured is None else measured
        self.questioned: Sequence[int] = ()
        self.feeder = Feeder(law.feed, law.setup.actuators, self.measured) if law.feed else None

    def __call__(
        self, y: ArrayLike, setpoint: ArrayLike | None = None, measured: ArrayLike | None = None
    ) -> Array:
        """Return the inputs to apply until the next sample. None keeps the last setpoint."""
        self.measured = checked_measured(self.law, measured)
        return super().__call__(y, setpoint)

    @property
    def lag(self) -> Array:
        """How far the shaped setpoint is from the real one."""
        return self.feedback.lag

    @property
    def due(self) -> bool:
        """Whether the next sample ends a control step."""
        return self.feedback.due

    def sense(self, readings: Array, acting: Array | None = None) -> bool:
        feedback = self.feedback
        feedback.setpoint = self.setpoint
        if self.feeder is not None and feedback.due:
            told = self.setpoint, self.measured, feedback.u, self.questioned
            feedback.push = self.feeder.push(*told)
        stepped = feedback.sense(readings)
        self.x, self.z = feedback.x, feedback.z
        return stepped

    def command(self) -> Array:
        return self.law.drives.inputs(self.feedback.command())

    def act(self, u: Array) -> None:
        drives = self.law.drives
        self.feedback.act(drives.of(u, self.feedback.command()) if drives else u)
        self.u = u

    def take_up(self, law: TrackingLaw) -> None:
        """Go on with another law that has the same drives and history, from this control step."""
        self.law = self.feedback.law = law
        self.z = self.feedback.z = law.K @ self.x
        if self.feeder is not None and law.feed is not None:
            self.feeder.feed = law.feed


def checked_measured(law: TrackingLaw, measured: ArrayLike | None) -> Array:
    """Return a value for each disturbance. Only those that are not fed forward may be missing."""
    names = law.disturbances
    if measured is None and law.feed is not None and any(law.feed.fed):
        raise InputError(f"this controller feeds {', '.join(names)} forward: give it measured=")
    if measured is None:
        return np.full(len(names), np.nan)
    if not names and np.size(measured):
        raise InputError("this controller was tuned with no disturbances, so it takes no measured=")
    return per_channel("measured", measured, len(names), allow_nan=True)


def move_ladders(setup: SizedSetup, rho: Array) -> tuple[LogQuantizer, ...]:
    """Return the levels by which each input may move. The largest goes from limit to limit."""
    ladders = []
    for actuator, density in zip(setup.actuators, rho.tolist(), strict=True):
        if math.isinf(actuator.high - actuator.low):
            raise InputError("a controller with integral action needs both limits of each input")
        ladders.append(actuator.ladder(density, actuator.high - actuator.low))
    return tuple(ladders)
