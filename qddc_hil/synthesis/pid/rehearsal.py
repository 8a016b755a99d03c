"""PIDs in time, by their firmware's own rules at the limits, with no noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.controllers.pid.target import Target
from qddc_hil.filters import convolved, divided
from qddc_hil.synthesis.loop.rehearsal import Runs
from qddc_hil.synthesis.pid.plants import PidPlants, SampledStack

# A PID far quicker than its loop is rehearsed in longer steps, of up to so many radians of that.
_COARSEST = 0.04
_SETTLES = 24.0  # a rehearsal lasts this many radians of the crossover
_TAILS = 4.0  # and this many time constants of the integral's slow approach
_FEWEST_STEPS = 60
_MOST_STEPS = 4000


@dataclass(frozen=True)
class Trials:
    """From rest at ``setpoint``, a step by ``move`` and a ``load`` on the input; and a start from
    ``cold`` with the PID's memory empty.
    """

    setpoint: float
    move: float
    load: float
    cold: float

    @property
    def near(self) -> float:
        """A trial has arrived once it stays this near the setpoint."""
        return 0.1 * abs(self.move)


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """Each trial's runs, in steps of ``period``: for each PID in turn, one on each plant."""

    step: Runs
    load: Runs
    cold: Runs
    period: float


def rehearsed(
    target: Target,
    plants: PidPlants,
    chosen: Sequence[int],
    pids: Sequence[Pid],
    trials: Trials,
    crossover: float,
) -> Rehearsal:
    """Put ``pids``, which share a period, through the trials on the ``chosen`` plants.

    ``crossover`` is per second.
    """
    period = pids[0].period
    factor = plants.coarsest(period, _COARSEST / crossover)
    stack, step = plants.at(period, factor).some(list(chosen)), period * factor
    tail = max(_approach(pid, stack) for pid in pids)
    steps = (_SETTLES / crossover + _TAILS * tail) / step + stack.waits.max()
    cold, heating = _within_time(target, stack.some([0]), trials)
    steps = int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS))

    each = len(pids) * len(chosen)
    starts = np.repeat([trials.setpoint, trials.setpoint, cold], each)
    targets = np.repeat([trials.setpoint + trials.move, trials.setpoint, trials.setpoint], each)
    runs = _run(
        target,
        stack.some(np.arange(3 * each) % len(chosen)),
        [replace(pid, period=step) for pid in pids for _ in chosen] * 3,
        starts,
        targets,
        np.repeat([0.0, trials.load, 0.0], each),
        np.repeat([False, False, True], each),
        steps + heating,
    )

    def part(index: int, count: int) -> Runs:
        rows = slice(index * each, (index + 1) * each)
        outputs, inputs = runs.outputs[rows, :count], runs.inputs[rows, :count]
        return Runs(runs.start[rows], runs.target[rows], outputs, inputs)

    return Rehearsal(part(0, steps), part(1, steps), part(2, steps + heating), step)


def _approach(pid: Pid, plants: SampledStack) -> float:
    """Return the time constant with which the integral takes over from the proportional term."""
    if not pid.ki:
        return 0.0
    rests = plants.some([0, 0]).resting_inputs(np.array([[0.0], [1.0]]))
    return float(abs((pid.kp + rests[1, 0] - rests[0, 0]) / pid.ki))


def _within_time(target: Target, best: SampledStack, trials: Trials) -> tuple[float, int]:
    """Return the cold start, and the steps that it takes to the setpoint at the input's limit.

    One that takes too long starts nearer. Until it leaves its limit, it would do the same.
    """
    rig, way = target.rig, trials.setpoint - trials.cold
    if not way:
        return trials.cold, 0
    push = (rig.high if way * rig.sign > 0 else rig.low) - best.resting_inputs(
        np.array([[trials.cold]])
    )[0, 0]
    A, B = (each[0, :, 0, 0] for each in best.terms)
    shares = divided(convolved(np.full(_MOST_STEPS, push), B), np.r_[1.0, -A]) / way
    if shares.max() >= 1:
        return trials.cold, int(np.argmax(shares >= 1))
    return trials.setpoint - way * max(float(shares.max()), 0.02), _MOST_STEPS


def _run(
    target: Target,
    plants: SampledStack,
    pids: Sequence[Pid],
    start: Array,
    setpoint: Array,
    load: Array,
    cold: Array,
    steps: int,
) -> Runs:
    """Run each PID on its own plant, which has rested at its ``start``."""
    (na, nb), rows = plants.orders, np.arange(len(pids))[:, None]
    A, B = (each[..., 0, 0] for each in plants.terms)
    resting = plants.resting_inputs(start[:, None])[:, 0]
    # With no integral action, nothing can have filled the memory with the resting input.
    memory = target.start(pids, start, resting, cold | np.array([not pid.ki for pid in pids]))
    # Outputs and acting inputs are kept less their values at rest, after so many steps of that.
    before = nb + int(plants.waits.max())
    outputs, acting = np.zeros((len(pids), na + steps)), np.zeros((len(pids), before + steps))
    felt = before - plants.waits[:, None] - np.arange(nb)
    inputs, oldest_first = np.empty((len(pids), steps)), A[:, ::-1]
    for step in range(steps):
        latest = outputs[:, step : step + na]
        inputs[:, step] = u = target.command(memory, start + latest[:, -1], setpoint)
        acting[:, before + step] = u + load - resting
        y = (oldest_first * latest).sum(axis=1) + (B * acting[rows, felt + step]).sum(axis=1)
        outputs[:, step + na] = np.minimum(np.maximum(y, -1e60), 1e60)
    y = outputs[:, na - 1 : -1] + start[:, None]
    return Runs(start[:, None], setpoint[:, None], y[..., None], inputs[..., None])


def arrived(runs: Runs, near: float) -> NDArray[np.bool_]:
    """Say of each run whether its last quarter is within ``near`` of its target."""
    last = runs.distances[:, -math.ceil(runs.outputs.shape[1] / 4) :]
    return np.asarray(last.max(axis=(1, 2)) <= near)
