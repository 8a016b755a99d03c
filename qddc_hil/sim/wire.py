"""A board at the far end of a faulty wire, on the board's own clock."""

from __future__ import annotations

import math
import random
from collections import deque
from dataclasses import dataclass
from typing import Protocol

from qddc_hil.drivers.protocol import Lines
from qddc_hil.errors import InputError

# Seconds that a board runs at a time, if it cannot tell how long it will be quiet.
_SLICE = 0.0005


class Board(Protocol):
    """What ``VirtualBoard`` and ``EmulatedUno`` have in common."""

    def feed(self, data: bytes) -> None: ...
    def run(self, seconds: float) -> bytes: ...
    def reset(self) -> None: ...
    def close(self) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Faults:
    """What goes wrong, repeatably from ``seed``.

    Parameters
    ----------
    loss, duplication, corruption : float
        Each frame's chances, from 0 to 1, in both directions.
    delay : float
        Each frame is held back for up to this many seconds, keeping its order.
    reboots : float
        The chance that the board restarts after a sample.
    seed : int
        The same seed gives the same faults.

    Raises
    ------
    InputError
        If a value is out of range.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> faults = qddc.Faults(loss=0.05, delay=0.002)  # for VirtualDevice(..., faults=faults)
    """

    loss: float = 0.0
    duplication: float = 0.0
    corruption: float = 0.0
    delay: float = 0.0
    reboots: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("loss", "duplication", "corruption", "reboots"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} is a chance from 0 to 1; got {getattr(self, name)}")
        if not 0 <= self.delay < math.inf or self.seed < 0:
            raise InputError(f"delay and seed must not be negative; got {self.delay}, {self.seed}")


class Wire:
    """``now`` is the board's time in seconds, which only ``advance`` moves."""

    def __init__(self, board: Board, faults: Faults) -> None:
        self.now = 0.0
        self.sampled = 0.0  # when the board last sent a sample, whether or not it got through
        self._board = board
        self._faults = faults
        self._down, self._up = _Lane(faults, "down"), _Lane(faults, "up")
        self._reboots = random.Random(f"{faults.seed} reboots")
        self._lines = Lines()

    @property
    def quiet(self) -> float:
        """Seconds in which nothing is due, so far as can be told."""
        due = min(self._down.due, self._up.due) - self.now
        return max(min(due, getattr(self._board, "quiet", _SLICE)), 0.0)

    def send(self, line: bytes) -> None:
        """Put one of the host's lines on the wire."""
        self._down.put(line, self.now)
        self._board.feed(b"".join(self._down.take(self.now)))

    def advance(self, limit: float) -> list[bytes]:
        """Run to the next event, ``limit`` seconds at most. Return what reaches the host."""
        step = min(limit, self.quiet)
        self.now += step
        for line in self._lines.feed(self._board.run(step)):
            self._up.put(line, self.now)
            if line.startswith(b"s"):
                self.sampled = self.now
                if self._reboots.random() < self._faults.reboots:
                    self.reboot()
        if arrived := self._down.take(self.now):
            self._board.feed(b"".join(arrived))
        return self._up.take(self.now)

    def reboot(self) -> None:
        """Restart the board."""
        self._board.reset()
        self._lines = Lines()


class _Lane:
    """The lines under way in one direction."""

    def __init__(self, faults: Faults, name: str) -> None:
        self._faults = faults
        self._random = random.Random(f"{faults.seed} {name}")
        self._held: deque[tuple[float, bytes]] = deque(maxlen=4096)

    @property
    def due(self) -> float:
        return self._held[0][0] if self._held else math.inf

    def put(self, line: bytes, now: float) -> None:
        faults, draw = self._faults, self._random.random
        if draw() >= faults.loss:
            for _ in range(2 if draw() < faults.duplication else 1):
                copy = self._damage(line) if draw() < faults.corruption else line
                self._held.append((now + faults.delay * draw(), copy))

    def take(self, now: float) -> list[bytes]:
        lines = []
        while self.due <= now + 1e-9:
            lines.append(self._held.popleft()[1])
        return lines

    def _damage(self, line: bytes) -> bytes:
        """Flip a bit, cut the line short, or put noise into it."""
        chance = self._random
        at = chance.randrange(len(line) - 1)
        flipped = bytes([line[at] ^ 1 << chance.randrange(8)]) + line[at + 1 :]
        noisy = chance.randbytes(chance.randint(1, 8)) + line[at:]
        return line[:at] + chance.choice([flipped, b"\n", noisy])
