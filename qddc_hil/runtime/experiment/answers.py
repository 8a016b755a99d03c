"""The answers of an output in a first experiment, which renew its budget and give it a model."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

from qddc_hil.controllers.guard.faults import Fault
from qddc_hil.runtime.experiment.budget import Budget, follows
from qddc_hil.runtime.experiment.forecast import fitted
from qddc_hil.runtime.experiment.sight import Sight
from qddc_hil.runtime.experiment.watch import Watch

# These are in units of the band. A move counts from the first size, if that is beyond the noise.
_SMALLEST = 0.02
# No draught moves a loose sensor this far, and a forecast this near the reading agrees with it.
_LARGE = 0.25
# A rig that took much energy for its first answer may take this many times as much for later ones.
_LATER = 3.0
# A sensor that is stuck may leave the input off, which spends nothing. It is given up after both
# this many samples and that many budgets' time.
_STILL_SAMPLES = 5000
_STILL_BUDGETS = 20
# The time between this many turns of the reading gives the model its time scale.
_TURNS = 5


class Answers:
    """Output k, which moves with input k in the direction ``sign``, about its ``middle``.

    A loose sensor drifts and wanders too. So beyond the ``band`` a move renews the ``budget`` only
    if it goes towards the middle, and either is large or gets nearer than ever.

    The first ``sound`` readings are of a sensor that worked: it has turned twice since, and
    answered. One that sticks or falls out turns once at most.
    """

    def __init__(
        self,
        k: int,
        sign: float,
        middle: float,
        band: float,
        watch: Watch,
        budget: Budget,
        sight: Sight,
    ) -> None:
        self._k, self._sign, self._middle, self._band = k, sign, middle, band
        self._watch, self._budget, self._sight = watch, budget, sight
        self._allowed = max(budget.seconds, _LATER * budget.spent)
        self._renew()
        self._first = self._mark = self._turned_from = watch.y
        self._way, self._nearest, self._travelled = 0, abs(watch.y - middle), False
        self._began = self._next_fit = len(watch.readings)
        self._turns = deque([self._began], maxlen=_TURNS)  # the samples at which it turned
        self._idle = 0  # the samples that spent nothing since the reading last moved
        self.sound = 0

    def see(self, inputs: Sequence[Sequence[float]]) -> None:
        """Take a sample. ``inputs`` has a row for each of the watch's readings."""
        watch, sight = self._watch, self._sight
        sight.answer = max(2 * watch.blur, _SMALLEST * self._band)
        if inputs[-1][self._k] == self._budget.rest:
            self._idle += 1
        way = self._way
        if abs(watch.y - self._mark) >= sight.answer:
            self._moved(watch.y)
        before = inputs[max(len(inputs) - 2, 0)]
        answered = sight.see(watch.y, before, self._middle, watch.jumped)
        # A sensor that has fallen out only sinks, so a forecast may start from any turn too.
        if answered or (self._way != way and not watch.jumped):
            self._refit(inputs)
            sight.trust()
        if self._travelled and abs(sight.gap) < max(_LARGE * self._band, sight.answer):
            self._renew()  # it is where it should be, as when it is only held
        if self._travelled and self._budget.spent >= self._allowed:
            since = self._renewed_at
            if follows(watch.readings[since:], inputs[since:]):
                self._renew()  # its answers are small, but they are there

    def overdue(self, output: str, driven: str) -> str:
        """Say that no answer has come in all the energy or the time allowed; empty if one has."""
        if self._budget.spent >= self._allowed:
            return self._budget.complaint(output, driven)
        seconds = self._idle * self._budget.dt
        if self._idle > _STILL_SAMPLES and seconds > _STILL_BUDGETS * self._allowed:
            return f"{Fault.NO_ANSWER.told(output, driven)}. It has not moved for {seconds:.0f} s."
        return ""

    def _renew(self) -> None:
        self._budget.spent, self._renewed_at = 0.0, len(self._watch.readings)

    def _moved(self, y: float) -> None:
        way = 1 if y > self._mark else -1
        if way != self._way:
            self._way, self._turned_from = way, self._mark
            self._turns.append(len(self._watch.readings))
        self._mark, self._idle = y, 0
        self._travelled |= abs(y - self._first) > _LARGE * self._band
        distance, towards = abs(y - self._middle), way * (self._middle - y) > 0
        nearer = distance < self._nearest - self._watch.blur
        large = abs(y - self._turned_from) > _LARGE * self._band
        self._nearest = min(self._nearest, distance)
        if distance < self._band or nearer or (towards and large):
            self._renew()
            if self._travelled and len(self._turns) > 2:
                self.sound = self._turns[-2]

    def _refit(self, inputs: Sequence[Sequence[float]]) -> None:
        if (now := len(inputs)) < self._next_fit:
            return
        leg = (now - self._turns[0]) / max(len(self._turns) - 1, 2)
        self._next_fit = now + round(leg / 2)
        model = fitted(self._watch.readings, inputs, leg, self._began)
        if model is not None and model.driven[:, self._k].sum() * self._sign > 0:
            self._sight.model = model
