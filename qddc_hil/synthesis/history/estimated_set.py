"""A confidence set for a plant over history, and an estimate of its noise bound.

With regressors F = QR, the set is |Qᵀ(y − Fθ)|ⱼ ≤ 3σⱼ. A polytope cut with the noise bound itself
would be far larger, and would hold plants with unstable common factors. This is a statistical
claim.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.plants.assumptions import Structure
from qddc_hil.digits import round_up
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.history.windows import Table, Windows, filtered
from qddc_hil.synthesis.kernel.response.history_set import HistorySet
from qddc_hil.synthesis.kernel.response.spread import Parallelotope

_DEVIATIONS = 3.0
# σⱼ is taken from sums over this many control steps, which hold the residuals' correlation.
_BLOCK_STEPS = 4
# The largest residual times 1 + this·√(d/N) covered the true plant's in 99% of Gaussian trials.
_WIDENING = 1.5
_STEPS_PER_UNKNOWN = 4
_WILD = 3.0  # a window is set aside if its residual is this many times the 90th percentile
_MOST_ASIDE = 0.02  # a larger share of such windows is no accident, and then sets the bound
# A column that the others explain to within this share of its size tells nothing of its own.
_DEPENDENT = 1e-9
# The slowest filter has decayed by this many lags.
_BLUR_LAGS = 200


@dataclass(frozen=True, eq=False)
class Estimate:
    """A set, with the ``residuals`` of its centre as steps × phases × outputs, NaN where unused.

    ``aside`` marks the windows that were left out as wild. ``exceedance`` is the share of steps
    that are expected to pass the noise bound.
    """

    plants: HistorySet
    residuals: Array
    aside: NDArray[np.bool_]
    exceedance: float


def estimated_set(windows: Windows, structure: Structure) -> Estimate:
    """Fit ``structure``. Raises ``Refusal`` if the log is too short or too dull for it."""
    table = filtered(windows.table(structure.orders, structure.slope), structure.filter)
    table = _without_idle_nuisance(table)
    unknowns, outputs = table.columns.shape[-1], table.targets.shape[-1]
    if table.steps < _STEPS_PER_UNKNOWN * unknowns:
        raise Refusal(
            "unexciting",
            f"the log is too short: it holds {table.steps:.0f} control steps of {structure.stride} "
            f"samples, and orders {structure.orders} take {_STEPS_PER_UNKNOWN * unknowns}.",
        )
    theta, Q, R, residuals = _fit(table, table.valid)
    sizes = np.abs(residuals)
    aside = (sizes > _WILD * np.percentile(sizes[table.valid], 90, axis=0)).any(axis=-1)
    if aside.sum() > _MOST_ASIDE * table.valid.sum():
        aside[:] = False
    kept = table.valid & ~aside
    if aside.any():
        theta, Q, R, residuals = _fit(table, kept)
    steps, phases = kept.sum() / kept.shape[1], kept.shape[1]
    # Neither is ever below what the arithmetic of the fit can resolve.
    floor = 1e-12 * np.abs(table.targets[kept]).max(axis=0) + 1e-100
    noise = np.abs(residuals).max(axis=(0, 1)) * (1 + _WIDENING * math.sqrt(unknowns / steps))
    # R is triangular, so the nuisance columns' own doubt does not reach the other coefficients.
    own = slice(table.nuisance, None)
    inverse, constant_last = np.linalg.inv(R[own, own]), np.roll(np.arange(len(R[own])), -1)
    rows = []
    for i in range(outputs):
        terms = np.einsum("spj,sp->sj", Q[..., own], residuals[..., i])
        sums = np.cumsum(np.pad(terms, ((_BLOCK_STEPS, _BLOCK_STEPS - 1), (0, 0))), axis=0)
        variance = np.square(sums[_BLOCK_STEPS:] - sums[:-_BLOCK_STEPS]).sum(axis=0) / _BLOCK_STEPS
        variance = np.maximum(variance, phases * np.square(residuals[kept, i]).mean())
        sigma = np.sqrt(variance * steps / (steps - unknowns)) + floor[i]
        axes = inverse * (_DEVIATIONS * sigma)
        rows.append(Parallelotope(theta[own, i][constant_last], axes[constant_last]))
    bounds = np.array([round_up(bound, 3) for bound in (noise + floor).tolist()])
    exceedance = outputs / (steps + 1) + aside.sum() / table.valid.sum()
    residuals[~kept] = np.nan
    return Estimate(HistorySet(tuple(rows), structure, bounds), residuals, aside, float(exceedance))


def _fit(table: Table, kept: NDArray[np.bool_]) -> tuple[Array, Array, Array, Array]:
    """Return least squares' θ, Q, R and residuals, with zero in every row that is not kept."""
    columns, targets = table.columns[kept], table.targets[kept]
    found, R = np.linalg.qr(columns)
    if (np.abs(R.diagonal()) <= _DEPENDENT * np.linalg.norm(columns, axis=0)).any():
        raise Refusal(
            "unexciting",
            "too little excitation: some past outputs or inputs follow exactly from the others, so "
            "their effects cannot be told apart.",
        )
    theta = np.linalg.solve(R, found.T @ targets)
    Q, residuals = np.zeros_like(table.columns), np.zeros_like(table.targets)
    Q[kept], residuals[kept] = found, targets - columns @ theta
    return theta, Q, R, residuals


def _without_idle_nuisance(table: Table) -> Table:
    """Drop the load of a stretch with no usable window, or the slope of an input with none."""
    moving = np.abs(table.columns[table.valid]).max(axis=0, initial=0.0) > 1e-9
    keep = moving | (np.arange(len(moving)) >= table.nuisance)
    return replace(
        table, columns=table.columns[..., keep], nuisance=int(keep[: table.nuisance].sum())
    )


def blur_of(plants: HistorySet, radius: Array) -> Array:
    """Return the largest w that readings within ``radius`` give: it is (A(q)/C(q))·ε."""
    from scipy.signal import lfilter

    count, na = len(radius), plants.structure.orders[0]
    terms = np.zeros((count, _BLUR_LAGS + na, count))
    terms[:, 0] = np.eye(count)
    terms[:, 1 : na + 1] = -plants.center[:, : na * count].reshape(count, na, count)
    sums = np.abs(lfilter([1.0], plants.structure.filter, terms, axis=1)).sum(axis=1) @ radius
    return np.array([round_up(each, 3) for each in sums.tolist()])
