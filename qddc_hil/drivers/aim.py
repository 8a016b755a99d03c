"""The host's side of a board's setpoint: which frame is due, and which setpoint the board holds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.board.integer_law import Compiled, IntegerLaw
from qddc_hil.drivers.protocol import SERIALS


class Aim:
    """One start of a law with integral action, and the setpoints that follow it.

    Only one setpoint is on its way at a time, so a sample's serial names one of two, whatever was
    lost. ``wanted`` waits its turn. ``start`` holds the last fields of the ``B`` frame.
    """

    def __init__(
        self, compiled: Compiled[IntegerLaw], inputs: Sequence[int], setpoint: Array, serial: int
    ) -> None:
        self.law, self._numbers = compiled.law, compiled.numbers
        self.serial = serial % SERIALS
        self.start = self.serial, *inputs, *compiled.numbers(setpoint)
        self.wanted = self._held = setpoint
        self._sent: Array | None = None

    def due(self) -> tuple[int, ...]:
        """Return the last fields of the ``S`` frame that is due, if one is."""
        if self._sent is None and not np.array_equal(self.wanted, self._held):
            self._sent = self.wanted
        if self._sent is None:
            return ()
        return (self.serial + 1) % SERIALS, *self._numbers(self._sent)

    def shown(self, serial: int) -> Array | None:
        """Return the setpoint that a sample names, or None if the host sent no such one."""
        if self._sent is not None and serial == (self.serial + 1) % SERIALS:
            self.serial, self._held, self._sent = serial, self._sent, None
        return self._held if serial == self.serial else None
