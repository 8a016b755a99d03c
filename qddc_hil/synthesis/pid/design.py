"""Three gains for a target: the least error after a load within margins, eased for a start from
cold, and then proven.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.controllers.pid.target import Target
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.design.margin_search import Design, MarginSearch, Task, tightened
from qddc_hil.synthesis.pid.plants import PidPlants, as_gain
from qddc_hil.synthesis.pid.rehearsal import Trials, arrived, rehearsed
from qddc_hil.synthesis.process.residuals import Spectrum

# The delays that are tried for calming the derivative, in radians of the crossover.
_SMOOTHINGS = (0.0, 0.06, 0.15, 0.3)
_SMOOTHER_IS_WORTH = 0.03  # a longer one must save this share of the error
_DERIVATIVE_IS_WORTH = 0.15  # and the derivative itself this share
_GLANCE = 8  # the iterations of a first look at a design
_FINISH = 30  # the iterations of the last look at a design
_RETREATS = 4  # a design that cannot be proven is made more cautious this many times
# A PID cannot shape its setpoint, so the integral gain is tried at these shares of the best.
_EASINGS = (1.0, 0.85, 0.7, 0.58, 0.48, 0.4, 0.33)
_FREE_FROM_COLD = 0.01  # this much overshoot of a start from cold costs nothing
_PRICE_FROM_COLD = 20.0  # each further 1% costs as much as this many percent of error
_FREE_IN_A_STEP = 0.2  # the same for a usual step
_PRICE_IN_A_STEP = 5.0
_STUCK = 3.0  # the cost of a trial that never arrives


@dataclass(frozen=True, eq=False)
class TargetShape:
    """A target's PIDs with one ``smoothing``, or its PIs if there is no ``derivative``.

    The parameters are the logarithms of the gains' sizes, with time counted in the log's samples.
    """

    target: Target
    smoothing: float
    derivative: bool

    @cached_property
    def usual(self) -> Pid:
        """One of these PIDs, for its period and its filter."""
        return self.pid(np.zeros(3 if self.derivative else 2))

    @property
    def stride(self) -> float:
        return self.usual.period / self.target.rig.dt

    @cached_property
    def orders(self) -> tuple[int, int]:
        return as_gain(self.usual)[1]

    @property
    def mixing(self) -> Array:
        return np.array([[self.target.rig.sign]])

    def start(self, kp: Array, ki: Array, kd: Array, filtered: bool) -> Array:
        return np.asarray(np.log(np.hstack([kp, ki, kd] if self.derivative else [kp, ki])))

    def bounds(self, near: Array) -> Array:
        return np.asarray(near[:, None] + np.array([-5.0, 5.0]))

    def gains(self, points: Array) -> Array:
        return np.array([as_gain(self.pid(point))[0] for point in points])

    def pid(self, point: Array) -> Pid:
        """Return the PID with these parameters."""
        rig = self.target.rig
        kp, ki, *kd = (rig.sign * np.exp(point)).tolist()
        return self.target.pid((kp, ki / rig.dt, sum(kd) * rig.dt), self.smoothing)


class TargetSearch(MarginSearch[TargetShape]):
    """Its laws take single readings, and may run far more often than their loops need."""

    BAND = 40.0

    def _read(self, noise: Spectrum, frequencies: Array) -> Array:
        return noise.of_single_readings(frequencies, self.shape.stride)


class PidDesigner:
    """Designs for ``target`` on ``plants``. Our own law has this ``crossover``, per sample."""

    def __init__(
        self, target: Target, plants: PidPlants, task: Task, trials: Trials, crossover: float
    ) -> None:
        self.target, self.plants, self.task = target, plants, task
        self.trials, self.crossover = trials, crossover

    def pid(self) -> tuple[Pid, Target]:
        """Return the best PID that can be proven, with its gains as typed, and the firmware's
        settings for it. Raises ``Refusal``.
        """
        with np.errstate(all="ignore"):
            design = self._best()
            for _ in range(_RETREATS + 1):
                crossover = self.crossover * design.shape.stride
                target = self.target
                pids, settles = self._eased(design, target)
                if not settles and (loosened := target.loosened(pids[0])):
                    others, settles = self._eased(design, loosened)
                    if settles:
                        pids, target = others, loosened
                for pid in pids[:2]:
                    if self.plants.proven(pid, crossover):
                        return pid, target
                self.task = replace(self.task, limits=tightened(self.task.limits))
                design = self._improved(design.shape, design, _FINISH)
        every = f"{design.shape.usual.period:g}"
        raise Refusal(
            "no-gain",
            f"no PID that runs every {every} s was proven to hold every plant that the log allows"
            if self.target.TITLE
            else "no PID was proven to hold every plant that the log allows",
        )

    def _best(self) -> Design[TargetShape]:
        """Return the cheapest design. A derivative, and its smoothing, must earn their place."""
        best, *smoother = map(self._first, self._shapes())
        for design in smoother:
            if design.cost < best.cost - _SMOOTHER_IS_WORTH:
                best = design
        plain = self._first(TargetShape(self.target, 0.0, False))
        return best if best.cost < plain.cost - _DERIVATIVE_IS_WORTH else plain

    def _shapes(self) -> Iterator[TargetShape]:
        """Yield each distinct way in which the target can smooth its derivative."""
        seen = set()
        for radians in _SMOOTHINGS:
            shape = TargetShape(self.target, radians / self.crossover * self.target.rig.dt, True)
            if shape.usual not in seen:
                seen.add(shape.usual)
                yield shape

    def _search(self, shape: TargetShape, crossover: float) -> TargetSearch:
        return TargetSearch(self.plants.at(shape.usual.period), shape, self.task, crossover)

    def _first(self, shape: TargetShape) -> Design[TargetShape]:
        """Start from usual PIDs, and search again about the crossover that those lead to."""
        fastest = min(2 * self.crossover, 1 / shape.stride)
        search = self._search(shape, fastest / 4)
        start = search.best_of(search.starts(np.geomspace(fastest / 50, fastest, 10)))
        return self._improved(shape, search.improved(start.point, _GLANCE), _FINISH)

    def _improved(
        self, shape: TargetShape, like: Design[TargetShape], iterations: int
    ) -> Design[TargetShape]:
        return self._search(shape, float(like.crossover[0])).improved(like.point, iterations)

    def _eased(self, design: Design[TargetShape], target: Target) -> tuple[list[Pid], bool]:
        """Return the design with less and less integral action, in order of merit, and whether
        the first of those settles in every trial.
        """
        shape, trials = design.shape, self.trials
        points = np.tile(design.point, (len(_EASINGS), 1))
        points[:, 1] += np.log(_EASINGS)
        costs = self._search(shape, float(design.crossover[0])).costs(shape.gains(points))
        pids = [
            target.pid(target.in_log_units(target.typed(shape.pid(point))), shape.smoothing)
            for point in points
        ]
        crossover = float(design.crossover[0]) / target.rig.dt
        runs = rehearsed(target, self.plants, [0], pids, trials, crossover)
        costs += _PRICE_FROM_COLD * np.maximum(runs.cold.overshoot - _FREE_FROM_COLD, 0)
        costs += _PRICE_IN_A_STEP * np.maximum(runs.step.overshoot - _FREE_IN_A_STEP, 0)
        settles = arrived(runs.cold, trials.near) & arrived(runs.step, trials.near)
        order = np.argsort(np.nan_to_num(costs + _STUCK * ~settles, nan=math.inf))
        return [pids[place] for place in order], bool(settles[order[0]])
