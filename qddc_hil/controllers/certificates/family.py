"""The certificate of a law with integral action, for the hull of a family of process models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array, checked, finite, per_channel
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.laws.layout import Layout
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.plants.assumptions import Assumptions, Structure
from qddc_hil.data.plants.process_model import Process, ProcessFamily
from qddc_hil.errors import InputError

# A stored plant has at most this many poles, and a dead time of at most that many samples.
_MOST_POLES, _LONGEST_DELAY = 8, 1e7
_MOST_PARTS = 32


@dataclass(frozen=True, eq=False, kw_only=True)
class FamilyTracking(Tracking):
    """The claims of ``Tracking``, for every plant in the hull that ``family`` has at this ``pace``,
    with its gains in so many ``parts``. A mean of readings is within ``scatter`` of the truth.

    Those plants remember more than the law does, so an envelope starts from ``recall`` times the
    past changes and moves as well. The operating range may be empty, and nothing is then claimed of
    it. ``center`` is the best fit, with ``center_orders``.

    ``reach`` is each output's (low, high) that its input can hold, as rehearsed and not proven.
    ``cautions`` are sentences on what the log did not show.
    """

    VERSION = 3

    family: ProcessFamily
    pace: Array
    parts: int
    scatter: Array
    recall: Array
    center_orders: tuple[int, int]
    reach: Array
    cautions: tuple[str, ...] = ()

    def memory(self, orders: tuple[int, int]) -> int:
        return max(super().memory(orders), len(self.recall) + 1)

    def bound_from(self, x: Array, lag: Array, past: Array) -> float:
        older = float(np.vdot(self.recall, np.abs(past[: len(self.recall)])))
        return super().bound_from(x, lag, past) + older

    def misreading(self, setup: SizedSetup) -> Array:
        return self.scatter

    def setpoints(self, setup: SizedSetup) -> tuple[Array, Array]:
        return self.reach.mean(axis=1), np.ptp(self.reach, axis=1) / 2

    def central_orders(self, law_orders: tuple[int, int]) -> tuple[int, int]:
        return self.center_orders

    def resting_input(self, y: Array, orders: tuple[int, int]) -> Array:
        return self.family.resting_input(y)

    def central_response(self, frequencies: Array, structure: Structure) -> NDArray[Any]:
        """The fit in continuous time also holds for what is quicker than a control step."""
        return _response(self.family.best, frequencies)

    def responses(self, frequencies: Array, structure: Structure) -> NDArray[Any]:
        """The best fit is followed by the members at their least gains, and at their greatest."""
        rows = self.family.members
        plants = ([row[index % len(row)] for row in rows] for index in range(max(map(len, rows))))
        members = np.array([_response(plant, frequencies) for plant in plants])
        return np.concatenate([members[:1], *(members * ends for ends in self.family.gains.T)])

    def shortest_block(self, stride: int) -> int:
        return 1

    def scatter_of(self, setup: SizedSetup, given: Assumptions) -> Array:
        """Hum is in the noise bound, whose filter makes it some three times as large."""
        return np.maximum(self.scatter, given.noise / 3)

    def slack(self, setup: SizedSetup) -> Array:
        return self.family.slack

    def fitted_plants(self) -> Sequence[Sequence[Process]]:
        return self.family.members

    def seen_slack(self) -> Array:
        return self.family.slack

    def describe(self) -> list[tuple[str, str]]:
        text = (
            "the loop is stable. Once the setpoint is still, and while no input is clamped, each "
            "output's mean over a control step ends within its accuracy. From rest inside its "
            "range, if it has one, no move of the setpoint within that range clamps an input"
        )
        return [("Bound", text)]

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], layout: Layout, inputs: int) -> Self:
        na, nb = checked("center_orders", stored["center_orders"], (2,)).astype(int).tolist()
        pace = per_channel("pace", stored["pace"], inputs, nonnegative=True)
        if (parts := stored["parts"]) not in range(1, _MOST_PARTS + 1):
            raise InputError(f"a family's gains are in 1 to {_MOST_PARTS} parts; got {parts!r}")
        return cls(
            **cls._own(stored, layout, inputs),
            family=_family(stored["family"], inputs),
            pace=pace,
            parts=int(parts),
            scatter=per_channel("scatter", stored["scatter"], inputs, nonnegative=True),
            recall=checked("recall", stored["recall"], (None, 2 * inputs)),
            center_orders=(na, nb),
            reach=checked("reach", stored["reach"], (inputs, 2)),
            cautions=tuple(map(str, stored["cautions"])),
        )


def _response(plant: Sequence[Process], frequencies: Array) -> NDArray[Any]:
    """An input that is held through each sample acts half a sample late."""
    held = np.exp(-0.5j * frequencies)[:, None, None]
    return np.asarray(held * np.stack([row.response(frequencies) for row in plant], axis=1))


def _family(stored: Mapping[str, Any], count: int) -> ProcessFamily:
    members = tuple(tuple(_process(each, count) for each in row) for row in stored["members"])
    gains = checked("the family's gains", stored["gains"], (count, 2))
    if len(members) != count or not all(members):
        raise InputError("a family needs at least one member for each output")
    if not ((gains[:, 0] > 0) & (gains[:, 0] <= 1) & (gains[:, 1] >= 1)).all():
        raise InputError("a family's gains go from a positive factor, through 1, to another")
    slack = per_channel("the family's slack", stored["slack"], count, nonnegative=True)
    return ProcessFamily(members, gains, slack)


def _process(stored: Mapping[str, Any], count: int) -> Process:
    denominator = checked("a denominator", stored["denominator"], (None,))
    gains, leads, delays = (
        checked(it, stored[it], (count,)) for it in ("gains", "leads", "delays")
    )
    if not (2 <= len(denominator) <= _MOST_POLES + 1 and denominator[0] == 1):
        raise InputError(f"a denominator begins with 1, and has 1 to {_MOST_POLES} poles")
    if not ((delays >= 0) & (delays <= _LONGEST_DELAY)).all():
        raise InputError(f"a dead time is from 0 to {_LONGEST_DELAY:g} samples")
    return Process(denominator, gains, leads, delays, finite("a load", stored["load"]))
