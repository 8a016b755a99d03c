"""Where the search for a kind of model starts, given the fit of a simpler one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.plants.process_model import ringing
from qddc_hil.filters import moving_mean
from qddc_hil.synthesis.process import kinds
from qddc_hil.synthesis.process.excerpt import Excerpt
from qddc_hil.synthesis.process.fit import Fit, Problem
from qddc_hil.synthesis.process.kinds import Kind
from qddc_hil.synthesis.process.regression import Regression

# An unstable plant runs away within this many of its time constants if its input is held.
_RUNS_AWAY = 8.0
# A lag may be an integrator if the log lasts fewer than this many of its time constants.
_MAY_INTEGRATE = 30.0
_STANDS_OUT = 17.0  # times the median power nearby, which white noise reaches in one log of fifty
_BANDS = 30  # the medians are taken in this many bands
_MOST_PEAKS = 3  # this many peaks that stand out are tried as resonances
# A pole that decays at this rate is gone within a row.
_GONE = 10.0

Start = Sequence[float]


def second_pole(lag: Fit) -> list[Start]:
    """Return starts that turn some dead time into a lag, that split the lag, or that ring."""
    delay, rate = float(lag.delays.min()), -float(lag.poles[0].real)
    starts: list[Start] = [
        [*pair(rate, 1 / (it * delay + 1)), (1 - it) * delay] for it in (0.3, 0.9)
    ]
    starts.append([*pair(2 * rate, 2 * rate), 0.2 * delay])
    frequencies = np.geomspace(4 / lag.problem.data.longest, 0.7, 5).tolist()
    for frequency in [*frequencies, _ringing(lag)]:
        starts += [[math.log(frequency), -1.0, each] for each in sorted({0.4, max(delay / 2, 0.4)})]
    return starts


def slow_mode(fit: Fit) -> list[Start]:
    """Return starts with a further lag on either side of the main one, and a zero on top of it."""
    own = fit.parameters[: fit.kind.order].tolist()
    delay = float(fit.delays.min())
    rate = max(float(np.abs(fit.poles).min()), 4 / fit.problem.data.longest)
    slowest = min(8 / fit.problem.data.longest, rate / 3)
    count = 1 + int(math.log(rate / 3 / slowest) / math.log(5))
    rates = [*np.geomspace(rate / 3, slowest, count).tolist(), 2 * rate]
    if fit.kind.pairs:
        return [[*own, math.log(each), delay, 1 / each] for each in rates]
    return [[*pair(rate, each), delay, 1 / each] for each in rates]


def seen_ringing(fit: Fit) -> list[Start]:
    """Return starts that add a light resonance to ``fit``, wherever its residual rings."""
    peaks = _peaks(fit.solution.residual, fit.problem.data)
    return [_with_pair(fit, it, damping) for it in peaks for damping in (0.015, 0.08)]


def any_ringing(fit: Fit, damping: float = 0.1) -> list[Start]:
    """Return starts with a resonance at each frequency above the main lag, in small steps."""
    slowest = max(2 * float(np.abs(fit.poles).min()), 20 / fit.problem.data.longest)
    count = max(round(math.log(1.5 / slowest) / math.log(1.3)), 1)
    return [_with_pair(fit, it, damping) for it in np.geomspace(slowest, 1.5, count).tolist()]


def _with_pair(fit: Fit, frequency: float, damping: float) -> Start:
    delay = max(float(fit.delays.min()) - 2 * damping / frequency, 0.0)
    return [math.log(frequency), math.log(damping), *fit.parameters[: fit.kind.order], delay]


def _peaks(residual: Array, data: Excerpt) -> list[float]:
    """Return the frequencies, in radians per row, whose power stands out most above that nearby."""
    tapered = np.zeros(len(residual))
    for piece in data.pieces:
        changes = np.diff(residual[piece], prepend=residual[piece.start])
        tapered[piece] = changes * np.hanning(len(changes)) ** 0.5
    power = np.abs(np.fft.rfft(tapered, 2 * len(tapered))) ** 2
    edges = np.unique(np.geomspace(8, len(power) - 1, _BANDS).astype(int))
    floors = [np.median(power[int(0.6 * edge) : int(1.6 * edge) + 8]) for edge in edges.tolist()]
    over = power / (np.interp(np.arange(len(power)), edges, floors) + 1e-300)
    over[:8] = 0.0
    found: list[float] = []
    while over.max() > _STANDS_OUT and len(found) < _MOST_PEAKS:
        peak = int(np.argmax(over))
        found.append(math.pi * peak / (len(power) - 1))
        over[int(0.8 * peak) : int(1.25 * peak) + 1] = 0.0
    return found


def with_one_lead(fit: Fit) -> Array:
    """Return the parameters of ``fit``, with no lead on any input but the one that does most."""
    u, parameters = fit.problem.data.u, fit.parameters.copy()
    effects = np.abs(fit.solution.gains[: len(u)]) * np.ptp(fit.problem.signals[: len(u)], axis=1)
    parameters[-len(u) :] *= effects == effects.max()
    return parameters


def a_lag_each(fit: Fit) -> list[Array]:
    """Return parameters for one more lag, which is one input's main lag in place of the others'.

    Each input's lead cancels the main lag that is not its own.
    """
    main, count = max(float(np.abs(fit.poles).min()), 4 / fit.problem.data.longest), len(fit.delays)
    starts = []
    for rate in (main * np.array([0.15, 0.4, 2.5, 7.0])).tolist():
        own = fit.parameters[: fit.kind.order].tolist()
        poles = [*own, math.log(rate)] if fit.kind.pairs else pair(main, rate)
        for alone in np.eye(count, dtype=bool)[: len(fit.problem.data.driven)]:
            starts.append(np.r_[poles, fit.delays, 1 / np.where(alone, main, rate)])
    return starts


def with_a_short_lag(fit: Fit) -> list[Array]:
    """Return the parameters of ``fit``, with a share of its dead times made into one more lag."""
    own, leads = fit.parameters[: fit.kind.order], fit.parameters[-len(fit.delays) :]
    lags = np.array([0.3, 0.7]) * max(float(fit.delays.min()), 1.0)
    return [np.r_[own, -math.log(it), np.maximum(fit.delays - it, 0.0), leads] for it in lags]


def main_lag(fit: Fit) -> list[Start]:
    """Return the start that keeps the slowest lag, and takes the rest for dead time."""
    lags = np.sort(1 / np.abs(fit.poles))
    return [[-math.log(lags[-1] + lags[-2] / 2), fit.delays.min() + lags[:-1].sum() - lags[-2] / 2]]


def integrating(fit: Fit) -> list[Start]:
    """Return starts with an integrator for the slowest pole, if that is slow and real."""
    data, (slowest, *others) = fit.problem.data, sorted(fit.poles.tolist(), key=abs)
    if slowest.imag or abs(slowest) * data.longest > _MAY_INTEGRATE:
        return []
    own = pair(*others) if len(others) == 2 else [math.log(abs(it)) for it in others]
    delay = float(fit.delays.min())
    if data.period is None:
        return [[*own, delay]]
    frequency = 2 * math.pi / data.period
    return [[*own, max(delay - math.atan(abs(slowest) / frequency) / frequency, 0.0)]]


def unstable(two: Fit, seen: NDArray[Any]) -> list[Start]:
    """Return starts for an unstable pole, at any real one that was ``seen`` and on a ladder. The
    ladder is empty if the inputs were held for long.
    """
    data, delay = two.problem.data, float(two.delays.min())
    slowest = data.slowest_growth
    fastest = min(_RUNS_AWAY / _longest_hold(data), 0.5)
    growths = np.log(np.geomspace(slowest, fastest, 5)).tolist() if fastest > slowest else []
    growths += np.log(seen.real[seen.imag == 0][:1]).tolist()
    shapes = ((0.0, delay), (2.0, delay), (1.0, 0.4), (0.0, 0.0))
    own = [[growth, math.log(np.abs(two.poles).max()), delay] for growth in growths]
    return own + [[growth, growth + faster, late] for growth in growths for faster, late in shapes]


def swinging(two: Fit, seen: NDArray[Any]) -> list[Start]:
    """Return starts for a growing oscillation, where one was ``seen`` or where ``two`` rings.

    Under a periodic input there are none, since such a model would only imitate that input.
    """
    if two.problem.data.period is not None:
        return []
    pairs = [*seen[seen.imag > 0][:1].tolist(), *((0.1 + 1j) * ringing(two.poles, 3)).tolist()]
    delays = sorted({0.0, 0.5, float(two.delays.min())})
    return [[*pair(it, it.conjugate()), delay] for it in pairs for delay in delays]


def from_regression(plain: Regression) -> list[tuple[Kind, Array]]:
    """Return kinds with a zero, and parameters that keep the slowest real poles of ``plain``."""
    poles = plain.poles[(plain.poles.imag == 0) & (plain.poles.real > -_GONE)]
    rates, found = (np.abs(poles) + 1e-9).tolist(), []
    if len(poles) > 1 and poles[0].real > plain.drift:
        found.append((kinds.UNSTABLE_ZERO, np.log(rates[:2]).tolist()))
    elif len(poles) > 1:
        found.append((kinds.TWO_ZERO, pair(*rates[:2])))
        if len(poles) > 2:
            found.append((kinds.THREE_ZERO, [*pair(*rates[1:3]), math.log(rates[0])]))
    delays = np.zeros(len(plain.B))
    return [(kind, np.r_[own, delays, plain.leads(poles[: kind.order])]) for kind, own in found]


def growth_alone(fit: Fit) -> list[Start]:
    """Return starts that keep the unstable pole, with dead time for the lag, or with none."""
    late = float(fit.delays.min() + 1 / abs(fit.poles[1]))
    return [[fit.parameters[0], delay] for delay in (late, 0.0)]


def richer(fit: Fit, kind: Kind) -> Sequence[Start]:
    """Return starts for ``kind``, which has a zero or a pole more than ``fit``."""
    if kind.order == fit.kind.order:
        return _with_zero(fit)
    lead = fit.kind.timing(fit.parameters)[0][:1].tolist() if kind.zero else []
    return [[*start, *lead] for start in _one_more_pole(fit)]


def pair(first: complex, second: complex) -> list[float]:
    """Return the parameters of a pair with these poles, or of two lags with these rates."""
    frequency = math.sqrt(abs(first * second))
    return [math.log(frequency), math.log(abs(first + second) / 2 / frequency)]


def _one_more_pole(fit: Fit) -> list[list[float]]:
    """Return starts that turn some dead time into a lag, or that add a resonance."""
    own = fit.parameters[: fit.kind.order].tolist()
    delay = float(fit.delays.min())
    rates, starts = np.sort(np.abs(fit.poles)).tolist(), []
    for lag, left in ((0.3 * delay + 0.4, 0.7 * delay), (delay + 1, 0.2 * delay)):
        added = [*own[:-1], *pair(math.exp(own[-1]), 1 / lag)]
        starts.append([*added, left] if fit.kind.lags else [*own, -math.log(lag), left])
    resonance = [math.log(_ringing(fit)), -2.0]
    if fit.kind.pairs and not fit.kind.lags:
        starts.append([*own, math.log(2 / fit.problem.data.longest), delay])
        starts.append([*pair(2 * rates[1], 2 * rates[1]), math.log(rates[0]), delay / 2])
        starts.append([*pair(rates[0], 1.3 * rates[1]), math.log(3 * rates[1]), delay / 2])
        starts += [[*resonance, math.log(rates[0]), share * delay] for share in (0.1, 0.6)]
    elif fit.kind.pairs:
        starts.append([*pair(*rates[:2]), *resonance, delay / 2])
    return starts


def _with_zero(fit: Fit) -> list[list[float]]:
    """Return starts with no lead, with a lead for more dead time, and with an inverse response."""
    own = fit.parameters[: fit.kind.order].tolist()
    delay = float(fit.delays.min())
    leads = (0.0, 0.3 * fit.quickness, -0.3 * delay, -0.7 * delay)
    starts = [[*own, delay + lead, lead] for lead in leads]
    if fit.kind.order == 2 and not fit.poles.imag.any():
        # Without its zero, an inverse response passes for a second lag and a dead time.
        main, late = float(np.abs(fit.poles).min()), delay + 1 / float(np.abs(fit.poles).max())
        starts += [[*pair(main, 8 / late), it * late, -0.5 * late] for it in (0.2, 0.5, 0.8)]
    if fit.kind.order == 2 and (period := fit.problem.data.period):
        # An output that leads its input passes for one of the other sign, half a period late.
        rates = (math.pi / period, 4 * math.pi / period)
        starts += [[*pair(rate, 20 * rate), 0.4, 1.5 / rate] for rate in rates]
    return starts


def delays(problem: Problem) -> list[float]:
    """Return dead times to start from: a coarse ladder, and where moves of the input show most."""
    data = problem.data
    longest = max(data.longest // 5, 2)
    moves, changes = (
        np.diff(each) * data.weights[1:] for each in (problem.signals[0], data.centred)
    )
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
    moved = np.flatnonzero(np.diff(data.driven).any(axis=0) | (data.live[1:] == 0))
    ends = np.r_[moved, len(data.y) - 1]
    changes = np.cumsum(np.r_[0, np.diff(data.y) != 0])
    lengths = np.diff(ends)[changes[ends[1:]] - changes[ends[:-1] + 1] > 2]
    return int(lengths.max(initial=1))
