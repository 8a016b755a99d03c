"""Learning for a law with integral action, from what follows each move of its setpoint.

A loop at rest shows only its noise, fed back, and a fit to that drifts toward the inverse of the
controller. So only the steps around a move are kept, each stretch with a load of its own, and
only for as long as they are of the same plant as the latest.
"""

from __future__ import annotations

import math
import pickle
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.log import Log
from qddc_hil.drivers.rig import Sample
from qddc_hil.errors import Refusal
from qddc_hil.runtime.coverage import Coverage
from qddc_hil.runtime.deployment import Proven
from qddc_hil.runtime.learning.agreement import Agreement, agreement
from qddc_hil.runtime.learning.lesson import Lesson
from qddc_hil.runtime.rough_plant import RoughPlant, peaks
from qddc_hil.runtime.run_options import LearningOptions
from qddc_hil.synthesis.design.family_design import FamilyDesigner
from qddc_hil.synthesis.design.tracking_setup import sized_for
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.process.findings import plants_in
from qddc_hil.synthesis.stop import Stop

# The control steps that are kept after a move: this many time constants of the proven rate, within
# those two numbers. Before it, and for a stretch to count, these shares of them.
_LASTING, _FEWEST, _MOST = 3.0, 30, 600
_BEFORE, _SHORTEST = 0.4, 0.5
# A setpoint has moved once it is this many worst cases away from where it last did, or else that
# share of the logged span.
_MOVE, _LARGE_MOVE = 2.0, 0.03
_MOST_STRETCHES = 24
# A new gain must lower the design's cost, a logarithm, by at least this.
_BETTER = 0.02
# It must keep this share of the setpoints within reach.
_KEPT = 0.9
# A loop rings if it magnifies some disturbance by more than this. A design allows 1.3 to 2.
_RINGS = 3.5


class MoveWatch:
    """Picks out the steps around each move of the setpoint: ``length`` of them, or a few more."""

    def __init__(self, controller: Controller) -> None:
        self._after, self._move = _samples_after(controller), _MOVE * controller.accuracy
        self.length = round((1 + _BEFORE) * self._after) - 2
        if (logged := controller.assumptions.logged) is not None:
            self._move = np.minimum(self._move, _LARGE_MOVE * np.ptp(logged, axis=1))
        self._waiting: deque[tuple[Sample, Array]] = deque(maxlen=round(_BEFORE * self._after))
        self._anchor: Array | None = None
        self._left = 0

    def released(
        self, sample: Sample, u: Array, clean: bool, setpoint: Array
    ) -> list[tuple[Sample, Array]]:
        """Return the steps to learn from, now that this one is known."""
        if self._anchor is None or (np.abs(setpoint - self._anchor) > self._move).any():
            self._left = 0 if self._anchor is None else self._after
            self._anchor = setpoint
        self._left = max(self._left - 1, 0)
        if not clean:
            self._waiting.clear()
            return []
        self._waiting.append((sample, u))
        return [self._waiting.popleft() for _ in range(len(self._waiting) if self._left else 0)]


@dataclass(frozen=True, eq=False)
class TrackingKnowledge:
    """The controller in force, the ``first`` logs, and the stretches that were ``learned``.

    A stretch has about ``length`` samples, and ``unfinished`` is the start of the next one.
    """

    controller: Controller
    first: tuple[Log, ...]
    length: int
    learned: tuple[Log, ...] = ()
    unfinished: tuple[Log, ...] = ()


def study_moves(
    pickled: bytes, log: Log, options: LearningOptions, time_limit: float | None, in_use: Array
) -> Lesson:
    """Add the stretches of ``log``, and look for a better gain with the same stride and orders.

    ``in_use`` is each output's (low, high) of the setpoints so far.
    """
    known: TrackingKnowledge = pickle.loads(pickled)
    old = known.controller
    fresh = replace(log, states=known.first[0].states, inputs=known.first[0].inputs)
    *whole, unfinished = _stretches([*known.unfinished, fresh], known.length)
    whole = [each for each in whole if len(each) >= _SHORTEST * known.length]
    learned = (*known.learned, *whole)[-_MOST_STRETCHES:]
    known, better = replace(known, learned=learned, unfinished=(unfinished,)), None
    # A log whose delay is in its data has no common timing with ours, which hold what acted.
    if whole and not old.assumptions.reading.get("delay"):
        plant = RoughPlant(old)
        if found := agreement(plant, known.first, learned):
            # A controller that is proven on a plant which is gone gives way to any.
            margin = -math.inf if found.moved else max(options.improvement, _BETTER)
            better = _better(old, found.logs, Coverage.after(old, in_use), margin, time_limit)
            if better is not None and _excites(plant, found, old, better.controller):
                better = None
    if better is not None:
        known = replace(known, controller=better.controller)
    return Lesson(pickle.dumps(known), None, sum(map(len, learned)), better)


def _samples_after(controller: Controller) -> int:
    steps = np.clip(_LASTING / (1 - controller.rate), _FEWEST, _MOST)
    return int(steps) * controller.tracking_law.stride


def _stretches(logs: list[Log], length: int) -> list[Log]:
    """Return the rows of ``logs`` in order, each once, in unbroken stretches of at most ``length``.

    The last has the latest row, and may yet grow.
    """
    time, lo, hi, u = (
        np.concatenate([getattr(log, name) for log in logs]) for name in ("time", "lo", "hi", "u")
    )
    rows = np.unique(time, return_index=True)[1]
    runs = np.split(rows, np.flatnonzero(np.diff(time[rows]) > 1.5 * (logs[0].dt or 1)) + 1)
    parts = [run[first : first + length] for run in runs for first in range(0, len(run), length)]
    return [replace(logs[0], time=time[k], lo=lo[k], hi=hi[k], u=u[k]) for k in parts]


def _excites(plant: RoughPlant, found: Agreement, old: Controller, new: Controller) -> bool:
    """Say whether the loop rings in the latest stretch, and ``new`` has a higher gain."""
    loops = plant.loops(found.latest, np.stack([old.K, new.K]))
    at = np.searchsorted(loops.grid.frequencies, loops.crossover.min())
    before, after = np.abs(np.diagonal(loops.law[:, 0, at], axis1=1, axis2=2))
    return bool(peaks(loops)[0] > _RINGS and (after > before).any())


def _better(
    old: Controller,
    logs: tuple[Log, ...],
    coverage: Coverage,
    margin: float,
    time_limit: float | None,
) -> Proven | None:
    given = old.assumptions
    assert given.structure is not None
    premises = replace(given.premises, orders=given.structure.orders)
    evidence = Evidence.of(logs, premises, old.setup.delay, {})
    request, deadline = (
        old.request or Request("response"),
        Stop(time_limit=time_limit).deadline(0.8),
    )

    def design(setup: Setup) -> Controller | None:
        sized = sized_for(evidence, setup)
        designer = FamilyDesigner(evidence, plants, old.rho, sized, request, deadline)
        return designer.better_than(old.K, margin)

    try:
        plants = plants_in(evidence)
        found = coverage.designed(design, old.setup)
    except Refusal:  # such samples are the monitor's to judge
        return None
    if found is None:
        return None
    found = coverage.widened(found, evidence, plants)
    # The setpoints that are in use must stay certified, unless they are so only on a plant that is
    # gone.
    (middle, half), (new_middle, new_half) = old.setpoints(old.setup), found.setpoints(found.setup)
    kept = (np.abs(middle - new_middle) + _KEPT * half <= new_half).all()
    return Proven(found, logs) if kept or not coverage.shortfall(found) or margin < 0 else None
