"""The clock of a profile, which stands still until an output has reached its start or a soak.

firmware/complete/qddc_profile.h follows the same rule on a board.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.runtime.records.recorder import Recorder

# An output counts as coming nearer each time that it gains this share of the tolerance.
GAIN = 0.25
# The clock waits for that for this many of the loop's time constants, or that many control steps.
_TIME_CONSTANTS = 10
_FEWEST_STEPS = 100
# So that a reading right at the tolerance counts as reached in 32 bits as it does in 64.
_ROUNDING = 1.001


@dataclass(frozen=True)
class Hold:
    """The clock stops at ``sample`` until ``output`` is within ``tolerance`` of ``target``.

    With no tolerance, the controller's accuracy serves. All but the start are soaks.
    """

    sample: int
    output: int
    target: float
    tolerance: float | None
    soak: bool

    def within(self, controller: Controller) -> float:
        """Return the tolerance. It is at least half a step of the sensor, so a reading fits it."""
        sensor = controller.setup.sensors[self.output]
        asked = self.tolerance or float(controller.accuracy[self.output])
        return _ROUNDING * max(asked, sensor.radius - sensor.error)


def first_sample(seconds: float, dt: float) -> int:
    """Return the first sample at or after a time."""
    return math.ceil(seconds / dt * (1 - 5e-13))


def patience(controller: Controller) -> int:
    """Return the samples after which an output that comes no nearer is given up."""
    steps = max(_FEWEST_STEPS, math.ceil(_TIME_CONSTANTS / (1 - controller.rate)))
    return steps * controller.law.stride


class ProfileClock:
    """Counts samples from the first tick that it is asked about, and records each hold."""

    def __init__(
        self, holds: Sequence[Hold], recorder: Recorder, dt: float, units: Mapping[str, str]
    ) -> None:
        self._holds, self._recorder, self._dt, self._units = deque(holds), recorder, dt, units
        self._origin: int | None = None  # the tick of sample 0, had the clock never stopped since
        self._stopped: int | None = None  # the tick at which it stopped
        self._nearest, self._nearest_tick = math.inf, 0

    def sample_at(self, tick: int) -> int:
        """Return the profile's sample at ``tick``."""
        if self._origin is None:
            self._origin = tick
        sample = tick - self._origin
        return min(sample, self._holds[0].sample) if self._holds else sample

    def see(self, tick: int, lo: Array, hi: Array, controller: Controller) -> None:
        """Take the readings of ``tick``, which decide whether the clock goes on after it."""
        while self._holds and self._origin is not None:
            hold = self._holds[0]
            if tick - self._origin < hold.sample:
                return
            self._origin = tick - hold.sample
            reading = (float(lo[hold.output]) + float(hi[hold.output])) / 2
            if self._waits(hold, tick, reading, controller):
                return
            self._holds.popleft()
            self._stopped = None

    def release(self) -> None:
        """Hold no more, since the setpoint now comes from elsewhere."""
        if self._stopped is not None:
            self._recorder.event("note", "the profile waits no longer: a setpoint has replaced it")
        self._holds.clear()
        self._stopped = None

    def _waits(self, hold: Hold, tick: int, reading: float, controller: Controller) -> bool:
        within, distance = hold.within(controller), abs(reading - hold.target)
        name = controller.assumptions.states[hold.output]
        unit = f" {self._units.get(name, '')}".rstrip()
        goal = f"{'the soak' if hold.soak else 'the start'} at {hold.target:g}{unit}"

        def tell(kind: str, message: str) -> None:
            self._recorder.event(kind, message, output=hold.output, target=hold.target)

        if distance <= within:
            if self._stopped is not None:
                waited = (tick - self._stopped) * self._dt
                tell("reached", f"{name} reached {goal} after {waited:g} s, so the profile goes on")
            return False
        if self._stopped is None:
            tell("wait", f"the profile waits until {name} is within {within:.3g}{unit} of {goal}")
            self._stopped, self._nearest, self._nearest_tick = tick, distance, tick
        elif distance <= self._nearest - GAIN * within:
            self._nearest, self._nearest_tick = distance, tick
        elif tick - self._nearest_tick >= patience(controller):
            tell(
                "unreached",
                f"{name} did not reach {goal}: it reads {reading:.4g}{unit}, and came no nearer in "
                f"{(tick - self._nearest_tick) * self._dt:g} s. The profile went on without that",
            )
            return False
        return True
