"""The search for the least rate: a level method on the cuts, which ends in a proof."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.synthesis.kernel.one_step.branch_bound import PAD, Proof
from qddc_hil.synthesis.kernel.one_step.candidate import Candidate
from qddc_hil.synthesis.kernel.one_step.cases import Cases, Rows
from qddc_hil.synthesis.kernel.one_step.gain import Gain
from qddc_hil.synthesis.rate.cuts import Master
from qddc_hil.synthesis.rate.first_guess import first_guess
from qddc_hil.synthesis.rate.worst_case import hard_cases, harder_cases, scattered
from qddc_hil.synthesis.solvers.clock import OutOfTime, until
from qddc_hil.synthesis.stop import Stop

# Up to this many states and inputs together, a proof costs about as much as a search for cuts.
_SMALL = 10
# A budget of LPs that is spent from the start, so that a proof keeps the bound that it began with.
_NO_BRANCHING = -1
_GRACE_SECONDS = 0.5  # for proving the best gain after Ctrl-C


@dataclass(frozen=True, eq=False)
class _Past:
    """Where an earlier search ended."""

    T: Array
    K: Array
    v: Array
    lower: float
    cases: Cases
    importance: Array


@dataclass
class Memory:
    """What one solve leaves for the next. It is only a hint: every case is checked again."""

    past: _Past | None = None

    def recall(self, rows: Rows) -> _Past | None:
        """Return the last search, if it had the same size and coordinates."""
        past = self.past
        fits = past is not None and len(past.K) == rows.m and np.array_equal(past.T, rows.T)
        return past if fits else None


class Minimizer:
    """One search over the gains with the given ``v`` or ``K``; None leaves either free.

    ``lower`` bounds every such gain's rate, and ``proof`` is the best proof so far. ``best`` is
    the most promising gain, and ``estimate`` the rate that the cases found so far demand of it.
    """

    def __init__(
        self, rows: Rows, v: Array | None, K: Array | None, stop: Stop, memory: Memory
    ) -> None:
        self.rows, self.stop, self.memory = rows, stop, memory
        self.deadline, self.last_call = stop.deadline(), stop.deadline(0.85)
        self.master = Master(rows, v, K)
        self.rng = np.random.default_rng(0)
        # No rate below floor is tried. It exceeds lower only where the LP gave no verdict.
        self.lower = self.floor = 0.0
        self.estimate = math.inf
        # The next rate sought lies share·reach above the floor.
        self.share, self.reach = 0.5, math.inf
        self.small = rows.n + rows.m <= _SMALL

        self.tilt = 0.0 if self.small else 0.3
        self.past = past = memory.recall(rows)
        with np.errstate(all="ignore"):
            self.best = first_guess(rows, v, K)
            if past is not None:
                # Weights far from balance belong to another problem, and would spoil the scaling.
                drift = past.v / self.best.v
                if drift.max() < 1e4 * drift.min():
                    self.best = Candidate(rows, past.K, past.v if v is None else v)
            self.proof = Proof(self.best, scattered(self.best, 1, self.rng))

    def run(self, decide: float | None) -> Gain:
        """Search until the gap is closed, ``decide`` lies outside the bounds, or it must stop."""
        with np.errstate(all="ignore"):
            try:
                if math.isfinite(self.proof.upper):
                    if not self._search(decide):
                        self._prove_best()
                    elif self.proof.candidate is not self.best:
                        self._prove_best(budget=_NO_BRANCHING)
                    best, master = self.best, self.master
                    self.memory.past = _Past(
                        self.rows.T, best.K, best.v, self.lower, master.cases, master.importance
                    )
            except KeyboardInterrupt as interrupt:
                self.stop.interrupts.append(interrupt)
                self.deadline = time.monotonic() + _GRACE_SECONDS
                with suppress(OutOfTime), until(self.deadline + _GRACE_SECONDS):
                    self._prove_best()
            except OutOfTime:
                pass
            return self.proof.gain(self.lower)

    def _search(self, decide: float | None) -> bool:
        """Return whether the bounds are settled, rather than time or progress at an end."""
        n = self.rows.n
        if not self._in_time(self._begin):
            return False
        checkpoint, quick = self.rows.solved + 4000, True
        least_spread, idle = math.inf, 0
        while not self._settled(decide):
            spread, gap = self.estimate - self.floor, self.stop.gap_at(self.floor)
            idle += 1
            if spread < 0.9 * least_spread:
                least_spread, idle = spread, 0
            if time.monotonic() > self.last_call or idle > 40 + 5 * n:
                return False
            target = self.floor + 0.99 * gap - 2 * PAD * max(self.floor, 1.0)
            deciding = decide is not None and self.estimate + spread / 2 < decide - gap
            if decide is not None and deciding:
                target = decide - gap

            if self.estimate < target and quick and (self.small or deciding):
                quick = self._prove(self.best, target, budget=100 * n * n)
            elif spread < 0.3 * (target - self.floor):
                if not self._prove(self._slackened(target), target):
                    return self._settled(decide)
            elif self.rows.solved > checkpoint and not self.small:
                self._prove_best(budget=checkpoint / 4)
                checkpoint = 2 * self.rows.solved
            elif not self._in_time(partial(self._step, spread, gap)):
                return False
        return True

    def _in_time(self, work: Callable[[], None]) -> bool:
        """Say whether ``work`` ended. At a large size, one step could use up the proof's time."""
        with suppress(OutOfTime), until(math.inf if self.small else self.last_call):
            work()
            return True
        return False

    def _begin(self) -> None:
        """Get the first cuts. Those remembered give a lower bound near the last one at once."""
        master, past = self.master, self.past
        if past is not None:
            master.add(self.rows.renewed(past.cases))
            master.importance = past.importance
        self._examine(self.best)
        if past is not None:
            sought = 0.97 * min(past.lower, self.estimate)
            self.lower = self.floor = master.probe(sought, master.point(self.best))[0]
            self.share = 0.3

    def _settled(self, decide: float | None) -> bool:
        upper = self.proof.rate
        self.stop.report(self.lower, upper)
        if decide is not None and not self.lower < decide <= upper:
            return True
        return upper - self.floor <= self.stop.gap_at(self.floor)

    def _step(self, spread: float, gap: float) -> None:
        """Try the nearest gain that passes the cuts at a lower rate, or else raise the floor."""
        master, near, before = self.master, self.master.point(self.best), self.estimate
        # A case found late raises the estimate, but the gain is still close to a good one.
        self.reach = min(spread, 1.5 * self.reach)
        sought = self.floor + max(self.share * self.reach, min(spread, gap / 4) / 2)
        # Rows that hardly move the rate are the least predictable, so they aim lower.
        tilt = self.tilt * (sought - self.floor)
        drop = np.minimum(tilt / (self.rows.n * master.importance) - tilt, 0.1 * sought)
        z = master.project(sought - drop, near)
        if z is None:
            lower, inside = master.probe(sought, near)
            self.lower = max(self.lower, lower)
            self.floor = max(self.floor, lower)
            if inside is None:
                if lower < sought:
                    # No verdict. Try higher rates, and give this one up only if they fail too.
                    if self.share > 0.8:
                        self.floor, self.share = self.floor + spread / 2, 0.0
                    self.share, self.reach = (1 + self.share) / 2, math.inf
                return
            self.tilt *= 0.7
            z = master.toward(sought, inside, near)
        master.prune(z)
        midway = (sought + before) / 2
        rate = self._examine(master.candidate(z), midway).max()
        # Where the cuts foretold the rate well, aim closer to the floor.
        if rate < midway:
            self.share = max(0.4 * self.share, 0.02)
        elif rate > before and self.share < 0.5:
            self.share = min(2 * self.share, 0.5)
        elif rate > before:
            self.share = min(self.share + 0.05, 0.8)

    def _examine(self, candidate: Candidate, enough: float = math.inf, rounds: int = 2) -> Array:
        """Add this gain's worst cases as cuts, and return the rate that they demand of each row.

        In a small master a step is cheaper than the LPs, so cases above ``enough`` will do.
        """
        master = self.master
        cases = hard_cases(candidate, master.cases, self.rng)
        thorough = master.size > 60 or not candidate.rates(cases).max() > enough
        if thorough:
            cases = harder_cases(candidate, cases, self.rng, 1 if self.small else rounds)
        self._learn(candidate, cases)
        rates = master.row_rates(master.point(candidate))
        if thorough and rates.max() < self.estimate:
            self.best, self.estimate = candidate, float(rates.max())
        return rates

    def _learn(self, candidate: Candidate, cases: Cases) -> None:
        """Add as cuts those cases that are new, going by the row and rate that they give."""
        old = self.master.cases
        known = set(zip(old.row.tolist(), candidate.rates(old).round(13).tolist(), strict=True))
        found = zip(cases.row.tolist(), candidate.rates(cases).round(13).tolist(), strict=True)
        self.master.add(cases[np.array([key not in known for key in found], dtype=bool)])
        self.estimate = max(self.estimate, float(self.best.rates(cases).max()))

    def _slackened(self, target: float) -> Candidate:
        """Return a gain that spends the gap as slack, most of it where the rate hardly cares.

        With slack a row's tree is small, and a case that the quick search missed seldom matters.
        """
        master, candidate, room = self.master, self.best, target - self.estimate
        extra = np.minimum(0.8 * room / (self.rows.n * master.importance), 0.3 * self.estimate)
        for _ in range(40):
            if self.estimate >= target or time.monotonic() > self.last_call:
                return self.best
            hoped = 0.2 * room + extra
            z = master.project(target - hoped, master.point(candidate))
            if z is None:
                extra *= 0.6
                continue
            candidate = master.candidate(z)
            master.prune(z)
            if (target - self._examine(candidate, rounds=4) > 0.6 * hoped).all():
                break
        return candidate

    def _prove(self, candidate: Candidate, target: float, budget: float = math.inf) -> bool:
        """Try to prove the rate ``target``, learning from a failure. Say whether it was decided."""
        proof = Proof(candidate, candidate.worst(self.master.cases, 1))
        for _ in proof.stages(lambda: target, self.deadline, budget):
            self._keep(proof)
        if proof.lower > target:
            self._learn(candidate, harder_cases(candidate, proof.witnesses, self.rng))
        return not proof.lower <= target < proof.upper

    def _prove_best(self, budget: float = math.inf) -> None:
        """Prove what can be proven of the best gain, whatever its rate turns out to be."""
        proof = Proof(self.best, hard_cases(self.best, self.master.cases, self.rng))

        def target() -> float:
            return proof.lower + self.stop.gap_at(proof.lower) / 4

        for _ in proof.stages(target, self.deadline, budget):
            self._keep(proof)

    def _keep(self, proof: Proof) -> None:
        if proof.upper < self.proof.upper:
            self.proof = proof
        self.stop.report(self.lower, self.proof.rate)
