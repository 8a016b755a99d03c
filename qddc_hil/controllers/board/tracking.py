"""Compile a law with integral action to integers, and prove how far its Kx may be off.

The claim is that the board is ``Tracker`` with an error in each Kx. That law's z is the number
nearest the board's which lies between the true edges of the level that the board chose. Its carry
comes from that z, and its shaped setpoint is exact. So the board's own carry and shaped setpoint
are a little off, and both count as errors in the next Kx.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qddc_hil.arrays import Array
from qddc_hil.controllers.board.integer_law import Compiled, check_error
from qddc_hil.controllers.board.ladder import (
    InputLaw,
    coded_sensors,
    edge_error,
    integer_ladder,
    share,
)
from qddc_hil.controllers.board.maps import integer_maps
from qddc_hil.controllers.board.tracker import (
    MOST_HISTORY,
    MOST_STRIDE,
    PUSH_SHIFT,
    BoardTracker,
    Channel,
    MappedTracker,
    Memory,
)
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.laws.law import Law
from qddc_hil.data.channels.quantizer import LogQuantizer
from qddc_hil.errors import InputError
from qddc_hil.options import option

# No entry of the memory is larger than this, and a product is cut by less than that.
_LARGEST, _CUT = 2**31, 3
# With maps on two drives, a longer search for their levels would pass an Uno's latency.
_MAPPED_LEVELS = 127


@dataclass(frozen=True, eq=False)
class IntegerTracking(Compiled[BoardTracker]):
    """A compiled law with integral action, and what its numbers mean.

    An output's number c, up to ``tops``, stands for ``zeros`` + c·``units``. A move or a carry
    counts in ``move_units``. Each entry of ``state`` is within ``doubt`` of the ``exact`` law's.
    """

    exact: Law
    zeros: Array
    units: Array
    tops: Array
    move_units: Array
    doubt: Array

    def numbers(self, setpoint: Array) -> list[int]:
        return [
            round(c) for c in ((setpoint - self.zeros) / self.units).clip(0, self.tops).tolist()
        ]

    def push_numbers(self, pushed: Array) -> tuple[int, ...]:
        return tuple(
            round(it) % 2**32 for it in (pushed / self.move_units / 2**PUSH_SHIFT).tolist()
        )

    def drive_codes(self, u: Array) -> list[int]:
        drives = zip(self.exact.setup.actuators, self.exact.drives.of(u).tolist(), strict=True)
        return [actuator.code(drive) for actuator, drive in drives]

    def means(self, memory: Memory) -> Array:
        """Return the outputs' means at the latest control step."""
        return np.asarray(self.zeros + self.units * [held.last for held in memory.channels])

    def state(self, before: Memory, after: Memory, setpoint: Array) -> tuple[Array, Array]:
        """Return x, and the lag of the shaped setpoint, at the control step between the two."""
        old, new, layout = before.channels, after.channels, self.exact.layout
        changes = np.array([held.changes for held in new]).T * self.units
        blocks = [
            self.units * [held.last - held.shaped for held in new],
            changes.ravel()[: len(layout.names[layout.span("change")])],
            (np.array([held.moves for held in old]).T * self.move_units).ravel(),
            self.move_units * [was.carry + now.push for was, now in zip(old, new, strict=True)],
            self.units * [held.pull for held in new],
        ]
        shaped = self.zeros + self.units * [held.shaped for held in new]
        return np.concatenate(blocks), shaped - setpoint


@contextmanager
def for_a_board() -> Iterator[None]:
    """Add the way out to whatever the block refuses."""
    try:
        yield
    except InputError as error:
        raise InputError(f'{error}. Or run the law on the host, with loop = "host"') from None


def check_structure(stride: int, orders: tuple[int, int]) -> None:
    """Refuse a stride or a history that the integer law has no room for."""
    if stride > MOST_STRIDE:
        raise InputError(f"a board's law takes a stride of at most {MOST_STRIDE}, not {stride}")
    if max(orders[0], 1) + orders[1] > MOST_HISTORY:
        raise InputError(
            f"a board's law takes orders that add up to {MOST_HISTORY}, not {orders[0]} and "
            f"{orders[1]}: use a longer stride, which needs less history"
        )


def move_ladder(name: str, quantizer: LogQuantizer, step: float) -> InputLaw:
    """Return the levels of an input's moves. Each gives the nearest whole number of codes."""
    return integer_ladder(name, quantizer, step, lambda level: math.floor(abs(level) / step + 0.5))


def integer_tracking(controller: Controller, setpoint_error: ArrayLike = 0.0) -> IntegerTracking:
    """Return the law, or raise ``InputError`` unless it keeps within ``controller.arithmetic``.

    The bound holds for all codes and all setpoints in the sensors' ranges. ``setpoint_error`` is
    how far each setpoint may be off before it is rounded to its number.
    """
    c, given, rig = controller.core, controller.assumptions, controller.setup
    coded_sensors(given.states, rig.sensors, given.inputs, rig.actuators)
    setup = c.setup
    sensors = coded_sensors(given.states, setup.sensors, c.assumptions.inputs, setup.actuators)
    stride, (na, nb) = c.law.stride, c.tracking_law.structure.orders
    check_structure(stride, (na, nb))
    widens = [31 - (sensor.top * stride).bit_length() for sensor in sensors]
    units = _exact([s.step for s in sensors]) / [stride << widen for widen in widens]
    steps = _exact([actuator.step for actuator in setup.actuators])
    reaches = _exact([quantizer.reach for quantizer in c.quantizers]) / steps
    weights = [31 - math.ceil(reach).bit_length() for reach in reaches]
    move_units = steps / [Fraction(2) ** weight for weight in weights]

    slopes = _slopes(c, units, move_units) / steps[:, None]
    compiled = [_channel(c, k, slopes[k], widens[k], weights[k]) for k in range(len(sensors))]
    channels, sums, edges = zip(*compiled, strict=True)
    maps = integer_maps(controller.drives)
    if maps and len(channels) > 1 and max(it.ladder.levels for it in channels) > _MAPPED_LEVELS:
        raise InputError(
            f"a board's law that undoes the shape of several inputs takes {_MAPPED_LEVELS} levels "
            f"a side: lower rho to 0.92, or use {option('undo', False)}"
        )
    kind = MappedTracker if maps else BoardTracker
    law = kind((max(na, 1), nb), stride, share(c.shaping), channels, maps)

    # The shaped setpoint's error e obeys e⁺ ≤ (1 − shaping)·e + shaping·aim + cut.
    shaping, sizes = Fraction(c.shaping), np.abs(units)
    aim = sizes + _exact(np.broadcast_to(setpoint_error, len(sensors)))
    cut = sizes * (_CUT + abs(Fraction(law.shaping, 2**32) - shaping) * _LARGEST)
    drift, none = aim + cut / shaping, 0 * sizes
    pull = shaping * (drift + aim) + cut
    blocks: dict[str, Any] = {"error": drift, "carry": steps * edges, "pull": pull}
    doubt = c.layout.each(change=list(none), move=list(none), **blocks)
    errors = steps * sums + steps * edges + np.abs(_exact(c.K)) @ np.array(doubt)
    for k, error in enumerate(errors):
        check_error(c, k, error, "tune with the rig's own sensors and actuators")
    return IntegerTracking(
        law,
        errors.astype(float),
        controller.law,
        zeros=np.array([sensor.low + sensor.step / 2 for sensor in sensors]),
        units=units.astype(float),
        tops=np.array([s.top * stride << w for s, w in zip(sensors, widens, strict=True)], float),
        move_units=move_units.astype(float),
        doubt=np.array([*doubt, *drift], float),
    )


def _exact(values: ArrayLike) -> NDArray[Any]:
    array = np.asarray(values, dtype=np.float64)
    return np.array([Fraction(each) for each in array.ravel().tolist()]).reshape(array.shape)


def _slopes(controller: Controller, units: NDArray[Any], move_units: NDArray[Any]) -> NDArray[Any]:
    """Return K on the board's own entries, in the order of ``Channel.gains``.

    An error is the newest change plus the gap, so only one gain has to wait for the sample.
    """
    K, count = _exact(controller.K), len(units)
    error, change, move, carry, pull = (
        K[:, controller.layout.span(name)] for name in ("error", "change", "move", "carry", "pull")
    )
    columns = []
    for j in range(count):
        changes = change[:, j::count] if change.size else 0 * error[:, [j]]
        outputs = np.c_[changes[:, 0] + error[:, j], error[:, j], pull[:, j]] * units[j]
        inputs = np.c_[carry[:, j], move[:, j::count]] * move_units[j]
        columns += [outputs, inputs, changes[:, 1:] * units[j]]
    return np.hstack(columns)


def _channel(
    controller: Controller, k: int, slopes: NDArray[Any], widen: int, weight: int
) -> tuple[Channel, Fraction, Fraction]:
    """Return channel k, the error of its sum and that of its edges. All are in actuator codes."""
    name, quantizer = controller.assumptions.inputs[k], controller.quantizers[k]
    actuator = controller.setup.actuators[k]
    ladder, step = move_ladder(name, quantizer, actuator.step), Fraction(actuator.step)
    shrink = 1 - Fraction(quantizer.delta)
    for lift in range(32 if weight >= 0 else 0):
        per_code = Fraction(2) ** (weight - lift)
        gains = tuple(round(slope * per_code * 2**32) for slope in slopes)
        channel = Channel(
            replace(ladder, shift=ladder.fraction - weight + lift),
            top_code=actuator.code(actuator.high),
            shrink=share(float(shrink)),
            reach=math.floor(Fraction(quantizer.reach) / step * per_code),
            widen=widen,
            lift=lift,
            weight=weight,
            gains=gains,
        )
        if channel.valid and max(map(abs, gains)) < _LARGEST:
            break
    else:
        raise InputError(f"the gain of {name} overflows a board's integers: lower it")
    rounding = sum(
        abs(Fraction(gain, 2**32) - slope * per_code) * _LARGEST + _CUT * bool(gain)
        for gain, slope in zip(gains, slopes, strict=True)
    )
    shrunk = _CUT + abs(Fraction(channel.shrink, 2**32) - shrink) * _LARGEST
    scale = shrink * 2**ladder.fraction
    edges = shrunk / shrink / per_code + edge_error(ladder, quantizer, scale / step) / scale
    return channel, rounding / per_code, edges
