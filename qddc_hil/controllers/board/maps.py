"""From a drive's code to an input's, in integers, exactly as firmware/qddc_law.c goes."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.board.integer_law import Fields
from qddc_hil.controllers.laws.drives import MOST_KNOTS, ROUNDING, Drive, Drives
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.errors import InputError

_HEAD, _PIECE = "<BBB", "<HHI"
_ONE = 1 << 16  # as a slope


class Piece(NamedTuple):
    """From the drive's code ``knot`` up, the input leaves ``base`` by ``slope``/2¹⁶ a code."""

    knot: int
    base: int
    slope: int

    def rise(self, drive: int) -> int:
        """Return how far the input is from its base, to the nearest code."""
        return (self.slope * (drive - self.knot) + _ONE // 2) // _ONE


@dataclass(frozen=True)
class InputMap:
    """One input follows the drive with this index, along ``pieces`` from the highest down.

    ``falls`` is 1 if it goes down as the drive goes up, and otherwise 0.
    """

    drive: int
    falls: int
    pieces: tuple[Piece, ...]

    def code(self, drives: Sequence[int]) -> int:
        """Return the input's code, given those of all drives."""
        drive = drives[self.drive]
        piece = next(each for each in self.pieces if each.knot <= drive)
        return piece.base + piece.rise(drive) * (-1 if self.falls else 1)

    def valid(self, drive_tops: Sequence[int]) -> bool:
        """Say whether each code of its drive has one piece."""
        if self.drive >= len(drive_tops) or self.falls > 1 or len(self.pieces) >= MOST_KNOTS:
            return False
        knots = [drive_tops[self.drive] + 1, *(piece.knot for piece in self.pieces)]
        return knots[-1] == 0 and all(a > b for a, b in itertools.pairwise(knots))

    def fits(self, drive_tops: Sequence[int], top_code: int) -> bool:
        """Say whether the input stays within its codes."""
        lasts = [drive_tops[self.drive], *(piece.knot - 1 for piece in self.pieces[:-1])]
        return all(
            it.base <= top_code and it.rise(last) <= (it.base if self.falls else top_code - it.base)
            for it, last in zip(self.pieces, lasts, strict=True)
        )

    def packed(self) -> bytes:
        """Return its part of a payload."""
        head = struct.pack(_HEAD, self.drive, self.falls, len(self.pieces))
        return head + b"".join(struct.pack(_PIECE, *piece) for piece in self.pieces)

    @classmethod
    def unpacked(cls, fields: Fields) -> Self:
        """Read what ``packed`` wrote."""
        drive, falls, count = fields.take(_HEAD)
        return cls(drive, falls, tuple(Piece(*fields.take(_PIECE)) for _ in range(count)))


def integer_maps(drives: Drives) -> tuple[InputMap, ...]:
    """Return each input's map, or raise ``InputError`` unless all keep within ``ROUNDING``."""
    rows = [(k, drive, row) for k, drive in enumerate(drives.each) for row in drive.values]
    return tuple(_map_of(*row, it) for row, it in zip(rows, drives.actuators, strict=True))


def _map_of(index: int, drive: Drive, values: Array, actuator: Actuator) -> InputMap:
    own = drive.actuator
    pieces: list[Piece] = []
    knots, codes = map(own.code, drive.knots.tolist()), map(actuator.code, values.tolist())
    for (knot, base), (end, last) in itertools.pairwise(zip(knots, codes, strict=True)):
        piece = Piece(knot, base, round(abs(last - base) * _ONE / max(end - knot, 1)))
        if end > knot and (piece.slope or not pieces or pieces[-1].slope):
            pieces.append(piece)
    found = InputMap(index, int(values[-1] < values[0]), tuple(reversed(pieces)))

    # The map and the true line are straight between their knots, so they are farthest apart at one.
    near = (drive.knots - own.low) / own.step
    places = np.unique(np.r_[np.floor(near), np.ceil(near), np.rint(near) - 1])
    for place in places.clip(0, own.code(own.high)).astype(int).tolist():
        piece = next(each for each in found.pieces if each.knot <= place)
        unrounded = piece.base + (place - piece.knot) * piece.slope / _ONE * (1 - 2 * found.falls)
        line = np.interp(own.value(place), drive.knots, values)
        if abs(unrounded - (line - actuator.low) / actuator.step) > ROUNDING - 0.5:
            raise InputError(
                f"integers cannot follow the map of {drive.name} as closely as the certificate "
                "assumes: tune again"
            )
    return found
