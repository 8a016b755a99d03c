"""A PID behind a second-order filter, as one shape of K in Δu = g(Kx).

Each output has its own PID, and each input its own filter. With several of them, a constant matrix
mixes the PIDs' answers into the inputs. The parameters count time in samples, so they mean nearly
the same law at every stride.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array

# The orders that hold the whole shape.
ORDERS = (2, 3)
# A loop's parameters are the logarithms of kp, ki, kd, the filter's frequency and its damping.
_EACH = 5
_LEAST_DAMPING, _MOST_DAMPING = 0.5, 4.0
# Per step, a filter that is faster than this is none.
_NO_FILTER = 12.0
# What a quantizer leaves undone is carried over, but no more of it than this over its sector.
_CARRIED = 0.2


@dataclass(frozen=True, eq=False)
class PidShape:
    """The laws with these ``orders`` and ``stride``, for quantizers with the sectors ``delta``.

    ``mixing`` is inputs × outputs, and the parameters after the loops' own add to the entries off
    its diagonal, in ``mixing_units``. Lower orders leave out the derivative, or some of the filter.
    """

    stride: int
    orders: tuple[int, int]
    delta: Array
    mixing: Array
    mixing_units: Array

    def start(self, kp: Array, ki: Array, kd: Array, frequency: Array) -> Array:
        """Return the parameters of loops with these gains and filters, for a stack of each."""
        own = np.log(np.stack([kp, ki, kd, frequency, np.ones_like(kp)], axis=-1))
        count = len(self.delta)
        return np.pad(own.reshape(len(own), -1), ((0, 0), (0, count * (count - 1))))

    def bounds(self, near: Array) -> Array:
        """Return each parameter's (low, high), for a search that starts ``near``."""
        bounds, count = near[:, None] + np.array([-7.0, 5.0]), len(self.delta)
        own = bounds[: _EACH * count].reshape(count, _EACH, 2)
        own[:, 3] = np.log([0.02 / self.stride, _NO_FILTER / self.stride])
        own[:, 4] = np.log([_LEAST_DAMPING, _MOST_DAMPING])
        bounds[_EACH * count :] = -3.0, 3.0
        return np.asarray(bounds)

    def moved_to(self, stride: int, point: Array) -> Array:
        """Return starts for another ``stride``: ``point`` with other filters, and with less gain."""
        count = len(self.delta)
        points = np.tile(point, (4, 1))
        own = points[:, : _EACH * count].reshape(4, count, _EACH)
        own[1::2, :, 3] += math.log(self.stride / stride)
        own[2:, :, :3] -= 0.15, 0.3, 0.1
        points[:, : _EACH * count] = own.reshape(4, -1)
        return points

    def gains(self, points: Array, weight: float | Array = 0.0) -> Array:
        """Return K for each of a stack of points. The setpoint has this ``weight`` in kp's term."""
        count, stride = len(self.delta), self.stride
        own = np.exp(points[:, : _EACH * count]).reshape(len(points), count, _EACH)
        kp, ki, kd, frequency, damping = np.moveaxis(own, -1, 0)
        R = self._filters(frequency * stride, damping)
        mixed = np.tile(self.mixing, (len(points), 1, 1))
        across = ~np.eye(count, dtype=bool)
        mixed[:, across] += points[:, _EACH * count :] * self.mixing_units[across]
        mixed *= (1 + sum(R))[..., None]
        kd = kd / stride * (self.orders[0] > 1)
        changes = [-mixed * (kp + kd)[:, None], mixed * kd[:, None]]
        moves = [-each[..., None] * np.eye(count) for each in R]
        none, carry = 0 * mixed, np.diag(np.minimum(1, _CARRIED / (self.delta + 1e-9)))
        blocks = [
            -mixed * (ki * stride)[:, None],
            *(changes + [none] * self.orders[0])[: self.orders[0]],
            *(moves + [none] * self.orders[1])[: self.orders[1] - 1],
            none + carry,
            mixed * (np.reshape(weight, (-1, 1)) * kp)[:, None],
        ]
        return np.concatenate(blocks, axis=2)

    def _filters(self, frequency: Array, damping: Array) -> list[Array]:
        """Return each filter's coefficients from lag 1 on."""
        if self.orders[1] == 1:
            return [0 * frequency]
        if self.orders[1] == 2:
            return [-np.exp(-frequency / 2)]
        apart = np.sqrt(damping**2 - 1 + 0j)
        # Ringing past half the rate would fold back.
        frequency = np.minimum(frequency, math.pi / (np.abs(apart.imag) + 1e-9))
        first, second = np.exp(-frequency * (damping + apart)), np.exp(-frequency * (damping - apart))
        return [-(first + second).real, (first * second).real]
