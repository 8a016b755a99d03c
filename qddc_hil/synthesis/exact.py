"""The exact method: the least rate over a plant set, and the proof of any gain's rate.

Every ``rate`` returned is proven, and may be 1 or more. A solve that was stopped early shows it
by rate − rate_lower > gap. An offset column is ignored, and ``T=None`` is the identity.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import checked
from qddc_hil.controllers.gain import Gain
from qddc_hil.errors import InputError
from qddc_hil.synthesis.candidate import Candidate
from qddc_hil.synthesis.cases import Rows
from qddc_hil.synthesis.minimizer import Memory, Minimizer
from qddc_hil.synthesis.plant_set import PlantSet
from qddc_hil.synthesis.proof import Proof
from qddc_hil.synthesis.stop import Stop

__all__ = ["Memory", "Stop", "best_weights", "minimize_rate", "prove_rate"]


def minimize_rate(
    plants: PlantSet,
    rho: ArrayLike,
    *,
    free_v: bool,
    T: ArrayLike | None = None,
    stop: Stop | None = None,
    memory: Memory | None = None,
    decide: float | None = None,
) -> Gain:
    """Return the gain with the least rate in the coordinates T; v = 1 unless ``free_v``.

    ``memory`` makes a later solve warm, whatever its ρ and data. With ``decide``, stop as soon as
    rate < decide or rate_lower ≥ decide.
    """
    v = None if free_v else np.ones(plants.n)
    return Minimizer(Rows(plants, rho, T), v, None, stop or Stop(), memory or Memory()).run(decide)


def best_weights(
    plants: PlantSet,
    rho: ArrayLike,
    K: ArrayLike,
    T: ArrayLike | None = None,
    *,
    stop: Stop | None = None,
) -> Gain:
    """Return the gain K (m × n) with the weights v that give it the least rate."""
    gain = checked("K", K, (plants.m, plants.n))
    return Minimizer(Rows(plants, rho, T), None, gain, stop or Stop(), Memory()).run(None)


def prove_rate(
    plants: PlantSet,
    rho: ArrayLike,
    K: ArrayLike,
    v: ArrayLike,
    T: ArrayLike | None = None,
    *,
    stop: Stop | None = None,
    claim: float | None = None,
) -> Gain:
    """Bound the rate of exactly this K, v and T from both sides.

    With ``claim`` the gap is ignored: stop once rate ≤ claim or rate_lower > claim. The rate is
    infinite where T is too near singular, or the numbers too large, for floating point.
    """
    stop = stop or Stop()
    deadline = stop.deadline()
    weights = checked("v", v, (plants.n,))
    if (weights <= 0).any():
        raise InputError("every weight in v must be positive")
    if claim is not None and math.isnan(claim):
        raise InputError("the claimed rate is not a number")
    with np.errstate(all="ignore"):
        candidate = Candidate(Rows(plants, rho, T), checked("K", K, (plants.m, plants.n)), weights)
        proof = Proof(candidate, candidate.hard_cases(None, np.random.default_rng(0)))

        def target() -> float:
            return proof.lower + 0.7 * stop.gap_at(proof.lower) if claim is None else claim

        try:
            for _ in proof.stages(target, deadline):
                stop.report(proof.lower, proof.rate)
        except KeyboardInterrupt as interrupt:
            stop.interrupts.append(interrupt)
        gain = proof.gain(proof.lower)
    if claim is not None and proof.upper <= claim < gain.rate:
        return replace(gain, rate=claim, rate_lower=min(gain.rate_lower, claim))
    return gain
