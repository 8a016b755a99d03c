"""A simulated plant whose inputs act unevenly, and whose disturbances are measured."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.errors import InputError
from qddc_hil.sim.plants import Plant


@dataclass(frozen=True, eq=False)
class Course:
    """A disturbance with each of its ``values`` from that row of ``steps`` on, again and again
    every ``period`` steps. A unit of it acts like ``like`` on the inputs, and ``later`` steps later
    than they do.
    """

    steps: Array
    values: Array
    period: float
    like: Array
    later: float

    def at(self, step: float) -> float:
        """Return its value. Before the first step it is the first."""
        row = int(np.searchsorted(self.steps, max(step, 0) % self.period + 1e-9, "right")) - 1
        return float(self.values[max(row, 0)])

    def load(self, step: int) -> Array:
        """Return what it adds to the inputs at ``step``."""
        return self.like * self.at(step - self.later)


class LoadedPlant(Plant):
    """``plant`` gets ``mixing`` times the inputs, of which the negative ones count by ``below``,
    and the loads of the ``courses``. Their values follow its outputs in ``x``.
    """

    def __init__(
        self, plant: Plant, mixing: Array, below: float, courses: Sequence[Course]
    ) -> None:
        self.plant, self._mixing, self._below, self._courses = plant, mixing, below, courses
        super().__init__(self._sensed(0), 0.0, False, 0)

    @property
    def y(self) -> Array:
        """The true outputs."""
        return getattr(self.plant, "y", self.plant.x)

    def successor(self, x: Array, u: Array) -> Array:
        raise InputError("the outputs alone do not say what follows: use step")

    def step(self, u: Array) -> None:
        acting = self._mixing @ np.where(u < 0, self._below * u, u)
        self.plant.step(acting + sum(each.load(self.steps) for each in self._courses))
        self.steps += 1
        self.x = self._sensed(self.steps)

    def _sensed(self, step: int) -> Array:
        return np.concatenate([self.plant.x, [each.at(step) for each in self._courses]])
