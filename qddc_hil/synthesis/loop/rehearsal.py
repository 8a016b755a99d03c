"""Loops in time, many at once, with their inputs' limits but no levels and no noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.gain_blocks import Blocks
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.synthesis.loop.stack import PlantStack

# An output has settled once it stays within this share of its move from the setpoint.
_SETTLED = 0.1


@dataclass(frozen=True, eq=False)
class Runs:
    """``outputs`` and ``inputs`` at each control step, as runs × steps × channels.

    Each run goes from rest at its row of ``start`` to that of ``target``.
    """

    start: Array
    target: Array
    outputs: Array
    inputs: Array

    @property
    def errors(self) -> Array:
        """How far each output is past its target, as a share of its move; 0 if it has none."""
        moves = (self.target - self.start)[:, None]
        return np.asarray((self.outputs - self.target[:, None]) / np.where(moves, moves, np.inf))

    @property
    def overshoot(self) -> Array:
        """Each run's, as a share of its move."""
        return np.asarray(self.errors.max(axis=(1, 2), initial=0.0))

    @property
    def settling(self) -> Array:
        """The control steps after which each run stays within a tenth of its move."""
        away = np.abs(self.errors).max(axis=2) > _SETTLED
        return np.where(away.any(axis=1), away.shape[1] - away[:, ::-1].argmax(axis=1), 0) * 1.0

    def settled_after(self, period: float) -> Array:
        """Return that as a time, for steps of ``period``; infinite if a run ends unsettled."""
        return np.where(self.settling < self.outputs.shape[1], self.settling * period, np.inf)

    @property
    def distances(self) -> Array:
        """How far each output is from its target, as runs × steps × outputs."""
        return np.asarray(np.abs(self.outputs - self.target[:, None]))


@dataclass(frozen=True, eq=False)
class Stage:
    """Laws with these ``orders``, on these ``actuators``, for so many control ``steps``."""

    orders: tuple[int, int]
    actuators: Sequence[Actuator]
    steps: int

    def run(
        self,
        plants: PlantStack,
        K: Array,
        shaping: ArrayLike,
        start: ArrayLike,
        target: ArrayLike,
        load: Array | float = 0.0,
    ) -> Runs:
        """Run each plant once. The other arguments are one for all, or one for each plant.

        ``load`` is added to the inputs. A plant that only rests at its start on an input past the
        limits leaves that rest at once.
        """
        count, p = len(plants), plants.inputs
        first, last = (np.broadcast_to(each, (count, p)) * 1.0 for each in (start, target))
        law = Blocks.of(np.broadcast_to(K, (count, *K.shape[-2:])), self.orders)
        resting = plants.resting_inputs(first)
        ends = (np.array([(it.low, it.high) for it in self.actuators]).T)[:, None] - resting
        gone = 1 - (1 - np.broadcast_to(shaping, count)) ** np.arange(1.0, self.steps + 1)[:, None]
        terms = _from_setpoint(law, gone[..., None] * (last - first))
        outputs, inputs = self._played(plants, law, terms, 0 * terms, ends, load)
        return Runs(first, last, outputs + first[:, None], inputs + resting[:, None])

    def answers(
        self, plants: PlantStack, K: Array, shaped: Array, pushes: Array, forcing: Array
    ) -> tuple[Array, Array]:
        """Return how far the outputs and the inputs go from rest, if no limit is in the way.

        Each signal is runs × steps × channels, with a run for each plant: the ``shaped`` setpoint,
        the ``pushes`` on the carry, and what a ``forcing`` adds to each output's next value.
        """
        law = Blocks.of(np.broadcast_to(K, (len(plants), *K.shape)), self.orders)
        terms = _from_setpoint(law, shaped.swapaxes(0, 1)) + (pushes @ law.carry[0].T).swapaxes(
            0, 1
        )
        ends = np.array([-np.inf, np.inf])[:, None, None] * np.ones(terms[0].shape)
        return self._played(plants, law, terms, forcing.swapaxes(0, 1), ends, 0.0)

    def _played(
        self,
        plants: PlantStack,
        law: Blocks,
        terms: Array,
        forcing: Array,
        ends: Array,
        load: Array | float,
    ) -> tuple[Array, Array]:
        """At each step ``terms`` are added to Kx, and ``forcing`` to the next outputs."""
        (count, p), (low, high) = terms[0].shape, ends
        # The history holds y, the moves and the acting inputs, less their values at rest.
        depth = max(*plants.orders, self.orders[0] + 1, self.orders[1])
        history = np.zeros((count, depth + self.steps + 1, 3, p))
        (A, B) = plants.terms
        moves = -law.R.swapaxes(0, 1) * (np.arange(len(law.R)) > 0)[:, None, None]
        to_y = _on_history(depth, A, 0 * A, B)
        to_z = _on_history(depth, -law.S.swapaxes(0, 1), moves, 0 * moves)
        u, inputs = np.clip(0.0, low, high), np.empty((count, self.steps, p))
        for step in range(self.steps):
            now = history[:, step + depth - 1]
            window = history[:, step : step + depth].reshape(count, -1, 1)
            inputs[:, step] = np.minimum(
                np.maximum(u + (to_z @ window)[..., 0] + terms[step], low), high
            )
            now[:, 1], u = inputs[:, step] - u, inputs[:, step]
            now[:, 2] = u + load
            history[:, step + depth, 0] = np.minimum(
                np.maximum((to_y @ window)[..., 0] + forcing[step], -1e60), 1e60
            )
        return history[:, depth - 1 : depth - 1 + self.steps, 0], inputs


def _from_setpoint(law: Blocks, shaped: Array) -> Array:
    """Return what a ``shaped`` setpoint, as steps × runs × outputs, adds to Kx at each step."""
    now, before = (law.T[:, None] @ shaped[..., None])[..., 0]
    now[1:] += before[:-1]
    return np.asarray(now)


def _on_history(depth: int, *parts: Array) -> Array:
    """Return matrices on a window of the history, given those on each of its parts by age."""
    count, _, rows, columns = parts[0].shape
    joined = np.zeros((count, rows, depth, len(parts), columns))
    for index, part in enumerate(parts):
        joined[:, :, depth - part.shape[1] :, index] = part[:, ::-1].swapaxes(1, 2)
    return joined.reshape(count, rows, -1)


def usual_move(reach: Array, setpoint: Array, span: Array) -> Array:
    """Return a move of each setpoint by ``span``: upwards, unless there is more room downwards."""
    down, up = np.abs(reach - setpoint[:, None]).T
    return np.asarray(
        np.where(up >= np.minimum(down, span), np.minimum(up, span), -np.minimum(down, span))
    )
