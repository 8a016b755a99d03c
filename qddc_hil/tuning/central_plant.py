"""The best fit, or the centre of a stated set, in the terms that its owner knows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.systems import observed, signal_names
from qddc_hil.data.logs.series import Series
from qddc_hil.data.plants.process_model import Process
from qddc_hil.synthesis.loop.stack import PlantStack
from qddc_hil.synthesis.process.identified import Identified

_CARRIES = 0.03  # a pole counts if it carries this share of the step response
_QUICKEST = 0.05  # and if it outlasts a third of a step, which leaves this share
# Per sample, a faster pole of a fit is told as dead time.
_UNTOLD = 2.5
_PADE_ORDER = 6  # its phase is within a degree up to a whole turn of the dead time


@dataclass(frozen=True, eq=False)
class PlantFacts:
    """Times are in seconds, or in samples if the period is unknown.

    ``gain`` is outputs × inputs. For a plant with ``integrators``, it is per second to that power.
    ``oscillations`` holds pairs (period, damping ratio). An unstable pole has a negative time
    constant or damping. ``dead_time`` takes in any lags too short to tell apart, and is None for
    several outputs. ``zero`` is the T of a factor 1 + T·s, negative for an inverse response.

    The rest is known of a fitted plant only. ``fit`` is the share of each output's motion that it
    follows when it runs free. Each input's ``dead_band``, ``friction`` and ``play`` are
    half-widths, and ``below`` is its effect below zero as a share of that above.
    """

    gain: Array
    integrators: int
    time_constants: tuple[float, ...]
    oscillations: tuple[tuple[float, float], ...]
    dead_time: float | None
    zero: float | None = None
    fit: Array | None = None
    dead_band: Array | None = None
    friction: Array | None = None
    play: Array | None = None
    below: Array | None = None


def state_space(plants: PlantStack) -> tuple[Array, Array, Array]:
    """Return (A, B, C) of the first plant."""
    on_y, on_u = (each[0] for each in plants.terms)
    identity = np.eye(plants.inputs)[None]
    return observed(np.concatenate([identity, -on_y]), np.concatenate([0 * identity, on_u]))[:3]


def as_system(plants: PlantStack, stride: int, series: Series) -> Any:
    """Return the first plant as a python-control system, sampled once per control step."""
    import control

    dt = series.dt * stride if series.dt else True
    return control.ss(*state_space(plants), 0, dt, **_signals(series))


def as_continuous(plant: Sequence[Process], series: Series) -> Any:
    """Return ``plant`` as a python-control transfer function, with Padé's for its dead times."""
    import control

    numerators, denominators = [], []
    for row in (each.in_units_of(1 / (series.dt or 1)) for each in plant):
        delays = [control.pade(delay, _PADE_ORDER) for delay in row.delays.tolist()]
        paths = zip(row.gains, row.leads, delays, strict=True)
        numerators.append([gain * np.convolve([lead, 1], it[0]) for gain, lead, it in paths])
        denominators.append([np.convolve(row.denominator, it[1]) for it in delays])
    return control.tf(numerators, denominators, 0, **_signals(series))


def _signals(series: Series) -> dict[str, list[str]]:
    inputs = series.joined().inputs
    return {"outputs": signal_names(series.outputs), "inputs": signal_names(inputs)}


def facts_of_fit(found: Identified, plant: Sequence[Process]) -> PlantFacts:
    """Describe ``plant``. A pole far slower than the log is long is an integrator."""
    series, sample = found.series, found.series.dt or 1.0
    poles = np.concatenate([row.poles for row in plant])
    slow = np.abs(poles) < 0.2 / len(series)
    quick = np.abs(poles) > _UNTOLD
    gain = np.array([row.gains / row.denominator[-1] for row in plant])
    dead_time, zero, integrators = None, None, 0
    if len(plant) == 1:
        integrators = int(slow.sum())
        gain = plant[0].gains[None] / np.prod(-poles[~slow]).real / sample**integrators
        dead_time = float(plant[0].delays[0] - (1 / poles[quick]).sum().real) * sample
        zero = float(plant[0].leads[0]) * sample or None
    return PlantFacts(
        gain,
        integrators,
        *_lags_and_waves(poles[~quick & ~(slow & (len(plant) == 1))] / sample),
        dead_time,
        zero,
        np.array([each.simulated.fit for each in found.residuals]),
        *np.array([(it.dead_band, it.friction, it.play, it.below) for it in found.shapes]).T,
    )


def facts_of_set(plants: PlantStack, stride: int, series: Series) -> PlantFacts:
    """Describe the first of ``plants``, as far as its control steps show it."""
    (na, nb), count = plants.orders, plants.inputs
    sample = series.dt or 1.0
    period, steps = sample * stride, len(series) / stride
    A, B, C = state_space(plants)
    poles, vectors = np.linalg.eig(A)
    with np.errstate(all="ignore"):
        sizes = np.abs(C @ vectors).sum(axis=0) * np.abs(np.linalg.pinv(vectors) @ B).sum(axis=1)
        slow = np.abs(poles - 1) < 1 / steps
        shares = sizes / np.maximum(np.abs(1 - poles), 0.1)
        kept = (shares > _CARRIES * shares[np.abs(poles) > _QUICKEST].max(initial=0.0)) & ~slow
        kept &= (np.abs(poles) > _QUICKEST) & (np.abs(np.angle(poles)) < 0.75 * math.pi)
    dead_time, inputs = None, plants.rows[0, :, na * count : -1]
    if count == 1:
        gain = inputs.sum(keepdims=True) / np.prod(1 - poles[~slow]).real / period ** slow.sum()
        # What is left of the mean delay, besides the listed poles, the hold and the averaging.
        rest = poles[~kept & ~slow]
        delay = inputs[0] @ np.arange(1, nb + 1) / (inputs.sum() or 1.0)
        delay += (rest / (1 - rest)).sum().real
        dead_time = max(float(delay - (kept | slow).sum() / 2 - 1) * period + sample / 2, 0.0)
    else:
        gain = C @ np.linalg.lstsq(np.eye(len(A)) - A, B)[0]
    integrators = int(slow.sum()) if count == 1 else 0
    rates = np.log(poles[kept].astype(complex)) / period
    return PlantFacts(gain, integrators, *_lags_and_waves(rates), dead_time)


def _lags_and_waves(rates: Any) -> tuple[tuple[float, ...], tuple[tuple[float, float], ...]]:
    """Return the time constants of these poles, and the period and damping of those that ring."""
    lags = [-1 / s.real for s in rates.tolist() if abs(s.imag) <= 0.3 * abs(s.real)]
    ringing = [s for s in rates.tolist() if s.imag > 0.3 * abs(s.real)]
    waves = tuple((2 * math.pi / abs(s), -s.real / abs(s)) for s in ringing)
    return tuple(sorted(lags, key=abs, reverse=True)), waves
