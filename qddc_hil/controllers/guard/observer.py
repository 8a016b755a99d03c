"""The model, run on the readings and on the inputs that acted. What it leaves over is the load."""

from __future__ import annotations

from collections.abc import Sequence

from qddc_hil.controllers.guard.rules import LINE, SPAN, ModelRules, within

_STAGES = 3  # of smoothing, each of which makes a signal a block late
_FASTEST = 2 * SPAN - 64  # of a motion, so that two loads add up within 16 bits


class Observer:
    """``take`` each sample. At the end of a block, these are up to date:

    ``level`` is the smoothed reading, and ``speed`` its change. ``raw`` is the drive that is acting
    now, and ``drive`` is that smoothed like the reading. ``rest`` is the drive that would hold the
    level, and ``motion`` the drive that its speed and acceleration stand for. ``turn`` is the way
    of the code's latest change in this round, or 0 if it has held. ``slow_load`` and ``slow_drive``
    follow their signals over about four rounds, and their latest steps are the ``quick`` ones.

    Set ``measured`` to the drive that the measured disturbances take, which is a part of the rest.
    """

    def __init__(self, rules: ModelRules, code: int, inputs: Sequence[int], measured: int) -> None:
        self.rules, self.measured = rules, measured
        self.older = self.code = code
        self.blocks = self.count = self.turn = self._readings = self._inputs = 0
        self.level = code * rules.scale * rules.block
        self.raw = self.drive = rules.offset + (self._weighed(inputs) * rules.block >> 16)
        self._line = [self.raw] * LINE
        self._levels, self._drives = [self.level] * _STAGES, [self.raw] * _STAGES
        self.speed = self.motion = self.load = self.slow_load = self.quick_load = (
            self.quick_drive
        ) = 0
        self.rest, self.slow_drive = self._rest(), self.drive

    def take(self, code: int, inputs: Sequence[int]) -> bool:
        """Take a reading and the inputs since the last one. Say whether that ends a block."""
        r = self.rules
        if not self.count:
            self._readings = self._inputs = 0
        if code != self.code:
            self.turn = 1 if code > self.code else -1
        # The median of three keeps one wild reading out of the model.
        self._readings += sorted((self.older, self.code, code))[1] * r.scale
        self._inputs += self._weighed(inputs)
        self.older, self.code, self.count = self.code, code, (self.count + 1) % r.block
        if self.count:
            return False

        self.blocks += 1
        self._earlier_load, self._earlier_drive = self.load, self.drive
        self._line = [r.offset + (self._inputs >> 16), *self._line[:-1]]
        self.raw = self._line[r.delay]
        self.drive = _smoothed(self._drives, self.raw)
        level = _smoothed(self._levels, self._readings)
        speed = level - self.level
        motion = _scaled(speed, r.viscous) + _scaled(speed - self.speed, r.inertial)
        self.level, self.speed, self.motion = level, speed, within(motion, -_FASTEST, _FASTEST)
        if self.blocks % 2:  # once in a round will do
            self.rest = self._rest()
        self.load = self.motion + self.rest - self.drive
        return True

    def settle_load(self) -> None:
        """End a round, on its odd block."""
        self.quick_load = (self._earlier_load + self.load >> 1) - self.slow_load >> 2
        self.slow_load += self.quick_load
        self.turn = 0

    def settle_drive(self) -> None:
        """Do the drive's part of that a block later, when there is time for it."""
        self.quick_drive = self._earlier_drive - self.slow_drive >> 2
        self.slow_drive += self.quick_drive

    def _rest(self) -> int:
        """No plant needs a drive beyond the limits to stay where it has got to by itself."""
        r = self.rules
        rest = r.resting + self.measured + _scaled(self.level >> r.shift, r.steady)
        return within(rest, r.low, r.high)

    def _weighed(self, inputs: Sequence[int]) -> int:
        return sum(weight * code for weight, code in zip(self.rules.weights, inputs, strict=True))


def _scaled(value: int, gain: int) -> int:
    return -(value * -gain >> 16) if gain < 0 else value * gain >> 16


def _smoothed(stages: list[int], value: int) -> int:
    """Move each stage half of the way to the one before it, and return the last."""
    for index, held in enumerate(stages):
        value = stages[index] = held + value >> 1
    return value
