"""What every law offers, at rest and running."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, per_channel
from qddc_hil.controllers.laws.drives import Drives
from qddc_hil.controllers.laws.feed import Feed
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.controllers.systems import feedback_system
from qddc_hil.data.channels.quantizer import LogQuantizer
from qddc_hil.data.plants.assumptions import Assumptions
from qddc_hil.errors import InputError

HAS_MEMORY = (
    "this controller has memory, so it is started and then called once per sample: "
    "law = controller.start(y, u), and then u = law(y, setpoint)"
)


@dataclass(frozen=True, eq=False)
class Law(ABC):
    """What a controller does, apart from anything that is proven of it. The fields are its own,
    but with any ``drives`` in place of the inputs of ``setup`` and ``assumptions``.
    """

    # Whether it takes a setpoint as it runs.
    TRACKS: ClassVar[bool] = False

    K: Array
    rho: Array
    setup: SizedSetup
    assumptions: Assumptions
    levels: tuple[int | None, ...] | None = None
    shaping: float = 1.0
    drives: Drives = field(default_factory=Drives)
    feed: Feed | None = None

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """What each entry is of the state x that K acts on."""

    @property
    @abstractmethod
    def quantizers(self) -> tuple[LogQuantizer, ...]:
        """Each input's levels."""

    @property
    def stride(self) -> int:
        """The samples in one control step."""
        return 1

    @property
    def first_input(self) -> Array | None:
        """The input that should already act at the first sample, on a rig with a delay."""
        return None

    @abstractmethod
    def running(self, y: ArrayLike, u: ArrayLike) -> Running:
        """Start on a plant at rest, whose readings are ``y`` under the inputs ``u``."""

    def __call__(self, x: ArrayLike) -> Array:
        """Return the input for the middle ``x`` of the readings, if that alone decides it."""
        raise InputError(HAS_MEMORY)

    def feedback(self) -> Any:
        """Return C of u = −C·y as a python-control system, with the quantizers left out."""
        given = self.assumptions
        identity = np.eye(len(self.K))[None]
        return feedback_system(identity, -self.K[None], given.dt, self.layout.names, given.inputs)

    def to_json(self) -> dict[str, Any]:
        """Return the keys that only this kind of law has in a controller file."""
        return {}

    def from_json(self, stored: Mapping[str, Any]) -> Law:
        """Return this law with what those keys say."""
        return self


class Running(ABC):
    """At each sample call ``sense``, and if that is a control step, ``command`` and ``act``.

    ``x`` is the state at the latest control step, ``z`` is Kx, and ``u`` is the latest input.
    """

    x: Array
    z: Array

    def __init__(self, law: Law, u: Array) -> None:
        self.law, self.u, self.setpoint = law, u, law.setup.setpoint

    def __call__(self, y: ArrayLike, setpoint: ArrayLike | None = None) -> Array:
        """Return the input to apply until the next sample. None keeps the last setpoint."""
        count = len(self.setpoint)
        readings = per_channel("y", y, count)
        if setpoint is not None:
            self.setpoint = per_channel("setpoint", setpoint, count)
        if self.sense(readings, self.u):
            self.act(self.command())
        return self.u.copy()

    @abstractmethod
    def sense(self, readings: Array, acting: Array | None = None) -> bool:
        """Take one sample, with the input that is ``acting`` if that is known.

        At a control step, update ``x`` and ``z`` and return True.
        """

    @abstractmethod
    def command(self) -> Array:
        """Return the law's answer to this control step."""

    def act(self, u: Array) -> None:
        """Note that ``u`` is the answer to this control step."""
        self.u = u
