"""Find the best model of each kind. A richer kind starts from the simpler ones."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.filters import moving_mean
from qddc_hil.synthesis.process import kinds
from qddc_hil.synthesis.process.excerpt import Excerpt
from qddc_hil.synthesis.process.fit import Fit, Problem, fitted, polished
from qddc_hil.synthesis.process.kinds import Kind

# An unstable plant runs away within this many of its time constants if its input is held.
_RUNS_AWAY = 8.0


def simple_fits(problem: Problem) -> list[Fit]:
    """Return the best fits with one pole, two, and an unstable one if the log allows that."""
    data = problem.data
    rates = np.log(np.geomspace(2 / data.longest, 0.6, 4))
    delays = _delays(problem)
    problem = replace(problem, quick=max(data.longest / 200, 1.0))
    lag = _best(problem, kinds.LAG, ([rate, delay] for rate in rates for delay in delays), 2)
    problem = replace(problem, quick=quickness(lag))
    delay, slow = float(lag.delays.min()), -float(lag.poles[0].real)
    starts = [[*_pair(slow, 1 / (share * delay + 1)), (1 - share) * delay] for share in (0.3, 0.9)]
    starts.append([*_pair(2 * slow, 2 * slow), 0.2 * delay])
    for frequency in [*np.geomspace(2 / data.longest, 1.0, 6).tolist(), _ringing(lag)]:
        starts += [[math.log(frequency), -1.0, each] for each in {0.4, max(delay / 2, 0.4)}]
    fits = [lag, _best(problem, kinds.TWO, starts, 2, lag)]
    fastest = min(_RUNS_AWAY / _longest_hold(data), 0.5)
    if fastest > kinds.SLOWEST_GROWTH / data.longest:
        growths = np.log(np.geomspace(kinds.SLOWEST_GROWTH / data.longest, fastest, 4))
        delay = float(fits[1].delays.min())
        starts = [[growth, growth + more, delay] for growth in growths for more in (0.0, 2.0)]
        starts += [[growth, growth + 1, 0.4] for growth in growths]
        fits.append(_best(problem, kinds.UNSTABLE, starts, 1, lag))
    return _plausible(fits)


def richer_fits(simple: Sequence[Fit]) -> list[Fit]:
    """Return ``simple`` with the richer kinds, as far as they go on helping. The best is first."""
    found = {fit.kind: fit for fit in simple}
    best = min(simple, key=lambda fit: fit.score)
    problem = replace(best.problem, quick=quickness(best))

    def grow(kind: Kind, starts: Iterable[Sequence[float]], like: Fit) -> None:
        found[kind] = _best(problem, kind, starts, 1, like)

    def leads(kind: Kind) -> bool:
        return min(found.values(), key=lambda fit: fit.score).kind is kind

    two = found[kinds.TWO]
    grow(kinds.THREE, _one_more_pole(two), two)
    grow(kinds.TWO_ZERO, _with_zero(two), two)
    three = found[kinds.THREE]
    if leads(kinds.THREE) or leads(kinds.TWO_ZERO):
        zero = found[kinds.TWO_ZERO]
        lead = float(zero.parameters[-1])
        starts = [*_with_zero(three), *([*start, lead] for start in _one_more_pole(zero))]
        grow(kinds.THREE_ZERO, starts, three)
    if leads(kinds.THREE) or leads(kinds.THREE_ZERO):
        grow(kinds.FOUR, _one_more_pole(three), three)
    if leads(kinds.UNSTABLE):
        grow(kinds.UNSTABLE_THREE, _one_more_pole(found[kinds.UNSTABLE]), found[kinds.UNSTABLE])
    return sorted(_plausible(list(found.values())), key=lambda fit: fit.score)


def quickness(fit: Fit) -> float:
    """Return about the rows in which the plant answers: its dead time and all but its main lag."""
    lags = np.minimum(np.sort(1 / np.abs(fit.poles)), fit.problem.data.longest / 20)
    return float(fit.delays.min() + lags[:-1].sum() + 0.05 * lags[-1] + 1)


def _plausible(fits: list[Fit]) -> list[Fit]:
    slowest = kinds.SLOWEST_GROWTH / fits[0].problem.data.longest
    return [fit for fit in fits if not fit.kind.unstable or fit.poles[0].real > slowest]


def _best(
    problem: Problem,
    kind: Kind,
    starts: Iterable[Sequence[float]],
    count: int,
    like: Fit | None = None,
) -> Fit:
    """Polish the ``count`` best ``starts``. Each gives one dead time and lead for all inputs."""
    inputs, guess = len(problem.data.u), None if like is None else like.whitening
    tried = []
    for start in starts:
        parameters = np.r_[start[: kind.order], np.repeat(start[kind.order :], inputs)]
        tried.append(fitted(problem, kind, parameters, guess))
        tried = sorted(tried, key=lambda fit: fit.deviance)[:count]
    if count > 1:
        tried = [polished(fit, 3) for fit in tried]
    return polished(min(tried, key=lambda fit: fit.deviance))


def _pair(first: float, second: float) -> list[float]:
    """Return the parameters of a pair that is two lags with these rates."""
    frequency = math.sqrt(first * second)
    return [math.log(frequency), math.log((first + second) / 2 / frequency)]


def _one_more_pole(fit: Fit) -> list[list[float]]:
    """Return starts that turn some dead time into a lag, or that add a resonance."""
    own, delay = fit.parameters[: fit.kind.order].tolist(), float(fit.delays.min())
    rates, starts = np.sort(np.abs(fit.poles)).tolist(), []
    for lag, left in ((0.3 * delay + 0.4, 0.7 * delay), (delay + 1, 0.2 * delay)):
        added = [*own[:-1], *_pair(math.exp(own[-1]), 1 / lag)]
        starts.append([*added, left] if fit.kind.lags else [*own, -math.log(lag), left])
    ringing = [math.log(_ringing(fit)), -2.0]
    if fit.kind.pairs and not fit.kind.lags:
        starts.append([*own, math.log(2 / fit.problem.data.longest), delay])
        starts.append([*_pair(2 * rates[1], 2 * rates[1]), math.log(rates[0]), delay / 2])
        starts.append([*_pair(rates[0], 1.3 * rates[1]), math.log(3 * rates[1]), delay / 2])
        starts += [[*ringing, math.log(rates[0]), share * delay] for share in (0.1, 0.6)]
    elif fit.kind.pairs:
        starts.append([*_pair(*rates[:2]), *ringing, delay / 2])
    return starts


def _with_zero(fit: Fit) -> list[list[float]]:
    """Return starts with no lead, with a lead for more dead time, and with an inverse response."""
    own, delay = fit.parameters[: fit.kind.order].tolist(), float(fit.delays.min())
    leads = (0.0, 0.3 * quickness(fit), -0.3 * delay, -0.7 * delay)
    return [[*own, delay + lead, lead] for lead in leads]


def _delays(problem: Problem) -> list[float]:
    """Return dead times to start from: a coarse ladder, and where moves of the input show most."""
    data = problem.data
    longest = max(data.longest // 5, 2)
    moves, changes = (np.diff(each) * data.weights[1:] for each in (problem.signals[0], data.centred))
    size = 2 * len(moves)
    echo = np.fft.irfft(np.fft.rfft(changes, size) * np.fft.rfft(moves, size).conj(), size)
    ladder = [delay for delay in (0.4, 2.4, 6.4, 15.4, 36.4, 85.4, 200.4, 450.4) if delay < longest]
    return [*ladder, max(float(np.argmax(np.abs(echo[:longest]))) - 0.5, 0.0)]


def _ringing(fit: Fit) -> float:
    """Return the frequency, in radians per row, at which the residual's motion stands out most."""
    changes = np.diff(fit.solution.residual) * fit.problem.data.weights[1:]
    power = moving_mean(np.abs(np.fft.rfft(changes)) ** 2, max(len(changes) // 300, 1))
    frequencies = np.linspace(0, math.pi, len(power))
    # White scatter has the power of these differences, and is the least that is left at the top.
    scatter = np.median(power[len(power) // 2 :]) * np.sin(frequencies / 2) ** 2
    peak = float(frequencies[np.argmax(power / (scatter + np.median(power) + 1e-300))])
    return max(peak, 2 / len(power))


def _longest_hold(data: Excerpt) -> int:
    """Return the most rows through which the inputs stood still while the output moved."""
    moved = np.flatnonzero(np.diff(data.u).any(axis=0) | (data.live[1:] == 0))
    ends = np.r_[moved, len(data.y) - 1]
    changes = np.cumsum(np.r_[0, np.diff(data.y) != 0])
    lengths = np.diff(ends)[changes[ends[1:]] - changes[ends[:-1] + 1] > 2]
    return int(lengths.max(initial=1))
