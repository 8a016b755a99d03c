"""The yardstick for speed: the paper's sign LP as printed, on its joint polytope."""

from __future__ import annotations

import itertools

import numpy as np

from qddc_hil.data.channels.quantizer import sector
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.sim.examples import minij, paper_data
from qddc_hil.synthesis.plants.from_data import plant_set


def sign_lp_seconds() -> float:
    """Return the time that HiGHS takes on the 5×3 example at ρ = 0.8, in mode ss."""
    return joint_sign_lp(paper_data(*minij(5, 3), 350), 0.8)[1]


def joint_sign_lp(data: Transitions, rho: float) -> tuple[float, float]:
    """Return the least ss rate, and the solver's seconds: pruning and modelling are not counted."""
    import cvxpy as cp

    plants = plant_set(data)
    n, m = plants.n, plants.m
    kept = [row.essential() for row in plants.rows]
    # The unknown is [vec(A); vec(B)], so a face g of row i becomes g ⊗ eᵢ.
    blocks = zip(plants.rows, kept, np.eye(n), strict=True)
    G = np.vstack([np.kron(row.faces[keep], unit) for row, keep, unit in blocks])
    h = np.concatenate([row.limits[keep] for row, keep in zip(plants.rows, kept, strict=True)])

    delta = float(sector(rho))
    S, rate = cp.Variable((m, n)), cp.Variable()
    constraints = []
    for alpha in map(np.array, itertools.product((-1.0, 1.0), repeat=n)):
        for beta in itertools.product((1 - delta, 1 + delta), repeat=m):
            direction = cp.hstack([alpha, np.diag(beta) @ S @ alpha])
            Z = cp.Variable((n, len(h)), nonneg=True)
            G_alpha_beta = cp.kron(cp.reshape(direction, (1, n + m), order="C"), np.eye(n))
            constraints += [G_alpha_beta == Z @ G, Z @ h <= rate]
    problem = cp.Problem(cp.Minimize(rate), constraints)
    problem.solve(solver=cp.HIGHS)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"the sign LP ended as {problem.status}")
    return float(rate.value), float(problem.solver_stats.solve_time)
