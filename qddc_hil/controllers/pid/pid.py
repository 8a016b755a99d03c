"""A PID's gains and timing, and its law as polynomials in the lag."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.arrays import Array


@dataclass(frozen=True)
class Pid:
    """u = kp·e + ki·∫e dt − kd·dy/dt with e = setpoint − y, in the log's units and seconds.

    It runs once per ``period``, and its sum of errors takes in the newest one. The derivative is
    smoothed, which delays it by ``filter`` on average. That is by a first-order lag, or if it is
    ``averaged`` by a plain mean of the latest slopes.
    """

    kp: float
    ki: float
    kd: float
    filter: float
    period: float
    averaged: bool = False

    def times(self, factor: float) -> Pid:
        """Return this PID with all its gains times ``factor``."""
        return replace(self, kp=factor * self.kp, ki=factor * self.ki, kd=factor * self.kd)

    @property
    def slopes_averaged(self) -> int:
        """The length of a plain mean that has the filter's delay."""
        return 1 + round(2 * self.filter / self.period)

    @property
    def smoothing(self) -> tuple[Array, Array]:
        """The derivative's filter as (numerator, denominator), by lag."""
        if self.averaged:
            return np.full(self.slopes_averaged, 1 / self.slopes_averaged), np.ones(1)
        pole = self.filter / (self.filter + self.period)
        return np.array([1 - pole]), np.array([1.0, -pole])

    @property
    def polynomials(self) -> tuple[Array, Array]:
        """(R, S) of R·Δu = −S·y, by lag. With no integral action, the law is R·u = −S·y."""
        passed, R = self.smoothing
        derivative = np.convolve(passed, [1.0, -1.0]) * self.kd / self.period
        S = _added(self.kp * R, derivative)
        if self.ki:
            S = _added(np.convolve(S, [1.0, -1.0]), self.ki * self.period * R)
        return R, S


def _added(first: Array, second: Array) -> Array:
    total = np.zeros(max(len(first), len(second)))
    total[: len(first)] += first
    total[: len(second)] += second
    return total
