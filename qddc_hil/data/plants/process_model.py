"""Plants in continuous time with a dead time, and families of them. Times are in samples."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.filters import convolved, divided, with_roots

# An integrator is a lag of this rate, so that nothing divides by zero.
INTEGRATOR = 1e-10


@dataclass(frozen=True, eq=False)
class Process:
    """One output is  Σₖ gainsₖ·(1 + leadsₖ·s)·exp(−delaysₖ·s)·uₖ + load, over denominator(s).

    ``denominator`` lists its coefficients from the highest power of s, and begins with 1.
    """

    denominator: Array
    gains: Array
    leads: Array
    delays: Array
    load: float = 0.0

    @cached_property
    def poles(self) -> NDArray[Any]:
        """The roots of the denominator."""
        return np.roots(self.denominator).astype(complex)

    def scaled(self, factors: Array) -> Process:
        """Return this plant with each input's gain times its factor."""
        return replace(self, gains=self.gains * factors)

    def through(self, inputs: slice) -> Process:
        """Return the plant with only these inputs."""
        return replace(
            self, gains=self.gains[inputs], leads=self.leads[inputs], delays=self.delays[inputs]
        )

    def in_units_of(self, samples: float) -> Process:
        """Return the same plant with its times counted in units of so many ``samples``."""
        order = len(self.denominator) - 1
        return Process(
            self.denominator * samples ** np.arange(order + 1.0),
            self.gains * samples**order,
            self.leads / samples,
            self.delays / samples,
            self.load * samples**order,
        )

    def response(self, frequencies: Array) -> NDArray[Any]:
        """Return the answer to each input at these radians per sample, as frequencies × inputs."""
        s = 1j * frequencies[:, None]
        numerators = self.gains * (1 + self.leads * s) * np.exp(-self.delays * s)
        return np.asarray(numerators / np.polyval(self.denominator, s))

    def imbalance(self, y: float, u: Array) -> float:
        """Return what is left over of the plant's equation at these steady values: 0 at a rest."""
        return float(self.gains @ u + self.load - self.denominator[-1] * y)

    def per_step(self, stride: int) -> float:
        """Return what a unit of ``imbalance`` adds to the equation of ``sampled``."""
        rates = np.where(self.poles == 0, 1e-150, self.poles)
        return float(np.prod(np.expm1(rates * stride) / rates).real)

    def sampled(self, stride: int) -> tuple[Array, Array]:
        """Return (A, B) of A·y = Σₖ Bₖ·uₖ at control steps, by lag. B has one row per input.

        y is the mean of the latest ``stride`` readings, and u is held from then on.
        """
        fine, numerators = held(self.poles, self.leads, self.delays)
        A = with_roots(np.exp(self.poles * stride))
        wholes = self.delays.astype(int)
        B = np.zeros((len(wholes), int(wholes.max()) // stride + len(A) + 2))
        for k, whole in enumerate(wholes.tolist()):
            skipped, left = divmod(whole, stride)
            # The answer to an input of 1 through one control step, in the samples after its start.
            pulse = np.zeros((len(A) + 1) * stride)
            pulse[left : left + stride] = 1
            answer = divided(convolved(pulse, numerators[k]), fine)
            means = answer.reshape(-1, stride).mean(axis=1)
            B[k, skipped + 1 : skipped + 1 + len(means)] = self.gains[k] * convolved(means, A)
        return A, B


@dataclass(frozen=True, eq=False)
class ProcessFamily:
    """The plants that a log allows, near one setpoint. ``members`` has a tuple for each output,
    with the best fit first; any member of one output goes with any of another.

    Each input's gain may further be anywhere between the two factors in its row of ``gains``, and
    what acts on the plant may be up to ``slack`` from the input that was commanded.
    """

    members: tuple[tuple[Process, ...], ...]
    gains: Array
    slack: Array

    @property
    def best(self) -> tuple[Process, ...]:
        """Each output's best fit."""
        return tuple(row[0] for row in self.members)

    def resting_input(self, y: Array) -> Array:
        """Return the input at which the best fit rests with the outputs ``y``."""
        return resting_input(self.best, y)

    def with_lags(self, lags: Array, waited: int) -> ProcessFamily:
        """Return the family with each member also as read so many samples late, by output.

        The late ones lead where the best fit has too little dead time to hold that lag already,
        beside the samples that each command ``waited``.
        """
        members = []
        for row, lag in zip(self.members, lags.tolist(), strict=True):
            late = tuple(replace(each, delays=each.delays + lag) for each in row if lag)
            members.append(late + row if row[0].delays.min() < waited + lag / 2 else row + late)
        return replace(self, members=tuple(members))


def resting_input(plant: Sequence[Process], y: Array) -> Array:
    """Return the input that holds a plant, given as one process for each output, at ``y``."""
    gains = np.array([row.gains for row in plant])
    needed = [-row.imbalance(at, 0 * y) for row, at in zip(plant, y.tolist(), strict=True)]
    return np.asarray(evenly_inverted(gains) @ needed)


def evenly_inverted(matrices: Array) -> Array:
    """Return the pseudo-inverse of each matrix of a stack, whatever the units of its channels."""
    rows = np.abs(matrices).max(axis=-1, keepdims=True) + 1e-300
    columns = np.abs(matrices / rows).max(axis=-2, keepdims=True) + 1e-300
    even = np.linalg.pinv(matrices / rows / columns)
    return np.asarray(even / np.swapaxes(columns, -1, -2) / np.swapaxes(rows, -1, -2))


def ringing(poles: NDArray[Any], ratio: float) -> Array:
    """Return the frequency of each pair that turns over ``ratio`` times as fast as it decays."""
    return np.asarray(poles.imag[poles.imag > -ratio * poles.real])


def held(poles: NDArray[Any], leads: Array, delays: Array) -> tuple[Array, Array]:
    """Return A, and each input's B at unit gain, for inputs that are held through each sample.

    B begins at the lag 1 + ⌊delay⌋. It is exact for the rest of the delay too.
    """
    from scipy.linalg import expm

    order, A = len(poles), with_roots(np.exp(poles))
    # The states are the derivatives of 1/denominator's step response, the highest first, then 1.
    flow = np.eye(order + 1, k=-1)
    flow[0, :order], flow[0, order] = -with_roots(poles)[1:], 1.0
    flow[order, order - 1] = 0.0
    one_sample = expm(flow)
    B = np.empty((len(delays), order + 1))
    for k, (lead, delay) in enumerate(zip(leads.tolist(), delays.tolist(), strict=True)):
        state = expm(flow * (math.floor(delay) + 1 - delay))[:, order]
        before = 0.0
        for lag in range(order + 1):
            now = state[order - 1] + (lead * state[order - 2] if order > 1 else 0.0)
            B[k, lag], before, state = now - before, now, one_sample @ state
        B[k] = convolved(B[k], A)
    return A, B
