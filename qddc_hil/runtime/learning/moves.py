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
from typing import Any

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.logs.log import Log
from qddc_hil.data.plants.assumptions import Premises
from qddc_hil.drivers.rig import RigInfo, Sample
from qddc_hil.errors import Refusal
from qddc_hil.runtime.collect import LogBuilder
from qddc_hil.runtime.coverage import Coverage
from qddc_hil.runtime.deployment import Proven
from qddc_hil.runtime.learning.agreement import Agreement, agreement
from qddc_hil.runtime.learning.lesson import Lesson
from qddc_hil.runtime.learning.watch import Watch
from qddc_hil.runtime.rough_plant import RoughPlant, peaks
from qddc_hil.runtime.run_options import LearningOptions
from qddc_hil.synthesis.design.family_design import FamilyDesigner
from qddc_hil.synthesis.design.tracking_setup import sized_for
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.process.findings import feedback_of, plants_in
from qddc_hil.synthesis.process.identified import Identified
from qddc_hil.synthesis.stop import Stop

# After a move, the steps of this many time constants of the proven rate are kept.
_LASTING = 5.0
# That is held between these numbers of control steps.
_FEWEST = 60
_MOST = 600
# In shares of that: the steps kept before a move, the fewest in a stretch, and the most.
_BEFORE = 0.4
_SHORTEST = 2 / 3
_LONGEST = 6
# A setpoint has moved once it is this many worst cases away from where it last did, or else that
# share of the logged span.
_MOVE = 2.0
_LARGE_MOVE = 0.03
# Only this many of the latest stretches are kept.
_MOST_STRETCHES = 24
# A new gain must lower the design's cost, a logarithm, by at least this.
_BETTER = 0.02
# It must keep this share of the setpoints within reach, and its worst case within that multiple.
_KEPT = 0.9
_WIDER = 1.25
# A move that is a log of its own has this many samples before it, and that many off the limits.
_LEAD = 10
_OF_A_MOVE = 60
# It goes with only so many stretches, since the fit looks for feedback only in its longest logs.
_BESIDE_A_MOVE = 5
# A loop rings if it magnifies some disturbance by more than this. A design allows 1.3 to 2.
_RINGS = 3.5


class MoveWatch(Watch):
    """Gathers the steps around each move of the setpoint into ``stretches``, which wait there."""

    def __init__(self, proven: Proven, info: RigInfo, options: LearningOptions) -> None:
        assert isinstance(proven.data, tuple)
        controller = proven.controller
        self.known = TrackingKnowledge(controller, proven.data)
        steps = np.clip(_LASTING / (1 - controller.rate), _FEWEST, _MOST)
        self._info, self._after = info, int(steps) * controller.law.stride
        self._law = controller.law
        self._before, self._move = round(_BEFORE * self._after), _MOVE * controller.accuracy
        if (logged := controller.assumptions.logged) is not None:
            self._move = np.minimum(self._move, _LARGE_MOVE * np.ptp(logged, axis=1))
        self.stretches: deque[Log] = deque(maxlen=_MOST_STRETCHES)
        self._steps: deque[tuple[Sample, Array]] = deque()
        self._anchor: Array | None = None
        self._left = 0

    def add(self, sample: Sample, u: Array, usable: bool, setpoint: Array, in_use: Array) -> None:
        """A step that is not ``usable`` ends a stretch."""
        self._in_use = in_use
        if self._anchor is None or (np.abs(setpoint - self._anchor) > self._move).any():
            if len(self._steps) > self._after + self._before:
                self._close(len(self._steps) - self._before)
            self._left = 0 if self._anchor is None else self._after
            self._anchor = setpoint
        if not usable:
            self._close(len(self._steps))
            return
        self._steps.append((sample, u))
        if not self._left:
            while len(self._steps) > self._before:
                self._steps.popleft()
            return
        # An input at its limit shows little, so the count waits until the move is through.
        inputs = zip(self._law.setup.actuators, self._law.drives.of(u).tolist(), strict=True)
        if all(actuator.headroom(value) > actuator.step / 2 for actuator, value in inputs):
            self._left -= 1
        if not self._left or len(self._steps) >= _LONGEST * self._after:
            self._close(len(self._steps))

    def task(self, knowledge: bytes) -> tuple[Any, ...]:
        stretches = list(self.stretches)
        self.stretches.clear()
        return (study_moves, knowledge, stretches, self._in_use) if stretches else ()

    def _close(self, count: int) -> None:
        """Make a stretch of the oldest steps, if they are enough."""
        steps = [self._steps.popleft() for _ in range(count)]
        if count >= _SHORTEST * self._after:
            builder = LogBuilder(self._info)
            for step in steps:
                builder.add(*step)
            self.stretches.append(builder.log())


@dataclass(frozen=True, eq=False)
class TrackingKnowledge:
    """The controller in force, its ``first`` logs if it has kept them, and those ``learned``."""

    controller: Controller
    first: tuple[Log, ...]
    learned: tuple[Log, ...] = ()


def study_moves(
    pickled: bytes,
    stretches: list[Log],
    in_use: Array,
    options: LearningOptions,
    time_limit: float | None,
) -> Lesson:
    """Add these ``stretches``, and look for a better gain with the same stride and orders."""
    known: TrackingKnowledge = pickle.loads(pickled)
    old, plant, better = known.controller, RoughPlant(known.controller), None
    named = (*known.first, *known.learned)[0]
    names: dict[str, Any] = {
        key: getattr(named, key) for key in ("states", "inputs", "disturbances")
    }
    # A rig may measure disturbances that the controller's own logs lack.
    kept = (replace(log, u=log.u[:, : len(named.inputs)], **names) for log in stretches)
    learned = (*known.learned, *kept)[-_MOST_STRETCHES:]
    # A log whose delay is in its data has no common timing with ours, which hold what acted.
    found = None if old.assumptions.reading.get("delay") else agreement(plant, known.first, learned)
    if found is not None:
        # A controller that is proven on a plant which is gone need not be bettered.
        margin = -math.inf if found.moved else max(options.improvement, _BETTER)
        coverage = Coverage.after(old, in_use)
        if offer := _designed(old, found.logs, coverage, margin, time_limit):
            new = offer.controller
            wanted = found.moved or _no_worse(new, old, coverage)
            if wanted and not (coverage.suspect(new) or _excites(plant, found, old, new)):
                first = tuple(log for log in known.first if any(log is it for it in found.logs))
                known, better = TrackingKnowledge(new, first), offer
    known = replace(known, learned=learned)
    return Lesson(pickle.dumps(known), None, sum(map(len, learned)), better)


def _no_worse(new: Controller, old: Controller, coverage: Coverage) -> bool:
    """Say whether ``new`` keeps about the worst case of ``old``, and its setpoints."""
    (middle, half), (new_middle, new_half) = old.setpoints(old.setup), new.setpoints(new.setup)
    kept = (np.abs(middle - new_middle) + _KEPT * half <= new_half).all()
    covered = not coverage.shortfall(new) or bool(coverage.shortfall(old))
    return bool(kept and covered and (new.accuracy <= _WIDER * old.accuracy).all())


def _excites(plant: RoughPlant, found: Agreement, old: Controller, new: Controller) -> bool:
    """Say whether the loop rings in the latest stretch, and ``new`` has a higher gain."""
    loops = plant.loops(found.latest, np.stack([old.K, new.K]))
    at = np.searchsorted(loops.grid.frequencies, loops.crossover.min())
    before, after = np.abs(np.diagonal(loops.law[:, 0, at], axis1=1, axis2=2))
    return bool(peaks(loops)[0] > _RINGS and (after > before).any())


def _designed(
    old: Controller,
    logs: tuple[Log, ...],
    coverage: Coverage,
    margin: float,
    time_limit: float | None,
) -> Proven | None:
    """Return a design whose cost is lower than that of ``old`` by ``margin``, if there is one."""
    premises = replace(old.assumptions.premises, orders=old.tracking_law.structure.orders)
    request = old.request or Request("response")
    deadline = Stop(time_limit=time_limit).deadline(0.8)

    def design(setup: Setup) -> Controller | None:
        sized = sized_for(evidence, setup)
        designer = FamilyDesigner(evidence, plants, old.rho, sized, request, deadline, old.drives)
        return designer.better_than(old.K, margin)

    try:
        evidence, plants = _plants_of(logs, premises, old)
        found = coverage.designed(design, old.setup)
    except Refusal:  # such samples are the monitor's to judge
        return None
    if found is None:
        return None
    return Proven(coverage.widened(found, evidence, plants), evidence.logs)


def _plants_of(
    logs: tuple[Log, ...], premises: Premises, old: Controller
) -> tuple[Evidence, Identified]:
    """Return the evidence with its plants, or raise ``Refusal``.

    A log does not hold its setpoint, so a move that only sends an input to its limit can pass for a
    loop that nothing moved. The fit goes by that impression only where it has much of the loop at
    rest. So the move of one stretch is then given as a log of its own.
    """
    evidence = Evidence.of(logs, premises, old.setup.delay, {})
    if any(each.alone for each in feedback_of(evidence.series)):
        *others, latest = logs[-_BESIDE_A_MOVE:]
        evidence = Evidence.of([*others, *_move_and_rest(latest)], premises, old.setup.delay, {})
    evidence = replace(evidence, sides=bool(old.request and old.request.undo))
    return evidence, plants_in(evidence)


def _move_and_rest(log: Log) -> list[Log]:
    """Return a few samples around the first large move of an input, and then those after them."""
    assert log.time is not None
    u = log.u[:, : log.driven]
    low, high = np.nanmin(u, axis=0), np.nanmax(u, axis=0)
    far = (np.abs(u - u[0]) > (high - low) / 4).any(axis=1)
    first = max(int(np.argmax(far)) - _LEAD, 0)
    free = ((u > low) & (u < high))[first:].any(axis=1)
    end = first + int(np.searchsorted(np.cumsum(free), _OF_A_MOVE))
    parts = [part for part in (slice(first, end), slice(end, None)) if len(log.time[part]) > _LEAD]
    return [replace(log, time=log.time[k], lo=log.lo[k], hi=log.hi[k], u=log.u[k]) for k in parts]
