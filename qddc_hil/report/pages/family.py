"""Some plants from a set, and their step and frequency responses. Nothing here is a bound."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.loop.stack import PlantStack, draw_count, drawn

# A set with more coefficients than this gives only the corners that it has already met.
_FEW_LPS = 200
_SHORTEST, _LONGEST = 12, 2000  # the steps of a step response
_FREQUENCIES = 120  # the points of a frequency response
# Where a plant does not settle, a prediction starts again from the readings:
_RESTART = 15  # after at most this many steps
_GROWTH = 3.0  # or once an error would have grown by this factor


class Family(PlantStack):
    """Plants that are to be drawn."""

    @classmethod
    def of(cls, plants: PlantStack) -> Family:
        """Return the same plants."""
        return cls(plants.rows, plants.orders, plants.inputs)

    @classmethod
    def of_states(cls, plants: PlantSet) -> Family:
        """Draw corners of a set on the measured state."""
        rng, corners = np.random.default_rng(0), []
        for row in plants.rows:
            widths = np.where(row.upper > row.lower, row.upper - row.lower, 1.0)
            directions = rng.normal(size=(draw_count(plants.center) // 4, len(widths))) / widths
            both = np.vstack([directions, -directions])
            large = plants.center.size > _FEW_LPS
            corners.append(row.guesses(both) if large else row.supports(both)[1])
        return cls(drawn(plants.center, corners), (1, 1), plants.m)

    @cached_property
    def radius(self) -> float:
        """The size of the central plant's largest pole."""
        return float(np.abs(self.some([0]).poles).max())

    def settles(self, within: int) -> bool:
        """Say whether the central plant's slowest time constant is ``within`` so many steps."""
        return self.radius < 1 - 1 / max(within, 2)

    def foresight(self, steps: int) -> int:
        """Return for how many of ``steps`` the central plant can be run without a reading."""
        if self.settles(steps // 2):
            return steps
        growing = math.log(_GROWTH) / math.log(max(self.radius, 1.001))
        return int(np.clip(growing, 1, _RESTART))

    def horizon(self, logged: int) -> int:
        """Return a number of steps that shows a step response, for a log of so many steps."""
        if self.settles(logged // 4):
            steps = 5 / -math.log(max(self.radius, 0.1))
        else:
            steps = min(3 / math.log(max(self.radius, 1.0001)), 40)
        return int(np.clip(steps + self.orders[1], _SHORTEST, _LONGEST))

    def step_responses(self, steps: int, inputs: int) -> Array:
        """Return the unit step responses to the first ``inputs``: steps × plants × n × inputs."""
        (na, nb), n = self.orders, self.rows.shape[1]
        pushes = np.cumsum(self.terms[1][..., :inputs], axis=1)
        past = np.zeros((len(self.rows), na * n, pushes.shape[-1]))
        outputs = [past[:, :n]]
        for step in range(steps):
            y = self.rows[..., : na * n] @ past + pushes[:, min(step, nb - 1)]
            outputs.append(np.clip(y, -1e100, 1e100))
            past = np.concatenate([outputs[-1], past[:, :-n]], axis=1)
        return np.array(outputs)

    def frequency_responses(self, steps: int, inputs: int) -> tuple[Array, Array, Array]:
        """Return cycles per step, from well below one in ``steps`` up to Nyquist's, and the gains
        and the phases in degrees, each frequencies × plants × n × inputs.
        """
        cycles = np.geomspace(0.05 / steps, 0.499, _FREQUENCIES)
        G = self.responses(2 * np.pi * cycles).swapaxes(0, 1)[..., :inputs]
        central = np.unwrap(np.angle(G[:, :1]), axis=0)
        central -= 2 * np.pi * (central[:1] > 0.75 * np.pi)  # half a turn is a lag
        return cycles, np.abs(G), np.degrees(central + np.angle(G * G[:, :1].conj()))
