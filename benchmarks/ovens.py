"""Random ovens with a measured load, or with a cooler, and loops on their true plants."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm

import qddc_hil as qddc

ROOM, RESOLUTION = 20.0, 0.1


def _as_it_is(u: np.ndarray) -> float:
    return float(u[0])


@dataclass(frozen=True)
class Oven:
    """A body with a ``lag``, read by a sensor with a ``short`` one. Times are in samples of 1 s.

    ``acts`` turns the inputs into power. A unit of the load takes ``load`` of that, ``load_delay``
    late.
    """

    gain: float
    lag: float
    short: float
    dead_time: int
    scatter: float
    load: float = 0.0
    load_delay: int = 0
    acts: Callable[[np.ndarray], float] = _as_it_is

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> Oven:
        lag = float(np.exp(rng.uniform(np.log(60), np.log(600))))
        short, dead_time = lag * rng.uniform(0.02, 0.25), round(lag * rng.uniform(0.01, 0.15))
        return cls(rng.uniform(0.6, 3), lag, short, dead_time, rng.uniform(0.02, 0.1))

    def holding(self, power: float) -> float:
        """The temperature at which it rests."""
        return ROOM + self.gain * power


class Heated:
    """An oven that has rested under the inputs ``u`` and the load ``d``."""

    def __init__(self, oven: Oven, u, d: float, rng: np.random.Generator) -> None:
        self.oven, self._rng, power = oven, rng, oven.acts(np.atleast_1d(u))
        flow = [[-1 / oven.lag, 0, oven.gain / oven.lag], [1 / oven.short, -1 / oven.short, 0]]
        self._step = expm(np.array([*flow, [0, 0, 0]]))[:2]
        self._x = np.full(2, oven.gain * (power - oven.load * d))
        self._powers, self._loads = deque([power] * oven.dead_time), deque([d] * oven.load_delay)

    @property
    def y(self) -> float:
        return ROOM + float(self._x[1])

    def read(self) -> float:
        return round((self.y + self._rng.normal(0, self.oven.scatter)) / RESOLUTION) * RESOLUTION

    def apply(self, u, d: float = 0.0) -> None:
        self._powers.append(self.oven.acts(np.atleast_1d(u)))
        self._loads.append(d)
        power = self._powers.popleft() - self.oven.load * self._loads.popleft()
        self._x = self._step @ [*self._x, power]


def steps(oven: Oven, low: float, high: float, rng: np.random.Generator) -> np.ndarray:
    """Random steps, short and long, for fifteen of its lags."""
    count = round(15 * oven.lag)
    holds = np.ceil(oven.lag * rng.uniform(0.1, 1.2, 200)).astype(int)
    return np.repeat(rng.uniform(low, high, 200), holds)[:count]


def logged(oven: Oven, u: np.ndarray, rng: np.random.Generator, d=None) -> qddc.Log:
    """Its log under these inputs, with the load as a last one if there is any."""
    u, loads = u.reshape(len(u), -1), np.zeros(len(u)) if d is None else d
    plant, y = Heated(oven, u[0], loads[0], rng), []
    for inputs, load in zip(u, loads, strict=True):
        y.append(plant.read())
        plant.apply(inputs, load)
    names = ["heat", "cool"][: u.shape[1]] + ["fan"] * (d is not None)
    columns = u if d is None else np.c_[u, d]
    return qddc.Log.from_readings(y, columns, resolution=RESOLUTION, dt=1, inputs=names)


def followed(
    oven: Oven,
    controller: qddc.Controller,
    u,
    course: Iterable[tuple[float, float]],
    rng: np.random.Generator,
    told: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The true outputs and the inputs, from rest under ``u``, for each (setpoint, load).

    Unless the law is ``told`` of the load, it sees that stay at zero.
    """
    plant, rows = Heated(oven, u, 0.0, rng), []
    measures = bool(controller.tracking_law.disturbances)
    law = controller.start(plant.y, u, measured=0.0 if measures else None)
    for setpoint, load in course:
        inputs = law(plant.read(), setpoint, measured=load * told if measures else None)
        rows.append([plant.y, *inputs])
        plant.apply(inputs, load)
    return np.array(rows)[:, 0], np.array(rows)[:, 1:]


def with_load(oven: Oven, rng: np.random.Generator, at_once: bool) -> Oven:
    """A load that takes 10% to 25% of the power: ``at_once``, or no sooner than the heater acts."""
    delay = 0 if at_once else round(oven.dead_time * rng.uniform(1, 2))
    return replace(oven, load=rng.uniform(10, 25), load_delay=delay)
