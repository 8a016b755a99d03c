"""The master problem: what the cases found so far say of every gain.

Each case is a cut, linear in z = (v, S):  cut·z ≤ λvᵢ for its row i. The next gain to try is the
projection of the best one onto the cuts at a lower rate λ, the one sought. Where no z passes them,
an LP's multipliers give a lower bound on the rate.
"""

from __future__ import annotations

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.synthesis.kernel.one_step.candidate import Candidate
from qddc_hil.synthesis.kernel.one_step.cases import Cases, Rows
from qddc_hil.synthesis.solvers.clock import check_time
from qddc_hil.synthesis.solvers.highs import Indices, LinearProgram
from qddc_hil.synthesis.solvers.interior_point import least_last, project

# With more unknowns than this, the interior-point method solves the LP faster than HiGHS does.
_SIMPLEX_SIZE = 30


class Master:
    """Cuts on the gains with the given ``v`` or the given ``K``; None leaves either free.

    z holds the free weights, then S row by row. Fixed weights count as one: their common factor.
    """

    def __init__(self, rows: Rows, v: Array | None, K: Array | None) -> None:
        self.rows, self.fixed_K = rows, K
        n = rows.n
        self.shape = np.ones(n) if v is None else v
        self.owner = np.arange(n) if v is None else np.zeros(n, dtype=np.intp)
        self.weights = int(self.owner.max()) + 1
        self.size = self.weights + (rows.m * n if K is None else 0)
        none = np.zeros((0, n + rows.m))
        self.cases = Cases(np.zeros(0, dtype=np.intp), none, none[:, :n], none[:, n:], none)
        self.cuts = np.zeros((0, self.size))
        # How much each row's rate weighs in the least rate; they sum to 1.
        self.importance = np.full(n, 1 / n)
        self._most = 5 * self.size + 20 * n
        self._bound_by = np.zeros(0)  # each cut's multiplier in the last lower bound

    def v(self, z: Array) -> Array:
        """Return the weights of z."""
        return np.asarray(self.shape * z[self.owner])

    def candidate(self, z: Array) -> Candidate:
        """Return the gain of z, with its largest free weight at 1."""
        rows, z = self.rows, z / z[: self.weights].max()
        v, K = self.v(z), self.fixed_K
        if K is None:
            K = z[self.weights :].reshape(rows.m, rows.n) / v @ rows.T
        return Candidate(rows, K, v)

    def point(self, candidate: Candidate) -> Array:
        """Return the z of a gain."""
        weights = (candidate.v / self.shape)[: self.weights]
        return np.concatenate([weights, candidate.S.ravel()])[: self.size]

    def units(self, v: Array) -> Array:
        """Return the scale of each entry of z near the weights ``v``."""
        inputs = self.rows.input_units(v)
        weights = (v / self.shape)[: self.weights]
        return np.concatenate([weights, np.repeat(inputs, self.rows.n)])[: self.size]

    def add(self, cases: Cases) -> None:
        """Take these cases as cuts."""
        self.cuts = np.vstack([self.cuts, self._linear(cases)])
        self.cases += cases
        self._bound_by = np.append(self._bound_by, np.zeros(len(cases)))

    def _entrywise(self) -> Cases:
        """Return the cases |entry j| ≤ λvᵢ of the central plant. They keep S bounded in the LP."""
        rows, n = self.rows, self.rows.n
        row, alpha = np.repeat(np.arange(n), 2 * n), np.tile(np.r_[np.eye(n), -np.eye(n)], (n, 1))
        theta = rows.center[row]
        return Cases(row, theta, alpha, np.zeros((len(row), rows.m)), theta)

    def _linear(self, cases: Cases) -> Array:
        rows, n = self.rows, self.rows.n
        check_time()
        a, b = cases.theta[:, :n], cases.theta[:, n:] * (1 + rows.delta * cases.kappa)
        if self.fixed_K is not None:
            a, b = a + b @ self.fixed_K, b[:, :0]
        on_v = cases.alpha * (a @ rows.inverse) * self.shape
        if self.weights < n:
            on_v = on_v.sum(axis=1, keepdims=True)
        on_S = (b[:, :, None] * cases.alpha[:, None]).reshape(len(a), self.size - self.weights)
        return np.hstack([on_v, on_S])

    def rates(self, z: Array) -> Array:
        """Return the rate that each cut demands of z."""
        return np.asarray(self.cuts @ z / self.v(z)[self.cases.row])

    def row_rates(self, z: Array) -> Array:
        """Return the rate that the cuts demand of each row."""
        rates = np.zeros(self.rows.n)
        np.maximum.at(rates, self.cases.row, self.rates(z))
        return rates

    def prune(self, z: Array) -> None:
        """Once there are many cuts, keep those of each row that ask the most of z.

        The limit grows each time, so that a search cannot forget and relearn for ever.
        """
        most = self._most
        if len(self.cuts) <= 1.3 * most:
            return
        self._most += most // 8
        order = np.lexsort((-self.rates(z), self.cases.row))
        row, rank = self.cases.row[order], np.empty(len(order))
        rank[order] = np.arange(len(row)) - np.searchsorted(row, row)
        needed = np.argsort(-self._bound_by)[: self.size]
        rank[needed[self._bound_by[needed] > 0]] = -np.inf
        keep = np.sort(np.argsort(rank)[:most])
        self.cuts, self.cases = self.cuts[keep], self.cases[keep]
        self._bound_by = self._bound_by[keep]

    def probe(self, sought: float, near: Array) -> tuple[float, Array | None]:
        """Return a lower bound on every gain's rate, and a z below ``sought`` if there is one."""
        n, weights, v = self.rows.n, self.weights, self.v(near)
        units = self.units(v)
        entrywise = self._entrywise()
        row = np.concatenate([self.cases.row, entrywise.row])
        cuts = np.vstack([self.cuts, self._linear(entrywise)]) * units / v[row, None]
        # No gain, however large, can use an entry of B that is rounding or has no known sign.
        radius = self.rows.radius[:, n:]
        faint = radius * self.rows.input_units(v) < 1e-7 * v[:, None]
        noise = np.repeat(faint & (np.abs(self.rows.middle[:, n:]) <= radius), n, axis=1)
        cuts[:, weights:] *= ~noise[row, : self.size - weights]
        lower, inside, trial = 0.0, None, sought
        for _ in range(3):
            x, excess, y = self._least_excess(cuts, row, trial, near / units)
            bound = self._lower(cuts, row, y)
            if bound > lower:
                lower, self._bound_by = bound, y[: len(self.cuts)]
            if y.sum() > 0:
                self.importance = 0.99 * np.bincount(row, y) / y.sum() + 0.01 * self.importance
            if inside is None and x[:weights].min() > 0 and (self.rates(x * units) < sought).all():
                inside = x * units
            # Newton's step toward the rate with no excess, stopping short: only from below is
            # the bound tight.
            step = excess / max(y @ x[self.owner[row]], 1e-3)
            trial = max(trial + step - 0.02 * (abs(step) + abs(trial - sought)), lower)
            if trial - lower <= 0.15 * abs(trial - sought) + 1e-8:
                break
        return lower, inside

    def _least_excess(
        self, cuts: Array, row: Indices, sought: float, origin: Array
    ) -> tuple[Array, float, Array]:
        """Minimize t with cut·x − sought·xᵢ ≤ t, over weights ≥ 0 with the origin's mean.

        The mean is by importance, since the bound is tight when that matches the multipliers.
        """
        check_time()
        faces = np.vstack([cuts, -np.eye(self.weights, self.size)])
        faces[np.arange(len(row)), self.owner[row]] -= sought
        limits = -faces @ origin
        # The weight that counts most gives way to the others, and t takes its place.
        shares = np.zeros(self.size)
        shares[: self.weights] = np.bincount(self.owner, self.importance + 1e-2 / self.rows.n)
        top = shares.argmax()
        shares = np.delete(shares, top) / shares[top]
        check_time()
        faces = np.delete(faces, top, axis=1) - np.outer(faces[:, top], shares)
        check_time()
        faces = np.column_stack([faces, -1.0 * (np.arange(len(faces)) < len(row))])
        solution = None
        if self.size <= _SIMPLEX_SIZE:
            free = np.full(self.size, np.inf)
            program = LinearProgram(np.eye(self.size)[-1], -free, free)
            program.add(faces, limits)
            solution = program.solve()
        x, y = solution or least_last(faces, limits)
        step = np.insert(x[:-1], top, -shares @ x[:-1])
        return origin + step, float(x[-1]), y[: len(row)]

    def _lower(self, cuts: Array, row: Indices, multipliers: Array) -> float:
        """Sum the cuts so that S cancels:  Σⱼ|cⱼ|vⱼ ≤ λΣⱼyⱼvⱼ, so λ ≥ minⱼ |cⱼ|/yⱼ.

        S is unbounded, so a residual that is merely small would prove nothing. It must be small
        beside its own terms: then the bound is exact for plants whose B is off by as little.
        """
        weights, owner, lower, before = self.weights, self.owner[row], 0.0, None
        totals = np.bincount(owner, multipliers)
        # Rows that hardly count may be left out, and must be where the plant is reducible.
        for share in (1e-12, 1e-7, 1e-3):
            counted = totals > share * totals.max()
            if counted.sum() == before:
                continue
            before, used = counted.sum(), counted[owner] & (multipliers > 0)
            y = _cancelling(cuts[used, weights:], multipliers[used])
            sums, c = np.bincount(owner[used], y, weights), np.abs(y @ cuts[used, :weights])
            if sums.any():
                lower = max(lower, (c[sums > 0] / sums[sums > 0]).min())
        return float(lower)

    def project(self, sought: Array, near: Array) -> Array | None:
        """Return a z close to ``near`` whose rows pass the cuts at rates ``sought``, or None."""
        rows, n, weights = self.rows, self.rows.n, self.weights
        v, row = self.v(near), self.cases.row
        units = self.units(v)
        # Distance is the change in the closed loop. The common factor of z is all but held.
        metric = np.eye(self.size)
        metric[:weights, :weights] += 1e2
        if self.size > weights:
            scale = units[weights::n] / v[:, None]
            b, doubt = rows.center[:, n:] * scale, rows.radius[:, n:] * scale
            doubt = (doubt**2 + (rows.delta * b) ** 2).sum(axis=0)
            metric[weights:, weights:] = np.kron(b.T @ b + np.diag(doubt + 1e-6), np.eye(n))
        faces = np.vstack([self.cuts * units / v[row, None], -np.eye(weights, self.size)])
        faces[np.arange(len(row)), self.owner[row]] -= sought[row]
        limits = -faces @ (near / units)
        limits[len(row) :] = 0.9  # no weight falls more than tenfold in one step
        step = project(metric, faces, limits)
        return None if step is None else near + step * units

    def toward(self, sought: float, inside: Array, near: Array) -> Array:
        """Go from ``inside`` most of the way to where the cuts at ``sought`` block ``near``."""
        row = self.cases.row
        inside = inside / (self.v(inside) / self.v(near)).mean()
        room = sought * self.v(inside)[row] - self.cuts @ inside
        loss = room - (sought * self.v(near)[row] - self.cuts @ near)
        return np.asarray(inside + 0.8 / max((loss / room).max(), 1.0) * (near - inside))


def _cancelling(terms: Array, y: Array) -> Array:
    """Return multipliers near ``y`` with y @ terms = 0 but for a trace, or else zeros."""
    for _ in range(6):
        check_time()
        residual, sizes = y @ terms, y @ np.abs(terms)
        if (np.abs(residual) <= 1e-8 * sizes).all():
            return y
        # The least relative change that removes the residual. It may zero some multipliers.
        scaled = terms / np.sqrt(y @ terms**2 + 1e-200)
        normal = scaled.T @ (y[:, None] * scaled) + 1e-12 * np.eye(len(sizes))
        factor = 1 - scaled @ np.linalg.solve(normal, y @ scaled)
        y = np.where(factor > 1e-6, y * factor, 0.0)
    return np.zeros_like(y)
