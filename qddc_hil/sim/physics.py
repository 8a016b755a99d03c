"""Equations of motion of laboratory rigs. Each is a ``derivative`` for ``OdePlant``."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from qddc_hil.arrays import Array
from qddc_hil.errors import InputError

_STEFAN_BOLTZMANN = 5.67e-8
_ZERO_CELSIUS = 273.15
# A shaft that dry friction can hold comes to rest with this time constant, in seconds.
_STICKING = 0.005


class Physics(ABC):
    """A rig's parameters. Called with the state and the input, it returns dx/dt."""

    states: ClassVar[tuple[str, ...]]
    inputs: ClassVar[tuple[str, ...]]
    units: ClassVar[tuple[str, ...]]  # of the states, and then of the inputs
    # All other parameters must be positive.
    _may_vanish: ClassVar[tuple[str, ...]] = ("friction",)
    _signed: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (value > 0 or name in self._signed or (value == 0 and name in self._may_vanish)):
                raise InputError(f"{name} must be positive; got {value}")

    @abstractmethod
    def __call__(self, x: Array, u: Array) -> tuple[float, ...]:
        """Return dx/dt."""


@dataclass(frozen=True)
class Servo(Physics):
    """A DC motor and its load, in SI units. The winding's inductance is neglected.

    ``friction`` is a torque per speed, and ``dry_friction`` one against any motion at all.
    """

    resistance: float
    motor_constant: float
    inertia: float
    friction: float = 0.0
    dry_friction: float = 0.0

    states = ("angle", "speed")
    inputs = ("voltage",)
    units = ("rad", "rad/s", "V")
    _may_vanish = ("friction", "dry_friction")

    def __call__(self, x: Array, u: Array) -> tuple[float, ...]:
        speed = x.item(1)
        current = (u.item(0) - self.motor_constant * speed) / self.resistance
        torque = self.motor_constant * current - self.friction * speed
        # Dry friction takes whatever it can of the torque that would stop the shaft.
        holding = torque + speed * self.inertia / _STICKING
        torque -= min(max(holding, -self.dry_friction), self.dry_friction)
        return speed, torque / self.inertia


@dataclass(frozen=True)
class BallBeam(Physics):
    """A solid ball on a beam, which a servo tilts as commanded with a ``lag``, in SI units."""

    lag: float
    gravity: float = 9.81
    friction: float = 0.0

    states = ("position", "velocity", "tilt")
    inputs = ("command",)
    units = ("m", "m/s", "rad", "rad")

    def __call__(self, x: Array, u: Array) -> tuple[float, ...]:
        position, velocity, tilt = x.tolist()
        turning = (u.item(0) - tilt) / self.lag
        pull = self.gravity * math.sin(tilt) + position * turning * turning
        return velocity, 5 / 7 * pull - self.friction * velocity, turning


@dataclass(frozen=True)
class Pendulum(Physics):
    """A uniform rod with a torque at its pivot, in SI units. The angle is from upright."""

    mass: float
    length: float
    gravity: float = 9.81
    friction: float = 0.0

    states = ("angle", "speed")
    inputs = ("torque",)
    units = ("rad", "rad/s", "N m")

    def __call__(self, x: Array, u: Array) -> tuple[float, ...]:
        angle, speed = x.tolist()
        weight = self.mass * self.gravity * self.length / 2 * math.sin(angle)
        inertia = self.mass * self.length**2 / 3
        return speed, (weight + u.item(0) - self.friction * speed) / inertia


@dataclass(frozen=True)
class CartPole(Physics):
    """A pole on a cart, in SI units. The angle is from upright, positive towards +position.

    ``length`` runs from the pivot to the pole's centre of mass, about which it has ``inertia``.
    ``friction`` acts on the cart.
    """

    cart_mass: float
    pole_mass: float
    length: float
    inertia: float
    gravity: float = 9.81
    friction: float = 0.0

    states = ("position", "velocity", "angle", "speed")
    inputs = ("force",)
    units = ("m", "m/s", "rad", "rad/s", "N")
    _may_vanish = ("friction", "inertia")

    def __call__(self, x: Array, u: Array) -> tuple[float, ...]:
        _, velocity, angle, speed = x.tolist()
        moment = self.pole_mass * self.length
        mass, inertia = self.cart_mass + self.pole_mass, self.inertia + moment * self.length
        coupling = moment * math.cos(angle)
        force = u.item(0) - self.friction * velocity + moment * speed * speed * math.sin(angle)
        torque = moment * self.gravity * math.sin(angle)
        determinant = mass * inertia - coupling * coupling
        return (
            velocity,
            (inertia * force - coupling * torque) / determinant,
            speed,
            (mass * torque - coupling * force) / determinant,
        )


@dataclass(frozen=True)
class Heaters(Physics):
    """Two heaters side by side that lose and share heat by convection and radiation.

    Temperatures are in °C, the inputs in percent, ``power`` in W per percent, the rest in SI units.
    """

    ambient: float
    power1: float
    power2: float
    mass: float
    heat_capacity: float
    transfer: float
    emissivity: float
    area: float
    shared_area: float

    states = ("temperature 1", "temperature 2")
    inputs = ("heater 1", "heater 2")
    units = ("°C", "°C", "%", "%")
    _may_vanish = ("emissivity", "shared_area")
    _signed = ("ambient",)

    def __call__(self, x: Array, u: Array) -> tuple[float, ...]:
        first, second = x.tolist()
        shared = self.shared_area * self._flux(first, second)
        capacity = self.mass * self.heat_capacity
        lost = [self.area * self._flux(each, self.ambient) for each in (first, second)]
        return (
            (self.power1 * u.item(0) - lost[0] - shared) / capacity,
            (self.power2 * u.item(1) - lost[1] + shared) / capacity,
        )

    def _flux(self, source: float, sink: float) -> float:
        hot, cold = (source + _ZERO_CELSIUS) ** 2, (sink + _ZERO_CELSIUS) ** 2
        radiated = self.emissivity * _STEFAN_BOLTZMANN * (hot - cold) * (hot + cold)
        return self.transfer * (source - sink) + radiated


@dataclass(frozen=True)
class Tanks(Physics):
    """The quadruple tank, in centimetres, seconds and volts. Tank 3 drains into 1, and 4 into 2.

    Pump 1 sends the share ``split1`` of its flow to tank 1 and the rest to tank 4. Pump 2 sends
    ``split2`` to tank 2 and the rest to tank 3.
    """

    area1: float
    area2: float
    area3: float
    area4: float
    outlet1: float
    outlet2: float
    outlet3: float
    outlet4: float
    pump1: float
    pump2: float
    split1: float
    split2: float
    gravity: float = 981.0

    states = ("level 1", "level 2", "level 3", "level 4")
    inputs = ("pump 1", "pump 2")
    units = ("cm", "cm", "cm", "cm", "V", "V")

    def __call__(self, x: Array, u: Array) -> tuple[float, ...]:
        outlets = (self.outlet1, self.outlet2, self.outlet3, self.outlet4)
        out1, out2, out3, out4 = (
            outlet * math.sqrt(2 * self.gravity * max(level, 0.0))
            for outlet, level in zip(outlets, x.tolist(), strict=True)
        )
        flow1, flow2 = self.pump1 * u.item(0), self.pump2 * u.item(1)
        return (
            (self.split1 * flow1 + out3 - out1) / self.area1,
            (self.split2 * flow2 + out4 - out2) / self.area2,
            ((1 - self.split2) * flow2 - out3) / self.area3,
            ((1 - self.split1) * flow1 - out4) / self.area4,
        )


MODELS: dict[str, type[Physics]] = {
    "servo": Servo,
    "ball and beam": BallBeam,
    "pendulum": Pendulum,
    "cartpole": CartPole,
    "heaters": Heaters,
    "tanks": Tanks,
}
