"""What a run can ask of a board that runs the law, and what it leaves out for older firmware."""

from __future__ import annotations

from dataclasses import replace

from qddc_hil.drivers.rig import NEW_FIRMWARE, BoardRig
from qddc_hil.errors import InputError
from qddc_hil.runtime.session import Plan

_OLDER = "the board's firmware is of an earlier release"
_TO_HAVE_IT = f"To have that, {NEW_FIRMWARE}"


def fitted_to(rig: BoardRig, plan: Plan) -> tuple[Plan, str]:
    """Return the plan that the board can carry out, and a note if that is less than was asked.

    Raises ``InputError`` if it cannot run the law at all.
    """
    proven, asked = plan.proven, plan.recipe.request
    if proven is None:
        plan.recipe.check_board(rig)
    else:
        rig.check_law(proven.controller)
    if rig.has_drives:
        return plan, ""
    plan = replace(
        plan, recipe=replace(plan.recipe, request=replace(asked, undo=False, ramps=False))
    )
    if proven is None:
        note = f"{_OLDER}, so the law will undo no input's shape and feed no ramp forward"
        return plan, f"{note}. {_TO_HAVE_IT}" if asked.undo or asked.ramps else ""
    c = proven.controller
    if c.drives or (c.feed and c.feed.disturbances):
        raise InputError(
            f"{_OLDER}, and this controller has drives or disturbances: {NEW_FIRMWARE}"
        )
    if not (c.feed or (c.request and c.request.ramps)):
        return plan, ""
    # Nor may learning bring a feed back.
    plain = replace(c.core, request=c.request and replace(c.request, ramps=False))
    note = f"{_OLDER}, so the law runs without feeding ramps forward. {_TO_HAVE_IT}"
    return replace(plan, proven=replace(proven, controller=plain)), note if c.feed else ""
