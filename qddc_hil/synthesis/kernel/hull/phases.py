"""Whether a linear law holds every plant with one input and one output in a convex set.

With the plant A·y = B·u and the law R·u = −S·y, the loop's polynomial in the lag is c = A·R + B·S.
As the frequency goes from 0 to π, the phase of c turns by −π for each unstable pole. It takes a
zero of c on the unit circle to change that count. So if one plant is stable, and at each frequency
the values of c over the whole set lie in one open half-plane, then every plant in it is stable.

Frequencies are taken as intervals, on each of which a polynomial lies in a disc. An interval that
decides nothing is halved. Polynomials stay in factors, since a slow plant under a fast law has
many roots near 1, and their product's coefficients would lose them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import EPS, Array
from qddc_hil.synthesis.kernel.response.spread import Spread
from qddc_hil.synthesis.kernel.sets.frame import rounding

Flags = NDArray[np.bool_]

_FIRST_EDGES = np.r_[0.0, np.geomspace(1e-9, math.pi, 250)]
_MOST_HALVINGS = 24
_MOST_VALUES = 1_000_000  # intervals times plants, in one round
# This covers the rounding of a phase, and of a size.
_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Discs:
    """Complex numbers within ``radius`` of ``centre``, as plants × intervals."""

    centre: NDArray[Any]
    radius: Array

    def __mul__(self, other: Discs) -> Discs:
        own, others = np.abs(self.centre), np.abs(other.centre)
        radius = own * other.radius + self.radius * (others + other.radius)
        return Discs(self.centre * other.centre, radius + rounding(0) * (radius + own * others))

    def __add__(self, other: Discs) -> Discs:
        radius = self.radius + other.radius
        sizes = radius + np.abs(self.centre) + np.abs(other.centre)
        return Discs(self.centre + other.centre, radius + rounding(0) * sizes)

    def widened(self, share: float) -> Discs:
        """Return discs that also hold each number when it is off by this share of itself."""
        return Discs(self.centre, self.radius + share * (np.abs(self.centre) + self.radius))

    @property
    def spread(self) -> Array:
        """How far a phase may be from the centre's. It is infinite if the disc may hold zero."""
        share = self.radius / np.maximum(np.abs(self.centre), 1e-300) * (1 + _SLACK)
        return np.where(share < 1, np.arcsin(np.minimum(share, 1)) + _SLACK, np.inf)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Frequencies from each entry of ``low`` to that of ``high``, in radians per step."""

    low: Array
    high: Array

    def delay(self, lags: NDArray[Any]) -> Discs:
        """Enclose each of these powers of the lag. A chord is no longer than its arc."""
        middle, half = self._halves
        lags = lags[:, None]
        radius = np.minimum(lags * half, 2.0) + rounding(0) * (1 + lags * middle)
        return Discs(np.exp(-1j * lags * middle), radius)

    def polynomial(self, terms: NDArray[Any]) -> Discs:
        """Enclose each row of ``terms``, by its tangent and a bound on its second derivative."""
        terms = np.atleast_2d(terms)
        (middle, half), lags = self._halves, np.arange(terms.shape[1])
        powers = np.exp(-1j * lags[:, None] * middle)
        sizes = np.abs(terms)
        radius = np.abs((terms * lags) @ powers) * half + np.outer(sizes @ lags**2, half**2 / 2)
        lost = 4 * rounding(len(lags)) * (sizes @ (1 + math.pi * lags) ** 2)
        return Discs(terms @ powers, radius * (1 + _SLACK) + lost[:, None])

    def with_roots(self, roots: NDArray[Any]) -> Discs:
        """Enclose the polynomial that begins with 1 and has each row of ``roots``."""
        factors = (np.column_stack([np.ones(len(each)), -each]) for each in roots.T)
        return reduce(Discs.__mul__, map(self.polynomial, factors))

    def halved(self, chosen: Flags) -> Intervals:
        """Return both halves of these intervals."""
        low, high = self.low[chosen], self.high[chosen]
        middle = (low + high) / 2
        return Intervals(np.r_[low, middle], np.r_[middle, high])

    @property
    def _halves(self) -> tuple[Array, Array]:
        return (self.low + self.high) / 2, (self.high - self.low) / 2 + 4 * EPS * self.high


@dataclass(frozen=True, eq=False)
class LinearLaw:
    """R·Δu = −S·y if it ``sums``, and otherwise R·u = −S·y. R begins with 1."""

    R: Array
    S: Array
    sums: bool

    def on(self, intervals: Intervals) -> tuple[Discs, Discs]:
        """Enclose what multiplies A, and what multiplies B."""
        R = intervals.polynomial(self.R)
        if self.sums:
            R = R * intervals.polynomial(np.array([1.0, -1.0]))
        return R, intervals.polynomial(self.S)

    def shrunk(self, radius: float) -> LinearLaw:
        """Return about the law whose roots are all divided by ``radius``."""
        R = np.convolve(self.R, [1.0, -1.0]) if self.sums else self.R
        R, S = (each / radius ** np.arange(len(each)) for each in (R, self.S))
        return LinearLaw(R, S, False)


@dataclass(frozen=True, eq=False)
class FactoredPlants:
    """Each has the A with its row of ``poles``. Its B is its row of ``inputs``, which begins at the
    lag 1 + its entry of ``waits``.
    """

    poles: NDArray[Any]
    inputs: Array
    waits: NDArray[np.intp]

    def loops(self, law: LinearLaw, intervals: Intervals, doubt: float = 0.0) -> Discs:
        """Enclose c, for plants whose response may be off by the share ``doubt``."""
        R, S = law.on(intervals)
        B = intervals.polynomial(self.inputs) * intervals.delay(1 + self.waits)
        return intervals.with_roots(self.poles) * R + (B * S).widened(doubt)

    def shrunk(self, radius: float) -> FactoredPlants:
        """Return about the plants whose roots are all divided by ``radius``."""
        lags = 1.0 + self.waits[:, None] + np.arange(self.inputs.shape[1])
        return FactoredPlants(self.poles / radius, self.inputs * radius**-lags, self.waits)

    def only(self, place: int) -> FactoredPlants:
        """Return one of the plants."""
        return FactoredPlants(self.poles[[place]], self.inputs[[place]], self.waits[[place]])


def unstable_poles(plants: FactoredPlants, law: LinearLaw) -> Array:
    """Count each loop's unstable poles. NaN is for one with a pole too near the circle to tell."""

    def clear(intervals: Intervals) -> tuple[Flags, NDArray[Any]]:
        loops = plants.loops(law, intervals)
        return loops.spread.max(axis=0) < math.inf, loops.centre

    count = len(plants.poles)
    if (values := _covered(clear, count)) is not None:
        return _counted(values)
    if count == 1:
        return np.array([np.nan])
    return np.concatenate([unstable_poles(plants.only(place), law) for place in range(count)])


def holds_hull(plants: FactoredPlants, scales: NDArray[Any], law: LinearLaw, doubt: float) -> bool:
    """Say whether the law is proven to hold every mixture of the plants' (A/Λ, B/Λ).

    Each Λ has its row of ``scales`` as roots, inside the unit circle, so it adds no turn. The proof
    leaves room for each response to be off by the share ``doubt`` at every frequency.
    """
    assert (np.abs(scales) < 1).all()

    def on_one_side(intervals: Intervals) -> tuple[Flags, NDArray[Any]]:
        loops, scale = plants.loops(law, intervals, doubt), intervals.with_roots(scales)
        values, spreads = loops.centre / scale.centre, loops.spread + scale.spread
        phases = np.angle(values / values[0])
        widths = (phases + spreads).max(axis=0) - (phases - spreads).min(axis=0)
        return widths < math.pi, loops.centre[:1]

    values = _covered(on_one_side, len(scales))
    return values is not None and bool(_counted(values)[0] == 0)


def holds_set(rows: Spread, orders: tuple[int, int], wait: int, law: LinearLaw) -> bool:
    """Say whether the law is proven to hold each plant yₜ₊₁ = θ·(na outputs, nb inputs, 1).

    Its inputs act ``wait`` steps late. c is 1·R + θ·f, so with c₀ the centre's, the test is that
    (θ − θ₀)·f reaches less far against c₀ than c₀ is from zero.
    """
    na, nb = orders
    lags = np.r_[1 : na + 1, wait + 1 : wait + nb + 1]
    A, B = np.r_[1.0, -rows.center[:na]], rows.center[na : na + nb]

    def on_one_side(intervals: Intervals) -> tuple[Flags, NDArray[Any]]:
        R, S = law.on(intervals)
        late = intervals.delay(np.array([1 + wait]))
        central = intervals.polynomial(A) * R + intervals.polynomial(B) * late * S
        sides = _stacked([Discs(-R.centre, R.radius)] * na + [S] * nb)
        f = sides * intervals.delay(lags)
        along = (f.centre * np.exp(-1j * np.angle(central.centre))).real
        unsure = rows.radius[: len(lags)] @ (f.radius + rounding(0) * np.abs(f.centre))
        reach = (rows.reach(along.T) + unsure + central.radius[0]) * (1 + _SLACK)
        return reach < np.abs(central.centre[0]), central.centre

    # Each interval takes two LPs, so fewer of them are allowed.
    values = _covered(on_one_side, 500)
    return values is not None and bool(_counted(values)[0] == 0)


def _stacked(parts: Sequence[Discs]) -> Discs:
    return Discs(np.vstack([it.centre for it in parts]), np.vstack([it.radius for it in parts]))


def _covered(
    test: Callable[[Intervals], tuple[Flags, NDArray[Any]]], cost: int
) -> NDArray[Any] | None:
    """Cover all frequencies with intervals that pass ``test``, and return its values on them in
    rising order. None means that no such cover was found.
    """
    intervals = Intervals(_FIRST_EDGES[:-1], _FIRST_EDGES[1:])
    places, values = [], []
    for _ in range(_MOST_HALVINGS):
        with np.errstate(all="ignore"):
            passed, found = test(intervals)
        places.append(intervals.low[passed])
        values.append(found[:, passed])
        if passed.all():
            return np.hstack(values)[:, np.argsort(np.concatenate(places))]
        intervals = intervals.halved(~passed)
        if len(intervals.low) * cost > _MOST_VALUES:
            break
        # Where even one frequency fails, no interval around it can pass.
        ends = intervals.low[len(intervals.low) // 2 :]
        with np.errstate(all="ignore"):
            if not test(Intervals(ends, ends))[0].all():
                break
    return None


def _counted(values: NDArray[Any]) -> Array:
    """Return the unstable poles of loops whose c is within a quarter turn of these values.

    Neighbouring intervals share an end, so the phase goes from one value to the next by less than
    half a turn. At both ends c is real, so the first and the last value are turned onto that axis.
    """
    ends = np.sign(values[:, [0, -1]].real)
    path = np.hstack([ends[:, :1], values / np.abs(values), ends[:, 1:]])
    return np.asarray(np.round(-np.angle(path[:, 1:] / path[:, :-1]).sum(axis=1) / math.pi) + 0.0)
