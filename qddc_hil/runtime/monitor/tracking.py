"""Runs a law with integral action, and checks each control step against its envelope."""

from __future__ import annotations

import math

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.guard.design import rules_for
from qddc_hil.controllers.guard.faults import Fault
from qddc_hil.controllers.guard.guard import Guard
from qddc_hil.controllers.kinds import only
from qddc_hil.controllers.laws.feed import Feeder
from qddc_hil.controllers.laws.tracking import Follower
from qddc_hil.drivers.rig import Sample
from qddc_hil.runtime.monitor.approach import Approach
from qddc_hil.runtime.monitor.base import Monitor
from qddc_hil.runtime.monitor.gauge import ROUNDING, reading_of
from qddc_hil.runtime.monitor.straying import Straying
from qddc_hil.runtime.steps import Verdict
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet

# After a broken envelope, the new one must hold until only this much of E is left of its start.
_HELD_AGAIN = 0.25


class TrackingMonitor(Monitor):
    """V is the largest error of an output's mean at the last control step, in units of its promise.

    Call ``aim`` before ``see`` to move the setpoint. The law starts from the input ``start``, or
    else from the one at which the central plant rests with the first readings.

    The envelope is 1 + E. It needs a history of clean control steps to start from, and ends at a
    timing fault or a clamped input. An output outside it is ``exceeded``: a change of load does
    that, and is what the law is for. ``_disturbed`` is the part of E that is left from its last
    start.
    """

    EXCEEDED = (
        "load",
        "{}, as after a change of load. Nothing is certified until the envelope holds again",
    )

    running: Follower

    def _begin(self, plants: PlantSet | None) -> None:
        controller, options = self.controller, self.options
        self._clean = 0  # whole control steps since the last fault or event
        # The changes and the moves of the latest control steps, and the last means and inputs.
        self._past = np.zeros((0, 2 * len(controller.K)))
        self._before: Array | None = None
        self._questioned: list[int] = []
        self._commanded = self.driven
        self._adopt(controller)
        self.inside, self.V_min, self.V_max = False, math.nan, math.nan
        self._bound = self._disturbed = math.inf
        self._approach = Approach(options.approach * self._law.stride)
        self._straying, self._on_probation = Straying(options.approach), False

    @property
    def ceiling(self) -> float:
        return self._ceiling

    @property
    def instructive(self) -> bool:
        """Any clean step teaches, with a clamped input too."""
        return self._clean > 0 and not self.doubtful

    @property
    def due(self) -> bool:
        return self.running.due

    @property
    def suspect(self) -> int:
        return 0 if self.guard is None else self.guard.suspect

    @property
    def asking(self) -> list[int]:
        return [] if self.guard is None else self.guard.asking

    @property
    def astray(self) -> str:
        middle, half = self._certificate.setpoints(self.controller.setup)
        if (np.abs(self.setpoint - middle) > half).any():
            return "the run ended with its setpoint outside the certified range"
        if self.inside:
            return "the run ended while the guard was in doubt of the sensor or of the plant"
        return "the run ended before the output was back inside its envelope"

    def starting_input(self, sample: Sample) -> Array:
        if self.start is not None:
            return self.start
        law = self._law
        resting = self._certificate.resting_input(reading_of(sample).middle, self._orders)
        if law.feed is not None:
            felt = Feeder(law.feed, law.setup.actuators, self._measured(sample)).felt
            resting = resting + law.feed.steady @ felt
        return law.drives.unrounded(resting)

    def _measured(self, sample: Sample) -> Array:
        count = len(self._law.disturbances)
        return sample.measured if count and sample.measured is not None else np.full(count, np.nan)

    def aim(self, setpoint: Array) -> None:
        self.setpoint, self._questioned = setpoint, self.asking

    def _drives_of(self, u: Array) -> Array:
        before, self._commanded = self._commanded, self.running.feedback.u
        return self._law.drives.of(u, before if self.controller.setup.delay else self._commanded)

    def steered(self, wanted: Array) -> Array:
        return wanted if self.guard is None else self.guard.steered(wanted)

    def _timed(self, sample: Sample) -> tuple[bool, bool]:
        timing, last, guard = super()._timed(sample), self._last, self.guard
        if guard is not None and last is not None:
            y = ((sample.lo + sample.hi) / 2).tolist()
            if self._law.disturbances and (feeder := self.running.feeder) is not None:
                guard.feel(feeder.felt)
            guard.see(y, self.driven.tolist(), self.setpoint.tolist(), sample.tick - last.tick)
            self.doubtful = guard.doubtful
        return timing

    def _check(self, follows: bool, lawful: bool) -> None:
        measured = self._measured(self._sample)
        if self._count == 1:
            first = self.starting_input(self._sample)
            self.running = self._law.running(self._reading.middle, first, measured)
        if not (lawful and self._reading.bounded):
            self._forget()
        tracker = self.running
        before, tracker.setpoint = tracker.setpoint, self.setpoint
        tracker.measured, tracker.questioned = measured, self._questioned
        self._sense()
        if self._stepping:
            error = tracker.x[: len(before)] + tracker.lag
            self._step(error, self.setpoint - before, tracker.feedback.push)
        else:
            tracker.setpoint = before

    def _forget(self) -> None:
        """The model does not explain the history that the law holds."""
        self._clean, self.inside = -1, False
        self._bound = self._disturbed = self._ceiling = math.inf

    def _step(self, error: Array, move: Array, push: Array) -> None:
        """Check a control step, given each mean's ``error``, each setpoint's ``move``, and each
        drive's ``push``.
        """
        proven, self._clean = self._certificate, self._clean + 1
        self._remember(error + self.setpoint)
        error = np.abs(error)
        rounding = ROUNDING * (np.abs(self.setpoint) + error)
        self.V_min = max(float(((error - self._radius - rounding) / proven.accuracy).max()), 0.0)
        self.V_max = float(((error + self._radius) / proven.accuracy).max())
        self._bound = proven.decayed(self._bound) + proven.bound_of_move(move, self._law.shaping)
        self._bound += proven.bound_of_push(push)
        self._disturbed, ceiling = proven.decayed(self._disturbed), 1 + self._bound
        if move.any():
            self._straying.moved(float((np.abs(move) / proven.accuracy).max()))
        if self.V_min > ceiling:
            j = int(np.argmax((error - self._radius) / proven.accuracy))
            self._find(
                Verdict.DECAY,
                f"{self.controller.assumptions.states[j]} is {error[j]:.3g} from its setpoint, and "
                f"its envelope is ±{ceiling * proven.accuracy[j]:.3g}",
            )
            self.exceeded = self._on_probation = True
            self._forget()
        self._ceiling = ceiling
        self._restart()

    def _remember(self, means: Array) -> None:
        """Add this control step's changes, and the moves of the step before, to the past."""
        if (last := self._last) is None:
            self._before = np.r_[means, np.nan * means]
            return
        now = np.concatenate([means, self.driven if last.command is None else self._commanded])
        if self._before is not None and len(self._past):
            self._past[1:] = self._past[:-1]
            self._past[0] = np.nan_to_num(now - self._before)
        self._before = now

    def _restart(self) -> None:
        """Start the envelope again from the law's state, where that is tighter."""
        tracker = self.running.feedback
        limits = np.sign(tracker.z) * self._law.clamps(tracker.u, tracker.z)
        self._start_from(tracker.x, tracker.lag, limits)

    def _start_from(self, x: Array, lag: Array, limits: Array, doubt: Array | None = None) -> None:
        """``limits`` has the sign of each clamped move. x and lag may be ``doubt`` off."""
        setup, self._limits = self.controller.setup, limits
        if self._clean >= self._depth:
            fresh = self._certificate.bound_from(x, lag, self._past)
            fresh += 0.0 if doubt is None else float(self._certificate.weights @ doubt)
            self._bound, self._disturbed = min(self._bound, fresh), min(self._disturbed, fresh)
        if limits.any():
            self._bound = self._disturbed = math.inf
        middle, half = self._certificate.setpoints(setup)
        away = np.abs([self.setpoint, self.setpoint + lag] - middle)
        # A shaped setpoint that comes from outside never quite reaches one at the range's edge.
        away[1] -= self._certificate.accuracy
        in_range = bool((away <= half * (1 + 1e-9)).all())
        # A fresh envelope is wide, so after a broken one it must first hold for most of its way.
        self._on_probation &= self._disturbed > _HELD_AGAIN
        self.inside = (
            in_range and self._disturbed <= self._certificate.level and not self._on_probation
        )

    def prepared(self, controller: Controller) -> Controller:
        if self.options.guard:
            rules_for(controller)  # they are kept for its guard
        return controller

    def admits(self, new: Controller) -> bool:
        """A swap keeps the history and the input, so it has no bump. It waits for a calm step."""
        return (
            self._stepping
            and self.inside
            and not (self.verdict or self.doubtful or self.asking)
            and self.V_min <= 1
        )

    def swap(self, controller: Controller, plants: PlantSet | None) -> None:
        self._adopt(controller)
        self.running.take_up(self._law)
        self._bound = self._disturbed = math.inf
        self.inside = False
        if self._stepping:
            self._restart()

    def _adopt(self, controller: Controller) -> None:
        self.controller, self._certificate = controller, only(Tracking, controller.certificate)
        self._law, self._ceiling = controller.tracking_law, math.inf
        self.guard = Guard(controller) if self.options.guard else None
        self._radius = self._certificate.misreading(controller.setup)
        self._orders = self._law.structure.orders
        self._depth, kept = self._certificate.memory(self._orders), len(self._past)
        if self._depth - 1 > kept:
            self._past = np.pad(self._past, ((0, self._depth - 1 - kept), (0, 0)))
            self._clean = min(self._clean, kept + 1)

    def _failure(self) -> str | None:
        blind = not self._reading.bounded
        why = self._approach.failure(
            self.controller, self._sample, 0.0, math.inf if blind else 0.0, True
        )
        if not blind:
            self._approach.arrived()
        if self.guard is not None:
            return self._guarded(self.guard, why)
        if why is None and self._stepping and not blind:
            why = self._straying.failure(self.V_min, self._limits)
        return why

    def _guarded(self, guard: Guard, beyond: str | None) -> str | None:
        """Return the guard's first finding, or else why a reading is ``beyond`` its bounds."""
        self.fault = Fault.LIMIT if beyond else Fault.NONE
        if beyond and guard.leapt is not None:
            self.fault = Fault.WILD_SENSOR
            return f"{beyond}; {guard.told(self.fault, guard.leapt)}"
        if guard.fault and not self.refuted:
            self.fault, self.refuted = guard.fault, True
            return guard.told(guard.fault, guard.output)
        return beyond
