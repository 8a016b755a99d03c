"""The ``[rig]`` section of a scenario whose rig is a device, and the rig that it describes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, Self

from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from qddc_hil.drivers.device_rig import HEARTBEAT, PATIENCE, DeviceRig
from qddc_hil.drivers.mqtt_link import TOPIC, MqttLink, check_topic
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.drivers.serial_link import SerialLink
from qddc_hil.firmware.sketch import PORTABLE, default_baud
from qddc_hil.firmware.wiring.wiring import ENABLE, Wiring
from qddc_hil.runtime.scenario.channel_sections import Pin
from qddc_hil.runtime.scenario.wired_rig import PortRig, WiredRig, WiredVirtualRig
from qddc_hil.runtime.toml_file import Section
from qddc_hil.sim.plants import Plant
from qddc_hil.sim.virtual_device import VirtualDevice
from qddc_hil.sim.wire import Faults


class VirtualSection(Section):
    """``[rig.virtual]``, whose presence starts a virtual device. See ``Faults`` for most keys."""

    clock: Literal["lockstep", "real"] = "lockstep"
    speed: float = Field(default=1.0, gt=0)
    seed: int = Field(default=0, ge=0)
    loss: float = Field(default=0.0, ge=0, le=1)
    duplication: float = Field(default=0.0, ge=0, le=1)
    corruption: float = Field(default=0.0, ge=0, le=1)
    delay: float = Field(default=0.0, ge=0)
    reboots: float = Field(default=0.0, ge=0, le=1)

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments of ``VirtualDevice``."""
        faults = Faults(**self.model_dump(exclude={"clock", "speed"}))
        return {"clock": self.clock, "speed": self.speed, "faults": faults}


class _DeviceSection(Section):
    """What every device has. ``DeviceRig`` explains ``heartbeat`` and ``patience``."""

    loop: Literal["host", "board"] = "host"
    latency: float = Field(default=0.001, ge=0)
    heartbeat: float = Field(default=HEARTBEAT, gt=0)
    patience: float = Field(default=PATIENCE, gt=0)
    enable: Pin = ENABLE
    virtual: VirtualSection | None = None

    def latency_with(self, wiring: Wiring | None) -> float:
        """Return the latency. Unless it is given, it is enough for any sketch with this wiring."""
        if wiring is None or "latency" in self.model_fields_set:
            return self.latency
        return PORTABLE.latency(len(wiring.sensors), len(wiring.drives), wiring)

    @property
    def delay(self) -> bool:
        """Whether the law's answer to a sample acts one tick later."""
        return self.loop == "host"

    @property
    def realtime(self) -> bool:
        """Whether the device's clock runs on while the host thinks."""
        return self.virtual is None or self.virtual.clock == "real"


class SerialSection(_DeviceSection):
    """A device on a serial port, or a virtual one behind a pty."""

    kind: Literal["serial"]
    port: str | None = None
    baud: int | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _one_device(self) -> Self:
        if (self.port is None) == (self.virtual is None):
            raise ValueError("give either a port or a [rig.virtual] section")
        return self


class MqttSection(_DeviceSection):
    """A device behind a broker, or a virtual one behind a loopback broker of its own."""

    kind: Literal["mqtt"]
    broker: str | None = None
    topic: str = TOPIC
    ca_file: str | None = None

    @model_validator(mode="after")
    def _one_device(self) -> Self:
        if (self.broker is None) == (self.virtual is None):
            raise ValueError("give either a broker or a [rig.virtual] section")
        check_topic(self.topic)
        if self.broker is not None:
            MqttLink(self.broker, self.topic, ca_file=self.ca_file)
        elif self.ca_file is not None:
            raise ValueError("ca_file needs a broker")
        return self


class UnoSection(_DeviceSection):
    """The Uno sketch in an emulated board. A physical Uno is of kind ``serial``."""

    kind: Literal["uno"]
    virtual: VirtualSection = VirtualSection()


DeviceSection = SerialSection | MqttSection | UnoSection


def spelled_out(rig: dict[str, Any]) -> dict[str, Any]:
    """Return ``[rig]`` with the keys that its ``port`` stands for."""
    if "port" not in rig or rig.get("kind", "serial") != "serial":
        return rig
    others: dict[str, Any] = {"virtual": {}} | {key: rig[key] for key in rig if key != "port"}
    if rig["port"] == "virtual":
        return others | {"kind": "serial"}
    if rig["port"] == "emulated":
        others.pop("baud", None)
        return {"loop": "board"} | others | {"kind": "uno"}
    return rig | {"kind": "serial"}


def open_device_rig(
    section: DeviceSection,
    info: RigInfo,
    plant_factory: Callable[[], Plant],
    state_limits: ArrayLike,
    wiring: Wiring | None,
) -> DeviceRig:
    """Return the rig, for a ``with`` block. Only a virtual device calls ``plant_factory``."""
    options: dict[str, Any] = {
        "state_limits": state_limits,
        "heartbeat": section.heartbeat,
        "patience": section.patience,
    }
    rig: WiredRig
    if isinstance(section, SerialSection) and section.port is not None:
        baud = section.baud or default_baud(wiring, info.dt)
        rig = PortRig(SerialLink(section.port, baud), info, **options)
    elif isinstance(section, MqttSection) and section.broker is not None:
        link = MqttLink(section.broker, section.topic, ca_file=section.ca_file)
        rig = WiredRig(link, info, **options)
    else:
        assert section.virtual is not None
        topic = section.topic if isinstance(section, MqttSection) else TOPIC
        device = VirtualDevice(
            plant_factory(),
            info,
            section.kind,
            topic=topic,
            wiring=wiring,
            **section.virtual.options,
        )
        rig = WiredVirtualRig(device, **options)
    rig.wiring = wiring
    return rig
