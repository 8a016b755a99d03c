"""The shafts behind encoders that report speed. A plant gives each one's mean speed in a period."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import DeviceError
from qddc_hil.firmware.wiring.sensors import SensorWire
from qddc_hil.firmware.wiring.speed import SpeedEncoder
from qddc_hil.sim.plants import Plant, bounded_noise
from qddc_hil.sim.rig import SimulatedRig


class Shafts:
    """A shaft for each of ``wires`` that reports speed. Arrays have an entry for every sensor."""

    def __init__(self, wires: Sequence[SensorWire | None]) -> None:
        self.wires = {j: wire for j, wire in enumerate(wires) if isinstance(wire, SpeedEncoder)}
        self._angles = dict.fromkeys(self.wires, 0.5)  # in counts, so half-way between two edges

    def turn(self, speeds: Array, seconds: float) -> None:
        """Let them turn at these mean ``speeds``."""
        self._angles = self._angles_after(speeds, seconds)

    def counts(self, speeds: Array, seconds: float) -> dict[int, int]:
        """Return each one's count, were it to go on at its speed for ``seconds`` more."""
        return {j: math.floor(at) for j, at in self._angles_after(speeds, seconds).items()}

    def counted(self, values: Array) -> Array:
        """Turn for a period. Return ``values``, with each speed as the edges show it."""
        seen = values.copy()
        for j, wire in self.wires.items():
            before = self._angles[j]
            self._angles[j] = self._angles_after(values, wire.period)[j]
            seen[j] = (math.floor(self._angles[j]) - math.floor(before)) * wire.resolution
        return seen

    def _angles_after(self, speeds: Array, seconds: float) -> dict[int, float]:
        angles = {
            j: self._angles[j] + float(speeds[j]) * seconds / wire.per_count
            for j, wire in self.wires.items()
        }
        if not all(map(math.isfinite, angles.values())):
            raise DeviceError("the simulated plant's speed is not a number: try more substeps")
        return angles


class CountingRig(SimulatedRig):
    """A simulated rig on which each speed from an encoder comes in whole counts."""

    def __init__(
        self,
        plant: Plant,
        info: RigInfo,
        wires: Sequence[SensorWire | None],
        *,
        extreme: bool,
        seed: int,
    ) -> None:
        super().__init__(plant, info, extreme=extreme, seed=seed)
        self._shafts = Shafts(wires)
        # A channel's own error comes from its counting, so only the rest is drawn.
        bounds = np.array([sensor.error for sensor in info.as_wired().sensors])
        for j, wire in self._shafts.wires.items():
            bounds[j] -= wire.sensor.error
        self._errors = bounded_noise(bounds, [seed, 2], extreme)

    def _sensed(self) -> Array:
        return self._shafts.counted(super()._sensed())
