"""From the central loop's gains to those of every plant in the set, with its quantizers.

Each gain bounds one signal's weighted size, sup λ⁻ᵗ|sₜ|, by another's. Bounds that feed each other
through a matrix M ≥ 0 hold together if some v > 0 has Mv < v, which is μ < 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import EPS, Array
from qddc_hil.synthesis.kernel.response.linear_loop import OpenLoop
from qddc_hil.synthesis.kernel.sets.frame import rounding

# A solution is raised by this share, so that it passes its check in spite of rounding.
_SPARE = 1e-9
# Underflow loses less than this.
_TINY = 1e-290
_MOST_SQUARINGS = 40


class NoProof(Exception):
    """The gain around a loop of bounds is not below 1."""


@dataclass(frozen=True, eq=False)
class Gains:
    """Bounds, per column, on what it gives each row's e (``errors``) and the ``outputs``."""

    errors: Array
    outputs: Array


def fixed_point(M: Array, b: Array) -> Array:
    """Return x > 0 with b + Mx < x in exact arithmetic, for M ≥ 0 and each column of b ≥ 0.

    That shows μ(M) < 1, so every s with s ≤ b + Ms has s ≤ x. The solver is not trusted.
    """
    with np.errstate(all="ignore"):
        resolvent = _sum_of_powers(M)
        x = resolvent @ b
        x = resolvent @ (b + _SPARE * x + _TINY)
        if not ((b + M @ x) * (1 + rounding(len(M))) < x).all():
            raise NoProof
    return np.asarray(x)


def _sum_of_powers(M: Array) -> Array:
    """Return about (I − M)⁻¹. Nothing cancels, so it is exact enough in any units."""
    total, power = np.eye(len(M)), M
    for _ in range(_MOST_SQUARINGS):
        more = power @ total
        if not (more > EPS * total).any():
            break
        total, power = total + more, power @ power
    return np.asarray(total)


def through_plant(loop: OpenLoop, gains: Gains) -> Array:
    """Return the gain from each column to each output, for every plant in the set.

    e is at most what a column gives it plus what it gives itself, and then acts on the outputs.
    """
    e = loop.columns["e"]
    errors = fixed_point(gains.errors[:, e], gains.errors)
    return _raised(gains.outputs + gains.outputs[:, e] @ errors)


def through_quantizer(forced: Array, from_d: Array, to_d: Array) -> Array:
    """Return bounds on the outputs, which are at most ``forced`` + ``from_d``·|d|.

    The quantizers give |d| ≤ ``to_d``·|outputs|; whatever else is in d belongs in ``forced``.
    """
    d = fixed_point(_raised(to_d @ from_d), _raised(to_d @ forced))
    return _raised(forced + from_d @ d)


def _raised(sums: Array) -> Array:
    """Cover the rounding of sums of fewer than a thousand terms, none of them negative."""
    return sums * (1 + rounding(1000))
