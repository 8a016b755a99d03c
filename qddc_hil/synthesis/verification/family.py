"""Prove the claims of a controller on a family of plants again, or its gain in another loop.

The claims are proven on the family in the file, exactly as they are stated. That family is an
estimate, so it is then fitted afresh, and the claims must hold on that one too, very nearly.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.family import FamilyTracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.kinds import only
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.logs.series import digest_of
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.design.family_certificate import Certifier
from qddc_hil.synthesis.design.family_design import chosen_drives
from qddc_hil.synthesis.design.family_proof import Candidate, Proven, Terms, from_stated
from qddc_hil.synthesis.design.tracking_setup import input_spans, sized_for
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.kernel.hull.proof import Unseen
from qddc_hil.synthesis.kernel.response.small_gain import NoProof
from qddc_hil.synthesis.kernel.response.tracking import Hardware, tracking_arithmetic
from qddc_hil.synthesis.loop.frequency import fine_loops
from qddc_hil.synthesis.loop.stack import PlantStack
from qddc_hil.synthesis.plants.assumed import OTHER_DATA
from qddc_hil.synthesis.process.findings import feedback_of, plants_in
from qddc_hil.synthesis.process.operating import family_near
from qddc_hil.synthesis.verification.claims import check_description, false_claim
from qddc_hil.synthesis.verification.response import (
    check_bounds,
    check_envelope,
    check_sources,
    unproven,
)

# Another machine's fit of the same data gives the same figures to within this share.
_SAME_FIT = 0.03
_SAME_NUMBER = 1e-6


def confirm_on_family(
    claimed: Controller, file: Mapping[str, Any] | None, evidence: Evidence
) -> Controller:
    """Return the controller as proven on ``evidence``, or raise ``Refusal``."""
    stated, setup = claimed.assumptions, claimed.setup
    _check_stored(claimed.core)
    loop = replace(sized_for(evidence, setup), operating_range=0 * claimed.region)
    certifier = Certifier(evidence, plants_in(evidence), claimed.rho, loop, claimed.drives)
    try:
        with np.errstate(all="ignore"):
            proven = certifier.proven_at(_law_of(claimed), claimed.pace, claimed.parts)
            cover = certifier.cover(proven, claimed.region)
            fresh = replace(certifier.controller(proven, claimed.request), feed=claimed.feed)
    except NoProof:
        raise unproven(claimed) from None
    if (fresh.accuracy > claimed.accuracy * (1 + _SAME_FIT)).any():
        raise false_claim("accuracy", claimed.accuracy, fresh.accuracy)
    if claimed.region.any() and cover < 1 - _SAME_FIT:
        raise false_claim("the operating range", claimed.region, claimed.region * cover)
    check_description(claimed, file, fresh.assumptions)
    if fresh.assumptions.digest != stated.digest:
        found = replace(fresh.assumptions, states=stated.states, inputs=stated.inputs, dt=stated.dt)
        return replace(fresh, assumptions=replace(found, notes=(*found.notes, OTHER_DATA)))
    _check_estimates(claimed, fresh, certifier)
    return claimed


def judge_on_family(
    claimed: Controller, evidence: Evidence, rho: Array, setup: SizedSetup, request: Request
) -> Controller:
    """Return the law of ``claimed`` with a certificate for this loop, or raise ``Refusal``."""
    found, drives = plants_in(evidence), claimed.drives
    if drives and setup.actuators != drives.actuators:
        drives = chosen_drives(found, setup, request)
    certifier = Certifier(evidence, found, rho, setup, drives)
    certifier.check_setpoint()
    try:
        with np.errstate(all="ignore"):
            bare = certifier.controller(certifier.proven(_law_of(claimed)), request)
            return replace(bare, feed=claimed.feed)
    except NoProof:
        raise Refusal(
            "no-gain", "this gain is not proven in that loop, for every plant that the log allows."
        ) from None


def check_against_family(claimed: Controller, evidence: Evidence) -> None:
    """Refuse a statistical claim of version 2 that rests on the wrong plant.

    Its set was fitted at its own stride, where an unstable plant under feedback can pass for a
    static gain, and a controller for the inverse of its plant.
    """
    evidence = Evidence.of(evidence.logs, evidence.premises, evidence.delay, evidence.reading)
    try:
        found = plants_in(evidence)
    except Refusal as refusal:
        own_data = digest_of(evidence.logs) == claimed.assumptions.digest
        if own_data and not any(each.alone for each in feedback_of(evidence.series)):
            return
        raise Refusal("false-claim", f"these data do not show the plant: {refusal}") from None
    law, setup = _law_of(claimed), claimed.setup
    near = family_near(found, setup.setpoint, setup.actuators, claimed.drives, evidence)
    family = replace(near, gains=np.ones((len(law.K), 2)))
    with np.errstate(all="ignore"):
        plants = PlantStack.of_family(family, setup.setpoint, law.stride)
        loops = fine_loops(plants, law.K, law.orders)
    if loops.stable.mean() < 0.2:
        raise Refusal(
            "false-claim",
            "this gain does not hold the plant that the log shows at its own rate, so the model "
            "behind its certificate is wrong. Do not run it. Tune again.",
        )


def _check_stored(claimed: Controller) -> None:
    """Prove each claim on the stored family."""
    stored = only(FamilyTracking, claimed.certificate)
    setup = claimed.setup
    law = _law_of(claimed)
    given = claimed.assumptions
    hardware = Hardware.of(setup, claimed.rho, claimed.assumptions.states)
    noise = given.noise
    if not given.noise_estimated:
        noise = from_stated(stored.family, noise, law.stride, stored.pace)
    if (stored.scatter < hardware.sensor_error * (1 - _SAME_NUMBER)).any():
        raise false_claim("scatter", stored.scatter, hardware.sensor_error)
    largest = np.abs(stored.reach).max(axis=1) + stored.accuracy
    needed = tracking_arithmetic(hardware, law.K, law.orders, largest)
    unseen = Unseen(stored.scatter, stored.family.slack, np.maximum(stored.arithmetic, needed))
    terms = Terms(stored.pace, stored.parts, noise, unseen)
    try:
        proven = Proven.of(stored.family, hardware, law, terms)
        true = proven.certificate(setup.operating_range, stored.reach, stored.rate, padding=0.0)
    except NoProof:
        raise unproven(claimed) from None
    check_bounds(claimed, true, ("accuracy", "excursion"))
    if stored.recall.shape != true.recall.shape:
        raise false_claim("the rows of recall", len(stored.recall), len(true.recall))
    check_envelope(claimed, true, ("weights", "recall", "blur"))
    check_sources(claimed, true)
    for name, said, right in (
        ("center", stored.center, true.center),
        ("center_orders", stored.center_orders, true.center_orders),
        ("operating_input", setup.operating_input, stored.family.resting_input(setup.setpoint)),
    ):
        if np.shape(said) != np.shape(right) or not np.allclose(said, right, _SAME_NUMBER, 1e-12):
            raise false_claim(name, said, right)


def _check_estimates(claimed: Controller, fresh: Controller, certifier: Certifier) -> None:
    """Check the estimates that no proof covers against those of the fresh fit."""
    given, found, setup = claimed.assumptions, fresh.assumptions, claimed.core.setup
    off = np.abs(setup.operating_input - fresh.core.setup.operating_input)
    if (off > _SAME_FIT / 10 * input_spans(setup)).any():
        raise false_claim("operating_input", setup.operating_input, fresh.setup.operating_input)
    if (given.exceedance or 0.0) < (found.exceedance or 0.0) * (1 - _SAME_FIT):
        raise false_claim("exceedance", given.exceedance, found.exceedance)
    held = certifier.holdable_within(claimed.reach)
    widths = np.ptp(claimed.reach, axis=1, keepdims=True)
    if (np.abs(held - claimed.reach) > _SAME_FIT * widths).any():
        raise false_claim("reach", claimed.reach, held)
    openings = {caution[:24] for caution in claimed.cautions}
    if missing := [caution for caution in fresh.cautions if caution[:24] not in openings]:
        raise false_claim("cautions", list(claimed.cautions), missing)


def _law_of(claimed: Controller) -> Candidate:
    structure = claimed.tracking_law.structure
    return Candidate(claimed.K, claimed.shaping, structure.stride, structure.orders)
