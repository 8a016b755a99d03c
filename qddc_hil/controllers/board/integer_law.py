"""What every law in integers has: its payload's frame, and a proven error in Kx."""

from __future__ import annotations

import struct
from abc import ABC, abstractmethod
from binascii import crc_hqx
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar, Generic, Self, TypeVar

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.errors import InputError


class Fields:
    """Reads the ``body`` of a payload from its start."""

    def __init__(self, body: bytes) -> None:
        self.left = body

    def take(self, layout: str) -> tuple[Any, ...]:
        """Return the next fields, which have this ``layout`` in the codes of ``struct``."""
        size = struct.calcsize(layout)
        if size > len(self.left):
            raise InputError("the law is cut short")
        taken, self.left = self.left[:size], self.left[size:]
        return struct.unpack(layout, taken)


class IntegerLaw(ABC):
    """A law from sensor codes to actuator codes, exactly as firmware/qddc_law.c runs it."""

    VERSION: ClassVar[int]

    @abstractmethod
    def fits(self, sensors: int, top_codes: Sequence[int]) -> bool:
        """Return whether a board with this many sensors and these largest codes can run it."""

    @property
    def memory_shape(self) -> object:
        """What the numbers in its memory mean, or None if it has no memory."""
        return None

    def follows(self, old: IntegerLaw | None) -> bool:
        """Say whether it can take over from ``old``, with no start of its own."""
        return self.memory_shape in (None, old and old.memory_shape)

    def payload(self) -> bytes:
        """Return the bytes that a board takes. docs/firmware.md gives their layout."""
        body = bytes([self.VERSION]) + self._packed()
        return body + checksum(body)

    @classmethod
    def from_payload(cls, payload: bytes) -> Self:
        """Return the law in ``payload``, after the checks that a board makes."""
        if len(payload) < 5 or payload[-2:] != checksum(payload[:-2]):
            raise InputError("the law is damaged: its checksum is wrong")
        if payload[0] != cls.VERSION:
            raise InputError(f"the law has version {payload[0]}, and not {cls.VERSION}")
        fields = Fields(payload[1:-2])
        law = cls._unpacked(fields)
        if law is None or fields.left:
            raise InputError("the law is malformed, or could overflow")
        return law

    @abstractmethod
    def _packed(self) -> bytes:
        """Return the payload between its version and its checksum."""

    @classmethod
    @abstractmethod
    def _unpacked(cls, fields: Fields) -> Self | None:
        """Read what ``_packed`` wrote. Return None for a law that a board would reject."""


Integers = TypeVar("Integers", bound=IntegerLaw, covariant=True)


@dataclass(frozen=True, eq=False)
class Compiled(Generic[Integers]):
    """A controller's ``law`` in integers, and each input's worst ``errors`` in Kx."""

    law: Integers
    errors: Array

    def numbers(self, setpoint: Array) -> list[int]:
        """Return a setpoint as the board takes it."""
        raise InputError("this law takes no setpoint")

    def push_numbers(self, pushed: Array) -> tuple[int, ...]:
        """Return each drive's sum of pushes as the board takes it."""
        raise InputError("this law takes no push")

    def drive_codes(self, u: Array) -> list[int]:
        """Return the codes of the drives that give the inputs ``u``."""
        raise InputError("this law has no drives")


def check_error(controller: Controller, k: int, error: Fraction, advice: str) -> None:
    """Refuse an ``error`` in input k's Kx that the certificate does not allow."""
    allowed = float(controller.arithmetic[k])
    if error > allowed:
        raise InputError(
            f"a board's arithmetic for {controller.assumptions.inputs[k]} may be off by "
            f"{float(error):.3g}, and the certificate allows {allowed:.3g}: {advice}"
        )


def checksum(body: bytes) -> bytes:
    """Return the two bytes that end a payload."""
    return crc_hqx(body, 0xFFFF).to_bytes(2, "little")
