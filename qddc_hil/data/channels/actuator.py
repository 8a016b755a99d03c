"""An actuator's limits, its DAC or PWM grid, and the logarithmic levels that fit between."""

from __future__ import annotations

import math
from dataclasses import dataclass

from qddc_hil.data.channels.quantizer import MAX_LEVELS, LogQuantizer
from qddc_hil.errors import InputError

# With nothing else to end the ladder, it stops at this share of its top level.
_DEEPEST = 1e-6
# Sizes this close, in proportion, differ by rounding alone.
_TIE = 1e-9


@dataclass(frozen=True)
class Actuator:
    """One input, in the user's units. The default is the paper's: endless levels and no limits.

    Parameters
    ----------
    low, high : float
        Its limits; either may be infinite.
    bits : int, optional
        A DAC or PWM gives code c the value low + c·(high − low)/(2^bits − 1).
    levels : int, optional
        The number of logarithmic levels on each side of the operating input.
    dead_zone : float
        No level is smaller than this.
    safe : float, optional
        The output when nothing controls the rig; by default the value nearest zero.

    Raises
    ------
    InputError
        If a value is out of range, or ``bits``, ``levels`` or ``dead_zone`` lacks its limits.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> qddc.Actuator(0, 255, bits=8).apply(99.7)
    100.0
    """

    low: float = -math.inf
    high: float = math.inf
    bits: int | None = None
    levels: int | None = None
    dead_zone: float = 0.0
    safe: float | None = None

    def __post_init__(self) -> None:
        if not self.low < self.high:
            raise InputError(f"an input's low limit, {self.low}, must be below {self.high}")
        if self.bits is not None and self.bits not in range(1, 33):
            raise InputError(f"an input's bits must be a whole number from 1 to 32: {self.bits}")
        if self.bits is not None and math.isinf(self.high - self.low):
            raise InputError("an input with bits needs both of its limits")
        if self.levels is not None and self.levels not in range(1, MAX_LEVELS + 1):
            raise InputError(f"an input's levels must be a whole number from 1 to {MAX_LEVELS}")
        if not 0 <= self.dead_zone < math.inf:
            raise InputError(f"dead_zone must be finite and not negative; got {self.dead_zone}")
        if not self.limited and (self.levels is not None or self.dead_zone > 0):
            raise InputError("levels and a dead zone count down from a limit: give the input one")
        if self.safe is not None and not (
            self.low <= self.safe <= self.high and math.isfinite(self.safe)
        ):
            raise InputError(f"the safe output {self.safe} is outside [{self.low}, {self.high}]")

    @property
    def limited(self) -> bool:
        """Whether at least one limit is finite."""
        return math.isfinite(self.low) or math.isfinite(self.high)

    @property
    def step(self) -> float:
        """Units per code; zero without a DAC or PWM."""
        return 0.0 if self.bits is None else (self.high - self.low) / ((1 << self.bits) - 1)

    @property
    def safe_output(self) -> float:
        """The safe output as it is really applied."""
        return self.apply(self.safe or 0.0)

    def code(self, command: float) -> int:
        """Return the code nearest ``command``, within the limits. Needs ``bits``."""
        return round((min(max(command, self.low), self.high) - self.low) / self.step)

    def value(self, code: int) -> float:
        """Return the input that ``code`` applies. Needs ``bits``."""
        return min(self.low + code * self.step, self.high)

    def apply(self, command: float) -> float:
        """Return what the actuator really applies: ``command`` clamped and rounded."""
        if self.bits is None:
            return min(max(command, self.low), self.high)
        return self.value(self.code(command))

    def headroom(self, operating: float) -> float:
        """Return how far the input can move from ``operating`` in both directions."""
        return min(self.high - operating, operating - self.low)

    def clears_dead_zone(self, level: float) -> bool:
        """Say whether ``level``, as the DAC rounds it either way, is at least ``dead_zone``."""
        if self.bits is not None:
            level = math.ceil(level / self.step - 0.5 - _TIE) * self.step
        return level >= self.dead_zone * (1 - _TIE)

    def quantizer(self, rho: float, operating: float) -> LogQuantizer:
        """Return the levels around ``operating``. The largest just meets the nearer limit."""
        if not self.limited:
            return LogQuantizer(rho)
        return self.ladder(rho, self.headroom(operating))

    def ladder(self, rho: float, top: float) -> LogQuantizer:
        """Return the levels from ``top`` down to the smallest that this actuator can give."""
        if rho == 1:
            if self.levels is not None or self.dead_zone > 0:
                raise InputError("rho = 1 has no levels: lower rho, or drop levels and dead_zone")
            return LogQuantizer(rho, top, 1)
        smallest = max(self.dead_zone, self.step / 2, top * _DEEPEST)
        count = 1 + max(0, math.floor(math.log(smallest / top) / math.log(rho)))
        count = min(count, self.levels or MAX_LEVELS)
        while count and not self.clears_dead_zone(top * rho ** (count - 1)):
            count -= 1
        if not count:
            raise InputError(
                f"the input can move only {top:g} both ways, which is less "
                f"than its dead zone of {self.dead_zone:g}"
            )
        return LogQuantizer(rho, top, count)
