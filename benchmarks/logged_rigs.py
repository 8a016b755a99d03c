"""Random rigs with one sensor, each logged in one of five ways. A sample takes one second."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from benchmarks.sensor_rigs import SensorRig, Simulation

KINDS = ("random steps", "a few steps", "a sine", "a relay", "a PI loop")
FAMILIES = {"lags": 0.55, "integrating": 0.15, "oscillatory": 0.15, "inverse response": 0.15}
SPAN = 100.0  # of the input, from limit to limit
BITS = 10


@dataclass(frozen=True)
class LoggedRig:
    """A true plant and its log. ``duration`` is the sum of its lags and dead time, in samples."""

    family: str
    kind: str
    rig: SensorRig
    duration: float
    y: np.ndarray
    u: np.ndarray


def drawn(seed: int) -> LoggedRig:
    """The rig of this seed. The kinds of log take turns."""
    rng, kind = np.random.default_rng([seed, 12]), KINDS[seed % len(KINDS)]
    family = str(rng.choice(list(FAMILIES), p=list(FAMILIES.values())))
    rig, gain, duration = random_plant(family, rng)
    plant = Simulation(rig, rng)
    resting = plant.rest_at(rig.setpoint)
    policy = policy_for(kind, family, rig, gain, duration, rng)
    y, u = np.zeros((2, rig.samples))
    for sample in range(rig.samples):
        y[sample] = plant.read()
        u[sample] = converted(resting + policy(sample, rig.setpoint - y[sample]), rig.limits)
        plant.apply(u[sample])
    count = rng.integers(2, 6)
    jumps = rng.choice([-1, 1], count) * rng.uniform(0.1, 0.6, count) * np.ptp(y)
    y[rng.choice(rig.samples, count, replace=False)] += (
        np.round(jumps / rig.resolution) * rig.resolution
    )
    return LoggedRig(family, kind, rig, duration, y, u)


def converted(u: float, limits: tuple[float, float]) -> float:
    """What the DAC makes of a command."""
    low, high = limits
    step = (high - low) / (2**BITS - 1)
    return low + round((min(max(u, low), high) - low) / step) * step


def random_plant(family: str, rng: np.random.Generator) -> tuple[SensorRig, float, float]:
    """Return a rig, its gain and its duration. An integrator's gain is over its first lag."""

    def spread(low, high, size=None):
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    gain, first, resting = spread(0.2, 5), spread(10, 50), rng.uniform(0.4, 0.6) * SPAN
    others = list(first * spread(0.06, 0.6, rng.integers(1, 4)))
    dead_time = max(1, round(first * spread(0.03, 0.4)))
    duration = first + sum(others) + dead_time
    numerator, denominator, low = [gain], [first, 1.0], 0.0
    if family == "integrating":
        denominator, low, resting = [first, 0.0], -resting, 0.0
    elif family == "oscillatory":
        damping = rng.uniform(0.15, 0.6)
        duration -= others.pop()
        # Its swings die away with the time constant ``first``.
        denominator = [(damping * first) ** 2, 2 * damping**2 * first, 1.0]
        others = [damping * lag for lag in others]
    elif family == "inverse response":
        numerator = [-gain * first * rng.uniform(0.1, 0.5), gain]
    for lag in others:
        denominator = np.convolve(denominator, [lag, 1.0])
    rig = SensorRig(
        tuple(numerator),
        tuple(denominator),
        dt=1.0,
        resolution=float(f"{gain * SPAN / spread(500, 4000):.1g}"),
        limits=(low, low + SPAN),
        setpoint=20 + gain * resting,
        step=0.1 * SPAN * gain,
        amplitude=rng.uniform(0.2, 0.35) * SPAN,
        hold=round(duration * rng.uniform(0.4, 1)),
        samples=int(rng.integers(800, 1501)),
        dead_time=dead_time,
        rest=20.0,
        scatter=rng.uniform(0.5, 2),
        bend=rng.uniform(-0.1, 0.1),
    )
    return rig, float(gain), float(duration)


def policy_for(kind, family, rig, gain, duration, rng):
    """Return the input's distance from rest, as a function of the sample and the error."""
    size, integrating = rig.amplitude, family == "integrating"
    level = integral = 0.0
    count = int(rng.integers(3, 6))
    times = ((np.arange(count) + rng.uniform(0.1, 0.5, count)) * rig.samples / count).astype(int)
    period, sign = duration * rng.uniform(1.5, 4), rng.choice([-1, 1])

    def random_steps(sample, error):
        nonlocal level
        if rng.random() < 1 / rig.hold:
            level = rng.uniform(-1, 1) * size
            if integrating and abs(error) > gain * size:  # whoever logs it turns it back
                level = np.copysign(level, error)
        return level

    def few_steps(sample, error):
        nonlocal level, sign
        if sample in times:
            sign = -sign
            level = sign * rng.uniform(0.4, 1) * size
        elif integrating and sample - rig.hold in times:  # pulses, or it would run away
            level = 0.0
        return level

    def sine(sample, error):
        return size * np.cos(2 * np.pi * sample / period)

    def relay(sample, error):
        nonlocal level
        if level == 0 or abs(error) > 0.1 * gain * size:
            level = np.copysign(size, error)
        return level

    def pi_loop(sample, error):
        nonlocal level, integral
        if sample % round(2.5 * duration) == 10:
            level = rng.uniform(-1, 1) * size * gain
        proportional = (0.15 if family == "oscillatory" else 0.4) * (error + level) / gain
        integral += proportional / (duration * (6 if integrating else 0.7))
        return proportional + integral

    return dict(zip(KINDS, (random_steps, few_steps, sine, relay, pi_loop), strict=True))[kind]
