"""Prove the claims of a controller with integral action again, or its gain in another loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.family import FamilyTracking
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.kinds import for_kind, only
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import Setup, SizedSetup, overridden
from qddc_hil.controllers.shown.shortcomings import MEANS_ONLY
from qddc_hil.data.channels.quantizer import densities
from qddc_hil.data.logs.series import digest_of
from qddc_hil.data.plants.assumptions import Premises
from qddc_hil.errors import InputError, Refusal, RefusalKind
from qddc_hil.synthesis.design.stated_design import NoRoom, Unproven
from qddc_hil.synthesis.design.stated_tuning import stated_designer
from qddc_hil.synthesis.design.tracking_setup import sized_for
from qddc_hil.synthesis.history.evidence import Evidence, HistoryModel, as_logs
from qddc_hil.synthesis.kernel.response.small_gain import NoProof
from qddc_hil.synthesis.kernel.response.spread import PolytopeSpread
from qddc_hil.synthesis.kernel.response.tracking import Hardware, tracking_bound, tracking_proofs
from qddc_hil.synthesis.plants.assumed import OTHER_DATA, check_channels
from qddc_hil.synthesis.plants.stops import stop_notes
from qddc_hil.synthesis.verification.claims import (
    check_description,
    check_intact,
    check_strength,
    false_claim,
)
from qddc_hil.synthesis.verification.family import (
    check_against_family,
    confirm_on_family,
    judge_on_family,
)
from qddc_hil.synthesis.verification.response import (
    check_bounds,
    check_envelope,
    check_sources,
    unproven,
)

# Another machine's fit gives the same figures to within this share, or this amount.
_SAME, _TINY = 2e-3, 1e-9


def verify_tracking(
    claimed: Controller,
    file: Mapping[str, Any] | None,
    source: Any,
    rho: ArrayLike | None,
    setup: Setup | None,
    noise: ArrayLike | Literal["auto"] | None,
) -> Controller:
    """Return the controller as proven on the logs ``source``, or raise ``Refusal``."""
    stated, count = claimed.assumptions, len(claimed.K)
    density = claimed.rho if rho is None else densities(rho, count)
    changed = setup is not None or noise is not None or not np.array_equal(density, claimed.rho)
    check_strength(claimed)
    confirm, judge = for_kind(_PROOFS, claimed.certificate, "be verified")
    confirmed = claimed
    if not changed or digest_of(as_logs(source)) == stated.digest:
        evidence = _evidence(claimed, source, stated.premises, claimed.setup.delay)
        confirmed = confirm(claimed, file, evidence)
    check_intact(file)
    if not changed:
        return confirmed
    wanted = overridden(claimed.setup, setup or Setup())
    premises = stated.premises if noise is None else replace(stated.premises, noise=noise)
    evidence = _evidence(claimed, source, premises, bool(wanted.delay))
    sized, request = sized_for(evidence, wanted), claimed.request or Request("response")
    return judge(claimed, evidence, density, sized, request)


def _judged(
    claimed: Controller, evidence: Evidence, rho: Array, setup: SizedSetup, request: Request
) -> Controller:
    designer = stated_designer(evidence, _model(claimed, evidence), rho, setup, request)
    try:
        return designer.proven(claimed.K, claimed.shaping)
    except Unproven as outcome:
        kind: RefusalKind = "region" if isinstance(outcome, NoRoom) else "no-gain"
        raise Refusal(kind, f"this gain is not proven in that loop: {outcome}.") from None


def _evidence(claimed: Controller, source: Any, premises: Premises, delay: bool) -> Evidence:
    stated, logs = claimed.assumptions, as_logs(source)
    measured = claimed.tracking_law.disturbances
    if measured and not logs[0].disturbances:
        logs = tuple(log.with_disturbances(measured) for log in logs)
    if len(logs[0].disturbances) != len(measured):
        raise InputError(
            f"the controller has {len(measured)} disturbances, but the data have "
            f"{len(logs[0].disturbances)}"
        )
    check_channels(stated, logs[0].states, logs[0].inputs[: logs[0].driven])
    reading = getattr(source, "reading", stated.reading)
    evidence = Evidence.of(logs, premises, delay, reading, claimed.certificate.VERSION)
    evidence = replace(evidence, sides=bool(claimed.request and claimed.request.undo))
    dt, period = evidence.series.dt, stated.sample_period
    if dt and period and not math.isclose(dt, period, rel_tol=0.01):
        raise InputError(
            f"the controller takes a sample every {period:g} s, but the log has {dt:g} s"
        )
    return evidence


def _model(claimed: Controller, evidence: Evidence) -> HistoryModel:
    """Return the sets over history that a controller of version 2 is proven on."""
    own, premises = claimed.tracking_law.structure, evidence.premises
    structure = replace(own, stated=own.stated and not premises.estimated)
    if not premises.estimated:  # a stated bound is on the disturbance itself
        structure = replace(structure, filter=(1.0,))
    if not structure.stated:
        check_against_family(claimed, evidence)
    return evidence.model(structure)


def _confirmed(
    claimed: Controller, file: Mapping[str, Any] | None, evidence: Evidence
) -> Controller:
    """Prove each claim. Only the law, the structure and the centre are taken from ``claimed``."""
    stated, setup = claimed.assumptions, claimed.setup
    model = _model(claimed, evidence)
    found, sets = evidence.assumptions(model), list(model.sets)
    if found.structure != stated.structure:
        raise false_claim("the structure", str(stated.structure), str(found.structure))
    for i, row in enumerate(sets[0].rows):
        if isinstance(row, PolytopeSpread) and claimed.center.shape == sets[0].center.shape:
            rows = list(sets[0].rows)
            rows[i] = PolytopeSpread.at(claimed.center[i], row.polytope, len(row.center))
            sets[0] = replace(sets[0], rows=tuple(rows))
    low, high = evidence.stops.T
    lowest, highest = setup.setpoint - claimed.excursion, setup.setpoint + claimed.excursion
    if (lowest < low).any() or (highest > high).any():
        raise Refusal("false-claim", f"{stop_notes(stated.states, evidence.stops)[0]}.")
    hardware = Hardware.of(setup, claimed.rho, stated.states)
    try:
        proofs = tracking_proofs(sets, hardware, claimed.K, claimed.shaping, claimed.arithmetic)
        proven = tracking_bound(proofs, setup.operating_range, claimed.rate, padding=0.0)
    except NoProof:
        raise unproven(claimed) from None
    check_bounds(claimed, proven, ("accuracy", "excursion"))
    check_envelope(claimed, proven, ("weights", "blur"))
    check_description(claimed, file, found)
    notes = found.notes
    if found.digest == stated.digest:
        check_sources(claimed, proven)
        for name, said, true in (
            ("the noise bound", stated.noise, found.noise),
            ("exceedance", stated.exceedance or 0.0, found.exceedance or 0.0),
            ("center", claimed.center, proven.center),
            ("operating_input", setup.operating_input, proofs[0].resting),
        ):
            if np.shape(said) != np.shape(true) or not np.allclose(said, true, _SAME, _TINY):
                raise false_claim(name, said, true)
        notes = stated.notes
    else:
        notes += (OTHER_DATA,)
    notes += _between_steps(claimed, evidence, model)
    own = only(Tracking, claimed.certificate)
    kept = replace(own, sources=proven.sources, center=proven.center)
    found = replace(found, states=stated.states, inputs=stated.inputs, dt=stated.dt, notes=notes)
    setup = replace(setup, operating_input=proofs[0].resting)
    return replace(claimed, setup=setup, certificate=kept, assumptions=found)


def _between_steps(claimed: Controller, evidence: Evidence, model: HistoryModel) -> tuple[str, ...]:
    """Return a note if the outputs' limits may only hold for their means over control steps."""
    request = claimed.request or Request("response")
    try:
        designer = stated_designer(evidence, model, claimed.rho, claimed.setup, request)
        room = designer.room(claimed.K, claimed.shaping)
    except Refusal:
        room = 0 * claimed.excursion
    if (claimed.excursion <= room * (1 + _SAME)).all() or MEANS_ONLY in claimed.assumptions.notes:
        return ()
    return (MEANS_ONLY,)


# For each kind, what proves its own claims again, and what judges its gain in another loop.
_PROOFS: dict[type, tuple[Callable[..., Controller], Callable[..., Controller]]] = {
    Tracking: (_confirmed, _judged),
    FamilyTracking: (confirm_on_family, judge_on_family),
}
