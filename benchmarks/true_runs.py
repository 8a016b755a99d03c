"""Controllers judged on a true plant. Nothing here calls qddc-hil, but for the law under test.

A controller is a function ``start(reading, input)`` that returns ``law(reading, setpoint)``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from benchmarks.logged_rigs import converted
from benchmarks.sensor_rigs import SensorRig, Simulation

LOAD = 0.1  # of the input's span
SLEWING = 300  # control steps, in which an input may be at a limit after each move
WATCHED = 150  # control steps, after each settling
REACHED = 0.8  # of the way to each end of the reach


@dataclass(frozen=True)
class Promise:
    """A certificate's claims, as plain numbers. ``reach`` is the pair of setpoints within reach."""

    middle: float
    range: float
    accuracy: float
    excursion: float
    rate: float
    stride: int
    reach: tuple[float, float]

    @classmethod
    def of(cls, tuning) -> Promise:
        c = tuning.controller
        claims = (float(each[0]) for each in (c.setup.setpoint, c.region, c.accuracy, c.excursion))
        return cls(*claims, c.rate, c.assumptions.structure.stride, tuple(tuning.reach[0]))


@dataclass(frozen=True)
class Seen:
    """The largest settled ``error`` at the middle setpoint, and the ``worst`` at any with no input
    clamped. ``excursion`` is the farthest from the middle in moves within the range, and
    ``clamped`` says that one of those met a limit. An ``unstable`` loop swings on.
    """

    error: float
    worst: float
    excursion: float
    clamped: bool
    unstable: bool

    def breaks(self, promise: Promise) -> bool:
        in_range = not promise.range or (self.excursion <= promise.excursion and not self.clamped)
        return not (self.worst <= promise.accuracy and in_range)


def starter(controller):
    """Return a controller of qddc-hil's as a ``start``."""

    def start(y: float, u: float):
        law = controller.start(y, u)
        return lambda reading, setpoint: float(law(reading, setpoint)[0])

    return start


def run(rig: SensorRig, start, phases, seed: int, rest: float | None = None):
    """Return the true outputs and the inputs, from rest, over phases (samples, setpoint, load)."""
    plant = Simulation(rig, np.random.default_rng([seed, 1]))
    resting = converted(plant.rest_at(rig.setpoint if rest is None else rest), rig.limits)
    law, y, u = start(plant.read(), resting), [], []
    for samples, setpoint, plant.load in phases:
        for _ in range(samples):
            y.append(plant.y)
            # A plant that has run away stays there, so that the run can end.
            if abs(plant.y - setpoint) < 1e6 * rig.step:
                u.append(converted(law(plant.read(), setpoint), rig.limits))
                plant.apply(u[-1])
            else:
                u.append(u[-1])
    return np.array(y), np.array(u)


def checked(rig: SensorRig, start, promise: Promise, seed: int) -> Seen:
    """Go to both edges of the range, back to the middle, on under a load, and towards both ends of
    the reach.

    Each has settled once the promised rate has shrunk an error a thousandfold, or after 1,500
    steps.
    """
    settling = int(np.clip(math.ceil(math.log(1e-3) / math.log(promise.rate)), 30, 1500))
    steps = SLEWING + settling + WATCHED
    samples, middle = steps * promise.stride, promise.middle
    far = [middle + REACHED * (end - middle) for end in promise.reach]
    setpoints = np.array([middle + promise.range, middle - promise.range, middle, middle, *far])
    resting = Simulation(rig, np.random.default_rng(0)).rest_at(middle)
    # The load pushes the input away from its nearer limit.
    load = LOAD * np.ptp(rig.limits) * (1 if resting > np.mean(rig.limits) else -1)
    phases = zip([samples] * 6, setpoints, (0, 0, 0, load, 0, 0), strict=True)
    # The first sample ends a control step of its own.
    y, u = run(rig, start, [(1, middle, 0.0), *phases], seed, middle)
    means = y[1:].reshape(6, steps, promise.stride).mean(axis=2)
    errors = np.abs(means[:, -WATCHED:] - setpoints[:, None]).max(axis=1)
    limited = np.isclose(u[1:, None], rig.limits).reshape(6, samples, 2)
    late = limited[:, (SLEWING + settling // 2) * promise.stride :].any(axis=1)
    swings = np.ptp(u[1:].reshape(6, -1)[:, -WATCHED * promise.stride :], axis=1)
    return Seen(
        error=float(errors[2]),
        worst=float(errors[~late.any(axis=1)].max(initial=0.0)),
        excursion=float(np.abs(means[:2] - middle).max()),
        clamped=bool(limited[:2].any()),
        unstable=bool(
            (swings > 0.5 * np.ptp(rig.limits)).any()
            or errors.max() > 1e3 * rig.step
            or (late[2].any() and errors[2] > promise.accuracy)
        ),
    )
