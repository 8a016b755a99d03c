"""From a scenario's channels to its board's wiring, and the period that suits them."""

from __future__ import annotations

from collections.abc import Sequence

from qddc_hil.data.tables.text import named
from qddc_hil.errors import InputError
from qddc_hil.firmware.wiring.sensors import Pin
from qddc_hil.firmware.wiring.wiring import UNO_PWM, Wiring, analog, pwm
from qddc_hil.runtime.scenario.channel_sections import period_of
from qddc_hil.runtime.scenario.sections import InputSection, StateSection

# In a shorter period, an Uno with two speeds to read misses commands while it takes a law.
_SEVERAL_SPEEDS = 0.02


def default_period(sensed: Sequence[StateSection], inputs: Sequence[InputSection]) -> float:
    """Return the period of the slowest channel, or 0 if none has one."""
    periods = [each.period for each in sensed] + [period_of(each.channel) for each in inputs]
    if sum(each.speed_encoder is not None for each in sensed) > 1:
        periods.append(_SEVERAL_SPEEDS)
    return max(periods)


def sampled_every(dt: float, sensed: Sequence[StateSection]) -> list[StateSection]:
    """Return the sensors at their scenario's period."""
    sampled = []
    for each in sensed:
        with named(each.name):
            sampled.append(each.sampled_every(dt))
    return sampled


def wiring_of(
    sensed: Sequence[StateSection], inputs: Sequence[InputSection], dt: float, enable: Pin
) -> Wiring | None:
    """Return the wiring, if any channel names a pin. The others are on the usual ones."""
    wired = [each.channel or each.pin for each in sensed]
    wired += [each.channel or each.pin for each in inputs]
    if all(each is None for each in wired):
        return None
    sensors, drives = [], []
    for j, state in enumerate(sensed):
        with named(state.name):
            if state.lacks_period:
                raise InputError(
                    "an encoder gives the mean speed of the last period, which is half a period "
                    "old. Only the model of an [[output]] has that lag: make it one, and use "
                    "`qddc tune`"
                )
            sensors.append(state.wire() or analog(f"A{j}", state.sensor(0.0)))
    for k, each in enumerate(inputs):
        with named(each.name):
            drives.append(each.wire(dt) or pwm(UNO_PWM[0] + k, each.actuator(dt)))
    names = (*(each.name for each in sensed), *(each.name for each in inputs))
    return Wiring(tuple(sensors), tuple(drives), names, enable)
