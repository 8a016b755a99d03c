"""One run of a device as the host follows it: its opening, its fresh samples, and its end."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from qddc_hil.drivers.channels import Channels
from qddc_hil.drivers.connection import Connection, random_number
from qddc_hil.drivers.protocol import MAX_FIELD, Error, Frame, Status, encode
from qddc_hil.errors import DeviceError

_REFUSALS: dict[int, str] = {
    Error.PERIOD: "it cannot keep this dt exactly; try a whole number of milliseconds",
    Error.RANGE: "a setting is out of its range",
    Error.SAFE: "its built-in safe codes are not the rig's",
}


class Report(NamedTuple):
    """An ``s`` frame, with the device's own tick number.

    ``rest`` holds its further fields, and ``memory`` those of an ``m`` frame just before it.
    """

    tick: int
    status: int
    law: int
    readings: tuple[int, ...]
    applied: tuple[int, ...]
    rest: tuple[int, ...] = ()
    memory: tuple[int, ...] = ()


class Run:
    """``reports`` holds the samples not yet handed on. ``error`` is why the run is not open."""

    def __init__(self, connection: Connection, channels: Channels, timeout: int) -> None:
        self.number = random_number()
        self.error: int | None = None
        self.latest = -1
        # Without heartbeats the device stops after this many, so none is ever pushed out.
        self.reports: deque[Report] = deque(maxlen=timeout + 2)
        self._connection = connection
        self._channels = channels
        self._timeout = timeout
        self._memory: tuple[int, ...] = ()  # the latest ``m`` frame, from its tick on

    @property
    def alive(self) -> bool:
        """Whether, for all that the host has heard, the device is still in this run."""
        return self.error is None and self._connection.up

    def open(self, host: int, limits: Sequence[tuple[int, int, int]], deadline: float) -> bool:
        """Open the run and set its limits. Return whether the device confirmed them all."""
        settings = host, self._channels.period, self._timeout, *self._channels.safe_codes
        opened = False
        try:
            opened = self.ask("O", settings, (), deadline) and all(
                self.ask("L", limit, limit[:1], deadline) for limit in limits
            )
        finally:
            if not opened:  # no command may follow a run without its limits
                self.abandon()
        if self.error in _REFUSALS:
            raise DeviceError(
                f"the device on {self._connection.link.name} refuses to run: "
                f"{_REFUSALS[self.error]}"
            )
        return opened

    def abandon(self) -> None:
        """Have nothing more to do with this run. Unfed, the device ends it."""
        self.error = self.error or Error.ENDED
        self.reports.clear()

    def send(self, letter: str, *fields: int) -> None:
        """Send a frame of this run, unless it is over."""
        if self.alive:
            self._connection.send(encode(letter, self.number, *fields))

    def ask(self, letter: str, fields: Sequence[int], echo: Sequence[int], deadline: float) -> bool:
        """Repeat a frame until the device acknowledges it, or the run is over.

        The caller is not reading meanwhile, so samples that pile up are answered and passed over.
        """
        expected = (self.number, *echo)

        def answers(frame: Frame) -> bool:
            self.hear(frame)
            if len(self.reports) > 1:
                self.skip(keep=1)
            acknowledged = frame.letter == letter.lower()
            return not self.alive or (acknowledged and frame.fields[: len(expected)] == expected)

        line = encode(letter, self.number, *fields)
        return self._connection.ask(line, answers, deadline) is not None and self.alive

    def skip(self, keep: int) -> None:
        """Drop all but the newest ``keep`` samples, and tell the device that we are up to date."""
        dropped = [self.reports.popleft() for _ in range(len(self.reports) - keep)]
        if dropped:
            self.send("H", dropped[-1].tick)

    def poke(self, tick: int | None) -> None:
        """Break a silence: a device that has left this run answers with an error."""
        self.send("H", MAX_FIELD if tick is None else tick)  # a tick to come is no heartbeat

    def hear(self, frame: Frame) -> None:
        """Take in a frame. Samples of other runs, repeated ones and overtaken ones are dropped."""
        fields, counts = frame.fields, self._connection.counts
        ours = fields[:1] == (self.number,)
        if frame.letter == "e" and ours and len(fields) > 1 and self.error is None:
            self.error = fields[1]
            counts["reboots"] += self.error == Error.BOOTED
        elif frame.letter == "m" and ours:
            size = 1 + 2 * self._channels.drives
            self._memory = fields[1 : 1 + size] if len(fields) > size else ()
        elif frame.letter != "s":
            return
        elif not self._channels.fits(fields[4:]):
            counts["damaged"] += 1
        elif not ours or fields[1] <= self.latest or self.error is not None:
            counts["stale"] += 1
        else:
            _, tick, status, law = fields[:4]
            split = 4 + len(self._channels.sensors)
            end = split + len(self._channels.input_bits)
            counts["lost"] += tick - self.latest - 1
            self.latest = tick
            memory = self._memory[1:] if self._memory[:1] == (tick - 1,) else ()
            codes = fields[4:split], fields[split:end]
            self.reports.append(Report(tick, status, law, *codes, fields[end:], memory))
            if status & Status.TIMEOUT:
                self.error = Error.ENDED
