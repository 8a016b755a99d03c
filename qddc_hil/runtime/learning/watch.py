"""Which steps of a run are learned from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.drivers.rig import RigInfo, Sample
from qddc_hil.runtime.collect import log_of
from qddc_hil.runtime.deployment import Proven
from qddc_hil.runtime.learning.lesson import Knowledge, study
from qddc_hil.runtime.run_options import LearningOptions

# The most samples that wait for the worker, unless `every` is more. Later ones are not learned.
_WAITING = 4096


class Watch(ABC):
    """Gathers steps for the worker. ``known`` is what its first round starts from."""

    known: object

    @abstractmethod
    def __init__(self, proven: Proven, info: RigInfo, options: LearningOptions) -> None: ...

    @abstractmethod
    def add(self, sample: Sample, u: Array, usable: bool, setpoint: Array, in_use: Array) -> None:
        """Take a step. ``in_use`` is each output's (low, high) of the setpoints of the run."""

    @abstractmethod
    def task(self, knowledge: bytes) -> tuple[Any, ...]:
        """Hand over a round's function and its first arguments; empty if nothing is new."""


class StepWatch(Watch):
    """Keeps every usable step."""

    def __init__(self, proven: Proven, info: RigInfo, options: LearningOptions) -> None:
        assert isinstance(proven.data, Transitions) and proven.plants is not None
        self.known = Knowledge(proven.controller, proven.plants, proven.data, len(proven.data))
        room, n, m = max(_WAITING, options.every + 1), len(info.states), len(info.inputs)
        self._ticks = np.zeros(room, dtype=np.int64)
        self._lo, self._hi, self._u = np.zeros((room, n)), np.zeros((room, n)), np.zeros((room, m))
        self._info, self._count = info, 0

    def add(self, sample: Sample, u: Array, usable: bool, setpoint: Array, in_use: Array) -> None:
        row = self._count
        if usable and row < len(self._ticks):
            self._ticks[row], self._lo[row], self._hi[row] = sample.tick, sample.lo, sample.hi
            self._u[row] = u
            self._count += 1

    def task(self, knowledge: bytes) -> tuple[Any, ...]:
        if self._count < 2:
            return ()
        columns: tuple[NDArray[Any], ...] = self._ticks, self._lo, self._hi, self._u
        log = log_of(self._info, *(column[: self._count] for column in columns))
        for column in columns:  # the last sample starts the next round's first transition
            column[0] = column[self._count - 1]
        self._count = 1
        return study, knowledge, log
