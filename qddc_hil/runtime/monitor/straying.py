"""Says when a law with integral action is plainly not bringing its outputs to their setpoints.

These rules need no model. They judge a run whose guard is off, and the records of earlier releases.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from qddc_hil.arrays import Array

# This many control steps in a row within the promise are a recovery.
_CALM = 15
# An input that goes from one limit to the other this often, with no recovery, is oscillating.
_SWINGS = 6
# With its input held at a limit for so many steps, an error that has grown this many times, and
# faster with each step, is diverging.
_HELD, _DIVERGED = 12, 4.0
# An error is closing if its latest peak is below this share of the one before.
_CLOSING = 0.98
# An input is helpless if it is clamped at more than this share of the steps.
_OFTEN_CLAMPED = 0.25
# A move of the setpoint is not small if it is this share of the error.
_LARGE_MOVE = 0.25


class Straying:
    """Call ``failure`` at each control step. After ``steps`` astray, the error must be closing."""

    def __init__(self, steps: int) -> None:
        self._most = max(steps, 4)
        self._errors: deque[tuple[float, bool]] = deque(maxlen=self._most)
        self._clamped: list[float] = []
        self._calm = self._swings = 0
        self._limits: dict[int, float] = {}  # each input's last limit, as its sign

    def moved(self, size: float) -> None:
        """Begin again after a move of the setpoint, in units of the promise, that is not small
        beside the error.
        """
        if not self._errors or size > _LARGE_MOVE * self._errors[-1][0]:
            self._restart()

    def _restart(self) -> None:
        self._errors.clear()
        self._clamped.clear()

    def failure(self, error: float, limits: Array) -> str | None:
        """Return why the loop has failed, if it has.

        ``error`` is in units of the promise. ``limits`` is +1 or −1 for an input that is clamped at
        its upper or its lower limit, and otherwise 0.
        """
        self._calm = self._calm + 1 if error <= 1 and not limits.any() else 0
        if self._calm >= _CALM:
            self._swings = 0
            self._limits.clear()
            self._restart()
            return None
        for k in np.flatnonzero(limits).tolist():
            if k in self._limits and self._limits[k] != limits[k]:
                self._swings += 1
            self._limits[k] = limits[k]
        if self._swings >= _SWINGS:
            return (
                "the loop is oscillating: an input keeps going from one of its limits to the other"
            )
        if limits.any():  # keep the error at the first clamped step, and the latest ones
            self._clamped = [*self._clamped[:1], *self._clamped[1:][-_HELD:], error]
        else:
            self._clamped = []
        if len(self._clamped) > _HELD + 1 and error > _DIVERGED * max(self._clamped[0], 1):
            growth = np.diff(self._clamped[1::3])
            if growth[0] > 0 and (np.diff(growth) > 0).all():
                return (
                    "the loop is diverging: the error grows ever faster, with an input at its limit"
                )
        self._errors.append((error, bool(limits.any())))
        if len(self._errors) < self._most:
            return None
        errors, clamps = np.array(self._errors).T
        latest, before = errors[self._most // 2 :].max(), errors[: self._most // 2].max()
        # An error that neither grows nor drives an input to its limit is a load that keeps
        # changing.
        often_clamped = clamps[self._most // 2 :].mean() > _OFTEN_CLAMPED
        helpless = often_clamped and latest > max(_CLOSING * before, 1)
        if helpless or (errors.min() > 1 and latest > _DIVERGED * before):
            return (
                f"the output has been away from its setpoint for {self._most} control steps, and "
                "is not closing in: the load may be more than the input can take, or the plant "
                "has changed"
            )
        return None
