"""What a board's laws share: channels as codes, and an input's levels in integers.

No level is stored. The sum z is scaled so that each level's upper edge equals the level itself,
and a binary search multiplies the top level by ρ, ρ², ρ⁴, … to reach it. So a ladder of L levels
takes log₂ L words and as many multiplications.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.quantizer import LogQuantizer
from qddc_hil.data.channels.sensors import Sensor, UniformSensor
from qddc_hil.errors import InputError

CODE_BITS = 16
TOP_CODE = (1 << CODE_BITS) - 1
MOST_LEVELS = 1023

_NUDGES = 64


@dataclass(frozen=True)
class InputLaw:
    """One input: z = bias + Σ ⌊gain·code/2¹⁶⌋, and its output is ``center`` ± a level.

    Levels count in 2^−``fraction`` actuator codes, and z in 2^``shift`` times that. ``top`` is
    the largest level and ``ratios`` are ρ, ρ², ρ⁴, … times 2³². ``up`` and ``down`` are added to
    a level before its fraction is dropped. With no ``levels``, z is only saturated and rounded.
    """

    shift: int
    fraction: int
    levels: int
    center: int
    top: int
    up: int
    down: int
    bias: int
    gains: tuple[int, ...]
    ratios: tuple[int, ...]

    @property
    def swing(self) -> int:
        """The most codes by which the output leaves ``center``."""
        return (self.top + max(self.up, self.down)) >> self.fraction

    @property
    def valid(self) -> bool:
        """Whether no sum overflows and no output is negative, for any 16-bit codes."""
        largest = abs(self.bias) + sum((abs(gain >> 16) + 1) * TOP_CODE for gain in self.gains)
        return (
            self.shift < 32
            and 16 <= self.fraction < 32
            and self.levels <= MOST_LEVELS
            and largest < 1 << 31
            and self.top + max(self.up, self.down) < 1 << 32
            and self.swing <= min(self.center, TOP_CODE - self.center)
        )

    def level(self, index: int) -> int:
        """Return level ``index``, which is also its upper edge, as the search arrives at it."""
        level = self.top
        for stride, high, low in self._rungs:
            if index & stride:
                level = _scaled(level, high, low)
        return level

    @cached_property
    def _rungs(self) -> list[tuple[int, int, int]]:
        """Each stride of the search, the longest first, with the two halves of its ratio."""
        return [(1 << bit, *divmod(ratio, 1 << 16)) for bit, ratio in enumerate(self.ratios)][::-1]

    def step(self, codes: Sequence[int]) -> int:
        """Return the actuator code."""
        z = self.bias
        for gain, code in zip(self.gains, codes, strict=True):
            z += gain * int(code) >> 16
        return self.output(z)

    def output(self, z: int) -> int:
        """Return the actuator code for the sum ``z``."""
        size = min(abs(z) << self.shift, self.top)
        level, left = self.top if self.levels else size, self.levels
        for stride, high, low in self._rungs:
            if stride <= left and size <= (lower := _scaled(level, high, low)):
                level, left = lower, left - stride
        if self.levels and not left:
            return self.center
        if z < 0:
            return self.center - (level + self.down >> self.fraction)
        return self.center + (level + self.up >> self.fraction)


def coded_sensors(
    states: Sequence[str],
    sensors: Sequence[Sensor],
    inputs: Sequence[str],
    actuators: Sequence[Actuator],
) -> list[UniformSensor]:
    """Return the sensors, or raise ``InputError`` unless every channel has codes for a board."""
    coded = []
    for name, sensor in zip(states, sensors, strict=True):
        if not isinstance(sensor, UniformSensor) or sensor.bits > CODE_BITS:
            raise InputError(
                f"a board's law reads codes: give {name} a range and at most {CODE_BITS} bits"
            )
        coded.append(sensor)
    for name, actuator in zip(inputs, actuators, strict=True):
        if actuator.bits is None or actuator.bits > CODE_BITS:
            raise InputError(
                f"a board's law writes codes: give {name} limits and at most {CODE_BITS} bits"
            )
    return coded


def integer_ladder(
    name: str, quantizer: LogQuantizer, step: float, codes: Callable[[float], int]
) -> InputLaw:
    """Return an input's levels around code 0, with no gain.

    ``codes`` says by how many codes a level of either sign must move the actuator.
    """
    levels = 0 if quantizer.rho == 1 else quantizer.levels or 0
    if levels > MOST_LEVELS:
        raise InputError(
            f"{name} has {levels} levels a side and a board takes {MOST_LEVELS}: lower rho, set "
            "levels or a dead zone, or use rho = 1"
        )
    swing = round(quantizer.u0 / step)
    fraction = 32 - max(swing, 1).bit_length()
    one, half = 1 << fraction, 1 << fraction - 1
    powers = (quantizer.rho**2**bit for bit in range(levels.bit_length()))
    law = InputLaw(
        0, fraction, levels, 0, swing * one, half, half, 0, (), tuple(map(share, powers))
    )
    if not levels:
        return law
    wanted = [[codes(sign * quantizer.level(i)) * one for i in range(levels)] for sign in (1, -1)]
    # A level at or very near half a code may need an addend other than a half. If two such levels
    # pull apart, a top that is a unit lower gives the products other rounding errors.
    for nudge in range(_NUDGES):
        law = replace(law, top=swing * one - nudge)
        reached = [law.level(index) for index in range(levels)]
        needs = [[a - b for a, b in zip(side, reached, strict=True)] for side in wanted]
        if all(max(side) - min(side) < one for side in needs):
            up, down = (min(max(half, *side), min(side) + one - 1) for side in needs)
            return replace(law, up=up, down=down)
    raise InputError(f"a board cannot round the levels of {name} as the host does: lower rho")


def edge_error(law: InputLaw, quantizer: LogQuantizer, scale: Fraction) -> Fraction:
    """Return how far an edge may be off, in the ladder's units, of which z has ``scale``.

    The search returns i only if level(i + 1) < |z| ≤ level(i), so an edge that is off by some
    amount acts like z off by that amount.
    """
    indices = range(1, law.levels + 1)
    errors = (abs(law.level(i) - scale * Fraction(quantizer.edge(i))) for i in indices)
    return max(errors, default=Fraction(0))


def share(value: float) -> int:
    """Return a number from 0 to 1 as a word, in units of 2⁻³²."""
    return min(round(value * 2**32), 2**32 - 1)


def times(size: int, ratio: int) -> int:
    """Return size·ratio/2³² for two words. It is never above, and less than 3 below."""
    return _scaled(size, ratio >> 16, ratio & 0xFFFF)


def _scaled(level: int, high: int, low: int) -> int:
    """Return level·ratio/2³² from three 16-bit products, which an 8-bit chip does quickly."""
    upper = level >> 16
    return upper * high + (upper * low >> 16) + ((level & 0xFFFF) * high >> 16)
