"""The experiment of a recovery: the old law holds the plant while small signals move it."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.family import FamilyTracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.drivers.rig import RigInfo, Sample
from qddc_hil.runtime.experiment.experiment import Bounds, Experiment
from qddc_hil.runtime.experiment.held_sight import HeldSight
from qddc_hil.runtime.experiment.holder import Holder, Moment
from qddc_hil.runtime.experiment.watch import LISTEN
from qddc_hil.synthesis.design.tracking_setup import input_spans

# Times are in radians of the old loop's crossover: a leg of the setpoint, a pulse of the input, the
# rest that counts as calm, and the longest wait for that.
_LEG, _PULSE, _CALM, _PATIENCE = (5.0, 10.0), (1.0, 4.0), 4.0, 40.0
# A pulse is this share of the input's span, unless the output would then move too far. One that
# a limit cuts off on one side would shift the output, so it keeps within the input's room, though
# never to less than that share of the span, or so many of the actuator's steps.
_PUSH, _LEAST_PUSH, _FEWEST_STEPS = 0.2, 0.05, 3
# An output is moved by at most this share of the span that the old law was tuned on, unless that is
# under so many times its noise, and never by more than that share of the way to its nearer limit.
_OF_LOGGED, _OF_NOISE, _OF_ROOM = 0.05, 3.0, 0.25
# An input may have to move this many times its old slack before it acts. A drive that pushes
# both ways may have friction of that share of its span, though its log showed none.
_OF_SLACK, _FRICTION = 1.5, 0.035
# The slack grows as the drive weakens, up to the first factor, which holds until a fit is clear. It
# shrinks by at most the second. Beyond that share of the span, it would excuse a frozen sensor.
_WEAKER, _STRONGER, _MOST_SLACK = 3.0, 1.5, 0.11
# No plant starts to move this many times as fast as the model does at full input.
_LEAP = 10.0
# The first leg has this share of that, since the change may not have shown yet. Each further try
# moves it that many times as far.
_FIRST_LEG, _GROWTH = 0.4, 1.3
# An input is calm within this share of its span, and an output within that share of a leg.
_CALM_INPUT, _CALM_OUTPUT = 0.03, 0.2


class HeldExperiment(Experiment):
    """Keeps the outputs near ``wanted(tick)``, starting from the ``past`` of ``old``'s loop."""

    RUNAWAY = "The old law could not hold the changed plant. Check the rig, and tune it again."

    def __init__(
        self,
        info: RigInfo,
        bounds: Bounds,
        seed: int,
        old: Controller,
        past: Sequence[Moment],
        wanted: Callable[[int], Array],
        late: bool,
    ) -> None:
        self._holder, self._wanted = Holder(old, past, late), wanted
        self._plant, self._now = self._holder.plant, past[-1]
        self._spans, self._noise = input_spans(old.setup), old.misreading(old.setup)
        logged = old.assumptions.logged
        self._logged = 2 * old.excursion if logged is None else np.ptp(logged, axis=1)
        self._ends = np.array([sensor.span for sensor in info.sensors]).T
        self._latest: deque[Moment] = deque(maxlen=self._plant.samples(_CALM))
        self._exciting, self._rested, self._rest = True, 0, self._holder.rest
        self._old_slack, self._offset = _slack_of(old), np.zeros(len(self._spans))
        self._slack, self._believed = self._slack_at(0.0), self._now.y
        self._loosening, self._refitted = np.zeros(len(self._spans)), False
        rows = zip(bounds.limits.tolist(), self._logged, self._noise, self._rows(), strict=True)
        self._held_sights = [
            HeldSight(limits, 2 * logged, noise, self._slack, self._plant.crossover, model)
            for limits, logged, noise, model in rows
        ]
        self._step = [past[0]] * self._plant.stride
        for moment in past:
            self._look(moment, trusted=True)
        super().__init__(info, bounds, seed)
        self._warned = True  # the advice on a starting gain is for a first experiment

    def restart(self) -> None:
        super().restart()
        self._boldness = 1 / _GROWTH
        for moment in list(self._holder.past)[-LISTEN:]:  # the plant may be moving fast
            for watch, reading in zip(self._watches, moment.y.tolist(), strict=True):
                watch.add(reading)

    def extend(self, shorter: bool = False) -> None:
        super().extend(shorter)
        self._boldness *= _GROWTH

    @property
    def calm(self) -> bool:
        """Whether the plant has come to rest since the signals ended, or has had its time."""
        if self._rested < self._plant.samples(_CALM):
            return False
        y, u, setpoint, _ = map(np.array, zip(*self._latest, strict=True))
        first, second = (each.mean(axis=0) for each in np.array_split(u, 2))
        steady = np.ptp([first, second, u[-1]], axis=0) <= _CALM_INPUT * self._spans
        near = np.abs(y - setpoint).max(axis=0) <= _CALM_OUTPUT * self._sizes()[0] + 2 * self._noise
        return bool((steady & near).all()) or self._rested > self._plant.samples(_PATIENCE)

    @property
    def holding(self) -> Array:
        """The input that holds the plant now, without its answer to the latest noise."""
        u = np.array([each.u for each in self._latest])
        jitter = 2 * np.abs(np.diff(u, axis=0)).mean(axis=0) * self._plant.stride
        return np.asarray(np.clip(u.mean(axis=0), u[-1] - jitter, u[-1] + jitter))

    def __call__(self, sample: Sample, excite: bool = True) -> Array:
        """Return the command. Without ``excite``, the plant is only held."""
        self._exciting, self._rested = excite, 0 if excite else self._rested + 1
        y = np.clip((sample.lo + sample.hi) / 2, *self._ends)  # a saturated reading is infinite
        self._now = Moment(y, self._now.u, self._wanted(sample.tick))
        command = super().__call__(sample, excite)
        self._now = self._now._replace(u=command if sample.applied is None else sample.applied)
        self._holder.past.append(self._now)
        self._latest.append(self._now)
        self._look(self._now, trusted=False)
        return command

    def _look(self, moment: Moment, trusted: bool) -> None:
        """Gather a control step, and show it to each sight."""
        self._step.append(moment)
        if len(self._step) <= self._plant.stride:
            return
        y = np.mean([each.y for each in self._step[1:]], axis=0).tolist()
        u = np.mean([each.u for each in self._step[:-1]], axis=0)
        del self._step[:-1]
        for j, sight in enumerate(self._held_sights):
            target = y[j] if trusted else moment.setpoint[j] + self._offset[j]
            sight.see(y[j], u, target, excited=bool(self._offset[j]))
            # Pulses that do not get past an input's friction grow until they do.
            if self._offset[j] and sight.still * self._plant.crossover > _PULSE[1]:
                more = self._slack[j] * self._plant.crossover / _PULSE[1]
                self._loosening[j] = min(self._loosening[j] + more, 3 * self._slack[j])

    def _trouble(self, k: int) -> str:
        output, sight, watch = self._info.states[k], self._held_sights[k], self._watches[k]
        leap = abs(watch.readings[-1] - watch.readings[-2]) if watch.jumped else 0.0
        if self._impossible(k, leap):
            return f"{output} jumped by {leap:.3g}, which the plant cannot. Check its sensor."
        return sight.lost(output, self._info.inputs[k])

    def _impossible(self, k: int, leap: float) -> bool:
        return bool(leap > _LEAP * np.abs(self._held_sights[k].model[1]).sum(axis=0) @ self._spans)

    def _tame(self) -> Array:
        """Return the readings, with the last good one in place of any that has just jumped."""
        leaps = np.abs(self._now.y - self._believed).tolist()
        wild = [
            bool(watch.passed_over or watch.jumped) and self._impossible(k, leaps[k])
            for k, watch in enumerate(self._watches)
        ]
        self._believed = np.where(wild, self._believed, self._now.y)
        return self._believed

    def _inputs(self) -> Iterator[Sequence[float]]:
        still = np.zeros(len(self._spans))
        # A ringing loop is first given time to calm down.
        for _ in range(2):
            yield from self._leg(still, still, self._plant.samples(_CALM))
        way, share = np.ones(len(still)), _FIRST_LEG
        while True:
            self._rest = self._holder.rest
            size, push = (share * each for each in self._sizes())
            share = 1.0
            samples = self._plant.samples(self._rng.uniform(*_LEG))
            yield from self._leg(way * size * self._rng.uniform(0.5, 1, len(way)), push, samples)
            for progress in self._progress:
                progress.add(samples, near=True)
            way = -way * self._rng.choice([-1, 1], len(way)) ** np.arange(len(way)).clip(max=1)

    def _leg(self, offset: Array, push: Array, samples: int) -> Iterator[Sequence[float]]:
        """Move the setpoint by ``offset``, add pulses of up to ``push``, and adapt the law."""
        holder, actuators = self._holder, self._info.actuators
        chores = self._chores()
        pulses = zip(*map(self._pulses, push.tolist()), strict=True)
        for sample, pulse in enumerate(pulses):
            if next(chores, True) and sample >= samples:
                return
            self._offset = self._exciting * offset
            u = holder(self._tame(), self._now.setpoint + self._offset)
            u = u + self._exciting * (pulse + np.sign(pulse) * self._loosening)
            yield [each.apply(value) for each, value in zip(actuators, u.tolist(), strict=True)]

    def _chores(self) -> Iterator[None]:
        """Fit the change again and adapt to it, a little at each sample."""
        self._holder.refit()
        change = self._holder.change
        stronger = np.where(change.doubt > 0, change.gain * change.lags, 0.0)  # in a steady push
        self._slack = self._slack_at(stronger)
        for sight, model in zip(self._held_sights, self._rows(), strict=True):
            sight.model, sight.slack = model, self._slack
            if not self._refitted:  # so that no forecast is made with the old model
                sight.trust()
        self._refitted = True
        yield from self._holder.adapting()

    def _slack_at(self, stronger: Array | float) -> Array:
        slack = self._old_slack / np.clip(stronger, 1 / _WEAKER, _STRONGER)
        return np.asarray(np.minimum(slack, _MOST_SLACK * self._spans))

    def _rows(self) -> list[tuple[Array, Array]]:
        return self._plant.rows(self._holder.change)

    def _pulses(self, push: float) -> Iterator[float]:
        way = self._rng.choice([-1.0, 1.0])
        while True:
            level, way = way * push * self._rng.uniform(0.3, 1.0), -way
            yield from [level] * self._plant.samples(self._rng.uniform(*_PULSE))

    def _sizes(self) -> tuple[Array, Array]:
        """Return how far each output is moved, and the pulse that moves it about as far."""
        answer = 2 * np.abs(self._plant.answer(self._holder.change))
        size = np.minimum(answer * _PUSH * self._spans, _OF_LOGGED * self._logged)
        size = self._boldness * np.maximum(size, _OF_NOISE * self._noise)
        room = np.abs(self._bounds.limits - self._now.setpoint[:, None]).min(axis=1)
        size = np.minimum(size, _OF_ROOM * room)
        pushes = []
        for actuator, push, u in zip(self._info.actuators, size / answer, self._rest, strict=True):
            most = max(0.8 * actuator.headroom(u), _LEAST_PUSH * (actuator.high - actuator.low))
            pushes.append(max(min(push, most), _FEWEST_STEPS * actuator.step))
        return size, np.array(pushes)


def _slack_of(old: Controller) -> Array:
    """Return how far each input may move with no effect."""
    spans = input_spans(old.setup)
    rooms = np.array([each.headroom(each.safe_output) for each in old.setup.actuators])
    seen = old.certificate.family.slack if isinstance(old.certificate, FamilyTracking) else 0.0
    return np.maximum(_OF_SLACK * seen, _FRICTION * spans * (rooms > spans / 4))
