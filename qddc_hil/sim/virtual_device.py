"""A device to rehearse with: a simulated plant behind a real pty or a real broker."""

from __future__ import annotations

import math
import os
import tempfile
import threading
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from time import monotonic
from typing import Any, Literal, Self

from qddc_hil.drivers.connection import RETRY
from qddc_hil.drivers.device_rig import DeviceRig
from qddc_hil.drivers.link import Link
from qddc_hil.drivers.mqtt_link import TOPIC, MqttDeviceLink, MqttLink
from qddc_hil.drivers.protocol import Lines
from qddc_hil.drivers.rig import RigInfo, Sample
from qddc_hil.drivers.serial_link import SerialLink
from qddc_hil.errors import DeviceError, InputError
from qddc_hil.firmware.wiring.wiring import Wiring
from qddc_hil.sim.broker import LoopbackBroker
from qddc_hil.sim.clocks import LockstepClock, RealClock
from qddc_hil.sim.plants import Plant
from qddc_hil.sim.pty_link import PtyLink
from qddc_hil.sim.virtual_board import VirtualBoard
from qddc_hil.sim.wire import Board, Faults, Wire
from qddc_hil.sim.wired_board import WiredBoard

_LOCKSTEP_PATIENCE = 60.0


class VirtualDevice:
    """``plant`` behind the wire protocol, served by a thread for the length of a ``with`` block.

    Parameters
    ----------
    plant : LinearPlant or OdePlant
        What the device is wired to.
    info : RigInfo
        Its channels and timing.
    kind : {"serial", "mqtt", "uno"}
        A Python device behind a pty or a broker, or the Uno sketch in an emulator behind a pty.
    clock : {"lockstep", "real"}
        ``"lockstep"`` waits for the host's answer to each sample, for a minute at most, and never
        for the wall clock.
    speed : float
        The ``"real"`` clock runs at this many times the wall clock.
    faults : Faults, optional
        What goes wrong on the link.
    address : str or path-like, optional
        The path at which to make the port, or the URL of a broker. By default a temporary path, or
        a loopback broker of its own; the attribute says which, once the device has started.
    topic : str
        The prefix of its MQTT topics.
    wiring : optional
        A scenario's ``wiring()``, for its encoders, relays and other channels.

    Raises
    ------
    InputError
        If ``kind``, ``clock`` or ``speed`` is unusable.
    DeviceError
        On starting, if a system package that it needs is missing.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> sensor, actuator = qddc.UniformSensor(-4, 4, bits=12), qddc.Actuator(-2, 2, bits=10)
    >>> info = qddc.RigInfo(dt=0.1, sensors=(sensor,), actuators=(actuator,), delay=True)
    >>> plant = qddc.LinearPlant([[0.5]], [[1.0]])
    >>> with qddc.VirtualDevice(plant, info) as device:
    ...     len(device.outputs)
    1
    """

    def __init__(
        self,
        plant: Plant,
        info: RigInfo,
        kind: Literal["serial", "mqtt", "uno"] = "serial",
        *,
        clock: Literal["lockstep", "real"] = "lockstep",
        speed: float = 1.0,
        faults: Faults | None = None,
        address: str | os.PathLike[str] | None = None,
        topic: str = TOPIC,
        wiring: Wiring | None = None,
    ) -> None:
        if kind not in ("serial", "mqtt", "uno") or clock not in ("lockstep", "real"):
            raise InputError(
                f"kind is serial, mqtt or uno, and clock is lockstep or real; got {kind}, {clock}"
            )
        if not 0 < speed < math.inf or (clock == "lockstep" and speed != 1):
            raise InputError(f'speed must be positive, and needs clock = "real"; got {speed}')
        self.plant, self.info, self.kind, self.topic = plant, info, kind, topic
        self.address = self._asked = os.fspath(address or "")
        self._clock, self._speed, self._faults = clock, speed, faults or Faults()
        self._wiring = wiring
        self._patience = _LOCKSTEP_PATIENCE
        self._stack = ExitStack()
        self._stop, self._reboot = threading.Event(), threading.Event()
        self._board: Any = None
        self._failure: Exception | None = None

    @property
    def outputs(self) -> tuple[int, ...]:
        """The codes now on the device's pins."""
        if self._board is None:
            raise DeviceError("the virtual device is not running: use it in a with block")
        return tuple(self._board.outputs)

    def link(self) -> Link:
        """Return a host's link to the running device."""
        if self.kind == "mqtt":
            return MqttLink(self.address, self.topic)
        return SerialLink(self.address)

    def reboot(self) -> None:
        """Restart the device in a moment, as a brown-out would. The plant keeps its state."""
        self._reboot.set()

    def wait(self) -> None:
        """Block until the device fails, or Ctrl-C."""
        while not self._stop.wait(RETRY):  # on Windows, an endless wait ignores Ctrl-C
            pass

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            board = stack.enter_context(closing(self._build_board()))
            link = stack.enter_context(closing(self._device_end(stack)))
            link.open()
            self._stop.clear()
            thread = threading.Thread(
                target=self._serve, args=(board, link), name="qddc-device", daemon=True
            )
            thread.start()
            stack.callback(thread.join)
            stack.callback(self._stop.set)
            self._board, self._stack = board, stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._board = None
        self._stack.close()
        self._raise_failure()

    def _raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure is not None:
            raise DeviceError(f"the virtual device failed: {failure}") from failure

    def _build_board(self) -> Board:
        if self.kind != "uno" and self._wiring is not None:
            return WiredBoard(self.plant, self.info, self._wiring, self._faults.seed)
        if self.kind != "uno":
            return VirtualBoard(self.plant, self.info, self._faults.seed)
        from qddc_hil.sim.uno import EmulatedUno
        from qddc_hil.sim.wired_uno import WiredUno

        if self._wiring is not None:
            return WiredUno(self.plant, self.info, self._wiring)
        return EmulatedUno(self.plant, self.info)

    def _device_end(self, stack: ExitStack) -> Link:
        if self.kind == "mqtt":
            self.address = self._asked or stack.enter_context(LoopbackBroker()).url
            return MqttDeviceLink(self.address, self.topic)
        self.address = self._asked or os.path.join(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="qddc-")), "port"
        )
        return PtyLink(Path(self.address))

    def _serve(self, board: Board, link: Link) -> None:
        wire, lines, dt = Wire(board, self._faults), Lines(), self.info.dt
        clock = (
            RealClock(wire, dt, self._speed)
            if self._clock == "real"
            else LockstepClock(wire, dt, self._faults.delay, self._patience)
        )
        end = _Mending(link, self._stop)
        try:
            while not self._stop.is_set():
                heard = lines.feed(end.receive(clock.wait))
                if self._reboot.is_set():
                    self._reboot.clear()
                    wire.reboot()
                for line in heard:
                    end.send(clock.hear(line))
                end.send(clock.advance())
        except Exception as error:
            self._failure = error
            self._stop.set()


class _Mending:
    """The device's link, which reconnects now and then while the device's clock runs on."""

    def __init__(self, link: Link, stop: threading.Event) -> None:
        self._link, self._stop = link, stop
        self._retry_at: float | None = None

    def receive(self, timeout: float) -> bytes:
        try:
            if self._retry_at is not None:
                if monotonic() < self._retry_at:
                    self._stop.wait(timeout)
                    return b""
                self._link.open()
                self._retry_at = None
            return self._link.receive(timeout)
        except DeviceError:
            self._link.close()
            self._retry_at = monotonic() + RETRY
            return b""

    def send(self, lines: list[bytes]) -> None:
        with suppress(DeviceError):  # the next receive notices
            for line in lines:
                self._link.send(line)


class VirtualRig(DeviceRig):
    """A rig that starts ``device`` when it opens, and stops it when it closes."""

    def __init__(self, device: VirtualDevice, **options: Any) -> None:
        # The device has no address until it starts, so ``open`` puts the real link in.
        super().__init__(SerialLink("the virtual device"), device.info, **options)
        self.device = device
        device._patience = math.inf  # this host cannot die and leave the device running
        self._period = device.info.dt / device._speed if device._clock == "real" else math.inf
        self._started: ExitStack | None = None

    def read(self) -> Sample:
        try:
            return super().read()
        except DeviceError:
            self.device._raise_failure()  # if it has one, that is why it fell silent
            raise

    def open(self) -> None:
        if self._started is None:
            with ExitStack() as stack:
                self._connection.link = stack.enter_context(self.device).link()
                super().open()
                self._started = stack.pop_all()

    def close(self) -> None:
        started, self._started = self._started, None
        with started or ExitStack():
            super().close()
