"""Whether a sensor still answers its input, once an experiment moves that to and fro."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from qddc_hil.runtime.experiment.budget import Budget, suspects
from qddc_hil.runtime.experiment.forecast import Forecast, fitted, follows
from qddc_hil.runtime.experiment.watch import Watch

# These are in units of the band. A move counts from the first size, if that is beyond the noise.
_SMALLEST = 0.02
# No draught moves a loose sensor this far, and a forecast this near the reading agrees with it.
_LARGE = 0.25
# A forecast this far from the reading is no mere error of the model.
_APART = 0.75
# The rig is then stopped with this much left to a limit. If the reading stands still, it is stopped
# sooner: with that share of the way from the reading to the limit left.
_MARGIN = 0.3
_HALFWAY = 0.6
# A rig that took much energy for its first answer may take this many times as much for later ones.
_LATER = 3.0
# A sensor that is stuck may leave the input off, which spends nothing. It is given up after both
# this many samples and that many budgets' time.
_STILL_SAMPLES = 5000
_STILL_BUDGETS = 20
# The time between this many turns of the reading gives the forecast its time scale.
_TURNS = 5
# A forecast is heeded once it is off by this many times the most that any of so many before it was.
_TIMES_A_MISS = 3
_MISSES = 8
# It is not heeded until this many have been compared with the reading, for each input of the rig.
_TRIES_AN_INPUT = 2


class Drive(NamedTuple):
    """An output's own input: its ``column``, the ``sign`` of its effect, and its ``safe`` value."""

    column: int
    sign: float
    safe: float


class Sight:
    """Renews the ``budget`` at each answer, and finds when the output may be lost from sight.

    A loose sensor drifts and wanders too. So far from the setpoint a move is an answer only if it
    goes towards the setpoint, and either is large or gets nearer than ever.
    """

    def __init__(
        self,
        watch: Watch,
        budget: Budget,
        middle: float,
        band: float,
        limits: Sequence[float],
        drive: Drive,
    ) -> None:
        self._watch, self._budget = watch, budget
        self._middle, self._band, self._limits, self._drive = middle, band, limits, drive
        self._allowed = max(budget.seconds, _LATER * budget.spent)
        budget.spent = 0.0
        self._first = self._mark = self._turned_at = self._expected_at_mark = watch.y
        self._way, self._nearest, self._travelled = 0, abs(watch.y - middle), False
        self._forecast: Forecast | None = None
        self._began = self._answered_at = len(watch.readings)
        self._turns = deque([self._began], maxlen=_TURNS)  # the samples at which it turned
        self._misses: deque[float] = deque(maxlen=_MISSES)
        self._next_fit = 0.0
        self._idle = 0  # the samples with the input off since the reading last moved

    def see(self, inputs: Sequence[Sequence[float]]) -> None:
        """Take a sample. ``inputs`` has a row for each of the watch's readings."""
        y = self._watch.y
        self._idle += inputs[-1][self._drive.column] == self._drive.safe
        if (forecast := self._forecast) is not None:
            forecast.follow(inputs)
            if abs(forecast.y - y) < max(_LARGE * self._band, self._step) and self._travelled:
                self._renew()  # it is where it should be, as when it is only held
        if abs(y - self._mark) >= self._step:
            self._moved(y, inputs)
        if self._budget.spent >= self._allowed and self._travelled:
            since = self._answered_at
            if follows(self._watch.readings[since:], inputs[since:]):
                self._renew()  # its answers are small, but they are there

    def lost(self, output: str, driven: str) -> str:
        """Say why the output cannot be taken to be where it reads; empty if it can."""
        if self._forecast is not None and self._in_danger(self._forecast):
            return (
                f"{output} reads {self._watch.y:.4g}, but by its earlier answers {driven} should "
                f"have taken it to about {self._forecast.y:.4g}, on its way to a limit. "
                f"{suspects(output, driven)}"
            )
        if self._budget.spent >= self._allowed:
            return self._budget.complaint(output, driven)
        seconds = self._idle * self._budget.dt
        if self._idle > _STILL_SAMPLES and seconds > _STILL_BUDGETS * self._allowed:
            return f"{output} has not moved for {seconds:.0f} s. {suspects(output, driven)}"
        return ""

    @property
    def _step(self) -> float:
        """The least move of the reading that counts."""
        return max(2 * self._watch.blur, _SMALLEST * self._band)

    def _renew(self) -> None:
        self._budget.spent, self._answered_at = 0.0, len(self._watch.readings)

    def _moved(self, y: float, inputs: Sequence[Sequence[float]]) -> None:
        way = 1 if y > self._mark else -1
        turned = way != self._way
        if turned:
            self._way, self._turned_at = way, self._mark
            self._turns.append(len(inputs))
        self._mark, self._idle = y, 0
        self._travelled |= abs(y - self._first) > _LARGE * self._band
        distance, towards = abs(y - self._middle), way * (self._middle - y) > 0
        nearer = distance < self._nearest - self._watch.blur
        large = abs(y - self._turned_at) > _LARGE * self._band
        self._nearest = min(self._nearest, distance)
        if distance < self._band or nearer or (towards and large):
            self._renew()
        # A sensor that has fallen out only sinks, so a forecast does not start from such a move.
        if (turned or nearer) and not self._watch.jumped:
            self._start_forecast(inputs)
        if self._forecast is not None:
            self._expected_at_mark = self._forecast.y

    def _start_forecast(self, inputs: Sequence[Sequence[float]]) -> None:
        watch, now = self._watch, len(inputs)
        if self._forecast is not None:
            self._misses.append(abs(self._forecast.y - watch.y))
        if now >= self._next_fit:
            leg = (now - self._turns[0]) / max(len(self._turns) - 1, 2)
            self._next_fit = now + leg / 2
            found = fitted(watch.readings, inputs, leg, self._began)
            if found is not None and found.gains[self._drive.column] * self._drive.sign > 0:
                self._forecast = found
        if self._forecast is not None:
            self._forecast.start(watch.y + watch.slope * watch.memory, inputs)
            self._expected_at_mark = self._forecast.y

    def _in_danger(self, forecast: Forecast) -> bool:
        """Say whether the forecast has left the reading behind, and nears a limit."""
        y, band = self._watch.y, self._band
        way = 1 if forecast.y > y else -1
        if way * forecast.push(self._drive.column, self._drive.safe) <= 0:
            return False  # going safe would not hold it back
        limit = self._limits[way > 0]
        apart = abs(forecast.y - y)
        tried = len(self._misses) >= _TRIES_AN_INPUT * len(forecast.gains)
        if not tried or apart < max(_TIMES_A_MISS * max(self._misses), 2 * self._step):
            return False
        left = way * (limit - forecast.y) - min(way * forecast.coast, apart)
        missed = way * (forecast.y - self._expected_at_mark)  # while the reading stood still
        if missed > _LARGE * band and left < _HALFWAY * way * (limit - y):
            return True
        return apart > 2 * _APART * band or (apart > _APART * band and left < _MARGIN * band)
