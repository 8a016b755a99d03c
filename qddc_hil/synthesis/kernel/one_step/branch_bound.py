"""Branch and bound on the signs α and κ: a proven bound on one gain's rate.

A node fixes some signs of one row, and 0 marks those left open. The nodes kept always cover
every sign pattern, so the largest of their bounds is valid whenever the work stops.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.synthesis.kernel.one_step.candidate import Candidate
from qddc_hil.synthesis.kernel.one_step.cases import Cases
from qddc_hil.synthesis.kernel.one_step.gain import Gain
from qddc_hil.synthesis.kernel.sets.chord import chord
from qddc_hil.synthesis.kernel.sets.frame import rounding
from qddc_hil.synthesis.solvers.highs import Indices

# A stated rate is this much above its proof, so that another machine can prove it again.
PAD = 1e-7

# Nodes bounded at once: enough to spread the cost of each NumPy call.
_BATCH = 512
# Worst cases kept per row, which the search takes as cuts.
_WITNESSES = 8
# Past this many nodes a proof ends as it does at a time limit, well before memory does.
_MOST_NODES = 12_000_000
# 1/(1 − ‖E‖∞) needs ‖E‖∞ < 1. Below a half, the subtraction does not magnify its rounding.
_MAX_E = 0.5
# Products that underflow have an absolute error, near 1e-308 at most. This is far above their sum.
_UNDERFLOW = 1e-290
# With no more signs than this in a row, the tree is small enough for one stage.
_FEW_SIGNS = 12
# A stage that would stop within this share of the target goes all the way.
_LAST_STAGE = 2e-3


@dataclass(frozen=True, eq=False)
class _Nodes:
    """``signs`` holds α and then κ; ``bound`` is a proven rate for all that a node covers."""

    row: Indices
    signs: NDArray[np.int8]
    bound: Array

    def __getitem__(self, which: Indices | NDArray[np.bool_] | slice) -> _Nodes:
        return _Nodes(self.row[which], self.signs[which], self.bound[which])


def _joined(parts: list[_Nodes]) -> _Nodes:
    return _Nodes(
        np.concatenate([part.row for part in parts]),
        np.concatenate([part.signs for part in parts]),
        np.concatenate([part.bound for part in parts]),
    )


class Proof:
    """The bounds ``lower`` ≤ rate ≤ ``upper`` of one candidate, which ``stages`` narrows.

    ``witnesses`` are the worst cases met, and ``lower`` is the rate that they demand.
    """

    def __init__(self, candidate: Candidate, witnesses: Cases) -> None:
        self.candidate, self.rows = candidate, candidate.rows
        rows, n, m = self.rows, self.rows.n, self.rows.m
        X, S, v = candidate.X, candidate.S, candidate.v
        self.witnesses = witnesses
        self.lower = float(np.fmax.reduce(candidate.rates(witnesses), initial=0.0))

        # X is T⁻¹diag(v) only roughly: with diag(v)⁻¹TX = I + E, each x with V(x) ≤ 1 is Xξ
        # for some ‖ξ‖∞ ≤ 1/(1 − ‖E‖∞).
        defect = np.abs(rows.T @ X - np.diag(v)) + rounding(n) * np.abs(rows.T) @ np.abs(X)
        error = float((defect.sum(axis=1) / v).max())
        self._scale = (1 + 4 * rounding(n)) / (v * (1 - error)) if error < _MAX_E else v * np.inf
        # Every number below is a short sum of terms that these sizes bound, S = KX included.
        # The 2 is for β ≤ 2. The 16 is a generous count of such sums in one node's bound; a range
        # that is off by ε counts twice, as its chord is then off by up to 2ε.
        reach = np.abs(X).sum(axis=1)
        sizes = rows.size @ np.concatenate([reach, 2 * np.abs(candidate.K) @ reach])
        self._allowance = 16 * rounding(n + m) * sizes + _UNDERFLOW

        # At β = 1 the closed loop's row is θ·[X; S], and |θ − middle| ≤ radius bounds its entries.
        self._nominal = np.vstack([X, S])
        middle, radius = rows.middle @ self._nominal, rows.radius @ np.abs(self._nominal)
        self._low, self._high = middle - radius, middle + radius
        self._b, self._b_radius = rows.middle[:, n:], rows.radius[:, n:]
        self._b_slope, self._b_lift = chord(self._b - self._b_radius, self._b + self._b_radius)
        self._ranged = False

        roots = _Nodes(np.arange(n), np.zeros((n, n + m), dtype=np.int8), np.full(n, np.inf))
        directions, constant, _, _ = self._relax(roots)
        bound = self._rate(roots.row, self._box(roots.row, directions) + constant)
        # fmin turns a NaN, which no comparison would catch, into the true bound ∞.
        self._nodes = _Nodes(roots.row, roots.signs, np.fmin(bound, np.inf))

    @property
    def upper(self) -> float:
        """A proven bound on the rate."""
        return float(self._nodes.bound.max())

    @property
    def rate(self) -> float:
        """The rate to state."""
        return self.upper + PAD * max(self.upper, 1.0)

    def gain(self, lower: float) -> Gain:
        """Return the gain with its proven rate, and ``lower`` as its lower bound."""
        candidate, rows = self.candidate, self.rows
        row = self.witnesses.row[candidate.rates(self.witnesses).argmax()]
        lower = min(lower, self.rate)
        return Gain(candidate.K, candidate.v, rows.T, rows.rho, self.rate, lower, int(row))

    def stages(
        self, target: Callable[[], float], deadline: float, budget: float = np.inf
    ) -> Iterator[None]:
        """Work until ``target()`` lies outside the bounds, or ``budget`` LPs are spent.

        Depth first, the bound would stay at the root's until the very end, so it is lowered in
        stages, with a yield after each. Small trees are done in one.
        """
        budget += self.rows.solved
        yield
        while self.lower <= (goal := target()) < self.upper:
            # Each stage closes three quarters of what is left.
            excess = (self.upper - goal) / 4
            if self.rows.n + self.rows.m > _FEW_SIGNS and excess > _LAST_STAGE * max(goal, 1.0):
                goal += excess
            self._tighten(goal, deadline, budget)
            yield
            if self.lower <= goal < self.upper:
                return

    def _tighten(self, target: float, deadline: float, budget: float) -> None:
        """Split nodes until none is above ``target``, or a witness is, or the work must stop."""
        if not np.isfinite(self.upper):
            return
        above = self._nodes.bound > target
        closed, stack = [self._nodes[~above]], [self._nodes[above]]
        count = len(above)
        while stack and self.lower <= target and count < _MOST_NODES:
            if time.monotonic() > deadline or self.rows.solved > budget:
                break
            nodes = stack.pop()
            if len(nodes.row) > _BATCH:
                stack.append(nodes[_BATCH:])
                nodes = nodes[:_BATCH]
            if len(nodes.row):
                if not self._ranged:
                    self._narrow_ranges()
                leaves, children = self._expand(nodes, target)
                closed.append(leaves)
                stack.append(children)
                count += len(children.row) // 2
        # One assignment, so that Ctrl-C at any point leaves a complete cover.
        nodes = _joined(closed + stack)
        self._nodes = nodes[np.argsort(nodes.row, kind="stable")]

    def _narrow_ranges(self) -> None:
        """Replace the box's range of each closed-loop entry by the LPs', where its sign is open."""
        # |Σₖ δₖκₖbₖSₖⱼ| ≤ swing, so an entry that is farther from zero has a known sign.
        swing = (self.rows.delta * self.rows.size[:, self.rows.n :]) @ np.abs(self.candidate.S)
        row, entry = np.nonzero((self._low < swing) & (self._high > -swing))
        aims = self._nominal.T[entry]
        bounds, _ = self.rows.supports(np.concatenate([row, row]), np.vstack([aims, -aims]))
        self._high[row, entry], self._low[row, entry] = bounds[: len(row)], -bounds[len(row) :]
        self._ranged = True

    def _relax(self, nodes: _Nodes) -> tuple[Array, Array, Array, Array]:
        """Bound each node by θ·direction + constant; also return the entries' chords."""
        n, delta, S, row = self.rows.n, self.rows.delta, self.candidate.S, nodes.row
        alpha, kappa = nodes.signs[:, :n], nodes.signs[:, n:]
        b, undecided = self._b[row], kappa == 0
        # Entry j is its nominal value plus Σₖ δₖκₖbₖSₖⱼ.
        shift = (delta * kappa * b) @ S
        swing = (delta * (self._b_radius[row] + undecided * np.abs(b))) @ np.abs(S)
        slope, lift = chord(self._low[row] + shift - swing, self._high[row] + shift + swing)
        # αⱼeⱼ ≤ |eⱼ| ≤ sⱼeⱼ + tⱼ where αⱼ is open; where it is fixed, sⱼ = αⱼ and tⱼ = 0.
        slope, lift = np.where(alpha == 0, slope, alpha), np.where(alpha == 0, lift, 0.0)
        # So α·e ≤ a·Xs + Σₖ (1 + δₖκₖ)bₖ(Ss)ₖ + Σⱼ tⱼ.
        # An open κₖ adds at most δₖ|(Ss)ₖ|·|bₖ|, and |bₖ| has a chord of its own.
        push = slope @ S.T
        loose = undecided * delta * np.abs(push)
        inputs = (1 + delta * kappa) * push + loose * self._b_slope[row]
        constant = lift.sum(axis=1) + (loose * self._b_lift[row]).sum(axis=1)
        return np.hstack([slope @ self.candidate.X.T, inputs]), constant, slope, lift

    def _box(self, row: Indices, directions: Array) -> Array:
        """θ·d ≤ middle·d + radius·|d|, which takes no LP."""
        terms = directions * self.rows.middle[row] + np.abs(directions) * self.rows.radius[row]
        return np.asarray(terms.sum(axis=1))

    def _rate(self, row: Indices, reach: Array) -> Array:
        """Row r demands a rate of at most (reach + rounding)/(vᵣ(1 − ‖E‖∞))."""
        return np.asarray((reach + self._allowance[row]) * self._scale[row])

    def _expand(self, nodes: _Nodes, target: float) -> tuple[_Nodes, _Nodes]:
        """Bound the nodes; return those that need no more work, and the children of the rest."""
        rows, row, n = self.rows, nodes.row, self.rows.n
        directions, constant, slope, lift = self._relax(nodes)
        # A child covers part of its parent, so the parent's bound holds for it too.
        bound = np.fmin(nodes.bound, self._rate(row, self._box(row, directions) + constant))
        # Where a known vertex already takes the relaxation past the target, no LP can close it.
        theta = rows.guesses(row, directions)
        reached = self._rate(row, np.einsum("bi,bi->b", theta, directions) + constant)
        # The chords give away no more than rounding does, so a split would gain nothing.
        exact = constant <= self._allowance[row]
        solve = (bound > target) & ((reached <= target) | exact)
        if solve.any():
            reach, theta[solve] = rows.supports(row[solve], directions[solve])
            bound[solve] = np.fmin(bound[solve], self._rate(row[solve], reach + constant[solve]))
        bounded = _Nodes(row, nodes.signs, bound)
        above = np.flatnonzero(bound > target)
        if not len(above):
            return bounded, bounded[above]

        row, signs, theta = row[above], nodes.signs[above], theta[above]
        slope, lift = slope[above], lift[above]
        S, b = self.candidate.S, theta[:, n:]
        push = slope @ S.T
        kappa = np.where(signs[:, n:] == 0, np.copysign(1.0, b * push), signs[:, n:])
        self._witness(self.candidate.worsen(row, theta, kappa), target)

        # Split the sign whose relaxation gives away the most. Any choice is sound: the weights 0.5
        # and 1.5 only add half of a chord's height to what it loses at this θ.
        entries = self.candidate.entries(theta, kappa)
        of_alpha = (lift > 0) * (slope * entries + lift - np.abs(entries) + 0.5 * lift)
        of_kappa = np.abs(push) * (self._b_slope[row] * b + 1.5 * self._b_lift[row] - np.abs(b))
        of_kappa += np.abs(b) * ((1 - slope**2) @ np.abs(S).T)
        loss = np.hstack([of_alpha, rows.delta * of_kappa]) * (signs == 0)
        choice = loss.argmax(axis=1)
        # With nothing left to split, the bound is as tight as rounding allows.
        splits = (loss.max(axis=1) > 0) & ~exact[above]
        children = bounded[np.repeat(above[splits], 2)]
        # The two children take +1 and −1, so together they cover their parent.
        each = np.arange(len(children.row))
        children.signs[each, np.repeat(choice[splits], 2)] = 1 - 2 * (each % 2)
        final = np.ones(len(bound), dtype=bool)
        final[above[splits]] = False
        return bounded[final], children

    def _witness(self, cases: Cases, target: float) -> None:
        rates = self.candidate.rates(cases)
        if rates.max() > min(self.lower, target):
            self.witnesses = self.candidate.worst(self.witnesses + cases, _WITNESSES)
            self.lower = max(self.lower, float(rates.max()))
