"""The gain of a law with integral action as polynomials in the lag, R·m + S·y − T·s = 0.

Here m are the moves, y the readings and s the shaped setpoint, and the quantizers are left out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.matrix_stacks import at_frequencies, inverse, product


@dataclass(frozen=True, eq=False)
class Blocks:
    """A gain by the blocks of its state. ``change`` and ``move`` are ages × inputs × channels."""

    error: Array
    change: Array
    move: Array
    carry: Array
    pull: Array

    @classmethod
    def of(cls, K: Array, orders: tuple[int, int]) -> Blocks:
        """Split K, or a stack of gains along further axes in front."""
        count = K.shape[-2]
        parts = np.moveaxis(K.reshape(*K.shape[:-1], -1, count), -2, 0)
        return cls(parts[0], parts[1 : 1 + orders[0]], parts[1 + orders[0] : -2], *parts[-2:])

    @property
    def R(self) -> Array:
        """By lag."""
        identity = np.broadcast_to(np.eye(self.error.shape[-1]), self.error.shape)
        return np.concatenate([identity[None], -self.move])

    @property
    def S(self) -> Array:
        """By lag."""
        before = np.concatenate([-self.error[None], self.change])
        return np.asarray(before - np.concatenate([self.change, 0 * self.error[None]]))

    @property
    def T(self) -> Array:
        """By lag."""
        return np.stack([self.pull - self.error, -self.pull])


def law_response(K: Array, orders: tuple[int, int], frequencies: Array) -> NDArray[Any]:
    """Return C of u = −C·y for a stack of gains, as gains × frequencies × inputs × outputs."""
    blocks = Blocks.of(K, orders)
    R = at_frequencies(blocks.R, frequencies)
    S = at_frequencies(blocks.S, frequencies)
    return np.asarray(product(inverse(R)[0], S) / -np.expm1(-1j * frequencies)[:, None, None])


def gain_of(R: Array, S: Array, orders: tuple[int, int]) -> Array:
    """Return K for one input, given its polynomials. The setpoint enters its integral term."""
    na, nb = orders
    # S = −error − Δ·change, so each change's gain is the sum of the later terms of S.
    later = np.cumsum(np.pad(S, (0, na + 1 - len(S)))[::-1])[::-1]
    moves = -np.pad(R, (0, nb - len(R)))[1:]
    return np.concatenate([-later[:1], later[1:], moves, np.zeros(2)])[None]
