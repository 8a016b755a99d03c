"""Sensors: what a reading says about the true value of one state."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qddc_hil.arrays import Array, assign, checked
from qddc_hil.errors import InputError


class Sensor(ABC):
    """One channel. ``error`` bounds what it is off by before it quantizes, in the state's units."""

    error: float

    @property
    @abstractmethod
    def radius(self) -> float:
        """The farthest that the truth lies from the middle of an unsaturated reading."""

    @property
    @abstractmethod
    def span(self) -> tuple[float, float]:
        """The open interval of true values at which no reading saturates."""

    @abstractmethod
    def read(self, value: ArrayLike) -> tuple[Array, Array]:
        """Return the interval (lo, hi) that the sensor reports when it senses ``value``.

        Parameters
        ----------
        value : array_like
            Any shape, in the state's units.

        Returns
        -------
        lo, hi : ndarray
            Of the same shape, and infinite on a saturated side.
        """

    def _check_error(self) -> None:
        if not 0 <= self.error < math.inf:
            raise InputError(f"a sensor's error must be finite and not negative; got {self.error}")


@dataclass(frozen=True)
class UniformSensor(Sensor):
    """An ADC: 2^bits equal bins from ``low`` to ``high``, the two outer ones unbounded.

    Code c stands for the bin from low + c·step to low + (c + 1)·step. ``high`` may be below
    ``low``, for a sensor whose code falls as the state rises.

    Parameters
    ----------
    low, high : float
        The ends of the range, in the state's units.
    bits : int
        From 2 to 32.
    error : float
        The most that it is off by before it quantizes, in the state's units.

    Raises
    ------
    InputError
        If the range is empty or infinite, or ``bits`` or ``error`` is out of range.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> lo, hi = qddc.UniformSensor(0, 8, bits=3).read([2.4, 9.0])
    >>> lo.tolist(), hi.tolist()
    ([2.0, 7.0], [3.0, inf])
    """

    low: float
    high: float
    bits: int
    error: float = 0.0

    def __post_init__(self) -> None:
        self._check_error()
        if self.bits not in range(2, 33):
            raise InputError(f"a sensor's bits must be a whole number from 2 to 32: {self.bits}")
        if not math.isfinite(self.high - self.low) or self.low == self.high:
            raise InputError(f"a sensor's range needs two finite ends: {self.low}, {self.high}")

    @property
    def top(self) -> int:
        """The largest code."""
        return (1 << self.bits) - 1

    @property
    def step(self) -> float:
        """Units per code, negative for a falling sensor."""
        return (self.high - self.low) / (self.top + 1)

    @property
    def radius(self) -> float:
        return abs(self.step) / 2 + self.error

    @property
    def span(self) -> tuple[float, float]:
        margin = abs(self.step) + self.error
        return min(self.low, self.high) + margin, max(self.low, self.high) - margin

    def code(self, value: ArrayLike) -> NDArray[np.int64]:
        """Return the code of the bin that holds ``value``."""
        bins = np.floor((np.asarray(value, dtype=np.float64) - self.low) / self.step)
        return np.asarray(np.clip(bins, 0, self.top), dtype=np.int64)

    def interval(self, code: ArrayLike) -> tuple[Array, Array]:
        """Return the interval (lo, hi) of true values that may have given ``code``."""
        codes = np.asarray(code)
        beyond = math.copysign(math.inf, self.step)
        near = np.where(codes <= 0, -beyond, self.low + codes * self.step)
        far = np.where(codes >= self.top, beyond, self.low + (codes + 1.0) * self.step)
        lo, hi = (near, far) if self.step > 0 else (far, near)
        return lo - self.error, hi + self.error

    def read(self, value: ArrayLike) -> tuple[Array, Array]:
        return self.interval(self.code(value))


@dataclass(frozen=True)
class EdgeSensor(Sensor):
    """Bins between any rising ``edges``, with an unbounded bin beyond each end.

    Parameters
    ----------
    edges : sequence of float
        In the state's units. A value on an edge belongs to the bin above.
    error : float
        The most that it is off by before it quantizes, in the state's units.

    Raises
    ------
    InputError
        If the edges do not rise strictly, or ``error`` is negative.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> lo, hi = qddc.EdgeSensor((0.0, 1.0, 5.0)).read(2.0)
    >>> float(lo), float(hi)
    (1.0, 5.0)
    """

    edges: tuple[float, ...]
    error: float = 0.0

    def __post_init__(self) -> None:
        self._check_error()
        edges = checked("edges", self.edges, (None,))
        if edges.size == 0 or (np.diff(edges) <= 0).any():
            raise InputError("a sensor's edges must rise strictly, and there must be at least one")
        assign(self, edges=tuple(edges.tolist()))

    @property
    def radius(self) -> float:
        return float(np.diff(self.edges).max(initial=0.0)) / 2 + self.error

    @property
    def span(self) -> tuple[float, float]:
        return self.edges[0] + self.error, self.edges[-1] - self.error

    def read(self, value: ArrayLike) -> tuple[Array, Array]:
        edges = np.array([-np.inf, *self.edges, np.inf])
        index = np.searchsorted(edges[1:-1], np.asarray(value, dtype=np.float64), side="right")
        return edges[index] - self.error, edges[index + 1] + self.error


@dataclass(frozen=True)
class RoundedSensor(Sensor):
    """A logged number within ``resolution``/2 of the truth; zero resolution is an exact sensor.

    Parameters
    ----------
    resolution : float
        The step between readings, in the state's units.
    low, high : float
        A reading at or beyond either is saturated.
    error : float
        The most that it is off by before it quantizes, in the state's units.

    Raises
    ------
    InputError
        If ``resolution`` or ``error`` is negative, or ``low`` is not below ``high``.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> lo, hi = qddc.RoundedSensor(0.5).read(1.1)
    >>> float(lo), float(hi)
    (0.75, 1.25)
    """

    resolution: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    error: float = 0.0

    def __post_init__(self) -> None:
        self._check_error()
        if not 0 <= self.resolution < math.inf:
            raise InputError(f"resolution must be finite and not negative; got {self.resolution}")
        if not self.low < self.high:
            raise InputError(f"a sensor's low end, {self.low}, must be below its high, {self.high}")

    @property
    def radius(self) -> float:
        return self.resolution / 2 + self.error

    @property
    def span(self) -> tuple[float, float]:
        return self.low + self.radius, self.high - self.radius

    def interval(self, reading: ArrayLike) -> tuple[Array, Array]:
        """Return the interval (lo, hi) of true values that may have given ``reading``."""
        values = np.clip(np.asarray(reading, dtype=np.float64), self.low, self.high)
        return (
            np.where(values <= self.low, -np.inf, values - self.radius),
            np.where(values >= self.high, np.inf, values + self.radius),
        )

    def read(self, value: ArrayLike) -> tuple[Array, Array]:
        values = np.asarray(value, dtype=np.float64)
        if self.resolution > 0:
            values = np.round(values / self.resolution) * self.resolution
        return self.interval(values)
