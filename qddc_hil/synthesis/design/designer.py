"""Choose a gain for a purpose: the fastest, the gentlest at a rate, or the most accurate."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.design.certify import certify, no_gain
from qddc_hil.synthesis.design.coordinates import Design, explore, refine
from qddc_hil.synthesis.design.objectives import Goal
from qddc_hil.synthesis.design.surrogate import Estimator
from qddc_hil.synthesis.kernel.one_step.error_budget import Budget
from qddc_hil.synthesis.kernel.one_step.gain import Gain
from qddc_hil.synthesis.rate.exact import minimize_rate
from qddc_hil.synthesis.rate.given_gain import prove_rate
from qddc_hil.synthesis.rate.least_effort import least_effort
from qddc_hil.synthesis.rate.level_method import Memory
from qddc_hil.synthesis.solvers.clock import OutOfTime
from qddc_hil.synthesis.stop import Stop

# A search is only a guess, so it may take this share of the time left; the proof gets the rest.
_SEARCH_SHARE = 0.4
# Coordinates whose estimated rate is above this are not worth a tight proof.
_HOPELESS = 1.5
# These refusals of a design say more than that of the fastest gain would.
_TELLING = ("region", "accuracy", "unexciting")


@dataclass
class Designer:
    """One synthesis: a loop, a clock that all of its solves share, and what they remember.

    ``proven`` holds each gain of least rate so far, with its mode, in case time runs out.
    """

    budget: Budget
    stop: Stop
    memory: Memory = field(default_factory=Memory)
    started: float = field(default_factory=time.monotonic)
    proven: list[tuple[Gain, str]] = field(default_factory=list)

    @property
    def expired(self) -> bool:
        """Whether time has run out, or Ctrl-C was pressed."""
        return self.stop.interrupted or time.monotonic() >= self._deadline(1.0)

    def fastest(self, mode: str, decide: float | None = None) -> tuple[Gain, str]:
        """Return the gain with the least rate, which may exceed 1, and the mode that gave it."""
        if mode in ("ss", "ess"):
            return self._minimize(mode, decide), mode
        measured = self._minimize("ess", decide or 1.0)
        if mode == "auto" and measured.rate < (decide or 1.0):
            return (measured if decide else self._minimize("ess", None, measured)), "ess"
        if mode == "auto" and self.expired:
            return measured, "ess"
        goal = Goal(Estimator(self.budget), "rate")
        design = self._explore(goal, [_design(measured)])
        if design is not None and self._estimate(goal, design) < _HOPELESS:
            gain = self._minimize_in(_split(design[0], "transformed")[0], decide)
            if gain.rate < 1 and (measured.rate_lower >= gain.rate or decide):
                return gain, "transformed"
            measured = measured if decide else self._minimize("ess", None, measured)
            if gain.rate < measured.rate:
                return gain, "transformed"
        elif not decide:
            measured = self._minimize("ess", None, measured)
        return measured, "transformed"

    def most_accurate(self, mode: str) -> Controller:
        """Return the design with the best accuracy found whose region covers the range."""
        goal = Goal(Estimator(self.budget), "accuracy")
        form = "ss" if mode == "ss" else "ess"
        quickest = self._minimize(form, None, gap=1e-2)
        if quickest.rate_lower < 1 <= quickest.rate:
            quickest = self._minimize(form, 1.0, quickest)
        designs: list[tuple[Design, str]] = []
        if quickest.rate < 1:
            designs.append((refine(goal, _design(quickest), form, self._deadline()), form))
        if mode in ("transformed", "auto"):
            found = self._explore(goal, [design for design, _ in designs])
            designs += [] if found is None else [(found, "transformed")]
        # The user's own coordinates are easier to read, so they win a near tie.
        designs.sort(key=lambda entry: goal.rank(entry[0]) - 0.05 * (entry[1] == form))
        refusals = []
        for design, kind in designs:
            if self._estimate(goal, design) < _HOPELESS:
                try:
                    return self._proven(design, kind, mode)
                except Refusal as refusal:
                    refusals += [refusal] if refusal.kind in _TELLING else []
        # Past a few states the estimate is too coarse to steer by, but the exact solvers are not.
        if quickest.rate < 1:
            for share in (0.1, 0.4, 0.7):
                with suppress(Refusal):
                    rate = quickest.rate + share * (1 - quickest.rate)
                    return self._certify(self._least_effort(rate, form, None), form, mode)
        if refusals:
            raise refusals[0]
        gain, kind = self.fastest(mode)
        return self._certify(gain, kind, mode)

    def gentlest(self, mode: str, rate: float) -> Controller:
        """Return the gain that needs the least input to reach ``rate``."""
        form = "ss" if mode == "ss" else "ess"
        measured = self._minimize(form, rate)
        if measured.rate < rate and mode != "transformed":
            return self._certify(self._least_effort(rate, form, None), form, mode)
        if mode in ("transformed", "auto"):
            # The search aims a little lower, to leave the quadratic program room.
            goal = Goal(Estimator(self.budget), "effort", rate=rate - 0.01 * (1 - rate))
            design = self._explore(goal, [_design(measured)])
            if design is not None and self._estimate(goal, design) < rate:
                T = _split(design[0], "transformed")[0]
                try:
                    gain = self._least_effort(rate, "transformed", T)
                except Refusal:
                    pass
                else:
                    return self._certify(gain, "transformed", mode)
        gain, kind = self.fastest(mode)
        if gain.rate < rate:
            return self._certify(self._least_effort(rate, kind, gain.T), kind, mode)
        raise no_gain(self.budget, gain, "transformed" if mode == "auto" else mode, rate)

    def better_than(self, old: Controller, trade: bool) -> Controller:
        """Return a better controller near ``old``, or else ``old``'s law proven on this set.

        With no limits to trade against, better means faster, which a gentle gain must not become.
        """
        gentle = old.request is not None and old.request.rate is not None
        if not trade and not gentle:
            T = None
            if old.mode == "transformed":
                goal = Goal(Estimator(self.budget), "rate")
                T = _split(refine(goal, _design(old), old.mode, self._deadline())[0], old.mode)[0]
            with suppress(Refusal):
                gain = self._minimize(old.mode, None) if T is None else self._minimize_in(T, None)
                if gain.rate < old.rate:
                    return certify(self.budget, gain, old.mode, "exact")
        kept = certify(self.budget, self._prove(old.K, old.v, old.T), old.mode, "exact")
        if trade:
            # Half of what the smaller set gains in accuracy is kept; the rest may buy speed.
            halfway = np.sqrt(old.accuracy * np.minimum(old.accuracy, kept.accuracy))
            goal = Goal(Estimator(self.budget), "accuracy", rate=kept.rate, accuracy=halfway)
            with suppress(Refusal):
                design = refine(goal, _design(old), old.mode, self._deadline())
                new = self._proven(design, old.mode, old.mode)
                if new.rate <= kept.rate and (new.accuracy <= old.accuracy).all():
                    return new
        return kept

    def so_far(self, mode: str, rate: float | None) -> Controller:
        """Return the fastest gain that was proven before time ran out, if it will do."""
        if not self.proven:
            raise OutOfTime
        gain, kind = min(self.proven, key=lambda entry: entry[0].rate)
        if gain.rate > (rate or 1.0):
            raise no_gain(self.budget, gain, kind, rate or 1.0)
        return self._certify(gain, kind, mode)

    def _minimize(
        self, mode: str, decide: float | None, known: Gain | None = None, gap: float = 0.0
    ) -> Gain:
        """Minimize the rate in the measured coordinates; ``known`` is an earlier answer."""
        stop = replace(self._left(), gap=max(gap, self.stop.gap))
        if known is not None and (self.expired or known.rate - known.rate_lower <= stop.gap):
            return known
        gain = minimize_rate(
            self.budget.closed,
            self.budget.rho,
            free_v=mode != "ss",
            stop=stop,
            memory=self.memory,
            decide=decide,
        )
        self.proven.append((gain, "ss" if mode == "ss" else "ess"))
        return known if known is not None and known.rate < gain.rate else gain

    def _minimize_in(self, T: Array, decide: float | None) -> Gain:
        """Minimize the rate in the coordinates T."""
        plants, rho = self.budget.closed, self.budget.rho
        gain = minimize_rate(plants, rho, free_v=True, T=T, stop=self._left(), decide=decide)
        self.proven.append((gain, "transformed"))
        return gain

    def _explore(self, goal: Goal, seeds: list[Design]) -> Design | None:
        deadline = self._deadline()
        with self.stop.ending_early():
            design = None if self.expired else explore(goal, deadline, seeds)
            return None if design is None else refine(goal, design, "transformed", deadline)
        return None

    def _estimate(self, goal: Goal, design: Design) -> float:
        return float(goal.estimator.figures(design[0][None], design[1][None]).rate[0])

    def _least_effort(self, rate: float, mode: str, T: Array | None) -> Gain:
        goal = Goal(Estimator(self.budget), "effort")
        floor = np.ones(self.budget.closed.n)
        if mode != "ss":
            rows = np.eye(len(floor)) if T is None else T
            floor = goal.cover(rows) + 1e-3 * np.abs(rows) @ goal.estimator.scale
        return least_effort(
            self.budget.closed,
            self.budget.rho,
            rate,
            free_v=mode != "ss",
            T=T,
            floor=floor,
            input_scale=goal.input_scale,
            stop=self._left(),
        )

    def _proven(self, design: Design, kind: str, mode: str) -> Controller:
        T, v = _split(design[0], kind)
        return self._certify(self._prove(design[1], v, T), kind, mode)

    def _prove(self, K: Array, v: Array, T: Array) -> Gain:
        return prove_rate(self.budget.closed, self.budget.rho, K, v, T, stop=self._left())

    def _certify(self, gain: Gain, kind: str, mode: str) -> Controller:
        return certify(self.budget, gain, kind if mode == "auto" else mode, "exact")

    def _deadline(self, share: float = _SEARCH_SHARE) -> float:
        if self.stop.time_limit is None:
            return math.inf
        now = time.monotonic()
        return now + share * (self.started + self.stop.time_limit - now)

    def _left(self) -> Stop:
        if self.stop.time_limit is None:
            return self.stop
        return replace(self.stop, time_limit=max(self._deadline(1.0) - time.monotonic(), 1e-3))


def _design(gain: Gain | Controller) -> Design:
    return gain.norm.W, gain.K


def _split(W: Array, mode: str) -> tuple[Array, Array]:
    """Write W as T/v: T = I in the measured coordinates, and otherwise each row peaks at 1."""
    peaks = np.abs(W).max(axis=1)
    if mode == "transformed":
        return W / peaks[:, None], 1 / peaks
    return np.eye(len(W)), np.ones(len(W)) if mode == "ss" else 1 / peaks
