"""A law's linear part as a system of python-control."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qddc_hil.arrays import Array


def signal_names(names: Sequence[str]) -> list[str]:
    """Return names for python-control, which keeps the dot for itself."""
    return [name.replace(".", "_") for name in names]


def observed(denominator: Array, numerator: Array) -> tuple[Array, Array, Array, Array]:
    """Return (A, B, C, D) of denominator·output = numerator·input.

    Both are lags × rows × columns, and the denominator begins with the identity.
    """
    count, lags = len(denominator[0]), max(len(denominator), len(numerator))
    below, above = (
        np.pad(it, ((0, lags - len(it)), (0, 0), (0, 0))) for it in (denominator, numerator)
    )
    A = np.eye((lags - 1) * count, k=count)
    A[:, :count] = -below[1:].reshape(-1, count)[:, : len(A)]
    B = (above[1:] - below[1:] @ above[0]).reshape(len(A), above.shape[2])
    return A, B, np.eye(count, len(A)), above[0]


def feedback_system(
    R: Array, S: Array, period: float | None, readings: Sequence[str], inputs: Sequence[str]
) -> Any:
    """Return C of u = −C·y, for the law R·u = −S·y. With no ``period``, time is in its steps."""
    import control

    return control.ss(
        *observed(R, S), period or True, inputs=signal_names(readings), outputs=signal_names(inputs)
    )
