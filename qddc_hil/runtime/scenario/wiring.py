"""From a scenario's channels to its board's wiring, and the period that suits them."""

from __future__ import annotations

from collections.abc import Sequence

from qddc_hil.data.tables.text import named
from qddc_hil.firmware.wiring.sensors import Pin
from qddc_hil.firmware.wiring.wiring import UNO_PWM, Wiring, analog, pwm
from qddc_hil.runtime.scenario.channel_sections import period_of
from qddc_hil.runtime.scenario.sections import InputSection, StateSection


def default_period(sensed: Sequence[StateSection], inputs: Sequence[InputSection]) -> float:
    """Return the period of the slowest channel, or 0 if none has one."""
    channels = [each.channel for each in sensed] + [each.channel for each in inputs]
    return max(map(period_of, channels))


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
            sensors.append(state.wire() or analog(f"A{j}", state.sensor(0.0)))
    for k, each in enumerate(inputs):
        with named(each.name):
            drives.append(each.wire(dt) or pwm(UNO_PWM[0] + k, each.actuator(dt)))
    names = (*(each.name for each in sensed), *(each.name for each in inputs))
    return Wiring(tuple(sensors), tuple(drives), names, enable)
