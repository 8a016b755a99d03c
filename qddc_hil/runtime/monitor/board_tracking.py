"""The monitor of a law with integral action that a board runs."""

from __future__ import annotations

from typing import cast

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.board.tracking import integer_tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.laws.feed import Feeder
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.rig import Progress, Sample
from qddc_hil.runtime.monitor.mirror import Mirror
from qddc_hil.runtime.monitor.tracking import TrackingMonitor
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet


class BoardTrackingMonitor(TrackingMonitor):
    """Follows the law in a ``Mirror``, and certifies nothing unless that is exact.

    Call ``aim`` with the setpoint that the board used. A sample needs its ``progress`` only where
    the mirror could not foresee it, which ``news`` then has.
    """

    def _begin(self, plants: PlantSet | None) -> None:
        super()._begin(plants)
        self._integer = integer_tracking(self.controller)
        self.mirror = Mirror(self._integer.law)
        self._used = self.setpoint
        self._taken = self._erred = self._followed = False
        self._pushed = (0,) * len(self._used)

    @property
    def due(self) -> bool:
        return not self.mirror.phase

    @property
    def ripe(self) -> bool:
        return self.mirror.ripe

    def _check(self, follows: bool, lawful: bool) -> None:
        sample = self._sample
        self.news, self._stepping, self._taken, self._erred = {}, False, False, False
        self._followed = False
        if self._count == 1 and (feed := self._law.feed) is not None:
            self.running.feeder = Feeder(feed, self._law.setup.actuators, self._measured(sample))
        if not (lawful and self._reading.bounded):
            self._forget()
        if not follows:
            self.mirror.lose()
        if not sample.fault and sample.applied is not None:
            self._follow(sample)
        if self._stepping:
            move, self._used = self.setpoint - self._used, self.setpoint
            integer, memory = self._integer, self.mirror.memory
            push = integer.move_units * [held.push for held in memory.channels]
            self._step(integer.means(memory) - self.setpoint, move, push)
            if self._law.disturbances and (feeder := self.running.feeder) is not None:
                feeder.push(self.setpoint, self._measured(sample), self.driven)  # for the guard

    def _follow(self, sample: Sample) -> None:
        mirror, setup, progress = self.mirror, self.controller.setup, sample.progress
        assert sample.applied is not None
        # The middle of a saturated reading is infinite, which gives the outer code.
        readings = zip(setup.sensors, ((sample.lo + sample.hi) / 2).tolist(), strict=True)
        codes = [int(cast(UniformSensor, sensor).code(y)) for sensor, y in readings]
        inputs = zip(setup.actuators, sample.applied.tolist(), strict=True)
        self._inputs = [actuator.code(u) for actuator, u in inputs]
        told = list(progress.drives if progress else ()) if mirror.law.maps else self._inputs
        self._outputs = told or self._integer.drive_codes(sample.applied)
        self._followed = True
        if progress is not None and progress.phase != mirror.phase:
            self._tell(progress, **({"drives": told} if mirror.law.maps else {}))
            self._erred = mirror.phase is not None
            self._forget()
            if progress.phase >= mirror.law.stride:
                mirror.start(codes, self._outputs)
                self._pushed = (0,) * len(codes)
                return
            mirror.place(progress.phase, codes, self._outputs)
        elif progress is not None and progress.memory and mirror.ripe:
            self._tell(progress, memory=list(progress.memory))
            mirror.recall(progress.memory)
        if mirror.phase is None:
            return
        if (
            progress is not None
            and not progress.phase
            and progress.pushed not in ((), self._pushed)
        ):
            self._pushed = progress.pushed
            self._tell(progress, pushed=list(progress.pushed))
        mirror.take(codes, self._integer.numbers(self.setpoint), self._pushed)
        self._taken, self._stepping = True, not mirror.memory.phase
        if not told:
            self._outputs = mirror.memory.outputs
        elif progress is not None and mirror.law.maps and told != mirror.memory.outputs:
            self._tell(progress, drives=told)

    def _tell(self, progress: Progress, **news: list[int]) -> None:
        self.news |= {"phase": progress.phase, **news}

    def _drives_of(self, u: Array) -> Array:
        if not (self._followed and self.mirror.law.maps):
            return self._law.drives.of(u)
        drives = zip(self._law.setup.actuators, self._outputs, strict=True)
        return np.array([actuator.value(code) for actuator, code in drives])

    def _restart(self) -> None:
        mirror, integer = self.mirror, self._integer
        if mirror.exact:
            x, lag = integer.state(mirror.before, mirror.memory, self.setpoint)
            limits = [held.limit for held in mirror.memory.channels]
            self._start_from(x, lag, np.array(limits), integer.doubt)
        else:
            pairs = zip(mirror.law.channels, self._outputs, strict=True)
            self._limits = np.array([(code == each.top_code) - (code == 0) for each, code in pairs])

    def swap(self, controller: Controller, plants: PlantSet | None) -> None:
        """The board has answered this sample with the new law already."""
        self._integer = integer_tracking(controller)
        self.mirror.law = self._integer.law
        if self._taken:
            self.mirror.retake()
        super().swap(controller, plants)

    def judge(self) -> None:
        """The mirror is exact, so a board that differs from it is broken, and not just late."""
        self._erred |= self._taken and not self.mirror.agrees(self._outputs)
        self._erred |= self._followed and self.mirror.law.inputs(self._outputs) != self._inputs
        super().judge()
        if self._erred:
            self._forget()
            self.violation = True

    def _board_erred(self) -> bool:
        return self._erred
