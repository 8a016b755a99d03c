"""A law with integral action as the firmware's core runs it: its start, setpoint and memory."""

from __future__ import annotations

from collections.abc import Sequence

from qddc_hil.controllers.board.tracker import BoardTracker, Memory
from qddc_hil.drivers.protocol import MAX_FIELD, SERIALS


class DeviceTracking:
    """What a ``B`` frame begins. It lasts through every swap to a law that follows."""

    def __init__(self, serial: int, inputs: Sequence[int], setpoints: Sequence[int]) -> None:
        self._serial, self._inputs, self._setpoints = serial, inputs, setpoints
        self._pushed: Sequence[int] = ()
        self._memory: Memory | None = None

    def aim(self, serial: int, setpoints: Sequence[int], pushed: Sequence[int]) -> None:
        """Take a setpoint, and any sums of pushes, if it is the next."""
        if serial == (self._serial + 1) % SERIALS:
            self._serial, self._setpoints, self._pushed = serial, setpoints, pushed or self._pushed

    def tick(self, law: BoardTracker, codes: Sequence[int]) -> tuple[list[int], tuple[int, ...]]:
        """Return the outputs, and the fields that end the sample."""
        codes = codes[: len(law.channels)]
        if self._memory is None:
            self._memory, phase = law.start(codes, self._inputs), law.stride
        else:
            self._memory = law.step(self._memory, codes, self._setpoints, self._pushed)
            phase = self._memory.phase
        drives = self._memory.outputs
        return law.inputs(drives), (phase, self._serial, *(drives if law.maps else ()))

    def words(self) -> list[int]:
        """Return the last fields of an ``m`` frame."""
        channels = self._memory.channels if self._memory else ()
        numbers = [held.shaped for held in channels] + [held.carry for held in channels]
        return [number & MAX_FIELD for number in numbers]
