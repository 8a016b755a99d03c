"""All that a log says of its plant, before anything is known of the controller."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.series import Series
from qddc_hil.data.plants.process_model import Process
from qddc_hil.filters import convolved
from qddc_hil.synthesis.process.excerpt import (
    SHORTEST_PIECE,
    Excerpt,
    liveliest,
    unbroken,
)
from qddc_hil.synthesis.process.feedback import Feedback, restless
from qddc_hil.synthesis.process.fit import Fit, Problem
from qddc_hil.synthesis.process.input_shape import InputShape, ShapeSearch
from qddc_hil.synthesis.process.members import members_of
from qddc_hil.synthesis.process.periodic import SINE, look_alikes, periods_in, unrepeated
from qddc_hil.synthesis.process.residuals import Residual
from qddc_hil.synthesis.process.search import KindSearch
from qddc_hil.synthesis.process.sticking import breakaway

_ENOUGH_ROWS = 3000  # a log is averaged down towards this many rows
_MOST_ROWS = 12_000  # no fit takes more rows than this
# Averaging must leave this many rows in the time in which the plant answers.
_RESOLVING = 8
# The residual is looked at this many times more finely than the fit, to see the sensor's own noise.
_FINER = 4
# The kinds are searched for afresh once an input's shape has cut the errors' variance to this.
_TRANSFORMED = 0.7
_SAME_SIZE = 0.2  # a dead band within this share of the one that was found is no news


@dataclass(frozen=True, eq=False)
class Identified:
    """``members`` has each output's family with its best fit first, and ``fits`` each output's best
    model of every kind. Their inputs are the logged ones, through ``shapes``.
    ``sines`` has the period of each unbroken span if the input is a sine, and is otherwise empty.

    The members have the disturbances of ``series`` at their usual values. ``disturbed`` are the
    same members with those as further inputs.
    """

    series: Series
    shapes: tuple[InputShape, ...]
    fits: tuple[tuple[Fit, ...], ...]
    members: tuple[tuple[Process, ...], ...]
    residuals: tuple[Residual, ...]
    sines: tuple[float, ...]
    disturbed: tuple[tuple[Process, ...], ...]

    @property
    def best(self) -> tuple[Process, ...]:
        """Each output's best fit."""
        return tuple(row[0] for row in self.members)

    @property
    def unstable(self) -> bool:
        """Whether any best fit is."""
        return any((row.poles.real > 0).any() for row in self.best)


def unheard(doing: str) -> None:
    """Take a report of progress that nobody asked for."""


def identified(
    series: Series,
    radii: Sequence[float],
    feedback: Sequence[Feedback],
    sides: bool,
    progress: Callable[[str], None],
) -> Identified:
    """Find the plant, for sensors that read to within ``radii``. With ``sides``, a signed input
    may have a gain for each.
    """
    searches, shapes, u = [], [], series.u.copy()
    sines = tuple(periods_in(series.joined(), unbroken(series), SINE))
    closed = any(each.present for each in feedback)
    steered = (closed or restless(series)) and not sines
    for j, (name, radius) in enumerate(zip(series.outputs, radii, strict=True)):
        progress(f"fitting models to {name}")
        search = at_its_own_rate(series, j, radius, steered)
        search.enrich()
        for k in (0, 1) if series.split else (j,):
            if k > j:
                _with_inputs(search, replace(series, u=u))
            search, shaping = _shaped(series, k, search, sides)
            shapes.append(shaping.shape)
            u[:, k] = np.where(np.isnan(u[:, k]), np.nan, shaping.acting(shapes[-1]))
        searches.append(search)
    acting, fits, members = replace(series, u=u), [], []
    for j, (name, search) in enumerate(zip(series.outputs, searches, strict=True)):
        progress(f"finding all the plants that {name} allows")
        _with_inputs(search, acting)
        search.try_integrator()
        fits.append(tuple(search.fits))
        found = members_of([*search.fits, *search.doubtful()], search.plain, closed)
        if sines:
            found += look_alikes(found[0], min(sines))
        members.append(_with_loads(found, acting, j, search.problem.data.averaged))
    residuals = tuple(
        Residual(row[0], acting, j, radius, max(kinds[0].problem.data.averaged // _FINER, 1))
        for j, (row, kinds, radius) in enumerate(zip(members, fits, radii, strict=True))
    )
    usual = usual_values(series)
    calm = tuple(tuple(_at_rest(member, usual) for member in row) for row in members)
    return Identified(series, tuple(shapes), tuple(fits), calm, residuals, sines, tuple(members))


def usual_values(series: Series) -> Array:
    """Return the mean of each disturbance."""
    return np.asarray(series.measured[np.isfinite(series.y[:, 0])].mean(axis=0))


def _at_rest(member: Process, measured: Array) -> Process:
    """Return ``member`` with its last inputs held at these values."""
    driven = len(member.gains) - len(measured)
    load = member.load + float(member.gains[driven:] @ measured)
    return replace(member.through(slice(driven)), load=load)


def at_its_own_rate(series: Series, output: int, radius: float, steered: bool) -> KindSearch:
    """Return the simple fits, on means of samples only if the plant is far slower than those.

    Under feedback a mean ties the input to its own row's noise, which pulls a fit towards the
    inverse of the controller. So the means are made finer until the plant's answer is resolved.
    """
    averaged = max(sum(map(len, unbroken(series))) // _ENOUGH_ROWS, 1)
    while True:
        spans = unbroken(series, SHORTEST_PIECE * averaged + 2 * (averaged - 1))
        if 2 * sum(map(len, spans)) < sum(map(len, unbroken(series))):
            averaged //= 2
            continue
        spans = [unrepeated(series.joined(), span) for span in spans]
        spans = liveliest(series, spans, _MOST_ROWS * averaged)
        data = Excerpt.of(series, output, radius, spans, averaged)
        unlike = len(data.u) > len(series.outputs)
        search = KindSearch(Problem.of(replace(data, under_feedback=steered)), unlike)
        rows = min(search.fits[0].quickness, search.plain.quickness) - 1
        if averaged == 1 or rows >= _RESOLVING:
            return search
        averaged = max(int(averaged * rows / _RESOLVING / 1.5), 1)


def _shaped(
    series: Series, k: int, search: KindSearch, sides: bool
) -> tuple[KindSearch, ShapeSearch]:
    """Return the fits, and the finished search for what input ``k`` goes through.

    Under slow ramps, a noise model or a rich kind can take up all that a motor's sticking leaves.
    So a dead band that a plain regression shows gets fits of its own, and may win.
    """
    shaping = ShapeSearch(series, k, search.fits[0], sides)
    shape, data = shaping.found(), search.problem.data
    plain = InputShape.plain(series.u[:, k])
    if plain.neutral or not (size := breakaway(data, k, 2 * shaping.evident)):
        return search, shaping
    if abs(shape.dead_band + shape.friction - size) < _SAME_SIZE * size:
        return search, shaping
    sticking = replace(plain, dead_band=size)
    u = data.u.copy()
    u[k] = data.as_inputs(shaping.acting(sticking))
    other = KindSearch(Problem.of(replace(data, u=u)), search.unlike)
    other.enrich()
    if other.fits[0].score > shaping.fit.score - 2 * shaping.evident:
        return search, shaping
    again = ShapeSearch(series, k, other.fits[0], sides, sticking)
    again.found()
    return other, again


def _with_inputs(search: KindSearch, acting: Series) -> None:
    """Fit every kind again, to the inputs as they act."""
    data, before = search.problem.data, search.fits[0].variance
    u = data.as_inputs(acting.causes.T)
    if np.allclose(u, data.u, rtol=0, atol=1e-9 * np.ptp(data.driven)):
        return
    problem = Problem.of(replace(data, u=u))
    search.drive_by(problem)
    if search.fits[0].variance < _TRANSFORMED * before:
        search.absorb(KindSearch(problem, search.unlike))
        search.enrich()


def _with_loads(
    members: Sequence[Process], acting: Series, output: int, averaged: int
) -> tuple[Process, ...]:
    """Give each member the load that balances its equation over the first log."""
    spans = unbroken(acting)
    first = [span for span in spans if acting.stretch[span.start] == acting.stretch[spans[0].start]]
    span = max(first, key=len)[-_MOST_ROWS * averaged :]
    averaged = min(averaged, max(len(span) // SHORTEST_PIECE, 1))
    data = Excerpt.of(acting, output, 0.0, [span], averaged)
    y, u = data.y[data.pieces[0]], data.u[:, data.pieces[0]]
    loaded = []
    for member in members:
        A, B = member.sampled(averaged)
        left = convolved(y - y[0], A) - sum(map(convolved, u - u[:, :1], B))
        # A smooth window keeps the scatter of the first and the last readings out of the mean.
        mean = np.average(left, weights=_window(len(y), min(B.shape[1], len(y) // 2)))
        load = mean / member.per_step(averaged) - member.imbalance(y[0], u[:, 0])
        loaded.append(replace(member, load=float(load)))
    return tuple(loaded)


def _window(count: int, skipped: int) -> Array:
    return np.asarray(np.r_[np.zeros(skipped), np.hanning(count - skipped) ** 2])
