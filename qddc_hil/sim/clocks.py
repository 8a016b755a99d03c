"""When a virtual device's time passes: with the wall clock, or as the host answers."""

from __future__ import annotations

from time import monotonic

from qddc_hil.drivers.protocol import decode
from qddc_hil.sim.wire import Wire

# Seconds that the device's thread blocks at a time, so that it notices a request to stop.
_POLL = 0.05
# Seconds of the board's time within which it answers a request, booting included.
_ANSWER = 0.05
# Real seconds after which a host that still asks for a sample must have missed it.
_MISSED = 1.0


class RealClock:
    """Time passes at ``speed`` times the wall clock, whatever the host does."""

    def __init__(self, wire: Wire, dt: float, speed: float) -> None:
        self._wire, self._dt, self._speed = wire, dt, speed
        self._start = monotonic()

    @property
    def wait(self) -> float:
        """Real seconds until ``advance`` has work."""
        return min(max((self._wire.quiet - self._behind()) / self._speed, 0.0), _POLL)

    def hear(self, line: bytes) -> list[bytes]:
        """Take a line from the host. Return lines for the host."""
        self._wire.send(line)
        return []

    def advance(self) -> list[bytes]:
        """Let the time that is due pass. Return lines for the host."""
        # A starved simulation loses the time. A burst of ticks would blame the host for it.
        self._start += max(self._behind() - self._dt, 0.0) / self._speed
        until = self._wire.now + max(self._behind(), 0.0)
        lines = self._wire.advance(until - self._wire.now)
        while not lines and self._wire.now < until - 1e-9:
            lines = self._wire.advance(until - self._wire.now)
        return lines

    def _behind(self) -> float:
        return (monotonic() - self._start) * self._speed - self._wire.now


class LockstepClock:
    """Time stands from a sample's arrival until the host answers it, and otherwise flies.

    So a run does not depend on the machine's load, and a slow plant takes no longer than a fast
    one. Lost and delayed frames still cost ticks, since they do so in the board's time. After
    ``patience`` real seconds of silence the host counts as dead, and time flies on without it.
    """

    def __init__(self, wire: Wire, dt: float, delay: float, patience: float) -> None:
        self._wire, self._patience = wire, patience
        self._round_trip = 2 * delay + _ANSWER
        self._period = dt + self._round_trip
        self._until = 0.0  # the clock runs to here
        self._for_sample = False  # or only until the board says anything
        self._pending: tuple[int, ...] = ()  # the run and tick that wait for an answer
        self._line = b""
        self._sent = self._heard = monotonic()

    @property
    def wait(self) -> float:
        """Real seconds until ``advance`` may have work."""
        return _POLL

    def hear(self, line: bytes) -> list[bytes]:
        """Take a line from the host. Return lines for the host."""
        self._wire.send(line)
        if (frame := decode(line)) is None:
            return []
        in_run = bool(self._pending) and frame.fields[:1] == self._pending[:1]
        if in_run:
            self._heard = monotonic()
        if in_run and frame.letter in "CHG":
            if frame.fields[:2] == self._pending:
                self._await_sample()
            elif self._heard > self._sent + _MISSED:  # the transport itself lost the sample
                return [self._line]
        elif not (in_run and frame.letter in "UWB"):
            # An upload or a start can wait for a tick; anything else is asked in order to go on.
            self._until, self._for_sample = self._wire.now + self._round_trip, False
        return self.advance()

    def advance(self) -> list[bytes]:
        """Let the time that is due pass. Return lines for the host."""
        if self._pending and monotonic() > self._heard + self._patience:
            self._await_sample()
        wire, lines = self._wire, []
        while self._running:
            arrived = wire.advance(self._until - wire.now)
            if self._for_sample:
                self._until = max(self._until, wire.sampled + self._period)
            for line in arrived:
                self._arrive(line)
            lines += arrived
        return lines

    @property
    def _running(self) -> bool:
        return self._wire.now < self._until - 1e-9

    def _await_sample(self) -> None:
        self._pending, self._for_sample = (), True
        self._until = self._wire.now + self._period

    def _arrive(self, line: bytes) -> None:
        if (frame := decode(line)) is None:
            return
        if frame.letter == "o" and frame.fields[:1] != self._pending[:1]:
            self._heard = monotonic()
            self._await_sample()
        elif frame.letter == "s":
            if line == self._line:  # a duplicate gets no second answer
                return
            self._pending, self._line, self._sent = frame.fields[:2], line, monotonic()
            self._until, self._for_sample = self._wire.now, False
        elif not self._for_sample and frame.letter != "u":
            self._until = self._wire.now
