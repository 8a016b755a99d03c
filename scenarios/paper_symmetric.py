"""Show why some of the paper's limits of ρ are larger than ours: they hold M symmetric.

This solves the paper's lifted program on its joint polytope, with that restriction.
It is an explanation, not a synthesis: it takes the solver's word, and returns no controller.

    python scenarios/paper_symmetric.py
"""

import itertools
import warnings

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

import qddc_hil as qddc
from qddc_hil.sim.examples import EXAMPLE1_EDGES, example1, minij, paper_data


def feasible(plants, rho, mode):
    """Whether a symmetric affine M has |AY + B·diag(β)·S| ≤ M and M·1 < v on every plant."""
    n, m = plants.n, plants.m
    kept = [(row, row.essential()) for row in plants.rows]
    G = block_diag(*[row.faces[keep] for row, keep in kept])
    h = np.concatenate([row.limits[keep] for row, keep in kept])

    def always(slopes, constants):
        """slopes·θ + constants ≤ 0, where θ is [A B] row by row."""
        if not len(h):
            return [slopes @ plants.center.ravel() + constants <= 0]
        Z = cp.Variable((slopes.shape[0], len(h)), nonneg=True)
        return [slopes == Z @ G, Z @ h + constants <= 0]

    v, S, margin = cp.Variable(n), cp.Variable((m, n)), cp.Variable()
    M0, M1 = cp.Variable(n * n), cp.Variable((n * n, n * (n + m)))
    row_sums = np.kron(np.eye(n), np.ones(n))
    constraints = [v == 1] if mode == "ss" else [v >= 0, cp.sum(v) == n]
    constraints += always(row_sums @ M1, row_sums @ M0 + margin - v)
    transposed = np.arange(n * n).reshape(n, n).T.ravel()
    constraints += [M0[transposed] == M0, M1[transposed] == M1]
    delta = qddc.LogQuantizer(rho).delta
    for beta in itertools.product((1 - delta, 1 + delta), repeat=m):
        closed = cp.kron(np.eye(n), cp.hstack([cp.diag(v), S.T @ np.diag(beta)]))
        constraints += always(closed - M1, -M0) + always(-closed - M1, -M0)
    # An interior-point solver is faster on data, but fails on a known plant's idle variables.
    solver = cp.CLARABEL if len(h) else cp.HIGHS
    return cp.Problem(cp.Maximize(margin), constraints).solve(solver=solver) > 1e-7


def least_rho(plants, mode):
    if not feasible(plants, 1.0, mode):
        return "none"
    low, high = 0.0, 1.0
    while high - low > 5e-5:
        middle = (low + high) / 2
        low, high = (low, middle) if feasible(plants, middle, mode) else (middle, high)
    return f"{high:.4f}"


def main():
    warnings.filterwarnings("ignore", "Solution may be inaccurate")  # expected right at a limit
    data = {T: paper_data(*example1(), T, EXAMPLE1_EDGES) for T in (80, 100)}
    cases = [
        ("example 1, known plant", example1(), "ess", "0.1422"),
        ("example 2, known plant", minij(5, 3), "ess", "0.2245"),
        ("example 1, T = 80", data[80], "ss", "none"),
        ("example 1, T = 80", data[80], "ess", "none"),
        ("example 1, T = 100", data[100], "ss", "0.9500"),
        ("example 1, T = 100", data[100], "ess", "0.7723"),
    ]
    print(f"{'least rho':<30}{'symmetric':>11}{'the paper':>11}")
    for name, source, mode, printed in cases:
        held = least_rho(qddc.plant_set(source), mode)
        print(f"{name:<25}{mode:<5}{held:>11}{printed:>11}", flush=True)


if __name__ == "__main__":
    main()
