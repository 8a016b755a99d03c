"""The ways in which a true certificate can be useless, each as a sentence."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.certificate import Distances
from qddc_hil.controllers.laws.law import Law
from qddc_hil.data.plants.assumptions import Assumptions
from qddc_hil.digits import at_least, at_most

# A region is far outside the data if it passes them by this many times their own width.
_FAR = 5.0
# A range of setpoints is if it passes them by this many.
_FAR_SETPOINT = 0.5
# An estimated bound that more than this share of steps may pass says little.
_OFTEN = 0.1

# ``verify`` adds this note to a controller of version 2.
MEANS_ONLY = "the outputs' limits are proven for their means over control steps only"


def wider_than_range(law: Law, promise: Distances, the_range: str) -> Iterator[str]:
    """Compare the accuracy with the operating range, or with the log where none was given."""
    given, ranges = law.assumptions, law.setup.operating_range
    for name, accuracy, asked in zip(given.states, promise.accuracy, ranges, strict=True):
        if 0 < asked <= accuracy:
            yield (
                f"The promise is wider than {the_range}: {name} may end ±{at_most(accuracy)} from "
                f"its setpoint, and the range is only ±{asked:g}. Less noise, more data or another "
                "control period would tighten it."
            )
    if given.logged is None or ranges.any():
        return
    for name, accuracy, (low, high) in zip(
        given.states, promise.accuracy, given.logged, strict=True
    ):
        if accuracy > high - low:
            yield (
                f"The promise is wider than the data: {name} may end ±{at_most(accuracy)} from its "
                f"setpoint, and the whole log only goes from {low:.6g} to {high:.6g}."
            )


def far_from_data(law: Law, promise: Distances) -> Iterator[str]:
    """Compare the region with the log."""
    for name, setpoint, region, low, high in _beyond_data(law, promise.region, _FAR):
        extent = "has no limit" if np.isinf(region) else f"reaches ±{at_least(region)}"
        yield (
            f"The region is far outside the data: for {name} it {extent} around {setpoint:.6g}, "
            f"but the data only go from {low:.6g} to {high:.6g}. Nothing shows that the plant is "
            "linear out there; state limits keep the region where you trust it."
        )


def setpoints_beyond_data(law: Law, spans: Array) -> Iterator[str]:
    """Compare how far each setpoint may move with the log."""
    for name, setpoint, span, low, high in _beyond_data(law, spans, _FAR_SETPOINT):
        yield (
            f"The setpoints reach beyond the data: {name} may be set to {setpoint:.6g} "
            f"±{at_least(span)}, but the log only goes from {low:.6g} to {high:.6g}. Nothing "
            "shows that the rig behaves the same out there."
        )


def _beyond_data(
    law: Law, spans: Array, widths: float
) -> Iterator[tuple[str, float, float, float, float]]:
    """Yield each state whose span around its setpoint passes the log by so many of its widths."""
    setup, given = law.setup, law.assumptions
    if given.logged is None:
        return
    # With no limits at all this is the paper's ideal loop, whose region is plainly everywhere.
    ideal = not any(actuator.limited for actuator in setup.actuators)
    states = zip(given.states, setup.setpoint, spans, given.logged, strict=True)
    for name, setpoint, span, (low, high) in states:
        reach = 0.0 if ideal and np.isinf(span) else span
        if max(setpoint + reach - high, low - setpoint + reach) / (high - low or 1e-300) > widths:
            yield name, setpoint, span, low, high


def often_exceeded(given: Assumptions) -> Iterator[str]:
    """Say if an estimated noise bound is a weak one."""
    share = given.exceedance
    if share is not None and share > _OFTEN:
        yield (
            f"The noise bound is a weak estimate: up to {share:.0%} of the steps may pass it, and "
            "the promise does not cover those. A longer log would help, unless a note below names "
            "a lag."
        )


def earlier_release(law: Law) -> Iterator[str]:
    """Faults that only a file from an earlier release can have."""
    given = law.assumptions
    if MEANS_ONLY in given.notes:
        yield "An output may pass its limit between two control steps. Tune this controller again."
    if given.noise_estimated and given.exceedance is None:
        yield (
            "The noise bound was estimated by an earlier method, which often set it too low. "
            "Synthesize this controller again."
        )
    inputs = zip(given.inputs, law.setup.actuators, law.quantizers, strict=True)
    for name, actuator, quantizer in inputs:
        levels = quantizer.levels
        if levels and not actuator.clears_dead_zone(quantizer.level(levels - 1)):
            yield (
                f"The smallest level of {name} is inside its dead zone of {actuator.dead_zone:g}. "
                "Synthesize this controller again."
            )
