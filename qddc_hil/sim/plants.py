"""Simulated plants: linear maps and nonlinear ODEs, with seeded, bounded process noise."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, checked, per_channel
from qddc_hil.errors import InputError

Derivative = Callable[[Array, Array], ArrayLike]

_BLOCK = 256
# An extreme draw stays this far inside its bound, so that rounding cannot carry it across.
_INSIDE = 1 - 1e-9
# An unstable plant left alone rests here instead of overflowing.
_RUNAWAY = 1e100


def bounded_noise(bound: Array, seed: int | list[int], extreme: bool) -> Iterator[Array]:
    """Yield vectors within ±``bound`` for ever: uniform, or with every entry at one end."""
    rng = np.random.default_rng(seed)
    while True:
        draws = rng.uniform(-1, 1, (_BLOCK, len(bound)))
        yield from (np.sign(draws) if extreme else draws) * (bound * _INSIDE)


class Plant(ABC):
    """The truth behind a simulated rig. ``x`` is its state, and ``steps`` counts its periods.

    Each period adds noise within ±``noise`` to each state: uniform, or with ``extreme`` always
    at one end of that range.
    """

    def __init__(self, start: Array, noise: ArrayLike, extreme: bool, seed: int) -> None:
        self.x: Array = start.copy()
        self.steps = 0
        self.noise = per_channel("noise", noise, len(start), nonnegative=True)
        self._draws = bounded_noise(self.noise, [seed, 1], extreme)
        self._acting: Plant = self
        self._changes: dict[int, Plant] = {}

    @abstractmethod
    def successor(self, x: Array, u: Array) -> Array:
        """Return the state one period after ``x`` under the input ``u``, without noise."""

    def step(self, u: Array) -> None:
        """Hold ``u`` for one period, noise included."""
        self.x = self._acting.successor(self.x, u)
        self.end_period()

    def end_period(self) -> None:
        """Add the period's noise and count it. ``step`` does this itself."""
        self.x = np.minimum(np.maximum(self.x + next(self._draws), -_RUNAWAY), _RUNAWAY)
        self.steps += 1
        self._acting = self._changes.get(self.steps, self._acting)

    def change_at(self, step: int, changed: Plant) -> None:
        """Move like ``changed`` once ``step`` periods have passed. State and noise carry on."""
        if type(changed) is not type(self) or changed.x.shape != self.x.shape:
            raise InputError("a plant can only change into one of the same kind and size")
        if step <= self.steps:
            self._acting = changed
        else:
            self._changes[step] = changed


class LinearPlant(Plant):
    """x⁺ = Ax + Bu + offset + w, with A n × n and B n × m. It starts at ``start``.

    Parameters
    ----------
    A, B : array_like, shapes (n, n) and (n, m)
        The plant over one period.
    offset, start : float or array_like, shape (n,)
        The constant term and the first state, in the states' units.
    noise : float or array_like, shape (n,)
        The bound on the noise w that each period adds, in the states' units.
    extreme : bool
        Whether w is always at its bound, instead of uniform within it.
    seed : int
        Seeds the noise.

    Raises
    ------
    InputError
        If the shapes disagree.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> plant = qddc.LinearPlant([[0.5]], [[1.0]], start=2.0)
    >>> plant.step([3.0])
    >>> plant.x.tolist()
    [4.0]
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        *,
        offset: ArrayLike = 0.0,
        start: ArrayLike = 0.0,
        noise: ArrayLike = 0.0,
        extreme: bool = False,
        seed: int = 0,
    ) -> None:
        n = len(checked("A", A, (None, None)))
        self.A = checked("A", A, (n, n))
        self.B = checked("B", B, (n, None))
        self.offset = per_channel("offset", offset, n)
        super().__init__(per_channel("start", start, n), noise, extreme, seed)

    @classmethod
    def from_system(cls, system: Any, dt: float | None = None, **options: Any) -> LinearPlant:
        """Return a python-control system as a plant; a continuous one is sampled every ``dt``.

        Parameters
        ----------
        system : system, tuple or mapping
            Anything that ``as_model`` takes.
        dt : float, optional
            The period in seconds.
        **options
            As in ``LinearPlant``.

        Returns
        -------
        LinearPlant

        Raises
        ------
        InputError
            If a continuous system has no ``dt``.

        Examples
        --------
        >>> import qddc_hil as qddc
        >>> qddc.LinearPlant.from_system(([[0.5]], [[1.0]]), start=2.0).x.tolist()
        [2.0]
        """
        from qddc_hil.data.plants.model import as_model

        model = as_model(system, dt)
        return cls(model.A, model.B, **options)

    def successor(self, x: Array, u: Array) -> Array:
        return self.A @ x + self.B @ u + self.offset


class OdePlant(Plant):
    """dx/dt = derivative(x, u), with u held over each period of ``dt`` seconds.

    Parameters
    ----------
    derivative : callable
        From x, shape (n,), and u, shape (m,), to dx/dt, shape (n,), per second.
    dt : float
        The period in seconds.
    start : array_like, shape (n,)
        The first state.
    substeps : int
        Classical Runge–Kutta steps per period. Choose enough that each is short against the fastest
        time constant.
    noise : float or array_like, shape (n,)
        The bound on the noise w that each period adds, in the states' units.
    extreme : bool
        Whether w is always at its bound, instead of uniform within it.
    seed : int
        Seeds the noise.

    Raises
    ------
    InputError
        If ``dt`` or ``substeps`` is not positive.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> import numpy as np
    >>> plant = qddc.OdePlant(lambda x, u: u - x, dt=0.1, start=[1.0])
    >>> plant.step(np.zeros(1))
    >>> plant.x.round(3).tolist()
    [0.905]
    """

    def __init__(
        self,
        derivative: Derivative,
        dt: float,
        *,
        start: ArrayLike,
        substeps: int = 4,
        noise: ArrayLike = 0.0,
        extreme: bool = False,
        seed: int = 0,
    ) -> None:
        if not 0 < dt < math.inf or substeps < 1:
            raise InputError(f"dt and substeps must be positive; got {dt} and {substeps}")
        self.derivative = derivative
        self.dt = dt
        self.substeps = substeps
        super().__init__(checked("start", start, (None,)), noise, extreme, seed)

    def successor(self, x: Array, u: Array) -> Array:
        return self._flow(x, u, self.dt)

    def advance(self, u: Array, seconds: float) -> None:
        """Hold ``u`` for part of a period, without noise. Call ``end_period`` once a period."""
        assert isinstance(self._acting, OdePlant)
        self.x = self._acting._flow(self.x, u, seconds)

    def _flow(self, x: Array, u: Array, seconds: float) -> Array:
        count = max(1, math.ceil(self.substeps * (seconds / self.dt)))
        h, f = seconds / count, self.derivative
        for _ in range(count):
            k1 = np.asarray(f(x, u))
            k2 = np.asarray(f(x + h / 2 * k1, u))
            k3 = np.asarray(f(x + h / 2 * k2, u))
            k4 = np.asarray(f(x + h * k3, u))
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return x
