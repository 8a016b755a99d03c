"""The device's side of docs/protocol.md in Python: what the firmware's core does, with no I/O."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from qddc_hil.controllers.board.compile import law_from_payload
from qddc_hil.controllers.board.integer_law import IntegerLaw
from qddc_hil.controllers.board.state_feedback import BoardLaw
from qddc_hil.controllers.board.tracker import BoardTracker, MappedTracker
from qddc_hil.drivers.protocol import (
    MAX_FIELD,
    MAX_LAW,
    MAX_SETPOINT,
    MAX_TIMEOUT,
    SERIALS,
    Error,
    Identity,
    Status,
    UploadState,
    crc,
    decode,
    encode,
)
from qddc_hil.errors import InputError
from qddc_hil.sim.device_tracking import DeviceTracking


@dataclass
class _Upload:
    number: int = 0
    size: int = 0
    check: int = 0
    state: UploadState = UploadState.RECEIVING
    data: bytes = b""
    law: IntegerLaw | None = None
    tracking: DeviceTracking | None = None


@dataclass
class _Run:
    number: int
    host: int
    timeout: int
    tick: int = -1
    heard: int = 0
    limits: dict[int, tuple[int, int]] = field(default_factory=dict)
    tripped: bool = False
    cut: bool = False  # a Z changed the outputs since the latest sample
    stopped_at: int = -1  # the latest sample when a Z was last taken
    taken_at: int = -1  # the same for a Z or a C
    command: Sequence[int] | None = None
    upload: _Upload = field(default_factory=_Upload)
    swap: bool = False
    active: _Upload | None = None


class DeviceCore:
    """A device that has just booted. It keeps one period only, that of its plant."""

    def __init__(self, identity: Identity) -> None:
        self.outputs = identity.safe_codes
        self._identity = identity
        self._tops = [(1 << bits) - 1 for bits in identity.input_bits]
        self._run: _Run | None = None
        self._last_run = 0
        m = len(self._tops)
        self._sizes = dict(I=1, P=1, X=1, O=4 + m, L=4, C=2 + m, H=2, Z=1, U=4, W=3, G=3)  # noqa: C408
        self._drives = drives = identity.drives or m
        if identity.laws >= BoardTracker.VERSION:
            self._sizes |= {"B": 3 + 2 * drives, "S": 2 + drives, "M": 1}
        if identity.laws >= MappedTracker.VERSION:
            self._sizes["F"] = 2 + 2 * drives

    @property
    def running(self) -> bool:
        """Whether a run is open."""
        return self._run is not None

    def receive(self, line: bytes) -> bytes:
        """Act on one line, and return the answer if there is one."""
        frame = decode(line) if len(line) <= self._identity.line else None
        if frame is None or self._sizes.get(frame.letter) != len(frame.fields):
            return b""
        if frame.letter == "W" and not frame.text:
            return b""
        (first, *fields), run = frame.fields, self._run
        match frame.letter:
            case "I":
                return replace(self._identity, busy=self.running).encode(first)
            case "P":
                return encode("p", first)
            case "X":
                if run is not None and run.host == first:
                    self._end()
                return encode("x", first)
            case "O":
                error = self._open(first, *fields)
                return encode("e", first, error) if error else encode("o", first)
        if run is None or run.number != first:
            idle = Error.ENDED if self._last_run else Error.BOOTED
            return encode("e", first, Error.BUSY if run else idle)
        match frame.letter:
            case "L":
                sensor, low, high = fields
                if sensor >= len(self._identity.sensor_bits) or low > high:
                    return encode("e", first, Error.RANGE)
                run.limits[sensor] = low, high
                return encode("l", first, sensor)
            case "Z":
                self._stop(run)
                return encode("z", first)
            case "B" | "S" | "F" | "M":
                return self._track(run, frame.letter, fields)
            case "U":
                law, size, check = fields
                if not 0 < law <= MAX_LAW:
                    return encode("e", first, Error.RANGE)
                fits = 0 < size <= self._identity.capacity
                state = UploadState.RECEIVING if fits else UploadState.REJECTED
                run.upload, run.swap = _Upload(law, size, check, state), False
            case "W":
                self._append(run.upload, fields[0], fields[1], bytes.fromhex(frame.text))
            case _:
                self._heartbeat(run, frame.letter, *fields)
                return b""
        return encode("u", first, run.upload.number, len(run.upload.data), run.upload.state)

    def tick(self, readings: Sequence[int]) -> bytes:
        """Choose the outputs for this tick's ``readings``, and return the sample."""
        run = self._run
        if run is None:
            return b""
        run.tick += 1
        command, run.command = run.command, None
        run.tripped |= any(not low <= readings[i] <= high for i, (low, high) in run.limits.items())
        outputs: Sequence[int] = self._identity.safe_codes
        progress: tuple[int, ...] = ()
        status: int
        if run.tick - run.heard > run.timeout:
            status, run.active = Status.TIMEOUT, None
        elif run.tripped:
            status, run.active, run.swap = Status.LIMIT, None, False
        elif command is not None:
            outputs = list(map(min, command, self._tops))
            status, run.active = (0 if outputs == command else Status.CLAMPED), None
        else:
            if run.swap:
                if run.active and not run.upload.tracking:
                    run.upload.tracking = run.active.tracking
                run.active, run.upload, run.swap = run.upload, _Upload(), False
            status = 0 if run.active else Status.NO_COMMAND
            match run.active:
                case _Upload(law=BoardLaw() as plain):
                    outputs = plain.step(readings)
                case _Upload(law=BoardTracker() as tracker, tracking=DeviceTracking() as tracking):
                    outputs, progress = tracking.tick(tracker, readings)
        if run.cut:
            status, run.cut = status | Status.BREAK, False
        self.outputs = tuple(outputs)
        law = run.active.number if run.active else 0
        sample = encode("s", run.number, run.tick, status, law, *readings, *outputs, *progress)
        if status & Status.TIMEOUT or run.tick == MAX_FIELD:
            self._end()
        return sample

    def _open(self, number: int, host: int, period: int, timeout: int, *safe: int) -> Error | None:
        if self._run is not None:
            return None if self._run.number == number else Error.BUSY
        if number and number == self._last_run:
            return Error.ENDED
        if not (number and host and 2 <= timeout <= MAX_TIMEOUT):
            return Error.RANGE
        if period != self._identity.period:
            return Error.PERIOD
        if safe != self._identity.safe_codes:
            return Error.SAFE
        self._run, self._last_run = _Run(number, host, timeout), number
        return None

    def _end(self) -> None:
        self._run, self.outputs = None, self._identity.safe_codes

    def _stop(self, run: _Run) -> None:
        run.cut |= self.outputs != self._identity.safe_codes
        self.outputs = self._identity.safe_codes
        run.command, run.active, run.swap, run.tripped = None, None, False, False
        run.stopped_at = run.taken_at = run.tick

    def _heartbeat(self, run: _Run, letter: str, tick: int, *rest: int) -> None:
        if tick > run.tick:
            return
        run.heard = max(run.heard, tick)
        if letter == "C" and tick == run.tick > run.stopped_at:
            run.command, run.swap, run.taken_at = list(rest), False, tick
        staged = run.upload.state == UploadState.STAGED and rest == (run.upload.number,)
        may_take_over = tick > run.taken_at and not run.tripped
        if letter == "G" and staged and may_take_over and _has_memory(run):
            run.command, run.swap = None, True

    def _track(self, run: _Run, letter: str, fields: Sequence[int]) -> bytes:
        """Act on a frame for a law with integral action."""
        count, active = self._drives, run.active
        tracking = active.tracking if active and active.law and active.law.memory_shape else None
        if letter == "M":
            return encode("m", run.number, run.tick, *tracking.words()) if tracking else b""
        serial, *numbers = fields[1:] if letter == "B" else fields
        first, second = numbers[:count], numbers[count:]
        if serial >= SERIALS or max(second if letter == "B" else first) > MAX_SETPOINT:
            return encode("e", run.number, Error.RANGE)
        if letter != "B" and tracking:
            tracking.aim(serial, first, second)
        staged = run.upload.law if fields[0] == run.upload.number else None
        if letter == "B" and isinstance(staged, BoardTracker):
            if any(map(int.__gt__, first, staged.tops)):
                return encode("e", run.number, Error.RANGE)
            run.upload.tracking = DeviceTracking(serial, first, second)
        return b""

    def _append(self, upload: _Upload, law: int, offset: int, chunk: bytes) -> None:
        expected = upload.number, len(upload.data), UploadState.RECEIVING
        if (law, offset, upload.state) != expected or offset + len(chunk) > upload.size:
            return
        upload.data += chunk
        if len(upload.data) == upload.size:
            upload.law = self._checked_law(upload)
            upload.state = UploadState.STAGED if upload.law else UploadState.REJECTED

    def _checked_law(self, upload: _Upload) -> IntegerLaw | None:
        try:
            law = law_from_payload(upload.data)
        except InputError:
            return None
        sound = crc(upload.data) == upload.check and max(self._identity.laws, 1) >= law.VERSION
        sound &= not isinstance(law, BoardTracker) or len(law.channels) == self._drives
        return law if sound and law.fits(len(self._identity.sensor_bits), self._tops) else None


def _has_memory(run: _Run) -> bool:
    """Say whether the staged law needs no memory, was given a start, or can take one over."""
    new, old = run.upload.law, run.active.law if run.active else None
    return new is None or run.upload.tracking is not None or new.follows(old)
