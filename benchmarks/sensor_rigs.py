"""Rigs with one sensor, given as transfer functions: how they are logged, and how they are run."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import signal

import qddc_hil as qddc

WANDER = 2000  # the samples over which a drifting load forgets where it was


@dataclass(frozen=True)
class SensorRig:
    """numerator/denominator in s, with a dead time, around the output ``rest`` at zero input.

    It is logged for ``samples`` under random steps of ``amplitude`` that last about ``hold``
    samples. With ``loop`` = (P, D), those are steps of the setpoint of a rough PD loop.
    """

    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    dt: float
    resolution: float
    limits: tuple[float, float]
    setpoint: float
    step: float
    amplitude: float
    hold: int
    samples: int = 2000
    dead_time: float = 0.0
    rest: float = 0.0
    loop: tuple[float, float] | None = None
    scatter: float = 0.5  # the sensor's deviation, in units of its resolution
    bend: float = 0.0  # the share by which the input's gain differs at its limits from its middle
    curve: Callable[[np.ndarray], np.ndarray] | None = None  # a valve's, on the input
    play: float = 0.0  # half the input's move that does nothing after a turn
    dead_band: float = 0.0  # the input does nothing within this of zero
    friction: float = 0.0  # dry, in the input's units, on a motor gain/(s·(lag·s + 1))
    drift: float = 0.0  # the deviation of a load that wanders, in the input's units

    def varied(self, rng: np.random.Generator, share: float) -> SensorRig:
        """The rig with its dead time and each coefficient off by up to ``share``."""

        def off(values):
            return tuple(np.array(values) * (1 + rng.uniform(-share, share, len(values))))

        return replace(
            self,
            numerator=off(self.numerator),
            denominator=off(self.denominator),
            dead_time=off([self.dead_time])[0],
        )


@dataclass
class Simulation:
    """The true plant of ``rig``, which shares no code with qddc-hil."""

    rig: SensorRig
    rng: np.random.Generator
    load: float = 0.0
    waiting: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        rig = self.rig
        continuous = signal.tf2ss(rig.numerator, rig.denominator)
        self.A, B, C, *_ = signal.cont2discrete(continuous, rig.dt)
        self.B, self.C = B[:, 0], C[0]
        self.stem, self.wander, self.speed = 0.0, 0.0, 0.0

    def rest_at(self, y: float) -> float:
        """Put the plant at rest with this output, and return the input that holds it there."""
        n = len(self.A)
        system = np.block([[self.A - np.eye(n), self.B[:, None]], [self.C, 0]])
        *x, effect = np.linalg.solve(system, np.r_[np.zeros(n), y - self.rig.rest])
        self.x, self.waiting = np.array(x), [effect] * round(self.rig.dead_time / self.rig.dt)
        inputs = np.linspace(*self.rig.limits, 4001)
        self.stem = float(np.interp(effect, self._bent(inputs), inputs))
        self.stem *= abs(effect) > 1e-9 or not self.rig.dead_band  # the middle of a dead band
        return self.stem

    @property
    def y(self) -> float:
        return float(self.C @ self.x) + self.rig.rest

    def read(self) -> float:
        step = self.rig.resolution
        return round(self.y / step + self.rig.scatter * self.rng.normal()) * step

    def apply(self, u: float) -> None:
        rig = self.rig
        self.stem = min(max(self.stem, u - rig.play), u + rig.play)
        if rig.drift:
            self.wander += (
                rig.drift * self.rng.normal() * (2 * WANDER) ** 0.5 - self.wander
            ) / WANDER
        self.waiting.append(self._bent(self.stem) + self.load + self.wander)
        if rig.friction:
            self._turn(self.waiting.pop(0))
        else:
            self.x = self.A @ self.x + self.B * self.waiting.pop(0)

    def _turn(self, u: float) -> None:
        """Move a motor that sticks until its input passes its friction by a fifth."""
        rig, (lag, *_), parts = self.rig, self.rig.denominator, 4
        for _ in range(parts):
            if not self.speed and abs(u) < 1.2 * rig.friction:
                return
            way = math.copysign(1.0, self.speed or u)
            aim = rig.numerator[0] * (u - way * rig.friction)
            speed = aim + (self.speed - aim) * math.exp(-rig.dt / parts / lag)
            speed *= speed * way > 0
            self.x = self.x + np.array([0, (self.speed + speed) / 2 * rig.dt / parts / self.C[1]])
            self.speed = speed

    def _bent(self, u):
        rig, (low, high) = self.rig, self.rig.limits
        if rig.dead_band:
            return u - np.clip(u, -rig.dead_band, rig.dead_band)
        return rig.curve(u) if rig.curve else u + rig.bend * (u - low) * (u - high) / (high - low)


def logged(rig: SensorRig, seed: int, policy=None) -> qddc.Log:
    """Log the rig under its random steps, or under ``policy(sample, reading, resting input)``."""
    rng = np.random.default_rng(seed)
    plant = Simulation(rig, rng)
    resting, rows, level, before = plant.rest_at(rig.setpoint), [], 0.0, rig.setpoint
    for sample in range(rig.samples):
        y = plant.read()
        if rng.random() < 1 / rig.hold:
            level = rng.uniform(-1, 1) * rig.amplitude
        if policy is not None:
            u = policy(sample, y, resting)
        elif rig.loop is None:
            u = resting + level
        else:
            u = rig.loop[0] * (rig.setpoint + level - y) - rig.loop[1] * (y - before) / rig.dt
        u, before = float(np.clip(u, *rig.limits)), y
        rows.append((y, u))
        plant.apply(u)
    y, u = np.array(rows).T
    return qddc.Log.from_readings(y, u, resolution=rig.resolution, dt=rig.dt)


@dataclass(frozen=True)
class Outcome:
    """The largest error once settled, and the seconds until a step's error stays under a tenth."""

    error: float
    settling: float


def tried(rig: SensorRig, controller: qddc.Controller, step: float, seed: int) -> Outcome:
    """Run the true plant from rest through a setpoint step, and then a load of 5% of its input."""
    plant = Simulation(rig, np.random.default_rng([seed, 1]))
    u = plant.rest_at(rig.setpoint)
    law, stride = controller.start(plant.read(), u), controller.assumptions.structure.stride
    steps = int(np.clip(np.log(1e-3) / np.log(controller.rate), 60, 400))
    errors = np.zeros((2, steps * stride))
    for part, load in enumerate((0.0, 0.05 * min(u - rig.limits[0], rig.limits[1] - u))):
        plant.load = load
        for sample in range(errors.shape[1]):
            errors[part, sample] = abs(plant.y - rig.setpoint - step)
            plant.apply(law(plant.read(), rig.setpoint + step)[0])
    late = np.flatnonzero(errors[0] > 0.1 * abs(step))
    settling = (late[-1] + 1) * rig.dt if len(late) else 0.0
    return Outcome(float(errors[:, errors.shape[1] * 2 // 3 :].max()), float(settling))


def _product(*factors):
    result = np.ones(1)
    for factor in factors:
        result = np.convolve(result, factor)
    return tuple(result)


SIX = {
    "oven": SensorRig(
        (0.9,), _product((120, 1), (15, 1)), 1.0, 0.1, (0, 100), 65, 5, 45, 80, 2500, 8, rest=20
    ),
    "flexible drive": SensorRig(
        (8 * 625,), _product((0.4, 1), (1, 3, 625)), 0.01, 0.05, (-10, 10), 0, 8, 8, 20
    ),
    "inverse response": SensorRig(
        (-2, 0.5), _product((12, 1), (5, 1)), 0.5, 0.05, (0, 100), 25, 4, 45, 30
    ),
    "servo, angle only": SensorRig(
        (22,), (0.14, 1, 0), 0.01, 0.003, (-6, 6), 0, 0.5, 2, 30, 1500, loop=(1.5, 0)
    ),
    "ball and beam": SensorRig(
        (7,), (0.06, 1, 0, 0), 0.02, 0.0005, (-0.3, 0.3), 0, 0.04, 0.15, 50, 2500, loop=(1, 0.5)
    ),
    "inverted pendulum": SensorRig(
        (30,), (1, 0.2, -35), 0.01, 0.0015, (-10, 10), 0, 0.05, 0.15, 30, loop=(6, 0.5)
    ),
}
