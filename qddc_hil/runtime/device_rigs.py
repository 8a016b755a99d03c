"""The ``[rig]`` section of a scenario whose rig is a device, and the rig that it describes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from qddc_hil.drivers.mqtt_link import TOPIC, MqttLink, check_topic
from qddc_hil.drivers.serial_link import BAUD

if TYPE_CHECKING:
    pass

_CHECKED = ConfigDict(
    extra="forbid", frozen=True, strict=True, allow_inf_nan=False, hide_input_in_errors=True
)


class VirtualSection(BaseModel):
    """``[rig.virtual]``, whose presence starts a virtual device. ``VirtualDevice`` has its keys."""

    model_config = _CHECKED

    clock: Literal["lockstep", "real"] = "lockstep"
    speed: float = Field(1.0, gt=0)
    seed: int = Field(0, ge=0)
    loss: float = Field(0.0, ge=0, le=1)
    duplication: float = Field(0.0, ge=0, le=1)
    corruption: float = Field(0.0, ge=0, le=1)
    delay: float = Field(0.0, ge=0)
    reboots: float = Field(0.0, ge=0, le=1)


class _DeviceSection(BaseModel):
    """What every device has. ``DeviceRig`` explains ``heartbeat`` and ``patience``."""

    model_config = _CHECKED

    loop: Literal["host", "board"] = "host"
    latency: float = Field(0.001, ge=0)
    heartbeat: float = Field(0.5, gt=0)
    patience: float = Field(10.0, gt=0)
    virtual: VirtualSection | None = None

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
    baud: int = Field(BAUD, gt=0)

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
