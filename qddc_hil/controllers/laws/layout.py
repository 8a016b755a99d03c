"""Which entry of a law's state is which, and how that state moves on by one step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from qddc_hil.arrays import Array

Entry = TypeVar("Entry")


@dataclass(frozen=True)
class Block:
    """The latest ``depth`` values of some ``channels``, the newest first.

    ``label`` makes an entry's name from its channel's.
    """

    name: str
    channels: tuple[str, ...]
    depth: int = 1
    label: str = "{}"


@dataclass(frozen=True)
class Layout:
    """A state made of named blocks, side by side."""

    blocks: tuple[Block, ...]

    @classmethod
    def measured(cls, states: Sequence[str], inputs: Sequence[str], delay: int) -> Layout:
        """Return the block "reading", and "pending" for the ``delay`` commands not yet done."""
        pending = Block("pending", tuple(inputs), int(delay), "pending {}")
        return cls((Block("reading", tuple(states)), pending))

    @classmethod
    def history(
        cls, outputs: Sequence[str], inputs: Sequence[str], orders: tuple[int, int]
    ) -> Layout:
        """Return each output's "error" and latest "change"s, each input's latest "move"s, its
        "carry" (the part of its last Kx that its quantizer left undone), and each setpoint's "pull"
        (how far it has just moved).
        """
        return cls(
            (
                Block("error", tuple(outputs), 1, "{} − setpoint"),
                Block("change", tuple(outputs), orders[0], "Δ{}"),
                Block("move", tuple(inputs), orders[1] - 1, "last Δ{}"),
                Block("carry", tuple(inputs), 1, "carry of {}"),
                Block("pull", tuple(outputs), 1, "Δ setpoint of {}"),
            )
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Each entry's name. An older value has its age in steps after it."""
        return tuple(
            block.label.format(channel) + (f" [−{age}]" if age else "")
            for block in self.blocks
            for age in range(block.depth)
            for channel in block.channels
        )

    @property
    def size(self) -> int:
        """The number of entries."""
        return len(self.names)

    def span(self, name: str) -> slice:
        """Return where the block ``name`` lies."""
        start = 0
        for block in self.blocks:
            end = start + block.depth * len(block.channels)
            if block.name == name:
                return slice(start, end)
            start = end
        raise KeyError(name)

    def each(self, **values: Sequence[Entry]) -> list[Entry]:
        """Return one value per entry, given one per channel of every block."""
        return [value for block in self.blocks for value in [*values[block.name]] * block.depth]

    def filled(self, **values: Array) -> Array:
        """Return the state with these values at every age of their blocks, and zero elsewhere."""
        zeros = {block.name: [0.0] * len(block.channels) for block in self.blocks}
        given = {name: list(channels) for name, channels in values.items()}
        return np.array(self.each(**(zeros | given)), dtype=np.float64)

    def advanced(self, state: Array, **newest: Array) -> Array:
        """Return ``state`` a step later: each block takes its ``newest`` and drops its oldest.

        An entry may be a whole row, so this also writes the step as a matrix.
        """
        parts = []
        for block in self.blocks:
            values = state[self.span(block.name)]
            parts.append(np.concatenate([newest[block.name], values])[: len(values)])
        return np.concatenate(parts)
