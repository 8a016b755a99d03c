"""Choose a gain for the response certificate on measured states, or say why there is none."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.design.certify import advice_on, controller_for, limit_name
from qddc_hil.synthesis.design.response_search import ResponseSearch
from qddc_hil.synthesis.design.response_surrogate import least_rate
from qddc_hil.synthesis.kernel.one_step.error_budget import Budget
from qddc_hil.synthesis.kernel.response.measured import MeasuredProof
from qddc_hil.synthesis.kernel.response.small_gain import NoProof
from qddc_hil.synthesis.solvers.clock import OutOfTime, check_time
from qddc_hil.synthesis.stop import Stop

# The search may take this share of the time; the proof gets the rest.
SEARCH_SHARE = 0.7
# How near the least provable rate the stated one is; see ``least_rate``.
_RATE_SHARE = 0.9
_ROUNDS = 6  # the search for the fastest gain asks this many times for a lower rate
_FASTER = 0.7  # each time, for this share of the last rate


def response_design(
    budget: Budget, rate: float | None, trade: bool, stop: Stop, seeds: Sequence[Array] = ()
) -> Controller:
    """Return the most accurate design found, the gentlest at ``rate``, or else the fastest."""
    search, deadline = ResponseSearch(budget), stop.deadline(SEARCH_SHARE)
    K = search.best(rate, trade, deadline, seeds)
    best = response_certified(search, K, rate)
    share = _FASTER
    for _ in range(0 if trade or rate else _ROUNDS):
        if time.monotonic() > deadline:
            break
        before = best.rate
        with suppress(Refusal, OutOfTime):
            K = search.best(share * best.rate, trade, deadline, [best.K])
            best = min(best, response_certified(search, K), key=lambda found: found.rate)
        if best.rate > math.sqrt(share) * before:
            share = math.sqrt(share)
    return best


def response_certified(search: ResponseSearch, K: Array, rate: float | None = None) -> Controller:
    """Return the controller for the gain K, at ``rate`` or better, or raise ``Refusal``."""
    budget = search.budget
    try:
        proof = MeasuredProof(budget, search.rows, K)
        box = search.box(proof.final[proof.loop.outputs["state"]])

        def holds(each: float) -> object:
            check_time()
            return proof.overshoot(each, box)

        found = least_rate(holds, proof.responses.pole, _RATE_SHARE)
        certificate = proof.certificate(box, min(found, rate or 1.0))
    except NoProof:
        wanted = "settles" if rate is None else f"settles at the rate {rate:g}"
        raise Refusal(
            "no-gain",
            f"in mode response, no gain was proven under which every plant that the data allow "
            f"{wanted}.",
        ) from None
    controller = controller_for(budget, K, certificate)
    limit = limit_name(budget, int(np.argmin(proof.caps(proof.peak(certificate.rate, box)))))
    ranged = budget.setup.operating_range > 0
    covered = certificate.level * np.where(ranged, budget.setup.operating_range, 1.0)
    # The box holds a whole reading of a settled state, so a smaller region may never be entered.
    entered = certificate.level * box >= certificate.settled * box + 2 * budget.sensor_error
    if not entered.all() or (ranged.any() and (controller.accuracy >= covered)[ranged].all()):
        source = max(certificate.sources, key=lambda name: certificate.sources[name])
        raise Refusal(
            "accuracy",
            f"the gain settles at rate {certificate.rate:.4f}, but the errors alone could take the "
            f"state as far as {limit} allows. The largest source of them is: {source}; "
            f"{advice_on(budget, source)}.",
        )
    if (controller.region < budget.setup.operating_range).any():
        raise Refusal(
            "region",
            f"the best design found covers only {certificate.level:.1%} of the operating range; "
            f"{limit} ends it there. A smaller range, or wider limits, would help.",
        )
    return controller
