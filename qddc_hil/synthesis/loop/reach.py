"""The setpoints that the inputs can hold, and that a loop gets to from cold."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.synthesis.loop.rehearsal import Runs, Stage
from qddc_hil.synthesis.loop.stack import PlantStack

# For rows of outputs, how near its limit the tightest input rests, as a share of its span.
Headroom = Callable[[Array], Array]

_SPARE_INPUT = 0.02  # a setpoint within reach leaves an input this share of its span
_BEYOND_DATA = 0.1  # it lies at most this share of the logged span beyond the data
# The way from the setpoint to an end is tried at these shares.
_SHARES = np.linspace(0, 1, 201)
_RETREATS = (1.0, 0.8, 0.6, 0.4, 0.2, 0.1)
# With more outputs than this, only some corners of their box are tried.
_ALL_CORNERS = 3


def near_data(logged: Array) -> Array:
    """Return each output's (low, high) that is in its ``logged`` range, or not far outside.

    An output that was never negative may be unable to be, as a level is.
    """
    wider = logged + _BEYOND_DATA * np.ptp(logged, axis=1, keepdims=True) * [-1, 1]
    return np.asarray(np.where(logged[:, :1] >= 0, np.maximum(wider, 0.0), wider))


def spanning(*boxes: Array) -> Array:
    """Return each output's least and greatest value, among boxes that have a row for each."""
    values = np.column_stack(boxes)
    return np.column_stack([values.min(axis=1), values.max(axis=1)])


def with_range(box: Array, setpoint: Array, span: Array) -> Array:
    """Return ``box``, widened to hold all that is within ``span`` of ``setpoint``."""
    return spanning(box, setpoint - span, setpoint + span)


def corners_of(box: Array) -> Array:
    """Return corners of a box that has one (low, high) for each output, as rows."""
    count = len(box)
    sides = np.array(list(itertools.product((0, 1), repeat=min(count, _ALL_CORNERS))))
    return np.asarray(box[np.arange(count), sides[:, np.arange(count) % sides.shape[1]]])


def holdable(headroom: Headroom, setpoint: Array, box: Array) -> Array:
    """Return the part of ``box`` around ``setpoint`` at whose corners the inputs can rest."""
    spare = min(_SPARE_INPUT, float(headroom(setpoint[None])[0])) - 1e-9

    def share_to(ends: Array) -> Array:
        ways = setpoint + _SHARES[:, None, None] * (ends - setpoint)
        held = headroom(ways.reshape(-1, len(setpoint))).reshape(ways.shape[:2]) >= spare
        return np.asarray(_SHARES[np.maximum(np.cumprod(held, axis=0).sum(axis=0) - 1, 0)])

    # Each output goes as far as it can alone, and then all draw in together.
    offsets = box - setpoint[:, None]
    alone = np.array([share_to(setpoint + np.diag(side)) for side in offsets.T]).T * offsets
    together = share_to(corners_of(setpoint[:, None] + alone)).min() if len(box) > 1 else 1.0
    return np.asarray(setpoint[:, None] + together * alone)


def far_from_data(logged: Array, limits: Array) -> Array:
    """Return the box in which a start from cold may lie: three times as wide as what was logged."""
    low, high = logged.T
    return np.column_stack([2 * low - high, 2 * high - low]).clip(limits[:, :1], limits[:, 1:])


def cold_start(stage: Stage, plants: PlantStack, setpoint: Array, box: Array) -> Array:
    """Return where the central plant rests on its safe inputs, kept inside ``box``.

    An unstable plant has no such rest, and starts at the setpoint.
    """
    best = plants.some([0])
    if np.abs(best.poles).max() > 1 + 1e-4:
        return setpoint
    A, B = (each[0].sum(axis=0) for each in best.terms)
    safe = np.array([actuator.safe_output for actuator in stage.actuators])
    push = B @ (safe - best.resting_inputs(setpoint[None])[0])
    rest = setpoint + np.linalg.lstsq((1 + 1e-13) * np.eye(len(A)) - A, push)[0]
    return np.asarray(np.clip(rest, box[:, 0], box[:, 1]))


def rehearsed_reach(
    stage: Stage,
    plants: PlantStack,
    K: Array,
    shaping: float,
    setpoint: Array,
    cold: Array,
    box: Array,
    limits: Array,
) -> Array:
    """Return the part of ``box`` whose ends each plant gets to from ``cold``, inside ``limits``."""
    offsets, left = box - setpoint[:, None], np.ones(2, dtype=bool)
    shares = np.zeros(2)
    for share in _RETREATS:
        targets = corners_of(setpoint[:, None] + share * offsets)
        runs = stage.run(
            plants.some(np.tile(np.arange(len(plants)), len(targets))),
            K,
            shaping,
            cold,
            np.repeat(targets, len(plants), axis=0),
        )
        arrived = _arrives(stage, runs, limits, np.ptp(box, axis=1))
        safe = arrived.reshape(len(targets), -1).all(axis=1)
        # One output has two ends of its own. Several share their corners.
        passed = left & (safe if len(box) == 1 else safe.all())
        shares[passed], left = share, left & ~passed
        if not left.any():
            break
    return np.asarray(setpoint[:, None] + shares * offsets)


def _arrives(stage: Stage, runs: Runs, limits: Array, widths: Array) -> Array:
    """Say of each run whether it stays inside the limits, and has arrived or is closing in."""
    low = np.minimum(limits[:, 0], runs.start)
    high = np.maximum(limits[:, 1], runs.start)
    inside = (runs.outputs.min(axis=1) >= low) & (runs.outputs.max(axis=1) <= high)
    first, middle, last = (part.max(axis=1) for part in np.array_split(runs.distances, 3, axis=1))
    closing = (last <= middle * (1 + 1e-6)) & (middle <= first * (1 + 1e-6))
    at_ends = np.isclose(runs.inputs[:, -1, :, None], [(it.low, it.high) for it in stage.actuators])
    pinned = at_ends.sum(axis=(1, 2))[:, None] > 0
    # A plant with too little gain for a setpoint waits short of it, at a limit.
    calm = closing & ((last < 0.7 * middle) | pinned)
    waiting = pinned & (last < 2 * widths) & (last - middle < middle - first)
    return np.asarray((inside & (calm | waiting | (last < 0.03 * widths))).all(axis=1))
