"""The rate of a given gain in a given norm: the kernel's proof, run until it may stop."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import checked
from qddc_hil.errors import InputError
from qddc_hil.synthesis.kernel.one_step.branch_bound import Proof
from qddc_hil.synthesis.kernel.one_step.candidate import Candidate
from qddc_hil.synthesis.kernel.one_step.cases import Rows
from qddc_hil.synthesis.kernel.one_step.gain import Gain
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.rate.worst_case import hard_cases
from qddc_hil.synthesis.stop import Stop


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
        proof = Proof(candidate, hard_cases(candidate, None, np.random.default_rng(0)))

        def target() -> float:
            return proof.lower + 0.7 * stop.gap_at(proof.lower) if claim is None else claim

        with stop.ending_early():
            for _ in proof.stages(target, deadline):
                stop.report(proof.lower, proof.rate)
        gain = proof.gain(proof.lower)
    if claim is not None and proof.upper <= claim < gain.rate:
        return replace(gain, rate=claim, rate_lower=min(gain.rate_lower, claim))
    return gain
