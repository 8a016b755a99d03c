"""The search for a gain on measured states that the response certificate proves best."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.synthesis.design.operating_point import typical_sizes
from qddc_hil.synthesis.design.response_surrogate import (
    SHORT,
    descend,
    doublings_for,
    early_peaks,
    gain_steps,
    lag_sizes,
    lag_weights,
    regulators,
    sums_of,
    taps_of,
)
from qddc_hil.synthesis.kernel.one_step.error_budget import Budget
from qddc_hil.synthesis.kernel.response.measured import disturbances, measured_loop
from qddc_hil.synthesis.kernel.response.spread import PolytopeSpread
from qddc_hil.synthesis.solvers.clock import check_time

# A design aims to use at most this share of any room, since the proof may need a little more.
_FILLED = 0.97
_WALL = 200.0
# Against the accuracy's 1, this is the weight of the logarithm of the time to settle.
_SETTLING = 0.03
# The region must hold a whole reading of a state that has settled, with this much to spare.
_SPARE = 1.05
_PRICES = tuple(10.0 ** np.arange(-2, 5))
_ITERATIONS = 30
# A start is followed in time for this many steps, and then by its sums.
_EARLY = 16
# Gains are rated in parts whose responses hold about this many numbers.
_NUMBERS = 4_000_000


class ResponseSearch:
    """Rates stacks of gains on clouds of the set's vertices. Starts within ``span`` are to be
    covered; with no operating range it is a typical size, and only wished for.
    """

    def __init__(self, budget: Budget) -> None:
        self.budget, self.doublings = budget, SHORT
        self.rows = [PolytopeSpread.around(row) for row in budget.plants.rows]
        self.loop = loop = measured_loop(budget, np.array([row.center for row in self.rows]), False)
        self._A, self._B = np.split(
            loop.step[:, : loop.size + budget.plants.m], [loop.size], axis=1
        )
        self.scale = typical_sizes(budget, self._A, self._B)
        self.firm, logged = bool(budget.span.any()), budget.plants.assumptions.logged
        usual = self.scale[: budget.plants.n] if logged is None else np.ptp(logged, axis=1) + 1e-100
        self.span = budget.span if self.firm else budget.layout.filled(reading=usual / 10)
        strength = np.linalg.norm(self._B / self.scale[:, None], axis=0)
        self._input_scale = 1 / np.where(strength > 0, strength, 1.0)

    def box(self, final: Array) -> Array:
        """Return the starts to cover, given how near each entry of the state ends."""
        settled = _SPARE * (final + 2 * self.budget.sensor_error)
        return np.asarray(np.maximum(np.maximum(self.span, settled), 1e-3 * self.scale))

    def merit(self, K: Array, rate: float | None, trade: bool) -> Array:
        """Lower is better: the accuracy if there is a ``trade``, and otherwise the effort.

        Any ``rate`` must be provable too.
        """
        budget, loop = self.budget, self.loop
        taps = taps_of(loop.closed(K), loop.size, self.doublings, starts=True)
        signals, starts = np.split(lag_sizes(loop, taps, self.rows), [-loop.size], axis=3)
        lags, state = signals.shape[2], loop.outputs["state"]
        gains = np.concatenate(
            [lag_weights(lags) @ signals, starts[:, :, _EARLY:].max(axis=2)], axis=2
        )
        sums = sums_of(loop, gains, budget.delta)
        from_signals, from_starts = np.split(sums.bounds, [-loop.size], axis=2)
        errors = sum(disturbances(budget, loop, K).values())
        final = (from_signals @ errors[..., None])[..., 0]  # type: ignore[index]
        box = self.box(final[:, state])[..., None]
        early = (starts[:, :, :_EARLY] @ box[:, None])[..., 0]
        peak = np.maximum(
            (from_starts @ box)[..., 0], early_peaks(loop, signals, early, budget.delta)
        )
        room = np.r_[budget.reach, budget.room]
        excess = np.log(((final + peak)[:, : len(room)] / room).max(axis=1) / _FILLED + 1e-300)
        excess = np.maximum(excess, 0)
        merit = 20 * sums.penalty + (
            _WALL * excess**2 / (1 + 10 * excess) if self.firm else 2 * excess
        )
        # How much of each start is left at each lag, in typical sizes.
        left = (starts[:, -loop.size :] @ self.scale / self.scale[:, None]).sum(axis=1)
        weights = np.minimum(lag_weights(lags, rate or 1.0), 1e100)
        merit += np.log1p(left[:, -lags // 8 :] @ weights[-lags // 8 :] / left[:, 0])
        if rate is not None:
            merit += 20 * sums_of(loop, weights @ signals, budget.delta).penalty
        if trade:
            counted = np.flatnonzero(self.span)
            sizes = final[:, state][:, counted] / self.span[counted]
            merit += np.log(np.linalg.norm(sizes, axis=1) + 1e-9)
            merit += _SETTLING * np.log(left @ lag_weights(lags))
        else:
            effort = np.linalg.norm(K * self.scale / self._input_scale[:, None], axis=(1, 2))
            merit += 0.1 * np.log(effort + 1e-3)
        return np.asarray(np.nan_to_num(merit, nan=1e6))

    def best(
        self, rate: float | None, trade: bool, deadline: float, seeds: Sequence[Array]
    ) -> Array:
        """Return the best gain found from some regulators and from ``seeds``."""
        scale, inputs = self.scale, self._input_scale
        A, B = self._A * scale / scale[:, None], self._B * inputs / scale[:, None]
        gains = regulators(A / (rate or 1), B / (rate or 1), np.eye(len(A)), _PRICES)
        gains = np.array([*(gains * inputs[:, None] / scale), *seeds, np.zeros(B.T.shape)])
        with np.errstate(all="ignore"):
            K: Array = gains[np.argmin(self._in_parts(gains, rate, trade, math.inf))]
        for _ in range(2):
            self._sharpen(K)
            steps = 0.2 * gain_steps(self.loop, K, inputs)

            def merit(points: Array, K: Array = K, steps: Array = steps) -> Array:
                return self._in_parts(K + np.tensordot(points, steps, 1), rate, trade, deadline)

            K = K + np.tensordot(descend(merit, len(steps), _ITERATIONS, deadline), steps, 1)
        return K

    def _in_parts(self, K: Array, rate: float | None, trade: bool, deadline: float) -> Array:
        """Return ``merit``. Past the deadline, end the descent that asked for it."""
        count = max(_NUMBERS // (self.loop.closed(K[0]).size << self.doublings), 1)
        merits = []
        for first in range(0, len(K), count):
            check_time()
            if first and time.monotonic() > deadline:
                raise StopIteration
            merits.append(self.merit(K[first : first + count], rate, trade))
        return np.concatenate(merits)

    def _sharpen(self, K: Array) -> None:
        """Follow the responses for as long as K's last, and add the vertices worst for them."""
        loop = self.loop
        affordable = max((_NUMBERS // loop.closed(K).size).bit_length() - 1, SHORT)
        self.doublings = min(doublings_for(loop, K, least=SHORT - 1), affordable)
        with np.errstate(all="ignore"):
            taps = taps_of(loop.closed(K[None]), loop.size, 4)[0, : len(loop.regressors)]
        directions = taps[:, [1, 2, 4, 8]][..., : loop.columns["e"].stop].reshape(len(taps), -1).T
        directions = directions[np.isfinite(directions).all(axis=1)]
        self.rows = [row.with_vertices(directions) for row in self.rows]
