"""Cheap stand-ins for the response bounds, for stacks of gains. They prove nothing."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.digits import round_up
from qddc_hil.synthesis.kernel.response.linear_loop import OpenLoop
from qddc_hil.synthesis.kernel.response.small_gain import NoProof
from qddc_hil.synthesis.kernel.response.spread import PolytopeSpread

# A loop of bounds is taken to have at most this gain, and what it has beyond counts as a penalty.
_MOST_GAIN = 0.9
# The last eighth of the horizon counts this many times more, for the tail that follows it.
_TAIL = 8.0
SHORT = 6  # the responses are followed for at least 2 to this power steps
LONG = 10  # the responses are followed for at most 2 to this power steps


@dataclass(frozen=True, eq=False)
class Sums:
    """Per gain: ``bounds`` from each column to each output, for the whole set with its quantizers.

    ``mu`` is the larger of the gains around the plant's and the quantizers' loops.
    """

    bounds: Array
    mu: Array

    @property
    def penalty(self) -> Array:
        """Zero for a loop that can be proven with a margin, and rising smoothly past that."""
        return np.asarray(np.maximum(np.log(self.mu / _MOST_GAIN + 1e-300), 0))


def taps_of(closed: Array, size: int, doublings: int, starts: bool = False) -> Array:
    """Return the responses of a stack of loops, as gains × outputs × lags × columns.

    With ``starts``, the responses from each unit start follow those to the signals.
    """
    power, states = closed[:, :size, :size], closed[:, :size, size:]
    direct = closed[:, size:, size:]
    if starts:
        states = np.concatenate([states, power], axis=2)
        direct = np.concatenate([direct, closed[:, size:, :size]], axis=2)
    for _ in range(doublings):
        states, power = np.concatenate([states, power @ states], axis=2), power @ power
    taps = np.concatenate([direct, closed[:, size:, :size] @ states], axis=2)
    return taps.reshape(*direct.shape[:2], -1, direct.shape[2])


def lag_sizes(loop: OpenLoop, taps: Array, rows: Sequence[PolytopeSpread]) -> Array:
    """Return the estimate of each row's error, and then the size of each output, at every lag."""
    count = len(loop.regressors)
    directions = taps[:, :count].reshape(len(taps), count, -1)
    errors = np.stack([row.estimate(directions) for row in rows], axis=1)
    return np.concatenate(
        [errors.reshape(*errors.shape[:2], *taps.shape[2:]), np.abs(taps[:, count:])], axis=1
    )


def lag_weights(lags: int, rate: float = 1.0) -> Array:
    """Return rate⁻ʲ for each lag j, with more on the last ones."""
    weights = rate ** -np.arange(lags, dtype=np.float64)
    weights[-lags // 8 :] *= 1 + _TAIL
    return weights


def sums_of(loop: OpenLoop, gains: Array, delta: Array) -> Sums:
    """Close both loops of bounds. ``gains`` has the rows of ``lag_sizes``, summed over the lags."""
    e, d = loop.columns["e"], loop.columns["d"]
    errors, outputs = np.split(np.fmin(gains, 1e60), [e.stop - e.start], axis=1)
    through, mu_plant = _around(errors[:, :, e], errors)
    linear = outputs + outputs[:, :, e] @ through
    from_z = delta[:, None] * linear[:, : len(delta)]
    sizes, mu_quantizer = _around(from_z[:, :, d], from_z)
    return Sums(linear + linear[:, :, d] @ sizes, np.maximum(mu_plant, mu_quantizer))


def early_peaks(loop: OpenLoop, signals: Array, starts: Array, delta: Array) -> Array:
    """Return each output's largest size over the lags of ``starts``, by convolution in time.

    Both have the rows of ``lag_sizes``. ``starts`` is the response to one start, with no columns.
    """
    m, rows = len(delta), loop.columns["e"].stop - len(delta)
    taps = np.fmin(signals[:, :, : starts.shape[2], : m + rows], 1e6)
    bounds, sizes = np.fmin(starts, 1e6), np.zeros((len(starts), starts.shape[2], m + rows))
    for step in range(starts.shape[2]):
        now = bounds[:, :, step]
        now += np.einsum("grjs,gjs->gr", taps[:, :, step:0:-1], sizes[:, :step])
        sizes[:, step, :m] = delta * now[:, rows : rows + m]
        sizes[:, step, m:] = (
            now[:, :rows] + (taps[:, :rows, 0, :m] @ sizes[:, step, :m, None])[..., 0]
        )
    return np.asarray(bounds[:, rows:].max(axis=2))


def _around(M: Array, b: Array) -> tuple[Array, Array]:
    if M.shape[1] == 1:
        return np.minimum(b / (1 - np.minimum(M, _MOST_GAIN)), 1e60), M[:, 0, 0]
    mu = np.abs(np.linalg.eigvals(M)).max(axis=1)
    tamed = M * np.minimum(1, _MOST_GAIN / (mu + 1e-300))[:, None, None]
    return np.minimum(np.abs(np.linalg.solve(np.eye(M.shape[1]) - tamed, b)), 1e60), mu


def doublings_for(loop: OpenLoop, K: Array, least: int = SHORT) -> int:
    """Return how far to follow the responses of gains near K: to 2 to this power steps."""
    pole = np.abs(np.linalg.eigvals(loop.closed(K)[: loop.size, : loop.size])).max()
    return int(np.clip(math.ceil(math.log2(6 / max(1 - pole, 1e-3))), least, LONG))


def gain_steps(loop: OpenLoop, K: Array, input_scale: Array) -> Array:
    """Return changes of K, as a stack, that each change the closed loop by about as much."""
    size, closed = loop.size, loop.closed(K[None])
    closed = np.concatenate([closed[:, :size], loop.seen[None]], axis=1)
    with np.errstate(all="ignore"):
        seen = np.clip(np.nan_to_num(taps_of(closed, size, 6)[0]), -1e60, 1e60)
    # Each signal counts as far as it moves Kx.
    moves = np.linalg.norm(np.tensordot(K / input_scale[:, None], seen, 1), axis=(0, 1))
    seen = seen / np.where(moves > 1e-3 * moves.max(), moves, np.inf if moves.max() else 1.0)
    seen = seen.reshape(len(seen), -1)
    scale = np.linalg.norm(seen, axis=1) + 1e-30
    axes, spread, _ = np.linalg.svd(seen / scale[:, None], full_matrices=False)
    rows = (axes / np.maximum(spread, 1e-3)).T / scale
    return np.kron(np.diag(input_scale), rows).reshape(-1, *K.shape)


def descend(merit: Callable[[Array], Array], count: int, iterations: int, deadline: float) -> Array:
    """Minimize ``merit``, which rates a stack of points, from zero. Return the best point met."""
    from scipy.optimize import minimize

    step, best_point, best_value = 1e-5, np.zeros(count), math.inf
    nudges = np.vstack([np.zeros(count), step * np.eye(count)])

    def value_and_slope(point: Array) -> tuple[float, Array]:
        nonlocal best_point, best_value
        if time.monotonic() > deadline and best_value < math.inf:
            raise StopIteration
        values = merit(point + nudges)
        if values[0] < best_value:
            best_point, best_value = point.copy(), float(values[0])
        return float(values[0]), (values[1:] - values[0]) / step

    options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-5, "maxcor": 20}
    with np.errstate(all="ignore"), suppress(StopIteration):
        minimize(value_and_slope, np.zeros(count), jac=True, method="L-BFGS-B", options=options)
    return best_point


def regulators(A: Array, B: Array, Q: Array, prices: Sequence[float]) -> Array:
    """Return the LQR gains, for u = +Kx, at each price of the inputs. Some may be missing."""
    from scipy.linalg import solve_discrete_are

    found = []
    for price in prices:
        R = price * np.eye(B.shape[1])
        with suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings(action="ignore"):
            P = solve_discrete_are(A, B, Q, R)
            found.append(-np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
    return np.reshape(found, (-1, B.shape[1], len(A)))


def least_rate(
    holds: Callable[[float], object], pole: float, share: float, halvings: int = 9
) -> float:
    """Return a rate at which ``holds`` raises no ``NoProof``: ``share`` of the way, in its
    logarithm, from 1 to the least such rate. The rest keeps the envelope's constants moderate.
    """
    low, high = 0.0, -math.log(max(pole, 1e-3))
    for _ in range(halvings):
        middle = (low + high) / 2
        try:
            holds(math.exp(-middle))
        except NoProof:
            high = middle
        else:
            low = middle
    if not low:
        raise NoProof
    return round_up(math.exp(-share * low), 6)
