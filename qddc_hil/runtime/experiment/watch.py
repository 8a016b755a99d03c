"""One output as an experiment follows it: its readings, their scatter, and its trend."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

# The scatter is measured over the first readings, while the input is still.
LISTEN = 12
# So many wild readings in a row are passed over. One more, and they are believed.
MOST_WILD = 2
# A reading is wild if it jumps this many times as far as any of the latest did.
_WILD_JUMP = 6
_LATEST = 8


@dataclass
class Watch:
    """``y`` and ``slope`` per sample are smoothed over about ``memory`` samples.

    ``resolution`` is the sensor's step, and ``scatter`` the deviation of a reading, once known.
    No jump up to ``tame`` is wild.
    """

    resolution: float
    tame: float = math.inf
    readings: list[float] = field(default_factory=list)
    scatter: float = 0.0
    memory: float = 1.0
    y: float = math.nan
    slope: float = 0.0
    passed_over: int = 0
    least_memory: float = 1.0  # more where smoothing is what hides a ripple
    _jumped_at: float = -math.inf

    def add(self, reading: float) -> None:
        """Take a reading. In place of a wild or a saturated one, the last is taken again."""
        wild = self.passed_over < MOST_WILD and self._jumps(reading)
        if wild or not math.isfinite(reading):
            self.passed_over, reading = self.passed_over + 1, self.readings[-1]
        else:
            if self.passed_over and self._jumps(reading):
                self._jumped_at = len(self.readings)
            self.passed_over = 0
        self.readings.append(reading)
        if len(self.readings) == LISTEN:
            # A drift does not reach the second differences.
            self.scatter = float(np.diff(self.readings, 2).std() / math.sqrt(6))
        latest = self.readings[-3:]
        value = sorted(latest)[len(latest) // 2] if self.memory > 1 else reading
        change = 0.0 if math.isnan(self.y) else (value - self.y) / self.memory
        self.y = value if math.isnan(self.y) else self.y + change
        self.slope += (change - self.slope) / max(self.memory, 2.0)

    def trend(self, first: int, end: int | None = None) -> tuple[float, float]:
        """Return the slope of the readings in a slice, and the deviation of that slope."""
        values = np.array(self.readings[first:end])
        times = np.arange(len(values)) - (len(values) - 1) / 2
        spread = max(self.scatter, self.resolution / 3)
        return float(times @ values / (times @ times)), spread / math.sqrt(times @ times)

    def _jumps(self, reading: float) -> bool:
        if not self.readings or abs(reading - self.readings[-1]) <= self.tame:
            return False
        usual = np.abs(np.diff(self.readings[-_LATEST:])).max(initial=0.0)
        return bool(abs(reading - self.readings[-1]) > _WILD_JUMP * max(usual, self.resolution))

    @property
    def jumped(self) -> bool:
        """Whether ``y`` is still following a jump that was believed."""
        return len(self.readings) < self._jumped_at + 4 * self.memory + 2

    @property
    def blur(self) -> float:
        """A change of ``y`` that scatter and rounding alone hardly ever give."""
        return 1.5 * self.resolution + 5 * self.scatter / math.sqrt(self.memory)
