"""A tuning's plants as a firmware's PID meets them: read once per period, and driven in between."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.gain_blocks import gain_of
from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.controllers.pid.target import Target
from qddc_hil.data.plants.process_model import ProcessFamily
from qddc_hil.synthesis.kernel.hull.hulls import decays_for
from qddc_hil.synthesis.kernel.hull.phases import (
    FactoredPlants,
    LinearLaw,
    holds_hull,
    holds_set,
)
from qddc_hil.synthesis.kernel.response.history_set import HistorySet
from qddc_hil.synthesis.loop.stack import PlantStack

# A family is an estimate, so its proof must hold with every response off by this share more.
DOUBT = 0.1
# The members are mixed at each of these paces in turn, as multiples of the loop's crossover.
_PACES = (1.5, 0.5, 4.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledStack(PlantStack):
    """Plants with one input, which acts ``waits`` steps later than their rows say.

    A period may be far shorter than the lags. The rows then round the slow poles away, so those are
    kept as ``roots``.
    """

    roots: NDArray[Any]
    waits: NDArray[np.intp]

    @property
    def poles(self) -> NDArray[Any]:
        return self.roots

    @property
    def factored(self) -> FactoredPlants:
        """The same plants, for the kernel."""
        return FactoredPlants(self.roots, self.terms[1][..., 0, 0], self.waits)

    def some(self, chosen: Any) -> Self:
        return replace(super().some(chosen), roots=self.roots[chosen], waits=self.waits[chosen])

    def responses(self, frequencies: Array) -> NDArray[Any]:
        lag = np.exp(-1j * frequencies)
        B = self.terms[1][..., 0, 0] @ lag ** np.arange(self.orders[1])[:, None]
        late = np.exp(-1j * np.outer(1 + self.waits, frequencies))
        return np.asarray(B * late / (1 - self.roots[..., None] * lag).prod(axis=1))[
            ..., None, None
        ]


class PidPlants(ABC):
    """Times are in seconds, or in samples if the log has no period."""

    @abstractmethod
    def at(self, period: float, steps: int = 1) -> SampledStack:
        """Return the plants for a PID with this ``period``, the best fit first.

        With more ``steps``, one step of the plants stands for so many periods.
        """

    @abstractmethod
    def proven(self, pid: Pid, crossover: float) -> bool:
        """Say whether ``pid`` is proven to hold them all. It crosses over at so many radians per
        period.
        """

    def coarsest(self, period: float, longest: float) -> int:
        """Return how many periods one step may stand for, if it is to last at most ``longest``."""
        return 1


@dataclass(frozen=True, eq=False)
class SampledFamily(PidPlants):
    """A ``family`` near the target's setpoint, whose models are in continuous time."""

    family: ProcessFamily
    target: Target
    _stacks: dict[tuple[float, int], SampledStack] = field(default_factory=dict)

    def at(self, period: float, steps: int = 1) -> SampledStack:
        if (period, steps) not in self._stacks:
            self._stacks[period, steps] = self._sampled(period, steps)
        return self._stacks[period, steps]

    def proven(self, pid: Pid, crossover: float) -> bool:
        plants = self.at(pid.period)
        rates = np.log(plants.roots + 1e-300)
        for multiple in _PACES:
            pace = multiple * crossover
            scales = np.exp(-decays_for(rates, pace, pace / 100) + 1j * rates.imag)
            if holds_hull(plants.factored, scales, law_of(pid), DOUBT):
                return True
        return False

    def coarsest(self, period: float, longest: float) -> int:
        return max(int(longest / period), 1)

    def _sampled(self, period: float, steps: int) -> SampledStack:
        rig, step = self.target.rig, period * steps
        # A log does not show when an input came between two samples, which a quicker PID feels.
        latest = self.target.WAIT + max(rig.dt - period, 0.0) / 2
        members = [
            replace(member, delays=member.delays + (self.target.DELAY * period + late) / rig.dt)
            for late in dict.fromkeys((0.0, latest))
            for member in self.family.members[0]
        ]
        members = [member.in_units_of(step / rig.dt) for member in members]
        waits = np.array([math.floor(member.delays[0]) for member in members])
        prompt = tuple(replace(member, delays=member.delays % 1) for member in members)
        stack = PlantStack.of_family(
            replace(self.family, members=(prompt,)), np.array([rig.setpoint]), 1
        )
        roots = np.zeros((len(members), stack.orders[0]), complex)
        for row, member in zip(roots, members, strict=True):
            row[: len(member.poles)] = np.exp(member.poles)
        # The stack has the best fit, and then all members at each end of the family's gains.
        places = np.r_[0, np.arange(len(stack) - 1) % len(members)]
        return SampledStack(stack.rows, stack.orders, 1, roots=roots[places], waits=waits[places])


@dataclass(frozen=True, eq=False)
class SampledSet(PidPlants):
    """A ``whole`` stated set, for which ``corners`` stand. It has only its own control step."""

    whole: HistorySet
    corners: PlantStack
    target: Target

    def at(self, period: float, steps: int = 1) -> SampledStack:
        corners, waits = self.corners, np.full(len(self.corners), self.target.DELAY)
        return SampledStack(corners.rows, corners.orders, 1, roots=corners.poles, waits=waits)

    def proven(self, pid: Pid, crossover: float) -> bool:
        orders = self.whole.structure.orders
        return holds_set(self.whole.rows[0], orders, self.target.DELAY, law_of(pid))


def law_of(pid: Pid) -> LinearLaw:
    """Return the PID for the kernel."""
    return LinearLaw(*pid.polynomials, sums=pid.ki != 0)


def as_gain(pid: Pid) -> tuple[Array, tuple[int, int]]:
    """Return the PID as K in Δu = Kx, with the orders of that."""
    R, S = pid.polynomials
    if not pid.ki:
        S = np.convolve(S, [1.0, -1.0])
    orders = len(S) - 1, len(R)
    return gain_of(R, S, orders), orders
