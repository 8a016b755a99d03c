"""The guard of one output in integers, exactly as firmware/standalone/guard/ runs it."""

from __future__ import annotations

from collections.abc import Sequence

from qddc_hil.controllers.guard.answer import Answering
from qddc_hil.controllers.guard.change import Changing
from qddc_hil.controllers.guard.faults import Fault
from qddc_hil.controllers.guard.load import Loading, unanswered
from qddc_hil.controllers.guard.observer import Observer
from qddc_hil.controllers.guard.rules import Rules

# The rounds after the dead time in which the model forgets that it was started as if at rest.
_WARMING = 6
_MUTED = 4  # rounds in which a law surely takes up the user's setpoint again
_ASTRAY = 3  # readings in a row that may be wild
_RESTED = 4  # rounds for which an overloaded plant seldom stays within its noise


class Watch:
    """Call ``see`` once per sample, after the first."""

    def __init__(self, rules: Rules, code: int, inputs: Sequence[int], measured: int = 0) -> None:
        self.rules, self._warming, self._muted = rules, _WARMING + rules.model.delay // 2, 0
        self._believed, self._astray, self._ended = code, 0, False
        self.seen = Observer(rules.model, code, inputs, measured)
        self.answering = Answering(rules.answer, self.seen)
        self._loading, self._changing = Loading(rules.load), Changing(rules.change)

    @property
    def doubtful(self) -> bool:
        """Whether a verdict is building up."""
        return bool(self.answering.overdue or self._loading.sustained or self._changing.doubtful)

    @property
    def suspect(self) -> int:
        """The samples for which the code has held, and those of three settling times before."""
        rounds = self.answering.still + 3 * self.rules.answer.patience
        return 2 * self.rules.model.block * rounds

    def leapt(self, code: int) -> bool:
        """Say whether no plant can have come to ``code`` from the last reading."""
        return abs(code - self.seen.code) > self.rules.load.leap

    def see(self, code: int, inputs: Sequence[int], setpoint: int) -> Fault:
        """Take a reading, the inputs that acted since the last one, and the law's setpoint."""
        seen = self.seen
        if self._stays_astray(code):
            return Fault.WILD_SENSOR
        # The model and the rules take turns, so that no sample keeps a small chip busy for long.
        due, self._ended = self._ended, seen.take(code, inputs)
        if not due and seen.rules.block > 1:
            return Fault.NONE
        if seen.blocks % 2:
            failed = self.answering.failed(seen)
            seen.settle_load()
            return unanswered(seen) if failed else Fault.NONE
        seen.settle_drive()
        if self._warming:
            self._warming -= 1
            self._changing.setpoint = setpoint
            return Fault.NONE
        # The guard's own moves of the setpoint come when there is a load, so they test nothing.
        self._muted = _MUTED if self.answering.asking else max(self._muted - 1, 0)
        if self._changing.turned(seen, self._changing.setpoint if self._muted else setpoint):
            return Fault.CHANGED_PLANT if self._changing.changed else Fault.NONE
        if fault := self._loading.fault(seen, self.answering.resting >= _RESTED):
            return unanswered(seen) if self.answering.still and not seen.turn else fault
        self._changing.add(seen)
        return Fault.NONE

    def _stays_astray(self, code: int) -> bool:
        """The reading before a leap may be the wild one, so the one before that counts too."""
        seen, leap = self.seen, self.rules.load.leap
        earlier = (self._believed,) if self._astray else (seen.code, seen.older)
        if self._warming or any(abs(code - each) >> 1 <= leap for each in earlier):
            self._astray = 0
        else:
            self._believed, self._astray = earlier[0], self._astray + 1
        return self._astray > _ASTRAY
