"""The first move of an input: as small as still shows which way it acts, and how late."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.runtime.experiment.budget import Budget
from qddc_hil.runtime.experiment.watch import LISTEN, Watch

# The pulse would reach the input's limit in this many samples.
_SLOW_RAMP = 3000
# A drive that pushes both ways, and is sampled within this period, is taken to have no long dead
# time to hide a steep pulse behind. So its ramp is shorter.
_QUICK_PERIOD = 0.025
_QUICK_RAMP = 300
# The output should move by at least this share of its room.
_VISIBLE = 0.01
_BESIDE_A_DISTURBANCE = 0.3  # or by this share, where a measured disturbance may have moved it
# A ramp would spend the budget at low power, where a dead band or a slow rig shows nothing. So once
# it has spent the first share, it grows so as to reach the limit for the second.
_GENTLE_SHARE = 0.08
_RISING_SHARE = 0.3
# With the budget spent, a late answer is awaited for this many times its seconds, and samples.
_WAIT_BUDGETS = 1.5
_WAIT_SAMPLES = 20
# A reading that is too blurred for its room is smoothed over this many samples, and heard longer.
_RIPPLE_MEMORY = 4.0
_RIPPLE_SAMPLES = 72


class Answer(NamedTuple):
    """``sign`` is that of the output's move under a rising input. ``size`` is the signed pulse that
    moved it by ``swing``, and ``lag`` the samples for which it went on after the pulse.
    ``effort`` is the sum of the pulse's size over its samples.
    """

    sign: float
    size: float
    swing: float
    lag: int
    effort: float


def first_pulse(
    watch: Watch,
    actuator: Actuator,
    start: float,
    room: float,
    budget: Budget,
    gauges: Sequence[Watch],
    free: float,
) -> Generator[float, None, Answer | None]:
    """Yield one input per sample. Return None if the ``budget`` buys no answer.

    A drift may fade or gather speed by itself, and so looks like an answer at first. So the pulse
    is taken away again, and only counts for what the output did beyond its slopes before and after.
    So may a disturbance. If any of their ``gauges`` has moved, a larger answer is asked for, though
    well within the distance that the output is ``free`` to go either way.
    """
    for _ in range(LISTEN):
        yield start
    dt = budget.dt
    quick = dt <= _QUICK_PERIOD and actuator.headroom(start) > (actuator.high - actuator.low) / 4
    watch.memory = 1.0 if quick and watch.scatter < watch.resolution else 2.0 if quick else 3.0
    if watch.blur > room / 2:
        yield from _hear_ripple(watch, start)
    drift, doubt = watch.trend(0)
    if abs(drift) < 4 * doubt:
        drift = 0.0
    else:
        drift = (yield from _steady(watch, start, 0, 2 * LISTEN)) or 0.0
    reach = max(actuator.high - start, actuator.low - start, key=abs)
    ramp, level = _QUICK_RAMP if quick else _SLOW_RAMP, 0.0
    growth = 1 + dt / (_RISING_SHARE * budget.seconds)
    patience = max(_WAIT_BUDGETS * budget.seconds / dt, _WAIT_SAMPLES)
    visible = max(2 * watch.blur, _VISIBLE * room)
    pulses = 0
    while True:
        pulses += 1
        first = end = len(watch.readings)
        size, effort, way = 0.0, 0.0, 0
        lows = {1: math.inf, -1: math.inf}
        while not way:
            if budget.share < 1:
                hurried = level * growth if budget.share > _GENTLE_SHARE else 0.0
                level = min(max(level + 1 / ramp, hurried), 1.0)
                size = reach * level
                effort += abs(size)
                yield start + size
                end = len(watch.readings)
            elif size and len(watch.readings) < end + patience:
                yield start
            else:
                return None
            for each in lows:
                gone = each * watch.y - max(each * drift, 0) * (len(watch.readings) - first)
                lows[each] = min(lows[each], gone)
                way = each if gone - lows[each] > visible else way
        before = drift
        # A dead time is no longer than the pulse was, so the wait is at least that long. After a
        # pulse that did not count it is longer, or a motor that coasts would pass for a drift.
        after = yield from _steady(watch, start, first, pulses * (end - first), (way, visible))
        drift = before if after is None else after
        moves = {each: _move(watch, first, each, max(each * before, each * drift)) for each in lows}
        way = -way if moves[-way][0] > 2 * moves[way][0] and after is not None else way
        swing, reached = moves[way]
        plain = _BESIDE_A_DISTURBANCE * min(room, free)
        if visible < plain and any(map(_has_moved, gauges)):
            visible, pulses = plain, 0
        elif swing > visible / 2:
            sign = way * math.copysign(1.0, size)
            return Answer(sign, size, min(swing, room), max(reached - end, 2), effort)


def _has_moved(gauge: Watch) -> bool:
    return bool(gauge.readings and np.ptp(gauge.readings) > 2 * gauge.blur)


def _hear_ripple(watch: Watch, u: float) -> Generator[float, None, None]:
    """Smoothing takes out far more of a ripple than of scatter. So smooth more, and put the scatter
    at what would leave as much as is left.
    """
    watch.memory = watch.least_memory = _RIPPLE_MEMORY
    smoothed = []
    for _ in range(_RIPPLE_SAMPLES):
        yield u
        smoothed.append(watch.y)
    late, times = smoothed[_RIPPLE_SAMPLES // 3 :], np.arange(_RIPPLE_SAMPLES // 3, _RIPPLE_SAMPLES)
    left = float(np.std(late - np.polyval(np.polyfit(times, late, 2), times)))
    watch.scatter = min(watch.scatter, left * math.sqrt(2 * watch.memory))


def _move(watch: Watch, first: int, way: int, slope: float) -> tuple[float, int]:
    """Return how far the output went ``way`` beyond ``slope``, and the sample by which it had gone
    most of that. A move that is small beside the slope's own counts for nothing.
    """
    values = way * np.array(watch.readings[first:])
    values = np.convolve(values, np.ones(3) / 3, "valid") if watch.memory > 1 else values
    beyond, plain = (
        each - np.minimum.accumulate(each)
        for each in (values - slope * np.arange(len(values)), values)
    )
    swing = float(beyond.max()) * (beyond.max() > 0.25 * abs(slope) * len(values))
    rise = plain if slope < 0 else beyond
    return min(swing, float(rise.max())), first + int(np.argmax(rise >= 0.8 * rise.max()))


def _steady(
    watch: Watch, u: float, first: int, least: int, answer: tuple[int, float] | None = None
) -> Generator[float, None, float | None]:
    """Hold ``u`` until the output's slope has stopped changing, and return that slope.

    ``answer`` is the way that the output has just gone, and how far. If it comes half of that back,
    it was plainly no drift, and None is returned at once.
    """
    since, length, farthest = len(watch.readings), max(math.ceil(least / 3), 4), -math.inf
    while True:
        while len(watch.readings) < since + 3 * length:
            yield u
            if answer is not None:
                farthest = max(farthest, answer[0] * watch.y)
                if answer[0] * watch.y < farthest - answer[1] / 2:
                    return None
        (before, doubt), (latest, _) = watch.trend(-2 * length, -length), watch.trend(-length)
        travel, elapsed = np.ptp(watch.readings[first:]), len(watch.readings) - first
        # Whatever change is left must add up to little, over as long again.
        steady = max(abs(latest - before), doubt) * elapsed < 0.3 * travel + watch.resolution
        if steady or length > _SLOW_RAMP / 2:
            if abs(latest - before) < 4 * doubt:  # so it is one slope, and both parts tell of it
                latest, doubt = watch.trend(-2 * length)
            return latest if abs(latest) > 3 * doubt else 0.0
        length = math.ceil(1.3 * length)
