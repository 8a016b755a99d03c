"""The monitor of a law with integral action that a board runs."""

from __future__ import annotations

from typing import cast

import numpy as np

from qddc_hil.controllers.board.tracking import integer_tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.rig import Sample
from qddc_hil.runtime.monitor.mirror import Mirror
from qddc_hil.runtime.monitor.tracking import TrackingMonitor
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet


class BoardTrackingMonitor(TrackingMonitor):
    """Follows the law in a ``Mirror``, and certifies nothing unless that is exact.

    Call ``aim`` with the setpoint that the board used. A sample needs its ``progress`` only where
    the mirror could not foresee it.
    """

    def _begin(self, plants: PlantSet | None) -> None:
        super()._begin(plants)
        self._integer = integer_tracking(self.controller)
        self.mirror = Mirror(self._integer.law)
        self._used = self.setpoint
        self._taken = self._erred = False

    @property
    def due(self) -> bool:
        return not self.mirror.phase

    @property
    def ripe(self) -> bool:
        return self.mirror.ripe

    def _check(self, follows: bool, lawful: bool) -> None:
        sample = self._sample
        self.news, self._stepping, self._taken, self._erred = {}, False, False, False
        if not (lawful and self._reading.bounded):
            self._forget()
        if not follows:
            self.mirror.lose()
        if not sample.fault and sample.applied is not None:
            self._follow(sample)
        if self._stepping:
            move, self._used = self.setpoint - self._used, self.setpoint
            self._step(self._integer.means(self.mirror.memory) - self.setpoint, move, 0 * move)

    def _follow(self, sample: Sample) -> None:
        mirror, setup, progress = self.mirror, self.controller.setup, sample.progress
        assert sample.applied is not None
        # The middle of a saturated reading is infinite, which gives the outer code.
        readings = zip(setup.sensors, ((sample.lo + sample.hi) / 2).tolist(), strict=True)
        codes = [int(cast(UniformSensor, sensor).code(y)) for sensor, y in readings]
        inputs = zip(setup.actuators, sample.applied.tolist(), strict=True)
        self._outputs = [actuator.code(u) for actuator, u in inputs]
        if progress is not None and progress.phase != mirror.phase:
            self.news = {"phase": progress.phase}
            self._erred = mirror.phase is not None
            self._forget()
            if progress.phase >= mirror.law.stride:
                mirror.start(codes, self._outputs)
                return
            mirror.place(progress.phase, codes, self._outputs)
        elif progress is not None and progress.memory and mirror.ripe:
            self.news = {"phase": progress.phase, "memory": list(progress.memory)}
            mirror.recall(progress.memory)
        if mirror.phase is not None:
            mirror.take(codes, self._integer.numbers(self.setpoint))
            self._taken, self._stepping = True, not mirror.memory.phase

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
        super().judge()
        if self._erred:
            self._forget()
            self.violation = True

    def _board_erred(self) -> bool:
        return self._erred
