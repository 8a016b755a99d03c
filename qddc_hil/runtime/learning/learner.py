"""The loop's side of learning: it gathers samples, hands them over, and never waits on a clock."""

from __future__ import annotations

import pickle
from concurrent.futures import Future
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.log import Log
from qddc_hil.drivers.rig import RigInfo, Sample
from qddc_hil.errors import QddcError, Refusal
from qddc_hil.processes import Worker
from qddc_hil.runtime.collect import log_of
from qddc_hil.runtime.deployment import Proven
from qddc_hil.runtime.learning.lesson import Knowledge, Lesson, study
from qddc_hil.runtime.learning.moves import MoveWatch, TrackingKnowledge, study_moves
from qddc_hil.runtime.records.recorder import Recorder
from qddc_hil.runtime.run_options import LearningOptions

# The most samples that wait for the worker, unless `every` is more. Later ones are not learned.
_WAITING = 4096


class Learner:
    """``offer`` is the best proven controller not yet taken."""

    def __init__(
        self, proven: Proven, info: RigInfo, options: LearningOptions, recorder: Recorder
    ) -> None:
        self.offer: Proven | None = None
        self._info, self._options, self._recorder = info, options, recorder
        self._moves: MoveWatch | None = None
        known: Knowledge | TrackingKnowledge
        if isinstance(proven.data, tuple):
            self._moves = MoveWatch(proven.controller, info)
            known = TrackingKnowledge(proven.controller, proven.data)
        else:
            assert proven.data is not None and proven.plants is not None
            known = Knowledge(proven.controller, proven.plants, proven.data, len(proven.data))
        self._knowledge = pickle.dumps(known)
        room, n, m = max(_WAITING, options.every + 1), len(info.states), len(info.inputs)
        self._ticks = np.zeros(room, dtype=np.int64)
        self._lo, self._hi, self._u = np.zeros((room, n)), np.zeros((room, n)), np.zeros((room, m))
        self._count = self._since = 0
        self._worker = Worker()
        self._job: Future[Lesson] | None = None

    def add(self, sample: Sample, u: Array) -> None:
        """Keep a certified step for the next round."""
        row = self._count
        if row < len(self._ticks):
            self._ticks[row], self._lo[row], self._hi[row] = sample.tick, sample.lo, sample.hi
            self._u[row] = u
            self._count += 1

    def add_near_moves(
        self, sample: Sample, u: Array, clean: bool, setpoint: Array, in_use: Array
    ) -> None:
        """Keep a step of a law with integral action, if its setpoint has just moved.

        ``in_use`` is each output's (low, high) of the setpoints that a new law should cover.
        """
        assert self._moves is not None
        self._moves.in_use = in_use
        self._moves.add(sample, u, clean, setpoint)

    def advance(self) -> str:
        """Take a finished round and start the next. Return why no plant is left, if none is.

        On simulated time a round is taken exactly ``every`` ticks after it began, and the clock
        stands still until it is done, so that a run repeats from its seed.
        """
        self._since += 1
        due = self._since >= self._options.every
        if self._job is not None and (self._job.done() if self._info.realtime else due):
            job, self._job = self._job, None
            try:
                self._take(job.result())
            except QddcError as error:
                if isinstance(error, Refusal):
                    return "no one plant explains the earlier data and the latest samples together"
                self._recorder.event("worker", f"{error}; the loop goes on as it was")
        if due and self._job is None:
            self._hand_over()
        return ""

    def close(self) -> None:
        """End the worker process."""
        self._worker.close()

    def _hand_over(self) -> None:
        """Start a round, if there is anything new."""
        task: tuple[Any, ...]
        if self._moves is not None and self._moves.stretches:
            task = study_moves, self._knowledge, list(self._moves.stretches), self._moves.in_use
            self._moves.stretches.clear()
        elif self._count > 1:
            task = study, self._knowledge, self._taken()
        else:
            return
        timeout, self._since = self._options.timeout, 0
        limit = timeout / 2 if self._info.realtime else None
        self._job = self._worker.submit(*task, self._options, limit, timeout=timeout)

    def _taken(self) -> Log:
        columns: tuple[NDArray[Any], ...] = self._ticks, self._lo, self._hi, self._u
        log = log_of(self._info, *(column[: self._count] for column in columns))
        for column in columns:  # the last sample starts the next round's first transition
            column[0] = column[self._count - 1]
        self._count = 1
        return log

    def _take(self, lesson: Lesson) -> None:
        self._knowledge = lesson.knowledge
        self.offer = lesson.better or self.offer
        if lesson.widths is not None:
            self._recorder.plants(lesson.widths, lesson.samples)
