"""From samples, or a known plant, to the set of every plant that is consistent with them."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import LARGEST, Array, channel_names, checked, per_channel
from qddc_hil.data.logs.log import Log, combine, locate
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.plants.assumptions import Assumptions, Premises, Prior
from qddc_hil.data.plants.model import Model, as_model
from qddc_hil.errors import InputError, Refusal
from qddc_hil.synthesis.kernel.sets.frame import Empty, Unbounded
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.kernel.sets.polytope import Polytope
from qddc_hil.synthesis.kernel.sets.row_polytope import row_polytope, rows_of, sample_faces
from qddc_hil.synthesis.kernel.sets.sample_bounds import Row
from qddc_hil.synthesis.plants.causes import (
    stop_cause,
    stop_note,
    thin_band,
    trace_text,
)
from qddc_hil.synthesis.plants.contradiction import contradiction
from qddc_hil.synthesis.plants.excitation import check_inputs, unexcited
from qddc_hil.synthesis.plants.lag import lags_of
from qddc_hil.synthesis.plants.least_noise import best_fit
from qddc_hil.synthesis.plants.noise_estimate import estimate_noise

MAX_CHANNELS = 100
MAX_NUMBERS = 50_000_000


def plant_set(
    source: Any,
    *,
    noise: ArrayLike | Literal["auto"] = 0.0,
    offset: bool = False,
    priors: Sequence[Prior] = (),
) -> PlantSet:
    """Return a set that holds every plant x⁺ = Ax + Bu (+ c) + w that could have given ``source``.

    Parameters
    ----------
    source : Transitions, Log, list of those, or known plant
        A known plant is anything that ``as_model`` takes.
    noise : float, array_like of shape (n,), or "auto"
        The bound on |w| in one control step, in the states' units. ``"auto"`` estimates it from the
        data, and the certificate then rests on that estimate.
    offset : bool
        Whether the plant has an unknown constant term c.
    priors : sequence of Prior
        Bounds on single entries. The row ``"*"`` stands for every state.

    Returns
    -------
    PlantSet
        Its ``center`` is one plant inside it: [A B], n × (n + m), followed by c if there is one.

    Raises
    ------
    Refusal
        If no plant fits or an estimate meets a bad reading ("contradictory"), and if the data leave
        some entry unbounded or are too few for an estimate ("unexciting").
    InputError
        If an argument is unusable.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> data = qddc.Transitions([[1.0], [0.0]], [[0.0], [1.0]], [[0.4], [1.9]], [[0.6], [2.1]])
    >>> qddc.plant_set(data).center.round(1).tolist()
    [[0.5, 2.0]]
    """
    return plants_under(Premises(noise, offset, priors), source)


def plants_under(premises: Premises, source: Any) -> PlantSet:
    """Return the plants that ``source`` allows, or ``source`` itself if it is such a set."""
    needs_data = premises.estimated or premises.offset or premises.priors
    if isinstance(source, PlantSet):
        if needs_data or np.any(premises.noise):
            raise InputError("a PlantSet has its noise, offset and priors: give them to plant_set")
        return source
    data = data_or_model(source)
    if isinstance(data, Model):
        if needs_data:
            raise InputError("an offset, priors and noise auto need data, not a known plant")
        return _known(data, premises.noise)
    _check_size(data)
    try:
        return _from_samples(premises, data)
    except Refusal as refusal:
        cause = stop_cause(data) if refusal.kind == "contradictory" else thin_band(data)
        if cause is None or "moves in the log" in str(refusal):
            raise
        raise Refusal(refusal.kind, f"{refusal} {cause}") from None


def _from_samples(premises: Premises, data: Transitions) -> PlantSet:
    noise, offset, priors = premises.noise, premises.offset, premises.priors
    estimated = premises.estimated
    n, notes = len(data.states), data.notes
    bounds = np.zeros(n) if estimated else _noise_bounds(noise, n)
    names = (*data.states, *data.inputs, "offset") if offset else (*data.states, *data.inputs)
    rows = rows_of(data, offset, *_prior_bounds(priors, data.states, names))
    check_inputs(data, rows)
    exceedance = None
    if estimated:
        estimate = estimate_noise(data, rows, offset)
        bounds, exceedance = checked("noise", estimate.bounds), estimate.exceedance
        notes += estimate.notes
        if stop := stop_note(data):
            notes += (stop,)
        elif (trace := lags_of(data).trace) is not None:
            notes += (f"{trace_text(data, trace)}, so no gain is certified on this estimate",)
    polytopes = []
    for row, state, bound in zip(rows, data.states, bounds.tolist(), strict=True):
        try:
            polytopes.append(witnessed_polytope(row, bound, names, state))
        except Empty:
            raise contradiction(data, rows, bounds, len(polytopes), offset) from None
    assumptions = Assumptions(
        states=data.states,
        inputs=data.inputs,
        noise=bounds,
        digest=data.digest,
        samples=len(data),
        noise_estimated=estimated,
        offset=offset,
        priors=tuple(priors),
        dt=data.dt,
        reading=data.reading,
        notes=notes,
        logged=_extent(data.x),
        exceedance=exceedance,
    )
    return PlantSet(
        tuple(polytopes), assumptions, data.u.mean(axis=0), data.sensors, data.delay, data
    )


def narrowed(plants: PlantSet, data: Transitions) -> PlantSet:
    """Return the plants in the set that explain ``data`` too, without starting over.

    The digest then covers the earlier digest and the new samples. Raises ``Refusal`` if the
    samples leave no plant. The noise bound stays, and so does its ``exceedance``: samples that
    are here because they fit the bound are no evidence of how often it is passed.
    """
    if not len(data):
        return plants
    given, rows = plants.assumptions, []
    for index, row in enumerate(plants.rows):
        faces, limits, samples = sample_faces(index, plants, data)
        try:
            rows.append(row.cut(faces, limits))
        except Empty as empty:
            new = samples[empty.faces[empty.faces >= len(row.faces)] - len(row.faces)]
            raise Refusal(
                "contradictory",
                f"no plant that fits the earlier data explains {given.states[index]} in the new "
                f"{locate(data, new)} with the noise bound {given.noise[index]:g}. The plant may "
                "have changed, or the bound is too small.",
            ) from None
    digest = hashlib.sha256(f"{given.digest}{data.digest}".encode()).hexdigest()
    count = given.samples + len(data)
    logged = None if given.logged is None else _extent(np.vstack([given.logged.T, data.x]))
    return replace(
        plants,
        rows=tuple(rows),
        assumptions=replace(given, digest=f"sha256:{digest}", samples=count, logged=logged),
        mean_input=(plants.mean_input * given.samples + data.u.sum(axis=0)) / count,
    )


def _extent(readings: Array) -> Array:
    return np.column_stack([readings.min(axis=0), readings.max(axis=0)])


def witnessed_polytope(row: Row, noise: float, names: Sequence[str], state: str) -> Polytope:
    """Return the row's polytope. Raises ``Empty`` unless a real plant fits."""
    try:
        polytope = row_polytope(row, noise)
    except Unbounded as unbounded:
        raise unexcited(row, names, state, unbounded.direction) from None
    if polytope is None:
        raise unexcited(row, names, state, None)
    # While a sign is open, the chords let through plants that do not fit, and perhaps only those.
    allowed = noise + row.tolerance(polytope.center)
    if row.misfit(polytope.center) > allowed and best_fit(row, allowed).noise > allowed:
        raise Empty
    return polytope


def data_or_model(source: Any) -> Transitions | Model:
    """Return the samples in ``source``, or else the known plant that it is."""
    parts = source if isinstance(source, list | tuple) else [source]
    if not all(isinstance(part, Transitions | Log) for part in parts):
        return as_model(source)
    return combine([part.transitions() if isinstance(part, Log) else part for part in parts])


def _check_size(data: Transitions) -> None:
    n, m = len(data.states), len(data.inputs)
    if not len(data):
        raise InputError("the data hold no samples")
    _check_channels(n, m)
    if len(data) * n * (n + m) > MAX_NUMBERS:
        raise InputError(
            f"at {n} states and {m} inputs the limit is {MAX_NUMBERS // (n * (n + m))} samples; "
            f"the data have {len(data)}"
        )
    values = np.hstack([data.x, data.u, data.lo, data.hi])
    for sample, column in np.argwhere(np.isfinite(values) & (np.abs(values) > LARGEST))[:1]:
        name = (data.states + data.inputs + data.states * 2)[column]
        raise InputError(
            f"sample {sample + 1} has {name} = {values[sample, column]:g}, past the limit of "
            f"{LARGEST:g}. If that marks an overload, declare the sensor's saturation"
        )


def _check_channels(n: int, m: int) -> None:
    if n + m > MAX_CHANNELS:
        raise InputError(f"{n} states and {m} inputs are past the limit of {MAX_CHANNELS} in all")


def _noise_bounds(noise: ArrayLike, n: int) -> Array:
    bounds = per_channel("noise", noise, n, nonnegative=True)
    if (bounds > LARGEST).any():
        raise InputError(f"a noise bound must not exceed {LARGEST:g}")
    return bounds


def _known(model: Model, noise: ArrayLike) -> PlantSet:
    n, m = model.B.shape
    _check_channels(n, m)
    matrix = np.hstack([model.A, model.B])
    if np.abs(matrix).max() > LARGEST:
        raise InputError(f"the model has an entry past the limit of {LARGEST:g}")
    digest = hashlib.sha256(f"{n} {m}".encode() + (matrix + 0.0).astype("<f8").tobytes())
    assumptions = Assumptions(
        states=channel_names("states", (), "x", n),
        inputs=channel_names("inputs", (), "u", m),
        noise=_noise_bounds(noise, n),
        digest=f"sha256:{digest.hexdigest()}",
        samples=0,
        dt=model.dt,
    )
    return PlantSet(tuple(map(Polytope.point, matrix)), assumptions, np.zeros(m))


def _prior_bounds(
    priors: Sequence[Prior], states: Sequence[str], names: Sequence[str]
) -> tuple[Array, Array]:
    lower = np.full((len(states), len(names)), -np.inf)
    upper = -lower
    for prior in priors:
        if not isinstance(prior, Prior):
            raise InputError(f"a prior is a Prior(row, column, low, high); got {prior!r}")
        which = f"the prior on {prior.row}:{prior.column}"
        if prior.row not in (*states, "*"):
            raise InputError(f"{which} must start with a state: {', '.join(states)}, or *")
        if names.count(prior.column) != 1:
            raise InputError(f"{which} must end with exactly one of {', '.join(names)}")
        low, high = checked(which, (prior.low, prior.high), (2,), allow_inf=True)
        rows = [prior.row in (state, "*") for state in states]
        entry = rows, names.index(prior.column)
        lower[entry], upper[entry] = np.maximum(lower[entry], low), np.minimum(upper[entry], high)
        if (lower > upper).any():
            raise InputError(f"{which} leaves no value: its low end is above a high end")
        if any(LARGEST < abs(end) < np.inf for end in (low, high)) or np.inf in (low, -high):
            raise InputError(f"{which} is past the limit of {LARGEST:g}")
    return lower, upper
