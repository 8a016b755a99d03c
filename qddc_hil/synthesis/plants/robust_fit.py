"""Least squares that a few wild samples cannot drag, however large they are."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.windows import NO_SAMPLE
from qddc_hil.synthesis.solvers.clock import check_time
from qddc_hil.synthesis.solvers.highs import Indices

Mask = NDArray[np.bool_]

# A wild residual is this many times the largest of the rest. Model error gives a heavy tail, but
# seldom such a gap in it.
_GAP = 2.5
# It is also so large that Gaussian noise gives one in at most this share of logs. That matters in
# short ones, where the rest may be small by chance.
_CHANCE = 1e-5
_DOUBTED_SHARE = 0.1  # the search starts without this share of the samples
_DOUBTED_SHORT_SHARE = 0.25  # a short log gives up more, to this share
_DOUBTED_SHORT = 16  # and to this many, so that several bad readings at two samples each are out
# Wild samples of very different sizes hide one another, so they are taken out in rounds.
_DOUBTING_ROUNDS = 4
# With fewer samples to spare than this, the size of the residuals is not known at all.
_LEAST_SPARE = 6
# A sample that tells the fit more than all the others do, and whose start no earlier sample vouches
# for, could set a coefficient wrongly by itself. There are few, so each is tested at this chance.
_LONE_CHANCE = 1e-4
# A starting reading this many times larger than every other is not believed.
_STRAY = 20.0
# An interval this many times wider than the median says little about where its centre is.
_WIDE = 4.0
# A direction that moves by less than this share of the strongest is rounding.
_FLAT = 1e-10


@dataclass(frozen=True, eq=False)
class RobustFit:
    """The plant ``theta`` (outputs × regressors), fitted without the samples that are ``aside``.

    ``residuals`` and ``limits`` are samples × outputs; a residual past its limit is wild. Set
    aside are the samples with a wild residual, unusual ones that start where those end, and those
    with ``strays``: starting readings (samples × outputs) that dwarf all others.
    """

    theta: Array
    residuals: Array
    limits: Array
    aside: Mask
    strays: Mask

    @property
    def wild(self) -> Mask:
        """Whether each sample has a wild residual."""
        return np.asarray((np.abs(self.residuals) > self.limits).any(axis=1) & self.aside)


def robust_fit(
    regressors: Array, radius: Array, lo: Array, hi: Array, following: Indices, separate: int
) -> RobustFit | None:
    """Fit [lo, hi] ≈ regressors @ theta.T, or return None if the samples are too few to judge.

    regressors, radius
        Samples × d, beginning with the outputs' earlier readings; and the error of their first
        columns, samples × (at most d).
    lo, hi
        The intervals of the outputs, samples × outputs. They may be infinite.
    following
        For each sample, the one that starts from its outputs, or ``NO_SAMPLE``.
    separate
        How many of the samples do not overlap in time.

    The fit starts from the most ordinary samples, and takes back every other one that it
    predicts within the limits, until none is left that it does.
    """
    usable = np.asarray(narrow(lo, hi).all(axis=1))
    count, unknowns = int(usable.sum()), regressors.shape[1]
    doubted = int(max(_DOUBTED_SHARE * count, min(_DOUBTED_SHORT_SHARE * count, _DOUBTED_SHORT)))
    if count - doubted < unknowns + _LEAST_SPARE:
        return None
    centers = np.where(usable[:, None], lo, 0.0) / 2 + np.where(usable[:, None], hi, 0.0) / 2
    half = np.where(np.isfinite(hi - lo), (hi - lo) / 2, 0.0)
    aside = _unusual(np.hstack([regressors, centers]), usable, doubted) | ~usable
    strays = _strays(regressors[:, : lo.shape[1]], np.clip(0.0, lo, hi))
    aside |= strays.any(axis=1)
    # Overlapping samples share their noise, so the leverage understates a prediction's error.
    unvouched = ~np.isin(np.arange(len(lo)), following) & (separate == len(lo))
    while True:
        kept = usable & ~aside
        theta, leverage = least_squares(regressors, centers, kept)
        misses = residuals(regressors @ theta.T, lo, hi, usable[:, None])
        terms = np.abs(regressors[kept]) @ np.abs(theta.T) + np.abs(centers[kept])
        blur = half + radius @ np.abs(theta[:, : radius.shape[1]].T) + 1e-9 * terms.max(axis=0)
        spare = int(kept.sum()) - unknowns
        deviation = np.sqrt(np.square(misses[kept]).sum(axis=0) / spare)
        freedom = max(spare * separate / len(lo), _LEAST_SPARE)
        rare = _student(freedom, _CHANCE / lo.size)
        ordinary = np.maximum(_GAP * np.abs(misses[~aside]).max(axis=0), rare * deviation)
        lone = (unvouched & (leverage > 1))[:, None]
        ordinary = np.where(lone, _student(freedom, _LONE_CHANCE) * deviation, ordinary)
        # Noise averages out of the fit. Quantization need not, so it is charged in the worst case.
        limits = np.maximum(
            ordinary * np.sqrt(1 + leverage)[:, None],
            blur * np.maximum(_GAP, 1 + np.sqrt(kept.sum() * leverage))[:, None],
        )
        wild = aside & (np.abs(misses) > limits).any(axis=1)
        suspect = wild | strays.any(axis=1)
        suspect[following[wild & (following != NO_SAMPLE)]] = True
        if not (aside & ~suspect).any():
            return RobustFit(theta, misses, limits + 1e-300, aside, strays)
        aside &= suspect


def least_squares(regressors: Array, targets: Array, kept: Mask) -> tuple[Array, Array]:
    """Fit ``targets`` on the ``kept`` samples. Return the coefficients, and every leverage.

    A sample's leverage is the variance of its prediction over that of the noise. It is huge for
    one that moves in a direction that the kept samples never do.
    """
    check_time()
    scale = np.abs(regressors[kept]).max(axis=0)
    scale[scale == 0] = 1.0
    scaled = regressors / scale
    left, spread, turn = np.linalg.svd(scaled[kept], full_matrices=False)
    flat = _FLAT * max(spread.max(initial=0.0), 1.0)
    inverse = np.where(spread > flat, 1 / np.maximum(spread, flat), 0.0)
    theta = (targets[kept].T @ left * inverse) @ turn / scale
    return theta, np.square(scaled @ turn.T / np.maximum(spread, flat)).sum(axis=1)


def narrow(lo: Array, hi: Array) -> Mask:
    """Return which intervals are narrow enough for their centres to stand for them."""
    widths = hi - lo
    finite = np.isfinite(widths)
    typical = np.quantile(widths, 0.5, axis=0, method="lower")
    rounding = 1e-9 * np.abs(np.where(finite, hi, 0.0))
    return np.asarray(finite & (widths <= _WIDE * typical + rounding))


def residuals(predicted: Array, lo: Array, hi: Array, centered: Mask) -> Array:
    """Return reading − prediction: from the centre where ``centered``, else from the interval."""
    centers = np.where(centered, lo, 0.0) / 2 + np.where(centered, hi, 0.0) / 2
    return np.asarray(np.where(centered, centers, np.clip(predicted, lo, hi)) - predicted)


def _unusual(columns: Array, usable: Mask, count: int) -> Mask:
    """Return the ``count`` samples that lie farthest from the cloud of all usable ones."""
    kept = usable.copy()
    for batch in np.array_split(np.arange(count), _DOUBTING_ROUNDS):
        leverage = np.where(kept, least_squares(columns, columns[:, :0], kept)[1], -1.0)
        kept[np.argsort(-leverage)[: len(batch)]] = False
    return usable & ~kept


def _strays(starts: Array, ends: Array) -> Mask:
    """Return which starting readings dwarf every other reading of their state.

    No residual need show one: the other samples may say so little about its coefficients that
    this one alone would set them to zero.
    """
    sizes = np.abs(np.vstack([starts, ends]))
    second = np.partition(sizes, -2, axis=0)[-2]
    return np.asarray((np.abs(starts) > _STRAY * second) & (second > 0))


def _student(freedom: float, chance: float) -> float:
    """Return a size that Student's t passes with at most this ``chance``."""
    return math.sqrt(freedom * math.expm1(-2 * math.log(chance) / freedom))
