"""The host's copy of the memory of a board's law with integral action."""

from __future__ import annotations

from collections.abc import Sequence

from qddc_hil.controllers.board.tracker import BoardTracker, Memory, signed


class Mirror:
    """Runs the board's own integers on the board's own samples, so the two cannot drift apart.

    While it is ``exact``, any difference is the board's error. A lost sample ends that. The history
    then fills again from the samples, until it is ``ripe``: it lacks only the shaped setpoints and
    the carries, which the board must tell. ``before`` is the memory before the latest sample.
    """

    def __init__(self, law: BoardTracker) -> None:
        self.law = law
        self.before = self.memory = law.start([0] * len(law.channels), [0] * len(law.channels))
        self.lose()

    def lose(self) -> None:
        """Note that the board has taken samples that the mirror has not."""
        self.exact, self._placed, self._steps = False, False, 0

    @property
    def phase(self) -> int | None:
        """The phase of the next sample, if it is known."""
        return (self.memory.phase + 1) % self.law.stride if self._placed else None

    @property
    def ripe(self) -> bool:
        """Whether ``recall`` would make it exact. The first step after a loss may be a part."""
        na, nb = self.law.orders
        return not self.exact and self._steps >= max(na + 1, nb)

    def start(self, codes: Sequence[int], outputs: Sequence[int]) -> None:
        """Take the law's first sample."""
        self.before = self.memory = self.law.start(codes, outputs)
        self.exact = self._placed = True

    def place(self, phase: int, codes: Sequence[int], outputs: Sequence[int]) -> None:
        """Get ready for a sample of this ``phase``, as if the lost ones had been like it."""
        summed = (phase - 1) % self.law.stride
        pairs = zip(self.law.start(codes, outputs).channels, codes, strict=True)
        self.lose()
        self.memory = Memory(summed, tuple(held._replace(total=c * summed) for held, c in pairs))
        self._placed = True

    def recall(self, words: Sequence[int]) -> None:
        """Take the shaped setpoints and then the carries, as they are before the next sample."""
        count, numbers = len(self.law.channels), [signed(word) for word in words]
        told = zip(self.memory.channels, numbers[:count], numbers[count:], strict=True)
        channels = tuple(held._replace(shaped=shaped, carry=carry) for held, shaped, carry in told)
        self.memory, self.exact = self.memory._replace(channels=channels), True

    def take(self, codes: Sequence[int], setpoints: Sequence[int], pushed: Sequence[int]) -> None:
        """Work out the board's answer to a sample."""
        self.before, self._sample = self.memory, (codes, setpoints, pushed)
        self.retake()

    def retake(self) -> None:
        """Work it out again, since it was another law that answered."""
        self.memory = self.law.step(self.before, *self._sample)

    def agrees(self, outputs: Sequence[int]) -> bool:
        """Say whether the board may have moved its drives to ``outputs``, and go on from them."""
        stepped = not self.memory.phase
        agreed = list(outputs) == self.memory.outputs or (stepped and not self.exact)
        if not agreed:
            self.exact, self._steps = False, 0
        if not self.exact:
            self._steps += stepped
            self._adopt(outputs, stepped)
        return agreed

    def _adopt(self, outputs: Sequence[int], stepped: bool) -> None:
        channels = []
        rows = zip(
            self.law.channels, self.before.channels, self.memory.channels, outputs, strict=True
        )
        for channel, old, new, code in rows:
            moves = (code - old.code << channel.weight, *old.moves)[: len(old.moves)]
            channels.append(new._replace(code=code, moves=moves if stepped else old.moves))
        self.memory = self.memory._replace(channels=tuple(channels))
