"""What a kind of law supplies to be exported."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller


class Code(NamedTuple):
    """One form of a law in C.

    ``memory`` goes into the header before the interface, and the ``parts`` into the source after
    its ``includes``. ``rounding`` says how that is covered, and ``notes`` say on which chips.
    """

    memory: str
    parts: list[str]
    rounding: str
    notes: list[str]
    includes: str = ""


class Arithmetic(ABC):
    """A law in C: in integers where every channel has codes, and otherwise in floating point."""

    # The first line of the header.
    TITLE: ClassVar[str]
    # In firmware/standalone: the headers that declare its functions, and its part of the sketches.
    INTERFACE: ClassVar[tuple[str, ...]]
    SKETCHES: ClassVar[str]

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        # The names of the disturbances that it is told of, and their sensors if those are known.
        self.measured = controller.feed.disturbances if controller.feed else ()
        self.gauges = tuple(controller.setup.gauges) if self.measured else ()

    def busy(self, latency: float) -> float:
        """Return the most seconds that a sample's work takes on an Uno with this latency."""
        return latency

    @abstractmethod
    def in_integers(self) -> Code:
        """Raise ``InputError``, with the reason, if integers cannot serve the certificate."""

    @abstractmethod
    def in_floating_point(self) -> Code:
        """Raise ``Refusal`` if rounding breaks the certificate."""

    def _against_allowance(self, errors: Array) -> str:
        """List each input's worst error in Kx beside what the certificate allows."""
        c = self.controller.core
        channels = zip(c.assumptions.inputs, errors, c.arithmetic, strict=True)
        return ", ".join(f"{error:.2g} of {most:.2g} ({name})" for name, error, most in channels)
