"""The energy that an input may spend while its sensor does not answer."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import per_channel
from qddc_hil.controllers.guard.faults import Fault
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.errors import InputError
from qddc_hil.runtime.experiment.forecast import block_means

# In seconds at full input. A heater may have the most, and no rig has less than the least.
HEATER_SECONDS = 120.0
_LEAST_SECONDS = 3.0
# Between those, the period tells how quick a rig is. A drive that pushes both ways is a motor's.
_SAMPLES_BOTH_WAYS = 300
_SAMPLES_ONE_WAY = 1200
# With fewer samples than this at full input, a pulse could not start small.
_FEWEST_SAMPLES = 4

# In ``follows``, a reading is predicted from this many past blocks of itself, and of the inputs.
_OWN_PAST = 2
_INPUT_PAST = 6
_MOST_BLOCKS = 1000
# Inputs must explain this many times what chance would, which it does in under 1 try of 1,000.
_PLAIN_F = 8.0


def pushes_both_ways(actuator: Actuator) -> bool:
    """Say whether it has much room on either side of its safe output, as a motor's drive has."""
    return actuator.headroom(actuator.safe_output) > (actuator.high - actuator.low) / 4


def default_budget(actuator: Actuator, dt: float) -> float:
    """Return the seconds at full input that suit a rig of which nothing else is known."""
    samples = _SAMPLES_BOTH_WAYS if pushes_both_ways(actuator) else _SAMPLES_ONE_WAY
    seconds = min(max(samples * dt, _LEAST_SECONDS), HEATER_SECONDS)
    return max(seconds, _FEWEST_SAMPLES * dt)


def checked_budget(name: str, seconds: ArrayLike, inputs: int) -> list[float]:
    """Return a budget that a user gave, as seconds for each input."""
    each: list[float] = per_channel(name, seconds, inputs).tolist()
    if min(each) <= 0:
        raise InputError(f"{name} is in seconds at full input, and must be above 0; got {each}")
    return each


class Budget:
    """``spent`` and ``seconds`` are in seconds at full input, counted from the input ``rest``.

    An input with no limit has no full input, and spends nothing.
    """

    def __init__(self, seconds: float | None, actuator: Actuator, rest: float, dt: float) -> None:
        self.seconds = seconds or default_budget(actuator, dt)
        self.spent, self.rest, self.dt = 0.0, rest, dt
        self._full = max(actuator.high - rest, rest - actuator.low)

    def spend(self, u: float) -> None:
        """Count one sample of this input."""
        if math.isfinite(self._full):
            self.spent += abs(u - self.rest) / self._full * self.dt

    @property
    def share(self) -> float:
        """How much of the budget is spent."""
        return self.spent / self.seconds

    def complaint(self, output: str, driven: str) -> str:
        """Say that the budget is spent, what may be wrong, and how to ask for more."""
        return (
            f"{Fault.NO_ANSWER.told(output, driven)}. Check the wiring and the power: {driven} "
            f"spent as much as {self.spent:.3g} s at full input. If the rig is only slow, or weak "
            f"for its setpoint, allow it more seconds, as budget = {5 * self.seconds:.0f} under "
            "[experiment]."
        )


def follows(readings: Sequence[float], inputs: Sequence[Sequence[float]]) -> bool:
    """Say whether the inputs explain the readings beyond their past and a drift, at any scale."""
    block = 1
    while len(readings) // block >= 4 * _INPUT_PAST:
        y, u = (block_means(each, block, _MOST_BLOCKS) for each in (readings, inputs))
        target, count = y[_INPUT_PAST:], len(y) - _INPUT_PAST
        own = [y[_INPUT_PAST - back :][:count] for back in range(1, _OWN_PAST + 1)]
        given = [u[_INPUT_PAST - back :][:count] for back in range(1, _INPUT_PAST + 1)]
        alone = np.column_stack([np.ones(count), np.linspace(0, 1, count), *own])
        both = np.column_stack([alone, *given])
        before, after = (
            float(np.square(rows @ np.linalg.lstsq(rows, target)[0] - target).sum())
            for rows in (alone, both)
        )
        added, left = both.shape[1] - alone.shape[1], count - both.shape[1]
        if np.ptp(target) > 0 and left > 0 and (before - after) / added > _PLAIN_F * after / left:
            return True
        block *= 2
    return False
