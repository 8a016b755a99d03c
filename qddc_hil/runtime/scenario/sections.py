"""The sections of a scenario that describe channels, collection and the controller."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, PrivateAttr, field_validator, model_validator

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import EdgeSensor, RoundedSensor, Sensor, UniformSensor
from qddc_hil.errors import InputError
from qddc_hil.firmware.wiring.drives import PWM_BITS, DriveWire
from qddc_hil.firmware.wiring.sensors import ADC_BITS, Hook, SensorWire
from qddc_hil.firmware.wiring.wiring import analog, pwm
from qddc_hil.runtime.collect import MAX_STEPS
from qddc_hil.runtime.scenario.channel_sections import (
    BridgeSection,
    CurveSection,
    EncoderSection,
    HookSection,
    Pair,
    Pin,
    RelaySection,
    ServoSection,
    ThermistorSection,
    beyond,
    period_of,
)
from qddc_hil.runtime.scenario.units import check_unit, measure_of
from qddc_hil.runtime.toml_file import Section

_HOOK_BITS = 16


def _rising(pair: list[float]) -> list[float]:
    if not pair[0] < pair[1]:
        raise InputError(f"must be [low, high] with low below high; got {pair}")
    return pair


def _name(text: str) -> str:
    if not text or text != text.strip(" ") or re.search(r"[\x00-\x1f\x7f-\x9f]", text):
        raise InputError(f"must be one line of text, with no space at either end; got {text!r}")
    return text


Size = Annotated[float, Field(ge=0)]
Name = Annotated[str, Field(max_length=80), AfterValidator(_name)]
Bound = Annotated[float, Field(allow_inf_nan=True)]
Limits = Annotated[list[Bound], Field(min_length=2, max_length=2), AfterValidator(_rising)]
Numbers = float | list[float]
Sizes = Size | list[Size]
Matrix = list[list[float]]


def _only(section: Section, *kinds: str) -> Section | None:
    """Return the one channel table of these kinds that is given, if any."""
    given = [kind for kind in ("pin", *kinds) if getattr(section, kind) is not None]
    if len(given) > 1:
        raise InputError(f"give {given[0]} or {given[1]}, not both")
    return getattr(section, given[0]) if given and given[0] != "pin" else None


class StateSection(Section):
    """One ``[[state]]``: its sensor, and what the loop should do with it."""

    name: Name
    unit: str = ""
    range: Pair | None = None
    bits: int | None = None
    edges: list[float] | None = None
    resolution: Size | None = None
    error: Size = 0.0
    slew: Size | None = None
    setpoint: float | None = None
    operating_range: Size = 0.0
    limits: Limits = Field(default_factory=lambda: [-math.inf, math.inf])
    start: float | None = None
    pin: Pin | None = None
    encoder: EncoderSection | None = None
    thermistor: ThermistorSection | None = None
    curve: CurveSection | None = None
    hook: HookSection | None = None
    _dt: float | None = PrivateAttr(default=None)  # see ``sampled_every``

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.encoder is not None:
            check_unit("encoder", self.unit)
        low, high = self.sensor(0.0).span
        if self.setpoint is not None and not low < self.setpoint < high:
            raise InputError(f"the setpoint {self.setpoint:g} is outside what its sensor reads")
        for key in ("setpoint", "start"):
            value = getattr(self, key)
            if value is not None and not self.limits[0] < value < self.limits[1]:
                raise InputError(f"the {key} {value:g} is not inside the limits {self.limits}")
        return self

    @property
    def channel(self) -> Section | None:
        """The table that says what the sensor is, if it has one."""
        return _only(self, "encoder", "thermistor", "curve", "hook")

    @property
    def speed_encoder(self) -> EncoderSection | None:
        """The encoder, if the unit makes it report speed."""
        return self.encoder if measure_of(self.unit).is_speed else None

    @property
    def period(self) -> float:
        """The period that suits the sensor, or 0 if its kind does not tell."""
        if self.speed_encoder is not None:
            return self.speed_encoder.speed_period(self.unit, self._top_speed())
        return period_of(self.channel)

    @property
    def lacks_period(self) -> bool:
        """Whether it reports speed, and has not been told over which period."""
        return self.speed_encoder is not None and self._dt is None

    def sampled_every(self, dt: float) -> Self:
        """Return the section at its scenario's period, which a speed's codes and error follow."""
        if self.speed_encoder is None:
            return self
        self.speed_encoder.check_period(self.unit, self._top_speed(), dt)
        sampled = self.model_copy()
        sampled._dt = dt
        return sampled

    def _top_speed(self) -> float:
        if self.range is not None:
            raise InputError("an encoder of speed reads as far as its limits, so it takes no range")
        return max(map(abs, self.limits))

    @property
    def trips(self) -> list[float]:
        """Where a device goes safe. A channel that fails reads as saturated, so that counts too."""
        if self.channel is None:
            return self.limits
        return [min(max(end, self.limits[0]), self.limits[1]) for end in self.sensor(0.0).span]

    def wire(self) -> SensorWire | None:
        """Return the sensor as a board reads it, if the scenario says how."""
        if self.channel is None and self.pin is None:
            return None
        scaled = self.hook is not None or self.pin is not None
        for key in ("edges", "resolution") if scaled else ("edges", "resolution", "bits"):
            if getattr(self, key) is not None:
                raise InputError(f"the sensor's codes follow from its wiring, so it takes no {key}")
        if self.speed_encoder is not None:
            top = self._top_speed()
            return self.speed_encoder.speed_wire(self.unit, top, self._dt or self.period)
        ends = (min(self.range), max(self.range)) if self.range else beyond(*self.limits)
        if self.encoder is not None:
            return self.encoder.wire(self.unit, ends, self.start or 0.0)
        if self.thermistor is not None:
            return self.thermistor.wire(self.unit, ends)
        if self.curve is not None:
            return self.curve.wire(ends)
        if self.hook is not None:
            bits = _HOOK_BITS if self.bits is None else self.bits
            if bits > _HOOK_BITS or not max(map(abs, ends)) < 1e30:
                raise InputError(
                    f"a hook needs both limits or a range, and at most {_HOOK_BITS} bits"
                )
            return Hook(self.hook.seconds, UniformSensor(*ends, bits))
        if self.range is None or self.pin is None:
            raise InputError(
                "a voltage on a pin needs a range: its values at 0 V and at full scale"
            )
        bits = ADC_BITS if self.bits is None else self.bits
        return analog(self.pin, UniformSensor(self.range[0], self.range[1], bits))

    def sensor(self, latency: float) -> Sensor:
        """Return the sensor, with an error that covers how far the state moves in ``latency``."""
        sensor: UniformSensor | EdgeSensor | RoundedSensor
        wire = self.wire()
        match self.range, self.bits, self.edges, self.resolution:
            case _ if wire is not None:
                sensor = wire.sensor
            case [low, high], int(bits), None, None:
                sensor = UniformSensor(low, high, bits)
            case None, None, list(edges), None:
                sensor = EdgeSensor(tuple(edges))
            case ends, None, None, float(resolution):
                sensor = RoundedSensor(resolution, *(ends or ()))
            case _:
                raise InputError(
                    "describe the sensor by one of: range and bits; edges; resolution; or its "
                    "wiring, as an encoder, a thermistor, a curve or a hook"
                )
        if latency > 0 and self.slew is None:
            raise InputError(
                f"state {self.name} needs a slew, the most that it changes per second: on this "
                f"rig a reading is {latency * 1e3:g} ms old when the outputs change"
            )
        return replace(sensor, error=sensor.error + self.error + latency * (self.slew or 0.0))


class InputSection(Section):
    """One ``[[input]]``: its actuator, and the operating input if that is known."""

    name: Name
    unit: str = ""
    limits: Limits = Field(default_factory=lambda: [-math.inf, math.inf])
    bits: int | None = None
    levels: int | None = None
    dead_zone: Size = 0.0
    safe: float | None = None
    operating: float | None = None
    pin: Pin | None = None
    bridge: BridgeSection | None = None
    relay: RelaySection | None = None
    servo: ServoSection | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for kind in ("bridge", "relay", "servo"):
            if getattr(self, kind) is not None:
                check_unit(kind, self.unit)
        self.actuator(period_of(self.channel))
        if self.operating is not None and not self.limits[0] < self.operating < self.limits[1]:
            raise InputError(f"operating {self.operating:g} is not inside the limits {self.limits}")
        return self

    @property
    def channel(self) -> Section | None:
        """The table that says what the input is, if it has one."""
        return _only(self, "bridge", "relay", "servo")

    def wire(self, dt: float) -> DriveWire | None:
        """Return the input as a board drives it at this period, if the scenario says how."""
        if self.channel is None and self.pin is None:
            return None
        low, high = self.limits
        if self.channel is not None and self.bits is not None:
            raise InputError("the input's codes follow from its wiring, so it takes no bits")
        if self.bridge is not None:
            return self.bridge.wire(low, high)
        if math.isinf(high - low):
            raise InputError("an input on a pin needs both of its limits")
        if self.pin is not None:
            return pwm(self.pin, Actuator(low, high, PWM_BITS if self.bits is None else self.bits))
        timed = self.relay or self.servo
        return timed.wire(low, high, dt) if timed else None

    def actuator(self, dt: float) -> Actuator:
        """Return the actuator at this period."""
        wire, (low, high) = self.wire(dt), self.limits
        codes = Actuator(low, high, self.bits) if wire is None else wire.actuator
        safe = self.safe
        if safe is not None and low <= safe <= high:  # the codes may end just inside the limits
            safe = min(max(safe, codes.low), codes.high)
        return replace(codes, levels=self.levels, dead_zone=self.dead_zone, safe=safe)


class CollectSection(Section):
    """``[collect]``: the fields of an ``Excitation`` that no other section gives."""

    steps: int = Field(ge=1, le=MAX_STEPS)
    amplitude: Sizes
    hold: int = Field(1, ge=1, le=MAX_STEPS)
    input: Numbers | None = None
    gain: Matrix | None = None
    settle: int = Field(0, ge=0, le=MAX_STEPS)


class PriorSection(Section):
    """One of ``controller.priors``: the fields of a ``Prior``."""

    row: str
    column: str
    low: Bound = -math.inf
    high: Bound = math.inf


class ControllerSection(Section):
    """``[controller]``: the options of ``synthesize``, and the size of the probing signal."""

    rho: Numbers
    mode: Literal["ss", "ess", "transformed", "auto", "response"] = "auto"
    noise: Sizes | Literal["auto"] = 0.0
    offset: bool = False
    priors: list[PriorSection] = Field(default_factory=list)
    rate: float | None = Field(default=None, gt=0, lt=1)
    probe: Sizes = 0.0
    gap: float = Field(default=1e-4, gt=0, lt=1)
    time_limit: float | None = Field(default=None, gt=0)

    @field_validator("noise", mode="before")
    @classmethod
    def _word(cls, noise: object) -> object:
        if isinstance(noise, str) and noise != "auto":
            raise InputError(f'must be a number, a list of numbers or "auto"; got {noise!r}')
        return noise
