"""Fit one kind of model to one output, by the error of its prediction one sample ahead.

The residual is (A·y − B·u)/A*, where A* is A with any unstable root reflected. For a stable plant
that is the error of a free-running simulation. The gains, and each piece's load and starting state,
enter linearly, so the search is only over the poles, the dead times and the zeros.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.plants.process_model import Process, held
from qddc_hil.filters import convolved, divided, with_roots
from qddc_hil.synthesis.process.excerpt import Excerpt
from qddc_hil.synthesis.process.kinds import Kind
from qddc_hil.synthesis.process.whitening import Whitening, floor_of, past_sums

_SETTLED = 0.3  # a search ends once a step gains less deviance than this
_SETTLED_SHARE = 2e-4  # plus this share of the rows' number
_NUDGE = 1e-4
# No step moves a parameter by more than this many of its units.
_LONGEST_STEP = 1.5
_RIDGE = 1e-12
_RESTED = 6  # an input that is held for this many rows at the start of a piece was at rest
_FEW_MOVES = 3  # so was one that then makes only this many moves


@dataclass(frozen=True, eq=False)
class Problem:
    """``data`` with the ``signals`` that may drive it, each through the input that ``paths`` names.

    ``quick`` is about the time in which the plant answers. Unless ``whitened``, the fit is that of
    the plain simulation. A search starts with the inputs' dead times so far ``apart``.
    """

    data: Excerpt
    signals: Array
    paths: tuple[int, ...]
    quick: float = 1.0
    whitened: bool = True
    apart: Array | float = 0.0

    @classmethod
    def of(cls, data: Excerpt) -> Problem:
        """Return the problem whose signals are the inputs."""
        return cls(data, data.from_start(data.u), tuple(range(len(data.u))))

    def with_signals(self, signals: Array | Sequence[Array], path: int) -> Problem:
        """Return the problem with further signals, which act as the input ``path`` does."""
        more = self.data.from_start(np.reshape(signals, (-1, len(self.data.y))))
        paths = self.paths + (path,) * len(more)
        return replace(self, signals=np.vstack([self.signals, more]), paths=paths)

    @cached_property
    def floor(self) -> float:
        """The least sum of squares."""
        return floor_of(self.data)

    @cached_property
    def patience(self) -> Array:
        """For each input and row, the dead time from which no step before the piece is allowed for.

        A step that is logged after a rest must not pass for an earlier one, with a long dead time.
        """
        data, found = self.data, np.full(self.data.u.shape, np.inf)
        for k, piece in itertools.product(range(len(data.u)), data.pieces):
            moves = np.flatnonzero(np.diff(data.u[k, piece]))
            if len(moves) and (moves[0] >= _RESTED or len(moves) <= _FEW_MOVES):
                found[k, piece] = 0.7 * moves[0]
        return found

    @cached_property
    def dust(self) -> Array:
        """A trace that keeps a decaying answer from subnormal numbers, which are very slow."""
        return 1e-100 * self.data.live

    @cached_property
    def starts(self) -> Array:
        """A step at the start of each piece, for its load, and its differences, for its state."""
        rows = [self.data.live]
        for _ in range(4):
            rows.append(np.diff(rows[-1], prepend=0.0) * self.data.live)
        return np.array(rows)


class Filters:
    """A model at unit gains, as it acts on the signals of a problem."""

    def __init__(self, problem: Problem, poles: NDArray[Any], leads: Array, delays: Array) -> None:
        self._problem, self._delays = problem, delays.astype(int).tolist()
        self._A, self._B = held(poles, leads, delays)
        self._unstable = bool((poles.real > 0).any())
        self._reflected = self._A
        if self._unstable:
            self._reflected = with_roots(np.exp(np.where(poles.real > 0, -poles.conj(), poles)))

    def forcing(self) -> Array:
        """Return B·u for each signal, and then the terms that each piece has for itself.

        Those are its load and its state, and for each input a step from an unknown earlier value.
        """
        problem = self._problem
        rows = [self._driven(*each) for each in zip(problem.signals, problem.paths, strict=True)]
        earlier = [
            self._driven(problem.data.live * (delay < problem.patience[k]), k)
            for k, delay in enumerate(self._delays)
        ]
        return np.asarray(
            np.vstack([*rows, *earlier, problem.starts[: len(self._A)]]) + problem.dust
        )

    def answers(self, forcing: Array) -> Array:
        """Return forcing/A*."""
        return divided(forcing, self._reflected, self._problem.data.live)

    def target(self) -> Array:
        """Return A·y/A*."""
        data = self._problem.data
        if not self._unstable:
            return data.centred
        return self.answers(convolved(data.centred, self._A) * data.live)

    def _driven(self, signal: Array, path: int) -> Array:
        lag, late = self._delays[path] + 1, np.zeros(len(signal))
        late[lag:] = np.convolve(signal, self._B[path])[: len(signal) - lag]
        return np.asarray(late * (self._problem.data.age >= lag))


@dataclass(frozen=True, eq=False)
class Solution:
    """The linear part of a fit: ``gains`` per signal, and the ``own`` terms of each piece.

    ``columns`` are what the gains and those terms multiply, as whitened and weighted.
    """

    gains: Array
    own: Array
    residual: Array
    errors: Array
    columns: Array


@dataclass(frozen=True, eq=False)
class Fit:
    """A model of ``kind`` with these ``parameters``, and the linear terms that suit it best."""

    problem: Problem
    kind: Kind
    parameters: Array
    whitening: Whitening
    solution: Solution = field(repr=False)

    @cached_property
    def variance(self) -> float:
        """That of the error of a prediction, one row ahead."""
        errors, taps = self.solution.errors, self.whitening.taps
        total = float(errors @ errors) + self.problem.floor * float(taps @ taps)
        return total / float(self.problem.data.weights @ self.problem.data.weights)

    @cached_property
    def deviance(self) -> float:
        """Twice the negative log-likelihood, less a constant. Lower is better."""
        surprise = self._surprise[0]
        value = self.misfit + float(surprise @ surprise)
        return value if math.isfinite(value) else math.inf

    @property
    def misfit(self) -> float:
        """The part of the deviance that is the data's, and not the prior's."""
        weights = self.problem.data.weights
        return float(weights @ weights) * math.log(self.variance)

    @property
    def score(self) -> float:
        """The deviance, with a price on each parameter: twice that of Schwarz's criterion."""
        count = len(self.parameters) + len(self.problem.paths)
        return self.deviance + 2 * count * math.log(self.problem.data.count)

    @property
    def plain_score(self) -> float:
        """Ranks plain simulations, whose errors are far from independent: each parameter costs."""
        return float(self.variance * 1.3 ** len(self.parameters))

    @cached_property
    def poles(self) -> NDArray[Any]:
        """Per row of the data."""
        return self.kind.poles(self.parameters)

    @property
    def delays(self) -> Array:
        """In rows of the data."""
        return self.kind.timing(self.parameters)[1]

    @property
    def quickness(self) -> float:
        """About the rows in which the plant answers: its dead time and all but its main lag."""
        lags = np.minimum(np.sort(1 / np.abs(self.poles)), self.problem.data.longest / 20)
        delay = self.delays[: len(self.problem.data.driven)].min()
        return float(delay + lags[:-1].sum() + 0.05 * lags[-1] + 1)

    @property
    def followed(self) -> float:
        """1 less the deviation of the residual over that of the output."""
        live = self.problem.data.live > 0
        left = self.solution.residual[live].std()
        whole = self.problem.data.y[live].std()
        return 1 - float(left / (whole + 1e-300))

    def process(self) -> Process:
        """Return the model in samples of the series, for the first signal of each input."""
        (leads, delays) = self.kind.timing(self.parameters)
        averaged = self.problem.data.averaged
        gains = self.solution.gains[: len(delays)]
        fine = Process(with_roots(self.poles), gains, leads, delays).in_units_of(1 / averaged)
        # A mean of readings is as old as the middle one of them.
        return replace(fine, delays=np.maximum(fine.delays - (averaged - 1) / 2, 0.0))

    @cached_property
    def _surprise(self) -> tuple[Array, Array]:
        return self.kind.surprise(self.parameters, self.problem.quick)

    @cached_property
    def units(self) -> Array:
        """A sizable change of each parameter."""
        return self.kind.units(self.parameters, self.problem.quick)

    @cached_property
    def slopes(self) -> Array:
        """How the errors change with each parameter, per its unit, once the linear terms and the
        noise model have followed it.
        """
        problem, data, solution = self.problem, self.problem.data, self.solution
        factors = _per_row(data, solution.gains, solution.own)
        high, changes = self.kind.bounds(data)[1], []
        for index, unit in enumerate(self.units.tolist()):
            moved = self.parameters.copy()
            nudge = _NUDGE if moved[index] + _NUDGE * unit < high[index] else -_NUDGE
            moved[index] += nudge * unit
            model = Filters(problem, self.kind.poles(moved), *self.kind.timing(moved))
            explained = model.answers(np.einsum("ij,ij->j", model.forcing(), factors))
            changes.append((model.target() - explained - solution.residual) / nudge)
        shared = [solution.columns[: len(solution.gains)]]
        if self.whitening.lags:
            shared.append(past_sums(solution.residual, self.whitening.lags) * data.weights)
        columns = np.vstack([*shared, solution.columns[len(solution.gains) :]])
        targets = self.whitening(np.array(changes)) * data.weights
        gains, own = _least_squares(data, columns, sum(map(len, shared)), targets)
        return np.array(
            [
                target - _combined(data, columns, gains[:, index], own[..., index])
                for index, target in enumerate(targets)
            ]
        )

    def curvature(self) -> Array:
        """Return H, for which a step p, in units, adds about p·H·p to the deviance at its least."""
        prior = self._surprise[1] * self.units
        return np.asarray(self.slopes @ self.slopes.T / self.variance + np.diag(prior**2))

    def gradient(self, at: Fit) -> Array:
        """Return half the slope of the deviance at a fit near this one, per unit."""
        surprise, slopes = at._surprise
        errors = self.slopes @ at.solution.errors / at.variance
        return np.asarray(errors + surprise * slopes * self.units)

    def gain_covariance(self) -> Array:
        """Return that of the signals' gains, with the parameters held."""
        data, count = self.problem.data, len(self.solution.gains)
        signals, others = np.split(self.solution.columns, [count])
        own = _least_squares(data, others, 0, signals)[1]
        left = [
            signals[k] - _combined(data, others, np.zeros(0), own[..., k]) for k in range(count)
        ]
        gram = np.array(left) @ np.array(left).T
        return self.variance * _solved(gram, np.eye(count))

    def on(self, problem: Problem) -> Fit:
        """Return the same kind and parameters, fitted to another problem."""
        return fitted(problem, self.kind, self.parameters, self.whitening)

    def moved(self, step: Array) -> Fit:
        """Return the fit ``step`` units away, or as far as the bounds allow."""
        return fitted(self.problem, self.kind, self.parameters + step * self.units, self.whitening)


def fitted(problem: Problem, kind: Kind, parameters: Array, guess: Whitening | None = None) -> Fit:
    """Return the fit at these parameters. Its noise model is improved once, from ``guess``."""
    parameters = np.clip(parameters, *kind.bounds(problem.data))
    model = Filters(problem, kind.poles(parameters), *kind.timing(parameters))
    table = np.vstack([model.answers(model.forcing()), model.target()])
    whitening = guess if guess is not None and problem.whitened else Whitening.none()
    solution = solved(problem.data, table, len(problem.paths), whitening)
    if problem.whitened:
        whitening = Whitening.fitted(solution.residual, problem.data)
        solution = solved(problem.data, table, len(problem.paths), whitening)
    return Fit(problem, kind, parameters, whitening, solution)


def polished(fit: Fit, steps: int = 15, fixed: int | None = None) -> Fit:
    """Return the best fit near ``fit``, by at most so many steps of Levenberg and Marquardt.

    The parameter at the place ``fixed`` stays as it is.
    """
    (low, high), damping = fit.kind.bounds(fit.problem.data), 1e-3
    for _ in range(steps):
        curvature, gradient = fit.curvature(), fit.gradient(fit)
        free = np.where(gradient > 0, fit.parameters > low, fit.parameters < high)
        free &= np.arange(len(free)) != fixed
        while True:
            step = _damped_step(curvature, gradient, free, damping)
            trial = fit.moved(step)
            if trial.deviance < fit.deviance:
                break
            if damping > 1 or -gradient @ step < _SETTLED:
                return fit
            damping = max(10 * damping, 1e-3)
        gained = fit.deviance - trial.deviance
        fit = trial
        damping = damping / 20
        if gained < _SETTLED + _SETTLED_SHARE * fit.problem.data.count:
            break
    return fit


def _damped_step(
    curvature: Array, gradient: Array, free: NDArray[np.bool_], damping: float
) -> Array:
    """Return Marquardt's step in the ``free`` parameters, damped further if it would be long."""
    step, own = np.zeros(len(free)), curvature[np.ix_(free, free)]
    if not np.isfinite(own).all():
        return step
    plain = 1e-3
    while True:
        damped = own + np.diag(damping * own.diagonal() + plain)
        step[free] = -np.linalg.solve(damped, gradient[free])
        if not np.abs(step).max() > _LONGEST_STEP:
            return np.nan_to_num(step)
        plain *= 4


def solved(data: Excerpt, table: Array, shared: int, whitening: Whitening) -> Solution:
    """Explain the last row of ``table`` by the others, of which all pieces share the first few."""
    white = whitening(table) * data.weights
    gains, own = (each[..., 0] for each in _least_squares(data, white[:-1], shared, white[-1:]))
    residual = table[-1] - _combined(data, table[:-1], gains, own)
    errors = white[-1] - _combined(data, white[:-1], gains, own)
    return Solution(gains, own, residual, errors, white[:-1])


def _least_squares(
    data: Excerpt, columns: Array, shared: int, targets: Array
) -> tuple[Array, Array]:
    """Return the factors of the ``shared`` first columns, and each piece's of the others.

    Each has the targets along its last axis. The pieces' own terms are eliminated first.
    """
    both = np.vstack([columns[shared:], columns[:shared], targets])
    grams = np.array([both[:, piece] @ both[:, piece].T for piece in data.pieces])
    count = len(columns) - shared
    through = _solved(grams[:, :count, :count], grams[:, :count, count:])
    left = (grams[:, count:, count:] - grams[:, count:, :count] @ through).sum(axis=0)
    gains = _solved(left[:shared, :shared], left[:shared, shared:])
    return gains, through[..., shared:] - through[..., :shared] @ gains


def _solved(gram: Array, right: Array) -> Array:
    """Solve normal equations, whose columns may differ vastly in size or depend on each other."""
    scale = np.sqrt(np.abs(np.diagonal(gram, axis1=-2, axis2=-1)))[..., None] + 1e-150
    even = gram / scale / np.swapaxes(scale, -1, -2) + _RIDGE * np.eye(gram.shape[-1])
    return np.asarray(np.linalg.solve(even, right / scale) / scale)


def _combined(data: Excerpt, columns: Array, gains: Array, own: Array) -> Array:
    total = np.zeros(columns.shape[1])
    for piece, terms in zip(data.pieces, own, strict=True):
        total[piece] = np.concatenate([gains, terms]) @ columns[:, piece]
    return total


def _per_row(data: Excerpt, gains: Array, own: Array) -> Array:
    return np.hstack([np.tile(gains, (len(own), 1)), own])[data.owner].T
