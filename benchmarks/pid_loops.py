"""A firmware's law on a true plant: margins from its measured response, and runs in time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from benchmarks import true_loops
from benchmarks.sensor_rigs import SensorRig, Simulation

FREQUENCIES = np.geomspace(1e-7, np.pi, 4000)  # in radians per period
_TRANSIENT = 300  # periods, after which a law's answer to a step is a straight line
_ALIASES = 60


def measured_response(law, limits, setpoint: float, rises: bool) -> np.ndarray:
    """C of u = −C·y, from the running law's answer to a step of its reading."""
    law.exact, (low, high) = True, limits
    error, sign = 1e-3, 1 if rises else -1
    # Work the integral to mid-range, with errors that move the input by little at a time.
    for _ in range(3000):
        rest = [law(setpoint, setpoint) for _ in range(_TRANSIENT)][-1]
        missing = ((low + high) / 2 - rest) / (high - low)
        if abs(missing) < 0.2:
            break
        pushed = [law(setpoint - sign * np.sign(missing) * error, setpoint) for _ in range(600)]
        error = min(2 * error, 5.0) if np.ptp([rest, *pushed]) < 0.1 * (high - low) else error / 2
    else:
        raise RuntimeError("the law's input never left its limit")
    size = 1e-6
    while True:
        answer = np.array([law(setpoint + size, setpoint) for _ in range(_TRANSIENT + 100)]) - rest
        if np.abs(answer).max() > 0.01 * (high - low) or size > 1:
            break
        rest = [law(setpoint, setpoint) for _ in range(_TRANSIENT)][-1]
        size *= 4
    # The step as it was after rounding to a float of 32 bits, which is all that ESPHome sees.
    if hasattr(law, "KEYS"):
        size = float(np.float32(setpoint + size)) - float(np.float32(setpoint))
    slope = (answer[-1] - answer[_TRANSIENT - 1]) / 100
    pulses = np.diff(answer[:_TRANSIENT], prepend=0.0) - slope
    lag = np.exp(-1j * FREQUENCIES)
    return -(slope / (1 - lag) + np.polyval(pulses[::-1], lag)) / size


def held_response(rig: SensorRig, period: float) -> np.ndarray:
    """The true plant from an input that is held for ``period``, as the sum of its aliases."""
    turns = FREQUENCIES + 2 * np.pi * np.arange(-_ALIASES, _ALIASES + 1)[:, None]
    s = 1j * turns / period
    plant = np.polyval(rig.numerator, s) / np.polyval(rig.denominator, s)
    held = plant * np.exp(-s * rig.dead_time) / (1j * turns)
    return held.sum(axis=0) * (1 - np.exp(-1j * FREQUENCIES))


@dataclass(frozen=True)
class TrueMargins:
    """``gain`` is the least factor above 1 that puts the loop on the edge of stability."""

    stable: bool
    sensitivity: float
    gain: float
    delay: float


def true_margins(rig: SensorRig, response: np.ndarray, period: float) -> TrueMargins:
    L = response * held_response(rig, period)
    crossed = np.r_[L.real[:-1][np.diff(np.sign(L.imag)) != 0], L.real[-1]]
    nearest = crossed[(crossed < 0) & (crossed > -1)]
    at_one = np.flatnonzero(np.diff(np.sign(np.abs(L) - 1)))
    delays = np.angle(-L[at_one]) % (2 * np.pi) / FREQUENCIES[at_one] * period
    return TrueMargins(
        true_loops.is_stable(rig, L),
        float(np.abs(1 / (1 + L)).max()),
        float(-1 / nearest.min()) if len(nearest) else np.inf,
        float(delays.min(initial=np.inf)),
    )


def run(rig: SensorRig, law, start: float, seconds: float, seed: int) -> np.ndarray:
    """The true output once per period, from rest at ``start``, with the sensor's noise."""
    parts = max(round(law.period / rig.dt), 1)
    plant = Simulation(replace(rig, dt=law.period / parts), np.random.default_rng([seed, 2]))
    plant.rest_at(start)
    outputs = np.empty(round(seconds / law.period))
    for step in range(len(outputs)):
        outputs[step], u = plant.y, law(plant.read(), rig.setpoint)
        for _ in range(parts):
            plant.apply(u)
    return outputs
