"""The loop of a law with integral action as polynomial equations, for ``Inverse``.

The unknowns are the readings y, the moves m = z + d, the shaped setpoint s, and the inputs u, where
z = Kx and d is the quantizer's error. The readings are off by n, and what acts is off from u by l.
Every coefficient here is off by one rounding at most.

    plant     A·y − B·u = w + A·n + B·l
    law       R·m + S·y − T·s = (1 − K_carry·q⁻¹)·d + any error in Kx
    shaping   s − (1 − a)·q⁻¹·s = a·setpoint
    sum       Δu − m = 0

In differences, the plant is A·Δy − B·m = Δ(w + A·n + B·l), and any constant load drops out with u.
"""

from __future__ import annotations

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.gain_blocks import Blocks
from qddc_hil.synthesis.kernel.response.history_set import HistorySet
from qddc_hil.synthesis.kernel.response.spread import Vertices


def plant_polynomials(plants: HistorySet, j: int) -> tuple[Array, Array]:
    """Return A and B at each vertex of output j's set, as vertices × lags × channels."""
    row = plants.rows[j]
    count = len(plants.rows)
    na = plants.structure.orders[0]
    assert isinstance(row, Vertices)
    terms = row.points[:, :-1].reshape(len(row.points), -1, count)
    A, B = np.zeros((2, len(terms), max(plants.structure.orders) + 2, count))
    A[:, 0, j], A[:, 1 : na + 1] = 1.0, -terms[:, :na]
    B[:, 1 : 1 + len(terms[0]) - na] = terms[:, na:]
    return A, B


def around_rest(plants: HistorySet, law: Blocks, shaping: float) -> list[Array]:
    """Return the rows for the unknowns (y, m, s, u), with d, n and l as further columns of F."""
    rows = []
    for j in range(len(plants.rows)):
        A, B = plant_polynomials(plants, j)
        rows.append(np.concatenate([A, 0 * A, 0 * A, -B, 0 * A, A, B], axis=2))
    one = np.eye(len(plants.rows))[None]
    none, difference = 0 * one, np.concatenate([one, -one])
    rows += _rows(law.S, law.R, -law.T, none, np.concatenate([one, -law.carry[None]]), none, none)
    rows += _rows(none, none, np.concatenate([one, (shaping - 1) * one]), *[none] * 4)
    return rows + _rows(none, -one, none, difference, *[none] * 3)


def in_differences(plants: HistorySet, law: Blocks, shaping: float) -> list[Array]:
    """Return the rows for the unknowns (y, m, s), from step 0 on and less the setpoint.

    The further columns of F are d, then the law's error at step 0, then the lag of its shaped
    setpoint. y starts at the sum of those two, and s at the lag. Counted from zero, that start
    looks like a change of y and a pull, and the columns take those out again.
    """
    rows = []
    for j in range(len(plants.rows)):
        A, B = plant_polynomials(plants, j)
        differenced = np.diff(A, axis=1, prepend=0.0)
        rows.append(np.concatenate([differenced, -B, 0 * A, 0 * A, A, A], axis=2))
    one = np.eye(len(plants.rows))[None]
    none, from_d = 0 * one, np.concatenate([one, -law.carry[None]])
    from_lag = -np.concatenate([law.change[:1] + law.pull, law.change[1:]])
    rows += _rows(law.S, law.R, -law.T, from_d, -law.change, from_lag)
    return rows + _rows(none, none, np.concatenate([one, (shaping - 1) * one]), none, none, one)


def _rows(*blocks: Array) -> list[Array]:
    """Return the equations with these blocks side by side, each as a hull of one vertex."""
    lags = max(map(len, blocks))
    padded = [np.pad(block, ((0, lags - len(block)), (0, 0), (0, 0))) for block in blocks]
    return [row[None] for row in np.concatenate(padded, axis=2).swapaxes(0, 1)]
