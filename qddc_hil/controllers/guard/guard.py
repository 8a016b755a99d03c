"""The guard of a whole loop, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.guard.design import measured_gains, rules_for
from qddc_hil.controllers.guard.faults import Fault
from qddc_hil.controllers.guard.rules import SPAN
from qddc_hil.controllers.guard.scales import scales_of
from qddc_hil.controllers.guard.watch import Watch


class Guard:
    """Call ``see`` once per sample, and give the law its setpoint through ``steered``.

    The first ``fault`` stays, and ``output`` is where it was found. ``leapt`` is any output whose
    latest reading no plant can have got to. ``asking`` lists those that are being questioned.
    """

    def __init__(self, controller: Controller) -> None:
        self._rules, self._given = rules_for(controller), controller.core.assumptions
        self._gains = measured_gains(controller)
        self._measured = [0] * len(self._rules)
        self._outputs, self._inputs = scales_of(controller)
        self._watches: list[Watch | None] = [None] * len(self._rules)
        self.fault, self.output = Fault.NONE, 0
        self.leapt: int | None = None
        self.asking: list[int] = []
        self._readings: Sequence[float] = [math.nan]
        self._longest_gap = 2 + 2 * min(each.model.block for each in self._rules)

    @property
    def doubtful(self) -> bool:
        """Whether a verdict is building up."""
        return any(watch is not None and watch.doubtful for watch in self._watches)

    @property
    def suspect(self) -> int:
        """For about how many samples a part may have been broken, by the time that is found."""
        return max((watch.suspect for watch in self._watches if watch is not None), default=0)

    def told(self, fault: Fault, output: int) -> str:
        """Return a fault of this output in words."""
        efforts = zip(self._rules[output].model.weights, self._inputs, strict=True)
        own = int(np.argmax([abs(weight) * scale.top for weight, scale in efforts]))
        return fault.told(self._given.states[output], self._given.inputs[own])

    def feel(self, felt: Array) -> None:
        """Take how far the measured disturbances are from their usual values."""
        self._measured = [math.floor(it + 0.5) for it in (self._gains @ felt).clip(-SPAN, SPAN)]

    def see(
        self, y: Sequence[float], u: Sequence[float], setpoint: Sequence[float], ticks: int = 1
    ) -> None:
        """Take the readings, the drives that acted in the ``ticks`` since the last ones, and the
        law's setpoint. A few lost readings are filled in. After more, the guard begins afresh.
        """
        before, self._readings = self._readings, y
        if 0 < ticks <= self._longest_gap and math.isfinite(sum(before) + sum(y)):
            for tick in range(1, ticks):
                between = [a + (b - a) * tick / ticks for a, b in zip(before, y, strict=True)]
                self._take(between, u, setpoint)
        elif ticks != 1:
            self._watches = [None] * len(y)
        self._take(y, u, setpoint)
        watches = enumerate(() if self.fault else self._watches)
        self.asking = [j for j, watch in watches if watch is not None and watch.answering.asking]

    def _take(self, y: Sequence[float], u: Sequence[float], setpoint: Sequence[float]) -> None:
        inputs = [scale.code(each) for scale, each in zip(self._inputs, u, strict=True)]
        self.leapt = None
        for j, (scale, watch) in enumerate(zip(self._outputs, self._watches, strict=True)):
            code = scale.code(y[j])
            if watch is not None and watch.leapt(code):
                self.leapt = j
            elif code in (0, scale.top) and not (watch is not None and code == watch.seen.code):
                # The output has really gone this far, so it is followed from there.
                watch = self._watches[j] = None
                if not (scale.slides and math.isfinite(y[j])):
                    continue
                scale = self._outputs[j] = scale.around(y[j])
                code = scale.code(y[j])
            if watch is None:
                self._watches[j] = Watch(self._rules[j], code, inputs, self._measured[j])
                continue
            watch.seen.measured = self._measured[j]
            if (fault := watch.see(code, inputs, scale.code(setpoint[j]))) and not self.fault:
                self.fault, self.output = fault, j

    def steered(self, setpoint: Array) -> Array:
        """Return the setpoint for the law: the user's, unless a reading is being questioned."""
        for j in self.asking:
            watch, setpoint = self._watches[j], setpoint.copy()
            assert watch is not None
            setpoint[j] = self._outputs[j].value(watch.answering.aim)
        return setpoint
