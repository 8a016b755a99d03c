"""Whether a sensor still answers its input, in a first experiment and in that of a recovery.

Either keeps bringing the reading back towards a target. Between two such answers, a rough model
says where the inputs should have taken the output.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.guard.faults import Fault
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.runtime.experiment.budget import pushes_both_ways
from qddc_hil.runtime.experiment.forecast import Model

# In shares of the way from the last answer to a limit: the forecast must be this far from the
# reading, and with its coasting that far.
_APART = 0.1
_UNSEEN = 0.4
# A forecast may be off by this many times the most that it misses a trusted reading by, or
# that any of so many earlier ones had missed by when an answer came.
_MISSES = 2.0
_FORECASTS = 4
# It may be early by this share of its dead time.
_EARLY = 0.2
# A model that is not proven must first have made this many forecasts.
_TRIES = 2
# A reading keeps its value while it changes by less than this share of an answer in a step.
_SAME = 1e-4
# It is frozen if meanwhile the plant should travel this many answers to and fro, and an input
# moves by that many times its slack.
_FROZEN = 12.0
_SLACKS = 5.0
# One that keeps within an answer must do so for this many turns, since any turn is as quiet.
_QUIET_TURNS = 3
# The forecast is made this many times in the time that the plant takes to turn.
_LOOKS = 16
# A drive that pushes both ways may have friction of this share of its span.
_FRICTION = 0.035


class Sight:
    """One output. Call ``see`` at each step of its ``model``, which is taken up at the next answer.

    Its owner may set these as it learns more: no move below ``answer`` counts, no limit counts as
    beyond ``farthest``, and each input may move by its ``slack`` with no effect.

    It counts the ``answers``, and the steps for which the reading has been ``still``. ``gap`` is
    how far the forecast is above the reading, or NaN with no model.
    """

    def __init__(self, limits: Sequence[float], actuators: Sequence[Actuator]) -> None:
        self._limits, self._safe = limits, np.array([each.safe_output for each in actuators])
        spans = [each.high - each.low if pushes_both_ways(each) else 0.0 for each in actuators]
        self.slack = _FRICTION * np.nan_to_num(spans, posinf=0.0)
        self.answer = self.farthest = math.inf
        self.model: Model | None = None
        self._model: Model | None = None
        self._y: list[float] = []
        self._u: list[Sequence[float]] = []
        self._lowest, self._highest = math.inf, -math.inf
        self._trusted = self.still = self.answers = 0
        self._misses: deque[float] = deque(maxlen=_FORECASTS)
        self.gap, self._lost = math.nan, False

    def see(self, y: float, u: Sequence[float], target: float, jumped: bool = False) -> bool:
        """Take a reading and the inputs before it, and say whether it is an answer.

        A sensor that sticks may well jump towards the target, so a jump is none.
        """
        kept = bool(self._y) and abs(y - self._y[-1]) <= _SAME * self.answer
        self.still = self.still + 1 if kept else 0
        self._y.append(y)
        self._u.append(u)
        if answered := self._answered(y, target, jumped):
            self.answers += 1
            self.trust()
        elif self._model is not None:
            unanswered = len(self._y) - self._trusted
            if unanswered > 1 and unanswered % math.ceil(self._model.turn / _LOOKS) == 0:
                self._judge(self._model)
        return answered

    def _answered(self, y: float, target: float, jumped: bool) -> bool:
        self._lowest = y if jumped else min(self._lowest, y)
        self._highest = y if jumped else max(self._highest, y)
        risen = min(y, target + self.answer) - self._lowest
        fallen = self._highest - max(y, target - self.answer)
        # A move away from the target must not come to count when the target moves.
        if y > target + self.answer:
            self._lowest = y
        if y < target - self.answer:
            self._highest = y
        return max(risen, fallen) > self.answer

    def trust(self) -> None:
        """Take the readings so far to be true."""
        if self._model is not None and len(self._y) - self._trusted > self._model.turn / 2:
            self._misses.append(abs(self.gap))
        if self.model is not None:
            del self._y[: -self.model.past], self._u[: -self.model.past]
            self.gap = 0.0
        self._lowest = self._highest = self._y[-1]
        self._trusted, self._model, self._lost = len(self._y), self.model, False

    def lost(self, output: str, driven: str) -> str:
        """Say why the output cannot be taken to be where it reads; empty if it can."""
        if not self._lost:
            return ""
        return (
            f"{Fault.NO_ANSWER.told(output, driven)}. It reads {self._y[-1]:.4g}, and should have "
            f"gone to about {self._y[-1] + self.gap:.4g}."
        )

    def _judge(self, model: Model) -> None:
        u = np.array(self._u)
        expected = model.forecast(np.array(self._y[: self._trusted]), u)
        self.gap = float(expected[-1] - self._y[-1])
        in_danger = self._nears_a_limit(model, expected, u[self._trusted :] - self._safe)
        self._lost |= in_danger or self._frozen(model, expected, u)

    def _nears_a_limit(self, model: Model, expected: Array, pushes: Array) -> bool:
        """``pushes`` are the inputs since the last answer, counted from their safe values."""
        if not model.proven and len(self._misses) < _TRIES:
            return False
        way = math.copysign(1.0, self.gap)
        onward = np.sign(way * model.driven.sum(axis=0))
        if way * model.driven.sum(axis=0) @ pushes.mean(axis=0) <= 0:
            return False  # going safe would not hold it back, as with a heater that cools
        play = way * model.answer(onward * np.clip(onward * pushes, 0.0, self.slack))[-1]
        room = min(abs(self._limits[way > 0] - self._y[self._trusted - 1]), self.farthest)
        speed = max(way * (expected[-1] - expected[-2]), 0.0)
        missed = max([np.abs(expected - self._y)[: self._trusted].max(), *self._misses])
        apart = abs(self.gap) - play - _MISSES * missed - speed * _EARLY * len(model.driven)
        plain = apart > max(_APART * room, self.answer)
        coast = speed * model.coast
        if not (model.proven or self.still):  # a rough fit's speed is no surer than its forecast
            coast = min(coast, apart)
        return bool(plain and apart + coast > _UNSEEN * room)

    def _frozen(self, model: Model, expected: Array, u: Array) -> bool:
        """Say whether the reading has stayed put, though the inputs must have moved the plant."""
        if self.still > model.turn:  # a plant may be that slow to leave one value
            since = max(len(self._y) - self.still - 1, self._trusted)
            travel = np.abs(np.diff(expected[since:])).sum()
        elif model.proven:  # a sensor that has come off a shaft keeps its noise
            latest_first = np.array(self._y[self._trusted :])[::-1]
            spread = np.maximum.accumulate(latest_first) - np.minimum.accumulate(latest_first)
            since = len(self._y) - int((spread <= self.answer).sum())
            if len(self._y) - since <= _QUIET_TURNS * model.turn:
                return False
            travel = np.ptp(expected[since:])
        else:
            return False
        pushed = (np.ptp(u[since:], axis=0) > _SLACKS * self.slack).any()
        return bool(pushed and travel > _FROZEN * self.answer)
