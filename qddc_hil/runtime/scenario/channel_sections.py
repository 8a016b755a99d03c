"""The tables that say what a sensor or an input is, and which pins it is on."""

from __future__ import annotations

import math
import re
from typing import Annotated

from pydantic import BeforeValidator, Field

from qddc_hil.digits import round_up
from qddc_hil.errors import InputError
from qddc_hil.firmware.wiring.bridges import KINDS
from qddc_hil.firmware.wiring.drives import SERVO_FRAME, Bridge, HobbyServo, Relay
from qddc_hil.firmware.wiring.sensors import Curve, Encoder, table_edges, thermistor_edges
from qddc_hil.firmware.wiring.speed import SpeedEncoder
from qddc_hil.runtime.scenario.units import measure_of
from qddc_hil.runtime.toml_file import Section

# A whole turn in other units. No gear makes one of these out of a turn in its own.
_OTHER_TURNS = {math.tau: "radians", 360.0: "degrees", 60.0: "rpm"}
_SAME_TURN = 1e-3  # 6.28 is this near 2π
# Each unit as a gain and an offset from °C.
_DEGREES = {"": (1, 0), "C": (1, 0), "F": (1.8, 32), "K": (1, 273.15)}
# Without a range, a sensor reads this share of its limits' span beyond each of them.
_MARGIN = 0.05
_QUICK = 0.01  # the period in seconds that suits a motor or an encoder
_SLOW = 1.0  # the period in seconds that suits a heater or a thermistor
# The periods that a speed may get. Each but the first is a multiple of a servo's frame.
_SPEED_PERIODS = (_QUICK, 0.02, 0.04, 0.06, 0.1)
# It gets the first at which one count is at most this share of its top speed.
_FINE_COUNT = 0.025
_COARSE_COUNT = 0.1  # a count above this share tells too little to control by
_LONGEST_COUNTING = 2.0  # seconds; the sketch waits for a period at boot
_RELAY_STEPS = 15  # the fewest steps that a relay has at the period that suits it


def _pin(pin: object) -> object:
    named = isinstance(pin, str) and re.fullmatch(r"A(1?[0-9])", pin)
    if not named and not (type(pin) is int and 0 <= pin < 100):
        raise InputError(f'a pin is a number under 100, or a name such as "A0"; got {pin!r:.40}')
    return pin


def _listed(pins: object) -> object:
    return pins if isinstance(pins, list) else [pins]


Pin = Annotated[int | str, BeforeValidator(_pin)]
Positive = Annotated[float, Field(ge=1e-9, le=1e9)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Ends = tuple[float, float]


class EncoderSection(Section):
    """``encoder``: ``counts`` edges make a turn, which is ``turn`` in the sensor's unit.

    For a speed, ``turn`` is in that unit without its time: in mm for mm/s, and in turns for rpm.
    """

    pins: Annotated[list[Pin], Field(min_length=2, max_length=2)]
    counts: Positive
    turn: Positive | None = None
    missed: int = Field(default=0, ge=0, le=250)

    def wire(self, unit: str, ends: Ends, start: float) -> Encoder:
        """Return the channel, which reads ``start`` at boot and reaches both ``ends``."""
        reach = max((abs(end - start) for end in ends if math.isfinite(end)), default=0.0)
        pins = self.pins[0], self.pins[1]
        return Encoder.reaching(pins, self.turn_in(unit) / self.counts, start, reach, self.missed)

    def speed_wire(self, unit: str, top: float, dt: float) -> SpeedEncoder:
        """Return the channel that reads speeds up to ``top``, at the period ``dt``."""
        per_count = self._per_count(unit)
        if not 1e-4 <= dt <= _LONGEST_COUNTING:
            raise InputError(f"a speed is counted over a dt of 0.0001 to {_LONGEST_COUNTING:g} s")
        if not top / per_count < 1e9:
            raise InputError(
                "an encoder of speed needs both limits, at under a billion edges a second"
            )
        return SpeedEncoder((self.pins[0], self.pins[1]), per_count, dt, top, self.missed)

    def speed_period(self, unit: str, top: float) -> float:
        """Return the period that suits speeds up to ``top``: a coarse encoder counts for longer."""
        needed = self._per_count(unit) / (_FINE_COUNT * top)
        return next((each for each in _SPEED_PERIODS if each >= needed), _SPEED_PERIODS[-1])

    def check_period(self, unit: str, top: float, dt: float) -> None:
        """Refuse a period in which hardly a count comes."""
        per_count = self._per_count(unit)
        if per_count / dt > _COARSE_COUNT * top:
            needed = round_up(2 * per_count / (_COARSE_COUNT * top), 1)
            longer = (
                f"Set dt = {needed:g} or more, or use" if needed <= _LONGEST_COUNTING else "Use"
            )
            raise InputError(
                f"one count in a dt of {dt:g} s is {per_count / dt:.3g} {unit}, too coarse for "
                f"speeds up to {top:g}. {longer} an encoder with more counts. Behind a gear, "
                "counts are the edges in a turn of the output"
            )

    def turn_in(self, unit: str) -> float:
        """Return how far a turn moves the sensor, or refuse a ``turn`` that is in another unit."""
        measure = measure_of(unit)
        if measure.amount is None or measure.quantity != "angle":
            if self.turn is None:
                raise InputError(
                    'an encoder needs the unit "rad", "deg" or "turn", or one of speed such as '
                    '"rad/s" or "rpm", or else its own key turn: how far one turn moves the sensor'
                )
            return self.turn
        whole = math.tau * measure.amount.scale
        others = dict(_OTHER_TURNS)
        if not measure.is_speed or whole != 1:
            del others[60.0]  # that may be a 6:1 gear in degrees
        if whole == math.tau and self.counts % 4 == 0:  # other counts may be those in a radian
            others[1.0] = "turns"
        for turn, meant in others.items():
            if turn != whole and math.isclose(self.turn or whole, turn, rel_tol=_SAME_TURN):
                raise InputError(
                    f"turn = {self.turn:g} is for {meant}, but in the unit {unit!r} a turn is "
                    f"{whole:.5g}. Leave turn out, or change the unit. Behind a gear, leave it out "
                    "too, and give as counts the edges in a turn of the output"
                )
        return self.turn or whole

    def _per_count(self, unit: str) -> float:
        """Return the speed of one count a second."""
        return self.turn_in(unit) / self.counts * (measure_of(unit).seconds or 1)


class ThermistorSection(Section):
    """``thermistor``: an NTC of ``ohms`` at 25 °C to ground, and ``series`` ohms to the supply."""

    pin: Pin
    ohms: Positive
    beta: float = Field(ge=500, le=20_000)
    series: Positive

    def wire(self, unit: str, ends: Ends) -> Curve:
        """Return the channel that reads between ``ends``."""
        scale = _DEGREES.get(unit.removeprefix("°").removeprefix("deg").strip())
        if scale is None:
            raise InputError(f'a thermistor\'s unit is "°C", "°F" or "K", not {unit!r}')
        if not all(map(math.isfinite, ends)):
            raise InputError("a thermistor needs both limits, or a range")
        edges = thermistor_edges(self.ohms, self.beta, self.series) * scale[0] + scale[1]
        return Curve.between(self.pin, edges, *ends)


class CurveSection(Section):
    """``curve``: ``points`` of [volts, value], on an ADC whose full scale is ``reference``."""

    pin: Pin
    points: list[Pair] = Field(min_length=2, max_length=1024)
    reference: Positive = 5.0

    def wire(self, ends: Ends) -> Curve:
        """Return the channel that reads between ``ends``, as far as its points go."""
        edges, doubt = table_edges(self.points, self.reference)
        values = [value for _, value in self.points]
        low, high = max(ends[0], min(values)), min(ends[1], max(values))
        if not low < high:
            raise InputError("the curve's points lie outside the sensor's limits or range")
        return Curve.between(self.pin, edges, low, high, doubt)


class HookSection(Section):
    """``hook``: the owner's own function reads the sensor, within ``seconds``."""

    seconds: float = Field(gt=0, le=0.02)


class BridgeSection(Section):
    """``bridge``: its kind, its PWM and direction pins, and what full duty gives."""

    kind: str | None = None
    pwm: Annotated[list[Pin], BeforeValidator(_listed)]
    direction: list[Pin] = Field(default_factory=list)
    supply: Positive

    def wire(self, low: float, high: float) -> Bridge:
        """Return the channel. A limit that is not given is the supply."""
        self._check_pins()
        low, high = (
            end if math.isfinite(end) else math.copysign(self.supply, end) for end in (low, high)
        )
        pwm = self.pwm[0] if len(self.pwm) == 1 else tuple(self.pwm)
        named = self.kind is not None
        return Bridge.within(pwm, tuple(self.direction), self.supply, low, high, named)

    def _check_pins(self) -> None:
        if self.kind is not None and self.kind not in KINDS:
            names = ", ".join(f'"{name}"' for name in KINDS)
            raise InputError(f"a bridge's kind is one of {names}; got {self.kind!r:.40}")
        kinds = list(KINDS.values()) if self.kind is None else [KINDS[self.kind]]
        if not any((k.pwm, k.direction) == (len(self.pwm), len(self.direction)) for k in kinds):
            advice = "; ".join(f"for a {kind.chips}, write {kind.example}" for kind in kinds)
            raise InputError(f"the bridge has too many or too few pins: {advice}")


class RelaySection(Section):
    """``relay``: it stays on, and off, for ``least_on`` seconds at least."""

    pin: Pin
    least_on: float = Field(ge=0.01, le=60)
    active_low: bool = False

    @property
    def period(self) -> float:
        """The period that suits it."""
        return max(_SLOW, float(math.ceil(_RELAY_STEPS * self.least_on)))

    def wire(self, low: float, high: float, dt: float) -> Relay:
        """Return the channel, which gives ``low`` when off and ``high`` when on."""
        return Relay.sparing(self.pin, self.active_low, self.least_on, dt, low, high)


class ServoSection(Section):
    """``servo``: the ``pulses`` at the input's low and high limits, in µs."""

    pin: Pin
    pulses: Annotated[
        list[Annotated[float, Field(ge=400, le=2600)]], Field(min_length=2, max_length=2)
    ] = Field(default_factory=lambda: [1000.0, 2000.0])

    def wire(self, low: float, high: float, dt: float) -> HobbyServo:
        """Return the channel."""
        if not math.isclose(dt / SERVO_FRAME, round(dt / SERVO_FRAME)):
            raise InputError(f"a servo takes a pulse every {SERVO_FRAME} s: make dt a multiple")
        return HobbyServo.within(self.pin, (self.pulses[0], self.pulses[1]), low, high)


def period_of(channel: Section | None) -> float:
    """Return the period that suits a channel, or 0 if its kind does not tell."""
    if isinstance(channel, RelaySection):
        return channel.period
    kinds = {
        EncoderSection: _QUICK,
        BridgeSection: _QUICK,
        ServoSection: SERVO_FRAME,
        ThermistorSection: _SLOW,
    }
    return next((period for kind, period in kinds.items() if isinstance(channel, kind)), 0.0)


def beyond(low: float, high: float) -> Ends:
    """Return ends a little outside these limits, so that a reading can show one being passed."""
    sizes = [high - low, abs(low), abs(high), 0.0]
    margin = _MARGIN * next(size for size in sizes if math.isfinite(size))
    return low - margin, high + margin
