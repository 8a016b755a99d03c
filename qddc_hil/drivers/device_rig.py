"""A device that speaks docs/protocol.md, behind the Rig interface."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from time import monotonic, sleep
from typing import Literal

from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, per_channel
from qddc_hil.controllers.board.compile import compiled
from qddc_hil.controllers.board.integer_law import Compiled, IntegerLaw
from qddc_hil.controllers.board.tracker import BoardTracker, MappedTracker
from qddc_hil.controllers.controller import Controller
from qddc_hil.drivers.aim import Aim
from qddc_hil.drivers.channels import Channels
from qddc_hil.drivers.connection import RETRY, Connection, Unreachable, random_number
from qddc_hil.drivers.link import Link
from qddc_hil.drivers.protocol import MAX_LAW, MAX_TIMEOUT, Error, Frame, Identity, Status, encode
from qddc_hil.drivers.rig import NEW_FIRMWARE, BoardRig, Progress, RigInfo, Sample
from qddc_hil.drivers.run import Report, Run
from qddc_hil.drivers.upload import Upload
from qddc_hil.errors import DeviceError, InputError

HEARTBEAT = 0.5
PATIENCE = 10.0

_COUNTERS = "samples lost damaged stale missed reboots reconnects restarts"
_LEAST_TIMEOUT = 3  # ticks; one lost frame each way must not end a run
_FAREWELL = 1.0  # seconds; the outputs are safe by then, so closing need not wait for long
_SLOWEST_CLOCK = 1.01  # a device's period over dt, at most; a ceramic resonator errs by 0.5%
_LAGGING = 3  # missed commands in a row, which chance hardly explains
_UNKNOWN = ~sum(Status)
_FAULTS = {
    Status.TIMEOUT: "the device heard no heartbeat, and went safe",
    Status.LIMIT: "a state passed its limit, and the device went safe",
    Status.DECLINED: "the board's law declined the readings, and the device went safe",
    Status.CLAMPED: "the device clamped the command",
    _UNKNOWN: "the device reports a fault that this version does not know",
}


class DeviceRig(BoardRig):
    """The device on ``link``, whose channels ``info`` calibrates.

    A ``write`` acts from the next tick, for one tick. After a lost heartbeat, a reboot or a broken
    link, ``read`` starts the device again and the ticks jump by the time that has passed.

    Parameters
    ----------
    link : SerialLink or MqttLink
        The way to the device.
    info : RigInfo
        Its channels and timing.
    state_limits : array_like, shape (n, 2), optional
        One (low, high) per state, in its units. Past them the device goes safe.
    heartbeat : float
        Reading is the heartbeat: after this many seconds without it, or three ticks if that is
        longer, the device goes safe.
    patience : float
        Seconds for which to try to reach the device.

    Raises
    ------
    InputError
        If the channels or the times do not suit a device.
    DeviceError
        In use, when the device has not been reached for ``patience`` seconds.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> sensor, actuator = qddc.UniformSensor(-4, 4, bits=12), qddc.Actuator(-2, 2, bits=10)
    >>> info = qddc.RigInfo(dt=0.1, sensors=(sensor,), actuators=(actuator,), delay=True)
    >>> plant = qddc.LinearPlant([[0.5]], [[1.0]])
    >>> with qddc.VirtualDevice(plant, info) as device, qddc.DeviceRig(device.link(), info) as rig:
    ...     rig.read().lo.shape
    (1,)
    """

    def __init__(
        self,
        link: Link,
        info: RigInfo,
        *,
        state_limits: ArrayLike | None = None,
        heartbeat: float = HEARTBEAT,
        patience: float = PATIENCE,
    ) -> None:
        if not (0 < heartbeat <= MAX_TIMEOUT * info.dt and 0 < patience < math.inf):
            raise InputError(
                f"heartbeat and patience must be positive seconds, and heartbeat at most "
                f"{MAX_TIMEOUT} ticks; got {heartbeat} and {patience}"
            )
        self.info = info
        self._channels = Channels(info)
        self._limits = self._channels.limit_codes(state_limits)
        self._timeout = max(_LEAST_TIMEOUT, math.floor(heartbeat / info.dt + 1e-9))
        self._patience = patience
        self._host = random_number()
        self._connection = Connection(link, encode("X", self._host))
        self._identity: Identity | None = None
        self._run: Run | None = None
        self._tick = -1  # of the last sample returned, as the caller counts
        self._seen: int | None = None  # the same as the device counts, if it is of this run
        self._taken = 0.0  # when the device took that sample, on the host's clock
        # Seconds of the host's clock in a tick. Simulated time stands still while we are away.
        self._period = info.dt if info.realtime else math.inf
        self._missed_in_a_row = 0
        self._answered = True
        self._paused = False
        self._control: Literal["safe", "host", "law"] = "safe"
        self._upload: Upload | None = None
        self._upload_due = 0  # the sample after which its frame is sent again
        self._activating = False
        self._active = 0
        self._compiled: Compiled[IntegerLaw] | None = None  # of the upload
        self._aim: Aim | None = None  # of the law that is running
        self._start: Aim | None = None  # of the one that is being started
        self._start_sent = False
        self._serial = 0  # the latest that a sample has shown, or a start was given

    @property
    def safe_within(self) -> float:
        """Seconds from the last sample that the host dealt with to safe outputs, at most."""
        return (self._timeout + 1) * self.info.dt

    def open(self) -> None:
        if self._identity is None:
            deadline = monotonic() + self._patience
            identity = self._connection.open(deadline)
            try:
                self._accept(identity)
            except BaseException:
                self._connection.close()
                raise

    def close(self) -> None:
        try:
            if self._run is not None:
                self._release(monotonic() + _FAREWELL)
        finally:
            self._run = self._identity = None
            self._connection.close()

    def read(self) -> Sample:
        self._device()
        deadline = monotonic() + self._patience + self.safe_within
        try:
            return self._sample(self._next_report(deadline))
        except DeviceError as error:
            if self._run is not None:
                self._run.abandon()
                self._connection.send(encode("X", self._host))
            if isinstance(error, Unreachable):
                raise DeviceError(
                    f"the link to the device was lost, and did not come back within "
                    f"{self._patience:g} s: {error}"
                ) from None
            raise

    def write(self, u: Array) -> Array:
        self._device()
        codes = self._channels.input_codes(u)
        self._take_outputs("host")
        # After safe(), and without a sample of this run, there is nothing fresh to answer.
        if self._run is not None and self._seen is not None and not self._paused:
            self._run.send("C", self._seen, *codes)
            self._answered = True
        return self._channels.inputs(codes)

    def safe(self) -> None:
        self._take_outputs("safe")
        self._paused = True
        run, deadline = self._run, monotonic() + self._patience
        if run is None or run.error is not None:
            return
        if run.ask("Z", (), (), deadline):
            run.skip(keep=0)  # they came before the outputs went safe
        elif run.error is None:
            run.abandon()
            with suppress(DeviceError):
                if not self._connection.up:
                    self._accept(self._connection.reopen(deadline))
                if self._release(deadline):
                    return
            raise DeviceError(
                f"the link to the device on {self._connection.link.name} was lost, so it did not "
                f"confirm that it is safe; it goes safe by itself within {self.safe_within:g} s "
                "of the last heartbeat"
            )

    def health(self) -> Mapping[str, float]:
        return {name: self._connection.counts[name] for name in _COUNTERS.split()}

    def check_law(self, controller: Controller) -> None:
        self._compiled_for_device(controller)

    def check_tracking(self) -> None:
        device = self._device()
        self._channels.check_tracking()
        if device.laws < BoardTracker.VERSION or device.drives != self._channels.drives:
            room = ". An AVR below a Mega has room for two inputs only"
            raise InputError(
                f"the firmware of the device '{device.name}' cannot run a law with integral "
                f"action on these channels: {NEW_FIRMWARE}"
                + (room if len(device.input_bits) > 2 else "")
            )

    @property
    def has_drives(self) -> bool:
        return self._device().laws >= MappedTracker.VERSION

    def stage(self, controller: Controller) -> int:
        self._compiled = self._compiled_for_device(controller)
        payload = self._compiled.law.payload()
        self._start = None
        self._upload = Upload(self._upload.number % MAX_LAW + 1 if self._upload else 1, payload)
        self._upload_due, self._activating = 0, False
        return self._upload.number

    def staged(self) -> bool:
        return self._upload is not None and self._upload.staged

    def activate(self) -> None:
        if self._compiled is None or self._upload is None or not self._upload.staged:
            raise InputError("no law is staged: call stage(), then read() until staged()")
        running = self._aim.law if self._aim else None
        if self._start is None and not self._compiled.law.follows(running):
            raise InputError("no running law has a memory for this one to take over: call start()")
        self._control, self._activating = "law", self._active != self._upload.number

    def start(self, u: Array, setpoint: Array) -> None:
        law = self._with_memory
        if law is None or self._upload is None or not self._upload.staged:
            raise InputError(
                "no law with integral action is staged: call stage(), then read() until staged()"
            )
        if self._start is None and self._active != self._upload.number:
            self._serial += 2  # past any setpoint that is still on its way
            inputs = per_channel("u", u, len(self.info.actuators))
            self._start = Aim(law, inputs, self._setpoint(setpoint), self._serial)
            self._start_sent = False
        self.activate()

    def aim(self, setpoint: Array) -> None:
        if (aim := self._start or self._aim) is not None:
            aim.wanted = self._setpoint(setpoint)

    def push(self, pushes: Array) -> None:
        if not self.has_drives:
            super().push(pushes)
        if (aim := self._start or self._aim) is not None:
            aim.pushed = aim.pushed + per_channel("pushes", pushes, len(self.info.sensors))

    def recall(self) -> None:
        if self._run is not None:
            self._run.send("M")

    @property
    def _with_memory(self) -> Compiled[IntegerLaw] | None:
        """The law of the upload, if it has a memory, and so a start and a setpoint."""
        return self._compiled if self._compiled and self._compiled.law.memory_shape else None

    def _setpoint(self, setpoint: Array) -> Array:
        return per_channel("setpoint", setpoint, len(self.info.sensors))

    def _compiled_for_device(self, controller: Controller) -> Compiled[IntegerLaw]:
        device = self._device()
        super().check_law(controller)
        self._channels.check_law(controller)
        integers = compiled(controller)
        if max(device.laws, 1) < integers.law.VERSION:
            raise InputError(
                f"this controller undoes its inputs' shape, which the firmware of the device "
                f"'{device.name}' cannot: {NEW_FIRMWARE}"
            )
        if (size := len(integers.law.payload())) > device.capacity:
            raise InputError(
                f"the law takes {size} bytes, but the device '{device.name}' holds "
                f'{device.capacity}: run it on the host, with loop = "host"'
            )
        return integers

    def _device(self) -> Identity:
        if self._identity is None:
            raise DeviceError("the rig is not open: use it in a with block")
        return self._identity

    def _accept(self, identity: Identity) -> None:
        self._channels.check(identity, self._connection.link.name)
        self._identity = identity

    def _next_report(self, deadline: float) -> Report:
        if self._run is not None:
            self._catch_up(self._run)
            self._answer(self._run)
        self._paused = False
        while True:
            run = self._run
            if run is not None and run.reports:
                return run.reports.popleft()
            if monotonic() > deadline:
                device = f"the device on {self._connection.link.name}"
                if run is not None and run.error == Error.BUSY:
                    raise DeviceError(f"{device} is controlled by another host")
                raise Unreachable(f"{device} has stopped answering")
            if run is None or not run.alive:
                self._restart(deadline)
            elif (frame := self._connection.receive(monotonic() + RETRY)) is not None:
                self._hear(run, frame)
            else:
                run.poke(self._seen)

    def _catch_up(self, run: Run) -> None:
        """After ``safe``, pass over what the device sent during the pause."""
        if self._paused:
            now = monotonic()
            while monotonic() < now + RETRY and (frame := self._connection.receive(now)):
                self._hear(run, frame)
            run.skip(keep=int(run.alive))

    def _answer(self, run: Run) -> None:
        """The caller is back for more, so it has dealt with the last sample."""
        if self._seen is None or not run.alive:
            return
        upload = self._upload
        if upload is not None and not upload.staged and self._seen >= self._upload_due:
            self._send_upload(run, upload)
        if self._aim is not None and (due := self._aim.due()):
            run.send(due[0], *due[1])
        if upload is not None and self._activating and not self._paused:
            # The first B must come before its G. A repeat must not make the G late.
            if self._start is not None and not self._start_sent:
                run.send("B", upload.number, *self._start.start)
            run.send("G", self._seen, upload.number)
            if self._start is not None and self._start_sent:
                run.send("B", upload.number, *self._start.start)
            self._start_sent = True
        elif not self._answered:
            run.send("H", self._seen)
        self._answered = True

    def _hear(self, run: Run, frame: Frame) -> None:
        run.hear(frame)
        fields, upload = frame.fields, self._upload
        about_upload = frame.letter == "u" and len(fields) >= 4 and fields[0] == run.number
        if about_upload and upload is not None and upload.hear(*fields[1:4]):
            self._send_upload(run, upload)

    def _send_upload(self, run: Run, upload: Upload) -> None:
        self._connection.send(upload.frame(run.number))
        self._upload_due = run.latest + max(2, min(self._timeout // 2, 8))

    def _release(self, deadline: float) -> bool:
        """End whatever run is ours. Return whether the device confirmed it."""
        return self._connection.echo("X", self._host, deadline) is not None

    def _restart(self, deadline: float) -> None:
        """Open a new run, on a device that has just identified itself."""
        connection, previous = self._connection, self._run
        self._seen = None
        self._lose_law()
        if previous is not None:
            previous.abandon()
            connection.counts["restarts"] += 1
        if not connection.up:
            self._accept(connection.reopen(deadline))
        elif previous is not None:
            try:
                identity = connection.identify(deadline)
            except DeviceError:
                if connection.up:
                    raise
                return  # the link broke, and the next attempt mends it
            self._accept(identity)
        if previous is not None:
            self._release(deadline)
        self._run = run = Run(connection, self._channels, self._timeout)
        if not run.open(self._host, self._limits, deadline):
            sleep(RETRY)  # a busy device may only be waiting out a host that died

    def _take_outputs(self, control: Literal["safe", "host"]) -> None:
        if self._activating or (self._upload and self._active == self._upload.number):
            self._lose_law()
        self._control = control

    def _lose_law(self) -> None:
        """Upload the last law again, but leave its activation to the caller."""
        self._active, self._activating, self._upload_due = 0, False, 0
        self._aim = self._start = None
        if self._upload is not None:
            self._upload.restart()

    def _sample(self, report: Report) -> Sample:
        late = self._count_ticks(report)
        self._seen, self._answered = report.tick, False
        self._connection.counts["samples"] += 1
        self._follow_law(report)
        lo, hi, measured = self.info.parted(*self._channels.intervals(report.readings))
        applied = self._channels.inputs(report.applied)
        fault, progress = self._fault(report), self._progress(report)
        if self._aim is not None and progress is None:
            fault = fault or "the board's law holds a setpoint that the host did not send"
        return Sample(self._tick, lo, hi, applied, fault, report.law, progress, late, measured)

    def _progress(self, report: Report) -> Progress | None:
        if self._aim is None or len(report.rest) < 2:
            return None
        phase, serial, *further = report.rest
        told, self._serial = self._aim.shown(serial), self._aim.serial
        count = self._channels.drives if self._aim.law.VERSION >= MappedTracker.VERSION else 0
        if told is None or len(further) < count:
            return None
        return Progress(phase, told.setpoint, report.memory, told.pushed, tuple(further[:count]))

    def _count_ticks(self, report: Report) -> bool:
        """Move ``_tick`` on to this report's, and say whether by more periods than passed.

        A rise of 1 promises one clean period.
        """
        now, late = monotonic(), False
        if self._seen is not None:
            passed = report.tick - self._seen
            late = passed <= 1 and bool(report.status & (Status.BREAK | _UNKNOWN))
            self._tick += max(passed, 1) + late
            # A sample that waited in a queue was taken before now, on the device's schedule.
            self._taken = min(now, self._taken + passed * self._period * _SLOWEST_CLOCK)
        elif self._tick >= 0:
            # A new run counts from 0, so only the host's clock knows how long the outage was.
            self._tick += max(round((now - self._taken) / self._period), 2)
            self._taken = now
        else:
            self._tick, self._taken = 0, now
        return late

    def _follow_law(self, report: Report) -> None:
        number = self._upload.number if self._upload else None
        if not report.law:
            self._aim = None
        if report.law == number:
            self._aim = (self._start or self._aim) if self._with_memory else None
            self._activating, self._start = False, None
        elif self._active == number or (self._activating and report.status & Status.LIMIT):
            self._lose_law()
        self._active = report.law
        # On a slow link no command is in time to displace the law, so stop it outright.
        if report.law and self._control == "host" and self._run is not None:
            self._run.send("Z")

    def _fault(self, report: Report) -> str:
        missed_before, self._missed_in_a_row = self._missed_in_a_row, 0
        for bits, fault in _FAULTS.items():
            if report.status & bits:
                return fault
        if report.law and self._control != "law":
            return "the board's law still had the outputs"
        if not report.status & Status.NO_COMMAND or self._control == "safe":
            return ""
        self._connection.counts["missed"] += 1
        if self._control == "law":
            return "the law is not running on the board, so the output is safe"
        self._missed_in_a_row = missed_before + 1
        fault = "no command reached the device in time, so the output is safe"
        if self._missed_in_a_row >= _LAGGING:
            return f"{fault}; {self._connection.link.lag_advice}"
        return fault
