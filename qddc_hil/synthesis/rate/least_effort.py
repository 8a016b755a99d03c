"""The gain that reaches a given rate with the least input."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, checked, per_channel
from qddc_hil.errors import InputError, Refusal
from qddc_hil.synthesis.kernel.one_step.branch_bound import PAD, Proof
from qddc_hil.synthesis.kernel.one_step.candidate import Candidate
from qddc_hil.synthesis.kernel.one_step.cases import Rows
from qddc_hil.synthesis.kernel.one_step.gain import Gain
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.rate.cuts import Master
from qddc_hil.synthesis.rate.level_method import Memory, Minimizer
from qddc_hil.synthesis.rate.worst_case import hard_cases, harder_cases
from qddc_hil.synthesis.solvers.clock import OutOfTime
from qddc_hil.synthesis.stop import Stop

_LARGE = 100_000  # a program whose cuts hold more numbers than this is timed first
_PARTS = 8  # on one cut in this many


def least_effort(
    plants: PlantSet,
    rho: ArrayLike,
    rate: float,
    *,
    free_v: bool,
    T: ArrayLike | None = None,
    floor: Array,
    input_scale: Array,
    stop: Stop | None = None,
) -> Gain:
    """Minimize Σ (Sₖⱼ/input_scaleₖ)², S = KT⁻¹diag(v), among gains with at most this ``rate``.

    The weights are v ≥ ``floor``, or exactly ``floor`` unless ``free_v``. Raises Refusal if no
    gain is proven to reach the rate. If stopped early, the gain reaches it with more effort.
    """
    stop = stop or Stop()
    deadline = stop.deadline()
    rate = float(checked("rate", rate, ()))
    floor = per_channel("floor", floor, plants.n)
    scale = per_channel("input_scale", input_scale, plants.m)
    if min(floor.min(), scale.min()) <= 0:
        raise InputError("floor and input_scale must be positive")
    rows = Rows(plants, rho, T)
    search = Minimizer(rows, None if free_v else floor, None, stop, Memory())
    quick = search.run(decide=rate)
    if quick.rate > rate:
        stopped = quick.rate_lower < rate and (stop.interrupted or time.monotonic() > deadline)
        raise Refusal(
            "time-limit" if stopped else "no-gain",
            f"{'time ran out before any' if stopped else 'no'} gain was proven to reach the rate "
            f"{rate:.6g}: the least lies between {quick.rate_lower:.6g} and {quick.rate:.6g}. "
            f"{'Allow more time' if stopped else 'Ask for a higher rate, or add data'}.",
            quick,
        )
    anchor = Candidate(rows, quick.K, quick.v * (floor / quick.v).max())
    margin = min(stop.gap_at(rate), (rate - quick.rate) / 2)
    proof = None
    with stop.ending_early():
        proof = _gentlest(search.master, anchor, rate, margin, floor, scale, stop, deadline)
    if proof is not None:
        return proof.gain(proof.lower)
    # Scaling v by a power of two is exact, so the proof still holds for it.
    return replace(quick, v=quick.v * 2 ** np.ceil(np.log2((floor / quick.v).max())))


def _gentlest(
    master: Master,
    anchor: Candidate,
    rate: float,
    margin: float,
    floor: Array,
    scale: Array,
    stop: Stop,
    deadline: float,
) -> Proof | None:
    """Alternate the quadratic program with new cuts, until its answer passes the proof."""
    rows, rng = master.rows, np.random.default_rng(0)
    target = rate - 1.01 * PAD * max(rate, 1.0)
    least = (floor / master.shape)[: master.weights]
    price = np.concatenate([0 * least, np.repeat(scale**-2, rows.n)])
    inside = master.point(anchor)
    z, rounds = np.concatenate([least, 0 * inside[master.weights :]]), 40 + 15 * rows.n
    for remaining in range(rounds + 20, 0, -1):
        if time.monotonic() > deadline or rate - margin / 2 > target:
            break
        z = _program(master, rate - margin, least, price, z, deadline)
        K = master.candidate(z).K
        candidate = Candidate(rows, K, master.v(z))
        cases = harder_cases(candidate, hard_cases(candidate, master.cases, rng), rng)
        missed = candidate.rates(cases) > master.row_rates(z)[cases.row] + margin / 8
        missed &= candidate.rates(cases) > rate - margin
        master.add(cases[missed])
        # The cuts are linear, so adding enough of the anchor mends whatever z still violates.
        excess = (master.rates(z) - rate + margin / 2) * master.v(z)[master.cases.row]
        room = (rate - margin / 2 - master.rates(inside)) * anchor.v[master.cases.row]
        mended = z + max((excess / room).max(), 0.0) * inside
        if missed.any() and price @ mended**2 > 1.002 * price @ z**2 and remaining > 20:
            continue
        candidate = Candidate(rows, master.candidate(mended).K, np.maximum(master.v(mended), floor))
        if master.weights < rows.n:
            candidate = Candidate(rows, candidate.K, floor.copy())
        proof = Proof(candidate, hard_cases(candidate, master.cases, rng))
        for _ in proof.stages(lambda: target, deadline):
            stop.report(proof.lower, proof.rate)
        if proof.upper <= target:
            return proof
        master.add(harder_cases(candidate, proof.witnesses, rng))
    return None


def _program(
    master: Master, sought: float, least: Array, price: Array, near: Array, deadline: float
) -> Array:
    """Minimize price·z² over the cuts at ``sought``, scaled for answers like ``near``."""
    import osqp
    from scipy import sparse

    weights, v, row = master.weights, master.v(near), master.cases.row
    units = master.units(v)
    cuts = master.cuts * units / v[row, None]
    cuts[np.arange(len(row)), master.owner[row]] -= sought
    cost = price * units**2
    cost /= max(price @ near**2, 1e-3 * cost.max())
    # Of the weights that need the same effort, take the smallest.
    cost[:weights] = 1e-4
    low = least / units[:weights]

    def solver_for(kept: Array) -> osqp.OSQP:
        solver = osqp.OSQP()
        solver.setup(
            sparse.csc_matrix(np.diag(cost)),
            np.zeros(len(cost)),
            sparse.csc_matrix(np.vstack([kept, np.eye(weights, len(cost))])),
            np.concatenate([np.full(len(kept), -np.inf), low]),
            np.concatenate([np.zeros(len(kept)), np.full(weights, np.inf)]),
            eps_abs=1e-6,
            eps_rel=1e-6,
            eps_prim_inf=1e-12,
            max_iter=5000,
            adaptive_rho_interval=50,  # by default it depends on the clock
            time_limit=min(max(deadline - time.monotonic(), 1e-3), 1e9),
            verbose=False,
        )
        return solver

    # Nothing can interrupt OSQP's factorization, so a part of it shows whether there is time.
    # Its cost grows about as the square of the number of cuts.
    if deadline < np.inf and cuts.size > _LARGE:
        started = time.monotonic()
        solver_for(cuts[::_PARTS])
        now = time.monotonic()
        if now + _PARTS**2 * (now - started) > deadline:
            raise OutOfTime
    solver = solver_for(cuts)
    solver.warm_start(x=near / units)
    x = solver.solve(raise_error=False).x
    z = np.where(np.abs(x) < 1e-8, 0.0, x) * units
    if not np.isfinite(z).all():
        return near
    z[:weights] = np.maximum(z[:weights], least)
    return np.asarray(z)
