"""The model, run on the readings and on the inputs that acted. What it leaves over is the load."""

from __future__ import annotations

from collections.abc import Sequence

from qddc_hil.controllers.guard.rules import LARGEST, LINE, ModelRules, within

SMOOTHED = 3  # the stages of smoothing, each of which makes a signal a block late


class Observer:
    """``take`` each sample. At the end of a block, these are up to date:

    ``level`` is the smoothed reading, and ``speed`` its change. ``raw`` is the drive that is acting
    now, and ``drive`` is that smoothed like the reading. ``rest`` is the drive that would hold the
    level, and ``motion`` the drive that its speed and acceleration stand for. ``turn`` is the way
    of the code's latest change in this block, or 0 if it has held.
    """

    def __init__(self, rules: ModelRules, code: int, inputs: Sequence[int]) -> None:
        self.rules = rules
        self.older = self.code = code
        self.count = self.turn = self._readings = self._inputs = 0
        self.level = code * rules.scale * rules.block
        self.raw = self.drive = rules.offset + (self._weighed(inputs) * rules.block >> 16)
        self._line = [self.raw] * LINE
        self._levels, self._drives = [self.level] * SMOOTHED, [self.raw] * SMOOTHED
        self.speed = self.motion = self.load = self.slow_load = 0
        self.rest, self.slow_drive = self._rest(), self.drive

    def take(self, code: int, inputs: Sequence[int]) -> bool:
        """Take a reading and the inputs since the last one. Say whether that ends a block."""
        r = self.rules
        if not self.count:
            self.turn = self._readings = self._inputs = 0
        if code != self.code:
            self.turn = 1 if code > self.code else -1
        # The median of three keeps one wild reading out of the model.
        self._readings += sorted((self.older, self.code, code))[1] * r.scale
        self._inputs += self._weighed(inputs)
        self.older, self.code, self.count = self.code, code, (self.count + 1) % r.block
        if self.count:
            return False

        self._line = [r.offset + (self._inputs >> 16), *self._line[:-1]]
        self.raw = self._line[r.delay]
        self.drive = _smoothed(self._drives, self.raw)
        level = _smoothed(self._levels, self._readings)
        speed = level - self.level
        motion = (speed * r.viscous >> 16) + ((speed - self.speed) * r.inertial >> 16)
        self.level, self.speed, self.motion = level, speed, within(motion, -LARGEST, LARGEST)
        self.rest = self._rest()
        self.load = within(self.motion + self.rest - self.drive, -LARGEST, LARGEST)
        self.slow_load += self.load - self.slow_load >> 3
        self.slow_drive += self.drive - self.slow_drive >> 3
        return True

    def _rest(self) -> int:
        """No plant needs a drive beyond the limits to stay where it has got to by itself."""
        r = self.rules
        return within(
            r.resting + ((self.level - r.middle >> r.shift) * r.steady >> 16), r.low, r.high
        )

    def _weighed(self, inputs: Sequence[int]) -> int:
        return sum(weight * code for weight, code in zip(self.rules.weights, inputs, strict=True))


def _smoothed(stages: list[int], value: int) -> int:
    """Move each stage half of the way to the one before it, and return the last."""
    for index, held in enumerate(stages):
        value = stages[index] = held + value >> 1
    return value
