"""The law with integral action in integers, exactly as firmware/qddc_law.c runs it.

Readings are summed and never divided, so a mean and its changes are exact. Every entry of the
memory is scaled to fill 31 bits, and a gain counts in 2⁻³².
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from qddc_hil.controllers.board.integer_law import Fields, IntegerLaw
from qddc_hil.controllers.board.ladder import MOST_LEVELS, InputLaw, times
from qddc_hil.controllers.board.maps import InputMap

MOST_HISTORY = 14  # the sum of the two orders
MOST_STRIDE = 32767  # a sum of 16-bit codes keeps to 31 bits
# A sum of pushes is this many bits coarser than the carry, so that it wraps only after many.
PUSH_SHIFT = 8

_LARGEST = 2**31 - 1
_HEAD = "<BBBBHI"
_LADDER = "<BBHHII"
_SCALES = "<IIBBB"


class Held(NamedTuple):
    """One channel's memory. ``changes`` and ``moves`` have the newest first.

    ``pull`` is the shaped setpoint's latest move. ``limit`` is the sign of the input's latest move
    if that was cut short, and otherwise 0. ``push`` was added to the carry at the latest control
    step, when the sum of all pushes was ``pushed``.
    """

    total: int
    last: int
    shaped: int
    code: int
    changes: tuple[int, ...]
    moves: tuple[int, ...]
    carry: int = 0
    pull: int = 0
    limit: int = 0
    push: int = 0
    pushed: int = 0


class Memory(NamedTuple):
    """``phase`` samples have been summed since the latest control step."""

    phase: int
    channels: tuple[Held, ...]

    @property
    def outputs(self) -> list[int]:
        """The drives' codes."""
        return [held.code for held in self.channels]


@dataclass(frozen=True)
class Channel:
    """One sensor and its drive, whose largest code is ``top_code``.

    A sum of codes is multiplied by 2^``widen``. Moves and the carry count in 2^−``weight`` codes,
    and z in 2^``lift`` times that. ``ladder`` takes |z|·``shrink``/2³², and beyond ``reach`` z is
    clamped. ``gains`` has, for each channel in turn, those on its newest change, the gap from its
    shaped setpoint to its previous mean, its pull, its carry, its moves and its older changes.
    """

    ladder: InputLaw
    top_code: int
    shrink: int
    reach: int
    widen: int
    lift: int
    weight: int
    gains: tuple[int, ...]

    @property
    def valid(self) -> bool:
        """Whether no sum overflows: no entry is above 2³¹ in size, and the cuts have room."""
        ladder = self.ladder
        return (
            sum(map(abs, self.gains)) <= (1 << 32) - (1 << 16)
            and max(ladder.shift, ladder.fraction, self.widen, self.lift, self.weight) < 32
            and ladder.fraction >= 16
            and ladder.levels <= MOST_LEVELS
            and ladder.top + ladder.up < 1 << 32
        )

    def moved(self, held: Held, entries: Sequence[int]) -> Held:
        """Return the memory after the input has answered ``entries``."""
        z = sum(map(_product, self.gains, entries))
        size = times(abs(z), self.shrink)
        wanted = self.ladder.output(size) if size else 0
        swing = min(wanted, held.code if z < 0 else self.top_code - held.code)
        sign, clamped = -1 if z < 0 else 1, swing < wanted or abs(z) > self.reach
        move = signed(sign * swing << self.weight)
        return held._replace(
            code=held.code + sign * swing,
            moves=(move, *held.moves)[: len(held.moves)],
            carry=0 if clamped else signed((z << self.lift) - move),
            limit=sign * clamped,
        )


@dataclass(frozen=True)
class BoardTracker(IntegerLaw):
    """A compiled law with integral action. Its drives are the actuators."""

    VERSION = 2

    orders: tuple[int, int]
    stride: int
    shaping: int
    channels: tuple[Channel, ...]
    maps: tuple[InputMap, ...] = ()

    def start(self, codes: Sequence[int], inputs: Sequence[int]) -> Memory:
        """Return the memory of a plant at rest. The next sample is a control step."""
        (na, nb), channels = self.orders, []
        for channel, code, u in zip(self.channels, codes, inputs, strict=True):
            mean = signed(code * self.stride << channel.widen)
            channels.append(
                Held(code * (self.stride - 1), mean, mean, u, (0,) * na, (0,) * (nb - 1))
            )
        return Memory(self.stride - 1, tuple(channels))

    def step(
        self,
        memory: Memory,
        codes: Sequence[int],
        setpoints: Sequence[int],
        pushed: Sequence[int] = (),
    ) -> Memory:
        """Return the memory after one more sample. ``pushed`` has each drive's sum of pushes."""
        pairs = zip(memory.channels, codes, strict=True)
        summed = tuple(held._replace(total=held.total + code) for held, code in pairs)
        if memory.phase + 1 < self.stride:
            return Memory(memory.phase + 1, summed)
        sensed, entries = [], []
        summed = tuple(map(_pushed, summed, pushed or [held.pushed for held in summed]))
        for channel, held, setpoint in zip(self.channels, summed, setpoints, strict=True):
            mean = signed(held.total << channel.widen)
            lag = signed(setpoint - held.shaped)
            pull = times(abs(lag), self.shaping) * (-1 if lag < 0 else 1)  # it never overshoots
            shaped = signed(held.shaped + pull)
            changes = signed(mean - held.last), *held.changes[:-1]
            entries += [changes[0], signed(held.last - shaped), pull, held.carry + held.push]
            entries += [*held.moves, *changes[1:]]
            sensed.append(
                held._replace(total=0, last=mean, shaped=shaped, changes=changes, pull=pull)
            )
        answered = zip(self.channels, sensed, strict=True)
        return Memory(0, tuple(channel.moved(held, entries) for channel, held in answered))

    def inputs(self, drives: Sequence[int]) -> list[int]:
        """Return the actuators' codes for those of the drives."""
        return [each.code(drives) for each in self.maps] or list(drives)

    @property
    def tops(self) -> list[int]:
        """Each drive's largest code."""
        return [channel.top_code for channel in self.channels]

    @property
    def memory_shape(self) -> object:
        scales = [(each.widen, each.weight, each.top_code) for each in self.channels]
        return self.VERSION, self.orders, self.stride, scales

    def fits(self, sensors: int, top_codes: Sequence[int]) -> bool:
        """Any further sensors measure disturbances."""
        if self.maps:
            fitting = (
                it.fits(self.tops, top) for it, top in zip(self.maps, top_codes, strict=True)
            )
            return sensors >= len(self.tops) and len(self.maps) == len(top_codes) and all(fitting)
        return sensors >= len(self.tops) and self.tops == list(top_codes)

    def _packed(self) -> bytes:
        counts = len(self.maps or self.channels), len(self.channels)
        body = struct.pack(_HEAD, *counts, *self.orders, self.stride, self.shaping)
        for c in self.channels:
            g = c.ladder
            body += struct.pack(_LADDER, g.shift, g.fraction, g.levels, c.top_code, g.top, g.up)
            body += struct.pack(_SCALES, c.shrink, c.reach, c.widen, c.lift, c.weight)
            body += struct.pack(f"<{len(c.gains)}i{len(g.ratios)}I", *c.gains, *g.ratios)
        return body + b"".join(each.packed() for each in self.maps)

    @classmethod
    def _unpacked(cls, fields: Fields) -> Self | None:
        (n, m, na, nb, stride, shaping), channels = fields.take(_HEAD), []
        for _ in range(m):
            shift, fraction, levels, top_code, top, up = fields.take(_LADDER)
            shrink, reach, widen, lift, weight = fields.take(_SCALES)
            gains = fields.take(f"<{m * (na + nb + 2)}i")
            ratios = fields.take(f"<{levels.bit_length()}I")
            ladder = InputLaw(shift, fraction, levels, 0, top, up, up, 0, (), ratios)
            channels.append(Channel(ladder, top_code, shrink, reach, widen, lift, weight, gains))
        sized = min(n, m, na, nb, stride) > 0 and na + nb <= MOST_HISTORY
        if not (sized and all(channel.valid for channel in channels)):
            return None
        return cls((na, nb), stride, shaping, tuple(channels))._for_inputs(n, fields)

    def _for_inputs(self, count: int, fields: Fields) -> Self | None:
        """Read what follows the channels, in a law for ``count`` actuators."""
        return self if count == len(self.channels) else None


class MappedTracker(BoardTracker):
    """One whose ``maps`` lead from its drives to the actuators."""

    VERSION = 3

    def _for_inputs(self, count: int, fields: Fields) -> Self | None:
        maps = tuple(InputMap.unpacked(fields) for _ in range(count))
        return replace(self, maps=maps) if all(each.valid(self.tops) for each in maps) else None


def _pushed(held: Held, pushed: int) -> Held:
    """Take what a sum of pushes has gained, as far as a word and the carry have room for it."""
    most = _LARGEST >> PUSH_SHIFT
    push = min(max(signed(pushed - held.pushed), -most), most) << PUSH_SHIFT
    carry = min(max(held.carry + push, ~_LARGEST), _LARGEST)
    return held._replace(push=carry - held.carry, pushed=pushed)


def signed(word: int) -> int:
    """Return the number that the low 32 bits of ``word`` stand for in two's complement."""
    return (word + (1 << 31)) % (1 << 32) - (1 << 31)


def _product(gain: int, entry: int) -> int:
    """Return gain·entry/2³², never above and less than 3 below, from the product of their words."""
    words = times(entry % (1 << 32), gain % (1 << 32))
    return words - gain * (entry < 0) - entry * (gain < 0) - ((gain < 0 and entry < 0) << 32)
