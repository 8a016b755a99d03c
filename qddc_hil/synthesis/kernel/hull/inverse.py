"""Proven bounds on the responses of P(q)·ξ = F(q)·s, for every P and F in a convex hull.

F begins with the identity. Let Z be any finite guess at the responses, X its first columns,
E = F − P·Z, and E₀ the first columns of that. If the matrix of the sums Σ λ⁻ᵗ|E₀| has a spectral
radius μ < 1, then G = (I − E₀)⁻¹ exists, the loop decays faster than λ, and its true responses are
Z + X·G·E. Scalar filters commute, so an entry of that is

    Z[o, c] + Σ G[r, s]·(X[o, r]·E[s, c]),  over all r and s.

Row s of E is linear in that row of (P, F), so every sum is greatest at a vertex: one plant serves
for the whole sum. Every product is finite, so there are no tails. The guess is not trusted.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.synthesis.kernel.response.small_gain import NoProof, fixed_point
from qddc_hil.synthesis.kernel.sets.frame import rounding
from qddc_hil.synthesis.solvers.clock import check_time

_NEGLIGIBLE = 1e-5  # a guess is followed until it has fallen to this share of its peak
_FEWEST_LAGS = 256  # the length of the first transform that is tried
_MOST_LAGS = 2**16  # a guess that has not fallen by then gives no proof
# The products are taken this many lags at a time.
_AT_ONCE = 512
_CENTRING_STEPS = 8
# A convolution by FFT of up to 2²⁰ terms is off, at each lag, by far less than this times the two
# sums of sizes. The error of a transform grows with the logarithm of its length.
_FFT_ERROR = 2e-13
# No weight is larger than e to this power.
_LARGEST_EXPONENT = 600

Measure = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Watched:
    """The outputs are these ``unknowns``, less ``direct`` times the signals.

    Their responses to the ``sharp`` columns are bounded more tightly, which takes longer.
    """

    unknowns: list[int]
    direct: Array
    sharp: list[int]


class Inverse:
    """Each of ``rows`` is vertices × lags × (P's columns, then those of F after the identity).

    P at lag 0 must be invertible all over the hull. The guess is that for the mixture ``weights``
    of the first rows' vertices; a later row has only one. ``pole`` estimates the size of the
    slowest pole. Raises ``NoProof`` if the guess does not die away.
    """

    def __init__(self, rows: Sequence[Array], weights: Sequence[Array], watched: Watched) -> None:
        mixed = [np.tensordot(each, row, 1) for each, row in zip(weights, rows, strict=False)]
        guess = _responses([*mixed, *(row[0] for row in rows[len(mixed) :])])
        self.pole, self._count = _NEGLIGIBLE ** (1 / len(guess)), len(rows)
        self._guess = np.abs(guess)
        self._rows = [np.abs(row).max(axis=0) for row in rows]
        outputs = guess[:, watched.unknowns]
        self._X, self._watched = outputs[..., : len(mixed)].copy(), watched
        outputs[0] -= watched.direct
        self._outputs = np.abs(outputs)
        left = [_left_over(row, index, guess) for index, row in enumerate(rows)]
        self._left = [np.abs(each) for each in left]
        self._sharp = [each[..., watched.sharp] for each in left[: len(mixed)]]

    @cached_property
    def _passed(self) -> list[tuple[Array, Array]]:
        """For each first row s, |X[o, s]·E[s, c]| at each vertex, and a bound on its error."""
        found = []
        for s, left in enumerate(self._sharp):
            sizes = np.outer(
                np.abs(self._X[..., s]).sum(axis=0), np.abs(left).sum(axis=1).max(axis=0)
            )
            found.append((_through(self._X[..., s], left), _FFT_ERROR * sizes))
        return found

    def gain_around(self) -> float:
        """Return μ at a rate of 1."""
        errors = self._errors(self._weights(1.0), _summed)
        return float(np.abs(np.linalg.eigvals(errors[:, : self._count])).max())

    def sums(self, rate: float) -> Array:
        """Bound Σ rate⁻ᵗ|·| of each output's response to each column, or raise ``NoProof``."""
        return self._bounds(rate, _summed)

    def peaks(self, rate: float) -> Array:
        """The same, with the greatest term in place of the sum."""
        return self._bounds(rate, _greatest)

    def _bounds(self, rate: float, measure: Measure) -> Array:
        """A product's measure is at most one factor's sum times the other's measure."""
        weights, n = self._weights(rate), self._count
        more = 1 + rounding(4 * len(weights) + n * n)
        G = fixed_point(self._errors(weights, _summed)[:, :n] * more, np.eye(n))
        own = measure(weights, self._outputs.swapaxes(0, 1))
        return np.asarray(
            (own + np.einsum("rs,orsc->oc", G, self._products(weights, measure))) * more**2
        )

    def _weights(self, rate: float) -> Array:
        longest = len(self._guess) + max(each.shape[1] for each in self._left)
        if longest * -math.log(rate) > _LARGEST_EXPONENT:
            raise NoProof
        return np.asarray(rate ** -np.arange(longest, dtype=np.float64))

    def _errors(self, weights: Array, measure: Measure) -> Array:
        """Bound the measure of each entry of E."""
        computed = np.array([measure(weights, each).max(axis=0) for each in self._left])
        return np.asarray(computed + self._slack(weights))

    def _slack(self, weights: Array) -> Array:
        """Bound what rounding adds to the sum of each entry of E.

        Each coefficient of P and F may be off by one rounding, and each product by one per term.
        """
        guess, n = _summed(weights, self._guess.swapaxes(0, 1)), self._count
        slack = np.empty(guess.shape)
        for index, row in enumerate(self._rows):
            sizes = weights[: len(row)] @ row
            forcing = np.r_[np.eye(n)[index], sizes[n:]]
            slack[index] = 2 * rounding(row.size) * (sizes[:n] @ guess + forcing)
        return slack

    def _products(self, weights: Array, measure: Measure) -> Array:
        """Bound the measure of X[o, r]·E[s, c].

        Where the product was taken vertex by vertex, that is the tighter: X mostly passes quick
        motion, and E is mostly slow.
        """
        X = self._guess[:, self._watched.unknowns, : self._count]
        sharp = self._watched.sharp
        sums = _summed(weights, X.swapaxes(0, 1))[..., None, None]
        slack = self._slack(weights)
        products = sums * self._errors(weights, measure)
        for s, (passed, error) in enumerate(self._passed):
            off = error * weights.sum() + sums[:, s, 0] * slack[s, sharp]
            found = measure(weights, passed).max(axis=0) + off
            products[:, s, s, sharp] = np.minimum(products[:, s, s, sharp], found)
        return np.asarray(products)


def _summed(weights: Array, sizes: Array) -> Array:
    """Return the weighted sum over the lags, which are the last axis but one."""
    return np.asarray(weights[: sizes.shape[-2]] @ sizes)


def _greatest(weights: Array, sizes: Array) -> Array:
    return np.asarray((weights[: sizes.shape[-2], None] * sizes).max(axis=-2))


def _through(X: Array, left: Array) -> Array:
    """Return |each column of X times each vertex's row of E|: vertices × those × lags × columns."""
    check_time()
    lags = len(X) + left.shape[1] - 1
    # Lengths of 2ⁿ and of 3·2ⁿ are quick.
    size = min(1 << (lags - 1).bit_length(), 3 << ((lags - 1) // 3).bit_length())
    spectra = np.fft.rfft(X.T, size)[:, None] * np.fft.rfft(left.swapaxes(1, 2), size)[:, None]
    return np.abs(np.fft.irfft(spectra, size)[..., :lags]).swapaxes(2, 3)


def centre_of(rows: Sequence[Array], count: int) -> list[Array]:
    """Return weights on the first ``count`` rows' vertices, for a point in their middle."""
    weights = [np.full(len(row), 1 / len(row)) for row in rows]
    guess = _responses([np.tensordot(w, row, 1) for w, row in zip(weights, rows, strict=True)])
    for index, row in enumerate(rows[:count]):
        if len(row) == 1:
            continue
        size = 1 << (len(guess) + row.shape[1]).bit_length()
        used = np.flatnonzero(np.ptp(row[..., : len(rows)], axis=0).any(axis=0))
        spectra = np.fft.rfft(row[..., used], size, axis=1)
        answers = np.fft.rfft(guess[:, used, index], size, axis=0)
        loops = np.fft.irfft((spectra * answers).sum(axis=2), size)[:, : len(guess) // 2 + 8]
        # These are Bădoiu and Clarkson's steps towards the farthest vertex.
        best = math.inf, weights[index]
        for step in range(_CENTRING_STEPS):
            distances = np.abs(loops - weights[index] @ loops).sum(axis=1)
            best = min(best, (float(distances.max()), weights[index]), key=lambda pair: pair[0])
            farthest = np.eye(len(row))[np.argmax(distances)]
            weights[index] = weights[index] + (farthest - weights[index]) / (step + 4)
        weights[index] = best[1]
    return weights[:count]


def _responses(centre: Sequence[Array]) -> Array:
    """Return P⁻¹·F for one point of the hull, until it has died away."""
    count, lags = len(centre), max(map(len, centre))
    both = np.stack([np.pad(row, ((0, lags - len(row)), (0, 0))) for row in centre], axis=1)
    size = max(_FEWEST_LAGS, 1 << (3 * lags).bit_length())
    while size <= _MOST_LAGS:
        check_time()
        spectra = np.fft.rfft(both, size, axis=0)
        identity = np.broadcast_to(np.eye(count), (len(spectra), count, count))
        forcing = np.concatenate([identity, spectra[..., count:]], axis=2)
        try:
            found = np.fft.irfft(np.linalg.solve(spectra[..., :count], forcing), size, axis=0)
        except np.linalg.LinAlgError:
            break
        # An entry that is zero but for rounding must not count.
        effects = np.abs(found) * np.abs(both[..., :count]).sum(axis=0).max(axis=0)[:, None]
        peaks = effects.max(axis=0)
        sizes = (effects / np.maximum(peaks, 1e-7 * peaks.max(axis=0) + 1e-300)).max(axis=(1, 2))
        if not np.isfinite(sizes).all() or sizes[-1] > max(4 * sizes[-size // 4], 1e-4):
            break  # an unstable pole shows as a response that comes before its cause
        last = int(np.flatnonzero(sizes > _NEGLIGIBLE)[-1])
        if last < 0.95 * size:
            return np.asarray(found[: last + 2])
        size *= 2
    raise NoProof


def _left_over(row: Array, index: int, guess: Array) -> Array:
    """Return one row of F − P·Z, as vertices × lags × columns."""
    (vertices, lags, _), (length, count, columns) = row.shape, guess.shape
    left = np.zeros((vertices, length + lags - 1, columns))
    left[:, 0, index], left[:, :lags, count:] = 1.0, row[..., count:]
    for unknown in np.flatnonzero(row[..., :count].any(axis=(0, 1))).tolist():
        padded = np.pad(guess[:, unknown], ((lags - 1, lags - 1), (0, 0)))
        windows = np.lib.stride_tricks.sliding_window_view(padded, lags, axis=0)
        backwards = np.ascontiguousarray(row[:, ::-1, unknown])
        for first in range(0, len(windows), _AT_ONCE):
            check_time()
            part = windows[first : first + _AT_ONCE].reshape(-1, lags)
            left[:, first : first + _AT_ONCE] -= (backwards @ part.T).reshape(vertices, -1, columns)
    return left
