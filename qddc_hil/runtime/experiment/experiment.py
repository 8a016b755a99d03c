"""The experiment as a policy: one input at a time is tried, and then all of them move together."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.guard.faults import Fault
from qddc_hil.drivers.rig import RigInfo, Sample
from qddc_hil.errors import Refusal
from qddc_hil.runtime.collect import CommandWatch, limit_passed
from qddc_hil.runtime.experiment.answers import Answers
from qddc_hil.runtime.experiment.budget import Budget
from qddc_hil.runtime.experiment.first_pulse import Answer, first_pulse
from qddc_hil.runtime.experiment.held_steps import held_steps
from qddc_hil.runtime.experiment.legs import Legs, Progress
from qddc_hil.runtime.experiment.sight import Sight
from qddc_hil.runtime.experiment.watch import LISTEN, MOST_WILD, Watch

# A first try is due after this many legs near the setpoint, or that many anywhere.
_NEAR_LEGS = 6
_ANY_LEGS = 50
# It is never due before this many samples.
_SAMPLES = 160
# Each later try has this many times as much. With earlier data at hand, the first has that share.
_MORE = 1.5
_SHORTER = 0.4
# A try that is due waits for each sensor's next answer, though for no more than this many legs.
_AWAITED_LEGS = 4
# The output is moved within this share of the way from its setpoint to the nearer limit, and within
# that share if its setpoints need it.
_BAND = 0.4
_WIDEST_BAND = 0.6
# A jump of less than this share of the band is never taken for a wild reading.
_TAME = 0.1
# A limit is passed when most of this many readings say so.
_JUDGED = 2 * MOST_WILD + 1
# That is unless the mean of that many is inside, and they are no further from it than is usual.
_AVERAGED = 8

UNSTABLE = (
    "the experiment starts small, and stops at the limits. It takes the plant to be safe with its "
    "input held still, as a heater or a motor is. One that falls over or runs away needs a "
    "starting gain: give pid = [P, I, D] under [experiment]"
)


@dataclass(frozen=True, eq=False)
class Bounds:
    """What an experiment is told: per output the ``middle`` setpoint, the ``span`` of setpoints or
    zero, and the ``limits``; per input its value at the ``start``, and any ``pid`` that must hold
    it. ``budget`` is the seconds at full input that each may spend unanswered, if not the default.
    """

    middle: Array
    span: Array
    limits: Array
    start: Array
    pid: Sequence[Sequence[float]] | None = None
    budget: Sequence[float | None] | None = None

    @property
    def band(self) -> Array:
        """How far from its setpoint each output is driven."""
        room = np.abs(self.limits - self.middle[:, None]).min(axis=1)
        return np.asarray(np.clip(self.span, _BAND * room, _WIDEST_BAND * room))


class _Counts(NamedTuple):
    """The legs that were ``near`` the setpoint, all ``legs``, and the ``samples``."""

    near: int
    legs: int
    samples: int

    def reach(self, due: _Counts) -> bool:
        return self.samples >= due.samples and (self.near >= due.near or self.legs >= due.legs)


class Experiment:
    """Call it with each sample to get that tick's command. Input k is paired with output k.

    The call raises ``Refusal`` if an output never answers its input.
    """

    RUNAWAY = (
        "If the plant runs away when its input is held still, give it a starting gain, as pid = "
        "[P, I, D] under [experiment]. Otherwise start it nearer its setpoint, or widen the limits."
    )

    def __init__(self, info: RigInfo, bounds: Bounds, seed: int) -> None:
        self._info, self._bounds, self._rng = info, bounds, np.random.default_rng([seed, 5])
        self._commands = CommandWatch(info.dt, _SAMPLES)
        self._news: list[tuple[str, str, dict[str, Any]]] = []
        self._warned = bounds.pid is not None
        asked = bounds.budget or [None] * len(info.actuators)
        self._budgets = [
            Budget(seconds, actuator, start, info.dt)
            for seconds, actuator, start in zip(
                asked, info.actuators, bounds.start.tolist(), strict=True
            )
        ]
        self._sights = [Sight(limits, info.actuators) for limits in bounds.limits.tolist()]
        self.restart()

    def restart(self) -> None:
        """Begin again, for a new set of data."""
        self._watches = [
            Watch(2 * sensor.radius, _TAME * band)
            for sensor, band in zip(self._info.sensors, self._bounds.band.tolist(), strict=True)
        ]
        self._gauges = [Watch(2 * gauge.radius) for gauge in self._info.gauges]
        self._answers: list[Answers] = []
        self._given: list[Sequence[float]] = []
        self._passed: deque[str] = deque(maxlen=_JUDGED)
        self._progress = [Progress() for _ in self._watches]
        self._policy, self._samples, self._told = self._inputs(), 0, 0
        self._due = _Counts(0, 0, 0)
        self._awaited: tuple[list[int], int] | None = None

    def extend(self, shorter: bool = False) -> None:
        """Set when the next try is due. With other data at hand, it is ``shorter``."""
        share = (_SHORTER if shorter else 1.0) * len(self._watches)
        more = _MORE if any(self._due) else 0.0
        pairs = zip((_NEAR_LEGS, _ANY_LEGS, _SAMPLES), self._done, strict=True)
        self._due = _Counts(*(math.ceil(max(share * first, more * now)) for first, now in pairs))
        self._awaited = None

    @property
    def ripe(self) -> bool:
        """Whether a try is due, and each sensor has answered since, so none has just failed."""
        if self._awaited is None:
            return False
        before, last_leg = self._awaited
        answered = all(now.answers > then for now, then in zip(self._sights, before, strict=True))
        return answered or self._done.legs >= last_leg

    def news(self) -> list[tuple[str, str, dict[str, Any]]]:
        """Return the events since the last call, each as its kind, message and details.

        ``sound`` there counts the first samples, in which every sensor is known to have worked.
        """
        done, due = self._done, self._due
        if done.legs > self._told:
            self._told, length = done.legs, max(each.length for each in self._progress)
            left = round(max((due.near - done.near) * length, due.samples - done.samples, 0))
            sound = min((each.sound for each in self._answers), default=0)
            message = f"about {left * self._info.dt:.3g} s to go"
            self._news.append(("experiment", message, {"left": left, "sound": sound}))
        news, self._news = self._news, []
        return news

    def breach(self, sample: Sample) -> str:
        """Say why the rig must go safe at this sample, and what to do; empty if it need not."""
        self._passed.append(limit_passed(self._info, sample, *self._bounds.limits.T))
        mostly_outside = sum(map(bool, self._passed)) > MOST_WILD
        if self._passed[-1] and mostly_outside and not self._ripples(sample):
            return self._outside(sample)
        for k in range(len(self._watches)):
            if trouble := self._lost(k) or self._runaway(k):
                return trouble
        return ""

    def __call__(self, sample: Sample, excite: bool = True) -> Array:
        """Return the command. A plant has no better place to wait in than this motion."""
        self._commands.see(sample)
        if not self._samples and limit_passed(self._info, sample, *self._bounds.limits.T):
            return self._bounds.start.copy()
        if not self._warned:  # only now, since a dead sensor is no matter of a starting gain
            self._warned = True
            self._news.append(("note", UNSTABLE, {}))
        self._samples += 1
        for watch, reading in zip(self._watches, (sample.lo + sample.hi).tolist(), strict=True):
            watch.add(reading / 2)
        for gauge, value in zip(self._gauges, self._info.measured_in(sample).tolist(), strict=True):
            if math.isfinite(value) and not self._answers:
                gauge.add(value)
        command = next(self._policy)
        self._given.append(command)
        for budget, u in zip(self._budgets, command, strict=True):
            budget.spend(u)
        for answers in self._answers:
            answers.see(self._given)
        if self._awaited is None and self._done.reach(self._due):
            self._awaited = [each.answers for each in self._sights], self._done.legs + _AWAITED_LEGS
        return np.array(command)

    @property
    def _done(self) -> _Counts:
        near = min(each.near for each in self._progress)
        return _Counts(near, min(each.legs for each in self._progress), self._samples)

    def _ripples(self, sample: Sample) -> bool:
        """Say whether only scatter or ripple takes readings outside, with their mean inside."""
        for watch, lo, hi, (low, high) in zip(
            self._watches, sample.lo, sample.hi, self._bounds.limits, strict=True
        ):
            if lo < low or hi > high:
                latest = watch.readings[-_AVERAGED:]
                if not latest or math.isinf(hi - lo) or watch.passed_over:
                    return False
                mean = sum(latest) / len(latest)
                usual = 1.5 * np.abs(np.diff(latest)).max(initial=0.0)
                if not (low < mean < high and abs((lo + hi) / 2 - mean) < usual):
                    return False
        return True

    def _outside(self, sample: Sample) -> str:
        """Say why a reading is outside its limits. No plant gets there in one jump."""
        low, high = self._bounds.limits.T
        k = int(np.argmax((sample.lo < low) | (sample.hi > high)))
        name, watch, passed = self._info.states[k], self._watches[k], self._passed[-1]
        if watch.readings and watch.passed_over < MOST_WILD:
            return f"{passed}. {self.RUNAWAY}"
        when = "It jumped there" if watch.readings else "It read so before any input was given"
        if math.isinf(sample.hi[k] - sample.lo[k]):
            return (
                f"{passed}. {when}, and that is the end of its sensor's range. Check the sensor on "
                f"{name} and its wiring: it may be unplugged or shorted."
            )
        return f"{passed}. {when}. Check the sensor on {name}, its wiring, and the limits."

    def _lost(self, k: int) -> str:
        """Say why an output cannot be taken to be where it reads; empty if it can."""
        names = self._info.states[k], self._info.inputs[k]
        if self._progress[k].blind:
            return f"{Fault.NO_ANSWER.told(*names)}. It stayed put while pushed both ways."
        overdue = self._answers[k].overdue(*names) if self._answers else ""
        return self._sights[k].lost(*names) or overdue

    def _runaway(self, k: int) -> str:
        """Say if an output will not turn, or is about to pass a limit."""
        output, driven, watch = self._info.states[k], self._info.inputs[k], self._watches[k]
        if self._progress[k].astray:
            return (
                f"{Fault.NO_ANSWER.told(output, driven)}. It keeps moving away, though it is "
                f"pushed back ever harder. {self.RUNAWAY}"
            )
        low, high = self._bounds.limits[k]
        doubt = 2 * watch.scatter  # of where it is heading
        # An output that turns every few samples does not keep its slope for three more.
        progress = self._progress[k]
        further = min(max(progress.length / 4 - 1, 0), 3) if progress.legs >= 2 else 3
        ahead = watch.y + watch.slope * (watch.memory + further)
        moving = self._samples >= 2 * LISTEN and abs(watch.slope) * 4 > watch.blur
        if moving and not watch.jumped and not low - doubt <= ahead <= high + doubt:
            return f"{output} is at {watch.y:.6g}, and about to pass a limit. {self.RUNAWAY}"
        return ""

    def _inputs(self) -> Iterator[Sequence[float]]:
        info, bounds = self._info, self._bounds
        start, drivers, signs = bounds.start.tolist(), [], []
        for k, (watch, actuator) in enumerate(zip(self._watches, info.actuators, strict=True)):
            target = float(bounds.middle[k]), float(bounds.band[k]), self._rng, self._progress[k]
            if bounds.pid is not None:
                drivers.append(
                    held_steps(watch, actuator, start[k], bounds.pid[k], info.dt, *target)
                )
                signs.append(math.copysign(1, sum(bounds.pid[k])))
                continue
            free = float(np.abs(bounds.limits[k] - watch.y).min())
            given = start[k], float(bounds.band[k]), self._budgets[k], self._gauges, free
            pulse = first_pulse(watch, actuator, *given)
            try:
                while True:
                    yield [*start[:k], next(pulse), *start[k + 1 :]]
            except StopIteration as end:
                first = self._answered(k, end.value)
            drivers.append(iter(Legs(watch, actuator, start[k], first, *target)))
            signs.append(first.sign)
        targets = signs, bounds.middle.tolist(), bounds.band.tolist()
        parts = zip(*targets, self._watches, self._budgets, self._sights, strict=True)
        self._answers = [Answers(k, *each) for k, each in enumerate(parts)]
        yield from zip(*drivers, strict=True)

    def _answered(self, k: int, first: Answer | None) -> Answer:
        output, driven = self._info.states[k], self._info.inputs[k]
        if first is None:
            raise Refusal("unexciting", self._budgets[k].complaint(output, driven))
        way = "raises" if first.sign > 0 else "lowers"
        self._news.append(("note", f"more {driven} {way} {output}", {}))
        return first
