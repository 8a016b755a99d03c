"""The experiment of a recovery: the old law holds the plant while small signals move it."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.guard.faults import Fault
from qddc_hil.controllers.kinds import only
from qddc_hil.drivers.rig import RigInfo, Sample
from qddc_hil.runtime.experiment.experiment import Bounds, Experiment
from qddc_hil.runtime.experiment.forecast import Model
from qddc_hil.runtime.experiment.holder import Holder, Moment
from qddc_hil.runtime.experiment.watch import LISTEN
from qddc_hil.synthesis.design.tracking_setup import input_spans

# Times are in radians of the old loop's crossover. These are the (least, most) for a leg of the
# setpoint, and for a pulse of the input.
_LEG = 5.0, 10.0
_PULSE = 1.0, 4.0
# The plant takes this long to turn, and coasts as long once the rig is safe.
_TURN = 2.0
# It is calm after a rest of the first time, which is awaited for no more than the second.
_CALM = 4.0
_PATIENCE = 40.0
# An input is at rest within this share of its span, and an output within that share of a leg.
_CALM_INPUT = 0.03
_CALM_OUTPUT = 0.2

# A pulse is this share of the input's span, unless the output would then move too far.
_PUSH = 0.2
# One that a limit cuts off would shift the output, so it keeps to this share of the input's room.
_OF_HEADROOM = 0.8
# The room never cuts it below this share of the span, and nothing below so many actuator steps.
_LEAST_PUSH = 0.05
_FEWEST_STEPS = 3
# This share of the pulses are bursts of a tone, if there is one to try.
_TONE_SHARE = 0.5
# An output is moved by at most this share of the span that the old law was tuned on, unless that is
# under so many times its noise.
_OF_LOGGED = 0.05
_OF_NOISE = 3.0
# It is never moved by more than this share of the way to its nearer limit.
_OF_ROOM = 0.25
# The first leg has this share of the size, since the change may not have shown yet.
_FIRST_LEG = 0.4
# Each further try moves the output this many times as far.
_GROWTH = 1.3

# An answer is at least this many times the sensor's error, and that many times its scatter.
_ANSWER = 2.5
_SCATTERS = 6.0
# The median size of the second differences of Gaussian noise, in deviations: 0.6745·√6.
_MEDIAN_BEND = 1.65
# A reading that keeps one value through this many legs is given up, whatever the model says.
_STILL_LEGS = 3
# No plant starts to move this many times as fast as the model does at full input.
_LEAP = 10.0
# An input may have to move this many times its old slack before it acts.
_OF_SLACK = 1.5
# The slack grows as the drive weakens, up to the first factor, which holds until a fit is clear. It
# shrinks by at most the second.
_WEAKER = 3.0
_STRONGER = 1.5
# Beyond this share of the span, it would excuse a frozen sensor.
_MOST_SLACK = 0.11
# A pulse grows by up to this many slacks, to get past friction.
_MOST_LOOSENING = 3


class HeldExperiment(Experiment):
    """Keeps the outputs near ``wanted(tick)``, starting from the ``past`` of ``old``'s loop.

    ``tones`` are the radians per sample of resonances that a fit has found. The law feeds hum back
    to the input, where it can pass for one. Bursts of the same tone tell the two apart.
    """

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
        proven = only(Tracking, old.certificate)
        self._spans, self._noise = input_spans(old.setup), proven.misreading(old.setup)
        logged = old.assumptions.logged
        self._logged = 2 * old.excursion if logged is None else np.ptp(logged, axis=1)
        self._ends = np.array([sensor.span for sensor in info.sensors]).T
        self._latest: deque[Moment] = deque(maxlen=self._plant.samples(_CALM))
        self._exciting, self._rested, self._rest = True, 0, self._holder.rest
        self._offset, self._loosening = np.zeros((2, len(self._spans)))
        self._believed, self._refitted = self._now.y, False
        super().__init__(info, bounds, seed)
        self._warned = True  # the advice on a starting gain is for a first experiment

        seen = proven.seen_slack()
        self._old_slack = np.maximum(_OF_SLACK * seen, self._sights[0].slack)
        answers = np.maximum(_ANSWER * self._noise, _SCATTERS * _scatter(past, self._plant.stride))
        for sight, answer, logged in zip(self._sights, answers, self._logged, strict=True):
            sight.answer, sight.farthest = answer, 2 * logged
        self._tell_sights(stronger=0.0)
        self._step = [past[0]] * self._plant.stride
        for moment in past:
            self._look(moment, trusted=True)

    def restart(self) -> None:
        super().restart()
        self._boldness = 1 / _GROWTH
        self.tones: list[float] = []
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
        without_wild = np.array([watch.readings[-1] for watch in self._watches])
        self._look(self._now._replace(y=without_wild), trusted=False)
        return command

    def _look(self, moment: Moment, trusted: bool) -> None:
        """Gather a control step, and show it to each sight."""
        self._step.append(moment)
        if len(self._step) <= self._plant.stride:
            return
        y = np.mean([each.y for each in self._step[1:]], axis=0).tolist()
        u = np.mean([each.u for each in self._step[:-1]], axis=0)
        del self._step[:-1]
        for j, sight in enumerate(self._sights):
            target = moment.setpoint[j] + self._offset[j]
            sight.see(y[j], u.tolist(), target, self._watches[j].jumped)
            # A reading at its target has nothing to answer, unless that is moved enough to show.
            # Only noise can hide a small move, and a reading that is still has none.
            hidden = 0.0 if sight.still else sight.answer / 2
            moved = abs(self._offset[j]) > hidden
            if trusted or (not moved and abs(y[j] - target) <= sight.answer):
                sight.trust()
            # Pulses that do not get past an input's friction grow until they do.
            if self._offset[j] and sight.still * self._plant.crossover > _PULSE[1]:
                more = sight.slack[j] * self._plant.crossover / _PULSE[1]
                self._loosening[j] = min(
                    self._loosening[j] + more, _MOST_LOOSENING * sight.slack[j]
                )

    def _lost(self, k: int) -> str:
        watch = self._watches[k]
        if watch.jumped and self._impossible(k, watch.readings[-1] - watch.readings[-2]):
            return f"{Fault.WILD_SENSOR.told(self._info.states[k], self._info.inputs[k])}."
        return super()._lost(k)

    def _impossible(self, k: int, jump: float) -> bool:
        model = self._sights[k].model
        assert model is not None
        return bool(abs(jump) > _LEAP * np.abs(model.driven).sum(axis=0) @ self._spans)

    def _runaway(self, k: int) -> str:
        """The law turns the output back by itself, however fast that moves."""
        return ""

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
        still_legs = [0] * len(way)
        while True:
            self._rest = self._holder.rest
            size, push = (share * each for each in self._sizes())
            share = 1.0
            samples = self._plant.samples(self._rng.uniform(*_LEG))
            yield from self._leg(way * size * self._rng.uniform(0.5, 1, len(way)), push, samples)
            for k, (progress, sight) in enumerate(zip(self._progress, self._sights, strict=True)):
                progress.add(samples, near=True)
                kept = self._exciting and sight.still * self._plant.stride >= samples
                still_legs[k] = still_legs[k] + 1 if kept else 0
                progress.blind = still_legs[k] >= _STILL_LEGS
            # The first output turns back, and each other one may, so that they move apart too.
            way = -way * np.r_[1, self._rng.choice([-1, 1], len(way))[1:]]

    def _leg(self, offset: Array, push: Array, samples: int) -> Iterator[Sequence[float]]:
        """Move the setpoint by ``offset``, add pulses of up to ``push``, and adapt the law."""
        holder, actuators = self._holder, self._info.actuators
        chores = self._chores()
        pulses = zip(*map(self._pulses, push.tolist()), strict=True)
        for sample, pulse in enumerate(pulses):
            chores_done = next(chores, True)
            if chores_done and sample >= samples:
                return
            self._offset = offset if self._exciting else 0 * offset
            u = holder(self._tame(), self._now.setpoint + self._offset)
            if self._exciting:
                u = u + pulse + np.sign(pulse) * self._loosening
            yield [each.apply(value) for each, value in zip(actuators, u.tolist(), strict=True)]

    def _chores(self) -> Iterator[None]:
        """Fit the change again and adapt to it, a little at each sample."""
        self._holder.refit()
        change = self._holder.change
        steady_gain = change.gain * change.lags
        self._tell_sights(stronger=np.where(change.doubt > 0, steady_gain, 0.0))
        if not self._refitted:  # so that no forecast is made with the old model
            self._refitted = True
            for sight in self._sights:
                sight.trust()
        yield from self._holder.adapting()

    def _tell_sights(self, stronger: Array | float) -> None:
        """Give each the latest model, and the slack of a drive that is so much ``stronger``."""
        slack = self._old_slack / np.clip(stronger, 1 / _WEAKER, _STRONGER)
        turn = _TURN / self._plant.crossover
        for sight, row in zip(self._sights, self._plant.rows(self._holder.change), strict=True):
            sight.model = Model(*row, turn=turn, coast=turn, proven=True)
            sight.slack = np.minimum(slack, _MOST_SLACK * self._spans)

    def _pulses(self, push: float) -> Iterator[float]:
        way = self._rng.choice([-1.0, 1.0])
        while True:
            level, way = way * push * self._rng.uniform(0.3, 1.0), -way
            samples = self._plant.samples(self._rng.uniform(*_PULSE))
            if self.tones and self._rng.random() < _TONE_SHARE:
                angles = self._rng.choice(self.tones) * np.arange(samples)
                yield from (push * np.sin(angles + self._rng.uniform(0, 2 * np.pi))).tolist()
            else:
                yield from [level] * samples

    def _sizes(self) -> tuple[Array, Array]:
        """Return how far each output is moved, and the pulse that moves it about as far."""
        answer = 2 * np.abs(self._plant.answer(self._holder.change))
        size = np.minimum(answer * _PUSH * self._spans, _OF_LOGGED * self._logged)
        size = self._boldness * np.maximum(size, _OF_NOISE * self._noise)
        room = np.abs(self._bounds.limits - self._now.setpoint[:, None]).min(axis=1)
        size = np.minimum(size, _OF_ROOM * room)
        pushes = []
        for actuator, push, u in zip(self._info.actuators, size / answer, self._rest, strict=True):
            span = actuator.high - actuator.low
            most = max(_OF_HEADROOM * actuator.headroom(u), _LEAST_PUSH * span)
            pushes.append(max(min(push, most), _FEWEST_STEPS * actuator.step))
        return size, np.array(pushes)


def _scatter(past: Sequence[Moment], stride: int) -> Array:
    """Return the deviation that scatter and hum give the mean of ``stride`` readings.

    The median of the second differences is blind to the plant's own moves.
    """
    y = np.array([each.y for each in past])[len(past) % stride :]
    bends = np.abs(np.diff(y.reshape(-1, stride, y.shape[1]).mean(axis=1), 2, axis=0))
    return np.median(bends, axis=0) / _MEDIAN_BEND if len(bends) else np.zeros(y.shape[1])
