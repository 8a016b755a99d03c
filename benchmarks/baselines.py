"""What a user might do instead: least squares with LQR, or a robust LMI on ellipsoids.

Gains have this package's sign, u = +Kx.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import control
import cvxpy as cp
import numpy as np
from scipy.spatial import HalfspaceIntersection

from qddc_hil.arrays import Array
from qddc_hil.data.channels.quantizer import LogQuantizer, sector
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.synthesis.kernel.sets.polytope import Polytope

# Multiples of Bryson's input weight. Dearer input tolerates a coarser quantizer.
_INPUT_PRICES = (1.0, 1e2, 1e4)


def least_squares(data: Transitions) -> tuple[Array, Array] | None:
    """Fit (A, B) to the middles of the bins; None if too few of them are bounded.

    A saturated sample counts, at its edge, whenever the fit falls on the wrong side of that edge.
    """
    regressors = np.hstack([data.x, data.u])
    rows = []
    for lo, hi in zip(data.lo.T, data.hi.T, strict=True):
        bounded = np.isfinite(lo) & np.isfinite(hi)
        if np.linalg.matrix_rank(regressors[bounded]) < regressors.shape[1]:
            return None
        target = (np.where(np.isfinite(lo), lo, hi) + np.where(np.isfinite(hi), hi, lo)) / 2
        used = bounded
        for _ in range(20):
            row = np.linalg.lstsq(regressors[used], target[used])[0]
            fit = regressors @ row
            before, used = used, bounded | (fit < lo) | (fit > hi)
            if np.array_equal(before, used):
                break
        rows.append(row)
    A, B = np.hsplit(np.array(rows), [data.x.shape[1]])
    return A, B


def lqr_gain(data: Transitions, rho: float) -> Array | None:
    """Return an LQR gain that tolerates the quantizer on the estimate, taken as the truth."""
    estimate = least_squares(data)
    if estimate is None:
        return None
    A, B = estimate
    Q, R = (np.diag(np.abs(signal).max(axis=0) ** -2.0) for signal in (data.x, data.u))
    for price in _INPUT_PRICES:
        try:
            K = -np.asarray(control.dlqr(A, B, Q, price * R)[0])
        except np.linalg.LinAlgError:
            continue
        if sector(rho) * _loop_gain(A, B, K) < 1:
            return K
    return None


def _loop_gain(A: Array, B: Array, K: Array) -> float:
    """The H∞ norm from quantizer error to Kx, on a grid, with the inputs scaled to lower it."""
    z = np.exp(1j * np.linspace(0, np.pi, 400))[:, None, None]
    response = K @ np.linalg.solve(z * np.eye(len(A)) - A - B @ K, B[None])
    values, vectors = np.linalg.eig(np.abs(response).max(axis=0) + 1e-12)
    perron = np.abs(vectors[:, values.real.argmax()])
    return min(
        float(np.linalg.norm(response * scale / scale[:, None], 2, axis=(1, 2)).max())
        for scale in (perron, np.ones(len(K)))
    )


@dataclass(frozen=True)
class Ellipsoid:
    """The points center + ξ·axes with ‖ξ‖₂ ≤ 1."""

    center: Array
    axes: Array


def enclosing_ellipsoid(polytope: Polytope) -> Ellipsoid:
    """Return nearly the smallest ellipsoid around one row's polytope, from its vertices.

    It uses saturated samples and shrinks with more data, unlike the usual bound on noise energy.
    """
    halfspaces = np.column_stack([polytope.faces, -polytope.limits])
    vertices = HalfspaceIntersection(halfspaces, polytope.center).intersections
    weights = np.full(len(vertices), 1 / len(vertices))
    for _ in range(100):  # Titterington's iteration for the D-optimal design
        center = weights @ vertices
        spread = vertices - center
        factor = np.linalg.cholesky(spread.T @ (weights[:, None] * spread))
        squares = ((spread @ np.linalg.inv(factor).T) ** 2).sum(axis=1)
        weights *= squares / (weights @ squares)
    return Ellipsoid(center, np.sqrt(squares.max()) * factor.T)


def lmi_gain(rows: list[Ellipsoid], rho: float) -> tuple[Array, Array] | None:
    """Return K and P such that xᵀPx falls on every plant of the ellipsoids, in the whole sector.

    The matrix S-lemma, with a multiplier τᵢ for each row's ellipsoid and dₖ for each input's
    sector. The unknowns are Y = P⁻¹ and L = KY.
    """
    n = len(rows)
    m = len(rows[0].center) - n
    Y, L = cp.Variable((n, n), symmetric=True), cp.Variable((m, n))
    d, tau, margin = cp.Variable(m), cp.Variable(n), cp.Variable()
    # From (x, quantizer error) to (x, u), and on to (x⁺, δKx, what each ellipsoid acts on).
    signals = cp.bmat([[Y, np.zeros((n, m))], [L, cp.diag(d)]])
    outputs = cp.vstack(
        [
            np.array([row.center for row in rows]) @ signals,
            cp.hstack([float(sector(rho)) * L, np.zeros((m, m))]),
            np.vstack([row.axes for row in rows]) @ signals,
        ]
    )
    before = _block_diagonal(Y, cp.diag(d))
    after = _block_diagonal(
        Y - cp.diag(tau), cp.diag(cp.hstack([d, np.repeat(np.eye(n), n + m, axis=0) @ tau]))
    )
    lmi = cp.bmat([[after, outputs], [outputs.T, before]])
    problem = cp.Problem(
        cp.Maximize(margin),
        [lmi >> margin * np.eye(lmi.shape[0]), cp.trace(Y) + cp.sum(d) == n + m],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the eigenvalues decide, not the status
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None
    if lmi.value is None or np.linalg.eigvalsh(lmi.value).min() <= 0:
        return None
    P = np.linalg.inv(Y.value)
    return L.value @ P, P


def _block_diagonal(first: cp.Expression, second: cp.Expression) -> cp.Expression:
    corner = np.zeros((first.shape[0], second.shape[0]))
    return cp.bmat([[first, corner], [corner.T, second]])


def diverges(A: Array, B: Array, K: Array, rho: float) -> bool:
    """Whether the quantized loop ends farther out than it began, from any of eight starts.

    The quantizer looks the same at every scale, so a trajectory grows or decays exponentially.
    """
    quantize = LogQuantizer(rho)
    x = np.random.default_rng(0).standard_normal((len(A), 8))
    x /= np.abs(x).max(axis=0)
    for _ in range(5000):
        x = A @ x + B @ quantize(K @ x)
        if not 1e-9 < np.abs(x).max() < 1e9:
            break
    return bool(np.abs(x).max() >= 1)
