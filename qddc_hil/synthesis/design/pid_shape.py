"""A PID behind a filter, as one shape of K in Δu = g(Kx).

Each output has its own PID and filter. With several of them, a constant matrix mixes the PIDs'
answers into the inputs. The parameters count time in samples, so they mean nearly the same law at
every stride.

The filter is a triangular mean of the latest readings. A recursive one would work on the moves as
they were applied, and so magnify the quantizer's error; it only serves orders too low for the mean.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.arrays import Array

# The usual orders, whose mean has up to seven readings.
ORDERS = (8, 1)
# A loop's parameters are the logarithms of kp, ki, kd and the filter's delay.
_EACH = 4
# A mean of three readings takes this many changes.
_FOR_A_MEAN = 4
# In steps, a filter with less delay than this is none.
_NO_FILTER = 0.02
_CARRIED = 0.2  # what a quantizer leaves undone is carried over, up to this over its sector
_MAGNIFIED = 0.15  # the share of that error that a recursive filter may add, over the sector too


@dataclass(frozen=True, eq=False)
class PidShape:
    """The laws with these ``orders`` and ``stride``, for quantizers with the sectors ``delta``.

    ``mixing`` is inputs × outputs, and the parameters after the loops' own add to the entries off
    its diagonal, in ``mixing_units``. With one past change there is no derivative. If the shape is
    ``free``, the last parameters add to each loop's gain on each change, in units of its kp.
    """

    stride: int
    orders: tuple[int, int]
    delta: Array
    mixing: Array
    mixing_units: Array
    free: bool = False

    def start(self, kp: Array, ki: Array, kd: Array, filtered: bool) -> Array:
        """Return the parameters of loops with each of these gains, and a short filter or none."""
        steps = self._longest_delay / 3 if filtered else 2 * _NO_FILTER
        delay = np.full(kp.shape, self.stride * steps)
        own = np.log(np.stack([kp, ki, kd, delay], axis=-1))
        count = len(self.delta)
        return np.pad(own.reshape(len(own), -1), ((0, 0), (0, count * (count - 1))))

    def bounds(self, near: Array) -> Array:
        """Return each parameter's (low, high), for a search that starts ``near``."""
        bounds, count = near[:, None] + np.array([-7.0, 5.0]), len(self.delta)
        bounds[_EACH - 1 : _EACH * count : _EACH] = np.log([_NO_FILTER, self._longest_delay])
        bounds[_EACH - 1 : _EACH * count : _EACH] += math.log(self.stride)
        bounds[_EACH * count :] = -3.0, 3.0
        return np.asarray(bounds)

    def moved_to(self, stride: int, point: Array) -> Array:
        """Return starts for another ``stride``, which filters too: with as much delay in all as
        ``point`` has, with as many steps of it, and both again with less gain.
        """
        count = len(self.delta)
        own = np.tile(point[: _EACH * count].reshape(count, _EACH), (4, 1, 1))
        delays = np.exp(own[..., -1])
        delays[::2] = np.maximum(delays[::2] + self.stride - stride, 0.2 * stride)
        delays[1::2] *= stride / self.stride
        own[..., -1] = np.log(np.minimum(delays, stride * self._longest_delay))
        own[2:, :, :3] -= 0.15, 0.3, 0.1
        return np.hstack([own.reshape(4, -1), np.tile(point[_EACH * count :], (4, 1))])

    def gains(self, points: Array, weight: float | Array = 0.0) -> Array:
        """Return K for each of a stack of points. The setpoint has this ``weight`` in kp's term."""
        (na, nb), count, stride = self.orders, len(self.delta), self.stride
        own = np.exp(points[:, : _EACH * count]).reshape(len(points), count, _EACH)
        kp, ki, kd, delay = np.moveaxis(own, -1, 0) * np.reshape(
            [1, stride, 1 / stride, 1 / stride], (4, 1, 1)
        )
        mean = self._mean(np.minimum(delay, self._longest_delay))
        R = self._recursion(delay)
        mixed = np.tile(self.mixing, (len(points), 1, 1))
        across = ~np.eye(count, dtype=bool)
        mixed[:, across] += points[:, _EACH * count : self._plain] * self.mixing_units[across]
        mixed *= R.sum(axis=0)[..., None]
        # The mean of the errors is the newest error less some of each change since.
        changes = kp * mean - ki * (mean[::-1].cumsum(axis=0)[::-1] - mean)
        if na > 1:
            changes += kd * np.diff(mean, axis=0, prepend=0.0)
        if self.free:
            changes += kp * points[:, self._plain :].reshape(len(points), na, count).swapaxes(0, 1)
        moves = -R[1:nb, :, :, None] * np.eye(count)
        carry = 0 * mixed + np.diag(np.minimum(1, _CARRIED / (self.delta + 1e-9)))
        pull = mixed * (np.reshape(weight, (-1, 1)) * kp)[:, None]
        blocks = [-mixed * ki[:, None], *(-mixed * changes[:, :, None]), *moves, carry, pull]
        return np.concatenate(blocks, axis=2)

    def freed(self, point: Array) -> tuple[PidShape, Array]:
        """Return the free shape, and the same law as a point of it."""
        return replace(self, free=True), np.r_[point, np.zeros(self.orders[0] * len(self.delta))]

    @property
    def _plain(self) -> int:
        """The number of parameters of a shape that is not free."""
        return len(self.delta) * (_EACH + len(self.delta) - 1)

    @property
    def _longest_delay(self) -> float:
        """That of the filter, in steps."""
        na, nb = self.orders
        if na >= _FOR_A_MEAN:
            return (na - 2) // 2
        # Each of the poles has the gain 1 + its delay at rest.
        poles = min(nb - 1, 2)
        gain = 1 + min(_MAGNIFIED / (self.delta.max() + 1e-9), 3.0)
        return float(poles * (gain ** (1 / poles) - 1)) if poles else 2 * _NO_FILTER

    def _mean(self, delay: Array) -> Array:
        """Return the readings' weights, as ages × points × outputs: two plain means in a row."""
        na = self.orders[0]
        weights = np.zeros((na, *delay.shape))
        if na < _FOR_A_MEAN:
            weights[0] = 1.0
            return weights
        ages = np.arange(na // 2)[:, None, None]
        plain = np.clip(1 + delay - ages, 0.0, 1.0) / (1 + delay)
        for age, share in enumerate(plain):
            weights[age : age + len(plain)] += share * plain
        return weights

    def _recursion(self, delay: Array) -> Array:
        """Return the denominator of the recursive filter, as lags × points × inputs."""
        na, nb = self.orders
        R = np.zeros((nb, *delay.shape))
        poles = 0 if na >= _FOR_A_MEAN else min(nb - 1, 2)
        R[0] = 1.0
        for _ in range(poles):
            R[1:] = R[1:] - delay / (poles + delay) * R[:-1]
        return R
