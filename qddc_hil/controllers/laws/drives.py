"""From what a law with integral action moves, its drives, to the inputs of the rig.

A drive is an input as it acts. It is in the input's own units near the setpoint, and the map to the
input undoes what the plant will do to that. One drive may serve two inputs, each on its own side.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.channel_json import actuator_from_json, actuator_to_json
from qddc_hil.errors import InputError

MOST_KNOTS = 12
# A drive has this many bits more than its inputs, so that a steep part of its map skips few codes.
_FINER, _MOST_BITS = 3, 14
# An input is within this share of a step of its line: it is rounded, on a board by a rounded slope.
ROUNDING = 0.65


@dataclass(frozen=True, eq=False)
class Drive:
    """Between two of its ``knots``, each input is on a straight line between its ``values``, of
    which it has a row. The drive has the limits and the steps of ``actuator``.

    Between the two knots of ``crossing`` it takes an input across a dead band or friction.
    """

    name: str
    actuator: Actuator
    knots: Array
    values: Array
    crossing: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        knots, moves = self.knots, np.diff(self.values)
        ends = [self.actuator.low, self.actuator.high]
        if not (len(knots) <= MOST_KNOTS and knots[[0, -1]].tolist() == ends):
            raise InputError(f"a drive has up to {MOST_KNOTS} knots, from one limit to the other")
        one_way = (moves >= 0).all(axis=1) | (moves <= 0).all(axis=1)
        if (np.diff(knots) <= 0).any() or not (one_way.all() and ((moves != 0).sum(0) == 1).all()):
            raise InputError("a drive moves one input at a time, and each in one direction")

    @classmethod
    def through(
        cls,
        name: str,
        actuators: Sequence[Actuator],
        knots: Array,
        values: Array,
        crossing: Array,
    ) -> Drive:
        """Return the drive with about these knots. If the inputs have codes, so do the knots.

        ``crossing`` has the knots at which that begins, at which the inputs rest, and its end.
        """
        bits = [each.bits for each in actuators if each.bits is not None]
        coded = min(max(bits) + _FINER, _MOST_BITS) if len(bits) == len(actuators) else None
        own = Actuator(float(knots[0]), float(knots[-1]), coded, actuators[0].levels)
        places = np.array([own.apply(knot) for knot in knots.tolist()])
        places[[0, -1]] = own.low, own.high
        rows = zip(actuators, values.tolist(), strict=True)
        rounded = np.array([[each.apply(value) for value in row] for each, row in rows])
        # Where rounding has made two knots alike, the one nearer to a limit or the rest stays.
        rest = int(np.abs(knots - crossing[1]).argmin())
        kept: list[int] = []
        for index in dict.fromkeys([0, len(knots) - 1, rest, *range(len(knots))]):
            same = (places[kept] == places[index]) | (rounded.T[kept] == rounded.T[index]).all(1)
            if not same.any():
                kept = sorted([*kept, index])
        first, _, last = map(own.apply, crossing.tolist())
        drive = cls(name, own, places[kept], rounded[:, kept], (first, last))
        safe = drive.drive_of(np.array([each.safe_output for each in actuators]))
        return replace(drive, actuator=replace(own, safe=float(safe)))

    @classmethod
    def plain(cls, name: str, actuator: Actuator) -> Drive:
        """Return the drive that is its input."""
        ends = np.array([actuator.low, actuator.high])
        return cls(name, actuator, ends, ends[None])

    @classmethod
    def joining(cls, names: Sequence[str], actuators: Sequence[Actuator]) -> Drive:
        """Return the first of two inputs less the second, each counted from its safe output."""
        (off, on), (other_off, other_on) = map(off_and_on, names, actuators)
        knots = np.array([-abs(other_on - other_off), 0.0, abs(on - off)])
        values = np.array([[off, off, on], [other_on, other_off, other_off]])
        return cls.through(" − ".join(names), actuators, knots, values, np.zeros(3))

    @property
    def mapped(self) -> bool:
        """Whether it is anything but its input."""
        return not np.array_equal(self.knots[None], self.values)

    @cached_property
    def ways(self) -> Array:
        """The sign with which each input follows the drive."""
        return np.asarray(np.sign(self.values[:, -1] - self.values[:, 0]))

    def inputs_at(self, drive: Array | float) -> Array:
        """Return a row for each input, before it is rounded."""
        return np.array([np.interp(drive, self.knots, row) for row in self.values])

    def drive_of(self, inputs: Array) -> Array:
        """Return the drive that gives these inputs, which lie along their last axis."""
        return np.asarray(np.interp(inputs @ self.ways, self.ways @ self.values, self.knots))


@dataclass(frozen=True, eq=False)
class Drives:
    """``each`` drive of a law, and the ``actuators`` of all their inputs in the same order.

    With none, the law moves the inputs themselves.
    """

    each: tuple[Drive, ...] = ()
    actuators: tuple[Actuator, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.each)

    @classmethod
    def plain(cls, outputs: int, names: Sequence[str], actuators: Sequence[Actuator]) -> Drives:
        """Return those that undo nothing: none, unless two inputs serve one output."""
        if outputs == len(actuators):
            return cls()
        return cls((Drive.joining(names, actuators),), tuple(actuators))

    @cached_property
    def places(self) -> list[slice]:
        """Where each drive's inputs are among all."""
        ends = itertools.accumulate((len(drive.values) for drive in self.each), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def unrounded(self, drives: Array) -> Array:
        """Return the inputs for these drives, along their last axis."""
        if not self:
            return drives
        rows = [it.inputs_at(drives[..., k]) for k, it in enumerate(self.each)]
        return np.moveaxis(np.concatenate(rows), 0, -1)

    def inputs(self, drives: Array) -> Array:
        """Return the inputs as the actuators apply them."""
        if not self:
            return drives
        pairs = zip(self.actuators, self.unrounded(drives).tolist(), strict=True)
        return np.array([actuator.apply(value) for actuator, value in pairs])

    def of(self, inputs: Array, likely: Array | None = None) -> Array:
        """Return the drives that give these inputs. Many may, so the ``likely`` ones come first."""
        if not self:
            return inputs
        if likely is not None and np.allclose(self.inputs(likely), inputs, rtol=1e-12, atol=0):
            return likely
        pairs = zip(self.each, self.places, strict=True)
        return np.stack([drive.drive_of(inputs[..., place]) for drive, place in pairs], axis=-1)

    def names(self, inputs: Sequence[str]) -> tuple[str, ...]:
        """Return their names, given those of the inputs."""
        return tuple(drive.name for drive in self.each) or tuple(inputs)

    def loop(self, setup: SizedSetup) -> SizedSetup:
        """Return ``setup`` with the drives in place of its inputs."""
        if not self:
            return setup
        resting = self.of(setup.operating_input)
        actuators = tuple(drive.actuator for drive in self.each)
        return replace(setup, actuators=actuators, operating_input=resting, probe=0 * resting)

    def to_json(self) -> list[dict[str, Any]]:
        """Return them as a controller file has them."""
        keys = "name", "knots", "values", "crossing"
        return [
            {key: getattr(it, key) for key in keys} | {"actuator": actuator_to_json(it.actuator)}
            for it in self.each
        ]

    @classmethod
    def from_json(cls, stored: Sequence[Mapping[str, Any]], setup: SizedSetup) -> Drives:
        """Return what ``to_json`` wrote, for the inputs of ``setup``."""
        each = []
        for it in stored:
            knots = checked("a drive's knots", it["knots"], (None,))
            values = checked("a drive's values", it["values"], (None, len(knots)))
            first, last = checked("a drive's crossing", it["crossing"], (2,)).tolist()
            actuator = actuator_from_json(it["actuator"])
            each.append(Drive(str(it["name"]), actuator, knots, values, (first, last)))
        if not each:
            return cls()
        rows = [row for drive in each for row in drive.values]
        if len(rows) != len(setup.actuators) or any(
            abs(row.min() - it.low) + abs(row.max() - it.high) > 1e-9 * (it.high - it.low)
            for row, it in zip(rows, setup.actuators, strict=True)
        ):
            raise InputError("the drives must take each input from one of its limits to the other")
        return cls(tuple(each), setup.actuators)


def off_and_on(name: str, actuator: Actuator) -> tuple[float, float]:
    """Return the two limits of an input that shares its output, the safe one first."""
    ends = actuator.low, actuator.high
    if not np.isfinite(ends).all():
        raise InputError("a controller with integral action needs both limits of each input")
    if actuator.safe_output not in ends:
        raise InputError(
            f"of two inputs for one output, each is off while the other works. So one of the "
            f"limits of {name} must be its safe value, {actuator.safe_output:g}"
        )
    if actuator.dead_zone:
        raise InputError(f"{name} shares its output with another input, so it takes no dead zone")
    return ends if actuator.safe_output == actuator.low else (actuator.high, actuator.low)
