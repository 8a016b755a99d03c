"""An estimate of the noise bound from the samples, and how often a step will pass it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.log import locate
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.logs.windows import separate_steps
from qddc_hil.digits import round_up
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.kernel.sets.sample_bounds import Row
from qddc_hil.synthesis.plants.glitches import describe, find_glitches
from qddc_hil.synthesis.plants.least_noise import Fit, best_fit
from qddc_hil.synthesis.plants.robust_fit import Mask, least_squares, narrow, residuals

# A bound is rounded up to this many digits, so that the printed one fits too.
DIGITS = 3

# The least margin over the least bound that fits.
_MARGIN = 1.2
_HELD_OUT = 0.25
# Held-out samples that need more than this multiple show that the estimate has not settled.
_UNSETTLED = 2.0
_LEAST_SAMPLES = 20  # with fewer, no moderate widening of the residuals holds the true plant
_SAMPLES_PER_UNKNOWN = 5  # the same for each unknown of a row
_STEPS_PER_UNKNOWN = 2
# The largest residual is widened by √(d/N) times a weight. These three cover about 99% of Gaussian
# logs.
_WIDENING = 1.3
_PER_STATE = 0.25  # the weight grows with the number of states, since every row must hold
_SHORT = 8  # and in a short log: it doubles at this many samples
# Overlapping windows share their noise: however many, they are worth this many per separate step.
_OVERLAP_WORTH = 1.5
# Noise that sits at its bound is fitted far better by the least bound than by least squares. It
# shows as a largest residual within this many times the rms.
_AT_BOUND = 1.5
_AT_BOUND_STEPS_PER_UNKNOWN = 50  # Gaussian noise never gives that in so many steps


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """A bound for each state, and the share of steps in which some state is expected to pass it."""

    bounds: Array
    exceedance: float
    notes: tuple[str, ...]


def estimate_noise(data: Transitions, rows: Sequence[Row], offset: bool) -> NoiseEstimate:
    """Estimate the bounds. Refuses a short log, a bad reading, and a plant that has changed."""
    steps = [_count_steps(data, row, state) for row, state in zip(rows, data.states, strict=True)]
    glitches, aside = find_glitches(data, offset)
    if glitches:
        raise Refusal(
            "contradictory", f"no noise bound can be estimated, since {describe(data, glitches)}"
        )
    notes = [
        "the noise bound is an estimate: the largest residual of these samples, with a margin, "
        "checked on their last quarter"
    ]
    bounds, exceedance = [], 0.0
    for row, state, count in zip(rows, data.states, steps, strict=True):
        fit = best_fit(row)
        blur = _blur(row, fit.theta)
        growth = _held_out_growth(data, row, state, fit, blur)
        if growth > _MARGIN:
            notes.append(
                f"the noise estimate for {state} failed its check: the held-out samples needed "
                f"{growth - 1:.0%} more than the others, so its margin is at least that. A longer "
                "log may need more"
            )
        allowance = max(_MARGIN, growth) * (fit.noise + blur)
        # The set holds the true plant if bound + blur covers that plant's residuals. Of N + 1
        # steps that are alike, each has the largest with the same chance.
        largest = _largest_residual(row, fit, aside, count)
        allowance = max(allowance, largest * _widening(row, count))
        exceedance += 1 / (count + 1)
        # A disturbance can hide within the resolution, so the bound alone covers what was seen.
        bounds.append(round_up(max(allowance - blur, largest), DIGITS))
    if aside.any():
        notes.append(
            f"the noise estimate is set by {locate(data, np.flatnonzero(aside))}, far from what "
            "the others predict. Look there for a disturbance or a wrongly logged input"
        )
    return NoiseEstimate(np.array(bounds), min(exceedance, 1.0), tuple(notes))


def _widening(row: Row, steps: int) -> float:
    """Return by what factor the true plant's largest residual may pass that of least squares."""
    worth = min(int(narrow(row.lo, row.hi).sum()), _OVERLAP_WORTH * steps)
    weight = (_WIDENING + _PER_STATE * math.log(row.n)) * (1 + _SHORT / worth)
    return 1 + weight * math.sqrt(_unknowns(row) / worth)


def _unknowns(row: Row) -> int:
    return max(int((row.lower < row.upper).sum()), 1)


def _count_steps(data: Transitions, row: Row, state: str) -> int:
    """Return how many separate steps show the size of the noise. Refuses if they are too few."""
    usable = narrow(row.lo, row.hi)
    count, steps = int(usable.sum()), separate_steps(data, usable)
    needed = max(_LEAST_SAMPLES, _SAMPLES_PER_UNKNOWN * _unknowns(row))
    steps_needed = _STEPS_PER_UNKNOWN * _unknowns(row)
    if count < needed:
        have = f"{count} samples are"
        if count < len(data):
            have = f"the {count} samples in which the next {state} is not saturated are"
        problem = f"{have} too few to estimate a noise bound from; that takes at least {needed}"
    elif steps < steps_needed:
        problem = (
            f"the {count} samples overlap, and hold only {steps} separate control steps. That is "
            f"too few to estimate a noise bound from; it takes at least {steps_needed} steps, or "
            f"about {math.ceil(count * steps_needed / steps)} samples like these"
        )
    else:
        return steps
    raise Refusal(
        "unexciting", f"the log is too short: {problem}. Log a longer run, or state the bound."
    )


def _blur(row: Row, theta: Array) -> float:
    """Return the residual that the resolution and rounding explain in a typical sample."""
    widths = (row.hi - row.lo) / 2 + row.radius @ np.abs(theta[: row.n])
    return float(np.median(widths[np.isfinite(widths)])) + row.tolerance(theta)


def _held_out_growth(data: Transitions, row: Row, state: str, whole: Fit, blur: float) -> float:
    """Return by what factor the last samples raise the least allowance. Refuses a large one."""
    if not whole.noise:
        return 1.0
    early = best_fit(row.head(len(data) - int(len(data) * _HELD_OUT)))
    growth = (whole.noise + blur) / (early.noise + blur + 1e-300)
    if growth > _UNSETTLED:
        raise Refusal(
            "contradictory",
            f"no noise bound can be estimated for {state}: the first three quarters of the samples "
            f"fit with {round_up(early.noise, DIGITS):g}, but with the held-out last quarter they "
            f"need {round_up(whole.noise, DIGITS):g} for {locate(data, whole.samples)}. Look there "
            "for an outlier or a change in the plant. Otherwise log a longer run, or state the "
            "bound.",
        )
    return growth


def _largest_residual(row: Row, least: Fit, aside: Mask, steps: int) -> float:
    """Return the largest residual of all samples, from a fit that leaves out those ``aside``."""
    usable = narrow(row.lo, row.hi)
    misses = residuals(row.regressors @ least.theta, row.lo, row.hi, usable)
    largest, rms = float(np.abs(misses).max()), math.sqrt(np.square(misses[usable]).mean())
    enough = steps >= _AT_BOUND_STEPS_PER_UNKNOWN * _unknowns(row)
    free = row.lower < row.upper
    if (enough and largest <= _AT_BOUND * rms and not aside.any()) or not free.any():
        return largest
    columns = row.regressors[:, free]
    correction = least_squares(columns, misses[:, None], usable & ~aside)[0][0]
    predicted = row.regressors @ least.theta + columns @ correction
    return float(np.abs(residuals(predicted, row.lo, row.hi, usable)).max())
