"""How a setpoint enters the law: as fast as the inputs allow, with little overshoot.

The setpoint is smoothed by ``shaping``, and has a weight in the proportional term. Neither changes
the feedback, so neither touches the margins or the worst case.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.digits import round_down
from qddc_hil.synthesis.design.law_search import LawDesign
from qddc_hil.synthesis.loop.rehearsal import Stage
from qddc_hil.synthesis.loop.stack import PlantStack

_WEIGHTS = (0.0, 0.3, 0.55, 0.8, 1.1, 1.6)
# The shaping's time constants, over that of the loop's crossover.
_SMOOTHINGS = (0.0, 0.4, 0.9, 1.6, 2.6, 4.2)
# The best so far is then varied twice, by adding to its weight and multiplying its smoothing.
_NEARBY = (
    tuple(itertools.product((-0.25, 0.0, 0.25), (0.7, 0.85, 1.0, 1.15))),
    tuple(itertools.product((-0.12, 0.0, 0.12), (0.93, 1.0, 1.07))),
)
_FREE = 0.045  # this much overshoot of the best fit costs nothing
_FREE_FOR_OTHERS = 0.15  # this much overshoot of the other members costs nothing
_PRICE = 10.0  # each further 1% on the best fit costs as much as this many percent of error
_PRICE_FOR_OTHERS = 2.0  # the same on the other members
# A start from cold counts this much beside a usual step.
_COLD = 0.35


@dataclass(frozen=True, eq=False)
class Path:
    """A gain with its ``shaping``. ``cost`` is the logarithm of its error after a step and of its
    settling time, with a price on overshoot. ``travel`` is how far each input goes to and fro in
    that step, if nothing clamps.
    """

    K: Array
    shaping: float
    cost: float
    travel: Array


def paths_for(
    design: LawDesign, stage: Stage, plants: PlantStack, setpoint: Array, move: Array, cold: Array
) -> list[Path]:
    """Rate the ways to follow the usual ``move``, and a start from ``cold``. The best is first.

    ``plants`` has the best fit first, and then a few that differ from it.
    """
    start = _within_horizon(stage, plants.some([0]), design.K, cold, setpoint)
    ways = list(itertools.product(_WEIGHTS, _SMOOTHINGS))
    paths = _rated(design, stage, plants, setpoint, move, start, ways)
    for changes in _NEARBY:
        weight, smoothing = ways[int(np.argmin([path.cost for path in paths]))]
        nearby = [(max(weight + more, 0.0), max(smoothing, 0.2) * times) for more, times in changes]
        paths += _rated(design, stage, plants, setpoint, move, start, nearby)
        ways += nearby
    return sorted(paths, key=lambda path: path.cost)


def _rated(
    design: LawDesign,
    stage: Stage,
    plants: PlantStack,
    setpoint: Array,
    move: Array,
    start: Array,
    ways: Sequence[tuple[float, float]],
) -> list[Path]:
    """Rehearse each pair of a weight and a smoothing."""
    weights, smoothings = np.array(ways).T
    speed = float(design.crossover.min()) * design.shape.stride
    shapings = -np.expm1(-speed / np.maximum(smoothings, 1e-9))
    shapings = np.array([round_down(each, 3) for each in shapings.tolist()])
    gains = design.shape.gains(np.tile(design.point, (len(weights), 1)), weights)
    # Each way runs on each plant, and then on the best fit from cold, and for a tiny step.
    places = np.r_[np.arange(len(plants)), 0, 0]
    starts, targets = np.tile(setpoint, (2, len(places), 1))
    targets[:-2] += move
    starts[-2], targets[-1] = start, setpoint + 1e-6 * move
    runs = stage.run(
        plants.some(np.tile(places, len(gains))),
        np.repeat(gains, len(places), axis=0),
        np.repeat(shapings, len(places)),
        np.tile(starts, (len(gains), 1)),
        np.tile(targets, (len(gains), 1)),
    )
    errors = np.log(np.abs(runs.errors).sum(axis=(1, 2)) + 1e-9).reshape(len(gains), -1)
    errors = (errors + np.log(runs.settling + 1).reshape(errors.shape)) / 2
    overshoots = runs.overshoot.reshape(len(gains), -1)
    costs = (errors[:, 0] + _COLD * errors[:, -2]) / (1 + _COLD)
    costs += _PRICE * np.maximum(overshoots[:, [0, -2, -1]].max(axis=1) - _FREE, 0)
    costs += _PRICE_FOR_OTHERS * np.maximum(overshoots.max(axis=1) - _FREE_FOR_OTHERS, 0)
    tiny = runs.inputs[len(places) - 1 :: len(places)]
    resting = plants.some([0]).resting_inputs(setpoint[None])
    travels = 1e6 * np.abs(np.diff(tiny - resting, axis=1, prepend=0.0)).sum(axis=1)
    return list(
        map(Path, gains, shapings.tolist(), np.nan_to_num(costs, nan=1e9).tolist(), travels)
    )


def _within_horizon(
    stage: Stage, best: PlantStack, K: Array, cold: Array, setpoint: Array
) -> Array:
    """Return a start on the way from ``cold``, from which the loop arrives in the stage's time.

    Until it leaves its limit, an input does the same whatever the law.
    """
    short = replace(stage, steps=max(stage.steps // 4, 2))
    gone = 1 + short.run(best, K, 1.0, cold, setpoint).errors[0, -1].min()
    return np.asarray(setpoint + np.clip(gone, 0.02, 1.0) * (cold - setpoint))
