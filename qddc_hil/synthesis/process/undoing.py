"""Drives that undo what was found of the inputs, and what is left of that once they have."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.drives import ROUNDING, Drive, Drives, off_and_on
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.synthesis.process.identified import Identified
from qddc_hil.synthesis.process.input_shape import LEAST_GAIN, LEAST_SLOPE, RARE, InputShape
from qddc_hil.synthesis.process.members import DEVIATIONS

# A drive jumps over this share of a dead band, and that share of dry friction. More would make a
# loop hunt wherever they are smaller than in the log.
_OF_DEAD_BAND, _OF_FRICTION = 0.92, 0.8
_STEEP = 8.0  # it crosses them this many times as steeply as it goes on
_WORTH = 0.01  # a smaller share of the input's span is not worth crossing
_AT_REST = 0.02  # nor is a band whose middle is farther than this share from the input's zero
_CURVE_KNOTS = 7  # for one input; two that share a drive have fewer
# An undone gain may be off by this factor, and a dead band by that share, however sure the fit is.
_ALWAYS, _BAND_DOUBT = 1.1, 0.15
# A curve may stand for another flaw. So this power of what is done against it is allowed for too.
_DISTRUST = 0.25
_SURELY_BENT = 1.15  # a curve is undone if its slopes surely differ by this ratio
_POINTS = 400


class Linear(NamedTuple):
    """An input acts as ``slope`` times its drive, by a further factor within ``gains``, and up to
    ``slack`` of the drive off.
    """

    slope: float
    gains: tuple[float, float]
    slack: float


def drives_for(found: Identified, actuators: Sequence[Actuator], resting: Array) -> Drives:
    """Return the drives, each in the units of its input at ``resting``."""
    names, shapes = found.series.inputs, list(map(as_sure, found.shapes, found.series.u.T))
    if found.series.split:
        return Drives((_shared(found, shapes, actuators, resting),), tuple(actuators))
    each = []
    for name, shape, actuator, u in zip(names, shapes, actuators, resting.tolist(), strict=True):
        # An owner's dead zone is for the input's moves, which a map would make smaller.
        if actuator.dead_zone or not (_jump(shape, actuator) or shape.bent or shape.below != 1):
            each.append(Drive.plain(name, actuator))
            continue
        rest = float(np.clip(shape.neutral, actuator.low, actuator.high))
        inputs, knots, crossing = _undone(shape, actuator, rest, _CURVE_KNOTS)
        scale = _slope_at(shape, u)
        crossed = rest + crossing / scale
        each.append(Drive.through(name, [actuator], rest + knots / scale, inputs[None], crossed))
    return Drives(tuple(each), tuple(actuators)) if any(it.mapped for it in each) else Drives()


def as_sure(shape: InputShape, logged: Array) -> InputShape:
    """Return ``shape`` with no curve, unless the log is sure of one where it mostly was."""
    least, most = np.nanpercentile(logged, [RARE, 100 - RARE])
    usual = np.linspace(least, most, len(shape.inputs))
    slopes, doubts = (np.interp(usual, shape.inputs, it) for it in (shape.slopes, shape.doubt))
    sure = (slopes - DEVIATIONS * doubts).max() > _SURELY_BENT * (
        slopes + DEVIATIONS * doubts
    ).min()
    return shape if sure else replace(shape, curve=shape.inputs)


def _shared(
    found: Identified, shapes: Sequence[InputShape], actuators: Sequence[Actuator], resting: Array
) -> Drive:
    """The first input has the positive side."""
    names, gains = found.series.inputs, np.abs(found.best[0].gains)
    offs = [off_and_on(*each)[0] for each in zip(names, actuators, strict=True)]
    own = int(resting[1] != offs[1])
    sides = []
    for shape, actuator, off, gain in zip(shapes, actuators, offs, gains, strict=True):
        inputs, knots, crossing = _undone(shape, actuator, off, _CURVE_KNOTS // 2)
        scale = gains[own] * _slope_at(shapes[own], float(resting[own])) / gain
        outwards = np.argsort(np.abs(knots))
        sides.append((inputs[outwards], np.abs(knots[outwards]) / scale, np.ptp(crossing) / scale))
    (first, above, up), (second, below, down) = sides
    values = [
        np.r_[np.full(len(second) - 1, offs[0]), first],
        np.r_[second[::-1], np.full(len(first) - 1, offs[1])],
    ]
    knots = np.r_[-below[:0:-1], above]
    crossing = np.array([-down, 0.0, up])
    return Drive.through(" − ".join(names), actuators, knots, np.array(values), crossing)


def _undone(
    shape: InputShape, actuator: Actuator, rest: float, curve_knots: int
) -> tuple[Array, Array, Array]:
    """Return inputs, the drive at each, and the drives at which the crossing begins, rests and
    ends. All drives count from the input ``rest``.
    """
    low, high, jump = actuator.low, actuator.high, _jump(shape, actuator)
    crossed = np.clip(rest + jump * np.array([-1, 0, 1]), low, high)
    inputs = np.r_[low, crossed, high]
    if shape.bent:
        bends = np.linspace(shape.inputs[0], shape.inputs[-1], curve_knots).clip(low, high)
        apart = np.abs(bends[:, None] - inputs).min(axis=1) > 0.04 * (high - low)
        inputs = np.r_[inputs, bends[apart & (np.abs(bends - rest) > jump)]]
    inputs = np.unique(inputs)
    between = np.linspace(inputs[:-1], inputs[1:], 21)[1:-1]
    slopes = _undone_slopes(shape, between).mean(axis=0)
    slopes /= np.where(np.abs(between.mean(axis=0) - rest) < jump, _STEEP, 1.0)
    knots = np.r_[0.0, np.cumsum(slopes * np.diff(inputs))]
    knots -= np.interp(rest, inputs, knots)
    return inputs, knots, np.interp(crossed, inputs, knots)


def _jump(shape: InputShape, actuator: Actuator) -> float:
    """Return how far the input is taken from its rest at once."""
    jump = _OF_DEAD_BAND * shape.dead_band + _OF_FRICTION * shape.friction
    span, zero = actuator.high - actuator.low, np.clip(0.0, actuator.low, actuator.high)
    return jump if jump > _WORTH * span and abs(shape.neutral - zero) < _AT_REST * span else 0.0


def _undone_slopes(shape: InputShape, u: Array) -> Array:
    """Beyond the log, a curve is not taken to be flatter than it is on the whole."""
    slopes = np.maximum(np.interp(u, shape.inputs, shape.slopes), LEAST_SLOPE)
    unseen = (u < shape.inputs[0]) | (u > shape.inputs[-1])
    return shape.side(u) * (np.where(unseen, np.maximum(slopes, 1), slopes) if shape.bent else 1)


def _slope_at(shape: InputShape, u: float) -> float:
    return float(_undone_slopes(shape, np.clip([u], *shape.inputs[[0, -1]]))[0])


def left_of(
    shape: InputShape, actuator: Actuator, logged: Array, drive: Drive, row: int, resting: float
) -> Linear:
    """Return how the input in this ``row`` of ``drive`` acts, if that rests at ``resting``.

    The drive may be one that was made from another log.
    """
    rises = np.diff(drive.values[row]) / np.diff(drive.knots)
    middles = (drive.knots[:-1] + drive.knots[1:]) / 2
    crosses = (middles > drive.crossing[0]) & (middles < drive.crossing[1])
    steep, plain = (rises != 0) & crosses, (rises != 0) & ~crosses
    plain = plain if plain.any() else steep
    count = _POINTS // np.count_nonzero(plain)
    drives = np.linspace(drive.knots[:-1][plain], drive.knots[1:][plain], count + 2)[1:-1].T.ravel()
    u, rise = drive.inputs_at(drives)[row], np.repeat(np.abs(rises[plain]), count)
    curve, per_curve = np.interp(u, shape.inputs, shape.slopes), shape.side(u) * rise
    at = int(np.abs(drives - resting).argmin())
    own = max(curve[at], LEAST_SLOPE) * per_curve[at]
    ratios = curve * per_curve / own
    doubts = np.interp(u, shape.inputs, shape.doubt) * per_curve / own
    doubts = DEVIATIONS * (
        doubts + ratios * shape.below_doubt * (shape.side(u) != shape.side(u[at]))
    )
    # The ends of a curve may rest on a few samples.
    least, most = np.nanpercentile(logged, [RARE, 100 - RARE])
    here = np.arange(len(u)) == at
    seen, known = (u >= least) & (u <= most), (u >= shape.inputs[0]) & (u <= shape.inputs[-1])
    seen, known = seen | here, known | here
    against = np.maximum(per_curve / per_curve[at], 1.0)[known].max() ** _DISTRUST
    low = min(ratios[known].min(), (ratios - doubts)[seen].min(), 1.0) / _ALWAYS
    high = max((ratios + doubts)[seen].max(), 1.0) * max(_ALWAYS, against)
    low, widths = max(low, LEAST_GAIN), np.repeat(np.diff(drive.knots)[plain] / count, count)
    flatter = float(np.maximum(low - ratios, 0.0)[known] @ widths[known]) / 2

    # Each side of the crossing is off the line by what it jumps too far, or not far enough.
    beside = [rise[np.abs(drives - end).argmin()] for end in drive.crossing]
    sizes = np.diff(drive.knots)[steep], np.abs(np.diff(drive.values[row]))[steep]
    crossed = list(zip(*sizes, strict=True)) or [(0.0, 0.0)]
    off = max(
        max(abs((jump - shape.dead_band) / near - width), width)
        for (width, jump), near in zip(crossed, beside[-len(crossed) :], strict=True)
    )
    sticking = (_BAND_DOUBT * shape.dead_band + shape.friction) / min(beside)
    rounding = (shape.play + ROUNDING * actuator.step) / rise.min()
    slack = float(flatter + off + sticking + rounding)
    return Linear(float(own * drive.ways[row]), (float(low), float(high)), slack)
