"""A controller's plant set, built again under the assumptions that the controller states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import channel_names, checked_flag
from qddc_hil.data.logs.log import Located
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.plants.assumptions import Assumptions, Premises, Prior
from qddc_hil.data.plants.model import Model
from qddc_hil.errors import InputError, Refusal
from qddc_hil.options import without_options
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.plants.from_data import data_or_model, plant_set, plants_under

# Two logs of one rig show periods this close, whatever the jitter of their time stamps.
_SAME_PERIOD = 0.01
OTHER_DATA = "These are not the data from which the controller was synthesized."


def plants_as_assumed(
    stated: Assumptions,
    source: Any,
    *,
    noise: ArrayLike | Literal["auto"] | None = None,
    offset: bool | None = None,
    priors: Sequence[Prior] | None = None,
) -> PlantSet:
    """Return the set that ``source`` allows under ``stated``, except where others are given.

    ``source`` is anything that ``synthesize`` takes, and must have the controller's channels and
    period. An estimated noise bound says nothing of samples that it was not estimated from, so on
    other data it is raised to their own estimate wherever that is larger.
    """
    if offset is not None:
        offset = checked_flag("offset", offset)
    if isinstance(source, PlantSet):
        plants = plants_under(
            Premises(0.0 if noise is None else noise, bool(offset), priors or ()), source
        )
        found = plants.assumptions
        check_channels(stated, found.states, found.inputs)
        _check_period(stated, found.dt, found.reading.get("stride"))
        return _labelled(stated, plants)
    source = data_or_model(source)
    bound = stated.noise if noise is None else noise
    if isinstance(source, Model):
        n, m = source.B.shape
        check_channels(stated, _numbered("x", n), _numbered("u", m))
        _check_period(stated, source.dt, None)
        # The stated offset and priors narrow down an unknown plant, so a model takes neither.
        plants = plant_set(source, noise=bound, offset=bool(offset), priors=priors or ())
        return _labelled(stated, plants)
    own = source.digest == stated.digest
    check_channels(stated, source.states, source.inputs)
    knows_stride = isinstance(source, Located) and not own
    _check_period(stated, source.dt, source.reading.get("stride", 1) if knows_stride else None)
    offset = stated.offset if offset is None else offset
    priors = stated.priors if priors is None else priors
    if noise is None and stated.noise_estimated and not own:
        return _labelled(stated, _with_larger_estimate(stated, source, offset, priors))
    return _labelled(stated, plant_set(source, noise=bound, offset=offset, priors=priors))


def same_assumptions(stated: Assumptions, found: Assumptions) -> bool:
    """Whether both describe one plant set: the same data, noise bound, offset and priors."""
    return (
        stated.digest == found.digest
        and np.array_equal(stated.noise, found.noise)
        and stated.offset == found.offset
        and set(stated.priors) == set(found.priors)
    )


def _numbered(prefix: str, count: int) -> tuple[str, ...]:
    return channel_names("channels", (), prefix, count)


def check_channels(stated: Assumptions, states: Sequence[str], inputs: Sequence[str]) -> None:
    if (len(states), len(inputs)) != (len(stated.states), len(stated.inputs)):
        raise InputError(
            f"the controller has {len(stated.states)} states and {len(stated.inputs)} inputs, "
            f"but the data have {len(states)} and {len(inputs)}"
        )
    for kind, ours, theirs in (
        ("states", stated.states, states),
        ("inputs", stated.inputs, inputs),
    ):
        # Gains, sensors and noise bounds go by position, so a name must keep its place.
        if any(name in ours and ours[place] != name for place, name in enumerate(theirs)):
            raise InputError(
                f"the controller's {kind} are {', '.join(ours)}, but the data have "
                f"{', '.join(theirs)}. Give them in the controller's order"
            )


def _check_period(stated: Assumptions, dt: float | None, stride: int | None) -> None:
    """The gain, the noise bound and the priors each hold for one length of the control step."""
    advice = "Read the data at the controller's period, or synthesize a controller for theirs"
    if stated.dt and dt:
        if not math.isclose(stated.dt, dt, rel_tol=_SAME_PERIOD):
            raise InputError(
                f"the controller is for a period of {stated.dt:g} s, but the data have {dt:g} s. "
                f"{advice}"
            )
        return
    own_stride = stated.reading.get("stride", 1)
    if stride is not None and stride != own_stride:
        raise InputError(
            f"the controller and its noise bound are for a stride of {own_stride}, but the data "
            f"are read at a stride of {stride}, and no period shows these to be the same. {advice}"
        )


def _with_larger_estimate(
    stated: Assumptions, data: Transitions, offset: bool, priors: Sequence[Prior]
) -> PlantSet:
    why = "the controller's noise bound is an estimate from other data, so it is estimated again"
    try:
        fresh = plant_set(data, noise="auto", offset=offset, priors=priors)
    except Refusal as refusal:
        raise Refusal(refusal.kind, f"{why}, and that fails: {refusal}") from None
    except InputError as error:
        raise InputError(f"{why}, and that fails: {error}") from None
    estimate = fresh.assumptions
    bound = np.maximum(stated.noise, estimate.noise)
    plants = fresh
    if not np.array_equal(bound, estimate.noise):
        plants = plant_set(data, noise=bound, offset=offset, priors=priors)
    # The bound is at least the fresh estimate, so it is exceeded no more often than that is.
    found = replace(
        plants.assumptions,
        noise_estimated=True,
        exceedance=estimate.exceedance,
        notes=(*estimate.notes, f"{why}, and the larger of the two is used"),
    )
    return replace(plants, assumptions=found)


def _labelled(stated: Assumptions, plants: PlantSet) -> PlantSet:
    """Keep what the controller says of its period, its names and its noise bound."""
    found = plants.assumptions
    notes = found.notes
    if stated.noise_estimated and np.array_equal(stated.noise, found.noise):
        exceedance = found.exceedance if stated.exceedance is None else stated.exceedance
        found = replace(found, noise_estimated=True, exceedance=exceedance)
        if found.digest == stated.digest:
            # A stored note may be a fresh one that was worded for another reader.
            fresh = set(map(without_options, notes))
            notes += tuple(note for note in stated.notes if without_options(note) not in fresh)
    if found.digest != stated.digest:
        notes += (OTHER_DATA,)
    unnamed = (_numbered("x", plants.n), _numbered("u", plants.m))
    if (found.states, found.inputs) == unnamed and not found.priors:
        found = replace(found, states=stated.states, inputs=stated.inputs)
    found = replace(found, dt=found.dt or stated.dt, notes=tuple(dict.fromkeys(notes)))
    return replace(plants, assumptions=found)
