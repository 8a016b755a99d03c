"""The search for the least error after a load, within margins on a whole family of plants."""

from __future__ import annotations

import math
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.gain_blocks import law_response
from qddc_hil.matrix_stacks import inverse, product
from qddc_hil.synthesis.loop.frequency import Grid, Loops
from qddc_hil.synthesis.loop.stack import PlantStack
from qddc_hil.synthesis.process.residuals import Spectrum

# A limit may be passed where each 1% that it is passed by saves this many percent of error. For a
# stable plant that never pays.
_FIRM = 30.0
_FOR_UNSTABLE = 3.5  # an unstable plant cannot have every margin, and gets a fair trade
_FREQUENCIES = 130  # the search looks at this many
_FIRST_PLANTS = 10  # the search looks at this many until others prove worse
_FOR_JITTER = 0.35  # doubling an input's jitter must save about a fifth of the error
_CALM = 0.1  # the share of its limit from which jitter has that price
_NUDGE = 1e-5  # the step of the differences that give a slope
_UNSTABLE = 5.0  # the excess over the limits of a law that holds no plant
# These are kp, ki and kd, for a plant of gain 1 at a crossover of 1.
_SHAPES = (
    (0.8, 0.15, 0.1),
    (0.2, 0.8, 0.02),
    (0.03, 1.0, 0.001),
    (0.6, 0.06, 0.7),
    (0.9, 0.03, 0.4),
    (1.6, 0.1, 0.9),
)
# An unstable plant may need all the lead that it can get, so these have no filter.
_LEADING = ((0.9, 0.03, 0.4), (0.5, 0.03, 0.85), (0.15, 0.02, 1.0), (0.1, 0.05, 2.0))


@dataclass(frozen=True)
class Limits:
    """The peak sensitivity on the ``best`` fit and on the ``worst`` member, and the deviation that
    noise may give an input, as a share of its span. The complementary sensitivity has the same two.

    Above ``hull``, the gain around the family's hull has a price.
    """

    best: float
    worst: float
    jitter: float
    hull: float = 0.55


SPEEDS = {
    "gentle": Limits(1.3, 1.8, 0.007),
    "normal": Limits(1.6, 2.5, 0.02),
    "fast": Limits(2.0, 3.2, 0.05),
}


@dataclass(frozen=True, eq=False)
class Task:
    """The ``limits``, and the rig that they are for.

    ``noise`` is each output's. An input has its ``spans``, and the ``headroom`` from
    its rest to its nearer limit. The outputs' errors count as shares of ``scales``.
    """

    limits: Limits
    noise: Sequence[Spectrum]
    spans: Array
    headroom: Array
    scales: Array
    unstable: bool
    deadline: float


class Shape(Protocol):
    """Laws with a few parameters, as gains K. See ``PidShape`` for what each member means."""

    @property
    def stride(self) -> float: ...

    @property
    def orders(self) -> tuple[int, int]: ...

    @property
    def mixing(self) -> Array: ...

    def start(self, kp: Array, ki: Array, kd: Array, filtered: bool) -> Array: ...

    def bounds(self, near: Array) -> Array: ...

    def gains(self, points: Array) -> Array: ...


Shaped = TypeVar("Shaped", bound=Shape)


@dataclass(frozen=True, eq=False)
class Design(Generic[Shaped]):
    """A ``point`` of ``shape``. ``cost`` is the logarithm of its error after a load, with a price
    on any excess over the limits. Each loop's ``crossover`` is per sample.
    """

    shape: Shaped
    point: Array
    cost: float
    crossover: Array

    @property
    def K(self) -> Array:
        """The gain, with the setpoint in its integral term alone."""
        return np.asarray(self.shape.gains(self.point[None])[0])


class MarginSearch(ABC, Generic[Shaped]):
    """Rates and improves laws of one ``shape`` that cross over near ``crossover``, per sample."""

    # The answer to a load is made of the frequencies up to this many times the crossover.
    BAND = math.inf

    def __init__(self, plants: PlantStack, shape: Shaped, task: Task, crossover: float) -> None:
        self.shape, self.task = shape, task
        self._near = near = min(crossover * shape.stride, 1.0)
        self._all = Grid.of(plants, near, _FREQUENCIES)
        self._chosen = self._all.most_different(near, _FIRST_PLANTS)
        self._grid = self._all.some(self._chosen)
        frequencies = self._all.frequencies
        self._noise = np.array([self._read(each, frequencies) for each in task.noise]).T
        self._widths = np.gradient(frequencies) / math.pi
        top = min(self.BAND * near, math.pi)
        # The answer to a load is followed at so many times.
        size = 1 << int(np.clip(math.log2(60 / near * (top / math.pi)), 7, 13))
        self._even = np.linspace(0, top, size // 2 + 1)
        self._even[0] = 1e-4 * near
        self._best = plants.some([0]).responses(self._even)

    @abstractmethod
    def _read(self, noise: Spectrum, frequencies: Array) -> Array:
        """Return the power of the noise in what the law reads, at these frequencies per step."""

    def _for_proof(self, K: Array, law: NDArray[Any]) -> Array | float:
        """Return the price on what makes each gain hard to prove. ``law`` is on the even grid."""
        return 0.0

    def cost_of(self, K: Array) -> float:
        """Return the cost of any gain with the shape's orders, as a design's is counted."""
        return float(self.costs(K[None])[0])

    def costs(self, K: Array) -> Array:
        """The same for a stack of gains."""
        errors, excesses = self._rated(K)
        return np.asarray(errors + self._price * np.maximum(excesses.max(axis=1), 0.0))

    def _rated(self, K: Array) -> tuple[Array, Array]:
        """Return for each gain its cost, and the logarithm of each figure over its limit."""
        limits = self.task.limits
        with np.errstate(all="ignore"):
            loops = Loops(self._grid, K, self.shape.orders)
            sizes = np.maximum(loops.sensitivity, loops.complementary)
            jitter = self._jitter(loops)
            figures = [sizes[:, 0] / limits.best, sizes.max(axis=1) / limits.worst, jitter]
            excesses = np.log(np.hstack(figures) + 1e-3)
            excesses += _UNSTABLE * (~loops.stable).mean(axis=1, keepdims=True) ** 0.25
            law = law_response(K, self.shape.orders, self._even)
            costs = self._error(law) + _FOR_JITTER * np.log(jitter + _CALM).mean(axis=1)
            costs += self._for_proof(K, law)
            return np.nan_to_num(costs, nan=1e3), np.nan_to_num(excesses, nan=1e3)

    def best_of(self, points: Array) -> Design[Shaped]:
        """Return the design at the cheapest of ``points``."""
        costs = self.costs(self.shape.gains(points))
        best = int(np.argmin(costs))
        loops = Loops(self._all.some([0]), self.shape.gains(points[[best]]), self.shape.orders)
        crossover = loops.crossover / self.shape.stride
        return Design(self.shape, points[best], float(costs[best]), crossover)

    def improved(self, point: Array, iterations: int) -> Design[Shaped]:
        """Return the best design near ``point``, on all the plants."""
        while True:
            design = self.best_of(np.array([point, *self._descent(point, iterations)]))
            loops = Loops(self._all, design.K[None], self.shape.orders)
            peaks = np.maximum(loops.sensitivity, loops.complementary)[0].max(axis=1)
            peaks = np.where(loops.stable[0], peaks, np.inf)
            allowed = max(self.task.limits.worst, peaks[self._chosen].max())
            worse = np.flatnonzero(peaks > 1.01 * allowed)
            if not len(worse):
                return design
            self._chosen = [*self._chosen, *worse[np.argsort(-peaks[worse])[:4]].tolist()]
            self._grid, point = self._all.some(self._chosen), design.point

    def starts(self, crossovers: Array) -> Array:
        """Return usual PIDs that would cross over at each of these frequencies per sample."""
        places = np.searchsorted(self._all.frequencies, crossovers * self.shape.stride)
        mixed = product(self._all.responses[0], self.shape.mixing + 0j)
        sizes = np.abs(np.diagonal(mixed, axis1=1, axis2=2))
        gain = 1 / (sizes[places.clip(max=len(sizes) - 1)] + 1e-300)
        speed = crossovers[:, None]
        shapes = [(*each, True) for each in _SHAPES]
        if self.task.unstable:
            shapes += [(*each, False) for each in _LEADING]
        return np.vstack(
            [
                self.shape.start(kp * gain, ki * gain * speed, kd * gain / speed, filtered)
                for kp, ki, kd, filtered in shapes
            ]
        )

    @property
    def _price(self) -> float:
        return _FOR_UNSTABLE if self.task.unstable else _FIRM

    def _descent(self, point: Array, iterations: int) -> list[Array]:
        """Return the last points of a search whose extra unknown is the excess over the limits."""
        from scipy.optimize import minimize

        nudges = np.vstack([0 * point, _NUDGE * np.eye(len(point))])
        known = dict[bytes, tuple[Array, Array]]()
        bounds, path = self.shape.bounds(point), list[Array]()

        def at(x: Array, slopes: bool = False) -> tuple[Array, Array]:
            key = x[:-1].tobytes() + bytes(slopes)
            if key not in known:
                points = x[:-1] + (nudges if slopes else nudges[:1])
                known[key] = self._rated(self.shape.gains(points))
            if not slopes:
                return known[key][0][0], known[key][1][0]
            errors, excesses = ((each[1:] - each[0]) / _NUDGE for each in known[key])
            return errors, excesses.clip(-1e3, 1e3)

        def note(x: Array) -> None:
            path.append(x[:-1].copy())
            if time.monotonic() > self.task.deadline:
                raise StopIteration

        within = {
            "type": "ineq",
            "fun": lambda x: x[-1] - at(x)[1],
            "jac": lambda x: np.pad(-at(x, True)[1].T, ((0, 0), (0, 1)), constant_values=1.0),
        }
        first = np.r_[point.clip(*bounds.T), 0.0]
        first[-1] = max(at(first)[1].max(), 0.0)
        # SLSQP's first step is as long as the slope is steep, so the cost is scaled down.
        with suppress(StopIteration), warnings.catch_warnings(action="ignore"):
            minimize(
                lambda x: 0.5 * (at(x)[0] + self._price * x[-1]),
                first,
                jac=lambda x: 0.5 * np.r_[at(x, True)[0], self._price],
                method="SLSQP",
                bounds=[*bounds.tolist(), (0.0, None)],
                constraints=within,
                callback=note,
                options={"maxiter": iterations, "ftol": 3e-4},
            )
        return path[-8:]

    def _error(self, law: NDArray[Any]) -> Array:
        """Return the logarithm of the summed absolute error after a load on each input in turn."""
        S = inverse(np.eye(law.shape[-1]) + product(law, self._best))[0]
        answers = product(self._best, S) / -np.expm1(-1j * self._even)[:, None, None]
        sums = response_sums(answers, 1) * self.shape.stride
        return np.asarray(np.log((sums @ self.task.spans) / self.task.scales).mean(axis=1))

    def _jitter(self, loops: Loops) -> Array:
        """Return each input's deviation over its limit. It must also stay clear of clamping."""
        task = self.task
        gains = np.abs(product(loops.S[:, 0], loops.law[:, 0])) ** 2
        deviations = np.sqrt(np.einsum("gfkj,fj,f->gk", gains, self._noise, self._widths))
        share = task.limits.jitter
        limits = np.clip(task.headroom / 4, 0.2 * share * task.spans, share * task.spans)
        return np.asarray(deviations / limits)


def response_sums(spectra: NDArray[Any], axis: int) -> Array:
    """Return the sums of the sizes of the impulse responses that have these spectra."""
    return np.asarray(np.abs(np.fft.irfft(spectra, axis=axis)).sum(axis=axis))


def tightened(limits: Limits) -> Limits:
    """Return limits that leave a proof more room."""
    worst = 1 + 0.7 * (limits.worst - 1)
    best = min(limits.best, 1 + 0.75 * (worst - 1))
    return replace(limits, best=best, worst=worst, hull=0.75 * limits.hull)
