"""A board in pure Python, with a simulated plant on its pins."""

from __future__ import annotations

import math

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.board.tracker import MappedTracker
from qddc_hil.drivers.channels import MICROSECONDS, Channels
from qddc_hil.drivers.protocol import MOST_TRACKED, Identity, Lines
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import DeviceError, InputError
from qddc_hil.sim.device_core import DeviceCore
from qddc_hil.sim.plants import LinearPlant, OdePlant, Plant, bounded_noise

_CAPACITY = 4096
_LINE = 256
_LAWS = MappedTracker.VERSION


class VirtualBoard:
    """Bytes in and out, on a clock that only ``run`` moves, like ``EmulatedUno``.

    It samples ``info.latency`` before it actuates. What that leaves of each sensor's ``error``
    is filled with seeded noise.
    """

    def __init__(self, plant: Plant, info: RigInfo, seed: int = 0) -> None:
        self._channels = channels = Channels(info)
        info = channels.info
        n, m = len(info.sensors), len(info.actuators)
        if len(plant.x) != n or (isinstance(plant, LinearPlant) and plant.B.shape[1] != m):
            raise InputError(f"the plant must have the rig's {n} states and {m} inputs")
        if not 0 <= info.latency < info.dt:
            raise InputError(f"latency, {info.latency:g} s, must be less than dt, {info.dt:g} s")
        self._plant, self._info = plant, info
        tracks = channels.drives and m <= MOST_TRACKED
        self._identity = Identity(
            name="virtual",
            sensor_bits=channels.sensor_bits,
            input_bits=channels.input_bits,
            safe_codes=channels.safe_codes,
            latency=math.floor(info.latency * MICROSECONDS),
            period=channels.period,
            capacity=_CAPACITY,
            line=_LINE,
            laws=_LAWS if tracks else 1,
            drives=channels.drives if tracks else 0,
        )
        self._errors = np.array([sensor.error for sensor in info.sensors])
        self._draws = bounded_noise(np.ones(n), [seed, 2], extreme=False)
        self._left = channels.period  # µs to the next tick
        self._sent = b""
        self.reset()

    @property
    def outputs(self) -> tuple[int, ...]:
        """The codes now on the pins."""
        return self._core.outputs

    @property
    def quiet(self) -> float:
        """Seconds for which ``run`` would return nothing."""
        return 0.0 if self._sent else self._left / MICROSECONDS

    def feed(self, data: bytes) -> None:
        """Take bytes from the host."""
        for line in self._lines.feed(data):
            idle = not self._core.running
            self._sent += self._core.receive(line)
            if idle and self._core.running:  # tick 0 is now
                self._left = self._channels.period
                self._tick(np.zeros_like(self._errors))

    def run(self, seconds: float) -> bytes:
        """Let ``seconds`` pass, and return what the board sent."""
        self._left -= round(seconds * MICROSECONDS)
        while self._left <= 0:
            self._left += self._channels.period
            self._tick(self._step_plant())
        sent, self._sent = self._sent, b""
        return sent

    def reset(self) -> None:
        """Reboot. The plant keeps its state."""
        self._core, self._lines, self._sent = DeviceCore(self._identity), Lines(), b""

    def close(self) -> None:
        """There is nothing to free."""

    def _step_plant(self) -> Array:
        """Hold the outputs for a period. Return how far the state moved since it was sampled."""
        plant, u = self._plant, self._channels.inputs(self.outputs)
        dt, latency = self._info.dt, self._info.latency
        if not isinstance(plant, OdePlant):  # a map has no state between ticks: draw a line
            before = plant.x.copy()
            plant.step(u)
            return (plant.x - before) * (latency / dt)
        plant.advance(u, dt - latency)
        sampled = plant.x
        plant.advance(u, latency)
        moved = plant.x - sampled
        plant.end_period()
        return moved

    def _tick(self, moved: Array) -> None:
        if self._core.running:
            self._sent += self._core.tick(self._readings(moved))

    def _readings(self, moved: Array) -> list[int]:
        pairs = zip(self._channels.sensors, self._sensed(moved), strict=True)
        return [int(sensor.code(x)) for sensor, x in pairs]

    def _sensed(self, moved: Array) -> Array:
        noise = next(self._draws) * np.maximum(self._errors - np.abs(moved), 0)
        sensed: Array = self._plant.x - moved + noise
        if np.isnan(sensed).any():
            raise DeviceError("the simulated plant's state is not a number: try more substeps")
        return sensed
