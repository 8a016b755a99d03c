"""The central loop's impulse responses, and proven bounds on their weighted sums.

The responses are computed for N steps, as R₀ and Rⱼ₊₁ = FRⱼ + εⱼ. The true ones differ from them by
the responses to each rounding εⱼ, and to the state R_N that is dropped at the end. With
P = Σ λ⁻ᵏ|Fᵏ|, all of that sums to at most P·r, where r = λ⁻ᴺ|R_N| + Σ λ⁻ʲ⁻¹|εⱼ|. The same holds for
the start R₀ = I, which gives P ≤ S + P·E with S the computed sum. So P·r ≤ S·x for any x with
r + Ex < x, and finding such an x also proves that the central loop decays faster than λ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qddc_hil.arrays import EPS, Array
from qddc_hil.synthesis.kernel.response.linear_loop import OpenLoop
from qddc_hil.synthesis.kernel.response.small_gain import Gains, NoProof, fixed_point
from qddc_hil.synthesis.kernel.response.spread import Spread
from qddc_hil.synthesis.kernel.sets.frame import rounding
from qddc_hil.synthesis.solvers.clock import check_time

_NEGLIGIBLE = 1e-12  # the responses are followed until the slowest pole has decayed to this
_MOST_STEPS = 6000  # or for this many steps
# The last lags, which together hold this share of a sum, take the set's bounding box and no LP.
_BOXED_SHARE = 2e-3
# The lags before those are taken in batches of at least this many.
_FIRST_LAGS = 16
# The clock is looked at after every so many lags.
_AT_ONCE = 128
# This factor covers the rounding of the weights, and of a sum over all steps.
_ROUNDED = 1 + 4 * _MOST_STEPS * EPS


class Responses:
    """The responses of ``loop`` under the gain K, to each signal and from each unit start.

    ``pole`` estimates the size of the slowest pole. Without ``starts``, ``gains`` takes none.
    """

    def __init__(self, loop: OpenLoop, K: Array, rows: Sequence[Spread], starts: bool) -> None:
        self.loop, n = loop, loop.size
        closed = loop.closed(K)
        self._F, self._H = closed[:n, :n], closed[n:, :n]
        self._radius = np.array([row.radius[: len(loop.regressors)] for row in rows])
        self.pole = float(np.abs(np.linalg.eigvals(self._F)).max())
        if not self.pole < 1:
            raise NoProof
        decay = math.log(_NEGLIGIBLE) / math.log(max(self.pole, 1e-3))
        steps = min(math.ceil(decay) + 2 * n, _MOST_STEPS)
        # A signal is a start one step late. Its lag 0 is D, which comes first.
        states = np.empty((steps + 1, *closed[:n].shape))
        states[0] = np.hstack([np.eye(n), closed[:n, n:]])
        self._sizes = np.empty_like(states)
        # The lags' responses from each start, and to each signal.
        taps = np.empty((steps + 1, *closed[n:].shape))
        taps[0, :, n:] = closed[n:, n:]
        for first in range(0, steps, _AT_ONCE):
            check_time()
            end = min(first + _AT_ONCE, steps)
            for j in range(first, end):
                states[j + 1] = self._F @ states[j]
            self._sizes[first : end + 1] = np.abs(states[first : end + 1])
            seen = self._H @ states[first:end]
            taps[first:end, :, :n], taps[first + 1 : end + 1, :, n:] = seen[..., :n], seen[..., n:]
        self._direct = np.abs(closed[n:, n:])
        self._signals = self._per_lag(taps[:, :, n:], rows)
        self._starts = self._per_lag(taps[:-1, :, :n], rows) if starts else None

    def _per_lag(self, taps: Array, rows: Sequence[Spread]) -> Gains:
        """Return hᵢ(Φⱼ) and the outputs' sizes, as lags × rows × columns."""
        count = len(self.loop.regressors)
        directions = taps[:, :count]
        errors = np.empty((len(taps), len(rows), taps.shape[2]))
        outputs = np.empty(taps[:, count:].shape)
        for first in range(0, len(taps), _AT_ONCE):
            check_time()
            part = slice(first, first + _AT_ONCE)
            errors[part] = self._radius @ np.abs(directions[part]) * (1 + rounding(count))
            outputs[part] = np.abs(taps[part, count:])
        for i, row in enumerate(rows):
            bounds, done = errors[:, i], 0
            while done < len(bounds):
                check_time()
                matters = bounds[done:].sum(axis=0) > _BOXED_SHARE * bounds[:done].sum(axis=0)
                end = done + max(_FIRST_LAGS, done // 3)
                lag, column = np.nonzero((bounds[done:end] > 0) & matters)
                if len(lag):
                    lag += done
                    sharp = row.reach(directions[lag, :, column])
                    bounds[lag, column] = np.minimum(bounds[lag, column], sharp)
                done = end
        return Gains(errors, outputs)

    def gains(self, rate: float, boxes: Array | None = None) -> Gains:
        """Return Σ rate⁻ʲ·|response| for each signal, and then the largest rate⁻ʲ·|response| from
        a start within each column of ``boxes``. Raises ``NoProof`` if the tails cannot be bounded.
        """
        n, (weights, slacks) = self.loop.size, self._slacks(rate)
        bounds = []
        for name, extra in zip(("errors", "outputs"), slacks, strict=True):
            bound = np.tensordot(weights, getattr(self._signals, name), 1) + extra[:, n:]
            if boxes is not None:
                per_lag = getattr(self._starts, name) @ boxes * weights[:-1, None, None]
                bound = np.hstack([bound, per_lag.max(axis=0) + extra[:, :n] @ boxes])
            bounds.append(bound * _ROUNDED)
        return Gains(*bounds)

    def in_time(self, box: Array, to_d: Array, largest: Gains, steps: int) -> Array:
        """Bound each output at each of up to ``steps`` steps from a start within ``box``.

        The sizes of d and e are convolved with the responses, step by step. ``largest`` bounds e
        and the outputs at all steps. It is charged for the slack, and stands in for a step's own d
        and e until those are known.
        """
        assert self._starts is not None
        n, columns, slacks = self.loop.size, self.loop.columns, self._slacks(1.0)[1]
        fed, rows = np.r_[columns["d"], columns["e"]], len(largest.errors)
        starts = np.concatenate([self._starts.errors, self._starts.outputs], axis=1)[:steps] @ box
        taps = np.concatenate([self._signals.errors, self._signals.outputs], axis=1)[:steps, :, fed]
        sizes = np.tile(np.r_[to_d @ largest.outputs, largest.errors], (len(starts), 1)) * _ROUNDED
        slack = np.vstack(slacks)
        bounds = starts + slack[:, :n] @ box + slack[:, n:][:, fed] @ sizes[0]
        for step, own in enumerate(sizes):
            past = bounds[step] + np.einsum("jrs,js->r", taps[step:0:-1], sizes[:step])
            for _ in range(2):
                bounds[step] = (past + taps[0] @ own) * _ROUNDED
                own[:] = np.r_[to_d @ bounds[step, rows:] * _ROUNDED, bounds[step, :rows]]
        return np.asarray(bounds[:, rows:])

    def _slacks(self, rate: float) -> tuple[Array, tuple[Array, Array]]:
        """Return rate⁻ʲ, and what rounding and the tail add to the weighted sums for the errors and
        the outputs, from each start and then each signal.
        """
        n, count = self.loop.size, len(self.loop.regressors)
        with np.errstate(over="ignore", invalid="ignore"):
            weights = rate ** -np.arange(len(self._sizes), dtype=np.float64)
            S = np.tensordot(weights[:-1], self._sizes[:-1], 1)
            # Each entry of F, G and H is off by one rounding, and each product by n more.
            dropped = weights[-1] * self._sizes[-1] + rounding(n) * np.abs(self._F) @ S / rate
            dropped[:, n:] += EPS * self._sizes[0, :, n:]
        missed = S[:, :n] @ fixed_point(dropped[:, :n] * _ROUNDED, dropped * _ROUNDED)
        slack = np.abs(self._H) @ (missed + rounding(n) * S)
        slack[:, n:] = slack[:, n:] / rate + EPS * self._direct
        return weights, (self._radius @ slack[:count], slack[count:])
