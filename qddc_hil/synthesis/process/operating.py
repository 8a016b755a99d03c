"""The plants near one setpoint: as a linear family, and as far as an input holds them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.plants.process_model import Process, ProcessFamily, resting_input
from qddc_hil.synthesis.process.identified import Identified
from qddc_hil.synthesis.process.input_shape import LEAST_SLOPE, InputShape, levels_of
from qddc_hil.synthesis.process.members import DEVIATIONS

# No gain of a family is below this share of the gain at the setpoint. Where a curve is flatter
# still, the difference counts as slack.
_LEAST_GAIN = 0.4
# Inputs beyond this percentile of a log are rare.
_RARE = 5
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
    found: Identified, setpoint: Array, actuators: Sequence[Actuator], duty: bool = False
) -> ProcessFamily:
    """Return the members as they act on the commanded inputs, at the gain that they have there.

    With ``duty`` each input switches a load on and off, so there is no valve between its levels.
    """
    resting = commanded(found.shapes, resting_input(found.best, setpoint), actuators)
    slopes = np.ones(len(resting))
    gains = np.ones((len(resting), 2))
    slack = np.zeros(len(resting))
    for k, (shape, actuator) in enumerate(zip(found.shapes, actuators, strict=True)):
        u, span = float(resting[k]), actuator.high - actuator.low
        slopes[k], gains[k], slack[k] = _around(shape, u, found.series.u[:, k])
        levels = levels_of(found.series.u[:, k])
        widening = 1 + unseen_gap(levels, u) / span
        widening = min(widening, _FOR_A_DUTY) if duty else widening
        gains[k] = min(gains[k, 0], 1 / widening), max(gains[k, 1], widening)
        if duty:
            continue
        if len(levels) == 2:
            slack[k] = max(slack[k], min(UNSEEN_PLAY * span, np.diff(levels).min() / 2))
        if _hides_play(found):
            slack[k] = max(slack[k], UNSEEN_PLAY * span)
    acting = resting_input(found.best, setpoint)

    def linear(member: Process) -> Process:
        load = member.load + float(member.gains @ (acting - slopes * resting))
        return replace(member.scaled(slopes), load=load)

    return ProcessFamily(tuple(tuple(map(linear, row)) for row in found.members), gains, slack)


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


def _around(shape: InputShape, u: float, logged: Array) -> tuple[float, tuple[float, float], float]:
    """Return the curve's slope at ``u``, the range of its slopes over that, and the slack."""
    own = max(float(np.interp(u, shape.inputs, shape.slopes)), LEAST_SLOPE)
    doubt = DEVIATIONS * float(np.interp(u, shape.inputs, shape.doubt))
    low = max(min(shape.slopes.min(), own - doubt) / own, _LEAST_GAIN)
    # The ends of a curve may rest on a few samples.
    least, most = np.nanpercentile(logged, [_RARE, 100 - _RARE])
    seen = np.linspace(least, most, len(shape.inputs))
    high = max(np.interp(seen, shape.inputs, shape.slopes).max(), own + doubt) / own
    flatter = np.trapezoid(np.maximum(low - shape.slopes / own, 0.0), shape.inputs) / 2
    return own, (low, high), float(flatter + shape.play + (shape.dead_band + shape.friction) / own)


def commanded(shapes: Sequence[InputShape], acting: Array, actuators: Sequence[Actuator]) -> Array:
    """Return the inputs that act as ``acting`` once they are steady. They may be past a limit."""
    found = []
    for shape, wanted, actuator in zip(shapes, acting.tolist(), actuators, strict=True):
        inputs = np.linspace(actuator.low, actuator.high, 4 * _CANDIDATES)
        rising = np.maximum.accumulate(shape.steady(inputs))
        beyond = wanted - np.clip(wanted, rising[0], rising[-1])
        found.append(np.interp(wanted, rising, inputs) + beyond)
    return np.array(found)


def headroom(found: Identified, actuators: Sequence[Actuator], y: Array) -> Array:
    """Return how near its limit the tightest input is, as a share of its span, at rest at each row
    of ``y``. It is negative past a limit.

    That is for the best fit, unless a good many members leave less. Those that differ most only do
    so far from the data.
    """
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
    return np.asarray(np.minimum(rooms[0], np.percentile(rooms, _MANY, axis=0)))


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
