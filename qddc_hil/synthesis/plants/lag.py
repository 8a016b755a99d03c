"""Whether the residuals are noise or the trace of a lag, and which lags the log cannot rule out.

Under x⁺ = Ax + Bu + c + w, read with scatter, a residual holds w and the errors of its own two
readings. Nothing from before its step can predict it. Least squares would let the past explain
part of the scatter, so the fits here are by instruments: they make small only the part of the
residuals that the past predicts. What is left of that part is chance, or else a lag.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.logs.windows import separate_steps
from qddc_hil.synthesis.plants.past import Past
from qddc_hil.synthesis.plants.robust_fit import Mask, narrow
from qddc_hil.synthesis.solvers.clock import check_time

_DEEPEST = 32  # the past is followed for up to this many control steps
_DEPTH_SHARE = 1 / 8  # and for up to this share of the log
# Noise alone would let the past explain as much as a lag must in at most this share of logs.
_CHANCE = 1e-6
# In least squares, scatter lets the past explain up to about half of a residual, and never this.
_PAST_SCATTER = 0.8
# So large a share is believed at this chance.
_SHORT_CHANCE = 1e-4
# A lag that never gives this share of the largest residual is left to the check of the gain.
_MATERIAL = 0.25
# So is one that explains less than this share of their squares.
_LEAST_SHARE = 0.1
# A lag is ruled out once it fits worse than none by this many variances: 3.5 deviations.
_RULED_OUT = 12.0
# A sample speaks against a lag only if at most this share of its lagged input is in doubt.
_IN_DOUBT = 0.02
# Of a longer log, only so many samples times inputs are used.
_MOST = 40_000
# A dead time is named as the cause if no other account leaves less than this share of its misfit.
_AS_GOOD = 0.8
_FLAT = 1e-9


@dataclass(frozen=True, eq=False)
class Lag:
    """The ``inputs`` (a mask) act with the share ``taps[j]`` after j control steps.

    That is a ``dead`` time of so many ``steps``, or else a lag with that time constant.
    """

    steps: float
    dead: bool
    taps: Array
    inputs: Mask


@dataclass(frozen=True, eq=False)
class Trace:
    """The past explains this ``share`` of a ``state``'s squared residuals, best by ``lag``."""

    state: int
    share: float
    lag: Lag | None


@dataclass(frozen=True, eq=False)
class Lags:
    """The ``trace`` of a lag if the log shows one, and the lags that fit it as well as none."""

    trace: Trace | None = None
    possible: tuple[Lag, ...] = ()


_KNOWN: WeakKeyDictionary[Transitions, Lags] = WeakKeyDictionary()


def lags_of(data: Transitions) -> Lags:
    """Return what ``data`` say of lags. Samples that are in no order in time say nothing."""
    if data not in _KNOWN:
        _KNOWN[data] = _examined(data)
    return _KNOWN[data]


def _examined(data: Transitions) -> Lags:
    past, (n, m) = Past.of(data), (len(data.states), len(data.inputs))
    chosen = narrow(data.lo, data.hi).all(axis=1) & (past.age > 0)
    steps = separate_steps(data, chosen)
    if chosen.sum() < max(n + m + 4, len(data) / 4):
        return Lags()
    depth = int(np.clip(min(steps * _DEPTH_SHARE, past.age.max()), 1, _DEEPEST))
    # What the input did before the log is unknown, and must not count against a lag.
    chosen &= past.age >= min(depth, np.quantile(past.age[chosen], 0.1, method="lower"))
    chosen &= np.random.default_rng(0).random(len(data)) * chosen.sum() * m < _MOST
    fits = _Fits(data, past, chosen, depth)
    return Lags(fits.trace(), fits.possible())


class _Fits:
    """The ``chosen`` samples, centred, beside their inputs at each of ``delays``."""

    def __init__(self, data: Transitions, past: Past, chosen: Mask, depth: int) -> None:
        samples, self.steps = np.flatnonzero(chosen), separate_steps(data, chosen)
        parts = past.stride if 4 <= past.stride <= 10 else 4 if past.stride < 4 else 8
        self.delays = np.union1d(np.arange(parts * min(depth, 3)) / parts, np.arange(depth + 1))
        self.doubts = past.doubts(samples, self.delays)
        self.moving = np.ptp(data.u, axis=0) > 0
        self.u = _centred(past.inputs(samples, self.delays)) * self.moving
        ends = data.lo[samples] / 2 + data.hi[samples] / 2
        self.x, self.y = _centred(data.x[samples]), _centred(ends)
        self.radius = np.median(data.radius[samples], axis=0)
        self.rounding = 1e-9 * np.abs(ends).max(axis=0) + 1e-150
        self.earlier = _centred(
            np.hstack([past.readings(samples, rows) for rows in (1, 1 + past.stride)])
        )
        bands = [(1, 1), (2, 2), (3, 4), (5, 8), (9, 16), (17, 32)]
        if past.stride > 1:
            bands.insert(0, (self.delays[1], self.delays[1]))
        inside = [(low <= self.delays) & (self.delays <= high) for low, high in bands]
        means = [self.u[:, band].mean(axis=1) for band in inside if band.any()]
        before = np.hstack([self.earlier, *means])
        # Under feedback the input holds the reading's error. Only the rest of it is an instrument.
        own = _misfit(np.hstack([self.x, before]), self.u[:, 0])
        own *= np.abs(own).max(axis=0) > 1e-6 * np.abs(self.u[:, 0]).max(axis=0)
        self.basis = _basis(np.hstack([before, own]))
        self.plain = np.hstack([self.x, self.u[:, 0]])

    def trace(self) -> Trace | None:
        """Return the lag that the past shows beyond chance, and beyond the resolution."""
        basis, n = self.basis, self.x.shape[1]
        theta = _solved(basis.T @ self.plain, basis.T @ self.y)
        misses = self.y - self.plain @ theta
        explained = basis @ (basis.T @ misses)
        shares = _squares(explained) / (_squares(misses) + self.rounding**2)
        blur = self.radius + self.radius @ np.abs(theta[:n]) + self.rounding
        least = np.maximum(blur, _MATERIAL * np.abs(_misfit(self.plain, self.y)).max(axis=0))
        added = basis.shape[1] - _basis(basis.T @ self.plain).shape[1]
        spare = self.steps - basis.shape[1] - 1
        found = {
            j: float(shares[j])
            for j in np.flatnonzero(np.abs(explained).max(axis=0) > least).tolist()
            if shares[j] > _LEAST_SHARE and _chance(float(shares[j]), added, spare) < _CHANCE / n
        } or self._by_last_input(least)
        if not found:
            return None
        state = max(found, key=lambda j: found[j])
        return Trace(state, found[state], self._account(state))

    def _by_last_input(self, least: Array) -> dict[int, float]:
        """Return the states whose residuals are mostly the input of the step before, by share.

        A short log has too few steps for all the instruments, but may have enough for this.
        """
        step = np.flatnonzero(self.delays == 1)[0]
        known = self.doubts[:, step] <= _IN_DOUBT
        added, steps = self.u.shape[2], min(self.steps, int(known.sum()))
        spare = steps - self.plain.shape[1] - added - 1
        if spare < 1:
            return {}
        plain, before, y = (_centred(each[known]) for each in (self.plain, self.u[:, step], self.y))
        misses, left = _misfit(plain, y), _misfit(np.hstack([plain, before]), y)
        shares = 1 - _squares(left) / (_squares(misses) + self.rounding**2)
        return {
            j: float(shares[j])
            for j in np.flatnonzero(np.abs(misses - left).max(axis=0) > least).tolist()
            if shares[j] > _PAST_SCATTER and _chance(float(shares[j]), added, spare) < _SHORT_CHANCE
        }

    def possible(self) -> tuple[Lag, ...]:
        """Return the lags, of all inputs or of one, that fit about as well as none, or better."""
        # Samples that overlap share their noise, so only the separate steps count.
        spare = max(self.steps - self.plain.shape[1] - 1, 1)
        variance = _squares(_misfit(self.plain, self.y)) / spare + self.rounding**2
        found, last = [], None
        for lag, weights in self._candidates():
            known = self.doubts @ weights <= _IN_DOUBT
            if known.sum() > self.plain.shape[1] + 1:
                if last is None or (known != last).any():
                    last, onto = known, _basis(_centred(self.basis[known])).T
                    x, y, u = (np.tensordot(onto, a[known], 1) for a in (self.x, self.y, self.u))
                    allowed = _squares(_misfit(np.hstack([x, u[:, 0]]), y)) + _RULED_OUT * variance
                if (_squares(_misfit(np.hstack([x, _lagged(u, lag, weights)]), y)) > allowed).any():
                    continue
            found.append(lag)
        # A log that is too short to try a longer dead time cannot rule it out either.
        if found and found[-1].steps == self.delays[-1]:
            longer = range(int(self.delays[-1]) + 1, _DEEPEST + 1)
            found += [Lag(j, True, np.eye(j + 1)[j], self.moving) for j in longer]
        return tuple(found)

    def _account(self, state: int) -> Lag | None:
        """Return the dead time or lag that explains a state best, or None if none does much."""
        known = self.doubts[:, self.delays <= 3].max(axis=1) <= _IN_DOUBT
        known |= known.mean() < 0.5

        def misfit(*columns: Array) -> float:
            both = _centred(np.hstack([self.y[:, [state]], self.x, *columns])[known])
            return float(_squares(_misfit(both[:, 1:], both[:, :1]))[0])

        fits = [(misfit(_lagged(self.u, *each)), each[0]) for each in self._candidates(False)]
        dead, lag = (
            min((fit for fit in fits if fit[1].dead is kind), key=lambda fit: fit[0])
            for kind in (True, False)
        )
        second_order = misfit(self.earlier, self.u[:, 0], self.u[:, self.delays == 1][:, 0])
        if _AS_GOOD * dead[0] <= min(lag[0], second_order) and dead[0] < misfit(self.u[:, 0]):
            return dead[1]
        return lag[1] if lag[0] < misfit(self.u[:, 0]) / 2 else None

    def _candidates(self, singly: bool = True) -> list[tuple[Lag, Array]]:
        """Return each lag with its weights on ``delays``, the shortest first."""
        delays, masks = self.delays, [self.moving]
        if singly and self.moving.sum() > 1:
            masks += list(np.eye(len(self.moving), dtype=bool)[self.moving])
        edges = np.r_[0, (delays[1:] + delays[:-1]) / 2, np.inf]
        to_taps = np.maximum(1 - np.abs(delays - np.arange(delays[-1] + 1)[:, None]), 0)
        shapes = [(steps, True, 1.0 * (delays == steps)) for steps in delays[1:].tolist()]
        for steps in np.geomspace(0.25, 16, 13).tolist():
            if steps <= delays[-1] / 2:
                shapes.append((steps, False, -np.diff(np.exp(-edges / steps))))
        return [
            (Lag(steps, dead, np.trim_zeros((to_taps @ weights).round(4), "b"), mask), weights)
            for steps, dead, weights in sorted(shapes, key=lambda shape: shape[0])
            for mask in masks
        ]


def _lagged(u: Array, lag: Lag, weights: Array) -> Array:
    return np.where(lag.inputs, weights @ u, u[:, 0])


def _centred(columns: Array) -> Array:
    return np.asarray(columns - columns.mean(axis=0))


def _squares(columns: Array) -> Array:
    return np.asarray(np.square(columns).sum(axis=0))


def _sizes(columns: Array) -> Array:
    sizes = np.abs(columns).max(axis=0, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)


def _basis(columns: Array) -> Array:
    """Return orthonormal columns with the same span."""
    left, spread, _ = np.linalg.svd(columns / _sizes(columns), full_matrices=False)
    return np.asarray(left[:, spread > _FLAT * spread.max(initial=0.0)])


def _solved(columns: Array, targets: Array) -> Array:
    check_time()
    sizes = _sizes(columns)
    return np.asarray(np.linalg.lstsq(columns / sizes, targets, rcond=_FLAT)[0] / sizes[:, None])


def _misfit(columns: Array, targets: Array) -> Array:
    return np.asarray(targets - columns @ _solved(columns, targets))


def _chance(share: float, added: int, spare: int) -> float:
    """Bound the chance that ``added`` useless columns explain this share, by the Beta tail."""
    total = spare + added
    if min(added, spare) < 1 or share <= added / total:
        return 1.0
    left = max(1 - share, 1e-300)
    return math.exp(
        (spare * math.log(left * total / spare) + added * math.log(share * total / added)) / 2
    )
