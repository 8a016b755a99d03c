"""A tuning with stated orders and a stated bound. Each remedy that it names has been tried."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import SizedSetup, limits_of
from qddc_hil.data.plants.assumptions import Structure
from qddc_hil.errors import Refusal
from qddc_hil.options import option
from qddc_hil.synthesis.design.stated_design import StatedDesigner, Unproven
from qddc_hil.synthesis.design.tracking_setup import (
    check_deadline,
    headrooms,
    listed,
    middle_of,
    out_of_reach,
    where_to_set,
)
from qddc_hil.synthesis.history.evidence import Evidence, HistoryModel
from qddc_hil.synthesis.kernel.response.small_gain import NoProof
from qddc_hil.synthesis.process.findings import plants_in
from qddc_hil.synthesis.process.identified import Identified
from qddc_hil.synthesis.process.shortfalls import KEEP, check_moves, lacking


def stated_model(evidence: Evidence) -> HistoryModel:
    """Return the set that the statements allow, or raise ``Refusal``."""
    premises = evidence.premises
    assert premises.orders is not None
    check_moves(evidence.series)
    # A stated bound is for one control step, so it fixes the stride as it does in `synth`.
    structure = Structure(premises.stride or 1, premises.orders, stated=True)
    try:
        return evidence.model(structure)
    except Refusal as refusal:
        if refusal.kind == "contradictory":
            raise
        raise Refusal("unexciting", f"{refusal} {lacking(evidence.series)} {KEEP}") from None


def stated_designer(
    evidence: Evidence,
    model: HistoryModel,
    rho: Array,
    setup: SizedSetup,
    request: Request,
    deadline: float = math.inf,
) -> StatedDesigner:
    """Return the designer for ``model``, with what it needs to keep the limits between steps."""
    setup = replace(setup, setpoint=checked("setpoint", middle_of(evidence, setup)))
    fine = _between_steps(evidence, setup, model.sets[0].structure.stride)
    return StatedDesigner(evidence, model, rho, setup, request, deadline, fine)


def stated_controller(designer: StatedDesigner) -> Controller:
    """Return the controller, or raise a ``Refusal`` that says what would help."""
    try:
        return designer.controller()
    except Unproven as unproven:
        outcome = str(unproven)
    check_deadline(designer.deadline)
    series, setup = designer.evidence.series, designer.setup
    with suppress(NoProof):
        resting, doubt = designer.model.sets[0].resting_input(setup.setpoint)
        if (headrooms(setup, resting) < -doubt / 2).any():
            raise out_of_reach(setup, series.inputs, resting)
    if cause := _too_wide(designer):
        raise Refusal("region", cause)
    if cause := _too_coarse(designer):
        raise Refusal("accuracy", cause)
    raise Refusal(
        "no-gain",
        f"no gain was proven for every plant that the stated orders and bound allow ({outcome}). A "
        "smaller bound, lower orders or another stride may help, or leave "
        f"{option('noise')} out to have it estimated. {lacking(series)} {KEEP}",
    )


def _between_steps(evidence: Evidence, setup: SizedSetup, stride: int) -> Identified | None:
    if stride == 1 or np.isinf(limits_of(setup)).all():
        return None
    try:
        return plants_in(evidence)
    except Refusal as refusal:
        raise Refusal(
            refusal.kind,
            "the stated bound is on the means of control steps, and keeping the outputs' limits "
            "between those takes a model at the log's own rate. Use a stride of 1, since "
            f"{refusal}",
        ) from None


def _retried(designer: StatedDesigner) -> Controller | None:
    try:
        return designer.controller()
    except Unproven:
        return None


def _too_wide(designer: StatedDesigner) -> str:
    """Try the same setpoint with any range, and then the middle of the log as the setpoint."""
    asked, series = designer.setup.operating_range, designer.evidence.series
    free = replace(designer.setup, operating_range=0 * asked)
    if asked.any() and (found := _retried(replace(designer, setup=free))):
        return (
            f"no design covers the range ±{listed(asked)} within the limits. The same data certify "
            f"±{listed(found.region)}, to within ±{listed(found.accuracy)}: ask for that "
            f"({where_to_set('operating_range')}), or leave the range out."
        )
    middle = np.nanmedian(series.y, axis=0)
    low, high = limits_of(free).T
    far = (np.abs(middle - free.setpoint) > 0.1 * np.ptp(series.logged, axis=1)).any()
    moved = replace(designer, setup=replace(free, setpoint=middle))
    if far and ((low < middle) & (middle < high)).all() and (found := _retried(moved)):
        return (
            f"the setpoint {listed(free.setpoint)} is too near a limit, or too far from the "
            f"data. The same data certify the setpoint {listed(middle)} ({option('setpoint')}), "
            f"with a range of ±{listed(found.region)}. A log around yours would settle it."
        )
    return ""


def _too_coarse(designer: StatedDesigner) -> str:
    """Try an input with finer levels, and then one with finer codes."""
    setup, rho = designer.setup, designer.rho
    if rho.min() < 0.8 and (found := _retried(replace(designer, rho=0 * rho + 0.9))):
        return (
            f"the levels are too coarse: {option('rho', 0.9)} certifies ±{listed(found.accuracy)}."
        )
    if not any(actuator.dead_zone or (actuator.bits or 99) < 10 for actuator in setup.actuators):
        return ""
    finer = tuple(replace(each, bits=12, dead_zone=0.0) for each in setup.actuators)
    if found := _retried(replace(designer, setup=replace(setup, actuators=finer))):
        return (
            "the input's steps are too coarse: with 12 bits and no dead zone, the same data "
            f"certify ±{listed(found.accuracy)}. An input that is only on or off can be driven as "
            f"a duty cycle; give {option('bits')} for that, or leave it out."
        )
    return ""
