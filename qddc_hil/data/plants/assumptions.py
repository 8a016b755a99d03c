"""What a plant set rests on, besides its samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, assign, checked, checked_flag
from qddc_hil.errors import InputError

# A longer history is better had from a longer stride.
MOST_ORDER = 40


@dataclass(frozen=True)
class Prior:
    """Prior knowledge of one entry: it lies in [low, high].

    Parameters
    ----------
    row : str
        The state whose next value the entry affects, or ``"*"`` for every state.
    column : str
        The state or input that the entry multiplies, or ``"offset"``.
    low, high : float
        In the row's units per unit of the column. A sign is a bound at zero, and a known entry has
        ``low == high``.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> qddc.Prior("speed", "voltage", low=0)  # more voltage never slows the motor
    Prior(row='speed', column='voltage', low=0, high=inf)
    """

    row: str
    column: str
    low: float = float("-inf")
    high: float = float("inf")


@dataclass(frozen=True, eq=False)
class Premises:
    """What a user assumes of the plant: a ``noise`` bound or "auto", an ``offset``, ``priors``.

    A plant over history has a ``stride`` and ``orders`` instead of the last two. None leaves either
    to be chosen.
    """

    noise: ArrayLike | Literal["auto"] = 0.0
    offset: bool = False
    priors: Sequence[Prior] = ()
    stride: int | None = None
    orders: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.noise, str) and self.noise != "auto":
            raise InputError(
                f'noise is a number, one number per state, or "auto"; got {self.noise!r}'
            )
        assign(self, offset=checked_flag("offset", self.offset), priors=tuple(self.priors))
        if self.stride is not None:
            assign(self, stride=_counts("stride", [self.stride], 1, 1_000_000)[0])
        if self.orders is not None:
            assign(self, orders=_counts("orders", self.orders, 2, MOST_ORDER))

    @property
    def estimated(self) -> bool:
        """Whether the noise bound is to come from the data."""
        return isinstance(self.noise, str)


@dataclass(frozen=True)
class Structure:
    """A plant over history, in which one control step is ``stride`` samples.

    With yₜ the mean of the latest ``stride`` readings and uₜ the input held after them, yₜ₊₁ is
    linear in the last ``orders`` = (na, nb) of each, plus a constant, plus noise that has passed
    through ``filter``. With ``slope``, the fit allowed for the input's motion within a logged step.
    ``stated`` says that the user gave the orders and the noise bound, so that nothing is estimated.
    """

    stride: int
    orders: tuple[int, int]
    filter: tuple[float, ...] = (1.0,)
    slope: bool = False
    stated: bool = False

    @property
    def larger(self) -> Structure:
        """The next larger structure, on which an estimated one is checked."""
        return replace(self, orders=(self.orders[0] + 1, self.orders[1] + 1))


@dataclass(frozen=True, eq=False)
class Assumptions:
    """The plant is x⁺ = Ax + Bu (+ c, with ``offset``) + w, and |w| ≤ ``noise`` in each state.

    ``digest``, ``samples`` and ``reading`` identify the data; a known plant has no samples.
    ``logged`` is the least and the greatest reading of each state, n × 2. ``exceedance`` is the
    share of steps that are expected to pass an estimated bound; the first release did not store it.
    With a ``structure`` the plant is that one over history, and ``states`` are its outputs.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    noise: Array
    digest: str
    samples: int
    noise_estimated: bool = False
    offset: bool = False
    priors: tuple[Prior, ...] = ()
    dt: float | None = None
    reading: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    logged: Array | None = None
    exceedance: float | None = None
    structure: Structure | None = None

    @property
    def premises(self) -> Premises:
        """The premises under which other data of this plant would be read."""
        premises = Premises(
            "auto" if self.noise_estimated else self.noise, self.offset, self.priors
        )
        if self.structure is None:
            return premises
        orders = self.structure.orders if self.structure.stated else None
        return replace(premises, stride=self.structure.stride, orders=orders)

    @property
    def statistical(self) -> bool:
        """Whether any of this is estimated, so that the certificate is no proof."""
        return self.noise_estimated or not self._history.stated

    @property
    def sample_period(self) -> float | None:
        """The seconds between two calls of the law."""
        return self.dt and self.dt / self._history.stride

    @property
    def _history(self) -> Structure:
        """A plant on the measured state is one over a stated history of one sample."""
        return self.structure or Structure(1, (1, 1), stated=True)


def _counts(name: str, values: Any, length: int, most: int) -> tuple[int, ...]:
    numbers = checked(name, values)
    if numbers.shape != (length,) or not np.isin(numbers % 1, 0).all():
        wanted = "a whole number" if length == 1 else f"{length} whole numbers"
        raise InputError(f"{name} must be {wanted}; got {numbers.tolist()}")
    if not ((numbers >= 1) & (numbers <= most)).all():
        raise InputError(f"{name} must be from 1 to {most:,}; got {numbers.astype(int).tolist()}")
    return tuple(numbers.astype(int).tolist())
