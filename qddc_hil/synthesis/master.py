"""The master problem: what the cases found so far say of every gain.

Each case is a cut, linear in z = (v, S):  cut·z ≤ rᵢ ≤ λvᵢ for its row i. At a level λ, an LP
decides whether any z passes, and its multipliers give a lower bound on the rate. The next gain
to try is the analytic centre of what passes: the LP's own vertex would jump about, and would
leave no row any slack.
"""

from __future__ import annotations

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.synthesis.lp import Indices, LinearProgram
from qddc_hil.synthesis.rows import Candidate, Cases, Rows

KEEP = 6
STEPS = 12
DEC = 1.0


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
        self._program: LinearProgram | None = None
        self._loaded = np.zeros(0, dtype=np.intp)  # the cuts in the LP, in its order
        self._binding = np.zeros(0, dtype=np.intp)
        self._v = self.shape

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
        authority = (self.rows.size[:, self.rows.n :] / v[:, None]).max(axis=0)
        inputs = 1 / np.where(authority > 0, authority, 1.0)
        weights = (v / self.shape)[: self.weights]
        return np.concatenate([weights, np.repeat(inputs, self.rows.n)])[: self.size]

    def add(self, cases: Cases) -> None:
        """Take these cases as cuts."""
        rows, n = self.rows, self.rows.n
        a, b = cases.theta[:, :n], cases.theta[:, n:] * (1 + rows.delta * cases.gamma)
        if self.fixed_K is not None:
            a, b = a + b @ self.fixed_K, b[:, :0]
        on_v = cases.alpha * (a @ rows.inverse) * self.shape
        if self.weights < n:
            on_v = on_v.sum(axis=1, keepdims=True)
        on_S = (b[:, :, None] * cases.alpha[:, None]).reshape(len(a), self.size - self.weights)
        self.cuts = np.vstack([self.cuts, np.hstack([on_v, on_S])])
        self.cases += cases

    def rates(self, z: Array) -> Array:
        """Return the rate that each cut demands of z."""
        return np.asarray(self.cuts @ z / self.v(z)[self.cases.row])

    def row_rates(self, z: Array) -> Array:
        """Return the rate that the cuts demand of each row."""
        rates = np.zeros(self.rows.n)
        np.maximum.at(rates, self.cases.row, self.rates(z))
        return rates

    def prune(self, z: Array, level: float) -> None:
        """Once there are many cuts, drop those that leave z the most slack for their row."""
        most = KEEP * self.size + 20 * self.rows.n
        if len(self.cuts) <= 1.3 * most:
            return
        tight = np.maximum(level - self.row_rates(z), 1e-12)[self.cases.row]
        slack = (level - self.rates(z)) / tight
        slack[self._binding] = -np.inf
        keep = np.zeros(len(slack), dtype=bool)
        keep[np.argsort(slack)[:most]] = True
        self._unload(~keep[self._loaded])
        place = np.cumsum(keep) - 1
        self._loaded, self._binding = place[self._loaded], place[self._binding]
        self.cuts, self.cases = self.cuts[keep], self.cases[keep]

    def _unload(self, which) -> None:
        if self._program is not None and which.any():
            self._program.remove(self.rows.n + 1 + np.flatnonzero(which))
            self._loaded = self._loaded[~which]

    def _start(self, v: Array) -> LinearProgram:
        """Begin the LP in (z, r, t), scaled for weights near ``v``:  min t,  rᵢ − λvᵢ ≤ t."""
        n, size = self.rows.n, self.size
        lower = np.zeros(size + n + 1)
        lower[self.weights : size] = lower[-1] = -np.inf
        program = LinearProgram(np.eye(len(lower))[-1], lower, np.full(len(lower), np.inf))
        head = np.zeros((n + 1, len(lower)))
        head[:n, size:-1], head[:n, -1], head[n, : self.weights] = np.eye(n), -1, 1 / self.weights
        program.add(head, np.eye(n + 1)[n])
        program.fix_row(n, 1.0)
        self._v, self._units, self._loaded = v, self.units(v), np.zeros(0, dtype=np.intp)
        self._program = program
        self._load(self._binding)
        return program

    def _load(self, which: Indices) -> None:
        assert self._program is not None
        row = self.cases.row[which]
        block = np.zeros((len(which), self.size + self.rows.n + 1))
        block[:, : self.size] = self.cuts[which] * self._units / self._v[row, None]
        block[np.arange(len(which)), self.size + row] = -1
        self._program.add(block, np.zeros(len(which)))
        self._loaded = np.concatenate([self._loaded, which])

    def probe(self, level: float, near: Array) -> tuple[float, Array | None]:
        """Return a lower bound on every gain's rate, and a z below ``level`` if there is one."""
        n, v = self.rows.n, self.v(near)
        drift = v / self._v
        program = self._program
        if program is None or drift.max() > 8 * drift.min():
            program = self._start(v)
        program.set_entries(np.arange(n), self.owner, -level)
        scale, z = self._v[self.cases.row], None
        excess, multipliers = self.rates(near) - level, np.zeros(0)
        while True:
            excess[self._loaded] = 0
            worst = np.argsort(-excess)[: self.size + 20]
            worst = worst[excess[worst] > 1e-9]
            if z is not None and not len(worst):
                return self._lower(multipliers), z if (self.row_rates(z) < level).all() else None
            self._load(worst)
            solution = program.solve()
            if solution is None:
                self._program = None
                return 0.0, None
            x, multipliers = solution[0], solution[1][n + 1 :]
            self._binding = self._loaded[multipliers > 0]
            z = x[: self.size] * self._units
            if x[-1] > -1e-9 or x[: self.weights].min() <= 0:
                return self._lower(multipliers), None
            excess = self.cuts @ z / scale - x[self.size + self.cases.row]
            if (self.row_rates(z) < level).all() and excess.max() < -x[-1] / 2:
                lower = self._lower(multipliers)
                if len(self._loaded) > 2.5 * self.size + 40:
                    slack = -excess[self._loaded]
                    self._unload(
                        (slack > np.sort(slack)[int(1.5 * self.size) + 20]) & (multipliers == 0)
                    )
                return lower, z

    def _lower(self, multipliers: Array) -> float:
        """Sum the cuts so that S cancels:  Σⱼ|cⱼ|vⱼ ≤ λΣⱼyⱼvⱼ, so λ ≥ minⱼ |cⱼ|/yⱼ."""
        row = self.cases.row[self._loaded]
        y = np.bincount(self.owner[row], multipliers, self.weights)
        c = (multipliers / self._v[row]) @ self.cuts[self._loaded] * self._units
        counted = y > 1e-9 * y.max()
        if not counted.any() or np.abs(c[self.weights :]).max(initial=0.0) > 1e-7 * y.max():
            return 0.0
        return float((np.abs(c[: self.weights][counted]) / y[counted]).min())

    def center(self, level: float, inside: Array, near: Array, emphasis: Array) -> Array:
        """Maximize Σ log(rᵢ − cut·z) + Σ emphasisᵢ·log(λvᵢ − rᵢ), roughly, from ``inside``.

        A pull toward ``near`` holds the common factor of z, and whatever no cut constrains.
        """
        n, size, row, v = self.rows.n, self.size, self.cases.row, self.v(near)
        units, count = self.units(v), len(row)
        inside = inside / (self.v(inside) / v).mean()
        # Most of the way toward the last centre is a far better start than a vertex.
        room = level * self.v(inside)[row] - self.cuts @ inside
        loss = room - (level * v[row] - self.cuts @ near)
        z = inside + 0.8 / max((loss / room).max(), 1.0) * (near - inside)
        reach = (level + self.row_rates(z)) / 2 * self.v(z) / v
        x = np.concatenate([z / units, reach])

        # slack = faces @ x: the cuts, then rᵢ ≤ λvᵢ, then rᵢ ≥ 0.
        faces = np.zeros((count + 2 * n, size + n))
        faces[:count, :size] = self.cuts * -units / v[row, None]
        faces[np.arange(count), size + row] = 1
        faces[count + np.arange(n), self.owner] = level
        faces[count:, size:] = np.vstack([-np.eye(n), np.eye(n)])
        weight = np.concatenate([np.ones(count), emphasis, np.ones(n)])
        price, pull = np.zeros(size + n), np.zeros(size + n)
        price[: self.weights] = np.bincount(
            self.owner, np.bincount(row, minlength=n) + emphasis + 1
        )
        pull[self.weights : size] = 1.0
        anchor = np.concatenate([near / units, reach])
        shares = np.array([0.9, 0.7, 0.5, 0.3, 0.15, 0.05])
        for _ in range(STEPS):
            slack = faces @ x
            if not slack.min() > 0:
                break
            scaled = faces * (np.sqrt(weight) / slack)[:, None]
            outside = price + pull * (x - anchor)
            gradient = (weight / slack) @ faces - outside
            try:
                step = np.linalg.solve(scaled.T @ scaled + np.diag(pull), gradient)
            except np.linalg.LinAlgError:
                break
            use = -(faces @ step) / slack
            trials = shares / max(use.max(), 0.2)
            gains = np.log1p(-trials[:, None] * use) @ weight - trials * (outside @ step)
            gains -= trials**2 * (pull @ step**2) / 2
            if not gains.max() > 0:
                break
            x = x + trials[gains.argmax()] * step
            if gains.max() < DEC:
                break
        return np.asarray(x[:size] * units)


def balanced(rows: Rows) -> Array:
    """Return weights that bring the entries of [A B] near 1, the same in any units."""
    n, m = rows.n, rows.m
    sizes = np.abs(np.hstack([rows.middle[:, :n] @ rows.inverse, rows.middle[:, n:]]))
    sizes += np.hstack([rows.radius[:, :n] @ np.abs(rows.inverse), rows.radius[:, n:]])
    row, column = np.nonzero(sizes * (1 - np.eye(n, n + m)))
    links = np.eye(n + m)[row] - np.eye(n + m)[column]
    logs, trust = np.log(sizes[row, column]), np.ones(len(row))
    for _ in range(6):
        scales = np.linalg.lstsq(links * trust[:, None], logs * trust, rcond=1e-9)[0]
        # An entry that stays tiny is a zero with rounding on it, and says nothing of units.
        trust = 1 / (1 + np.minimum(logs - links @ scales, 0) ** 2 / 4)
    return np.asarray(np.exp(scales[:n] - scales[:n].max()))
