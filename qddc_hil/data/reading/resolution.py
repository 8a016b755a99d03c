"""The step between a sensor's readings, found from the readings alone."""

from __future__ import annotations

import math

import numpy as np

from qddc_hil.arrays import Array

# This share of the distinct readings must lie on a lattice. The rest may be glitches.
_MOST = 0.9
# Values seen only once are ignored while they are at most this share of the readings.
_STRAY = 0.05
_FEWEST_LEVELS = 4
_SEARCHED = 60  # the search looks at this many neighbouring values
_FINEST = 0.1  # for a step down to this share of their gap
# A lattice counts only if values that lie on none would fit it with less than this chance.
_CHANCE = 1e-5
# Arithmetic in single precision moves a value off its lattice by up to this share of a step.
_PLAY = 0.02


def resolution_of(readings: Array) -> float:
    """Return the step of the lattice that ``readings`` lie on, or 0 if they lie on none.

    The lattice may have been rounded to fewer decimals since. The result is never less than the
    last digit that was written.
    """
    levels, counts = np.unique(readings[np.isfinite(readings)], return_counts=True)
    once = counts == 1
    if once.sum() <= _STRAY * counts.sum() and (~once).sum() > 1:
        levels = levels[~once]
    digit = _last_digit(levels)
    if len(levels) < _FEWEST_LEVELS:
        return digit
    step = _lattice(levels, digit)
    if not step and digit:
        step = digit * int(np.gcd.reduce(np.rint(np.diff(levels) / digit).astype(np.int64)))
    return max(digit, float(f"{step:.4g}"))


def _last_digit(levels: Array) -> float:
    """Return the place of the last decimal that most values need, or 0 if they need them all."""
    if not levels.any():
        return 0.0
    size = np.median(np.abs(levels[levels != 0]))
    for decimals in range(min(30, 11 - math.ceil(math.log10(size)))):
        scaled = levels * 10.0**decimals
        if np.mean(np.abs(scaled - np.rint(scaled)) <= 1e-14 * np.abs(scaled)) >= _MOST:
            return float(f"1e-{decimals}")
    return 0.0


def _lattice(levels: Array, digit: float) -> float:
    """Return the coarsest step that most ``levels`` fit to within their rounding, or 0."""
    # Values that differ only by the error of arithmetic are one level.
    levels = levels[np.diff(levels, prepend=-np.inf) > 1e-12 * np.abs(levels)]
    count = min(len(levels), _SEARCHED)
    if count < _FEWEST_LEVELS:
        return 0.0
    first = int(np.argmin(levels[count - 1 :] - levels[: len(levels) - count + 1]))
    levels = levels - levels[first + count // 2]
    gap = float(np.median(np.diff(levels[first : first + count])))
    near = levels[np.abs(levels) <= 2 * _SEARCHED * gap]
    near = near[np.argsort(np.abs(near))[:_SEARCHED]]
    # On a lattice of step q, the phases 2π·level/q agree. Rounding hides a step under two digits.
    finest = max(_FINEST * gap, 1.9 * digit)
    frequencies = np.arange(0.6 / gap, 1 / finest, 1 / (8 * np.ptp(near)))
    phases = np.exp(2j * np.pi * np.outer(frequencies, near)).mean(axis=1)
    agreement = np.pad(np.abs(phases), 1)
    peaks = agreement[1:-1] >= np.maximum(np.maximum(agreement[:-2], agreement[2:]), 0.5)
    for frequency, phase in zip(frequencies[peaks], phases[peaks], strict=True):
        origin = np.angle(phase) / (2 * np.pi * frequency)
        if step := _fitted(levels, origin, 1 / frequency, np.abs(near).max(), digit):
            return step
    return 0.0


def _fitted(levels: Array, origin: float, step: float, reach: float, digit: float) -> float:
    """Fit the lattice ever further from level 0. Return its step, or 0 if the levels leave it."""
    while True:
        index = np.rint((levels - origin) / step)
        close = np.abs(levels - origin - step * index) <= digit / 2 + step / 5
        close &= np.abs(levels) <= reach
        if len(np.unique(index[close])) < _FEWEST_LEVELS:
            return 0.0
        step, origin = np.polyfit(index[close], levels[close], 1)
        # Stop before a far glitch, which would steer the fit.
        if np.mean(np.abs(levels) <= reach) >= (1 + _MOST) / 2:
            break
        reach *= 2
    slack = digit / 2 + _PLAY * step
    fits = np.abs(levels - origin - step * np.rint((levels - origin) / step)) <= slack
    by_chance = min(1.0, 2 * slack / step) ** (int(fits.sum()) - 2)
    return float(step) if fits.mean() >= _MOST and by_chance < _CHANCE else 0.0
