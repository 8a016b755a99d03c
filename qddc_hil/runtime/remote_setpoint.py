"""A setpoint that arrives over MQTT."""

from __future__ import annotations

import re
import threading
from contextlib import suppress
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, per_channel
from qddc_hil.drivers.mqtt_link import MqttLink
from qddc_hil.errors import DeviceError, InputError
from qddc_hil.runtime.setpoints import Source

_POLL, _RECONNECT = 0.1, 1.0


class _SetpointLink(MqttLink):
    _incoming = "setpoint"


class RemoteSetpoint:
    """The latest numbers under ``topic``/setpoint, and ``schedule`` until the first of them.

    A thread listens for the length of a ``with`` block, and reconnects by itself, so the loop never
    waits for the broker. A retained message is not taken, and nor is one outside ``allowed``.
    """

    def __init__(self, broker: str, topic: str, ca_file: str | None, schedule: Source) -> None:
        self._link, self._schedule = _SetpointLink(broker, topic, ca_file=ca_file), schedule
        self._latest: bytes | None = None
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._listen, name="qddc-setpoint", daemon=True)
        self.allowed: tuple[Array, Array] | None = None

    @property
    def heard(self) -> bool:
        """Whether a message has ended the schedule."""
        return self._latest is not None

    def __call__(self, seconds: float) -> ArrayLike | None:
        if self._latest is None:
            return self._schedule(seconds)
        text = self._latest.decode("ascii", "replace").strip()
        try:
            numbers = [float(part) for part in re.split(r"[,\s]+", text.strip("[] "))]
        except ValueError:
            raise InputError(f"the message {text[:40]!a} is not a list of numbers") from None
        if self.allowed is not None:
            middle, span = self.allowed
            values = per_channel("the setpoint", numbers, len(middle))
            if (np.abs(values - middle) > span * (1 + 1e-9)).any():
                raise InputError(f"the message {text[:40]!a} is outside the certified range")
        return numbers

    def __enter__(self) -> Self:
        self._link.open()
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()
        self._thread.join()
        self._link.close()

    def _listen(self) -> None:
        while not self._done.is_set():
            try:
                self._latest = self._link.receive(_POLL) or self._latest
            except DeviceError:
                self._link.close()
                if not self._done.wait(_RECONNECT):
                    with suppress(DeviceError):
                        self._link.open()
