"""The energy that an input may spend while its sensor does not answer."""

from __future__ import annotations

import math

from numpy.typing import ArrayLike

from qddc_hil.arrays import per_channel
from qddc_hil.data.actuator import Actuator
from qddc_hil.errors import InputError

# In seconds at full input. A heater may have the most, and no rig has less than the least.
HEATER_SECONDS = 120.0
_LEAST_SECONDS = 3.0
# Between those, the period tells how quick a rig is. A drive that pushes both ways is a motor's.
_SAMPLES_BOTH_WAYS = 300
_SAMPLES_ONE_WAY = 1200
# With fewer samples than this at full input, a pulse could not start small.
_FEWEST_SAMPLES = 4


def default_budget(actuator: Actuator, dt: float) -> float:
    """Return the seconds at full input that suit a rig of which nothing else is known."""
    both_ways = actuator.headroom(actuator.safe_output) > (actuator.high - actuator.low) / 4
    samples = _SAMPLES_BOTH_WAYS if both_ways else _SAMPLES_ONE_WAY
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
            f"{output} did not answer {driven}, which spent as much as {self.spent:.3g} s at full "
            f"input. {suspects(output, driven)} If the rig is only slow, or weak for its setpoint, "
            f"allow it more seconds, as budget = {5 * self.seconds:.0f} under [experiment]."
        )


def suspects(output: str, driven: str) -> str:
    """Name what to check when an output does not follow its input."""
    return (
        f"Check the wiring and the power: the sensor on {output} may be loose, frozen or "
        f"unplugged, or the actuator on {driven} may be dead or drive something else."
    )
