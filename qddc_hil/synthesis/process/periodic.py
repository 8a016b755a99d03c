"""Logs of a sine, a square wave or a relay, which show their plant at few frequencies.

Such an input is its own negative half a period later, so a plant with the other sign and that much
more delay answers it in the same way. A steady sine gives only one gain and one phase. All else
that its log shows is in how it starts.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.series import Series
from qddc_hil.data.plants.process_model import INTEGRATOR, Process, ringing
from qddc_hil.filters import moving_mean

PERIODIC = 0.6  # an input is periodic if this share of its power is at one frequency
SINE = 0.97  # it is a sine if this share is
_PERIODS = 4  # this many periods of a sine are fitted
_LEAST = 200  # and at least this many samples
# A start shows if the output strays from its steady sine by this many times what it does later.
_STARTS = 2.5
# A relay swings at about half a turn of lag, and surely at less than this.
_UNDER_A_RELAY = 1.3 * math.pi
# A resonance is near an input up to this multiple of its frequency.
_NEAR = 4.0
# A pair with less damping than this hardly decays.
_UNDAMPED = 0.02
# A drift can pass for a lag that is slower than this share of a sine's frequency.
_SLOWEST_SEEN = 1 / 3


def period_of(u: Array, share: float) -> float | None:
    """Return the period of ``u`` if it is one column with this share of its power in a sine."""
    power = np.abs(np.fft.rfft((u[:, 0] - u[:, 0].mean()) * np.hanning(len(u)))) ** 2
    peak = int(np.argmax(power))
    near = np.arange(max(peak - 3, 0), min(peak + 4, len(power)))
    if u.shape[1] > 1 or peak < 2 or not power[near].sum() > share * power.sum():
        return None
    period = float(len(u) * power[near].sum() / (near @ power[near]))
    # In a log of few moves, the bins near a peak span octaves. So one sine must fit it, too.
    first = u[: round(_PERIODS * period), 0]
    turns = 2 * math.pi * np.arange(len(first)) / period
    columns = np.column_stack([np.ones(len(first)), np.cos(turns), np.sin(turns)])
    left = first - columns @ np.linalg.lstsq(columns, first)[0]
    return period if left.var() < (1 - share) * first.var() else None


def periods_in(series: Series, spans: list[range], share: float) -> list[float]:
    """Return each span's period, or none at all unless every span has one."""
    found = [period_of(series.u[span.start : span.stop], share) for span in spans]
    return [] if None in found else list(filter(None, found))


def unrepeated(series: Series, span: range) -> range:
    """Return ``span``, or only its first periods if its input is a sine.

    A model could gain nothing from the rest but by passing a drift off as its own motion.
    """
    period = period_of(series.u[span.start : span.stop], SINE)
    return span[: max(round(_PERIODS * period), _LEAST)] if period else span


def fundamental(u: Array, period: float) -> Array:
    """Return the part of ``u`` near its ``period``, and the same a quarter of a period later."""
    near = np.abs(np.fft.fftfreq(len(u)) * period - 1) < 0.3
    turning = np.fft.ifft(np.fft.fft(u) * near)
    return np.array([turning.real, turning.imag])


def starts_differently(y: Array, period: float) -> bool:
    """Say whether ``y`` begins unlike the steady answer to a sine that it goes on to be."""
    strays = _strays(y, period)
    return strays[0] > _STARTS * float(np.median(strays[len(strays) // 2 :]))


def start_over_miss(y: Array, residual: Array, period: float) -> tuple[float, float]:
    """Return how much larger the start of ``y`` is than a model's miss there, and anywhere."""
    own, misses = _strays(y, period)[0], np.array(_strays(residual, period)) + 1e-300
    at_start = own / misses[0] if starts_differently(residual, period) else math.inf
    return at_start, own / misses.max()


def _strays(y: Array, period: float) -> list[float]:
    """Return how far ``y`` strays in each period from the steady answer of its later part."""
    turns = 2 * math.pi * np.arange(len(y)) / period
    later = slice(min(round(2 * period), len(y) // 2), None)
    # A steady answer has harmonics if the plant bends, and may drift in its level and its phase.
    phases = np.column_stack([np.cos(turns), np.sin(turns)])
    waves = [np.sin(count * turns + shift) for count in (1, 2, 3) for shift in (0, math.pi / 2)]
    slowly = np.linspace(-1, 1, len(y))
    columns = np.column_stack([np.ones(len(y)), slowly, *waves, phases * slowly[:, None]])
    left = y - columns @ np.linalg.lstsq(columns[later], y[later])[0]
    rows = max(round(period / 40), 1)
    means = moving_mean(left, rows)[rows - 1 :]
    parts = np.array_split(means, max(round(len(means) / period), 2))
    return [float(np.ptp(part)) for part in parts]


def is_harmonic(poles: NDArray[Any], period: float) -> bool:
    """Say whether a pair hardly decays, at a multiple of the input's frequency. That is how a
    linear model imitates a rig that is not linear.
    """
    multiples = poles.imag * period / (2 * math.pi)
    lasting = poles.imag * _UNDAMPED > -poles.real
    return bool((lasting & (np.abs(multiples - multiples.round()) < 0.1)).any())


def sign_in_doubt(plant: Process, period: float, sine: bool) -> bool:
    """Say whether ``plant`` may only be mimicking one of the other sign, at this ``period``.

    With too much lag, the other is the simpler. A resonance near the input can cancel half a turn.
    """
    lag = phase_lag(plant, period)
    near = bool((ringing(plant.poles, 2) < _NEAR * 2 * math.pi / period).any())
    mimics = lag < math.pi / 2 and near
    return mimics or lag > (math.pi if sine else _UNDER_A_RELAY)


def phase_lag(plant: Process, period: float) -> float:
    """Return by how many radians the output follows a held input that has this ``period``."""
    frequency = 2 * math.pi / period
    from_poles = float(np.angle(1j * frequency - plant.poles).sum())
    from_delay = frequency * float(plant.delays[0] + 0.5)
    return from_poles + from_delay - math.atan(frequency * plant.leads[0])


def look_alikes(plant: Process, period: float) -> list[Process]:
    """Return the hardest plants to control that answer a sine of this ``period`` in the same way.

    One has dead time for all but its main lag. If there is lag enough, the other integrates: only
    the start of the log speaks against that, and dry friction damps a start just as a lag does.
    """
    frequency = np.array([2 * math.pi / period])
    rates = [max(np.abs(plant.poles).min(), _SLOWEST_SEEN * frequency[0])]
    if phase_lag(plant, period) > math.pi / 2:
        rates.append(INTEGRATOR)
    found = []
    for rate in rates:
        lag = Process(np.array([1.0, rate]), np.sign(plant.gains), np.zeros(1), np.zeros(1))
        late = (phase_lag(plant, period) - phase_lag(lag, period)) / frequency
        sizes = np.abs(plant.response(frequency) / lag.response(frequency))[0]
        found.append(replace(lag.scaled(sizes), delays=np.maximum(late, 0.0)))
    return found
