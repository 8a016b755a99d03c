"""Feed-forward: what a ramp of the setpoint and a measured disturbance add to a law's moves.

It adds a *push* to the carry in the law's state. No push depends on a reading, and they die away
once the setpoint and the disturbances are still. So the feedback loop is the one that was proven.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from qddc_hil.arrays import Array, channel_names, checked
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.errors import InputError

LAGS = 6  # that each signal passes through, side by side
# Two moves of a setpoint in a row are a ramp if neither is more than this many times the other.
EVEN = 2.0
# No push is more than this share of its drive's span, for which a board's carry has room.
LARGEST_PUSH = 0.9
# Of what a limit has cut off, this share is still remembered a control step later.
OWED = 0.85


@dataclass(frozen=True, eq=False)
class Feed:
    """Its signals, per control step, are each setpoint's ramp and then each disturbance's change.

    Each passes through lags, which go their ``shares`` of the way to it in a step. ``taps`` has the
    pushes per unit of those, as drives × signals × lags. A move of a setpoint by more than
    ``steepest`` is no ramp.

    ``disturbances`` are names. Each is believed within its row of ``bounds``, and was ``usual`` in
    the log. ``steady`` has the drives that cancel a unit of each in the end, and ``pace`` the share
    of the way by which its effect comes in a step, as the guard sees it.
    """

    shares: Array
    taps: Array
    steepest: Array
    disturbances: tuple[str, ...]
    bounds: Array
    usual: Array
    steady: Array
    pace: Array

    @property
    def feeds_ramps(self) -> bool:
        """Whether any setpoint's ramp is fed forward."""
        return bool(self.taps[:, : len(self.steepest)].any())

    @property
    def fed(self) -> list[bool]:
        """Whether each disturbance is fed forward."""
        return [bool(each.any()) for each in self.taps.swapaxes(0, 1)[len(self.steepest) :]]

    def to_json(self) -> dict[str, Any]:
        """Return it as a controller file has it."""
        return asdict(self)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], count: int) -> Feed:
        """Return what ``to_json`` wrote, for ``count`` outputs."""
        more = len(stored["disturbances"])
        shapes = {
            "shares": (count + more, LAGS),
            "taps": (count, count + more, LAGS),
            "steepest": (count,),
            "bounds": (more, 2),
            "usual": (more,),
            "steady": (count, more),
            "pace": (more,),
        }
        fields = {
            key: checked(f"the feed's {key}", np.reshape(stored[key], shape), shape)
            for key, shape in shapes.items()
        }
        if not all(((fields[key] > 0) & (fields[key] <= 1)).all() for key in ("shares", "pace")):
            raise InputError("the feed's shares and paces are above 0, and at most 1")
        names = channel_names("disturbances", stored["disturbances"], "d", more)
        return cls(disturbances=names, **fields)


class Feeder:
    """A running ``feed``, for drives with these ``actuators``. Call ``push`` at each control step.

    ``felt`` is how far each disturbance is from its usual value, as late as its effect comes.
    """

    def __init__(self, feed: Feed, actuators: Sequence[Actuator], measured: Array) -> None:
        self.feed = feed
        self._ends = np.array([(it.low, it.apply(it.high)) for it in actuators]).T
        self._measured = self._believed(measured, feed.usual)
        self.felt = self._measured - feed.usual
        self._lags = np.zeros(feed.shares.shape)
        self._setpoint: Array | None = None
        self._drives: Array | None = None
        self._move, self._pushed, self._owed = np.zeros((3, len(actuators)))

    def push(
        self, setpoint: Array, measured: Array, drives: Array, questioned: Sequence[int] = ()
    ) -> Array:
        """Return this step's pushes. ``drives`` are the answer to the step before.

        The guard moves the setpoints that are ``questioned``, which is no ramp.
        """
        feed, measured = self.feed, self._believed(measured, self._measured)
        signals = np.concatenate([self._ramp(setpoint, questioned), measured - self._measured])
        self._measured = measured
        self.felt = self.felt + feed.pace * (measured - feed.usual - self.felt)
        self._lags += feed.shares * (signals[:, None] - self._lags)
        wanted = (feed.taps * self._lags).sum(axis=(1, 2))
        largest = LARGEST_PUSH * (self._ends[1] - self._ends[0])
        self._pushed = np.clip(self._less_owed(wanted, drives), -largest, largest)
        return self._pushed

    def _believed(self, measured: Array, last: Array) -> Array:
        """A reading that is no number, as a saturated one is, leaves the last in force."""
        return np.where(np.isfinite(measured), np.clip(measured, *self.feed.bounds.T), last)

    def _ramp(self, setpoint: Array, questioned: Sequence[int]) -> Array:
        move = setpoint - (setpoint if self._setpoint is None else self._setpoint)
        move[list(questioned)] = 0.0
        before, self._move, self._setpoint = self._move, move, setpoint
        small, large = np.sort(np.abs([before, move]), axis=0)
        ramps = (before * move > 0) & (large <= EVEN * small) & (large <= self.feed.steepest)
        return np.where(ramps, np.sign(move) * small, 0.0)

    def _less_owed(self, wanted: Array, drives: Array) -> Array:
        """A push that a limit has cut off must not be taken back later, as if it had acted."""
        moved = drives - (drives if self._drives is None else self._drives)
        low, high = self._ends
        stopped = np.where(self._pushed > 0, drives >= high, drives <= low)
        cut = _between_zero_and(self._pushed, self._pushed - moved) * stopped
        self._drives, self._owed = drives, OWED * self._owed + cut
        repaid = _between_zero_and(self._owed, -wanted)
        self._owed = self._owed - repaid
        return np.asarray(wanted + repaid)


def _between_zero_and(ends: Array, values: Array) -> Array:
    return np.asarray(np.clip(values, np.minimum(ends, 0), np.maximum(ends, 0)))
