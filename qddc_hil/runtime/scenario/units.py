"""What a unit measures, where its name leaves no doubt. Any other unit is a free label."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

from qddc_hil.errors import InputError

Quantity = Literal["angle", "length", "temperature", "voltage", "current", "power"]


class Unit(NamedTuple):
    """A value in this unit is ``scale`` times that in SI units or °C, plus ``offset``."""

    quantity: Quantity
    scale: float
    offset: float = 0.0


_SPELLINGS = {
    "rad radian radians": Unit("angle", 1.0),
    "mrad": Unit("angle", 1e3),
    "deg ° degree degrees": Unit("angle", 360 / math.tau),
    "turn turns rev revs revolution revolutions": Unit("angle", 1 / math.tau),
    "m": Unit("length", 1.0),
    "cm": Unit("length", 1e2),
    "mm": Unit("length", 1e3),
    "km": Unit("length", 1e-3),
    "in inch": Unit("length", 1 / 0.0254),
    "ft": Unit("length", 1 / 0.3048),
    "°C ℃ degC C": Unit("temperature", 1.0),
    "°F ℉ degF F": Unit("temperature", 1.8, 32.0),
    "K °K degK": Unit("temperature", 1.0, 273.15),
    "V volt volts": Unit("voltage", 1.0),
    "mV": Unit("voltage", 1e3),
    "A": Unit("current", 1.0),
    "mA": Unit("current", 1e3),
    "W": Unit("power", 1.0),
    "kW": Unit("power", 1e-3),
}
_UNITS = {name: unit for names, unit in _SPELLINGS.items() for name in names.split()}
_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600}
_SHORT_SPEEDS = {
    "rpm": "turn/min",
    "r/min": "turn/min",
    "rps": "turn/s",
    "r/s": "turn/s",
    "dps": "deg/s",
    "hz": "1/s",
    "cps": "counts/s",
    "kph": "km/h",
    "mph": "mile/h",
}
_PER_SECOND_SQUARED = ("/s²", "/s^2", "/s2", "/s**2", "/s/s", "rpm/s")

# What each kind of channel cannot measure or give, and what to write instead.
_UNFIT: dict[str, tuple[tuple[Quantity, ...], str]] = {
    "encoder": (
        ("temperature", "voltage", "current", "power"),
        'For a position write "rad", "deg" or "turn", and for a speed "rad/s" or "rpm"; or a '
        'length such as "mm" or "mm/s", with the key turn',
    ),
    "bridge": (
        ("angle", "length", "temperature"),
        'Write the unit of its supply, such as "V", or "%" with supply = 100',
    ),
    "relay": (
        ("angle", "length", "temperature"),
        'Write the unit of what it switches, such as "W", or "%" with limits = [0, 100]',
    ),
    "servo": (("temperature",), 'Write the unit of its travel, such as "deg", "mm" or "%"'),
}


class Measure(NamedTuple):
    """A unit as an ``amount``, if that is known, and for a speed the ``seconds`` that it is per."""

    amount: Unit | None
    seconds: int | None

    @property
    def is_speed(self) -> bool:
        """Whether it is an amount in a time."""
        return self.seconds is not None

    @property
    def quantity(self) -> Quantity | None:
        """What the amount is of, if that is known."""
        return self.amount.quantity if self.amount else None


def measure_of(unit: str) -> Measure:
    """Return what is known of ``unit``."""
    name = unit.replace(" ", "")
    name = _SHORT_SPEEDS.get(name.lower(), name)
    amount, _, time = name.rpartition("/")
    if amount and time.lower() in _SECONDS:
        return Measure(_UNITS.get(amount), _SECONDS[time.lower()])
    return Measure(_UNITS.get(name), None)


def check_unit(channel: str, unit: str) -> None:
    """Refuse a unit that this kind of channel surely cannot have."""
    unfit, advice = _UNFIT[channel]
    measure = measure_of(unit)
    if channel == "encoder" and unit.replace(" ", "").lower().endswith(_PER_SECOND_SQUARED):
        raise InputError(
            f"the unit {unit!r} is one of acceleration, which no encoder has. {advice}"
        )
    # A drive may be labelled by the speed that it leads to.
    if measure.quantity in unfit and (channel == "encoder" or not measure.is_speed):
        raise InputError(
            f"the unit {unit!r} is one of {measure.quantity}, which no {channel} has. {advice}"
        )
