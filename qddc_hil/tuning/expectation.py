"""The error that an owner will see once the loop has settled. It is an estimate, and no bound."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.drives import Drives
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.matrix_stacks import product
from qddc_hil.synthesis.loop.frequency import Loops
from qddc_hil.synthesis.process.identified import Identified
from qddc_hil.synthesis.process.residuals import Spectrum

# The largest error of a long run is about this many deviations.
PEAK = 3.5
_HUNTING = 0.2  # a loop hunts by about this share of what a load the size of its slack would do
_RESTLESS = 0.55  # through play it keeps hunting, and so it does wherever the plant is unstable
_UNDONE = 0.5  # this share of the hunting is left where a drive crosses a dead band


def expected_error(
    setup: SizedSetup,
    loops: Loops,
    read: Callable[[Spectrum, Array], Array],
    noise: Sequence[Spectrum],
    hunted: Array,
) -> Array:
    """Return each output's largest error at rest, on the first plant of ``loops``.

    The part of the ``noise`` that a sensor adds only reaches the true output through the loop.
    ``read`` gives its power in what the law reads, at some frequencies per step. Each input hunts
    by as much as its entry of ``hunted``.
    """
    frequencies = loops.grid.frequencies
    from_load = product(loops.grid.responses[0], loops.S[0, 0])
    followed = product(from_load, loops.law[0, 0])
    rejected = np.eye(len(noise)) - followed
    sensed = np.array([read(each.of_sensor, frequencies) for each in noise]).T
    disturbing = np.array([read(each, frequencies) for each in noise]).T - sensed
    steps = np.array([max(each.step, each.dead_zone) for each in setup.actuators])
    power = _passed(followed, sensed) + _passed(rejected, disturbing)
    power += _passed(from_load, np.broadcast_to(steps**2 / 4, sensed.shape))
    deviations = np.sqrt(np.trapezoid(power, frequencies, axis=0) / math.pi)
    hunting = np.abs(from_load).max(axis=0) @ hunted
    pairs = zip(setup.sensors, noise, strict=True)
    rounding = np.array([_unseen(sensor.radius, each.of_sensor) for sensor, each in pairs])
    return np.asarray(np.sqrt((PEAK * deviations) ** 2 + hunting**2 + rounding**2))


def hunting_of(found: Identified, drives: Drives, resting: Array) -> Array:
    """Return the load that does as much as the hunting of each drive, about this rest."""
    inputs, loads = drives.unrounded(resting), []
    for k, (shape, u) in enumerate(zip(found.shapes, inputs.tolist(), strict=True)):
        within = abs(u - shape.neutral) < 1.5 * shape.dead_band
        sticking, rounding = shape.friction + shape.dead_band * within, 0.0
        if drives and (drive := drives.each[k % len(resting)]).mapped:
            rounding = drives.actuators[k].step / 2
            if drive.crossing[0] < drive.crossing[1]:
                sticking = shape.friction + _UNDONE * shape.dead_band * within
        share = _RESTLESS if found.unstable else _HUNTING
        loads.append(_RESTLESS * (shape.play + rounding) + share * sticking)
    return np.asarray(np.reshape(loads, (len(resting), -1)).max(axis=1))


def _passed(responses: NDArray[Any], power: Array) -> Array:
    return np.asarray(np.einsum("fij,fj->fi", np.abs(responses) ** 2, power))


def _unseen(radius: float, noise: Spectrum) -> float:
    """Return how far the output may rest from a reading that is exactly its setpoint.

    Scatter makes a mean of readings see within a step of the sensor. So does a counter.
    """
    level, step = float(noise.power[-1]), 2 * radius
    if not radius or noise.counted:
        return 0.0
    scatter = max(level - step**2 / 12, 0.0)
    return radius * math.exp(-(math.pi**2) * scatter / step**2)
