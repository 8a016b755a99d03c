"""The test batch, after Åström and Hägglund (J. Process Control 14, 2004), as rigs to log."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import optimize

from benchmarks.sensor_rigs import SensorRig

_LONG = (0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200, 500)
_DELAYS = (0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_TENTHS = np.arange(1, 12) / 10
SAMPLES = 2500
# The samples in the period at which a plant lags by half a turn.
PER_PERIOD = 60


def plants() -> Iterator[tuple[str, str, list[float], list[list[float]], float]]:
    """Each plant's group, its name, its numerator, its denominator's factors and its dead time."""
    for T in _LONG:
        yield "e⁻ˢ/(1+sT)", f"T={T}", [1], [[T, 1]], 1
        yield "e⁻ˢ/(1+sT)²", f"T={T}", [1], [[T, 1]] * 2, 1
    for T in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10):
        yield "1/((1+s)(1+sT)²)", f"T={T}", [1], [[1, 1], [T, 1], [T, 1]], 0
    for n in range(3, 9):
        yield "1/(1+s)ⁿ", f"n={n}", [1], [[1, 1]] * n, 0
    for a in _TENTHS[:9]:
        yield "four lags in the ratio α", f"α={a}", [1], [[a**k, 1] for k in range(4)], 0
    for L in _DELAYS:
        yield "e⁻ᴸˢ/(s(1+s(1−L)))", f"L={L}", [1], [[1, 0], [1 - L, 1]], L
        for T in (1, 2, 5, 10):
            yield "T·e⁻ᴸˢ/((1+sT)(1+s(1−L)))", f"L={L}, T={T}", [T], [[T, 1], [1 - L, 1]], L
    for a in _TENTHS:
        yield "(1−αs)/(1+s)³", f"α={a}", [-a, 1], [[1, 1]] * 3, 0
    for T in _TENTHS[:10]:
        yield "1/((1+s)(1+1.4sT+(sT)²))", f"T={T}", [1], [[1, 1], [T * T, 1.4 * T, 1]], 0


def rig_of(numerator, factors, dead_time) -> tuple[SensorRig, float]:
    """Return the plant as a rig whose sample takes one second, and the samples that it answers in.

    The sensor has about a thousand steps over what the log covers, and scatters by one of them.
    """

    def lag(w):
        parts = [np.angle(np.polyval(each, 1j * w)) for each in factors]
        return w * dead_time + sum(parts) - np.angle(np.polyval(numerator, 1j * w)) - np.pi

    dt = 2 * np.pi / optimize.brentq(lag, 1e-3, 1e4) / PER_PERIOD
    if dead_time:
        dt = dead_time / max(round(dead_time / dt), 1)
    denominator = np.trim_zeros(reduce(np.convolve, factors), "f")

    def per_sample(polynomial):
        return tuple(np.array(polynomial) / dt ** np.arange(len(polynomial))[::-1])

    lags = [abs(each[-2] / (each[-1] or 1e-9)) / dt for each in factors]
    duration = min(sum(lags) + dead_time / dt, SAMPLES / 12)
    size = abs(
        np.polyval(numerator, 0.5j / duration / dt) / np.polyval(denominator, 0.5j / duration / dt)
    )
    resolution = float(f"{60 * size / 1000:.1g}")
    rig = SensorRig(
        per_sample(numerator),
        per_sample(denominator),
        dt=1.0,
        resolution=resolution,
        limits=(-50, 50),
        setpoint=0.0,
        step=10 * size,
        amplitude=30,
        hold=max(round(0.7 * duration), 10),
        samples=SAMPLES,
        dead_time=round(dead_time / dt),
        scatter=1.0,
    )
    return rig, duration
