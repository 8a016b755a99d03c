"""From the best fit of each kind to all the models that the log cannot rule out."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.plants.process_model import Process
from qddc_hil.filters import moving_mean
from qddc_hil.synthesis.process.fit import Fit, fitted, polished
from qddc_hil.synthesis.process.input_shape import jumps

# A kind is ruled out if it has this much more deviance than the best fit.
_RULED_OUT = 15.0
# The ends of a confidence region are this many deviations from its middle.
DEVIATIONS = 3.5
_FARTHEST = 2.5  # no end is farther than this many units of a parameter
_NEGLIGIBLE = 0.004  # an axis of fewer units has no ends: it only adds to the doubt of the gain
_WIDE_OPEN = 1.0  # a parameter is wide open if its end is this many units away
_FAR_STEPS = 5  # it is then followed for this many steps
_RINGS = 0.3  # a pair rings below this damping
_LESS_DAMPED = 5  # less damping is then tried in this many steps
# Members are alike if their answers differ by this share, or by more in a family that is wide.
_ALIKE = 0.015
# With several inputs, the proof's work grows quickly with the members of each output.
_MOST_FOR_SEVERAL = 16
# In the fit to one half of the log, the other half's errors count by this factor.
_OTHER_HALF = 0.2
_FOLLOWS = 0.7  # the plain simulation's fit is believed if it follows this share of the log
_FOLLOWS_UNDER_FEEDBACK = 0.93  # the same under feedback, which biases it
_FAR_BETTER = 0.15  # it leads if it follows this much more than the best prediction's model


def members_of(fits: Sequence[Fit], plain: Fit, feedback: bool) -> list[Process]:
    """Return the family of one output, with its best fit first. ``fits`` has the best first.

    The ``plain`` fit of the whole simulation has the better lasting gain if the rig is not linear.
    Under ``feedback`` it is biased, by about as much as it misses.
    """
    best = fits[0]
    rivals = [fit for fit in fits if fit.deviance < best.deviance + _RULED_OUT]
    found = [*rivals, *_halves(best)]
    members = [fit.process() for fit in found]
    for fit in rivals:
        room = DEVIATIONS**2 - max(fit.deviance - best.deviance, 0.0)
        if room > 1:
            members += [end.process() for end in (*_ends(fit, room), *_far_ends(fit, room))]
    members += [*_gain_ends(best), *(fit.process() for fit in _least_damped(best))]
    if (averaged := best.problem.data.averaged) > 1:
        # Means of samples do not show what is quicker than they are, so no loop may rely on that.
        members.append(replace(members[0], delays=members[0].delays + averaged))
    if not best.kind.runs_away:
        unwhitened = replace(best.problem, whitened=False)
        own = fitted(unwhitened, best.kind, best.parameters)
        plain = min(plain, polished(own, 4), key=lambda fit: fit.plain_score)
        if plain.followed > (_FOLLOWS_UNDER_FEEDBACK if feedback else _FOLLOWS):
            far_better = plain.followed > own.followed + _FAR_BETTER
            members.insert(0 if far_better else len(members), plain.process())
    return _thinned(members, best)


def _thinned(members: Sequence[Process], best: Fit) -> list[Process]:
    """Leave out each member that answers almost as another does, wherever a loop could tell."""
    data = best.problem.data
    frequencies = np.geomspace(1 / data.longest, min(20 / best.quickness, 3.0), 40) / data.averaged
    answers = np.array([member.response(frequencies)[:, : len(data.driven)] for member in members])
    sizes = np.abs(answers[0]).max(axis=1)
    # Below this share of its size at the plant's own speed, an answer is out of any loop's reach.
    least = 0.1 * np.interp(1 / best.quickness / data.averaged, frequencies, sizes)
    relative = (answers / np.maximum(sizes, least)[:, None]).reshape(len(members), -1)
    kept, distances = [0], np.abs(relative - relative[0]).max(axis=1)
    while distances.max() > _ALIKE * max(1.0, np.abs(relative[kept] - relative[0]).max() / 0.15):
        if len(kept) >= _MOST_FOR_SEVERAL and len(data.driven) > 1:
            break
        kept.append(int(np.argmax(distances)))
        distances = np.minimum(distances, np.abs(relative - relative[kept[-1]]).max(axis=1))
    return [members[index] for index in sorted(kept)]


def _halves(fit: Fit) -> Iterator[Fit]:
    """Yield the fits to each half of the log in time, and to its upper and its lower outputs.

    They turn drift, and whatever is not linear, into a spread of plants.
    """
    problem, data = fit.problem, fit.problem.data
    early = np.cumsum(data.live) <= data.count / 2
    # Earlier readings choose the rows, since a row's own noise must not decide its weight.
    level = np.roll(moving_mean(data.y, 4), 1)
    upper = level > np.median(level[data.live > 0])
    for half in (early, ~early, upper, ~upper):
        part = replace(problem, data=data.weighted(np.where(half, 1.0, _OTHER_HALF)))
        yield polished(fit.on(part), 3)


def _ends(fit: Fit, room: float) -> Iterator[Fit]:
    """Yield both ends of each axis of the region whose deviance is within ``room`` of the fit's."""
    curvatures, axes = np.linalg.eigh(fit.curvature())
    lengths = np.sqrt(room / np.maximum(curvatures, room / _FARTHEST**2))
    for index in np.flatnonzero(lengths > _NEGLIGIBLE).tolist():
        # The region may bend, so the shorter axes are set right again along the way.
        shorter = axes[:, index + 1 :]
        across = shorter / np.maximum(curvatures[index + 1 :], 1.0) @ shorter.T
        for sign in (1, -1):
            if end := _end(fit, sign * lengths[index] * axes[:, index], across, room):
                yield end


def _end(fit: Fit, step: Array, across: Array, room: float) -> Fit | None:
    for _ in range(4):
        end = fit.moved(step)
        if end.deviance > fit.deviance + 1.5 * room and across.any():
            righted = end.moved(np.clip(-across @ fit.gradient(end), -1, 1))
            end = min(end, righted, key=lambda each: each.deviance)
        excess = (end.deviance - fit.deviance) / room
        if excess < 1.5:
            return end
        step = step * max(1 / math.sqrt(excess), 0.3)
    return None


def _far_ends(fit: Fit, room: float) -> Iterator[Fit]:
    """Yield the fits with the fastest first pole and the longest dead time that the region holds.

    Where a log leaves those wide open, the region is a bent valley that no straight axis follows.
    """
    curvature = fit.curvature()
    deviations = np.sqrt(np.linalg.inv(curvature + 1e-2 * np.eye(len(curvature))).diagonal())
    for index in (0, fit.kind.order):
        if fit.kind.zero or DEVIATIONS * deviations[index] < _WIDE_OPEN:
            continue
        end, step = fit, min(math.sqrt(room) * deviations[index], 1.0)
        for _ in range(_FAR_STEPS):
            trial = polished(end.moved(step * np.eye(len(curvature))[index]), 3, index)
            if trial.deviance < fit.deviance + 1.2 * room:
                end = trial
            else:
                step /= 2
        if end is not fit:
            yield end


def _least_damped(fit: Fit) -> Iterator[Fit]:
    """Yield, for each pair that rings, the fit with the least damping that the data allow.

    Once a resonance is known to be there, its being unusual is no reason to hope that it is mild.
    Inputs that never jump show it only from below, which says little of its damping.
    """
    data = fit.problem.data
    excited = any(jumps(np.where(data.live > 0, u, np.nan)) for u in data.driven)
    for index in range(len(fit.parameters))[fit.kind.dampings]:
        if math.exp(fit.parameters[index]) >= _RINGS:
            continue
        end, step = fit, -np.eye(len(fit.parameters))[index] / 2
        for _ in range(_LESS_DAMPED):
            trial = polished(end.moved(step), 3, index) if excited else end.moved(step)
            if excited and trial.misfit > fit.misfit + DEVIATIONS**2:
                break
            end = trial
        yield end


def _gain_ends(fit: Fit) -> list[Process]:
    """Return the best fit with each gain at both ends of its own interval."""
    deviations = DEVIATIONS * np.sqrt(np.abs(fit.gain_covariance().diagonal()))
    best, gains = fit.process(), fit.solution.gains
    shares = np.diag(deviations / (np.abs(gains) + 1e-300))
    return [best.scaled(1 + sign * share) for share in shares for sign in (1, -1)]
