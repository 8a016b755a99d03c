"""Whether a sensor still answers its input, while a law holds a plant that is roughly known.

A working loop keeps bringing its reading back towards the target. Between two such answers, the
budget is not in seconds: it is the input that would take the plant part of the way to a limit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.filters import convolved, divided
from qddc_hil.runtime.experiment.budget import suspects

# In radians of the loop's crossover: the past that a forecast starts from, and the time for which a
# plant goes on once the rig is safe.
_PAST, _COAST = 10.0, 2.0
# In shares of the way from the last answer to a limit: the forecast must be this far from the
# reading, and on its way to that.
_APART, _UNSEEN = 0.1, 0.4
# A forecast may be off by this many times the most that it misses a trusted reading by.
_MISSES = 2.0
# No answer is smaller than this many times the noise, and no budget smaller than that many answers.
_NOISES, _ANSWERS = 2.5, 3.0
# A reading is frozen if it keeps one value while the plant should travel so many answers to and
# fro, and an input moves by that many times its slack.
_FROZEN, _SLACKS = 12.0, 5.0


class HeldSight:
    """One output, whose means are within ``noise`` of the truth. Call ``see`` at each control step.

    Each input may move by its ``slack`` with no effect. No limit counts as farther than ``most``.
    ``model`` has the terms on the output's past and on that of the inputs, and is taken up at the
    next answer. ``still`` counts the steps for which the reading has kept one value.
    """

    def __init__(
        self,
        limits: Sequence[float],
        most: float,
        noise: float,
        slack: Array,
        crossover: float,
        model: tuple[Array, Array],
    ) -> None:
        self._limits, self._most, self.slack = limits, most, slack
        self._answer, self._crossover = _NOISES * noise, crossover
        self.model = self._model = model
        self._y: list[float] = []
        self._u: list[Array] = []
        self._lowest, self._highest, self._trusted = math.inf, -math.inf, 0
        self.still, self._expected = 0, math.nan

    def see(self, y: float, u: Array, target: float, excited: bool) -> None:
        """Take a mean reading and the inputs before it. Unless the plant is ``excited``, a reading
        that is at its target has nothing to answer.
        """
        self.still = self.still + 1 if self._y[-1:] == [y] else 0
        self._y.append(y)
        self._u.append(u)
        self._lowest, self._highest = min(self._lowest, y), max(self._highest, y)
        risen = min(y, target + self._answer) - self._lowest
        fallen = self._highest - max(y, target - self._answer)
        if max(risen, fallen) > self._answer or not (excited or abs(y - target) > self._answer):
            self.trust()
        elif len(self._y) > self._trusted + 1:
            self._judge()

    def trust(self) -> None:
        """Take the readings so far to be true."""
        kept = math.ceil(_PAST / self._crossover) + len(self.model[1])
        del self._y[:-kept], self._u[:-kept]
        self._lowest = self._highest = self._y[-1]
        self._trusted, self._model, self._expected = len(self._y), self.model, math.nan

    def lost(self, output: str, driven: str) -> str:
        """Say why the output cannot be taken to be where it reads; empty if it can."""
        if math.isnan(self._expected):
            return ""
        return (
            f"{output} reads {self._y[-1]:.4g}, and no longer answers {driven}, which should have "
            f"moved it to about {self._expected:.4g}. {suspects(output, driven)}"
        )

    def _judge(self) -> None:
        expected, play = self._forecast()
        gap = expected[-1] - self._y[-1]
        way = math.copysign(1.0, gap)
        room = min(abs(self._limits[way > 0] - self._y[self._trusted - 1]), self._most)
        missed = np.abs(expected - self._y)[: self._trusted].max()
        apart = abs(gap) - play - _MISSES * missed
        coast = max(way * (expected[-1] - expected[-2]), 0.0) * _COAST / self._crossover
        far = apart > max(_APART * room, _ANSWERS * self._answer) and apart + coast > _UNSEEN * room
        since = slice(max(len(self._y) - self.still - 1, self._trusted), None)
        travel = np.abs(np.diff(expected[since])).sum()
        pushed = (np.ptp(self._u[since], axis=0) > _SLACKS * self.slack).any()
        # A plant may be slow to leave one value, so that takes a few radians too.
        stays = self.still * self._crossover > _COAST
        if far or (stays and pushed and travel > _FROZEN * self._answer):
            self._expected = float(expected[-1])

    def _forecast(self) -> tuple[Array, float]:
        """Return the model's output at each step, and how far the slack could have held it back.

        Its load and its state are fitted to the readings that are trusted.
        """
        A, B = np.r_[1.0, -self._model[0]], self._model[1]
        y, u = np.array(self._y), np.array(self._u)
        pushes = sum(map(convolved, (u - u[0]).T, B.T))
        known, skipped = self._trusted, min(len(B), self._trusted // 2)
        count = len(y) - skipped
        terms = np.vstack([np.asarray(pushes)[skipped:], np.ones(count), np.eye(len(A) - 1, count)])
        driven, *unknown = divided(terms, A)
        free, seen = np.array(unknown).T, known - skipped
        sizes = np.abs(free[:seen]).max(axis=0) + 1e-300
        misses = (y[skipped:] - y[skipped] - driven)[:seen]
        factors = np.linalg.lstsq(free[:seen] / sizes, misses, 1e-6)[0] / sizes
        play = abs(unknown[0][len(y) - known - 1]) * float(np.abs(B.sum(axis=0)) @ self.slack)
        return np.r_[y[:skipped], y[skipped] + driven + free @ factors], play
