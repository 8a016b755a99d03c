"""The old law, with its gains scaled so that it holds a plant that has changed."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.runtime.rough_plant import Change, RoughPlant, peaks

# The change is fitted to the samples of this many radians of the old loop's crossover.
_REMEMBERED = 40.0
# The factors that are tried on a whole loop's gain, and then on its integral term alone.
_GAINS = 2.0 ** np.arange(-6, 2.1, 1 / 3)
_INTEGRALS = np.array([1, 0.5, 0.2, 0.05])
# A loop may magnify by this much. Each 1% more must buy that many percent of integral gain.
_PEAK, _FIRM = 1.8, 12.0


class Moment(NamedTuple):
    """A sample's readings ``y``, the input ``u`` that acted from it, and its ``setpoint``.

    ``stepped`` says that it was a control step.
    """

    y: Array
    u: Array
    setpoint: Array
    stepped: bool = False


def memory_for(controller: Controller) -> deque[Moment]:
    """Return an empty queue with room for the samples that a ``Holder`` starts from."""
    return deque(maxlen=RoughPlant(controller).samples(_REMEMBERED))


class Holder:
    """Goes on from the ``past`` of ``controller``'s loop, so its first input is no jump.

    If it is ``late``, its commands act one sample later than that law's did.
    """

    def __init__(self, controller: Controller, past: Iterable[Moment], late: bool) -> None:
        self.plant, self._law = RoughPlant(controller), controller.tracking_law
        self.past = deque(past, maxlen=self.plant.samples(_REMEMBERED))
        self.change = Change.none(len(controller.K))
        self._delay, self._next = late / self._law.stride, self._law.K
        # The law's control steps must stay on the same samples, or its noise would not cancel.
        stepped = [index for index, each in enumerate(self.past) if each.stepped] or [0]
        replayed = list(self.past)[stepped[-1] % self._law.stride :]
        self._tracker = tracker = controller.start(replayed[0].y, replayed[0].u)
        for moment in replayed:
            tracker.setpoint = moment.setpoint
            if tracker.sense(moment.y):
                tracker.act(moment.u)
        tracker.u, self._rest, self._waited = self.past[-1].u, self.rest, 0

    @property
    def rest(self) -> Array:
        """The mean of the latest inputs."""
        return np.asarray(np.mean([each.u for each in self.past], axis=0))

    def __call__(self, y: Array, setpoint: Array) -> Array:
        """Return the command for a sample."""
        tracker = self._tracker
        tracker.setpoint = setpoint
        if tracker.sense(y):
            before = tracker.u
            tracker.act(tracker.command())
            if self._next is not tracker.law.K and self._passes_rest(before, tracker.u):
                tracker.law = replace(self._law, K=self._next)
                tracker.u = np.clip(self._rest, *np.sort([before, tracker.u], axis=0))
        return tracker.u

    def refit(self) -> None:
        """Fit the change to the past. Its older half may be from before the change."""
        y, u, *_ = map(np.array, zip(*self.past, strict=True))
        fits = [self.plant.change_in(y[first:], u[first:]) for first in (0, len(y) // 2)]
        clear = [each for each in fits if each is not None]
        self.change = min(clear, key=lambda each: each.doubt.max(), default=self.change)

    def adapt(self) -> None:
        """Choose the gains that suit the change, for one output after another."""
        change, K = replace(self.change, delay=self.change.delay + self._delay), self._next
        layout, count = self._law.layout, len(K)
        whole, integral = (each.ravel() for each in np.meshgrid(_GAINS, _INTEGRALS))
        if count > 1:  # one loop is judged with the others already about right
            sizes = np.abs(self.plant.answer(Change.none(count)) / self.plant.answer(change))
            sensed = dict.fromkeys(("error", "change", "pull"), np.minimum(sizes, 1.0) - 1)
            K = self._law.K * (1 + layout.filled(**sensed))
        for own in np.eye(count):
            errors = layout.filled(error=own) > 0
            columns = layout.filled(error=own, change=own, pull=own) > 0
            factors = whole[:, None] * np.where(errors, integral[:, None], 1.0)
            tried = np.where(columns, self._law.K * factors[:, None], K)
            magnified = peaks(self.plant.loops(change, tried))
            costs = _FIRM * np.log(np.maximum(magnified, _PEAK)) - np.log(whole * integral)
            if np.isfinite(costs.min()):
                K = tried[np.argmin(costs)]
        if not np.array_equal(K, self._next):
            self._next, self._rest, self._waited = K, self.rest, 0

    def _passes_rest(self, before: Array, now: Array) -> bool:
        """Say whether this is the moment for other gains.

        Lower gains would be slow to undo an input that they took over at the end of a swing. So
        they wait until it passes its mean, though not for more than half a swing.
        """
        self._waited += 1
        passed = ((before - self._rest) * (now - self._rest) <= 0).all()
        return bool(passed or self._waited * self.plant.crossover > np.pi)
