"""The ways in which a true certificate can be useless, each as a sentence."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.family import FamilyTracking
from qddc_hil.digits import at_least, at_most

if TYPE_CHECKING:
    from qddc_hil.controllers.controller import Controller

# Feedback has to cut the error to this share of the plant's own to count as better.
_BETTER = 0.9
# A region is far outside the data if it passes them by this many times their own width, and
# a range of setpoints if by that many.
_FAR, _FAR_SETPOINT = 5.0, 0.5
# An estimated bound that more than this share of steps may pass says little.
_OFTEN = 0.1
# A worst case of this share of the logged span, each way, covers all of it.
_TELLS_LITTLE = 0.5
# In seconds: a period that hardly any rig has unless it is whole minutes, and two years.
_LONG_PERIOD, _LONG_LOG = 100.0, 6.3e7

# ``verify`` adds this note to a controller of version 2.
MEANS_ONLY = "the outputs' limits are proven for their means over control steps only"


def shortcomings(controller: Controller) -> tuple[str, ...]:
    """Return what the owner of ``controller`` should know before relying on it."""
    checks = (
        _odd_period,
        _of_family,
        _wider_than_range,
        _idle,
        _unaided,
        _far_from_data,
        _often_exceeded,
        _earlier_release,
    )
    return tuple(sentence for check in checks for sentence in check(controller))


def _odd_period(c: Controller) -> Iterator[str]:
    """A file's time column with no unit is read as seconds, but may be in a smaller unit."""
    given, period = c.assumptions, c.assumptions.sample_period
    if not (c.tracks and period and "states" in given.reading) or "dt" in given.reading:
        return
    minutes = abs(period / 60 - round(period / 60)) < 1e-3 * period / 60
    if (period >= _LONG_PERIOD and not minutes) or period * given.samples > _LONG_LOG:
        yield (
            f"Check the unit of the log's time: read as seconds, its samples are {period:g} s "
            "apart, "
            f"and it lasts {period * given.samples / 86400:.3g} days. If it counts milliseconds, "
            f"give --dt {period / 1e3:g}, and if microseconds, --dt {period / 1e6:g}."
        )


def _of_family(c: Controller) -> Iterator[str]:
    if not isinstance(c.certificate, FamilyTracking) or c.assumptions.logged is None:
        return
    yield from c.certificate.cautions
    states = zip(c.assumptions.states, c.accuracy, c.assumptions.logged, strict=True)
    for name, accuracy, (low, high) in states:
        if accuracy > _TELLS_LITTLE * (high - low):
            yield (
                f"The worst case is too wide to tell anything: ±{at_most(accuracy, 3)} for {name}, "
                f"whose whole log goes from {low:.4g} to {high:.4g}. The loop is still proven "
                "stable. Go by the expected error, and watch its first run."
            )


def _wider_than_range(c: Controller) -> Iterator[str]:
    if isinstance(c.certificate, FamilyTracking):
        return
    states = zip(c.assumptions.states, c.accuracy, c.setup.operating_range, strict=True)
    for name, accuracy, asked in states:
        if 0 < asked <= accuracy:
            yield (
                f"The promise is wider than the range{'' if c.tracks else ' asked for'}: {name} "
                f"may end ±{at_most(accuracy)} from its setpoint, and the range is only "
                f"±{asked:g}. Less noise, more data or another control period would tighten it."
            )
    if c.assumptions.logged is None or c.setup.operating_range.any():
        return
    for name, accuracy, (low, high) in zip(
        c.assumptions.states, c.accuracy, c.assumptions.logged, strict=True
    ):
        if accuracy > high - low:
            yield (
                f"The promise is wider than the data: {name} may end ±{at_most(accuracy)} from its "
                f"setpoint, and the whole log only goes from {low:.6g} to {high:.6g}."
            )


def _idle(c: Controller) -> Iterator[str]:
    """Look at the states that the loop will meet: the range asked for, or else those logged."""
    if c.tracks:
        return
    setup, logged = c.setup, c.assumptions.logged
    met = c.excursion
    if logged is not None:
        met = np.minimum(met, np.abs(logged - setup.setpoint[:, None]).max(axis=1))
    met = np.maximum(np.where(setup.operating_range > 0, setup.operating_range, met), c.accuracy)
    gain = np.abs(c.K[:, : len(met)])
    largest = (gain * np.where(gain > 0, met, 0.0)).sum(axis=1)
    if (largest <= [quantizer.dead_zone for quantizer in c.quantizers]).all():
        yield (
            "The gain never leaves its dead zone, so it does no better than no feedback: within "
            f"{_distances(c, met)} of the setpoint, the input does not move at all. An operating "
            "range (--range) asks for accuracy, and a rate (--rate) for speed."
        )


def _unaided(c: Controller) -> Iterator[str]:
    if c.unaided is None or any(_idle(c)):
        return
    asked = c.setup.operating_range > 0
    counted = asked if asked.any() else ~asked
    if (c.accuracy >= _BETTER * c.unaided)[counted].all():
        yield (
            "This promises little or nothing more than no feedback: with the input held still, "
            f"the plants that fit end within about {_distances(c, c.unaided)} by themselves, and "
            "about as fast. Less noise, more data or another control period may give a gain that "
            "helps."
        )


def _far_from_data(c: Controller) -> Iterator[str]:
    setup, logged = c.setup, c.assumptions.logged
    if logged is None:
        return
    # With no limits at all this is the paper's ideal loop, whose region is plainly everywhere.
    ideal = not any(actuator.limited for actuator in setup.actuators)
    regions = c.region
    if isinstance(c.certificate, FamilyTracking):  # its setpoints may go past its proven range
        regions = np.abs(c.certificate.reach - setup.setpoint[:, None]).min(axis=1)
    states = zip(c.assumptions.states, setup.setpoint, regions, logged, strict=True)
    for name, setpoint, region, (low, high) in states:
        reach = 0.0 if ideal and np.isinf(region) else region
        beyond = max(setpoint + reach - high, low - setpoint + reach) / (high - low or 1e-300)
        if c.tracks and beyond > _FAR_SETPOINT:
            yield (
                f"The setpoints reach beyond the data: {name} may be set to {setpoint:.6g} "
                f"±{at_least(region)}, but the log only goes from {low:.6g} to {high:.6g}. Nothing "
                "shows that the rig behaves the same out there."
            )
        elif beyond > _FAR:
            extent = "has no limit" if np.isinf(region) else f"reaches ±{at_least(region)}"
            yield (
                f"The region is far outside the data: for {name} it {extent} around "
                f"{setpoint:.6g}, but the data only go from {low:.6g} to {high:.6g}. Nothing shows "
                "that the plant is linear out there; state limits keep the region where you trust "
                "it."
            )


def _often_exceeded(c: Controller) -> Iterator[str]:
    share = c.assumptions.exceedance
    if share is not None and share > _OFTEN:
        yield (
            f"The noise bound is a weak estimate: up to {share:.0%} of the steps may pass it, and "
            "the promise does not cover those. A longer log would help, unless a note below names "
            "a lag."
        )


def _earlier_release(c: Controller) -> Iterator[str]:
    """Faults that only a file from an earlier release can have."""
    given = c.assumptions
    if MEANS_ONLY in given.notes:
        yield "An output may pass its limit between two control steps. Tune this controller again."
    if given.noise_estimated and given.exceedance is None:
        yield (
            "The noise bound was estimated by an earlier method, which often set it too low. "
            "Synthesize this controller again."
        )
    inputs = zip(given.inputs, c.setup.actuators, c.quantizers, strict=True)
    for name, actuator, quantizer in inputs:
        if quantizer.levels and not actuator.clears_dead_zone(
            quantizer.level(quantizer.levels - 1)
        ):
            yield (
                f"The smallest level of {name} is inside its dead zone of {actuator.dead_zone:g}. "
                "Synthesize this controller again."
            )


def _distances(c: Controller, distances: Array) -> str:
    states = zip(c.assumptions.states, distances, strict=True)
    return ", ".join(f"±{distance:.3g} ({name})" for name, distance in states)
