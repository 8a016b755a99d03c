"""How a tuned loop follows a ramp, and what its measured disturbances do to it. Both are rehearsed
with no limit in the way.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.digits import rounded
from qddc_hil.synthesis.loop.fed import Answer, FedLoop, course_of, pushes_of, staleness
from qddc_hil.synthesis.process.identified import Identified

# A disturbance that is never still leaves an error of about this many times that percentile.
_PEAK, _MOSTLY = 1.5, 80


@dataclass(frozen=True, eq=False)
class Ramps:
    """Each output follows a ramp ``lag`` seconds behind, on the best fit.

    ``steepest`` has each output's ramps down and up, per second, that take an input to its limit at
    the setpoint. ``answers`` are those to each output's ramp of 1 per control step.
    """

    lag: Array
    steepest: Array
    answers: list[Answer] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Disturbance:
    """What one measured disturbance does to each output of the best fit.

    ``gain`` is its lasting effect with no feedback. ``error`` is the largest over its logged
    course, and ``unmeasured`` is that if it were not ``fed`` forward. ``lasting`` is the part that
    never settles. ``answers`` are those to a unit step, as it is and unmeasured, and ``step`` is
    a usual one.
    """

    name: str
    fed: bool
    gain: Array
    error: Array
    unmeasured: Array
    lasting: Array = field(repr=False)
    step: float = field(repr=False)
    answers: tuple[Answer, Answer] = field(repr=False)


def ramps_of(c: Controller, loop: FedLoop, period: float) -> Ramps:
    """Rehearse a ramp of each setpoint, for control steps of ``period``."""
    stride, setup, count = c.tracking_law.stride, c.core.setup, len(c.K)
    rooms = np.array([(it.low, it.high) for it in setup.actuators]).T - setup.operating_input
    answers = [_fed(c, loop, loop.to_ramp(j), j, loop.step_from(1)) for j in range(count)]
    behind = loop.stage.steps - np.array([it.outputs[0, -1, j] for j, it in enumerate(answers)])
    efforts = loop.plants.ramp_inputs
    with np.errstate(divide="ignore"):
        allowed = [
            np.abs(np.where(way * efforts > 0, rooms[1], rooms[0]) / efforts).min(axis=1) * way
            for way in (-1, 1)
        ]
    # A mean of readings is older than the last of them.
    lags = (behind - (stride - 1) / 2 / stride) * period
    return Ramps(lags, np.column_stack(allowed) / period, answers)


def disturbances_of(c: Controller, loop: FedLoop, found: Identified) -> list[Disturbance]:
    """Rehearse each disturbance that the fit has."""
    series, stride, rehearsed = found.series, c.tracking_law.stride, []
    plant = [row[0] for row in found.disturbed]
    best = FedLoop(loop.stage, loop.plants.some([0]), loop.K, loop.shaping)
    for index, name in enumerate(series.disturbances):
        assert c.feed is not None
        place, signal = len(found.shapes) + index, c.feed.disturbances.index(name)
        plain = best.to_disturbance(plant, place, stride, stride // 2 + staleness(c.setup))
        fed = _fed(c, best, plain, len(c.K) + signal, best.pulse_at(1))
        logged = series.measured[np.isfinite(series.y[:, 0]), index][::stride]
        errors, unmeasured = (np.abs(course_of(it.outputs[0], logged)) for it in (fed, plain))
        gains = np.array([row.gains[place] / row.denominator[-1] for row in plant])
        sizes = errors.max(axis=0), unmeasured.max(axis=0)
        step = rounded(float(np.ptp(logged)) / 2, 1)
        lasting = np.minimum(_PEAK * np.percentile(errors, _MOSTLY, axis=0), sizes[0])
        rehearsed.append(
            Disturbance(name, c.feed.fed[signal], gains, *sizes, lasting, step, (fed, plain))
        )
    return rehearsed


def _fed(c: Controller, loop: FedLoop, plain: Answer, signal: int, values: Array) -> Answer:
    if c.feed is None:
        return plain
    return plain.plus(
        loop.to_pushes(pushes_of(c.feed.shares[signal], c.feed.taps[:, signal], values))
    )
