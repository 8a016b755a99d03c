"""Prove the claims of a response certificate again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qddc_hil.controllers.certificates.certificate import Certificate
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.design.certify import controller_for
from qddc_hil.synthesis.design.operating_point import budget_for
from qddc_hil.synthesis.kernel.response.measured import MeasuredProof
from qddc_hil.synthesis.kernel.response.small_gain import NoProof
from qddc_hil.synthesis.kernel.response.spread import PolytopeSpread
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.plants.assumed import same_assumptions
from qddc_hil.synthesis.stop import Stop
from qddc_hil.synthesis.verification.claims import (
    check_description,
    check_intact,
    check_strength,
    false_claim,
)

# Another machine's arithmetic gives the same bound to within this share, well inside the padding.
_ROUNDING = 1e-7
_SOURCES = 1e-3


def confirm_response(
    claimed: Controller, file: Mapping[str, Any] | None, plants: PlantSet, stop: Stop
) -> Controller:
    """Prove each claim. Only the law, the box and the central plant are taken from ``claimed``."""
    budget = budget_for(plants, claimed.rho, claimed.setup, claimed.levels)
    if not np.array_equal(budget.setup.operating_input, claimed.setup.operating_input):
        raise Refusal("false-claim", "the operating input is not one that the DAC can give.")
    check_strength(claimed)
    # Any centre is sound. A model has no offset, and then the stored one is of no use.
    fits = claimed.center.shape == plants.center.shape
    rows = map(PolytopeSpread.at, claimed.center if fits else plants.center, plants.rows)
    try:
        proof = MeasuredProof(budget, list(rows), claimed.K)
        proven = proof.certificate(claimed.v, claimed.rate, padding=0.0)
    except NoProof:
        raise unproven(claimed) from None
    check_bounds(claimed, proven, ("settled", "peak", "overshoot"))
    check_intact(file)
    check_description(claimed, file, plants.assumptions)
    if same_assumptions(claimed.assumptions, plants.assumptions):
        check_sources(claimed, proven)
    kept = replace(claimed.certificate, sources=proven.sources, rate_lower=proven.rate_lower)
    confirmed = controller_for(budget, claimed.K, kept)
    return replace(confirmed, request=claimed.request, levels=claimed.levels)


def unproven(claimed: Controller) -> Refusal:
    """Return the refusal of a gain whose claims cannot be proven at all."""
    return Refusal(
        "false-claim",
        f"on these data, this gain is not proven to settle at the claimed rate {claimed.rate:.6g} "
        "within its limits.",
    )


def check_bounds(claimed: Controller, proven: Certificate, upper: Sequence[str]) -> None:
    """Refuse any of the ``upper`` bounds that is below its proof, or a level or allowance above."""
    for name in (*upper, "level", "arithmetic"):
        said, true = getattr(claimed.certificate, name), getattr(proven, name)
        low, high = (true, said) if name in upper else (said, true)
        if not np.all(low <= high * (1 + _ROUNDING)):
            raise false_claim(name, said, true)


def check_envelope(claimed: Controller, proven: Tracking, weights: Sequence[str]) -> None:
    """The envelope is in units of the accuracy, so a wider one needs smaller ``weights``."""
    wider = float((claimed.accuracy / proven.accuracy).min())
    scaled = replace(proven, **{name: getattr(proven, name) / wider for name in weights})
    check_bounds(claimed, scaled, weights)


def check_sources(claimed: Controller, proven: Certificate) -> None:
    """Check ``sources`` and ``rate_lower``, which hold only on the controller's own plant set."""
    said, true = claimed.sources, proven.sources
    slack = _SOURCES * sum(true.values())
    if said.keys() != true.keys() or any(abs(said[name] - true[name]) > slack for name in true):
        raise false_claim("sources", dict(said), dict(true))
    if claimed.rate_lower > proven.rate_lower + _SOURCES:
        raise false_claim("rate_lower", claimed.rate_lower, proven.rate_lower)
