"""Whether a sensor still answers its input, while a law holds a plant that is roughly known.

A working loop keeps bringing its reading back towards the target. Between two such answers, the
budget is not in seconds: it is the input that would take the plant part of the way to a limit.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.runtime.experiment.budget import suspects

# The output may be this share of the way from its last answer to a limit, unseen.
_UNSEEN = 1 / 3
# No answer is smaller than this many times the noise, and no budget smaller than that many answers.
_NOISES, _ANSWERS = 2.5, 3.0
# A reading that keeps one value while the plant should travel so many answers to and fro is frozen.
_FROZEN = 12.0


class HeldSight:
    """One output, whose means are within ``noise`` of the truth. Call ``see`` at each control step.

    Each input may move by its ``slack`` with no effect. No limit counts as farther than ``most``.
    """

    def __init__(self, limits: Sequence[float], most: float, noise: float, slack: Array) -> None:
        self._limits, self._most, self._slack = limits, most, slack
        self._answer = _NOISES * noise

    def renew(self, y: float, rest: Array, model: tuple[Array, Array]) -> None:
        """Trust the reading ``y``, at about the input ``rest``. ``model`` has the terms on the
        output's past, and on that of the inputs.
        """
        self._y = self._trusted = self._lowest = self._highest = y
        self._rest, self._model, self._travel = rest, model, 0.0
        self._expected, self._pushes = (np.zeros_like(each) for each in model)

    def see(self, y: float, u: Array, target: float) -> bool:
        """Take a mean reading and the input before it. Say whether it has answered."""
        A, B = self._model
        push = u - self._rest
        self._pushes = np.vstack(
            [push - np.clip(push, -self._slack, self._slack), self._pushes[:-1]]
        )
        expected = float(A @ self._expected + np.vdot(B, self._pushes))
        self._travel = (self._travel + abs(expected - self._expected[0])) * (y == self._y)
        self._expected = np.r_[expected, self._expected[:-1]]
        self._y, self._lowest, self._highest = y, min(self._lowest, y), max(self._highest, y)
        risen, fallen = (
            min(y, target + self._answer) - self._lowest,
            self._highest - max(y, target - self._answer),
        )
        return max(risen, fallen) > self._answer

    def at(self, target: float) -> bool:
        """Say whether the reading is at ``target``, as far as it can tell."""
        return abs(self._y - target) <= self._answer

    def lost(self, output: str, driven: str) -> str:
        """Say why the output cannot be taken to be where it reads; empty if it can."""
        expected = self._trusted + self._expected[0]
        room = min(abs(self._limits[bool(expected > self._y)] - self._trusted), self._most)
        apart = abs(expected - self._y) > max(_UNSEEN * room, _ANSWERS * self._answer)
        if not apart and self._travel <= _FROZEN * self._answer:
            return ""
        how = f"taken it to about {expected:.4g}" if apart else "moved it to and fro"
        return (
            f"{output} reads {self._y:.4g}, but {driven} should have {how}. "
            f"{suspects(output, driven)}"
        )
