"""The logarithmic input quantizer."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, checked, per_channel
from qddc_hil.errors import InputError

MAX_LEVELS = 100_000


def densities(rho: ArrayLike, inputs: int) -> Array:
    """Return one checked density ρ per input."""
    values = per_channel("rho", rho, inputs)
    if ((values <= 0) | (values > 1)).any():
        raise InputError(f"rho must be above 0 and at most 1; got {values.tolist()}")
    return values


def sector(rho: ArrayLike) -> Array:
    """Return δ = (1 − ρ)/(1 + ρ), the quantizer's largest relative error."""
    values = np.asarray(rho, dtype=np.float64)
    return np.asarray((1 - values) / (1 + values))


@dataclass(frozen=True)
class LogQuantizer:
    """Map |z| in (u₀ρⁱ/(1+δ), u₀ρⁱ/(1−δ)] to sign(z)·u₀ρⁱ.

    Parameters
    ----------
    rho : float
        The density, above 0 and at most 1. ρ = 1 means no quantization, though finite ``levels``
        still saturate at ``u0``.
    u0 : float
        The level u₀, in the input's units.
    levels : int, optional
        By default i is any integer. Otherwise i runs from 0 to ``levels`` − 1: larger arguments
        saturate at ``u0``, and those in the dead zone give zero.

    Raises
    ------
    InputError
        If an argument is out of range.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> qddc.LogQuantizer(0.5)([0.0, 0.7, -1.4]).tolist()
    [0.0, 0.5, -1.0]
    """

    rho: float
    u0: float = 1.0
    levels: int | None = None

    def __post_init__(self) -> None:
        densities(self.rho, 1)
        if not 0 < self.u0 < math.inf:
            raise InputError(f"u0 must be positive and finite; got {self.u0}")
        if self.levels is not None and self.levels not in range(1, MAX_LEVELS + 1):
            raise InputError(f"levels must be a whole number from 1 to {MAX_LEVELS}")

    @property
    def delta(self) -> float:
        """The largest relative error between the dead zone and ``reach``."""
        return (1 - self.rho) / (1 + self.rho)

    @property
    def reach(self) -> float:
        """The largest |z| at which the output stays in its sector."""
        return math.inf if self.levels is None else self.edge(0)

    @property
    def dead_zone(self) -> float:
        """The largest |z| that gives zero."""
        return 0.0 if self.levels is None or self.rho == 1 else self.edge(self.levels)

    def level(self, index: int) -> float:
        """Return u₀ρⁱ."""
        try:
            return self.u0 * math.pow(self.rho, index)
        except OverflowError:
            return math.inf

    def edge(self, index: int) -> float:
        """Return the upper edge of level ``index``, which belongs to it."""
        return self.level(index) / (1 - self.delta)

    def one(self, z: float) -> float:
        """Quantize one finite number."""
        size = abs(z)
        if size <= self.dead_zone:
            return 0.0
        if self.levels is not None and size >= self.u0:
            return math.copysign(self.u0, z)
        if self.rho == 1:
            return z
        index = math.floor((math.log(size) - math.log(self.edge(0))) / math.log(self.rho))
        # The logarithm may be off by one at an edge, so the edges themselves decide.
        if size > self.edge(index):
            index -= 1
        elif size <= self.edge(index + 1):
            index += 1
        return math.copysign(self.level(index), z)

    def __call__(self, z: ArrayLike) -> Array:
        """Quantize every entry of ``z``."""
        values = checked("z", z)
        levels = [self.one(entry) for entry in values.ravel().tolist()]
        return np.array(levels).reshape(values.shape)
