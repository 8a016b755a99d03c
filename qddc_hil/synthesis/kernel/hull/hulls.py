"""A family of process models as convex sets of plants over history.

A member with the equation A·y = B·u has the vertex (A·W, B·W), which is the same plant. W is 1/Λ
cut short, where Λ is A with its slow roots drawn in to the loop's ``pace``. That puts members of
different orders on one scale, so that what lies between their vertices is like them.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.plants.assumptions import Structure
from qddc_hil.data.plants.process_model import Process, ProcessFamily
from qddc_hil.filters import divided, with_roots
from qddc_hil.synthesis.kernel.response.history_set import HistorySet
from qddc_hil.synthesis.kernel.response.spread import Vertices

_NEGLIGIBLE = 0.05  # W ends once what is left of it would change A·W by less than this
_MOST_LAGS = 400  # or after this many lags
# Per step, no root of Λ decays more slowly than this, or W would be too long.
_LEAST_PACE = 0.025


def decays_for(rates: NDArray[Any], pace: float, least: float = _LEAST_PACE) -> Array:
    """Return how fast Λ's root decays for each pole of A, all per step.

    A pole much faster than ``pace`` is left where it is, even if it rings. None decays more slowly
    than ``least``.
    """
    drawn = pace * np.minimum(pace / (np.abs(rates) + 1e-300), 1.0) ** 2
    return np.asarray(np.maximum(np.maximum(np.abs(rates.real), drawn), least))


def weighting(member: Process, stride: int, pace: float) -> Array:
    """Return W."""
    rates = member.poles * stride
    decays = decays_for(rates, pace)
    W = divided(np.eye(1, _MOST_LAGS)[0], with_roots(np.exp(-decays + 1j * rates.imag)))
    size = np.abs(with_roots(np.exp(rates))).sum()
    return W[: np.flatnonzero(np.abs(W) * size > _NEGLIGIBLE)[-1] + 1]


def hulls_of(
    family: ProcessFamily, setpoint: Array, stride: int, pace: Array, parts: int, noise: Array
) -> list[HistorySet]:
    """Return sets whose union holds every mixture of the members, at every gain in the family.

    Each input's range of gains is cut into so many ``parts``. ``noise`` bounds each row's w.
    """
    resting = family.resting_input(setpoint)
    weighted = [
        [_weighted(member, stride, speed, y, resting) for member in row]
        for row, speed, y in zip(family.members, pace.tolist(), setpoint.tolist(), strict=True)
    ]
    na = max(len(A) for row in weighted for A, _, _ in row) - 1
    nb = max(B.shape[1] for row in weighted for _, B, _ in row) - 1
    found = []
    for box in itertools.product(
        *(_parts(low, high, parts) for low, high in family.gains.tolist())
    ):
        corners = np.array(list(dict.fromkeys(itertools.product(*box))))
        rows = []
        for j, row in enumerate(weighted):
            points = [
                as_row(A, B * factors[:, None], j, (na, nb), setpoint[j], resting, left)
                for A, B, left in row
                for factors in corners
            ]
            rows.append(Vertices.of(np.array(points)))
        found.append(HistorySet(tuple(rows), Structure(stride, (na, nb)), noise))
    return found


def as_row(
    A: Array, B: Array, j: int, orders: tuple[int, int], y: float, u: Array, left: float
) -> Array:
    """Return output j's equation as a row over history, which leaves ``left`` over at (y, u)."""
    outputs = np.zeros((orders[0], len(B)))
    inputs = np.zeros((orders[1], len(B)))
    outputs[: len(A) - 1, j], inputs[: B.shape[1] - 1] = -A[1:], B[:, 1:].T
    return np.asarray(
        np.r_[outputs.ravel(), inputs.ravel(), left + A.sum() * y - B.sum(axis=1) @ u]
    )


def sampled_rows(
    rows: Sequence[Sequence[Process]], stride: int, setpoint: Array, resting: Array
) -> tuple[list[Array], tuple[int, int]]:
    """Return each output's members as rows over the shortest history, and the orders of that."""
    sampled = [[member.sampled(stride) for member in row] for row in rows]
    orders = (
        max(len(A) for row in sampled for A, _ in row) - 1,
        max(B.shape[1] for row in sampled for _, B in row) - 1,
    )
    found = []
    for j, (row, y) in enumerate(zip(rows, setpoint.tolist(), strict=True)):
        lefts = [each.imbalance(y, resting) * each.per_step(stride) for each in row]
        pairs = zip(sampled[j], lefts, strict=True)
        found.append(np.array([as_row(A, B, j, orders, y, resting, it) for (A, B), it in pairs]))
    return found, orders


def _weighted(
    member: Process, stride: int, pace: float, y: float, u: Array
) -> tuple[Array, Array, float]:
    """Return A·W, B·W, and what that equation leaves over at the steady values y and u."""
    (A, B), W = member.sampled(stride), weighting(member, stride, pace)
    left = member.imbalance(y, u) * member.per_step(stride) * float(W.sum())
    return np.convolve(A, W), np.array([np.convolve(each, W) for each in B]), left


def _parts(low: float, high: float, count: int) -> list[tuple[float, float]]:
    ends = np.geomspace(low, high, count + 1).tolist()
    return list(dict.fromkeys(itertools.pairwise(ends)))
