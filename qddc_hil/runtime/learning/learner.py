"""The loop's side of learning: it gathers samples, hands them over, and never waits on a clock."""

from __future__ import annotations

import pickle
from concurrent.futures import Future

from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import QddcError, Refusal
from qddc_hil.processes import Worker
from qddc_hil.runtime.deployment import Proven
from qddc_hil.runtime.learning.lesson import Lesson
from qddc_hil.runtime.learning.watch import Watch
from qddc_hil.runtime.records.recorder import Recorder
from qddc_hil.runtime.run_options import LearningOptions


class Learner:
    """Give each step to its ``watch``. ``offer`` is the best proven controller not yet taken."""

    def __init__(
        self, watch: Watch, info: RigInfo, options: LearningOptions, recorder: Recorder
    ) -> None:
        self.offer: Proven | None = None
        self.watch, self._info, self._options, self._recorder = watch, info, options, recorder
        self._knowledge, self._since = pickle.dumps(watch.known), 0
        self._worker = Worker()
        self._job: Future[Lesson] | None = None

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
        if not (task := self.watch.task(self._knowledge)):
            return
        timeout, self._since = self._options.timeout, 0
        limit = timeout / 2 if self._info.realtime else None
        self._job = self._worker.submit(*task, self._options, limit, timeout=timeout)

    def _take(self, lesson: Lesson) -> None:
        self._knowledge = lesson.knowledge
        self.offer = lesson.better or self.offer
        if lesson.widths is not None:
            self._recorder.plants(lesson.widths, lesson.samples)
