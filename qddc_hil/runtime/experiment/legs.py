"""Drive one output to and fro around its setpoint, with an input that takes two levels at a time.

Each leg pushes one way, until a random while after the output has turned. The levels move apart
for as long as the output overshoots little, and no leg goes more than twice as far as any before.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.runtime.experiment.first_pulse import Answer
from qddc_hil.runtime.experiment.watch import Watch

# These are in units of the band. Legs turn back this far from the middle.
_CORRIDOR = 0.6
# An overshoot under the first lets the levels part, and one over the second draws them together.
_LITTLE = 0.15
_MUCH = 0.4
# Either is by this factor.
_GROWTH = 1.5
# The levels part no further than this share of the input's span, unless the output will not turn.
_WIDEST = 0.7
# A reading that stays put may be frozen. So a leg turns back after this many times the effort that
# any recent move took, and the sensor is given up after that many in all.
_TURN_BACK = 3.0
_BLIND = 12.0
# The recent moves are those of this many turns of the reading.
_TURNS = 8


@dataclass
class Progress:
    """The ``legs`` so far, those that were ``near`` the setpoint, and their usual length.

    ``astray`` says that the output has gone far the wrong way, and is not turning. ``blind`` says
    that it has stayed put under pushes both ways.
    """

    legs: int = 0
    near: int = 0
    length: float = 0.0
    astray: bool = False
    blind: bool = False

    def add(self, samples: int, near: bool) -> None:
        """Count a leg."""
        self.legs, self.near = self.legs + 1, self.near + near
        self.length += (samples - self.length) / min(self.legs, 4)


class _Stillness:
    """The effort since the reading last moved: the input's distance from its mean, summed up.

    It needs no model, so it guards the first legs, which are too few to fit one to.
    """

    def __init__(self, watch: Watch, start: float, first: Answer, least: float) -> None:
        self._watch, self._least = watch, least
        self._mean = self._rest = start
        self._mark, self._way, self._effort, self._samples = watch.y, 0, 0.0, 0
        self._efforts = deque([first.effort], maxlen=_TURNS)  # the most in each turn

    def add(self, u: float, memory: float) -> None:
        """Take an input and the reading after it. The mean is over about ``memory`` samples."""
        self._samples += 1
        self._mean += (u - self._mean) / min(self._samples, memory)
        self._effort += abs(u - self._rest)
        move = self._watch.y - self._mark
        if abs(move) >= max(self._watch.blur, self._least):
            self._efforts[-1] = max(self._efforts[-1], self._effort)
            if move * self._way <= 0:
                self._efforts.append(0.0)
            self._mark, self._way = self._watch.y, 1 if move > 0 else -1
            self._rest, self._effort = self._mean, 0.0

    @property
    def times(self) -> float:
        """That effort, in units of the most that a recent move took."""
        return self._effort / (max(self._efforts) + 1e-300)


class Legs:
    """Iterate for one input per sample. The output should stay within ``band`` of ``middle``."""

    def __init__(
        self,
        watch: Watch,
        actuator: Actuator,
        start: float,
        first: Answer,
        middle: float,
        band: float,
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        self._watch, self._actuator, self._rng, self._progress = watch, actuator, rng, progress
        self._middle, self._band, self._sign = middle, band, first.sign
        size = max(abs(first.size), 2 * actuator.step)
        # The input that drives the output up is under 1, and the other under −1.
        self._levels = {way: self._clamped(start + way * first.sign * size) for way in (1, -1)}
        self._lag, self._turn, self._swing = float(first.lag), float(first.lag), first.swing
        self._least_lag, self._parting = max(first.lag / 2, 1.0), True
        self._visible = min(max(2 * watch.blur, 0.02 * band), first.swing)
        self._stillness = _Stillness(watch, start, first, 0.01 * band)

    def __iter__(self) -> Iterator[float]:
        way = 1 if self._watch.y < self._middle else -1
        while True:
            yield from self._leg(way)
            way = -way

    def _leg(self, way: int) -> Generator[float, None, None]:
        watch, corridor = self._watch, _CORRIDOR * self._band
        origin = extreme = anchor = watch.y
        far = abs(origin - self._middle) > min(corridor, self._swing)
        away = far and way * (origin - self._middle) > 0
        share, length = self._rng.uniform(0.7, 1.0), self._length(far and not away, away)
        samples, peaked, advanced, end = 0, 0, 0, math.inf
        # After a leg with no move, twice its effort takes a blind output as far the other way.
        patience = max(3 * self._stillness.times, _TURN_BACK)
        while samples < end and self._stillness.times <= patience:
            other = self._levels[-way]
            yield (u := other + share * (self._levels[way] - other))
            samples += 1
            self._stillness.add(u, max(2 * self._progress.length, 20))
            self._progress.blind = self._stillness.times > _BLIND
            if way * (watch.y - extreme) < 0:
                extreme, peaked = watch.y, samples
            if abs(extreme - anchor) > self._visible / 2:
                anchor, advanced = extreme, samples
            gone = way * (watch.y - extreme)
            heading = way * (watch.y + watch.slope * self._lag - self._middle)
            if gone > 2 * self._swing or (heading > corridor and gone > self._visible):
                break
            if math.isfinite(end):
                continue
            if gone > self._visible:
                self._turn, end = samples, samples * length
            elif away and samples > 2 * (advanced + self._lag):
                break  # it has stopped, which is all that a leg away from the setpoint is for
            elif samples > 1.5 * self._turn:
                share = 1.0
                outside = way * (self._middle - watch.y) > self._band
                self._progress.astray = outside and abs(watch.y - origin) > self._band + self._swing
                if not self._pushed_harder(way) and samples > 8 * (advanced + self._turn):
                    self._turn *= 2  # or a first guess that was too short would never be mended
                    break
        if self._stillness.times > patience:
            return  # it has shown nothing to adapt to
        self._swing = max(self._swing, abs(watch.y - extreme))
        self._lag = max((self._lag + peaked) / 2, self._least_lag)
        watch.memory = max(min(watch.memory, 2.0), self._lag / 6, watch.least_memory)
        self._progress.add(samples, not far)
        self._adapt(way, abs(extreme - origin), way * (self._middle - watch.y) > corridor)

    def _length(self, toward: bool, away: bool) -> float:
        """Draw a leg's length, in units of the time that the output takes to turn.

        Once the levels have stopped parting, long legs reach the setpoint, and span the band.
        """
        widen = self._swing < self._band and self._progress.legs % 8 >= 6
        longest = 6.0 if (toward or widen) and not self._parting else 1.5
        most = 0.0 if away else longest
        return 1 + self._rng.uniform(most / 6, most)

    def _pushed_harder(self, way: int) -> bool:
        """Move the level of a leg that does not turn, and say whether it could."""
        level, gap = self._levels[way], abs(self._levels[1] - self._levels[-1])
        self._levels[way] = self._clamped(level + way * self._sign * 0.15 * gap / self._turn)
        return self._levels[way] != level

    def _adapt(self, way: int, overshoot: float, still_far: bool) -> None:
        up, down = self._levels[1], self._levels[-1]
        centre, half = (up + down) / 2, (up - down) / 2
        widest = _WIDEST * (self._actuator.high - self._actuator.low) / 2
        self._parting = overshoot < _LITTLE * self._band and abs(half) < 0.99 * widest
        if overshoot > _MUCH * self._band:
            half /= _GROWTH
        elif self._parting:
            growth = _GROWTH ** (2 if overshoot < _LITTLE * self._band / 3 else 1)
            half = math.copysign(min(growth * abs(half), widest), half)
        if still_far and overshoot < _LITTLE * self._band:
            centre += way * 0.25 * half
        self._levels = {each: self._clamped(centre + each * half) for each in (1, -1)}
        self._parting &= abs(self._levels[1] - self._levels[-1]) > 1.05 * abs(up - down)

    def _clamped(self, u: float) -> float:
        return min(max(u, self._actuator.low), self._actuator.high)
