"""The host's side of a board's setpoint: which frame is due, and which setpoint the board holds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.board.integer_law import Compiled, IntegerLaw
from qddc_hil.drivers.protocol import SERIALS


class Told(NamedTuple):
    """What one serial names: a setpoint, and each drive's sum of pushes as the board takes it."""

    setpoint: Array
    pushed: tuple[int, ...]


class Aim:
    """One start of a law with integral action, and the setpoints that follow it.

    Only one setpoint is on its way at a time, so a sample's serial names one of two, whatever was
    lost. ``wanted`` waits its turn, and so does ``pushed``, the sum of all pushes. ``start`` holds
    the last fields of the ``B`` frame.
    """

    def __init__(
        self, compiled: Compiled[IntegerLaw], u: Array, setpoint: Array, serial: int
    ) -> None:
        self.law, self._compiled = compiled.law, compiled
        self.serial = serial % SERIALS
        self.start = self.serial, *compiled.drive_codes(u), *compiled.numbers(setpoint)
        self.wanted, self.pushed = setpoint, np.zeros(len(setpoint))
        self._held = Told(setpoint, (0,) * len(setpoint))
        self._sent: Told | None = None

    def due(self) -> tuple[str, tuple[int, ...]] | None:
        """Return the letter and the last fields of the ``S`` or ``F`` frame that is due."""
        held = self._held
        if self._sent is None:
            pushed = self._compiled.push_numbers(self.pushed)
            if pushed == held.pushed and np.array_equal(self.wanted, held.setpoint):
                return None
            self._sent = Told(self.wanted, pushed)
        fields = (self.serial + 1) % SERIALS, *self._compiled.numbers(self._sent.setpoint)
        if self._sent.pushed == held.pushed:
            return "S", fields
        return "F", (*fields, *self._sent.pushed)

    def shown(self, serial: int) -> Told | None:
        """Return what a sample names, or None if the host sent no such thing."""
        if self._sent is not None and serial == (self.serial + 1) % SERIALS:
            self.serial, self._held, self._sent = serial, self._sent, None
        return self._held if serial == self.serial else None
