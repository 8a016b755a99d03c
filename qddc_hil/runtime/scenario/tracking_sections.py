"""The sections of a scenario whose controller follows a setpoint from a few outputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from qddc_hil.arrays import Array, checked
from qddc_hil.data.channels.sensors import Sensor
from qddc_hil.data.plants.assumptions import Premises
from qddc_hil.drivers.mqtt_link import TOPIC, MqttLink, check_topic
from qddc_hil.drivers.rig import Rig
from qddc_hil.errors import InputError
from qddc_hil.runtime.profile_clock import Hold, first_sample
from qddc_hil.runtime.remote_setpoint import RemoteSetpoint
from qddc_hil.runtime.scenario.rig_section import MqttSection
from qddc_hil.runtime.scenario.sections import Matrix, Sizes, StateSection
from qddc_hil.runtime.setpoints import Source
from qddc_hil.runtime.toml_file import Section
from qddc_hil.sim.virtual_device import VirtualRig

Three = Annotated[list[float], Field(min_length=3, max_length=3)]


class OutputSection(StateSection):
    """One ``[[output]]``. A ``schedule`` holds each [seconds, value]; a ``profile`` ramps.

    Their clock may ``wait`` for the first setpoint, and for each ``soak``: true, or a tolerance.
    """

    schedule: Matrix | None = None
    profile: Matrix | None = None
    wait: bool | float | None = None
    soak: bool | float = False

    @field_validator("wait", "soak", mode="before")
    @classmethod
    def _check_tolerance(cls, given: object) -> object:
        if isinstance(given, bool | None):
            return given
        if not (isinstance(given, int | float) and 0 < given < math.inf):
            raise InputError(f"must be true, false or a tolerance above 0; got {given!r}")
        return given

    @model_validator(mode="after")
    def _check_setpoints(self) -> Self:
        if self.schedule is not None and self.profile is not None:
            raise InputError("give a schedule or a profile, not both")
        if self.setpoint is None and not (self.schedule or self.profile):
            raise InputError("give a setpoint, a schedule or a profile")
        if self.soak and not (self.schedule or self.profile):
            raise InputError("soak goes with a schedule or a profile")
        times, values = self.points.T
        if times[0] < 0 or (np.diff(times) <= 0).any():
            raise InputError("the times of a schedule or a profile start at 0 or later, and rise")
        low, high = self.bounds
        for value in values[(values <= low) | (values >= high)]:
            raise InputError(f"the setpoint {value:g} is outside {low:g} to {high:g}")
        return self

    def sensor(self, latency: float) -> Sensor:
        """A model over history takes a latency as part of its dead time, so none is added."""
        return super().sensor(0.0)

    @property
    def bounds(self) -> tuple[float, float]:
        """The limits, or the ends of the sensor where those come first."""
        low, high = self.sensor(0.0).span
        return max(low, self.limits[0]), min(high, self.limits[1])

    @property
    def points(self) -> Array:
        """Rows (seconds, setpoint). Before a schedule begins, any ``setpoint`` holds."""
        rows = checked(
            "a schedule or a profile",
            self.schedule or self.profile or [[0.0, self.setpoint or 0.0]],
            (None, 2),
        )
        starts_late = self.setpoint is not None and rows[0, 0] > 0
        return np.vstack([[0.0, self.setpoint or 0.0], rows]) if starts_late else rows

    @property
    def flats(self) -> list[tuple[float, float]]:
        """The (seconds, setpoint) at which each flat part begins."""
        times, values = self.points.T
        begins = np.r_[True, np.diff(values) != 0]
        if self.profile is not None:
            begins &= np.r_[np.diff(values) == 0, False]
        times = np.r_[0.0, times[1:]]  # the first value also holds before its row
        return list(zip(times[begins].tolist(), values[begins].tolist(), strict=True))

    @property
    def covered(self) -> tuple[float, float]:
        """The middle and the half-width of the setpoints to certify. Zero leaves the width open."""
        low, high = np.sort(self.points[:, 1])[[0, -1]].tolist()
        if not self.operating_range:
            return (low + high) / 2, (high - low) / 2
        return (low + high) / 2 if self.setpoint is None else self.setpoint, self.operating_range


def holds_of(
    outputs: Sequence[OutputSection], dt: float, after_experiment: bool
) -> tuple[Hold, ...]:
    """Return the holds of the outputs' one clock, in order. There is none once it has ended."""
    holds = []
    for j, each in enumerate(outputs):
        # An experiment leaves the rig anywhere, so a profile then waits unless it is told not to.
        wait = after_experiment and each.profile is not None if each.wait is None else each.wait
        if wait:
            holds.append(Hold(0, j, float(each.points[0, 1]), _tolerance(wait), soak=False))
        for seconds, target in each.flats if each.soak else ():
            sample = first_sample(seconds, dt)
            holds.append(Hold(sample, j, target, _tolerance(each.soak), soak=True))
    end = max((first_sample(each.points[-1, 0], dt) for each in outputs), default=0)
    return tuple(sorted((it for it in holds if it.sample < end), key=lambda it: it.sample))


def _tolerance(given: float) -> float | None:
    return None if given is True else given


class DisturbanceSection(StateSection):
    """One ``[[disturbance]]``: a sensor on something that acts on the plant, and is not driven."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        for key in sorted(self.model_fields_set & {"setpoint", "operating_range", "start", "slew"}):
            raise InputError(f"a disturbance is only measured, so it takes no {key}")
        return self

    def sensor(self, latency: float) -> Sensor:
        return super().sensor(0.0)


class TuneSection(Section):
    """``[tune]``: the options of ``tune``."""

    rho: float | list[float] = 0.8
    speed: Literal["gentle", "normal", "fast"] = "normal"
    stride: int | None = Field(default=None, ge=1)
    orders: Annotated[list[int], Field(min_length=2, max_length=2)] | None = None
    noise: Sizes | None = None
    time_limit: float | None = Field(default=None, gt=0)
    undo: bool = True
    ramps: bool = True

    def premises(self) -> Premises:
        """Return what is assumed of the plant."""
        orders = None if self.orders is None else (self.orders[0], self.orders[1])
        return Premises(
            "auto" if self.noise is None else self.noise, stride=self.stride, orders=orders
        )


class ExperimentSection(Section):
    """``[experiment]``: a PID for each input that holds an unstable plant, the first input, and
    the seconds at full input that each may spend while its sensor does not answer.
    """

    pid: Three | list[Three] | None = None
    input: float | list[float] | None = None
    budget: float | list[float] | None = None


class RemoteSection(Section):
    """``[remote]``: take the setpoint from ``topic``/setpoint. An MQTT rig lends its broker."""

    broker: str | None = None
    topic: str | None = None
    ca_file: str | None = None

    def check(self, rig: object) -> None:
        """Refuse an address that cannot work."""
        if self.broker is None and not isinstance(rig, MqttSection):
            raise InputError("remote: give a broker, since the rig is not behind one")
        check_topic(self.topic or TOPIC)
        if self.broker is not None:
            MqttLink(self.broker, ca_file=self.ca_file)

    def listener(self, section: object, rig: Rig, schedule: Source) -> RemoteSetpoint:
        """Return the source of setpoints for the open ``rig``, for a ``with`` block."""
        if self.broker is not None or not isinstance(section, MqttSection):
            return RemoteSetpoint(self.broker or "", self.topic or TOPIC, self.ca_file, schedule)
        broker = rig.device.address if isinstance(rig, VirtualRig) else section.broker or ""
        return RemoteSetpoint(broker, self.topic or section.topic, section.ca_file, schedule)
