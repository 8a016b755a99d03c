"""The old law, with its gains scaled so that it holds a plant that has changed."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.laws.tracking import Tracker
from qddc_hil.runtime.rough_plant import Change, RoughPlant, peaks

# The change is fitted to the samples of this many radians of the old loop's crossover.
_REMEMBERED = 40.0
# The factors that are tried on a whole loop's gain, and then on its proportional and its integral
# term alone.
_GAINS = 2.0 ** np.arange(-5, 2.1, 1 / 3)
_SHAPES = ((1, 1), (1, 0.5), (1, 0.2), (1, 0.05), (0.5, 0.25), (0.5, 0.08), (0.25, 0.04))
# A loop may magnify by this much. Each 1% more must buy that many percent of integral gain.
_PEAK = 1.8
_FIRM = 7.0


class Moment(NamedTuple):
    """A sample's readings ``y``, the drives ``u`` that acted from it, and its ``setpoint``.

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
        self._delay = 1 / self._law.stride if late else 0.0  # in control steps
        self._next = self._law.K  # the gains that are to be taken up
        # The law's control steps must stay on the same samples, or its noise would not cancel.
        stepped = [index for index, each in enumerate(self.past) if each.stepped] or [0]
        replayed = list(self.past)[stepped[-1] % self._law.stride :]
        self._tracker = tracker = Tracker(self._law, replayed[0].y, replayed[0].u)
        for moment in replayed:
            tracker.setpoint = moment.setpoint
            if tracker.sense(moment.y):
                tracker.act(tracker.command())  # any other answer would pile up in its carry
            tracker.u = moment.u
        self._rest, self._waited = self.rest, 0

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
                tracker.u = self._resumed(before, tracker.u)
                tracker.law, self._waited = replace(self._law, K=self._next), 0
        return tracker.u

    def refit(self) -> None:
        """Fit the change to the past. Its older half may be from before the change."""
        y, u, *_ = map(np.array, zip(*self.past, strict=True))
        whole, half = (self.plant.change_in(y[first:], u[first:]) for first in (0, len(y) // 2))
        best = whole.taking(half, half.doubt < whole.doubt)
        self.change = self.change.taking(best, np.isfinite(best.doubt))

    def adapting(self) -> Iterator[None]:
        """Choose the gains that suit the change, for one output after another.

        It pauses after every few milliseconds of work, so that a sample can be answered.
        """
        change = replace(self.change, delay=self.change.delay + self._delay)
        count = len(self._next)
        # One loop is judged with the others already about right.
        sizes = np.abs(self.plant.answer(Change.none(count)) / self.plant.answer(change))
        same = np.ones((1, count))
        K = self._scaled(np.minimum(sizes, 1.0)[None], same, same)[0]
        factors = [(gain, *shape) for gain in _GAINS for shape in _SHAPES]
        whole, proportional, integral = np.array(factors).T[..., None] * np.ones(count)
        scaled = self._scaled(whole, proportional, integral)
        for j, own in enumerate(np.eye(count)):
            columns = self._law.layout.filled(error=own, change=own, pull=own) > 0
            tried = np.where(columns, scaled, K)
            found = []
            for some in np.array_split(tried, count**2):
                yield
                found.append(peaks(self.plant.loops(change, some)))
            magnified = np.concatenate(found)
            costs = _FIRM * np.log(np.maximum(magnified, _PEAK)) - np.log(whole * integral)[:, j]
            if not np.isfinite(costs.min()):
                return
            K = tried[np.argmin(costs)]
        if not np.array_equal(K, self._next):
            self._next, self._rest = K, self.rest

    def _scaled(self, whole: Array, proportional: Array, integral: Array) -> Array:
        """Return the old gain for each row of factors, which has one for each output."""
        layout, K = self._law.layout, np.tile(self._law.K, (len(whole), 1, 1))
        count = len(self._law.K)
        whole, proportional, integral = (it[:, None] for it in (whole, proportional, integral))
        # The gains on the changes add up to the proportional one, and the rest is a derivative.
        changes = self._law.K[:, layout.span("change")].reshape(count, -1, count)
        sizes = np.abs(changes) + 1e-300
        part = changes.sum(axis=1, keepdims=True) * sizes / sizes.sum(axis=1, keepdims=True)
        changes = whole[:, None] * (changes - (1 - proportional[:, None]) * part)
        K[..., layout.span("change")] = changes.reshape(len(K), count, -1)
        K[..., layout.span("error")] *= whole * integral
        K[..., layout.span("pull")] *= whole * proportional
        return K

    def _resumed(self, before: Array, now: Array) -> Array:
        """Return the input that other gains start from: the mean, if it has just passed that.

        Otherwise they keep only their own share of its distance from the mean.
        """
        nearest = np.clip(self._rest, *np.sort([before, now], axis=0))
        changes = self._law.layout.span("change")
        new, old = (np.abs(K[:, changes]).sum(axis=1) for K in (self._next, self._tracker.law.K))
        return np.asarray(self._rest + (nearest - self._rest) * np.minimum(new / (old + 1e-300), 1))

    def _passes_rest(self, before: Array, now: Array) -> bool:
        """Say whether this is the moment for other gains.

        Lower gains would be slow to undo an input that they took over at the end of a swing. So
        they wait until it passes its mean, though not for more than a swing.
        """
        self._waited += 1
        passed = ((before - self._rest) * (now - self._rest) <= 0).all()
        return bool(passed or self._waited * self.plant.crossover > 2 * np.pi)
