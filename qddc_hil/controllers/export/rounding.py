"""What the rounding of the floating-point laws in firmware/standalone does to a certificate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.data.channels.quantizer import sector

# The search leaps by the last power ρ^(2^b) that is not below this.
_LONGEST_LEAP = 1e-9
# A certificate bounds the means, so single readings get at least this many times as much room,
# and at most that many.
_SPARE, _WIDEST = 2.0, 1e6


@dataclass(frozen=True)
class Precision:
    """A floating-point format. The code treats sizes below ``smallest`` as zero and refuses those
    above its inverse, which leaves room for a leap before anything underflows or overflows.
    """

    bits: int
    epsilon: float
    smallest: float


DOUBLE = Precision(64, 2.0**-52, 1e-280)
SINGLE = Precision(32, 2.0**-23, 1e-25)


def ratios(rho: float) -> list[float]:
    """Return ρ, ρ², ρ⁴, … up to the search's leap; none for ρ = 1."""
    powers: list[float] = []
    while rho < 1 and (not powers or powers[-1] ** 2 >= _LONGEST_LEAP):
        powers.append(rho**2 ** len(powers))
    return powers


def blur(controller: Controller, precision: Precision) -> Array:
    """Bound the part of the error in each computed x − x* that does not shrink with it.

    The reading and x* are each rounded at their own size. A pending input is the output as it was
    computed, which an actuator's own grid may move a little.
    """
    moved = controller.layout.filled(pending=_output_error(controller, precision))
    return moved + 2 * precision.epsilon * np.abs(controller.origin) + precision.smallest


def charged(controller: Controller, precision: Precision) -> Controller | None:
    """Return the certificate of the law as it is computed, or None if rounding breaks it.

    Each operation is off by at most ε/2 of its result, and is charged ε to cover the products of
    such errors. A relative error in a level acts like one in z. So the actuator gets
    u* + β(z + e) + o, besides what the certificate covers already, with |e| ≤ slope·V + fixed.
    """
    c, size = controller, len(controller.origin)
    if c.rho.min() < _LONGEST_LEAP:
        return None
    gain, delta = np.abs(c.K), sector(c.rho)
    operations = [size + 8 + 3 * _search_roundings(rho, precision) for rho in c.rho.tolist()]
    share = precision.epsilon * np.array(operations)
    extent = c.norm.extent
    swing = gain @ extent
    fixed = share * (gain @ c.state_law.radius) + 2 * gain @ blur(c, precision)
    fixed += precision.smallest * (1 + 1 / (1 - delta))  # underflow, and sizes taken as zero
    # Up to this level no z, and no sum of the check, comes near the largest size.
    level = 0.25 / precision.smallest / max(swing.max(), c.norm.of_box(extent), extent.max())
    weaker = c.with_errors(c.state_law, share, fixed, _output_error(c, precision), float(level))
    return replace(c, certificate=weaker) if weaker and share.max() < 0.01 else None


def _search_roundings(rho: float, precision: Precision) -> float:
    """Bound, in ε, the relative error of a level or an edge: a constant and a product a step."""
    powers = ratios(rho)
    if not powers:
        return 0
    leaps = math.log(precision.smallest) / math.log(powers[-1]) + 3
    return 2 * (leaps + len(powers)) + 4


def _output_error(controller: Controller, precision: Precision) -> Array:
    """Bound the rounding of u* + level that is not in proportion to the level."""
    actuators = controller.setup.actuators
    grids = [abs(a.low) + abs(a.high) if a.bits else 0.0 for a in actuators]
    sizes = 2 * np.abs(controller.setup.operating_input) + 16 * np.array(grids)
    return np.asarray(precision.epsilon * sizes)


def largest_readings(controller: Controller, precision: Precision) -> Array | None:
    """For a law with integral action, return the sizes of readings and setpoints up to which its
    error in Kx is within the certificate's allowance; None if they would not cover its range.
    """
    c, setup = controller, controller.setup
    needed = np.abs(setup.setpoint) + c.excursion + [sensor.radius for sensor in setup.sensors]
    spans = [it.high - it.low for it in (*setup.actuators, *c.core.setup.actuators)]
    sizes = np.abs([*c.K[c.K != 0], *needed, *spans])
    # Products of two such sizes, summed over a stride, neither underflow nor overflow.
    extreme = max(sizes.max(), 1 / sizes.min()) > precision.smallest**-0.5
    if extreme or c.rho.min() < _LONGEST_LEAP or c.shaping < 100 * precision.epsilon:
        return None
    fixed = _tracking_error(c, precision, 0 * needed)
    growth = _tracking_error(c, precision, needed) - fixed + precision.smallest
    multiple = min(float(((c.arithmetic - fixed) / growth).min()) / 1.01, _WIDEST)
    return multiple * needed if multiple >= _SPARE else None


def _tracking_error(c: Controller, precision: Precision, largest: Array) -> Array:
    """Bound the error in Kx of standalone/tracking_floating.c, as board/tracking.py counts it.

    Each operation is charged twice what it can be off by. A level that is off acts like z off by
    1/(1 − δ) times as much, and the carry is then off by that too.
    """
    epsilon, shaping, delta = precision.epsilon, c.shaping, sector(c.rho)
    reach = np.array([quantizer.reach for quantizer in c.quantizers])
    output = 16 * epsilon * _drive_sizes(c)
    carry = 2 * reach if c.feed else reach  # with its push
    roundings = np.array([_search_roundings(rho, precision) for rho in c.rho.tolist()])
    level = (3 * roundings + 4) * epsilon * reach + 2 * (output + precision.smallest) / (1 - delta)
    unit = epsilon * largest
    mean, drift = (c.law.stride + 2) * unit, 8 * unit / shaping
    errors = c.layout.filled(
        error=mean + drift + 2 * unit,
        change=2 * mean + 2 * unit,
        move=3 * output,
        carry=level + 3 * output + epsilon * (2 * carry - reach),
        pull=16 * unit,
    )
    outputs = dict.fromkeys(("error", "change", "pull"), 2 * largest)
    sizes = c.layout.filled(**outputs, move=reach, carry=carry)
    errors += (c.layout.size + 2) * epsilon * sizes + precision.smallest
    return np.asarray(np.abs(c.K) @ errors + level)


def _drive_sizes(c: Controller) -> Array:
    """Return the size at which each drive is rounded on its way to the inputs.

    A map rounds it once more. An input that is off acts like its drive off by that over the slope.
    """
    sizes = np.array([abs(a.low) + abs(a.high) for a in c.core.setup.actuators])
    for k, drive in enumerate(c.drives.each):
        slopes = np.abs(np.diff(drive.values)) / np.diff(drive.knots)
        inputs = 2 * np.abs(drive.values).max(axis=1, keepdims=True)
        sizes[k] += sizes[k] + (inputs / np.where(slopes > 0, slopes, np.inf)).max()
    return sizes
