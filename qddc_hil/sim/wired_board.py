"""The Python board, with the coarseness of the channels that are wired to it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import InputError
from qddc_hil.firmware.wiring.sensors import Encoder
from qddc_hil.firmware.wiring.wiring import Wiring
from qddc_hil.sim.plants import Plant
from qddc_hil.sim.shaft import Shafts
from qddc_hil.sim.virtual_board import VirtualBoard


class WiredBoard(VirtualBoard):
    """Each reading is the code that the sketch would give, and each input what its pins would."""

    def __init__(self, plant: Plant, info: RigInfo, wiring: Wiring, seed: int = 0) -> None:
        if len(plant.x) != len(wiring.sensors):
            raise InputError(f"the plant must have the rig's {len(wiring.sensors)} states")
        self._wiring, self._age = wiring, info.latency / info.dt
        self._shafts = Shafts(wiring.sensors)
        # A channel's own error is in its code already, and the latency is in the reading's age.
        sensors = tuple(
            replace(wire.sensor, error=max(stated.error - wire.sensor.error, 0.0))
            for wire, stated in zip(wiring.sensors, info.as_wired().sensors, strict=True)
        )
        own, gauges = sensors[: len(info.sensors)], sensors[len(info.sensors) :]
        super().__init__(plant, replace(info, sensors=own, gauges=gauges, latency=0.0), seed)

    def reset(self) -> None:
        """Reboot. An encoder counts from wherever its shaft now stands."""
        super().reset()
        self._offsets = np.zeros(len(self._plant.x))
        for j, wire in enumerate(self._wiring.sensors):
            if isinstance(wire, Encoder):
                self._offsets[j] = wire.count(self._plant.x[j]) * wire.per_count
        self._values = self._shafts.counted(self._sensed(np.zeros_like(self._offsets)))

    def _step_plant(self) -> Array:
        drives = zip(self._wiring.drives, self._channels.inputs(self.outputs).tolist(), strict=True)
        before = self._plant.x.copy()
        self._plant.step(np.array([wire.applied(wire.actuator.code(u)) for wire, u in drives]))
        moved = (self._plant.x - before) * self._age
        self._values = self._shafts.counted(self._sensed(moved))  # whether or not a run is open
        return moved

    def _readings(self, moved: Array) -> list[int]:
        pairs = zip(self._wiring.sensors, (self._values - self._offsets).tolist(), strict=True)
        return [wire.code(value) for wire, value in pairs]
