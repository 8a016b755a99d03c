"""Sensors and actuators as strict JSON values, in which an absent limit is left out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import EdgeSensor, RoundedSensor, Sensor, UniformSensor
from qddc_hil.errors import InputError

_SENSORS: dict[str, type[Sensor]] = {
    "uniform": UniformSensor,
    "edges": EdgeSensor,
    "rounded": RoundedSensor,
}


def sensor_to_json(sensor: Sensor) -> dict[str, Any]:
    """Return ``sensor`` as a JSON object."""
    for kind, known in _SENSORS.items():
        if type(sensor) is known:
            return {"kind": kind, **_fields(sensor)}
    raise InputError(f"a sensor of type {type(sensor).__name__} cannot be stored")


def sensor_from_json(fields: Mapping[str, Any]) -> Sensor:
    """Return the sensor that ``sensor_to_json`` wrote."""
    try:
        return _SENSORS[fields["kind"]](**{k: v for k, v in fields.items() if k != "kind"})
    except (KeyError, TypeError, AttributeError, OverflowError):
        raise InputError(f"this does not describe a sensor: {fields!r}") from None


def actuator_to_json(actuator: Actuator) -> dict[str, Any]:
    """Return ``actuator`` as a JSON object."""
    return _fields(actuator)


def actuator_from_json(fields: Mapping[str, Any]) -> Actuator:
    """Return the actuator that ``actuator_to_json`` wrote."""
    try:
        return Actuator(**fields)
    except (TypeError, OverflowError):
        raise InputError(f"this does not describe an actuator: {fields!r}") from None


def _fields(channel: Sensor | Actuator) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in vars(channel).items():
        if isinstance(value, tuple):
            fields[name] = list(value)
        elif value is not None and math.isfinite(value):
            fields[name] = int(value) if name in ("bits", "levels") else float(value)
    return fields
