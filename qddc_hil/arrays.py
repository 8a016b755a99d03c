"""Checked, read-only copies of the arrays that callers hand in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qddc_hil.errors import InputError

Array = NDArray[np.float64]

EPS = float(np.finfo(np.float64).eps)
# Instruments write 9.9e37 for an overload, and squares of far larger values overflow.
LARGEST = 1e30


def checked(
    name: str,
    value: ArrayLike,
    shape: tuple[int | None, ...] | None = None,
    *,
    allow_inf: bool = False,
    allow_nan: bool = False,
) -> Array:
    """Return a read-only float copy of ``value``. ``None`` in ``shape`` stands for any length."""
    try:
        raw = np.asarray(value)
        if raw.dtype.kind not in "biufO":
            raise TypeError
        array = raw.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold real numbers, in rows of equal length") from None
    if shape is not None and (
        array.ndim != len(shape)
        or any(want not in (None, got) for want, got in zip(shape, array.shape, strict=True))
    ):
        wanted = " × ".join("any" if size is None else str(size) for size in shape)
        found = " × ".join(map(str, array.shape))
        raise InputError(
            f"{name} must have shape {wanted or 'scalar'}, not {found or 'a single number'}"
        )
    if not allow_nan and np.isnan(array).any():
        raise InputError(f"{name} holds a missing value (NaN)")
    if not allow_inf and np.isinf(array).any():
        raise InputError(f"{name} holds an infinite value")
    array.setflags(write=False)
    return array


def finite(name: str, value: Any) -> float:
    """Return ``value`` as one finite number."""
    return float(checked(name, value, ()))


def per_channel(
    name: str,
    value: ArrayLike,
    count: int,
    *,
    nonnegative: bool = False,
    allow_inf: bool = False,
    allow_nan: bool = False,
) -> Array:
    """Return one value per channel; a single value serves them all."""
    array = checked(name, value, allow_inf=allow_inf, allow_nan=allow_nan)
    if array.ndim > 1 or array.size not in (1, count):
        raise InputError(f"{name} takes one value, or one per channel ({count}); got {array.size}")
    if nonnegative and (array < 0).any():
        raise InputError(f"{name} must not be negative")
    return np.broadcast_to(array.reshape(-1), (count,))


def rising_pairs(name: str, value: ArrayLike, count: int) -> Array:
    """Return one (low, high) per channel; a single pair serves them all."""
    pairs = checked(name, value, allow_inf=True)
    if pairs.shape not in ((2,), (1, 2), (count, 2)) or (np.diff(pairs) <= 0).any():
        raise InputError(f"{name} must be one rising pair (low, high), or {count} of them")
    return np.broadcast_to(pairs, (count, 2))


def channel_names(name: str, given: Sequence[str], prefix: str, count: int) -> tuple[str, ...]:
    """Return ``count`` distinct names: those given, or ``prefix`` numbered from 1."""
    if not given:
        return tuple(f"{prefix}{index + 1}" for index in range(count))
    if isinstance(given, str) or len(given) != count or len(set(given)) != count:
        raise InputError(f"{name} must be {count} distinct names; got {given!r}")
    return tuple(map(str, given))


def assign(instance: object, **fields: Any) -> None:
    """Store normalised fields from a frozen dataclass's ``__post_init__``."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


def checked_flag(name: str, value: object) -> bool:
    """Return ``value`` as a bool. Only True, False, 1 and 0 are taken."""
    if isinstance(value, int | float | np.bool_ | np.integer) and value in (0, 1):
        return bool(value)
    message = f"{name} must be True or False; got {value!r}"
    if name == "delay":
        message += ". True is a delay of one control step, and a longer one is not supported"
    raise InputError(message)
