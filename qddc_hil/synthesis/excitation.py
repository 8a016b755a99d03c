"""Whether the samples bound a row at all: its first bounds, or what was not excited."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import EPS, Array
from qddc_hil.data.transitions import Transitions
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.row import SLACK, Row

_DEPENDENT = 1e-9
_REWEIGHTINGS = 12


def check_inputs(data: Transitions, rows: Sequence[Row]) -> None:
    """Refuse inputs that never move, unless priors bound their effect on every state.

    Even with no offset, a constant input's effect cannot be told from a bias in the rig.
    """
    n = len(data.states)
    bounded = np.all([np.isfinite(row.upper - row.lower) for row in rows], axis=0)
    still = [
        f"{name} (always {data.u[0, k]:g})"
        for k, name in enumerate(data.inputs)
        if (data.u[:, k] == data.u[0, k]).all() and not bounded[n + k]
    ]
    if still:
        verb = "never move" if still[1:] else "never moves"
        raise Refusal(
            "unexciting",
            f"too little excitation: {' and '.join(still)} {verb} in the {len(data)} usable "
            "steps, so the data cannot show what moving would do. "
            "Log a run in which every input varies, leave a constant one out of the inputs, or "
            "bound its effect with a prior.",
        )


def first_bounds(row: Row, noise: float) -> tuple[Array, Array] | None:
    """Return proven bounds on every θ that fits, finite wherever a state has a radius.

    None means that the excitation is too weak against the resolution to prove any.
    """
    lower, upper = row.lower, row.upper
    blurred = np.flatnonzero(row.radius.any(axis=0))
    if not len(blurred):
        return lower, upper
    # Entries with priors are first solved for like the rest, and then left to their priors.
    movable, unknown = lower < upper, np.isinf(upper - lower)
    choices = [movable] if (movable == unknown).all() else [movable, unknown]
    for reweight in (False, True):
        for free in choices:
            if free.any() and (box := _contracted(row, noise, free, reweight)) is not None:
                lower, upper = np.maximum(lower, box[0]), np.minimum(upper, box[1])
        if np.isfinite((upper - lower)[blurred]).all():
            return lower, upper
    return None


def unexcited(row: Row, names: Sequence[str], state: str, direction: Array | None) -> Refusal:
    """Explain why ``row`` is not bounded. ``direction`` is one along which it runs, if known."""
    free = np.isinf(row.upper - row.lower)
    closed = np.isfinite(row.hi - row.lo)
    size = np.sqrt(np.square(row.regressors).mean(axis=0))
    size[size == 0] = 1.0
    advice = "Vary each input on its own, over a wider range and for longer, or give a prior"
    if len(closed) < free.sum():
        cause = f"{len(closed)} samples cannot determine the {free.sum()} coefficients of {state}"
    elif (null := _null_direction(row.regressors / size, free)) is not None:
        involved = np.abs(null) > 1e-6
        cause = f"{_combination(null / size, involved, names)} in every sample"
        if involved.sum() > 1:
            cause += ", so the data cannot tell the effects of these terms apart"
    elif direction is not None or _null_direction(row.regressors[closed] / size, free) is not None:
        weights = free if direction is None else np.abs(direction * size)
        listed = ", ".join(np.array(names)[weights > 1e-3 * weights.max()])
        cause = f"the samples do not bound how {listed} act on {state}"
        if not closed.all():
            cause += f"; its next value is saturated in {(~closed).sum()} of {len(closed)} samples"
            advice = "Keep the state within its sensor's range more often, or give a prior"
    else:
        cause = _weakest(row, names, free)
        advice = (
            "Excite more strongly, use a finer sensor, or give priors that bound the "
            f"coefficients of those states in the row of {state}"
        )
    return Refusal("unexciting", f"too little excitation: {cause}. {advice}.")


def _contracted(
    row: Row, noise: float, free: NDArray[np.bool_], reweight: bool
) -> tuple[Array, Array] | None:
    """Bound the ``free`` entries through a left inverse L of their regressors Φ.

    Φθ is within h + r·|a| of the interval centres c, and θ = LΦθ + (I − LΦ)θ. So θ is within
    |L|h + M|θ| of Lc, where M = |L|r + |I − LΦ|. If some z > 0 has |Lc| + |L|h + Mz < z, then M
    contracts and |θ| ≤ z. That holds for any L, however it was computed.
    """
    closed = np.isfinite(row.hi - row.lo)
    if closed.sum() < free.sum():
        return None
    every, lo, hi = row.regressors[closed], row.lo[closed], row.hi[closed]
    radius = np.zeros_like(every)
    radius[:, : row.n] = row.radius[closed]
    radius += SLACK * np.abs(every)
    low, high = row.lower[~free], row.upper[~free]
    centers = (lo + hi) / 2 - every[:, ~free] @ ((low + high) / 2)
    half = (hi - lo) / 2 + noise + SLACK * (np.abs(lo) + np.abs(hi))
    half += np.abs(every[:, ~free]) @ ((high - low) / 2) + radius[:, ~free] @ np.maximum(-low, high)
    columns, radius = every[:, free], radius[:, free]
    scale = np.abs(columns).max(axis=0)
    if not scale.all():
        return None
    columns, radius = columns / scale, radius / scale
    left = _sparse_inverse(columns, radius.sum(axis=1)) if reweight else np.linalg.pinv(columns)
    size, identity = np.abs(left), np.eye(len(scale))
    rounding = (len(columns) + 8) * EPS
    middle = left @ centers
    spread = size @ (half + rounding * np.abs(centers)) + 1e-300
    growth = size @ (radius + rounding * np.abs(columns)) + np.abs(identity - left @ columns)
    try:
        z = np.linalg.solve(identity - growth, 1.001 * (np.abs(middle) + spread))
    except np.linalg.LinAlgError:
        return None
    spread = (spread + growth @ z) * (1 + rounding) + 8 * EPS * np.abs(middle)
    if not ((z > 0) & (np.abs(middle) + spread < z)).all():
        return None
    lower, upper = row.lower.copy(), row.upper.copy()
    lower[free], upper[free] = (middle - spread) / scale, (middle + spread) / scale
    return lower, upper


def _sparse_inverse(columns: Array, cost: Array) -> Array:
    """Return a left inverse with a small |L|·cost, by reweighted least squares.

    The pseudo-inverse spreads its weight over all samples. In a log that mostly rests, their
    errors then outweigh the few samples that tell something.
    """
    left = np.linalg.pinv(columns).astype(np.float64)
    cost = cost + 1e-3 * cost.mean() + 1e-300
    for j in range(len(left)):
        for _ in range(_REWEIGHTINGS):
            weights = (np.abs(left[j]) + 1e-9 * np.abs(left[j]).max()) * (cost.min() / cost)
            weighted = columns * weights[:, None]
            left[j] = weighted @ np.linalg.pinv(columns.T @ weighted, hermitian=True)[j]
    return left


def _null_direction(columns: Array, free: NDArray[np.bool_]) -> Array | None:
    """Return a unit mix of the ``free`` columns that vanishes, if there is one."""
    padded = np.vstack([columns[:, free], np.zeros((free.sum(), free.sum()))])
    _, spread, directions = np.linalg.svd(padded, full_matrices=False)
    if spread[-1] > _DEPENDENT * spread[0]:
        return None
    null = np.zeros(len(free))
    null[free] = directions[-1]
    return null


def _weakest(row: Row, names: Sequence[str], free: NDArray[np.bool_]) -> str:
    """Name the mix of states that moves least against its resolution."""
    radius = np.zeros(len(free))
    radius[: row.n] = row.radius.mean(axis=0)
    blurred, exact = free & (radius > 0), free & (radius == 0)
    states, others = row.regressors[:, blurred] / radius[blurred], row.regressors[:, exact]
    others = others / np.abs(others).max(axis=0)
    own = states - others @ np.linalg.lstsq(others, states)[0]
    _, spread, directions = np.linalg.svd(own, full_matrices=False)
    mix = np.zeros(len(free))
    mix[blurred] = directions[-1]
    involved = np.abs(mix) > 0.05
    mix[blurred] /= radius[blurred]
    lead = np.abs(mix[involved][0])
    return (
        f"apart from what follows the inputs, {_sum(mix, involved, names)} varies by only "
        f"{spread[-1] / np.sqrt(len(own)) / lead:.2g} (rms), and readings of it may be off by "
        f"{np.abs(mix) @ radius / lead:.2g}"
    )


def _combination(null: Array, involved: NDArray[np.bool_], names: Sequence[str]) -> str:
    """Write null·(x, u, 1) = 0 as an equation."""
    constant = 0.0
    if names[-1] == "offset" and involved[-1]:
        involved = np.append(involved[:-1], False)
        constant = -null[-1] / null[involved][0]
    return f"{_sum(null, involved, names)} = {constant:.4g}"


def _sum(mix: Array, involved: NDArray[np.bool_], names: Sequence[str]) -> str:
    weights = mix[involved] / mix[involved][0]
    terms = [
        f"{'−' if weight < 0 else '+'} {f'{abs(weight):.4g}·'.removeprefix('1·')}{name}"
        for weight, name in zip(weights, np.array(names)[involved], strict=True)
    ]
    return " ".join(terms).removeprefix("+ ")
