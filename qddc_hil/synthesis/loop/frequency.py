"""Loops in frequency: their sensitivity, whether they are stable, and their margins.

The loop is broken at the inputs. Frequencies are in radians per control step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.gain_blocks import law_response
from qddc_hil.matrix_stacks import inverse, product
from qddc_hil.synthesis.loop.stack import PlantStack

# A grid begins this many times below the loop's crossover.
_BELOW = 300.0
# A pole with less damping than this gets frequencies of its own.
_RINGS = 0.2
_FINE = 900
# Plants whose responses are within this share of each other are alike.
_ALIKE = 0.03


@dataclass(frozen=True)
class Margins:
    """The peak ``sensitivity``, the factor by which the ``gain`` may grow, and the ``delay`` that
    may be added. With several loops, those two hold for one loop while the others stay as they are.
    """

    sensitivity: float
    gain: float
    delay: float


@dataclass(frozen=True, eq=False)
class Grid:
    """Some ``plants``, with their ``responses`` at these ``frequencies``."""

    plants: PlantStack
    frequencies: Array
    responses: NDArray[Any]

    @classmethod
    def of(cls, plants: PlantStack, crossover: float, count: int) -> Grid:
        """Return about ``count`` frequencies, for a loop that crosses over near ``crossover``."""
        slow = np.geomspace(crossover / _BELOW, crossover / 10, count // 8, endpoint=False)
        parts = [slow, np.geomspace(crossover / 10, math.pi, count - len(slow))]
        rates = np.log(plants.poles[plants.poles.imag > 0])
        ringing = rates[-rates.real < _RINGS * rates.imag]
        if len(ringing):
            width = 4 * np.abs(ringing.real).min()
            parts.append(
                np.linspace(ringing.imag.min() - width, ringing.imag.max() + width, count // 3)
            )
        frequencies = np.unique(np.concatenate(parts).clip(slow[0], math.pi))
        return cls(plants, frequencies, plants.responses(frequencies))

    def some(self, chosen: Any) -> Grid:
        """Return the grid of the plants at these places."""
        return Grid(self.plants.some(chosen), self.frequencies, self.responses[chosen])

    def most_different(self, crossover: float, count: int) -> list[int]:
        """Return the first plant, and then those that differ most near ``crossover``."""
        band = (self.frequencies > crossover / 4) & (self.frequencies < 6 * crossover)
        answers = self.responses[:, band][:, ::2]
        sizes = np.abs(answers[0]).max(axis=-1, keepdims=True) + 1e-300
        relative = (answers / sizes).reshape(len(answers), -1)
        chosen = [0]
        distances = np.abs(relative - relative[0]).max(axis=1, initial=0.0)
        while len(chosen) < count and distances.max() > _ALIKE:
            chosen.append(int(np.argmax(distances)))
            distances = np.minimum(distances, np.abs(relative - relative[chosen[-1]]).max(axis=1))
        return chosen

    @cached_property
    def turn(self) -> Array:
        """By how much the phase of each plant's A, and of the integrators, turns along the grid."""
        poles, first = self.plants.poles, float(self.frequencies[0])
        outside = np.abs(poles) > 1
        inner = np.where(
            outside, np.exp(1j * first) / np.where(outside, poles, 1), poles * np.exp(-1j * first)
        )
        turns = (-np.angle(1 - inner) - outside * (math.pi - first)).sum(axis=1)
        return np.asarray(turns - self.plants.inputs * (math.pi - first) / 2)


class Loops:
    """Each gain of a stack on each plant of a grid. Arrays are gains × plants × frequencies."""

    def __init__(self, grid: Grid, K: Array, orders: tuple[int, int]) -> None:
        self.grid = grid
        self.law = law_response(K, orders, grid.frequencies)[:, None]
        self._identity = np.eye(K.shape[-2])
        with np.errstate(all="ignore"):
            self.S, self.difference = inverse(self._identity + product(self.law, grid.responses))

    @cached_property
    def stable(self) -> NDArray[np.bool_]:
        """Nyquist's criterion: the phase of the closed-loop polynomial ends where it began."""
        steps = np.angle(self.difference[..., 1:] * self.difference[..., :-1].conj())
        return np.asarray(np.abs(steps.sum(axis=-1) + self.grid.turn) < math.pi / 2)

    @property
    def sensitivity(self) -> Array:
        """The size of S."""
        return _size(self.S)

    @property
    def complementary(self) -> Array:
        """The size of I − S."""
        return _size(self._identity - self.S)

    @property
    def crossover(self) -> Array:
        """For the first gain on the first plant, where each loop's own gain first falls below 1."""
        below = np.abs(self.each_loop[0, 0]) < 1
        return np.asarray(self.grid.frequencies[np.where(below.any(0), below.argmax(0), -1)])

    @cached_property
    def each_loop(self) -> NDArray[Any]:
        """The gain around each loop, with the others closed, along a last axis."""
        return np.asarray(1 / np.diagonal(self.S, axis1=-2, axis2=-1) - 1)


def fine_loops(plants: PlantStack, K: Array, orders: tuple[int, int]) -> Loops:
    """Return one gain on all plants, at enough frequencies to state its margins."""
    rough = Loops(Grid.of(plants.some([0]), 1e-3, 200), K[None], orders)
    return Loops(Grid.of(plants, float(rough.crossover.min()), _FINE), K[None], orders)


def magnification(loops: Loops, inputs: Array, outputs: Array) -> Array:
    """Return the most by which the first gain's loop magnifies any disturbance, at the inputs or at
    the outputs, as plants × frequencies. Channels count as shares of those two spans.
    """
    if len(inputs) == 1:
        return np.asarray(loops.sensitivity[0])
    at_outputs = inverse(np.eye(len(outputs)) + product(loops.grid.responses, loops.law[0]))[0]
    scaled = [S * it / it[:, None] for S, it in ((loops.S[0], inputs), (at_outputs, outputs))]
    return np.asarray(np.linalg.norm(scaled, 2, axis=(-2, -1)).max(axis=0))


def margins_of(loops: Loops, peak: float, period: float) -> Margins:
    """Return the worst margins of the first gain over its plants, for steps of ``period``."""
    L = np.moveaxis(loops.each_loop[0], -1, 1).reshape(-1, len(loops.grid.frequencies))
    turned = _at_zeros(L.imag, L.real)
    gain = 1 / -np.r_[turned[turned > -1], L[:, -1].real[L[:, -1].real > -1], -1e-300].min()
    sizes = np.log(np.abs(L))
    crossings = _at_zeros(sizes, L)
    frequencies = _at_zeros(sizes, np.broadcast_to(loops.grid.frequencies, L.shape))
    delays = np.angle(-crossings) % (2 * math.pi) / frequencies
    return Margins(
        peak,
        float(gain) if gain < 1e200 else math.inf,
        float(delays.min(initial=math.inf)) * period,
    )


def _at_zeros(signs: Array, values: NDArray[Any]) -> NDArray[Any]:
    """Return ``values`` wherever a row of ``signs`` passes through zero."""
    row, place = np.nonzero(signs[:, :-1] * signs[:, 1:] < 0)
    share = signs[row, place] / (signs[row, place] - signs[row, place + 1])
    return np.asarray((1 - share) * values[row, place] + share * values[row, place + 1])


def _size(matrices: NDArray[Any]) -> Array:
    """Return a size of each matrix that does not depend on its channels' units."""
    sizes = np.abs(matrices)
    if sizes.shape[-1] == 1:
        return np.asarray(sizes[..., 0, 0])
    return np.asarray(np.sqrt(sizes * np.swapaxes(sizes, -1, -2)).sum(axis=-1).max(axis=-1))
