"""Where the setpoint of a law with integral action comes from while it runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, per_channel
from qddc_hil.controllers.controller import Controller
from qddc_hil.errors import InputError
from qddc_hil.runtime.profile_clock import ProfileClock
from qddc_hil.runtime.records.recorder import Recorder
from qddc_hil.synthesis.loop.reach import spanning

# From the seconds since the first deployment, less any for which a profile has waited, to the
# setpoint. None keeps the last one.
Source = Callable[[float], ArrayLike | None]


@dataclass(frozen=True, eq=False)
class Schedule:
    """For each output, rows (seconds, value): held, or joined by lines if it ``ramps``."""

    points: Sequence[Array]
    ramps: Sequence[bool]

    @property
    def end(self) -> float:
        """The seconds after which the setpoint stands still."""
        return max(float(rows[-1, 0]) for rows in self.points)

    def __call__(self, seconds: float) -> Array:
        values = []
        for rows, ramps in zip(self.points, self.ramps, strict=True):
            times, levels = rows.T
            latest = max(int(np.searchsorted(times, seconds * (1 + 1e-12), "right")) - 1, 0)
            values.append(np.interp(seconds, times, levels) if ramps else levels[latest])
        return np.array(values)


class Steering:
    """Asks ``source`` for the setpoint, checks its answer, and records each change.

    ``seconds`` is the time on the ``clock`` when it last asked. ``in_use`` is each output's
    (low, high) of the setpoints so far, and of any ``foreseen``.
    """

    def __init__(
        self,
        source: Source | None,
        foreseen: Array | None,
        recorder: Recorder,
        dt: float,
        clock: ProfileClock,
    ) -> None:
        self._source, self._recorder, self._dt = source, recorder, dt
        self.clock = clock
        self._value: Array | None = None
        self._recorded: Array | None = None
        self._complaint = ""
        self.seconds = 0.0
        self.in_use = np.zeros((0, 2)) if foreseen is None else foreseen

    def wanted(self, tick: int, controller: Controller) -> Array:
        """Return the setpoint that is asked for at ``tick``. A board may get it later."""
        self.seconds = self.clock.sample_at(tick) * self._dt
        value = controller.setup.setpoint if self._value is None else self._value
        try:
            asked = self._source(self.seconds) if self._source else None
            value = value if asked is None else checked_setpoint(asked, controller)
            self._complaint = ""
        except InputError as error:
            if str(error) != self._complaint:
                self._complaint = str(error)
                self._recorder.event("note", f"the setpoint stays as it was: {error}")
        if self._value is None or not np.array_equal(value, self._value):
            self.in_use = spanning(self.in_use if self.in_use.size else value, value)
        self._value = value
        return value

    def used(self, value: Array) -> Array:
        """Note that the step that is recorded next has this setpoint, and return it."""
        if self._recorded is None or not np.array_equal(value, self._recorded):
            self._recorded = value
            listed = ", ".join(f"{each:g}" for each in value.tolist())
            self._recorder.event("setpoint", f"setpoint {listed}", value=value.tolist())
        return value


def checked_setpoint(asked: ArrayLike, controller: Controller) -> Array:
    """Return one value per output, each inside its limits and what its sensor reads."""
    setup, names = controller.setup, controller.assumptions.states
    values = per_channel("the setpoint", asked, len(names))
    for name, value, sensor, limits in zip(
        names, values.tolist(), setup.sensors, setup.state_limits.tolist(), strict=True
    ):
        low, high = max(limits[0], sensor.span[0]), min(limits[1], sensor.span[1])
        if not low < value < high:
            raise InputError(f"the setpoint {value:g} for {name} is outside {low:g} to {high:g}")
    return values
