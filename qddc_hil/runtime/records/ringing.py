"""Does an output ring? A wide promise can hold a loop that does, so its swings are looked at.

A swing is the output's way from one turning point to the next, in means over control steps. A
swing that is like the one before is an echo, and a train is a row of echoes.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.kinds import only

# A swing counts from this many times what a mean may be off by.
_TIMES_THE_NOISE = 4.0
# One that lasts this many control steps is a drift.
_LONGEST_SWING = 300
# An input must swing with it, by this share of its span, and by so many of its own steps.
_INPUT_SHARE = 0.04
_INPUT_STEPS = 3
# A setpoint explains a swing if it went the same way by this share of it.
_EXPLAINED = 0.3
# A sine spends a third of each swing in the middle half of its way. Friction's hunting spends far
# less there, and the bumps from a load that comes and goes far more.
_MIDDLE_TIME = (0.17, 0.55)
# An echo has this share of the last swing's size, and lasts as long within that factor.
_ECHO = 0.45
_SAME_LENGTH = 1.4

# Loads make echoes too, so only three kinds tell of ringing. The first follow a move of the
# setpoint, are at least this share of that move's swing, and keep less than that share from
# one echo to the next.
_OF_THE_MOVE = 0.04
_FADING = 0.95
# The second take an input through this share of its span.
_MOST_OF_THE_INPUT = 0.85
# The third go on for longer than a wandering load's do by chance. A load that is itself a sine goes
# on too. So they must also grow or fade by a factor, or be too quick for the loop to reject a load:
# the input then accounts for less than a share of the output's swing.
_LONG_TRAIN = 8
_UNSTEADY = 1.6
_SETTLING = 3  # the echo from which growth is measured
_LOOP_GAIN = 0.8
# Quick ones need not go on for so long if they take an input through this share of its span.
_MUCH_OF_THE_INPUT = 0.35

# The loop rings when this many of its latest swings tell so, until none has for so many lengths.
_TELLING = 4
_LATEST_SWINGS = 12
_CALM_LENGTHS = 7


def can_ring(controller: Controller) -> bool:
    """Say whether the certificate leaves room for ringing, and has a plant to judge that by."""
    return isinstance(controller.certificate, Tracking)


class Point(NamedTuple):
    """One control step: an output's mean, how far its setpoint rose and fell, and the inputs."""

    mean: float
    rise: float
    fall: float
    inputs: list[float]


class Swing(NamedTuple):
    """``start`` and ``length`` are in control steps, and ``moves`` has each input's range.

    A swing that is ``asked`` is the setpoint's. One that is the loop's ``own`` is smooth, is beyond
    the noise, and has an input swing with it.
    """

    start: int
    length: int
    size: float
    moves: Array
    asked: bool
    own: bool


class Swings:
    """Cuts the course of output ``j`` into swings. ``age`` counts the control steps."""

    def __init__(self, controller: Controller, j: int) -> None:
        certificate, setup = only(Tracking, controller.certificate), controller.setup
        noise = max(float(certificate.misreading(setup)[j]), setup.sensors[j].radius)
        self._least_size = _TIMES_THE_NOISE * noise
        self._least_moves = [
            max(_INPUT_SHARE * (each.high - each.low), _INPUT_STEPS * each.step)
            for each in setup.actuators
        ]
        self._points: deque[Point] = deque(maxlen=_LONGEST_SWING)  # since the last turn
        self._way = 1  # or −1 while the output falls
        self._peak, self._since_peak = -math.inf, 0
        self._asked_before = 0.0  # how far the setpoint went this way during the last swing
        self.age = 0

    def ended_by(self, point: Point) -> Swing | None:
        """Take a control step, and return the last swing if this shows that it is over."""
        self._points.append(point)
        self.age += 1
        self._since_peak += 1
        height = self._way * point.mean
        if height > self._peak:
            self._peak, self._since_peak = height, 0
        if height >= self._peak - self._least_size / 2:
            return None
        points = list(self._points)
        turn = max(len(points) - 1 - self._since_peak, 0)
        swing = self._measured(points[: turn + 1], ago=len(points) - 1 - turn)
        self._points = deque(points[turn:], maxlen=_LONGEST_SWING)
        self._way, self._peak, self._since_peak = -self._way, -height, 0
        return swing

    def _measured(self, points: list[Point], ago: int) -> Swing:
        y = np.array([point.mean for point in points])
        size, length = float(abs(y[-1] - y[0])), len(y) - 1
        moves = np.ptp([point.inputs for point in points], axis=0)

        rise = sum(point.rise for point in points[1:])
        fall = sum(point.fall for point in points[1:])
        along, against = (rise, fall) if self._way > 0 else (fall, rise)
        # The output may still be on its last swing when the setpoint moves.
        asked = along + self._asked_before > _EXPLAINED * size
        self._asked_before = against

        middle = int((np.abs(y - (y[0] + y[-1]) / 2) < size / 4).sum())
        smooth = _MIDDLE_TIME[0] * length - 1 <= middle <= _MIDDLE_TIME[1] * length + 1
        large = size > self._least_size and bool((moves > self._least_moves).any())
        drifting = len(self._points) == _LONGEST_SWING
        own = smooth and large and not (asked or drifting)
        return Swing(self.age - ago - length, length, size, moves, asked, own)


class Ringing:
    """Follows output ``j`` of a ``controller`` with integral action, one control step at a time."""

    def __init__(self, controller: Controller, j: int) -> None:
        self.controller, self._j = controller, j
        self._swings = Swings(controller, j)
        self._spans = np.array([each.high - each.low for each in controller.setup.actuators])
        none = Swing(0, 0, 0.0, 0 * self._spans, asked=False, own=False)
        self._last = none
        self._first = none  # of the present train
        self._cause = none  # the swing before that
        self._echoes = 0
        self._settled_size = math.nan  # of the train's echoes, once its start is past
        # For each of the latest swings, the start of its train if it told of ringing.
        self._told: deque[int | None] = deque(maxlen=_LATEST_SWINGS)
        self._since = self._calm_at = 0

    @property
    def rings(self) -> bool:
        """Whether it rings now."""
        return self._swings.age < self._calm_at

    @property
    def lasted(self) -> int:
        """The control steps since its latest ringing began."""
        return self._swings.age - self._since

    def add(self, point: Point) -> Swing | None:
        """Take a control step, and return any swing that it ends and that shows ringing."""
        if (swing := self._swings.ended_by(point)) is None:
            return None
        last, self._last = self._last, swing
        if not _echoes(swing, last):
            self._echoes, self._first, self._cause = 0, swing, last
            self._told.append(None)
            return None
        self._echoes += 1
        if self._echoes == _SETTLING:
            self._settled_size = swing.size
        tells = self._tells(swing, last)
        self._told.append(self._first.start if tells else None)
        starts = [start for start in self._told if start is not None]
        if not (tells and (len(starts) >= _TELLING or self._echoes >= _LONG_TRAIN or self.rings)):
            return None
        if not self.rings:
            self._since = starts[0]
        self._calm_at = self._swings.age + _CALM_LENGTHS * max(swing.length, last.length)
        return swing

    def _tells(self, echo: Swing, last: Swing) -> bool:
        """Say whether an echo tells of ringing."""
        # The whole train must fade, since a steady load's swings also differ a little by chance.
        faded = min(_FADING * last.size, _FADING**self._echoes * self._first.size)
        if self._cause.asked and _OF_THE_MOVE * self._cause.size < echo.size < faded:
            return True
        if (echo.moves > _MOST_OF_THE_INPUT * self._spans).any():
            return True
        if self._echoes >= _LONG_TRAIN:
            steady = 1 / _UNSTEADY < echo.size / self._settled_size < _UNSTEADY
            return not steady or self._quick(echo, last)
        wide = bool((echo.moves >= _MUCH_OF_THE_INPUT * self._spans).any())
        return wide and self._quick(echo, last)

    def _quick(self, echo: Swing, last: Swing) -> bool:
        """Say whether the loop's gain is low at the pace of these two swings."""
        certificate = only(Tracking, self.controller.certificate)
        structure = self.controller.tracking_law.structure
        frequency = 2 * math.pi / (echo.length + last.length) / structure.stride
        gains = np.abs(certificate.central_response(np.array([frequency]), structure)[0, self._j])
        return float(gains @ echo.moves) < _LOOP_GAIN * echo.size


def _echoes(swing: Swing, last: Swing) -> bool:
    shorter, longer = sorted((swing.length, last.length))
    alike = swing.size > _ECHO * last.size and longer <= _SAME_LENGTH * shorter + 1
    return swing.own and last.own and alike
