"""What a ramp or a measured disturbance does to a loop, and what a push does against it.

Everything here is linear: no input meets a limit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.plants.process_model import Process
from qddc_hil.filters import divided
from qddc_hil.synthesis.loop.rehearsal import Stage
from qddc_hil.synthesis.loop.stack import PlantStack


class Answer(NamedTuple):
    """How far the ``outputs`` and the ``drives`` go from rest, as … × plants × steps × channels."""

    outputs: Array
    drives: Array

    def plus(self, other: Answer) -> Answer:
        """Return the answer to both causes."""
        return Answer(self.outputs + other.outputs, self.drives + other.drives)


@dataclass(frozen=True, eq=False)
class FedLoop:
    """The law with the gain K and its ``shaping``, on each of ``plants``."""

    stage: Stage
    plants: PlantStack
    K: Array
    shaping: float

    def to_ramp(self, j: int) -> Answer:
        """Return the answer, with no push, to a setpoint ``j`` that rises by 1 at each step."""
        shaped = self._nothing()
        shaped[:, j] = lagged(np.array([self.shaping]), np.arange(1.0, len(shaped) + 1))[0]
        return self._answers(shaped, self._nothing(), self._nothing())

    def to_disturbance(self, plant: Sequence[Process], place: int, stride: int, age: int) -> Answer:
        """Return the answer, with no push, to a unit step of the input at ``place`` of ``plant``.

        The law first sees it at step 1, when it is ``age`` samples old.
        """
        forcing = self._nothing()
        for j, row in enumerate(plant):
            path = row.through(slice(place, place + 1))
            B = replace(path, delays=path.delays + stride - age).sampled(stride)[1][0, 1:]
            forcing[:, j] = np.cumsum(np.pad(B, (0, len(forcing))))[: len(forcing)]
        return self._answers(self._nothing(), self._nothing(), forcing)

    def to_pushes(self, pushes: Array) -> Answer:
        """Return the answer to each of some sequences of pushes, which are … × steps × drives."""
        return self._answers(0 * pushes, pushes, 0 * pushes)

    def step_from(self, first: int) -> Array:
        """Return a signal that is 1 from this step on."""
        return (np.arange(self.stage.steps) >= first).astype(np.float64)

    def pulse_at(self, step: int) -> Array:
        """Return a signal that is 1 at this step alone."""
        return self.step_from(step) - self.step_from(step + 1)

    def _nothing(self) -> Array:
        return np.zeros((self.stage.steps, len(self.K)))

    def _answers(self, *signals: Array) -> Answer:
        count, lead, each = len(self.plants), signals[0].shape[:-2], signals[0].shape[-2:]
        runs = [np.repeat(signal.reshape(-1, *each), count, axis=0) for signal in signals]
        plants = self.plants.some(np.arange(len(runs[0])) % count)
        answers = self.stage.answers(plants, self.K, *runs)
        return Answer(*(it.reshape(*lead, count, *each) for it in answers))


def staleness(setup: SizedSetup) -> int:
    """Return the samples by which a law learns of a disturbance late. One that a board runs
    answers in the tick of its sample, and so has only the time for the one before.
    """
    return int(bool(setup.gauges and setup.latency and not setup.delay))


def lagged(shares: Array, signal: Array) -> Array:
    """Return ``signal`` through each of the lags that go these ``shares`` of the way in a step."""
    return np.array([divided(it * signal, np.array([1.0, it - 1])) for it in shares.tolist()])


def pushes_of(shares: Array, taps: Array, signal: Array) -> Array:
    """Return the pushes, as steps × drives, that one signal's ``taps`` make of it."""
    return np.asarray((taps @ lagged(shares, signal)).T)


def course_of(step_answer: Array, signal: Array) -> Array:
    """Return the answer to ``signal``, given that to a unit step, as steps × channels."""
    pulse, size = np.diff(step_answer, axis=0, prepend=0.0), len(signal) + len(step_answer)
    spectrum = np.fft.rfft(pulse, size, axis=0) * np.fft.rfft(signal - signal[0], size)[:, None]
    return np.asarray(np.fft.irfft(spectrum, size, axis=0)[: len(signal)])
