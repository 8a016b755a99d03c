"""Is the plant still the model's? A change shows as a load that follows the loop's own moves.

The quick parts of the load and of the drive are compared over a window, which begins afresh at each
jump of the setpoint. A loop opposes every load, so a load that opposes the drive only counts after
a jump, and only if it did not come first. One that goes along with the drive counts anywhere.
"""

from __future__ import annotations

from qddc_hil.controllers.guard.observer import Observer
from qddc_hil.controllers.guard.rules import SPAN, ChangeRules, within

# This many windows in a row: after jumps to a stronger plant, to a weaker one, and of ringing.
_STRONGER, _WEAKER, _RINGING = 4, 5, 4
_EARLY = 8  # blocks after the dead time, in which a load that came with the jump shows
_WHOLE = SPAN // 4  # the quick parts count in quarters
# A loop rings if its load's power is this many times that of the floor, or if its input goes from
# one limit to the other that many times without a pause.
_LOUD, _SWINGS = 4, 8
_AT_LIMIT = SPAN // 16


class Changing:
    """Call ``changed`` once per block. ``score`` counts windows, up for a stronger plant."""

    def __init__(self, rules: ChangeRules, setpoint: int) -> None:
        self.rules = rules
        self.score = self.ringing = self._load = self._drive = self._peak = 0
        self._setpoint = setpoint
        self._side = self._swings = self._since = 0
        self._begin(0)

    def follow(self, seen: Observer, setpoint: int) -> None:
        """Keep up with the signals, and judge nothing."""
        self._load, self._drive, self._setpoint = seen.load, seen.drive, setpoint
        self._begin(0)

    def changed(self, seen: Observer, setpoint: int) -> bool:
        """Say whether enough windows have shown the same change."""
        r, jump = self.rules, setpoint - self._setpoint
        self._load, self._drive = self._load + seen.load >> 1, self._drive + seen.drive >> 1
        self._setpoint = setpoint
        self._count_swings(seen, abs(jump) > r.move)
        if abs(jump) > r.move or self._age == r.window:
            if self._age >= r.window >> 2:
                self._judge()
            self._begin(0 if abs(jump) <= r.move else 1 if jump > 0 else -1)
        else:
            load = within(self._load - seen.slow_load >> 2, -_WHOLE, _WHOLE)
            self._add(load, self._drive - seen.slow_drive >> 2, seen.rules.delay)
        rings = self.ringing >= _RINGING or self._swings >= _SWINGS
        return rings or self.score >= _STRONGER or self.score <= -_WEAKER

    def _count_swings(self, seen: Observer, jumped: bool) -> None:
        model = seen.rules
        side = (seen.drive > model.high - _AT_LIMIT) - (seen.drive < model.low + _AT_LIMIT)
        self._since += not side
        if jumped or self._since > self.rules.window >> 1:
            self._side = self._swings = self._since = 0
        elif side and side != self._side:
            self._side, self._swings, self._since = side, self._swings + 1, 0

    def _begin(self, way: int) -> None:
        self._way, self._led = way, False
        self._age = self._pushed = self._drives = self._both = self._loads = 0

    def _add(self, load: int, drive: int, delay: int) -> None:
        r = self.rules
        self._peak = max(abs(drive), self._peak - (self._peak + 31 >> 5))
        if self._age < delay + _EARLY and abs(load) > self._peak - (self._peak >> 3) + r.floor:
            self._led = True
        if self._age < r.window >> 1:
            self._pushed += drive >> 3
        self._drives += drive * drive
        self._both += drive * load
        self._loads += load * load - r.noise * r.noise
        self._age += 1

    def _judge(self) -> None:
        r, drives, both, loads = self.rules, self._drives, self._both, self._loads
        floor, part = self._age * r.floor * r.floor, drives >> 4
        stronger = both > 2 * part and loads >> 8 < drives and loads > part * r.strong
        rings = stronger and loads // _LOUD > floor + (self._age << 8)
        self.ringing = self.ringing + 1 if rings else 0
        if not self._way:
            return
        obeyed = self._pushed > 0 if self._way > 0 else self._pushed < 0
        if stronger and loads > self._age * r.noise * r.noise:
            self.score = max(self.score, 0) + 1
        elif -both > part * r.weak and loads > floor and obeyed and not self._led:
            self.score = min(self.score, 0) - 1
        elif drives > floor:
            self.score = 0
