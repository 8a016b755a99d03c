"""Random rigs with the flaws that real ones have, logged in the ways that people log them."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from benchmarks import true_loops
from benchmarks.logged_rigs import SPAN, LoggedRig, converted, policy_for, random_plant
from benchmarks.sensor_rigs import SensorRig, Simulation

FAMILIES = {
    "lags": 0.45,
    "integrating": 0.1,
    "motor": 0.1,
    "oscillatory": 0.1,
    "inverse response": 0.1,
    "unstable": 0.15,
}
FLAWS = {"none": 0.36, "friction": 0.16, "play": 0.16, "curved valve": 0.16, "drift": 0.16}
MOVING = tuple(f"{law}, moving setpoint" for law in ("P", "PI", "PID"))
# These logs show only the controller, so they do not hold the information.
FIXED = tuple(f"{law}, fixed setpoint" for law in ("P", "PI", "PID"))
KINDS = ("random steps", "one step", "two levels", "a sine", "a relay", *MOVING, *FIXED)


def drawn(seed: int) -> tuple[LoggedRig, str]:
    """The rig of this seed with its log, and the name of its flaw."""
    rng = np.random.default_rng([seed, 16])
    family, flaw = (str(rng.choice(list(it), p=list(it.values()))) for it in (FAMILIES, FLAWS))
    kind = str(rng.choice(KINDS, p=np.r_[[0.11] * 8, [0.04] * 3]))
    if family == "unstable":  # nothing else holds it
        kind = FIXED[2] if kind in FIXED else MOVING[2]
    rig, gain, duration = _plant(family, rng)
    clean, rig = rig, _flawed(rig, family, flaw, rng)
    plant = Simulation(rig, rng)
    resting = plant.rest_at(rig.setpoint)
    if kind in (*MOVING, *FIXED):
        policy = _loop(kind, clean, family, gain, duration, resting, rng)
    else:
        policy = _open(
            kind, "integrating" if family == "motor" else family, rig, gain, duration, rng
        )
    y, u = np.zeros((2, rig.samples))
    for sample in range(rig.samples):
        y[sample] = plant.read()
        u[sample] = converted(resting + policy(sample, rig.setpoint - y[sample]), rig.limits)
        plant.apply(u[sample])
    if np.ptp(y) > 1e3 * rig.step:  # it fell while it was logged, and nobody would keep that log
        return drawn(seed + 1_000_000)
    return LoggedRig(family, kind, rig, duration, y, u), flaw


def _plant(family: str, rng: np.random.Generator) -> tuple[SensorRig, float, float]:
    like = {"motor": "integrating", "unstable": "lags"}.get(family, family)
    rig, gain, duration = random_plant(like, rng)
    rig = replace(rig, bend=0.0, samples=int(rng.integers(1000, 2501)))
    lag, dead_time = rng.uniform(5, 30), int(rng.integers(0, 4))
    if family == "motor":
        changes = {"numerator": (gain / lag,), "denominator": (lag, 1.0, 0.0)}
        return replace(rig, **changes, dead_time=dead_time), gain, 2 * lag + dead_time
    if family == "unstable":  # a reactor, or a pendulum
        other = lag * (1.0 if rng.random() < 0.5 else rng.uniform(0.1, 0.3))
        changes = {
            "numerator": (gain,),
            "denominator": tuple(np.convolve([2 * lag, -1], [2 * other, 1])),
        }
        rig = replace(rig, **changes, limits=(-SPAN / 2, SPAN / 2), setpoint=rig.rest)
        return (
            replace(rig, dead_time=min(dead_time, int(lag / 6)), amplitude=rig.amplitude / 2),
            gain,
            3 * lag,
        )
    return rig, gain, duration


def _flawed(rig: SensorRig, family: str, flaw: str, rng: np.random.Generator) -> SensorRig:
    low, high = rig.limits
    if flaw == "friction" and family == "motor":
        return replace(rig, friction=rng.uniform(0.01, 0.06) * SPAN)
    if flaw == "friction":  # a drive that goes both ways, and does nothing near zero
        rig = replace(
            rig, limits=(-SPAN / 2, SPAN / 2), setpoint=rig.rest + rig.step * (family == "lags")
        )
        return replace(rig, dead_band=rng.uniform(0.01, 0.06) * SPAN)
    if flaw == "play":
        return replace(rig, play=rng.uniform(0.005, 0.03) * SPAN)
    if flaw == "drift":
        return replace(rig, drift=rng.uniform(0.01, 0.05) * SPAN)
    if flaw == "curved valve":
        strength, shape = rng.uniform(1, 3), int(rng.integers(3))
        return replace(rig, curve=Valve(low, high, strength, shape))
    return rig


class Valve:
    """Equal percentage, quick opening, or an S. It has the same ends as a straight valve."""

    def __init__(self, low: float, high: float, strength: float, shape: int) -> None:
        self.low, self.high, self.strength, self.shape = low, high, strength, shape

    def __call__(self, u):
        x, k = (u - self.low) / (self.high - self.low), self.strength
        if self.shape == 2:
            share = 0.5 + np.tanh(k * (x - 0.5)) / 2 / np.tanh(k / 2)
        else:
            k *= 1 - 2 * self.shape
            share = np.expm1(k * x) / np.expm1(k)
        return self.low + share * (self.high - self.low)


def _open(kind, family, rig, gain, duration, rng):
    """Return the input's distance from rest, as a function of the sample and the error."""
    if kind in ("random steps", "a sine", "a relay"):
        return policy_for(kind, family, rig, gain, duration, rng)
    if kind == "two levels":
        steps = policy_for("random steps", family, rig, gain, duration, rng)
        return lambda sample, error: np.copysign(rig.amplitude, steps(sample, error))
    start = int(rng.integers(20, 200))
    size = rng.choice([-1, 1]) * rig.amplitude
    # An integrator would run away, so its step is taken back.
    end = start + 2 * duration if family == "integrating" else np.inf
    return lambda sample, error: size * (start <= sample < end)


def _loop(kind, rig, family, gain, duration, resting, rng):
    """Return a PID with a filter and anti-windup, tuned as cautiously as people do."""
    kp, ki, kd, pole = _rough_pid(rig, kind.split(",")[0], gain, duration, rng)
    low, high = np.array(rig.limits) - resting
    level = integral = slope = before = 0.0
    every, size = round(rng.uniform(2, 4) * duration), rig.amplitude * gain

    def law(sample, error):
        nonlocal level, integral, slope, before
        if kind in MOVING and sample % every == 10:
            level = rng.uniform(-1, 1) * size / (2 if family == "unstable" else 1)
        slope, before = pole * slope + (1 - pole) * (error - before), error
        wanted = kp * (error + level) + integral + kd * slope
        integral += ki * (error + level) * (low < wanted < high)
        return wanted

    return law


def _rough_pid(rig, law, gain, duration, rng):
    """The gains on a coarse grid with the most integral action, or gain, under a random Ms."""
    plant = true_loops.response(rig, 1)
    delay = np.exp(-1j * true_loops.FREQUENCIES)
    most, found = rng.uniform(1.3, 1.8), []
    times = {"P": [(np.inf, 0)], "PI": itertools.product((0.3, 0.7, 2, 6), [0])}
    times = times.get(law, itertools.product((0.7, 2, 6), (0.03, 0.1, 0.25, 0.5)))
    for (reset, rate), kp in itertools.product(times, np.geomspace(0.03, 6, 14) / gain):
        ki = kp / (reset * duration)
        kd = kp * rate * duration
        pole = np.exp(-1 / (1 + rate * duration / 8))
        pid = (
            kp
            + (ki + 1e-3 * kp * (not ki) / duration) / (1 - delay)
            + kd * (1 - pole) * (1 - delay) / (1 - pole * delay)
        )
        if true_loops.is_stable(rig, plant * pid):
            peak = np.abs(1 / (1 + plant * pid)).max()
            found.append((max(peak, most), -(ki or kp), kp, ki, kd, pole))
    return min(found, default=(0,) * 6)[2:]
