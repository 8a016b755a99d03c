"""The polytope of one row: it holds every θ that explains the samples."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.errors import InputError
from qddc_hil.synthesis.kernel.sets.chord import chord
from qddc_hil.synthesis.kernel.sets.first_bounds import first_bounds
from qddc_hil.synthesis.kernel.sets.frame import Empty, Unbounded
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.kernel.sets.polytope import Polytope
from qddc_hil.synthesis.kernel.sets.sample_bounds import Row, regressors
from qddc_hil.synthesis.solvers.highs import Indices

# Every round's polytope is valid, so these two trade only tightness for time: the most rounds, and
# the share of its height by which some chord must drop to earn another.
_MAX_ROUNDS = 40
_SETTLED = 0.01
# So many faces give a first box cheaply. It pays only where there are several times as many.
_SCREEN = 3000


def rows_of(data: Transitions, offset: bool, lower: Array, upper: Array) -> list[Row]:
    """Return what ``data`` say of each row, with its priors from ``lower`` and ``upper``."""
    columns = regressors(data, offset)
    return [
        Row(columns, data.radius, data.lo[:, i], data.hi[:, i], lower[i], upper[i])
        for i in range(len(lower))
    ]


def row_polytope(row: Row, noise: float) -> Polytope | None:
    """Tighten the chords until they settle. None means that there are no first bounds.

    Raises ``Empty`` or ``Unbounded``.
    """
    box = first_bounds(row, noise)
    if box is None:
        return None
    blurred = np.flatnonzero(row.radius.any(axis=0))
    lower, upper = row.lower.copy(), row.upper.copy()
    lower[blurred], upper[blurred] = box[0][blurred], box[1][blurred]
    if (lower > upper).any():
        raise Empty
    sag = chord(lower[blurred], upper[blurred])[1]
    for _ in range(_MAX_ROUNDS):
        # If the box holds every θ that fits, its chords hold for them. Then so does the polytope,
        # and so does its bounding box, from which the next chords are drawn.
        faces, limits, _ = row.faces(noise, lower, upper)
        polytope = _screened(faces, limits, lower, upper)
        lower[blurred], upper[blurred] = polytope.lower[blurred], polytope.upper[blurred]
        before, sag = sag, chord(lower[blurred], upper[blurred])[1]
        if (before - sag <= _SETTLED * before).all():
            break
    return polytope


def sample_faces(row: int, plants: PlantSet, data: Transitions) -> tuple[Array, Array, Indices]:
    """Return (faces, limits, samples): what ``data`` says about one row of ``plants``.

    Every plant in the set that explains the samples has faces @ θ ≤ limits. A sample gives one
    face for each finite end of its next state, and ``samples`` says which gave each.
    """
    if (data.x.shape[1], data.u.shape[1]) != (plants.n, plants.m):
        raise InputError(f"the plant set has {plants.n} states and {plants.m} inputs; these do not")
    given, box = plants.assumptions, (plants.rows[row].lower, plants.rows[row].upper)
    samples = Row(
        regressors(data, given.offset), data.radius, data.lo[:, row], data.hi[:, row], *box
    )
    return samples.faces(float(given.noise[row]), *box)


def _screened(faces: Array, limits: Array, lower: Array, upper: Array) -> Polytope:
    """Return the polytope. Of very many faces, a few first give a box that most never reach."""
    if len(faces) > 4 * _SCREEN:
        few = np.zeros(len(faces), dtype=bool)
        # Steps of the golden ratio fall in with no period that the excitation may have.
        few[(np.arange(_SCREEN) * (5**0.5 - 1) / 2 % 1 * len(faces)).astype(np.intp)] = True
        with suppress(Unbounded):
            return Polytope(faces[few], limits[few], lower, upper).cut(faces[~few], limits[~few])
    return Polytope(faces, limits, lower, upper)
