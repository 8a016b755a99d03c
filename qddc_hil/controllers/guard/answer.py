"""Does the reading answer the input?

A reading that stays put while the drive moves may be a dead sensor, or a load that cancels the
drive. No load follows a move that the guard has just made up, so the guard asks: it nudges the
setpoint until the reading stirs, or until the drive has gone further than friction can explain.
"""

from __future__ import annotations

from qddc_hil.controllers.guard.observer import Observer
from qddc_hil.controllers.guard.rules import LONGEST, SPAN, AnswerRules, within

# A reading that has changed this often at rest has shown how long it holds one code.
_FLICKERS = 16
# In rounds: before a question is given up, and by which smoothing makes the level late.
_LONGEST_QUESTION, _SMOOTHING = 125, 2
# A sensor's last moves before it fails look like a new load, so only this much of one is believed.
_RECENT = SPAN // 32
_SPARE = SPAN // 16  # of the drive, that a question wants beyond what it needs


class Answering:
    """Call ``failed`` once per round. While ``asking``, the law's setpoint must be ``aim``.

    ``asking`` is the way of the nudge. ``still`` counts the rounds for which the code has held.
    """

    def __init__(self, rules: AnswerRules, seen: Observer) -> None:
        self.rules = rules
        self.asking = self.aim = self.still = self.overdue = 0
        # Any change of the code answers an exact question. Another needs more than noise gives.
        self._exact = False
        self._balance, self._crept = seen.rest, 0
        self._anchor, self._anchor_drive, self._resting, self._drifted = seen.level, 0, 0, 0
        self._flickers = self._longest = self._held = self._nudge = self._asked = 0

    def failed(self, seen: Observer) -> bool:
        """Say whether a question has gone unanswered."""
        r = self.rules
        if abs(seen.level - self._anchor) > r.band:
            self._anchor, self._resting, self._drifted = seen.level, 0, 0
            if not self._exact:
                self._answered()
        if self._resting < r.patience:
            self._resting, self._anchor_drive = self._resting + 1, seen.slow_drive
        elif seen.turn:
            self._flickers = min(self._flickers + 1, _FLICKERS)
            self._longest = max(self._longest, self.still)
        if seen.turn and (self._exact or not self.asking):
            self._answered()
            self._rebalance(seen)
        self.still = 0 if seen.turn else min(self.still + 1, LONGEST)
        if self.asking:
            return self._pressed(self.asking * (seen.raw - self._balance))
        self._doubt(seen)
        return False

    def _rebalance(self, seen: Observer) -> None:
        """Find the middle of the drives under which the plant would stay where it is."""
        slack, usual = self.rules.slack, seen.rest - seen.slow_load
        latest = within(seen.slow_load - seen.load, -_RECENT - slack, _RECENT + slack)
        self._balance = within(usual + latest - seen.turn * slack, -2 * SPAN, 2 * SPAN)
        self._crept = 0

    def _doubt(self, seen: Observer) -> None:
        r, push = self.rules, seen.raw - self._balance
        if self.still:
            self._crept = max(self._crept + abs(push) - r.creep, 0)
        self._drifted = max(self._drifted + abs(seen.slow_drive - self._anchor_drive) - r.drift, 0)
        if self._crept > r.doubt:
            self._ask(seen, push, exact=True)
        elif self._drifted > r.doubt:
            self._ask(seen, seen.raw - self._anchor_drive, exact=False)
        elif self.still > self._longest_hold():
            self._ask(seen, 0, exact=True)

    def _longest_hold(self) -> int:
        r = self.rules
        if self._flickers == _FLICKERS and self._longest < r.lively:
            return 3 * self._longest + r.patience
        return max(3 * self._longest, r.quiet)

    def _ask(self, seen: Observer, push: int, exact: bool) -> None:
        """Turn the drive towards safe, or if it is near that, against its ``push``."""
        r, model = self.rules, seen.rules
        driven = seen.raw - model.safe
        way = -1 if (driven if abs(driven) > r.friction >> 1 else push) > 0 else 1
        room = seen.raw - model.low if way < 0 else model.high - seen.raw
        self.asking = way if room >= r.friction + r.slack + _SPARE else -way
        self._exact, self._balance = exact, seen.raw + self.asking * r.slack
        self._held = self.aim = seen.code
        self._asked = self._crept = self._nudge = 0
        # It is urgent only if a blind plant would be on its way to harm, and this turns it back.
        if exact and self.asking * driven < 0 and self.asking * push < -r.creep:
            self._nudge = r.farthest >> 2 if abs(push) > r.friction else r.farthest >> 5

    def _pressed(self, push: int) -> bool:
        """Go on with a question that has moved the drive by ``push``, and say whether it failed."""
        r = self.rules
        if self._crept <= (r.leave >> 1 if self._exact else r.leave):
            self._crept = max(self._crept + push - r.friction, 0)
        elif push > r.friction:
            self.overdue += 1
        else:
            self._crept = self.overdue = 0
        if push < r.friction >> 1 or self._asked > r.patience:
            more = self._nudge >> 1 if self._exact else self._nudge >> 2
            self._nudge = min(self._nudge + more + r.nudge, r.farthest)
        self.aim = within(self._held + self.asking * self._nudge, r.first, r.last)
        self._asked += 1
        if self._asked > _LONGEST_QUESTION:
            self._answered()
        return self.overdue >= r.late + (0 if self._exact else _SMOOTHING)

    def _answered(self) -> None:
        if self.asking:
            self._longest, self._exact = max(self._longest, self.still), False
            self.asking = self.overdue = self._crept = self._drifted = self._resting = 0
