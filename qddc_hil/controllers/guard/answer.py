"""Does the reading answer the input?

A reading that stays put while the drive moves may be a dead sensor, or a load that cancels the
drive. No load follows a move that the guard has just made up, so the guard asks: it nudges the
setpoint until the reading stirs, or until the drive has gone further than friction can explain.
"""

from __future__ import annotations

from qddc_hil.controllers.guard.observer import Observer
from qddc_hil.controllers.guard.rules import LONGEST, SPAN, AnswerRules, within

# A reading that has changed in this many rounds of one rest has shown that it flickers.
_FLICKERS = 8
# In rounds: before a question is given up, and by which smoothing makes the level late.
_LONGEST_QUESTION, _SMOOTHING = 125, 2
_SPARE = SPAN // 16  # of the drive, that a question wants beyond what it needs


class Answering:
    """Call ``failed`` once per round. While ``asking``, the law's setpoint must be ``aim``.

    ``asking`` is the way of the nudge. ``still`` counts the rounds for which the code has held, and
    ``resting`` those for which the level has, up to a settling time.
    """

    def __init__(self, rules: AnswerRules, seen: Observer) -> None:
        self.rules = rules
        self.asking = self.aim = self.still = self.overdue = 0
        # Any change of the code answers an exact question. Another needs more than noise gives.
        self._exact = False
        # The load that was believed when the code last changed, and the drive that balances it.
        self._load, self._balance, self._crept = 0, seen.rest, 0
        # Where the level came to rest, and the load that was believed then.
        self._anchor, self._anchor_load, self.resting, self._drifted = seen.level, 0, 0, 0
        self._lived, self._flickers, self._longest = True, 0, 0
        # Of a question: its first code, the drive from which it presses, its size and its age.
        self._held = self._start = self._nudge = self._asked = 0

    def failed(self, seen: Observer) -> bool:
        """Say whether a question has gone unanswered."""
        # A sensor's last moves before it fails look like a new load, which is not yet steady.
        steady = abs(seen.quick_load) <= self.rules.steady
        self._follow_level(seen, steady)
        self._follow_code(seen, steady)
        if self.asking:
            return self._pressed(seen)
        self._doubt(seen)
        return False

    def _follow_level(self, seen: Observer, steady: bool) -> None:
        if abs(seen.level - self._anchor) > self.rules.band:
            # Noise may take a dead sensor out of its band once, so that vouches for no load.
            self._lived = self.resting < self.rules.patience
            if self._lived:
                self._drifted = 0
            self._anchor, self.resting = seen.level, 0
            if self._flickers < _FLICKERS:
                self._flickers = 0
            if self.asking and not self._exact:
                self._answered(seen)
        if self.resting < self.rules.patience:
            self.resting += 1
            if steady and self._lived:
                self._anchor_load = seen.slow_load

    def _follow_code(self, seen: Observer, steady: bool) -> None:
        if not seen.turn:
            self.still = min(self.still + 1, LONGEST)
            return
        if self._exact or self._flickers == _FLICKERS or self.resting == self.rules.patience:
            self._longest = max(self._longest, self.still)
        self._flickers, self.still = min(self._flickers + 1, _FLICKERS), 0
        if self._exact:
            self._answered(seen)
        if steady:
            self._load = seen.slow_load
        if not self.asking:
            # Friction took its share of the last move, so this is the middle of its grip.
            self._balance, self._crept = seen.rest - self._load - seen.turn * self.rules.slack, 0

    def _doubt(self, seen: Observer) -> None:
        r = self.rules
        if self.still:
            self._crept = max(self._crept + abs(seen.raw - self._balance) - r.creep, 0)
        if self.resting > r.patience >> 1:  # and not merely turning round
            drift = abs(seen.load - self._anchor_load)
            self._drifted = max(self._drifted + drift - r.drift, 0)
        if self._crept > r.doubt:
            self._ask(seen, exact=True)
        elif self._drifted > r.doubt:
            # From the edge of its band, noise alone could answer.
            self._anchor, self._balance = seen.level, seen.rest - self._anchor_load
            self._ask(seen, exact=False)
        elif abs(seen.raw - seen.rules.safe) < r.idle:
            return  # a stop would change nothing, and a wheel at rest is left alone
        elif self._lively and self.still > 3 * self._longest + r.pause:
            self._ask(seen, exact=True)
            self._asked = r.patience  # its noise would soon answer
        elif self.still > r.quiet:
            self._ask(seen, exact=True)

    @property
    def _lively(self) -> bool:
        return self._flickers == _FLICKERS and self._longest < self.rules.lively

    def _ask(self, seen: Observer, exact: bool) -> None:
        """Turn the drive towards safe, or if it is near that, back to its balance."""
        r, model = self.rules, seen.rules
        driven, push = seen.raw - model.safe, seen.raw - self._balance
        way = -1 if (driven if abs(driven) > r.friction >> 1 else push) > 0 else 1
        room = seen.raw - model.low if way < 0 else model.high - seen.raw
        self.asking = way if room >= r.friction + r.slack + _SPARE else -way
        self._exact, self._start = exact, seen.raw
        self._held = self.aim = seen.code
        self._nudge, self._crept = r.nudge if exact else r.shove, 0
        self._asked = r.patience if abs(push) > r.hurry else 0

    def _pressed(self, seen: Observer) -> bool:
        """Go on with a question, and say whether it failed."""
        r = self.rules
        if self.asking * (self._balance - seen.raw) > r.hurry:
            self._asked, self._nudge = max(self._asked, r.patience), max(self._nudge, r.rush)
        if self._asked < r.patience:
            # A healthy rig answers the first small nudge. A load could follow so slow a move.
            self._start = seen.raw
        else:
            push = self.asking * (seen.raw - self._start) - r.slack
            # Where another output holds the inputs back, the drive may get no further.
            self._count(push - (r.friction >> (self._asked > _LONGEST_QUESTION // 2)))
            more = self._nudge >> 1 if self._exact else self._nudge >> 2
            self._nudge = min(self._nudge + more + 1, r.farthest)
        self.aim = within(self._held + self.asking * self._nudge, r.first, r.last)
        self._asked += 1
        if self._asked > _LONGEST_QUESTION:
            self._answered(seen)
        return self.overdue >= r.late + (0 if self._exact else _SMOOTHING)

    def _count(self, excess: int) -> None:
        """Add up the drive's ``excess`` over friction, and then the rounds for which that lasts."""
        if self._crept <= (self.rules.stir if self._exact else self.rules.leave):
            self._crept = max(self._crept + excess, 0)
        elif excess > 0:
            self.overdue += 1
        else:
            self._crept = self.overdue = 0

    def _answered(self, seen: Observer) -> None:
        """End the question, and believe the load."""
        self._load = seen.slow_load
        self._balance = seen.rest - self._load
        if not self._exact:
            self._anchor_load, self._drifted = self._load, 0
        self._exact = False
        self.asking = self.overdue = self._crept = 0
