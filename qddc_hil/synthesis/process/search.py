"""Find the best model of each kind. A richer kind starts from the simpler ones.

The whitened fit is the right one, but from a poor start its noise model explains the whole log, and
the search stalls. The plain fit has wide valleys, but drift and feedback move them. So the plain fit
goes first, and the whitened one starts from both.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from qddc_hil.filters import moving_mean
from qddc_hil.synthesis.process import kinds
from qddc_hil.synthesis.process.excerpt import Excerpt
from qddc_hil.synthesis.process.fit import Fit, Problem, fitted, polished
from qddc_hil.synthesis.process.kinds import Kind

# An unstable plant runs away within this many of its time constants if its input is held.
_RUNS_AWAY = 8.0
# The two fits disagree if the whitened one's simulation has this many times the plain one's error.
_DISAGREE = 2.0
_PLAIN_STEPS = 8
# A fit is good if it follows this share of the output.
_GOOD = 0.95
# A slow mode must cut the errors' variance to this share.
_CALLED_FOR = 0.85
# A lag may be an integrator if the log lasts fewer than this many of its time constants.
_MAY_INTEGRATE = 30.0
# An input is periodic if this share of its power is at one frequency.
_ONE_FREQUENCY = 0.6

Start = Sequence[float]


class KindSearch:
    """Finds the fits with one pole, with two, and with an unstable one. ``enrich`` adds the rest."""

    def __init__(self, problem: Problem) -> None:
        self.problem = replace(problem, quick=max(problem.data.longest / 200, 1.0))
        self._whitened: dict[Kind, Fit] = {}
        self._plain: dict[Kind, Fit] = {}
        self._contrary: list[Fit] = []
        self._period = _period_of(problem)
        rates = np.log(np.geomspace(2 / problem.data.longest, 0.5, 4))
        grid = [[rate, delay] for rate in rates for delay in _delays(problem)]
        self._fit_plain(kinds.LAG, grid)
        self._fit_whitened(kinds.LAG, grid[1::2] + grid[2::8])
        self.problem = replace(problem, quick=quickness(self._plain[kinds.LAG]))
        self._fit_plain(kinds.TWO, _second_pole(self._plain[kinds.LAG]))
        self._fit_whitened(kinds.TWO, _second_pole(self._whitened[kinds.LAG]))
        self._fit_whitened(kinds.UNSTABLE, _unstable(self._whitened[kinds.TWO]))

    @property
    def fits(self) -> list[Fit]:
        """The whitened fit of each kind that is plausible, with the best first."""
        slowest = kinds.SLOWEST_GROWTH / self.problem.data.longest
        found = [it for it in self._whitened.values() if not 0 < it.poles[0].real <= slowest]
        return sorted(found, key=lambda fit: fit.score)

    @property
    def plain(self) -> Fit:
        """The best fit of the plain simulation. Its errors are far from independent, so a further
        parameter must cut them by a good share.
        """
        return min(self._plain.values(), key=lambda fit: fit.variance * 1.3 ** len(fit.parameters))

    def contrary(self) -> list[Fit]:
        """Return the best fits with the other sign, where a periodic input makes that a real doubt."""
        found = [
            polished(fitted(self.problem, it.kind, it.parameters), 8) for it in self._contrary[-2:]
        ]
        return [fit for fit in found if _sign(fit) != _sign(self.fits[0])]

    def enrich(self) -> None:
        """Try richer kinds, for as long as they go on helping."""
        self.problem = replace(self.problem, quick=quickness(self._agreed))
        self._grow(kinds.THREE, kinds.TWO)
        self._grow(kinds.TWO_ZERO, kinds.TWO)
        self._add_mode(kinds.TWO_ZERO, kinds.LAG)
        if self._leads(kinds.THREE, kinds.TWO_ZERO) or self._disagree:
            self._grow(kinds.THREE_ZERO, kinds.THREE, kinds.TWO_ZERO)
        self._add_mode(kinds.THREE_ZERO, kinds.TWO)
        if self._leads(kinds.THREE, kinds.THREE_ZERO) or self._disagree:
            self._grow(kinds.FOUR, kinds.THREE)
        if self._leads(kinds.UNSTABLE):
            self._grow(kinds.UNSTABLE_THREE, kinds.UNSTABLE)
        # A simpler kind may have stalled where a richer one did not.
        best = self.fits[0]
        if best.kind.order > 1 and not best.kind.unstable:
            self._fit_whitened(kinds.LAG, _main_lag(best), again=True)

    def try_integrator(self) -> None:
        """Try the best fit with an integrator for its slowest pole, if that is slow and real.

        It is kept only if it is the better. As a rival, it is among the ends of the slow lag.
        """
        best = self.fits[0]
        slowest, *others = sorted(best.poles.tolist(), key=abs)
        slow = abs(slowest) * self.problem.data.longest < _MAY_INTEGRATE and not slowest.imag
        if slow and not best.kind.unstable and len(others) < len(kinds.INTEGRATING):
            own = _pair(*others) if len(others) == 2 else [math.log(abs(it)) for it in others]
            kind = kinds.INTEGRATING[len(others)]
            self._fit_whitened(kind, [[*own, float(best.delays.min())]])
            if not self._leads(kind):
                del self._whitened[kind]

    def drive_by(self, problem: Problem) -> None:
        """Fit every kind again, to other inputs."""
        self.problem = replace(problem, quick=self.problem.quick)
        for found in (self._plain, self._whitened):
            for kind, fit in found.items():
                own = replace(self.problem, whitened=found is self._whitened)
                found[kind] = polished(fitted(own, kind, fit.parameters, fit.whitening), 5)

    def absorb(self, other: KindSearch) -> None:
        """Take whichever of the fits of ``other``, to the same inputs, are better."""
        for own, found in ((self._plain, other._plain), (self._whitened, other._whitened)):
            for kind, fit in found.items():
                own[kind] = min(own.get(kind, fit), fit, key=lambda each: each.deviance)

    @property
    def _disagree(self) -> bool:
        best = self.fits[0]
        if best.kind.unstable:
            return False
        same = fitted(replace(self.problem, whitened=False), best.kind, best.parameters)
        lost = _sign(best) != _sign(self.plain)
        weak = abs(best.solution.gains[0]) < 0.5 * abs(same.solution.gains[0])
        return bool(lost or weak or same.variance > _DISAGREE**2 * self.plain.variance)

    @property
    def _agreed(self) -> Fit:
        return self.plain if self._disagree else self.fits[0]

    def _leads(self, *candidates: Kind) -> bool:
        return self.fits[0].kind in candidates

    def _grow(self, kind: Kind, *simpler: Kind) -> None:
        def starts(found: dict[Kind, Fit]) -> list[Start]:
            fits = [found[each] for each in simpler if each in found]
            return [start for fit in fits for start in _richer(fit, kind)]

        if self._disagree:
            self._fit_plain(kind, starts(self._plain) or starts(self._whitened))
        self._fit_whitened(kind, starts(self._whitened))

    def _add_mode(self, kind: Kind, simpler: Kind) -> None:
        """If the best fit is poor, try ``simpler`` with a slow lag that a zero nearly cancels.

        That is how heat comes by two ways, and how one input reaches another's output.
        """
        if not self._leads(simpler, kinds.TWO, kind) or followed(self.fits[0]) > _GOOD:
            return
        unwhitened = replace(self.problem, whitened=False)
        for start in self._tried(unwhitened, kind, _slow_mode(self._whitened[simpler]), None):
            fit = polished(fitted(self.problem, kind, polished(start, 5).parameters), 5)
            # A mode that the log does not call for would only be a guess at what is slower than it.
            if (
                fit.variance < _CALLED_FOR * self.fits[0].variance
                and fit.score < self.fits[0].score
            ):
                self._whitened[kind] = polished(fit)

    def _fit_plain(self, kind: Kind, starts: Sequence[Start]) -> None:
        tried = self._tried(replace(self.problem, whitened=False), kind, starts, None)
        ranked = sorted(tried, key=lambda fit: fit.deviance)
        found = [polished(ranked[0], _PLAIN_STEPS)]
        if self._period is not None:
            # Half a period of further dead time looks just like the other sign.
            found += [
                polished(fit, _PLAIN_STEPS) for fit in _aliases(found[0], ranked, self._period)
            ]
        self._plain[kind] = min(found, key=lambda fit: fit.deviance)
        if len(found) > 1:
            others = [fit for fit in found if _sign(fit) != _sign(self._plain[kind])]
            self._contrary += sorted(others, key=lambda fit: fit.deviance)[:1]

    def _fit_whitened(self, kind: Kind, starts: Sequence[Start], again: bool = False) -> None:
        """Polish the best of ``starts``, and the plain fit of this kind, and keep the better."""
        like = self.fits[0] if self._whitened else None
        tried = self._tried(self.problem, kind, starts, like)
        found = [min(tried, key=lambda fit: fit.deviance)] if starts else []
        if again:
            if found[0].deviance < self._whitened[kind].deviance:
                self._whitened[kind] = polished(found[0])
            return
        if kind in self._plain:
            plain = fitted(self.problem, kind, self._plain[kind].parameters)
            found = [polished(fit, 3) for fit in (*found, plain)]
        if found:
            self._whitened[kind] = polished(min(found, key=lambda fit: fit.deviance))

    @staticmethod
    def _tried(
        problem: Problem, kind: Kind, starts: Iterable[Start], like: Fit | None
    ) -> Iterable[Fit]:
        """Each start gives one dead time, and one lead, for all the inputs."""
        for start in starts:
            parameters = np.r_[
                start[: kind.order], np.repeat(start[kind.order :], len(problem.data.u))
            ]
            yield fitted(problem, kind, parameters, like and like.whitening)


def quickness(fit: Fit) -> float:
    """Return about the rows in which the plant answers: its dead time and all but its main lag."""
    lags = np.minimum(np.sort(1 / np.abs(fit.poles)), fit.problem.data.longest / 20)
    return float(fit.delays.min() + lags[:-1].sum() + 0.05 * lags[-1] + 1)


def followed(fit: Fit) -> float:
    """Return 1 less the deviation of the residual over that of the output."""
    data = fit.problem.data
    y = data.y[data.live > 0]
    return 1 - float(fit.solution.residual[data.live > 0].std() / (y.std() + 1e-300))


def _sign(fit: Fit) -> float:
    return float(np.sign(fit.solution.gains[0]))


def _period_of(problem: Problem) -> float | None:
    """Return the period of a single input that mostly has one frequency, in rows."""
    u = problem.data.u[0, max(problem.data.pieces, key=lambda piece: piece.stop - piece.start)]
    power = np.abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)))) ** 2
    peak = int(np.argmax(power))
    periodic = peak > 1 and power[max(peak - 3, 0) : peak + 4].sum() > _ONE_FREQUENCY * power.sum()
    return len(u) / peak if periodic and len(problem.data.u) == 1 else None


def _aliases(fit: Fit, ranked: Sequence[Fit], period: float) -> list[Fit]:
    """Return starts half a period from ``fit``, and the best of ``ranked`` with little dead time."""
    delay, unit = float(fit.delays[0]), np.eye(len(fit.parameters))[fit.kind.order]
    shifts = {delay % (period / 2) - delay, delay % (period / 2) + period / 2 - delay} - {0.0}
    moved = [
        fitted(fit.problem, fit.kind, fit.parameters + shift * unit) for shift in sorted(shifts)
    ]
    prompt = [each for each in ranked if each.delays[0] < max(period / 16, 0.5)][:1]
    return moved + [each for each in prompt if each is not ranked[0]]


def _second_pole(lag: Fit) -> list[Start]:
    """Return starts that turn some dead time into a lag, that split the lag, or that ring."""
    delay, rate = float(lag.delays.min()), -float(lag.poles[0].real)
    starts: list[Start] = [
        [*_pair(rate, 1 / (it * delay + 1)), (1 - it) * delay] for it in (0.3, 0.9)
    ]
    starts.append([*_pair(2 * rate, 2 * rate), 0.2 * delay])
    frequencies = np.geomspace(4 / lag.problem.data.longest, 0.7, 5).tolist()
    for frequency in [*frequencies, _ringing(lag)]:
        starts += [[math.log(frequency), -1.0, each] for each in sorted({0.4, max(delay / 2, 0.4)})]
    return starts


def _slow_mode(fit: Fit) -> list[Start]:
    """Return starts with a further lag on either side of the main one, and a zero on top of it."""
    own, delay = fit.parameters[: fit.kind.order].tolist(), float(fit.delays.min())
    rate = max(float(np.abs(fit.poles).min()), 4 / fit.problem.data.longest)
    rates = (rate / 3, 2 * rate)
    if fit.kind.pairs:
        return [[*own, math.log(each), delay, 1 / each] for each in rates]
    return [[*_pair(rate, each), delay, 1 / each] for each in rates]


def _main_lag(fit: Fit) -> list[Start]:
    """Return the start that keeps the slowest lag, and takes the rest for dead time."""
    lags = np.sort(1 / np.abs(fit.poles))
    return [[-math.log(lags[-1] + lags[-2] / 2), fit.delays.min() + lags[:-1].sum() - lags[-2] / 2]]


def _unstable(two: Fit) -> list[Start]:
    """Return starts for an unstable pole, of which there are none if the inputs were held long."""
    data, delay = two.problem.data, float(two.delays.min())
    slowest, fastest = (
        kinds.SLOWEST_GROWTH / data.longest,
        min(_RUNS_AWAY / _longest_hold(data), 0.5),
    )
    growths = np.log(np.geomspace(slowest, fastest, 4)).tolist() if fastest > slowest else []
    shapes = ((0.0, delay), (2.0, delay), (1.0, 0.4))
    return [[growth, growth + faster, late] for growth in growths for faster, late in shapes]


def _richer(fit: Fit, kind: Kind) -> Sequence[Start]:
    """Return starts for ``kind``, which has a zero or a pole more than ``fit``."""
    if kind.order == fit.kind.order:
        return _with_zero(fit)
    lead = fit.kind.timing(fit.parameters)[0][:1].tolist() * kind.zero
    return [[*start, *lead] for start in _one_more_pole(fit)]


def _pair(first: complex, second: complex) -> list[float]:
    """Return the parameters of a pair with these poles, or of two lags with these rates."""
    frequency = math.sqrt(abs(first * second))
    return [math.log(frequency), math.log(abs(first + second) / 2 / frequency)]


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
    moved = np.flatnonzero(np.diff(data.u).any(axis=0) | (data.live[1:] == 0))
    ends = np.r_[moved, len(data.y) - 1]
    changes = np.cumsum(np.r_[0, np.diff(data.y) != 0])
    lengths = np.diff(ends)[changes[ends[1:]] - changes[ends[:-1] + 1] > 2]
    return int(lengths.max(initial=1))
