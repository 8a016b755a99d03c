"""Why samples do not bound a row: what was not excited."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.kernel.sets.sample_bounds import Row

_DEPENDENT = 1e-9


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
    if still and (lost := [note for note in data.notes if "moves in the log" in note]):
        raise Refusal("unexciting", f"too little excitation at this stride: {'. '.join(lost)}.")
    if still:
        verb = "never move" if still[1:] else "never moves"
        raise Refusal(
            "unexciting",
            f"too little excitation: {' and '.join(still)} {verb} in the {len(data)} usable "
            "steps, so the data cannot show what moving would do. "
            "Log a run in which every input varies, leave a constant one out of the inputs, or "
            "bound its effect with a prior.",
        )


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
