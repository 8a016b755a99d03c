"""Several plants over history, side by side."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.linear_plants import LinearPlants
from qddc_hil.data.plants.process_model import ProcessFamily
from qddc_hil.synthesis.kernel.hull.hulls import sampled_rows
from qddc_hil.synthesis.kernel.response.history_set import HistorySet
from qddc_hil.synthesis.kernel.response.spread import PolytopeSpread

_MEMBERS = 200  # this many plants are drawn from a set
_COEFFICIENTS = 60  # fewer are drawn if each has more coefficients than this
_FEWEST = 8  # however many it has, this many are drawn


@dataclass(frozen=True, eq=False)
class PlantStack(LinearPlants):
    """Plants that stand for a set or a family. The first is the central one, and the last
    ``distinct`` have a family's highest gains.
    """

    distinct: int = 0

    @classmethod
    def of_family(cls, family: ProcessFamily, setpoint: Array, stride: int) -> Self:
        """Return the best fit, and then the members at each corner of the family's gains.

        Several outputs' members go together in the order in which they come.
        """
        resting, count = family.resting_input(setpoint), len(family.members)
        rows, orders = sampled_rows(family.members, stride, setpoint, resting)
        places = np.arange(max(map(len, rows)))
        plain = np.stack([each[places % len(each)] for each in rows], axis=1)
        parts, on_inputs = [plain[:1]], slice(orders[0] * count, -1)
        for factors in dict.fromkeys(itertools.product(*family.gains.tolist())):
            scaled = plain.copy()
            scaled[..., on_inputs] *= np.tile(factors, orders[1])
            scaled[..., -1] += (plain - scaled)[..., on_inputs] @ np.tile(resting, orders[1])
            parts.append(scaled)
        return cls(np.concatenate(parts), orders, count, len(plain))

    @classmethod
    def of_stated(cls, plants: HistorySet) -> Self:
        """Draw corners of a set with stated orders and bounds."""
        corners = [row.center + row.cloud for row in plants.rows if isinstance(row, PolytopeSpread)]
        return cls(drawn(plants.center, corners), plants.structure.orders, len(plants.rows))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def highest_gains(self) -> slice:
        """Where each member is at its family's highest gains."""
        return slice(-self.distinct, None)

    def some(self, chosen: Any) -> Self:
        """Return the plants at these places."""
        some = replace(self, rows=self.rows[chosen], distinct=0)
        if "poles" in vars(self):  # they are slow to find again
            vars(some)["poles"] = self.poles[chosen]
        return some

    @cached_property
    def poles(self) -> NDArray[Any]:
        """Each plant's poles, per step."""
        size = self.orders[0] * self.rows.shape[1]
        companion = np.tile(np.eye(size, k=-self.rows.shape[1]), (len(self), 1, 1))
        companion[:, : self.rows.shape[1]] = self.rows[..., :size]
        return np.linalg.eigvals(companion).astype(complex)


def draw_count(center: Array) -> int:
    """Return how many plants of this size to draw."""
    return int(np.clip(_MEMBERS * _COEFFICIENTS // center.size, _FEWEST, _MEMBERS))


def drawn(center: Array, corners: Sequence[Array]) -> Array:
    """The set is a product of its rows' sets, so any corner of one goes with any of another."""
    rng, count = np.random.default_rng(1), draw_count(center)
    chosen = [each[rng.permutation(max(count, len(each)))[:count] % len(each)] for each in corners]
    return np.concatenate([center[None], np.stack(chosen, axis=1)])
