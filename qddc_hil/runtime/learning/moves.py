"""Learning for a law with integral action, from what follows each move of its setpoint.

A loop at rest shows only its noise, fed back, and a fit to that drifts toward the inverse of the
controller. So only the steps around a move are kept, each stretch with a load of its own.
"""

from __future__ import annotations

import pickle
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.request import Request
from qddc_hil.data.log import Log
from qddc_hil.data.series import digest_of
from qddc_hil.drivers.rig import Sample
from qddc_hil.errors import Refusal
from qddc_hil.runtime.deployment import Proven
from qddc_hil.runtime.learning.lesson import Lesson
from qddc_hil.runtime.run_options import LearningOptions
from qddc_hil.synthesis.design.family_design import FamilyDesigner
from qddc_hil.synthesis.design.tracking_setup import sized_for
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.process.findings import plants_in
from qddc_hil.synthesis.stop import Stop

# The control steps that are kept after a move: this many time constants of the proven rate, within
# those two numbers. Before it, and for a stretch to count, these shares of them.
_LASTING, _FEWEST, _MOST = 3.0, 30, 600
_BEFORE, _SHORTEST = 0.4, 2 / 3
# A setpoint has moved once it is this many worst cases away from where it last did, or else that
# share of the logged span.
_MOVE, _LARGE_MOVE = 2.0, 0.03
_MOST_STRETCHES = 24
# A new gain must lower the design's cost, a logarithm, by at least this.
_BETTER = 0.02
# It must keep this share of the setpoints within reach.
_KEPT = 0.9


class MoveWatch:
    """Picks out the steps around each move of the setpoint."""

    def __init__(self, controller: Controller) -> None:
        self._after, self._move = _samples_after(controller), _MOVE * controller.accuracy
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
    """The controller in force, the ``first`` logs, and the stretches that were ``learned``."""

    controller: Controller
    first: tuple[Log, ...]
    learned: tuple[Log, ...] = ()


def study_moves(
    pickled: bytes, log: Log, options: LearningOptions, time_limit: float | None
) -> Lesson:
    """Add the stretches of ``log``, and look for a better gain with the same stride and orders."""
    known: TrackingKnowledge = pickle.loads(pickled)
    old = known.controller
    fresh = replace(log, states=known.first[0].states, inputs=known.first[0].inputs)
    known = replace(known, learned=_stretches([*known.learned, fresh])[-_MOST_STRETCHES:])
    shortest = _SHORTEST * _samples_after(old)
    logs = (*known.first, *(each for each in known.learned if len(each) >= shortest))
    better = None
    # A log whose delay is in its data has no common timing with ours, which hold what acted.
    if digest_of(logs) != old.assumptions.digest and not old.assumptions.reading.get("delay"):
        better = _better(old, logs, max(options.improvement, _BETTER), time_limit)
    if better is not None:
        known = replace(known, controller=better.controller)
    return Lesson(pickle.dumps(known), None, sum(map(len, logs)), better)


def _samples_after(controller: Controller) -> int:
    steps = np.clip(_LASTING / (1 - controller.rate), _FEWEST, _MOST)
    return int(steps) * controller.tracking_law.stride


def _stretches(logs: list[Log]) -> tuple[Log, ...]:
    """Return the rows of ``logs`` in order, each once, as one log for each unbroken stretch."""
    time, lo, hi, u = (
        np.concatenate([getattr(log, name) for log in logs]) for name in ("time", "lo", "hi", "u")
    )
    rows = np.unique(time, return_index=True)[1]
    parts = np.split(rows, np.flatnonzero(np.diff(time[rows]) > 1.5 * (logs[0].dt or 1)) + 1)
    return tuple(replace(logs[0], time=time[k], lo=lo[k], hi=hi[k], u=u[k]) for k in parts)


def _better(
    old: Controller, logs: tuple[Log, ...], margin: float, time_limit: float | None
) -> Proven | None:
    given = old.assumptions
    assert given.structure is not None
    premises = replace(given.premises, orders=given.structure.orders)
    evidence = Evidence.of(logs, premises, old.setup.delay, {})
    request, deadline = (
        old.request or Request("response"),
        Stop(time_limit=time_limit).deadline(0.8),
    )
    try:
        setup = sized_for(evidence, old.setup)
        designer = FamilyDesigner(evidence, plants_in(evidence), old.rho, setup, request, deadline)
        found = designer.better_than(old.K, margin)
    except Refusal:  # such samples are the monitor's to judge
        return None
    if found is None:
        return None
    # The setpoints that are in use must stay certified.
    (middle, half), (new_middle, new_half) = old.setpoints(old.setup), found.setpoints(found.setup)
    return (
        Proven(found, logs)
        if (np.abs(middle - new_middle) + _KEPT * half <= new_half).all()
        else None
    )
