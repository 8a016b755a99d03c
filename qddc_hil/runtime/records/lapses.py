"""How much of a run had no certificate, and whether its last step has one only by luck."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

# The last certified step is a lucky one if the certificate was lost this many times with no move of
# the setpoint, was mostly absent since, and has held for fewer control steps than that.
_LAPSES = 3
_LUCKY_STEPS = 15
# A lapse is the setpoint's doing if that moved during it, or this many control steps before it.
_AFTER_A_MOVE = 5
# A run is remarked on if it had no certificate for more than the first share of its steps, or lost
# one for more than the second. So the way in to a short run passes unremarked.
_MOST = 1 / 2
_MUCH = 1 / 3


class Lapse(NamedTuple):
    """So many steps with no certificate, after so many ``held``. The setpoint had ``moved``."""

    held: int
    lost: int
    moved: bool


class Lapses:
    """Counts the steps from a run's first controller on. ``stride`` of them are a control step."""

    def __init__(self) -> None:
        self.stride = 1
        self.steps = self.uncertified = 0
        self._way_in = 0  # the steps before the first that was certified
        self._held = 0  # the length of the latest stretch of certified steps
        self._lost = 0  # the steps since that ended
        self._moved_at = -math.inf
        self._latest: deque[Lapse] = deque(maxlen=_LAPSES)

    def count(self, certified: bool) -> None:
        """Take a step."""
        self.steps += 1
        if not certified:
            self.uncertified += 1
            self._lost += 1
            if not self._held:
                self._way_in += 1
            return
        if self._lost:
            began = self.steps - self._lost
            moved = self._moved_at >= began - _AFTER_A_MOVE * self.stride
            self._latest.append(Lapse(self._held, self._lost, moved))
            self._held = self._lost = 0
        self._held += 1

    def setpoint_moved(self) -> None:
        """Note that the next step has another setpoint."""
        self._moved_at = self.steps

    def law_stopped(self) -> None:
        """Forget the lapses so far, which say nothing of the next law."""
        self._latest.clear()

    @property
    def luck(self) -> str:
        """Why the latest step is certified only by luck; empty if it is not."""
        latest = list(self._latest)
        if self._lost or len(latest) < _LAPSES or any(lapse.moved for lapse in latest):
            return ""
        lost = sum(lapse.lost for lapse in latest)
        held = sum(lapse.held for lapse in latest[1:]) + self._held
        if lost <= held or self._held >= _LUCKY_STEPS * self.stride:
            return ""
        return (
            "the last step was certified only by luck: the certificate kept lapsing, and was "
            f"absent for {lost:,} of the last {lost + held:,} steps"
        )

    @property
    def remark(self) -> str:
        """A sentence on the time with no certificate; empty if that was short."""
        lost = self.uncertified - self._way_in
        if self.uncertified <= _MOST * self.steps and lost <= _MUCH * self.steps:
            return ""
        return (
            f"The run had no certificate for {100 * self.uncertified // self.steps}% of its time."
        )
