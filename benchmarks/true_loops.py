"""A true linear plant under a linear law, in frequency. Nothing here calls qddc-hil.

Frequencies are in radians per control step, and a law is (numerator, denominator) by lag.
"""

from __future__ import annotations

import numpy as np
from scipy import signal

from benchmarks.sensor_rigs import SensorRig

FREQUENCIES = np.geomspace(1e-5, np.pi, 1500)


def polynomials(rig: SensorRig) -> tuple[np.ndarray, np.ndarray]:
    """The sampled plant's numerator and denominator, by lag, with its dead time."""
    b, a, _ = signal.cont2discrete((rig.numerator, rig.denominator), rig.dt)
    return np.r_[np.zeros(round(rig.dead_time / rig.dt)), b[0]], a


def response(rig: SensorRig, stride: int, frequencies: np.ndarray = FREQUENCIES) -> np.ndarray:
    """From an input held for ``stride`` samples to the mean of as many readings, with aliases."""
    A, B, C, *_ = signal.cont2discrete(signal.tf2ss(rig.numerator, rig.denominator), rig.dt)
    z = np.exp(1j * (frequencies + 2 * np.pi * np.arange(stride)[:, None]) / stride)
    plain = (C @ np.linalg.solve(z[..., None, None] * np.eye(len(A)) - A, B))[..., 0, 0]
    window = (1 - z**-stride) / (1 - 1 / z) / stride
    return (plain * z ** -round(rig.dead_time / rig.dt) * window**2).sum(axis=0)


def law_of(K: np.ndarray, orders: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The feedback of Δu = Kx, for u = −law·y, with x as docs/response.md lays it out."""
    error = K[0]
    changes = K[1 : 1 + orders[0]]
    moves = K[1 + orders[0] : -2]
    numerator = -np.convolve(changes, [1, -1])
    numerator[0] -= error
    return numerator, np.convolve(np.r_[1, -moves], [1, -1])


def at(law, frequencies: np.ndarray = FREQUENCIES) -> np.ndarray:
    delay = np.exp(-1j * frequencies)
    return np.polyval(law[0][::-1], delay) / np.polyval(law[1][::-1], delay)


def is_stable(rig: SensorRig, loop: np.ndarray) -> bool:
    """Nyquist's criterion, for the gain around a loop with an integrator, at ``FREQUENCIES``."""
    poles = np.roots(rig.denominator)
    turn = np.diff(np.unwrap(np.angle(1 + loop))[[0, -1]])[0]
    wanted = np.pi * (poles.real > 1e-9).sum() + np.pi / 2 * (1 + (np.abs(poles) < 1e-9).sum())
    return bool(abs(turn - wanted) < np.pi / 2)


def peak_sensitivity(rig: SensorRig, controller) -> float:
    """That of one of qddc-hil's controllers on the true plant; infinite if it is unstable."""
    structure = controller.assumptions.structure
    loop = response(rig, structure.stride) * at(law_of(controller.K[0], structure.orders))
    return float(np.abs(1 / (1 + loop)).max()) if is_stable(rig, loop) else np.inf
