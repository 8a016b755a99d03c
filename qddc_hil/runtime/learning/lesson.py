"""One round of learning, as the worker process runs it."""

from __future__ import annotations

import pickle
from dataclasses import dataclass, field, fields, replace

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.data.logs.log import Log, combine
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.errors import InputError, Refusal
from qddc_hil.runtime.deployment import Proven, plants_behind
from qddc_hil.runtime.run_options import LearningOptions
from qddc_hil.synthesis.api import improve, proven_again
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.kernel.sets.row_polytope import sample_faces
from qddc_hil.synthesis.plants.from_data import narrowed, plant_set
from qddc_hil.synthesis.rate.level_method import Memory

# A face counts as cutting, or as touching, to within this share of the set's width along it.
_GRAZE = 1e-4
# Two proofs of one accuracy differ by their gaps, so this much more still counts as no worse.
_SAME_ACCURACY = 1.001
# An estimate needs every sample, so under one, learning ends once it has this many.
_MOST_KEPT = 20_000


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What learning has found. ``data`` is the ``first`` samples, then those that bound the set."""

    controller: Controller
    plants: PlantSet
    data: Transitions
    first: int
    memory: Memory = field(default_factory=Memory)


@dataclass(frozen=True, eq=False)
class Lesson:
    """A round's result. ``knowledge`` is pickled: the loop only keeps it for the next round."""

    knowledge: bytes
    widths: Array | None
    samples: int
    better: Proven | None


def widths_of(plants: PlantSet) -> Array:
    """Return how uncertain each entry of [A B c] is."""
    return np.array([row.upper - row.lower for row in plants.rows])


def study(pickled: bytes, log: Log, options: LearningOptions, time_limit: float | None) -> Lesson:
    """Narrow the set by ``log`` and look for a better controller.

    Raises ``Refusal`` if no plant is left.
    """
    before: Knowledge = pickle.loads(pickled)
    known, better = absorb(before, log), None
    if known is not before:
        better = _better(known, options.improvement, time_limit)
    if better is not None and better.plants is not None:
        known = replace(known, controller=better.controller, plants=better.plants)
    return Lesson(pickle.dumps(known), widths_of(known.plants), len(known.data), better)


def absorb(known: Knowledge, log: Log) -> Knowledge:
    """Add the samples of ``log`` that cut the set, and drop learned ones that no longer bind."""
    try:
        fresh = log.transitions()
    except InputError:  # no two of its samples are consecutive
        return known
    old = known.data
    fresh = replace(fresh, states=old.states, inputs=old.inputs, dt=old.dt, notes=())
    if known.controller.assumptions.noise_estimated:
        return _estimated_again(known, fresh)
    fresh = _some(fresh, _reaching(known.plants, fresh, _GRAZE))
    if not len(fresh):
        return known
    plants = narrowed(known.plants, fresh)
    data = replace(combine([old, fresh]), reading={})
    learned = _some(data, np.arange(known.first, len(data)))
    kept = np.r_[: known.first, known.first + _reaching(plants, learned, -_GRAZE)]
    return replace(known, plants=plants, data=_some(data, kept))


def _estimated_again(known: Knowledge, fresh: Transitions) -> Knowledge:
    """Estimate the noise bound from all samples. Cutting the set with the old estimate would lose
    the true plant at the first sample that passes it.
    """
    if len(known.data) >= _MOST_KEPT:
        return known
    given, data = known.controller.assumptions, replace(combine([known.data, fresh]), reading={})
    try:
        plants = plant_set(data, noise="auto", offset=given.offset, priors=given.priors)
    except Refusal:  # such samples are the monitor's to judge
        return known
    return replace(known, plants=plants, data=_some(data, np.arange(len(data))))


def _reaching(plants: PlantSet, data: Transitions, depth: float) -> NDArray[np.intp]:
    """Return the samples with a face that cuts at least ``depth`` of its width off the set."""
    found = []
    for index, row in enumerate(plants.rows):
        faces, limits, samples = sample_faces(index, plants, data)
        reach = np.abs(faces) @ (row.upper - row.lower)
        near = np.flatnonzero(faces @ row.center + reach >= limits)
        if len(near):
            top = row.supports(faces[near])[0]
            width = top - faces[near] @ row.center
            found.append(samples[near[top - limits[near] > depth * width]])
    return np.unique(np.concatenate([*found, np.zeros(0, dtype=np.intp)]))


def _some(data: Transitions, index: NDArray[np.intp]) -> Transitions:
    """Return plain transitions: a log's own also list their rows, and that list would grow."""
    kept = {each.name: getattr(data, each.name) for each in fields(Transitions)}
    chosen = {name: kept[name][index] for name in ("x", "u", "lo", "hi", "radius")}
    return Transitions(**kept | chosen)


def _better(known: Knowledge, improvement: float, time_limit: float | None) -> Proven | None:
    old = known.controller

    def gains(new: Controller) -> bool:
        accurate = (new.accuracy <= old.accuracy * _SAME_ACCURACY).all()
        return bool(new.rate <= old.rate - improvement and accurate)

    try:
        found = improve(old, known.plants, memory=known.memory, time_limit=time_limit)
        if not gains(found):
            return None
        # What is deployed is proven on the set that `qddc verify` will build from the kept data.
        own = replace(found.assumptions, digest=known.data.digest)
        plants = plants_behind(replace(found, assumptions=own), known.data)
        proven = replace(proven_again(found, plants), request=old.request)
    except Refusal as refusal:
        # An estimate always leaves a plant. What refuses it is a lag, and then the old law stays.
        if refusal.kind == "contradictory" and not old.assumptions.noise_estimated:
            raise
        return None
    return Proven(proven, known.data, plants) if gains(proven) else None
