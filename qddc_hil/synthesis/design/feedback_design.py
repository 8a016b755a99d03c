"""Choose a family's stride, and its feedback gain at that stride."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.plants.process_model import Process, evenly_inverted, ringing
from qddc_hil.synthesis.design.family_certificate import Certifier
from qddc_hil.synthesis.design.law_search import LawDesign, LawSearch
from qddc_hil.synthesis.design.margin_search import Limits, Task
from qddc_hil.synthesis.design.pid_shape import PidShape

# The first stride leaves this many steps in the time in which the plant answers.
_FIRST_STEPS = 6
_STRIDE_RATIO = 1.5
# A longer stride has a tighter worst case and a quicker proof, so it may cost this much more error.
_LONGER_IS_WORTH = 0.09
_OF_CROSSOVER = 0.6  # a stride is at most this many radians of the loop's crossover
_OF_RINGING = 1.2  # a stride is at most this many radians of any ringing of the plant
_GLANCE = 10  # the iterations of a first look at a design
_FINISH = 30  # the iterations of the last look at a design
# A pole with less damping than this rings.
_RINGS = 0.3


class FeedbackDesigner:
    """Designs laws with these ``orders`` for the family of ``certifier``.

    A ``stride`` of None is chosen.
    """

    def __init__(
        self, certifier: Certifier, task: Task, orders: tuple[int, int], stride: int | None
    ) -> None:
        self.family, self.plants = certifier.family, certifier.plants
        self._poles = np.concatenate([row.poles for row in self.family.best])
        self.samples = len(certifier.evidence.series)
        self.delta = certifier.hardware.delta
        self.task, self.orders, self.stride = task, orders, stride

    def design(self) -> LawDesign:
        """Return the best design. It is unstable on some member if no other was found."""
        quick = min(answer_time(row, j, self.samples) for j, row in enumerate(self.family.best))
        first = self.stride or int(np.clip(quick / _FIRST_STEPS, 1, self._longest))
        best = min(self._first_designs(first, quick), key=lambda design: design.cost)
        best = self._at(first, best, _FINISH)
        if self.stride is None:
            best = self._with_best_stride(best)
        best = self._at(best.shape.stride, best, _FINISH)
        return min([best, *self._notched(best)], key=lambda design: design.cost)

    def _notched(self, plain: LawDesign) -> list[LawDesign]:
        """Return designs whose whole history is free, for a plant that rings too much for a PID."""
        poles = self._poles
        if not (poles.imag * _RINGS > np.abs(poles.real)).any() or self.orders[0] < 3:
            return []
        # The history must span about a period of the ringing.
        spanning = math.ceil(0.75 * 2 * math.pi / poles.imag.max() / self.orders[0])
        found = []
        for stride in sorted({self.stride or min(spanning, self._longest), plain.shape.stride}):
            like = self._at(stride, plain, _GLANCE)
            shape, point = like.shape.freed(like.point)
            found.append(
                self.search(shape, float(like.crossover.min())).improved(point, 2 * _FINISH)
            )
        return found

    def again(self, design: LawDesign, limits: Limits) -> LawDesign:
        """Return the best design near ``design`` under other limits, which hold from now on."""
        self.task = replace(self.task, limits=limits)
        return self._at(design.shape.stride, design, _FINISH)

    def search(self, shape: PidShape, crossover: float) -> LawSearch:
        """Return the search among laws of ``shape``."""
        return LawSearch(self.plants(shape.stride), shape, self.task, crossover)

    def _first_designs(self, stride: int, quick: float) -> list[LawDesign]:
        """Return a first design for each way of pairing the inputs with the outputs."""
        crossovers = np.geomspace(0.5 / self.samples, min(3 / quick, 1 / stride), 12)
        found = []
        for mixing in self._mixings(0.5 / quick):
            sizes = np.abs(mixing) / self._units
            units = np.sqrt(np.outer(sizes.max(axis=1), sizes.max(axis=0))) * self._units
            shape = PidShape(stride, self.orders, self.delta, mixing, units)
            # The grid reaches far below its crossover, so one serves for all of these.
            search = self.search(shape, math.sqrt(crossovers[0] * crossovers[-1]))
            start = search.best_of(search.starts(crossovers))
            found.append(self._at(stride, start, _GLANCE))
        return found

    @property
    def _units(self) -> Array:
        """Each input's span over each output's, so that no choice depends on their units."""
        return self.task.spans[:, None] / self.task.scales

    def _mixings(self, frequency: float) -> list[Array]:
        """Return matrices that undo the plant's coupling: not at all, near ``frequency``, at rest.

        Each has the sign with which an integrator is stable, unless the plant is unstable too.
        """
        gains = np.array([row.gains for row in self.family.best])
        sizes = [abs(np.polyval(row.denominator, 1j * frequency)) for row in self.family.best]
        even = gains / np.array(sizes)[:, None]
        undone = evenly_inverted(even)
        if len(gains) == 1:
            return [undone]
        alone = np.diag(1 / np.where(even.diagonal() == 0, 1e-300, even.diagonal()))
        return [undone, alone] if np.linalg.det(even @ alone) > 0.3 else [undone]

    def _with_best_stride(self, first: LawDesign) -> LawDesign:
        """Try longer strides while they cost little, and shorter ones while they gain much."""
        best, cheapest = first, first.cost
        while (stride := self._longer(best)) > best.shape.stride:
            trial = self._at(stride, best, _GLANCE)
            if trial.cost > cheapest + _LONGER_IS_WORTH:
                break
            best, cheapest = trial, min(cheapest, trial.cost)
        while best.shape.stride <= first.shape.stride and best.shape.stride > 1:
            trial = self._at(max(int(best.shape.stride / _STRIDE_RATIO), 1), best, _GLANCE)
            if trial.cost > best.cost - _LONGER_IS_WORTH:
                break
            best = trial
        return best

    def _longer(self, design: LawDesign) -> int:
        stride, crossover = design.shape.stride, float(design.crossover.max())
        # Far below the crossover's own scale there is no need to try each stride.
        wanted = max(math.ceil(stride * _STRIDE_RATIO), int(0.04 / crossover))
        return min(wanted, int(_OF_CROSSOVER / crossover), self._longest)

    @property
    def _longest(self) -> int:
        quickest = ringing(self._poles, 2).max(initial=1e-300)
        return max(int(min(_OF_RINGING / quickest, self.samples / 30)), 1)

    def _at(self, stride: int, like: LawDesign, iterations: int) -> LawDesign:
        search = self.search(replace(like.shape, stride=stride), float(like.crossover.min()))
        return search.improved(
            search.best_of(like.shape.moved_to(stride, like.point)).point, iterations
        )


def answer_time(plant: Process, k: int, samples: int) -> float:
    """Return about the samples in which a plant answers its input ``k``, in a log of ``samples``.

    That is its dead time with all lags but the main one, or less if it rings or runs away.
    """
    lags = np.minimum(np.sort(1 / (np.abs(plant.poles) + 1e-300)), samples / 20)
    time = plant.delays[k] + max(-plant.leads[k], 0.0) + lags[:-1].sum() / 2 + 0.03 * lags[-1] + 1
    return float(min(time, 0.5 / plant.poles.real.max(initial=1e-300) + 1))
