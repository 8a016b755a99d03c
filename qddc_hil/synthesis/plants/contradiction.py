"""Why no plant fits the data under a stated noise bound, and what would make one fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.log import locate
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.digits import round_up
from qddc_hil.errors import Refusal
from qddc_hil.options import option, option_or_key
from qddc_hil.synthesis.kernel.sets.sample_bounds import Row, regressors
from qddc_hil.synthesis.plants.causes import lag_cause, stop_cause
from qddc_hil.synthesis.plants.glitches import describe, find_glitches
from qddc_hil.synthesis.plants.least_noise import Fit, best_fit
from qddc_hil.synthesis.plants.noise_estimate import DIGITS


def contradiction(
    data: Transitions, rows: Sequence[Row], noise: Array, index: int, offset: bool
) -> Refusal:
    """Explain why the row ``index`` is empty."""
    fits = [best_fit(row) for row in rows]
    least = [_least(row, fit) for row, fit in zip(rows, fits, strict=True)]
    conflict = (
        f"no linear plant explains {data.states[index]} in {locate(data, fits[index].samples)} "
        f"with the noise bound {noise[index]:g}. The least noise bound that would fit is "
        f"{least[index]:g}"
    )
    if len(rows) > 1:
        conflict += f" (for all states: {','.join(f'{bound:g}' for bound in least)})"
    if glitches := find_glitches(data, offset)[0]:
        message = f"{describe(data, glitches)} As the data stand, {conflict}."
    else:
        causes = _causes(data, rows[index], float(noise[index]), least[index], offset)
        message = " ".join([f"{conflict}.", *causes])
    return Refusal("contradictory", f"the data are contradictory: {message}")


def _least(row: Row, fit: Fit) -> float:
    return round_up(fit.noise * (1 + 1e-6), DIGITS) if fit.noise > row.tolerance(fit.theta) else 0.0


def _causes(data: Transitions, row: Row, noise: float, least: float, offset: bool) -> list[str]:
    """Name each change of the assumptions that makes the row fit, or halves its least bound."""
    changes, causes = {}, []
    if not offset:
        how = option_or_key("offset", "{}, or offset = true under [controller]", True)
        changes[f"With an offset ({how})"] = replace(
            row,
            regressors=regressors(data, True),
            lower=np.append(row.lower, -np.inf),
            upper=np.append(row.upper, np.inf),
        )
    if np.isfinite([row.lower, row.upper]).any():
        endless = np.full(len(row.lower), np.inf)
        changes["There may be a wrong prior: with none"] = replace(
            row, lower=-endless, upper=endless
        )
    for change, other in changes.items():
        needed = _least(other, best_fit(other, noise))
        if needed <= noise:
            causes.append(f"{change}, the stated bound fits that state.")
        elif needed < least / 2:
            causes.append(f"{change}, it is {needed:g}.")
    if not row.radius.any() and (row.lo == row.hi).all():
        how = option("resolution")
        causes.append(f"The readings were taken as exact, for want of a resolution ({how}).")
    if stop_cause(data):  # the caller names it
        return causes
    if lag := lag_cause(data):
        return [*causes, lag]
    advice = "a bound with a margin over that, or use noise auto"
    if causes:
        return [*causes, f"Otherwise state {advice}."]
    return [f"No offset, stop, dead time or unmeasured state shows in them, so state {advice}."]
