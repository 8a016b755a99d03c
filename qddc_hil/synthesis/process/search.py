"""Find the best model of each kind. A richer kind starts from the simpler ones.

The whitened fit is the right one, but from a poor start its noise model explains the whole log, and
the search stalls. The plain fit has wide valleys, but drift and feedback move them. So the plain
fit goes first, and the whitened one starts from both.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.plants.process_model import ringing
from qddc_hil.synthesis.process import guess, kinds
from qddc_hil.synthesis.process.fit import Fit, Problem, fitted, polished
from qddc_hil.synthesis.process.guess import Start
from qddc_hil.synthesis.process.kinds import Kind
from qddc_hil.synthesis.process.periodic import is_harmonic
from qddc_hil.synthesis.process.regression import regression_beside

# The two fits disagree if the whitened one's simulation has this many times the plain one's error.
_DISAGREE = 2.0
_PLAIN_STEPS = 8
# A fit is good if it follows this share of the output.
_GOOD = 0.95
# A slow mode, or slow growth, must cut the errors' variance to this share.
_CALLED_FOR = 0.85
_DAMPED = 0.25  # the damping at which a resonance is looked for under feedback


class KindSearch:
    """Finds the fits with one pole, two, or an unstable one. ``enrich`` adds the rest.

    Inputs that are ``unlike`` each other may have dead times and main lags that lie far apart.
    """

    def __init__(self, problem: Problem, unlike: bool = False) -> None:
        self.unlike = unlike
        self.problem = replace(problem, quick=max(problem.data.longest / 200, 1.0))
        self._whitened: dict[Kind, Fit] = {}
        self._plain: dict[Kind, Fit] = {}
        self._contrary: list[Fit] = []
        self._period = problem.data.period
        rates = np.log(np.geomspace(2 / problem.data.longest, 0.5, 4))
        grid = [[rate, delay] for rate in rates for delay in guess.delays(problem)]
        self._fit_plain(kinds.LAG, grid)
        self._fit_whitened(kinds.LAG, grid[1::2] + grid[2::8])
        if unlike:
            problem = replace(problem, apart=self._dead_times_apart())
        self.problem = replace(problem, quick=self._plain[kinds.LAG].quickness)
        self._fit_plain(kinds.TWO, guess.second_pole(self._plain[kinds.LAG]))
        self._fit_whitened(kinds.TWO, guess.second_pole(self._whitened[kinds.LAG]))
        self._fit_unstable(self._whitened[kinds.TWO])

    def _dead_times_apart(self) -> Array:
        """Try each input's dead time on its own, and return how much longer than the least."""
        for found in (self._plain, self._whitened):
            fit = found[kinds.LAG]
            for place in [*range(1, len(fit.parameters))] * 2:
                own = np.arange(len(fit.parameters)) == place
                starts = (np.where(own, it, fit.parameters) for it in guess.delays(fit.problem))
                tried = [fitted(fit.problem, fit.kind, it, fit.whitening) for it in starts]
                fit = min(fit, polished(min(tried, key=_deviance), 4), key=_deviance)
            found[kinds.LAG] = fit
        delays = self._agreed.delays
        return np.asarray(delays - delays.min())

    @property
    def fits(self) -> list[Fit]:
        """The whitened fit of each kind that is plausible, with the best first."""
        found = [fit for fit in self._whitened.values() if not _grows_slowly(fit)]
        least = _CALLED_FOR * min(fit.variance for fit in found)
        found += [it for it in self._whitened.values() if _grows_slowly(it) and it.variance < least]
        return sorted(found, key=lambda fit: fit.score)

    @property
    def plain(self) -> Fit:
        """The best fit of the plain simulation."""
        return min(self._plain.values(), key=lambda fit: fit.plain_score)

    def doubtful(self) -> list[Fit]:
        """Return fits that cannot lead, but may have to be allowed for.

        Those have the other sign under a periodic input, or grow slowly under feedback.
        """
        leading = self.fits
        again = [
            polished(fitted(self.problem, it.kind, it.parameters), 8) for it in self._contrary[-2:]
        ]
        found = [fit for fit in again if _sign(fit) != _sign(leading[0])]
        if self.problem.data.under_feedback:
            # Only slow growth keeps a fit out of those.
            found += [fit for fit in self._whitened.values() if fit not in leading]
        return found

    def enrich(self) -> None:
        """Try richer kinds, for as long as they go on helping."""
        self.problem = replace(self.problem, quick=self._agreed.quickness)
        self._grow(kinds.THREE, kinds.TWO)
        self._revisit_lag()
        self._add_resonance(kinds.THREE, kinds.LAG)
        self._grow(kinds.TWO_ZERO, kinds.TWO)
        self._add_mode(kinds.TWO_ZERO, kinds.LAG)
        if self._leads(kinds.THREE, kinds.TWO_ZERO) or self._disagree:
            self._grow(kinds.THREE_ZERO, kinds.THREE, kinds.TWO_ZERO)
        self._add_mode(kinds.THREE_ZERO, kinds.TWO)
        if self.unlike and not self.fits[0].kind.runs_away:
            self._part_lags(kinds.TWO_ZERO, kinds.LAG)
            self._part_lags(kinds.THREE_ZERO, kinds.TWO)
        if self._leads(kinds.THREE, kinds.THREE_ZERO) or self._disagree:
            self._grow(kinds.FOUR, kinds.THREE)
        if self._whitened[kinds.TWO].score < self._whitened[kinds.LAG].score:
            self._add_resonance(kinds.FOUR, kinds.TWO)
        if self._leads(kinds.UNSTABLE):
            self._grow(kinds.UNSTABLE_THREE, kinds.UNSTABLE)
        if self._leads(kinds.SWINGING):
            self._grow(kinds.SWINGING_THREE, kinds.SWINGING)
        self._follow_regression()
        self._revisit_lag()

    def _follow_regression(self) -> None:
        """Start again from a regression, if it predicts better than any fit so far."""
        plain = regression_beside(self.fits[0])
        if plain.share > _CALLED_FOR:
            return
        least = _CALLED_FOR * self.fits[0].variance
        for kind, parameters in guess.from_regression(plain):
            fit = polished(fitted(self.problem, kind, parameters))
            if fit.variance < least:
                self._whitened[kind] = min(fit, self._whitened.get(kind, fit), key=_deviance)

    def _fit_unstable(self, two: Fit) -> None:
        """Try growth at all rates, and an oscillation where a regression has one that grows."""
        seen = regression_beside(two).unstable
        self._fit_whitened(kinds.UNSTABLE, guess.unstable(two, seen))
        if kinds.UNSTABLE in self._whitened:
            self._fit_whitened(kinds.GROWTH, guess.growth_alone(self._whitened[kinds.UNSTABLE]))
        self._fit_whitened(kinds.SWINGING, guess.swinging(two, seen))

    def _revisit_lag(self) -> None:
        """The simplest kind may have stalled where a richer one did not."""
        best = self.fits[0]
        if best.kind.order > 1 and not best.kind.runs_away:
            self._fit_whitened(kinds.LAG, guess.main_lag(best), again=True)

    def try_integrator(self) -> None:
        """Try the best fit with an integrator for its slowest pole.

        It is kept only if it is the better, since a rival is among the ends of the slow lag. Under
        a periodic input it is not: there the dead time must give way too, in a valley that bends.
        """
        periodic = self._period is not None
        tried = [fit for fit in self.fits if not fit.kind.zero] if periodic else self.fits[:1]
        for fit in tried:
            if fit.kind.runs_away or len(fit.poles) > len(kinds.INTEGRATING):
                continue
            kind = kinds.INTEGRATING[len(fit.poles) - 1]
            if starts := guess.integrating(fit):
                self._fit_whitened(kind, starts)
                if not periodic and not self._leads(kind):
                    del self._whitened[kind]

    def drive_by(self, problem: Problem) -> None:
        """Fit every kind again, to other inputs."""
        self.problem = replace(problem, quick=self.problem.quick, apart=self.problem.apart)
        for found in (self._plain, self._whitened):
            for kind, fit in found.items():
                own = replace(self.problem, whitened=found is self._whitened)
                found[kind] = polished(fitted(own, kind, fit.parameters, fit.whitening), 5)

    def absorb(self, other: KindSearch) -> None:
        """Take whichever of the fits of ``other``, to the same inputs, are better."""
        for own, found in ((self._plain, other._plain), (self._whitened, other._whitened)):
            for kind, fit in found.items():
                own[kind] = min(own.get(kind, fit), fit, key=_deviance)

    @property
    def _disagree(self) -> bool:
        best = self.fits[0]
        if best.kind.runs_away:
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
            return [start for fit in fits for start in guess.richer(fit, kind)]

        if self._disagree:
            self._fit_plain(kind, starts(self._plain) or starts(self._whitened))
        self._fit_whitened(kind, starts(self._whitened))

    def _add_resonance(self, kind: Kind, simpler: Kind) -> None:
        """Try ``simpler`` with a resonance: where its residual rings, and wherever else one helps.

        The noise model has learned to hide it, so the plain fit must go first.
        """
        best = self.fits[0]
        if ringing(best.poles, 3).size or best.kind.runs_away:
            return
        base, unwhitened = self._whitened[simpler], replace(self.problem, whitened=False)
        seen = _tried(unwhitened, kind, guess.seen_ringing(base))
        starts = sorted(seen, key=_deviance)[:2]
        other = min(_tried(unwhitened, kind, guess.any_ringing(base)), key=_deviance)
        if other.variance < fitted(unwhitened, simpler, base.parameters).variance:
            starts.append(other)
        starts = [polished(start, _PLAIN_STEPS) for start in starts]
        if self.problem.data.under_feedback:
            # Feedback biases the plain fit, which then takes a damped resonance for dead time.
            damped = _tried(self.problem, kind, guess.any_ringing(base, _DAMPED), base)
            starts += [polished(min(damped, key=_deviance), 3)]
        for start in starts:
            fit = polished(fitted(self.problem, kind, start.parameters))
            if self._period is None or not is_harmonic(fit.poles, self._period):
                self._whitened[kind] = min(fit, self._whitened.get(kind, fit), key=_deviance)

    def _add_mode(self, kind: Kind, simpler: Kind) -> None:
        """Try ``simpler`` with a slow lag that a zero nearly cancels.

        That is how heat comes by two ways, which a poor fit may call for. It is also how one input
        reaches another's output: then only the output's own input has the zero.
        """
        several = len(self.problem.data.u) > 1
        if not several and (self.fits[0].followed > _GOOD or self.fits[0].kind.runs_away):
            return
        unwhitened = replace(self.problem, whitened=False)
        tried = _tried(unwhitened, kind, guess.slow_mode(self._whitened[simpler]))
        if several:
            tried = (fitted(unwhitened, kind, guess.with_one_lead(start)) for start in tried)
        start = min((polished(each, 3) for each in tried), key=_deviance)
        fit = polished(fitted(self.problem, kind, polished(start, 5).parameters), 5)
        best = self.fits[0]
        # A mode that the log does not call for would only be a guess at what is slower than it.
        if fit.variance < _CALLED_FOR * best.variance and fit.score < best.score:
            self._whitened[kind] = polished(fit)

    def _part_lags(self, kind: Kind, simpler: Kind) -> None:
        """Try ``simpler`` with another main lag for one input, as a cooler may have its own."""
        unwhitened = replace(self.problem, whitened=False)
        starts = guess.a_lag_each(self._whitened[simpler])
        if (parted := self._plain.get(kinds.TWO_ZERO)) and kind is kinds.THREE_ZERO:
            starts += guess.with_a_short_lag(parted)
        tried = sorted((fitted(unwhitened, kind, start) for start in starts), key=_deviance)
        plain = min((polished(each, 3) for each in tried[:4]), key=_deviance)
        plain = polished(polished(plain))
        if plain.variance > _CALLED_FOR * self.plain.variance:
            return
        fit = polished(fitted(self.problem, kind, plain.parameters))
        # A further lag also takes up drift or a curve in a simulation, so for a disturbance it must
        # predict better too. A second input is inside the loop, so there it counts as a rival.
        if fit.score < self.fits[0].score or len(self.problem.data.driven) > 1:
            self._plain[kind] = plain
            self._whitened[kind] = min(fit, self._whitened.get(kind, fit), key=_deviance)

    def _fit_plain(self, kind: Kind, starts: Sequence[Start]) -> None:
        tried = _tried(replace(self.problem, whitened=False), kind, starts)
        ranked = sorted(tried, key=_deviance)
        found = [polished(ranked[0], _PLAIN_STEPS)]
        if self._period is not None:
            # Half a period of further dead time looks just like the other sign.
            found += [
                polished(fit, _PLAIN_STEPS) for fit in _aliases(found[0], ranked, self._period)
            ]
        self._plain[kind] = min(found, key=_deviance)
        if len(found) > 1:
            others = [fit for fit in found if _sign(fit) != _sign(self._plain[kind])]
            self._contrary += sorted(others, key=_deviance)[:1]

    def _fit_whitened(self, kind: Kind, starts: Sequence[Start], again: bool = False) -> None:
        """Polish the best of ``starts``, and the plain fit of this kind, and keep the better."""
        tried = _tried(self.problem, kind, starts, self.fits[0] if self._whitened else None)
        if kind is kinds.TWO_ZERO and self._period is not None:
            # Under one frequency, a start is only as good as its phase happens to be there.
            tried = (polished(fit, 3) for fit in tried)
        if kind in (kinds.UNSTABLE, kinds.SWINGING):  # no plain fit leads the way to these
            tried = (polished(fit, 3) for fit in sorted(tried, key=_deviance)[:3])
        found = [min(tried, key=_deviance)] if starts else []
        if again:
            if found[0].deviance < self._whitened[kind].deviance:
                self._whitened[kind] = polished(found[0])
            return
        if kind in self._plain:
            plain = fitted(self.problem, kind, self._plain[kind].parameters)
            found = [polished(fit, 3) for fit in (*found, plain)]
        if found:
            self._whitened[kind] = polished(min(found, key=_deviance))


def _tried(
    problem: Problem, kind: Kind, starts: Iterable[Start], like: Fit | None = None
) -> Iterable[Fit]:
    """Each start gives one dead time, and one lead, for all the inputs."""
    for start in starts:
        parameters = np.r_[start[: kind.order], np.repeat(start[kind.order :], len(problem.data.u))]
        parameters[kind.order : kind.order + len(problem.data.u)] += problem.apart
        yield fitted(problem, kind, parameters, like.whitening if like else None)


def _grows_slowly(fit: Fit) -> bool:
    """Say whether the growth of ``fit`` may only be a drift, or an open loop's steady ringing."""
    data = fit.problem.data
    if fit.kind.swings and fit.poles[0].imag and data.under_feedback:
        return False
    return bool(0 < fit.poles[0].real <= data.plain_growth)


def _deviance(fit: Fit) -> float:
    return fit.deviance


def _sign(fit: Fit) -> float:
    return float(np.sign(fit.solution.gains[0]))


def _aliases(fit: Fit, ranked: Sequence[Fit], period: float) -> list[Fit]:
    """Return starts half a period from ``fit``, and the best of ``ranked`` with little delay."""
    delay = float(fit.delays[0])
    unit = np.eye(len(fit.parameters))[fit.kind.order]
    shifts = {delay % (period / 2) - delay, delay % (period / 2) + period / 2 - delay} - {0.0}
    moved = [
        fitted(fit.problem, fit.kind, fit.parameters + shift * unit) for shift in sorted(shifts)
    ]
    prompt = [each for each in ranked if each.delays[0] < max(period / 16, 0.5)][:1]
    return moved + [each for each in prompt if each is not ranked[0]]
