"""A plant as its channels meet it: in their units, and with means where an encoder gives one."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.errors import InputError
from qddc_hil.sim.output_plant import system_matrices
from qddc_hil.sim.plants import OdePlant, Plant


@dataclass(frozen=True, eq=False)
class View:
    """The outputs are ``C`` times the state, or where ``averaged`` its mean over the last period.

    The plant gets each input times its entry of ``drives``.
    """

    C: Array
    averaged: tuple[bool, ...]
    drives: Array

    def around(self, plant: Plant) -> tuple[Plant, Array]:
        """Return the plant with its means, and the matrix from its state to the outputs."""
        averaged = np.array(self.averaged)[:, None]
        return WithMeans(plant, self.drives), np.hstack([self.C * ~averaged, self.C * averaged])


class WithMeans(Plant):
    """Its state is that of ``plant``, and then the mean of that over the last period.

    A map has no state between ticks, so it is taken to move in a line.
    """

    def __init__(self, plant: Plant, drives: Array) -> None:
        self.plant, self._drives = plant, drives
        super().__init__(np.r_[plant.x, plant.x], 0.0, False, 0)

    def successor(self, x: Array, u: Array) -> Array:
        raise InputError("a plant with means only moves on from where it is: use step")

    def step(self, u: Array) -> None:
        plant, path = self.plant, [self.plant.x]
        if isinstance(plant, OdePlant):
            for _ in range(plant.substeps):
                plant.advance(u * self._drives, plant.dt / plant.substeps)
                path.append(plant.x)
            plant.end_period()
        else:
            plant.step(u * self._drives)
            path.append(plant.x)
        mean = np.trapezoid(path, axis=0) / (len(path) - 1)
        self.x, self.steps = np.r_[plant.x, mean], self.steps + 1


def mean_over_period(system: Any, dt: float) -> Any:
    """Return a continuous ``system`` as a sampled one, whose outputs are means over a period."""
    from scipy.linalg import expm

    A, B, C, _, _ = system_matrices(system)
    (n, m), count = B.shape, len(C)
    # The states are the system's, the outputs' integrals over dt, and the held inputs.
    flow = np.zeros((n + count + m, n + count + m))
    flow[:n, :n], flow[:n, -m:], flow[n:-m, :n] = A * dt, B * dt, C
    step = expm(flow)[:-m]
    step[:, n:-m] = 0  # each period's integral starts afresh
    outputs = np.eye(n + count)[n:]
    return SimpleNamespace(A=step[:, :-m], B=step[:, -m:], C=outputs, D=np.zeros((count, m)), dt=dt)
