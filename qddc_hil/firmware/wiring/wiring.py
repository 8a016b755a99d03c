"""All that is wired to one board, and whether its pins can do their jobs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import Sensor, UniformSensor
from qddc_hil.errors import InputError
from qddc_hil.firmware.wiring.drives import PWM_BITS, Bridge, DriveWire, Pwm
from qddc_hil.firmware.wiring.sensors import ADC_BITS, Analog, Curve, Encoder, Hook, Pin, SensorWire
from qddc_hil.firmware.wiring.speed import SpeedEncoder
from qddc_hil.options import option

ENABLE = 8
_LED = 13
UNO_PWM = (9, 10)
UNO_ANALOG = tuple(f"A{index}" for index in range(6))
UNO_PINS: tuple[Pin, ...] = (*range(14), *UNO_ANALOG)

_PER_DRIVE = 45  # the µs that setting one input's pins takes
_PER_ENCODER = 80  # the µs that an encoder's interrupts may put between
# A hook's value takes this many µs to become a code.
_PER_HOOK = 80
_PER_SPEED = 60  # the µs more than an ADC's that counts take to become the code of a speed
# The edges a second that the uno sketch counts while it keeps its ticks, with one encoder. In the
# emulator it counts twice as many, but a real encoder's edges are not evenly spaced.
UNO_EDGES = 50_000
# An encoder's interrupts may stretch any work by this share.
_STRETCH = 0.5


class Use(NamedTuple):
    """A pin, the channel that uses it, and what for."""

    pin: Pin
    name: str
    job: Literal["analog", "edges", "pwm", "switch"]


@dataclass(frozen=True)
class Wiring:
    """``names`` are those of the sensors and then the drives. Raises if two share a pin."""

    sensors: tuple[SensorWire, ...]
    drives: tuple[DriveWire, ...]
    names: tuple[str, ...]
    enable: Pin = ENABLE

    def __post_init__(self) -> None:
        taken: dict[Pin, str] = {}
        for pin, name, _ in self.uses():
            if pin in taken:
                raise InputError(f"pin {pin} serves both {taken[pin]} and {name}: move one")
            taken[pin] = name

    @classmethod
    def plain(cls, sensors: Sequence[Sensor], actuators: Sequence[Actuator]) -> Wiring:
        """Return ADCs and PWMs on the usual pins."""
        names = [f"sensor {j + 1}" for j in range(len(sensors))]
        names += [f"input {k + 1}" for k in range(len(actuators))]
        return cls(
            tuple(analog(f"A{j}", sensor) for j, sensor in enumerate(sensors)),
            tuple(pwm(UNO_PWM[0] + k, actuator) for k, actuator in enumerate(actuators)),
            tuple(names),
        )

    @property
    def encoders(self) -> list[Encoder | SpeedEncoder]:
        """The sensors whose edges interrupt the board."""
        return [each for each in self.sensors if isinstance(each, Encoder | SpeedEncoder)]

    @property
    def has_zero(self) -> bool:
        """Whether an encoder reads a position, whose zero a reboot loses."""
        return any(isinstance(each, Encoder) for each in self.sensors)

    @property
    def speeds(self) -> list[SpeedEncoder]:
        """The encoders that report speed."""
        return [each for each in self.sensors if isinstance(each, SpeedEncoder)]

    @property
    def edge_load(self) -> int:
        """The edges a second at the speeds' limits, times the encoders that each edge looks at."""
        return math.ceil(sum(each.edge_rate for each in self.speeds) * len(self.encoders))

    @property
    def bridges(self) -> list[tuple[str, Bridge]]:
        """Each H-bridge, after its input's name."""
        named = zip(self.names[len(self.sensors) :], self.drives, strict=True)
        return [(name, wire) for name, wire in named if isinstance(wire, Bridge)]

    def uses(self) -> Iterator[Use]:
        """Yield every pin that is in use."""
        yield Use(self.enable, "the driver's enable", "switch")
        for name, wire in zip(self.names, (*self.sensors, *self.drives), strict=True):
            if isinstance(wire, Encoder | SpeedEncoder):
                yield from (Use(pin, name, "edges") for pin in wire.pins)
            elif isinstance(wire, Analog | Curve):
                yield Use(wire.pin, name, "analog")
            elif isinstance(wire, Bridge):
                yield from (Use(pin, name, "pwm") for pin in wire.pwm)
                yield from (Use(pin, name, "switch") for pin in wire.direction)
            elif not isinstance(wire, Hook):
                yield Use(wire.pin, name, "pwm" if isinstance(wire, Pwm) else "switch")

    def timed(self, latency: int, jitter: int, frame: int) -> tuple[int, int, int]:
        """Return a board's latency, jitter and frame time in µs, with these channels on it."""
        hooks = [each.seconds for each in self.sensors if isinstance(each, Hook)]
        stretch = 1 + _STRETCH if self.encoders else 1.0
        more = _PER_DRIVE * len(self.drives) + _PER_ENCODER * len(self.encoders)
        scaling = _PER_HOOK * len(hooks) + _PER_SPEED * len(self.speeds)
        work = math.ceil(stretch * (latency + scaling) + 1e6 * sum(hooks))
        return work + more, jitter + more, math.ceil(stretch * frame)

    def check_boot(self) -> None:
        """Refuse an output on the pin that bootloaders drive before any sketch runs."""
        for pin, name, job in self.uses():
            if pin == _LED and job in ("pwm", "switch"):
                raise InputError(
                    f"{name} is on pin {_LED}, which an Arduino's bootloader flashes with its LED "
                    "at a reset, and so whenever the port opens. That would switch it on with "
                    "nothing in control. Move it to another pin, in the scenario and on the board"
                )

    def check_uno(self) -> None:
        """Refuse a pin that cannot do its job in the Uno's own sketch."""
        able: dict[str, tuple[Sequence[Pin], str]] = {
            "analog": (UNO_ANALOG, "reads a voltage on A0 to A5"),
            "pwm": (UNO_PWM, "gives PWM on pins 9 and 10"),
        }
        for pin, name, job in self.uses():
            pins, rule = able.get(job, (UNO_PINS[2:], "has pins 2 to 13 and A0 to A5 free"))
            if pin not in pins:
                raise InputError(
                    f"{name} is on pin {pin}, but the uno sketch {rule}. Move it, or for another "
                    f"board use {option('firmware', 'portable')}"
                )
        if self.enable != ENABLE:
            raise InputError(f"the uno sketch has its enable on pin {ENABLE}, not {self.enable}")
        if self.edge_load > UNO_EDGES:
            count = len(self.encoders)
            raise InputError(
                f"at the limits of speed, {self.edge_load // count:,} edges come in a second, and "
                f"the uno sketch keeps up with {UNO_EDGES // count:,}. Narrow the limits to "
                f"{math.floor(1000 * UNO_EDGES / self.edge_load) / 10:g}% of what they are, or use "
                "an encoder with fewer counts, or a 32-bit board with "
                f"{option('firmware', 'portable')}"
            )


def analog(pin: Pin, sensor: Sensor) -> Analog:
    """Return ``sensor`` as a voltage on ``pin``."""
    if not isinstance(sensor, UniformSensor) or sensor.bits > ADC_BITS:
        raise InputError(f"a voltage on a pin needs a range, and at most {ADC_BITS} bits")
    return Analog(pin, UniformSensor(sensor.low, sensor.high, sensor.bits))


def pwm(pin: Pin, actuator: Actuator) -> Pwm:
    """Return ``actuator`` as a duty on ``pin``."""
    if actuator.bits != PWM_BITS:
        raise InputError(f"PWM on a pin needs both limits, and has bits = {PWM_BITS}")
    return Pwm(pin, Actuator(actuator.low, actuator.high, PWM_BITS))
