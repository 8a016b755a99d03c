"""A simulated plant of which only some outputs are seen, with dead time, scatter and loads."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, checked, per_channel
from qddc_hil.data.plants.model import as_model
from qddc_hil.errors import InputError
from qddc_hil.sim.plants import LinearPlant, Plant

_LONGEST_DEAD_TIME = 1_000_000


class OutputPlant(Plant):
    """y = Cx + rest, of a plant whose state x is hidden. It serves wherever a plant does.

    The attribute ``y`` holds the true outputs, and ``x`` what the sensors get, with its scatter.

    Parameters
    ----------
    plant : LinearPlant or OdePlant
        The hidden plant, with n states and m inputs.
    C : array_like, shape (outputs, n)
        Which outputs are seen.
    rest : float or array_like, shape (outputs,)
        Added to the outputs, as an ambient temperature is.
    dead_periods : float
        An input reaches the plant this many periods late. A fraction blends two periods' inputs.
    sensor_periods : float
        The time constant, in periods, with which the outputs follow Cx + rest.
    before : float or array_like, shape (m,)
        The input that was on its way at the start.
    scatter : float or array_like, shape (outputs,)
        The deviation of the Gaussian error in what the sensors get.
    loads : mapping
        From a number of periods to what is added to the inputs from then on.
    seed : int
        Seeds the scatter.

    Raises
    ------
    InputError
        If the shapes disagree, or a size is negative.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> hidden = qddc.LinearPlant([[0.5, 1.0], [0.0, 0.0]], [[0.0], [1.0]])
    >>> plant = qddc.OutputPlant(hidden, [[1.0, 0.0]], rest=20)
    >>> for _ in range(2):
    ...     plant.step([3.0])
    >>> plant.y.tolist()
    [23.0]
    """

    def __init__(
        self,
        plant: Plant,
        C: ArrayLike,
        *,
        rest: ArrayLike = 0.0,
        dead_periods: float = 0.0,
        sensor_periods: float = 0.0,
        before: ArrayLike = 0.0,
        scatter: ArrayLike = 0.0,
        loads: Mapping[int, ArrayLike] | None = None,
        seed: int = 0,
    ) -> None:
        self.plant, self.C = plant, checked("C", C, (None, len(plant.x)))
        if not 0 <= dead_periods <= _LONGEST_DEAD_TIME:
            raise InputError(
                f"a dead time is 0 to {_LONGEST_DEAD_TIME:,} periods; got {dead_periods:g}"
            )
        if not sensor_periods >= 0:
            raise InputError(f"a sensor's lag must not be negative; got {sensor_periods:g}")
        self._kept = math.exp(-1 / sensor_periods) if sensor_periods else 0.0
        self._rest = per_channel("rest", rest, len(self.C))
        self._scatter = per_channel("scatter", scatter, len(self.C), nonnegative=True)
        whole, self._blend = divmod(round(dead_periods, 9), 1)
        self._on_the_way = deque([checked("before", before)] * (int(whole) + 2), int(whole) + 2)
        self._loads = {step: checked("a load", load) for step, load in (loads or {}).items()}
        self._load: Array = np.zeros(())
        self._rng = np.random.default_rng([seed, 6])
        self.y: Array = self.C @ plant.x + self._rest
        super().__init__(self._sensed(), 0.0, False, seed)

    @classmethod
    def from_system(
        cls,
        system: Any,
        dt: float,
        *,
        dead_time: float = 0.0,
        start: ArrayLike | None = None,
        rest: ArrayLike = 0.0,
        **options: Any,
    ) -> OutputPlant:
        """Return a transfer function or a state-space system as a plant at rest.

        Parameters
        ----------
        system : python-control system, or (numerator, denominator) in s
            A continuous one is sampled with a zero-order hold.
        dt, dead_time : float
            The period and the dead time, in seconds.
        start : array_like, shape (outputs,), optional
            The outputs at which it rests at first; by default ``rest``.
        rest, **options
            As in ``OutputPlant``.

        Returns
        -------
        OutputPlant

        Raises
        ------
        InputError
            If the input reaches the output at once, or the system has another period.

        Examples
        --------
        >>> import qddc_hil as qddc
        >>> oven = qddc.OutputPlant.from_system(([0.9], [120, 1]), dt=1, dead_time=8, rest=20)
        >>> oven.y.tolist()
        [20.0]
        """
        A, B, C, D, period = system_matrices(system)
        if np.any(D):
            raise InputError("the system's input must not reach its output at once: add a lag")
        model = as_model(SimpleNamespace(A=A, B=B, dt=period), dt)
        n, count = len(model.A), len(C)
        level = per_channel("rest", rest, count)
        wanted = np.r_[
            np.zeros(n), per_channel("start", level if start is None else start, count) - level
        ]
        balance = np.block([[model.A - np.eye(n), model.B], [C, 0 * D]])
        scale = np.abs(balance).max(axis=0) + 1e-300
        x, u = np.split(np.linalg.lstsq(balance / scale, wanted)[0] / scale, [n])
        hidden = LinearPlant(model.A, model.B, start=x)
        return cls(hidden, C, rest=rest, dead_periods=dead_time / dt, before=u, **options)

    def successor(self, x: Array, u: Array) -> Array:
        raise InputError("the outputs alone do not say what follows: use step, or the hidden plant")

    def step(self, u: Array) -> None:
        self._load = self._loads.get(self.steps, self._load)
        self._on_the_way.append(np.array(u, dtype=np.float64))
        older, newer = self._on_the_way[0], self._on_the_way[1]
        self.plant.step(
            np.broadcast_to(newer + self._blend * (older - newer) + self._load, np.shape(u))
        )
        self.y = self._kept * self.y + (1 - self._kept) * (self.C @ self.plant.x + self._rest)
        self.x, self.steps = self._sensed(), self.steps + 1

    def _sensed(self) -> Array:
        return np.asarray(self.y + self._scatter * self._rng.standard_normal(len(self.C)))


def system_matrices(system: Any) -> tuple[Array, Array, Array, Array, Any]:
    """Return A, B, C, D and the period, which is zero in continuous time."""
    if all(hasattr(system, name) for name in "ABCD"):
        period = 0 if "Continuous" in type(system).__name__ else system.dt
        A, B, C, D = (np.atleast_2d(checked(name, getattr(system, name))) for name in "ABCD")
        return A, B, C, D, period
    from scipy.linalg import block_diag
    from scipy.signal import tf2ss

    if hasattr(system, "num") and hasattr(system, "noutputs"):
        numerators, denominators, period = system.num, system.den, system.dt
    elif isinstance(system, tuple | list) and len(system) == 2:
        numerators, denominators, period = [[system[0]]], [[system[1]]], 0
    else:
        raise InputError("a system is one of python-control's, or a pair (numerator, denominator)")
    outputs, inputs = np.eye(len(numerators)), np.eye(len(numerators[0]))
    parts = []
    for i, k in np.ndindex(len(outputs), len(inputs)):
        top, bottom = (
            np.trim_zeros(checked(name, np.atleast_1d(each[i][k]), (None,)), "f")
            for name, each in (("numerator", numerators), ("denominator", denominators))
        )
        if len(top) >= len(bottom):
            raise InputError(
                "a transfer function's denominator must be of higher degree than its numerator"
            )
        if len(top):
            A, B, C, _ = tf2ss(top, bottom)
            parts.append((A, B * inputs[k], outputs[:, [i]] * C))
    if not parts:
        raise InputError("the transfer function is zero")
    As, Bs, Cs = zip(*parts, strict=True)
    D = np.zeros((len(outputs), len(inputs)))
    return block_diag(*As), np.vstack(Bs), np.hstack(Cs), D, period
