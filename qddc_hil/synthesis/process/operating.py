"""The plants near one setpoint: as a linear family, and as far as an input holds them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.drives import Drive, Drives
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.plants.process_model import Process, ProcessFamily, resting_input
from qddc_hil.errors import Refusal
from qddc_hil.options import option
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.process.identified import Identified, usual_values
from qddc_hil.synthesis.process.input_shape import (
    LEAST_GAIN,
    LEAST_SLOPE,
    RARE,
    InputShape,
    levels_of,
)
from qddc_hil.synthesis.process.members import DEVIATIONS
from qddc_hil.synthesis.process.undoing import Linear, left_of

# A gap between logged levels is worth allowing for from this share of the input's span on.
_WIDE_GAP = 0.15
_FEW_LEVELS = 4  # a log with no more levels than this cannot show a valve's play
# Between the levels of a duty cycle, this factor allows for a sagging supply and for slow switches.
_FOR_A_DUTY = 1.15
UNSEEN_PLAY = 0.04  # this share of the input's span is then allowed for play
# A lag integrates a sine whose period is less than this many of its time constants.
_INTEGRATES = 1.0
# A default setpoint leaves the input this share of its span to either side, if any logged one does.
_ROOM = 0.2
# This percentage of the members is a good many.
_MANY = 20
_CANDIDATES = 201


def family_near(
    found: Identified,
    setpoint: Array,
    actuators: Sequence[Actuator],
    drives: Drives,
    evidence: Evidence,
) -> ProcessFamily:
    """Return the members as they act on the drives, at the gain that they have there."""
    inputs, duty = resting_inputs(found, actuators, setpoint), evidence.duty
    lags = evidence.lags, int(evidence.delay)
    resting = drives.of(inputs)
    linear = [_linear(found, actuators, drives, inputs, k, duty) for k in range(len(inputs))]
    slopes, gains, slack = map(np.array, zip(*linear, strict=True))
    members = _with_extremes(found)
    if not found.series.split:
        acting = resting_input(found.best, setpoint)
        rows = [[_moved(it, acting, it.scaled(slopes), resting) for it in row] for row in members]
        return ProcessFamily(tuple(map(tuple, rows)), gains, slack).with_lags(*lags)
    # Each member counts once for each side, and the side that holds the setpoint comes first.
    acting = np.array([it.steady(u) for it, u in zip(found.shapes, inputs, strict=True)])
    sides = [slice(k, k + 1) for k in ((0, 1) if resting[0] >= 0 else (1, 0))]
    both = tuple(
        _moved(it, acting, it.scaled(slopes).through(side), resting)
        for side in sides
        for it in members[0]
    )
    widest = np.array([[gains[:, 0].min(), gains[:, 1].max()]])
    return ProcessFamily((both,), widest, slack.max(keepdims=True)).with_lags(*lags)


def _moved(member: Process, acting: Array, linear: Process, resting: Array) -> Process:
    """Give ``linear`` the load with which ``resting`` does what ``acting`` does to ``member``."""
    return replace(linear, load=member.load + float(member.gains @ acting - linear.gains @ resting))


def _with_extremes(found: Identified) -> list[tuple[Process, ...]]:
    """Add to each output's members the best fit under the logged disturbances' hardest loads."""
    if not found.series.disturbances:
        return list(found.members)
    measured, rows = found.series.measured - usual_values(found.series), []
    for row, (whole, *_) in zip(found.members, found.disturbed, strict=True):
        loads = row[0].load + measured @ whole.gains[len(found.shapes) :]
        ends = np.nanmin(loads), np.nanmax(loads)
        rows.append((*row, *(replace(row[0], load=float(end)) for end in ends)))
    return rows


def _linear(
    found: Identified,
    actuators: Sequence[Actuator],
    drives: Drives,
    inputs: Array,
    k: int,
    duty: bool,
) -> Linear:
    """Return how input ``k`` acts, with room for what its log does not show.

    With ``duty`` it switches a load on and off, so there is no valve between its levels.
    """
    shape, actuator, logged = found.shapes[k], actuators[k], found.series.u[:, k]
    u, span, per_input = float(inputs[k]), actuator.high - actuator.low, 1.0
    own, row = (0, k) if found.series.split else (k, 0)
    if drives and (drive := drives.each[own]).mapped:
        resting = float(drives.of(inputs)[own])
        slope, (low, high), slack = left_of(shape, actuator, logged, drive, row, resting)
        per_input = float(np.diff(drive.knots)[np.diff(drive.values[row]) != 0].sum()) / span
    else:
        slope, (low, high), slack = _around(shape, u, logged)
    levels = levels_of(logged)
    widening = 1 + unseen_gap(levels, u) / span
    widening = min(widening, _FOR_A_DUTY) if duty else widening
    if len(levels) == 2 and not duty:
        slack = max(slack, per_input * min(UNSEEN_PLAY * span, np.diff(levels).min() / 2))
    if _hides_play(found) and not duty:
        slack = max(slack, per_input * UNSEEN_PLAY * span)
    return Linear(slope, (min(low, 1 / widening), max(high, widening)), slack)


def _hides_play(found: Identified) -> bool:
    """Say whether the plant may be integrating a sine. Play then passes for a delay, and is just
    where it makes a loop hunt most.
    """
    slowest = min(float(np.abs(member.poles).min()) for member in found.members[0])
    return bool(found.sines) and slowest * min(found.sines) < _INTEGRATES


def unseen_gap(levels: Array, u: float) -> float:
    """Return the wide gap between logged ``levels`` that ``u`` is in or next to, or else 0."""
    gaps, after = np.diff(levels), int(np.searchsorted(levels, u))
    gap = float(gaps[max(after - 2, 0) : after + 1].max())
    return gap if gap > _WIDE_GAP * np.ptp(levels) * 2 or len(levels) <= _FEW_LEVELS else 0.0


def _around(shape: InputShape, u: float, logged: Array) -> Linear:
    """Return how an input that is its own drive acts, near ``u``."""
    side = float(shape.side(u))
    slopes = shape.slopes * shape.side(shape.inputs) / side
    own = max(float(np.interp(u, shape.inputs, shape.slopes)), LEAST_SLOPE)
    doubt = DEVIATIONS * float(np.interp(u, shape.inputs, shape.doubt))
    low = max(min(slopes.min(), own - doubt) / own, LEAST_GAIN)
    # The ends of a curve may rest on a few samples.
    least, most = np.nanpercentile(logged, [RARE, 100 - RARE])
    seen = np.linspace(least, most, len(shape.inputs))
    high = max(np.interp(seen, shape.inputs, slopes).max(), own + doubt) / own
    if shape.below != 1:  # a side that is seldom used is there all the same
        high = max(high, max(shape.below, 1.0) / side * (1 + DEVIATIONS * shape.below_doubt))
    flatter = np.trapezoid(np.maximum(low - slopes / own, 0.0), shape.inputs) / 2
    sticking = (shape.dead_band * max(shape.below, 1.0) + shape.friction) / (own * side)
    return Linear(own * side, (low, high), float(flatter + shape.play + sticking))


def resting_inputs(found: Identified, actuators: Sequence[Actuator], y: Array) -> Array:
    """Return the inputs that hold the best fit at ``y``. They may be past a limit."""
    if found.series.split:
        joined = Drive.joining(found.series.inputs, actuators)
        share = _share_of_both(found, joined, found.best[0], y)
        return joined.inputs_at(np.interp(share, [0, 0.5, 1], joined.knots))[:, 0]
    inputs, acting = [], resting_input(found.best, y).tolist()
    for shape, wanted, actuator in zip(found.shapes, acting, actuators, strict=True):
        tried = np.linspace(actuator.low, actuator.high, 4 * _CANDIDATES)
        rising = np.maximum.accumulate(shape.steady(tried))
        beyond = wanted - np.clip(wanted, rising[0], rising[-1])
        inputs.append(np.interp(wanted, rising, tried) + beyond)
    return np.array(inputs)


def _share_of_both(found: Identified, joined: Drive, plant: Process, y: Array) -> Array:
    """Return where two inputs hold ``plant`` at each ``y``: at 0 the second is full on, at a half
    both are off, and at 1 the first is full on. Beyond those it is −1 or 2.
    """
    shares = np.linspace(0, 1, 4 * _CANDIDATES + 1)
    inputs = joined.inputs_at(np.interp(shares, [0, 0.5, 1], joined.knots))
    acting = plant.gains @ [it.steady(u) for it, u in zip(found.shapes, inputs, strict=True)]
    way = np.sign(acting[-1] - acting[0])
    needed = way * (plant.denominator[-1] * y - plant.load)
    rising = np.maximum.accumulate(way * acting)
    return np.asarray(np.interp(needed, rising, shares, left=-1.0, right=2.0))


def check_opposed(found: Identified, actuators: Sequence[Actuator]) -> None:
    """Refuse two inputs for one output that push it the same way."""
    series = found.series
    if series.split:
        ways = np.sign(found.best[0].gains) * Drive.joining(series.inputs, actuators).ways
        if ways[0] != ways[1]:
            raise Refusal(
                "no-gain",
                f"{' and '.join(series.inputs)} both {'raise' if ways[0] > 0 else 'lower'} "
                f"{series.outputs[0]}, and two inputs for one output must work against each other. "
                f"Drive one of them, and name the other in {option('disturbances')}.",
            )


def headroom(found: Identified, actuators: Sequence[Actuator], y: Array) -> Array:
    """Return how near its limit the tightest input is, as a share of its span, at rest at each row
    of ``y``. It is negative past a limit.

    That is for the best fit, unless a good many members leave less. Those that differ most only do
    so far from the data.
    """
    if found.series.split:
        joined = Drive.joining(found.series.inputs, actuators)
        share = np.array([_share_of_both(found, joined, it, y[:, 0]) for it in found.members[0]])
        rooms = np.minimum(share, 1 - share)
    else:
        rooms = _rooms(found, actuators, y)
    return np.asarray(np.minimum(rooms[0], np.percentile(rooms, _MANY, axis=0)))


def _rooms(found: Identified, actuators: Sequence[Actuator], y: Array) -> Array:
    count, outputs = max(map(len, found.members)), y.shape[1]
    acting = np.empty((count, *y.shape))
    for index in range(count):
        plant = [row[index % len(row)] for row in found.members]
        origin, *others = (
            resting_input(plant, at) for at in y[0] + np.eye(outputs + 1, outputs, -1)
        )
        acting[index] = origin + (y - y[0]) @ (np.array(others) - origin)
    rooms = np.ones(acting.shape[:2])
    shares = np.linspace(0, 1, _CANDIDATES)
    for k, (shape, actuator) in enumerate(zip(found.shapes, actuators, strict=True)):
        inputs = np.linspace(actuator.low, actuator.high, _CANDIDATES)
        rising = np.maximum.accumulate(shape.steady(inputs))
        share = np.interp(acting[..., k], rising, shares, left=-1.0, right=2.0)
        rooms = np.minimum(rooms, np.minimum(share, 1 - share))
    return rooms


def default_setpoint(
    found: Identified, given: Array, usual: Array, limits: Array, actuators: Sequence[Actuator]
) -> Array:
    """Fill the NaNs of ``given`` with the logged outputs nearest ``usual`` that leave the inputs
    room, inside the outputs' ``limits``.
    """
    y, logged = found.series.y, found.series.logged
    known = y[np.isfinite(y[:, 0])]
    between = np.linspace(logged[:, 0], logged[:, 1], 100)
    tried = np.vstack([usual, known[:: max(len(known) // 500, 1)], between])
    tried = np.where(np.isnan(given), tried, given)
    margin = 0.05 * np.ptp(logged, axis=1)
    inside = (tried > limits[:, 0] + margin) & (tried < limits[:, 1] - margin) | ~np.isnan(given)
    tried = tried[inside.all(axis=1) | (np.arange(len(tried)) == 0)]
    room = headroom(found, actuators, tried)
    distances = np.abs((tried - usual) / np.ptp(logged, axis=1)).sum(axis=1)
    roomy = room >= min(_ROOM, room.max() - 0.2 * abs(room.max()))
    chosen = tried[np.argmin(np.where(roomy, distances, np.inf))]
    # A round number is easier to read.
    unit = 10 ** np.floor(np.log10(np.ptp(logged, axis=1) / 100))
    return np.where(np.isnan(given), (chosen / unit).round() / (1 / unit), given)
