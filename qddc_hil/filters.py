"""Recursive filters. A polynomial lists its coefficients by lag, from lag 0 on."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array


def divided(signals: Array, A: Array, live: Array | None = None) -> Array:
    """Return each row of ``signals`` filtered by 1/A, from rest. A begins with 1.

    Wherever ``live`` is 0 the filter forgets its past. This is LAPACK's banded solver, which does
    the job of ``scipy.signal.lfilter`` and takes half a second less to import.
    """
    from scipy.linalg.lapack import dtbtrs

    rows = np.atleast_2d(signals)
    band = np.empty((len(A), rows.shape[1]), order="F")
    for lag, coefficient in enumerate(A.tolist()):
        band[lag] = coefficient
        if live is not None and lag:
            band[lag, :-lag] *= live[lag:]
    solved: Array = dtbtrs(band, rows.T, uplo="L", diag="U")[0]
    return solved.T.reshape(signals.shape)


def convolved(signal: Array, B: Array) -> Array:
    """Return ``signal`` filtered by B, from rest."""
    return np.convolve(signal, B)[: len(signal)]


def with_roots(roots: NDArray[Any]) -> Array:
    """Return the polynomial that begins with 1 and has these roots, which come in conjugates."""
    coefficients = [1 + 0j]
    for root in roots.tolist():
        pairs = zip([*coefficients, 0], [0, *coefficients], strict=True)
        coefficients = [own - root * before for own, before in pairs]
    return np.array([each.real for each in coefficients])


def runs_of(flags: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return the first index, and the one after the last, of each run of set flags."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def moving_mean(values: Array, count: int) -> Array:
    """Return the mean of the latest ``count`` values. Before the first, they are all like it."""
    sums = np.cumsum(np.concatenate([np.zeros(count), values - values[0]]))
    return np.asarray((sums[count:] - sums[:-count]) / count + values[0])
