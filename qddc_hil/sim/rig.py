"""A simulated plant behind the Rig interface."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.channels.sensors import Sensor, UniformSensor
from qddc_hil.drivers.rig import Rig, RigInfo, Sample
from qddc_hil.errors import DeviceError, InputError
from qddc_hil.sim.plants import LinearPlant, Plant, bounded_noise


class SimulatedRig(Rig):
    """``plant`` seen through the sensors of ``info`` and driven through its actuators.

    Each ``read`` after the first moves the plant on by one period, so time stands still in between.
    An input holds until the next is written.

    Parameters
    ----------
    plant : LinearPlant or OdePlant
        With n states and m inputs. Any disturbances of the rig are further states of it.
    info : RigInfo
        With n sensors and m actuators.
    extreme : bool
        Each sensor is off by all of its ``error``, instead of uniformly up to it.
    seed : int
        Seeds the sensors' errors.

    Raises
    ------
    InputError
        If the plant and the channels differ in number.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> sensor, actuator = qddc.UniformSensor(-4, 4, bits=12), qddc.Actuator(-2, 2, bits=10)
    >>> info = qddc.RigInfo(dt=0.1, sensors=(sensor,), actuators=(actuator,))
    >>> with qddc.SimulatedRig(qddc.LinearPlant([[0.5]], [[1.0]], start=2.0), info) as rig:
    ...     rig.read().lo.tolist()
    [2.0]
    """

    def __init__(
        self, plant: Plant, info: RigInfo, *, extreme: bool = False, seed: int = 0
    ) -> None:
        wired = info.as_wired()
        n, m = len(wired.sensors), len(info.actuators)
        if len(plant.x) != n:
            raise InputError(f"the plant has {len(plant.x)} states, but the rig has {n} sensors")
        if isinstance(plant, LinearPlant) and plant.B.shape[1] != m:
            raise InputError(f"B has {plant.B.shape[1]} columns, but the rig has {m} actuators")
        self.plant = plant
        self.info = replace(info, realtime=False)
        self._readers = [_reader(sensor) for sensor in wired.sensors]
        bounds = np.array([sensor.error for sensor in wired.sensors])
        self._errors = bounded_noise(bounds, [seed, 2], extreme)
        self._tick = -1
        self._written = np.array([actuator.safe_output for actuator in info.actuators])
        self._acting = self._written

    def read(self) -> Sample:
        delay = self.info.delay
        if self._tick >= 0:
            self.plant.step(self._acting if delay else self._written)
        self._tick += 1
        self._acting = self._written
        sensed = self._sensed().tolist()
        if math.isnan(sum(sensed)):
            raise DeviceError("the simulated plant's state is not a number: try more substeps")
        lo, hi = zip(*[read(x) for read, x in zip(self._readers, sensed, strict=True)], strict=True)
        low, high, measured = self.info.parted(np.array(lo), np.array(hi))
        applied = self._acting.copy() if delay else None
        return Sample(self._tick, low, high, applied, measured=measured)

    def _sensed(self) -> Array:
        return self.plant.x + next(self._errors)

    def preload(self, u: Array) -> None:
        if self._tick < 0:
            self.write(u)

    def write(self, u: Array) -> Array:
        actuators = self.info.actuators
        commands = np.ravel(u).tolist()
        if len(commands) != len(actuators) or not math.isfinite(sum(commands)):
            raise InputError(f"u must be {len(actuators)} finite numbers; got {commands}")
        self._written = np.array(
            [actuator.apply(c) for actuator, c in zip(actuators, commands, strict=True)],
            dtype=np.float64,
        )
        return self._written.copy()


def _reader(sensor: Sensor) -> Callable[[float], tuple[float, float]]:
    """Return ``sensor.read`` for one float. An ADC's intervals are looked up, which is faster."""
    if not isinstance(sensor, UniformSensor):
        return lambda value: _floats(sensor.read(value))
    low, step, top = sensor.low, sensor.step, sensor.top
    interval = lru_cache(maxsize=4096)(lambda code: _floats(sensor.interval(code)))
    return lambda value: interval(math.floor(min(max((value - low) / step, 0), top)))


def _floats(interval: tuple[Array, Array]) -> tuple[float, float]:
    return float(interval[0]), float(interval[1])
