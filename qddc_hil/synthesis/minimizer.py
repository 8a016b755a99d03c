"""The search for the least rate: a level method on the cuts, which ends in a proof."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.gain import Gain
from qddc_hil.synthesis.master import Master, balanced
from qddc_hil.synthesis.proof import Proof
from qddc_hil.synthesis.rows import Candidate, Cases, Rows
from qddc_hil.synthesis.stop import Stop

# A stated rate is this much above its proof, so that another machine can prove it again.
PAD = 1e-7
KAPPA = 0.5
NCUT = 6
EMPH = 1.0
SHARE = 0.3
STAGE = 4


@dataclass
class Memory:
    """What one solve leaves for the next. It is only a hint: every case is checked again."""

    T: Array | None = None
    K: Array | None = None
    v: Array | None = None
    cases: Cases | None = None


def padded(rate: float) -> float:
    """Return the rate to state for a proven bound."""
    return rate + PAD * max(rate, 1.0)


def gain_of(proof: Proof, rate: float, lower: float) -> Gain:
    """Return the proof's gain with these bounds."""
    candidate, rows = proof.candidate, proof.rows
    return Gain(candidate.K, candidate.v, rows.T, rows.rho, rate, min(lower, rate), proof.row)


def hard_cases(candidate: Candidate, known: Cases | None, rng: np.random.Generator) -> Cases:
    """Return the worst cases that a quick search finds, from ``known`` ones and random signs."""
    cases = candidate.scattered(2 * NCUT, rng)
    if known is not None:
        cases += candidate.worsen(known.row, known.theta, known.gamma)
    cases = candidate.worst(cases, 2 * NCUT)
    return candidate.worst(cases + candidate.ascend(cases, exact=False), NCUT)


def harder_cases(candidate: Candidate, cases: Cases, steps: int) -> Cases:
    """Return the cases after at most ``steps`` rounds of the LP in θ and the best signs for θ."""
    moving = cases
    for _ in range(steps):
        moved = candidate.ascend(moving, exact=True)
        cases += moved
        moving = moved[(moved.aim != moving.aim).any(axis=1)]
        if not len(moving):
            break
    return candidate.worst(cases, NCUT)


class Minimizer:
    """One search. ``lower`` bounds every gain's rate, and ``proof`` is the best one so far."""

    def __init__(
        self, rows: Rows, v: Array | None, K: Array | None, stop: Stop, memory: Memory
    ) -> None:
        self.rows, self.stop, self.memory = rows, stop, memory
        self.deadline, self.last_call = stop.deadline(), stop.deadline(0.7)
        self.master = Master(rows, v, K)
        self.rng = np.random.default_rng(0)
        self.lower = 0.0
        # Levels below floor are not tried. It exceeds lower only where the LP gave no verdict.
        self.floor = 0.0
        self.best = self._first_gain(v, K)
        self.estimate = math.inf  # of the best gain's rate, from the cases found
        self.proof = Proof(self.best, self.best.scattered(1, self.rng))

    def _recalls(self) -> bool:
        memory, rows = self.memory, self.rows
        if memory.K is None or memory.T is None or memory.K.shape != (rows.m, rows.n):
            return False
        return np.array_equal(memory.T, rows.T)

    def _first_gain(self, v: Array | None, K: Array | None) -> Candidate:
        """The gain remembered, or else the least-squares one for the central plant."""
        rows, n = self.rows, self.rows.n
        if self._recalls():
            v, K = self.memory.v if v is None else v, self.memory.K if K is None else K
        v = balanced(rows) if v is None else v
        if K is None:
            scaled = rows.center / v[:, None]
            strength = (rows.size[:, n:] / v[:, None]).max(axis=0) + 1e-300
            B = np.vstack([scaled[:, n:] / strength, 0.1 * np.eye(rows.m)])
            K = -np.linalg.solve(B.T @ B, B[:n].T @ scaled[:, :n]) / strength[:, None]
        return Candidate(rows, K, v)

    def run(self, decide: float | None) -> Gain:
        """Search until the gap is closed, ``decide`` lies outside the bounds, or it must stop."""
        try:
            self._search(decide)
        except KeyboardInterrupt as interrupt:
            self.stop.interrupts.append(interrupt)
            self.deadline = time.monotonic() + 0.5
            self._prove(Proof(self.best, self.best.scattered(1, self.rng)), self.estimate, True)
        else:
            memory = self.memory
            memory.T, memory.K, memory.v = self.rows.T, self.best.K, self.best.v
            memory.cases = self.master.cases
        return gain_of(self.proof, padded(self.proof.upper), self.lower)

    def _settled(self, decide: float | None) -> bool:
        upper = padded(self.proof.upper)
        self.stop.report(self.lower, upper)
        if decide is not None and not self.lower < decide <= upper:
            return True
        return upper - self.floor <= self.stop.gap_at(self.floor)

    def _search(self, decide: float | None) -> None:
        master, n = self.master, self.rows.n
        if self._recalls() and self.memory.cases is not None:
            master.add(self.rows.renewed(self.memory.cases))
        near = master.point(self.best)
        self._examine(self.best, math.inf)
        checkpoint, stalls = self.rows.solved + 20_000, 0
        easy = True
        for _ in range(400 + 100 * n):
            if self._settled(decide):
                return
            if time.monotonic() > self.last_call or stalls > 3:
                break
            gap = self.stop.gap_at(self.floor)
            target = self.floor + 0.99 * gap - 2 * PAD * max(self.floor, 1.0)
            spread = self.estimate - self.floor
            if decide is not None and self.estimate + spread / 2 < decide - gap:
                target = decide - gap
            if self.estimate < target and easy:
                proof = self._proof_of(self.best)
                easy = self._prove(proof, target, budget=100 * n * n) or proof.lower > target
                continue
            if self.estimate < target and spread < SHARE * (target - self.floor):
                stalls += not self._finish(target)
                continue
            if self.rows.solved > checkpoint:
                self._prove(self._proof_of(self.best), self.estimate, True, checkpoint / 8)
                checkpoint = 2 * self.rows.solved

            level = self.floor + KAPPA * spread
            lower, inside = master.probe(level, near)
            self.lower = max(self.lower, lower)
            self.floor = max(self.floor, lower, level if inside is None else 0.0)
            if inside is not None:
                candidate = master.candidate(master.center(level, inside, near, np.ones(n)))
                near = master.point(candidate)
                master.prune(near, level)
                self._examine(candidate, level)
        self._prove(self._proof_of(self.best), self.estimate + self.stop.gap / 2, True)

    def _proof_of(self, candidate: Candidate) -> Proof:
        return Proof(candidate, candidate.worst(self.master.cases, 1))

    def _learn(self, cases: Cases) -> None:
        self.master.add(cases)
        rate = float(self.best.rates(cases).max(initial=0.0))
        self.estimate = max(self.estimate, rate)

    def _examine(self, candidate: Candidate, level: float, steps=2) -> Array:
        """Add the cuts that this gain misses most, and return an estimate of each row's rate."""
        master = self.master
        cases = hard_cases(candidate, master.cases, self.rng)
        if (
            master.size > 60
            or candidate.rates(cases).max() < (level + self.estimate) / 2 + 0 * level
            or level == math.inf
        ):
            cases = harder_cases(candidate, cases, steps)
        else:
            level = -math.inf
        rates, found = master.row_rates(master.point(candidate)), candidate.rates(cases)
        known = np.sort(candidate.rates(master.cases))
        repeated = np.searchsorted(known, found + 1e-13) > np.searchsorted(known, found - 1e-13)
        repeated &= found <= rates[cases.row] + 1e-13
        self._learn(cases[~repeated])
        np.maximum.at(rates, cases.row, found)
        if rates.max() < self.estimate and level > -math.inf:
            self.best, self.estimate = candidate, float(rates.max())
        return rates

    def _finish(self, target: float) -> bool:
        """Spend the gap as slack in every row, and prove that gain. Say whether it was any use."""
        master, n = self.master, self.rows.n
        near = master.point(self.best)
        for _ in range(30):
            if self.estimate >= target or time.monotonic() > self.last_call:
                return True
            emphasis = np.full(n, EMPH * len(master.cuts) / n)
            candidate = master.candidate(
                master.center(target, master.point(self.best), near, emphasis)
            )
            near = master.point(candidate)
            hoped = target - master.row_rates(near)
            slack = target - self._examine(candidate, math.inf, 4)
            if (slack > 0.7 * hoped).all():
                break
        proof = self._proof_of(candidate)
        return self._prove(proof, target) or proof.lower > target

    def _prove(
        self, proof: Proof, target: float, persist: bool = False, budget: float = math.inf
    ) -> bool:
        """Tighten a proof to ``target``, keeping it whenever it is the best so far."""
        for _ in descend(
            proof,
            lambda: max(target, proof.lower + self.stop.gap / 2 if persist else 0),
            self.deadline,
            budget,
        ):
            if proof.upper < self.proof.upper:
                self.proof = proof
            self.stop.report(self.lower, padded(self.proof.upper))
        if proof.lower > target:
            self._learn(harder_cases(proof.candidate, proof.witnesses, 2))
        return proof.upper <= target


def descend(proof, target, deadline, budget=math.inf):
    """Tighten a proof in stages, yielding after each, so that its bound falls as it goes.

    Depth first, the bound would stay at the root's until the very end.
    """
    budget += proof.rows.solved
    yield
    direct = 40 * proof.rows.n
    while proof.lower <= target() < proof.upper:
        goal = target()
        if direct:
            proof.tighten(goal, deadline, direct)
            direct = 0
        else:
            excess = (proof.upper - goal) / STAGE
            if excess > 2e-3:
                goal += excess
            if (
                not proof.tighten(goal, deadline, budget - proof.rows.solved)
                and proof.lower <= goal
            ):
                yield
                return
        yield
