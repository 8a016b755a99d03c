"""Room for what an output does within a control step, of which a proof only sees the mean.

This is an estimate, from the process models that fit the log at its own rate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.gain_blocks import Blocks, law_response
from qddc_hil.data.plants.process_model import Process
from qddc_hil.filters import moving_mean
from qddc_hil.matrix_stacks import at_frequencies, inverse, product
from qddc_hil.synthesis.loop.stack import PlantStack
from qddc_hil.synthesis.process.identified import Identified

_STEPS = 1024  # the answers are followed for this many control steps
_PHASES = 24  # the most samples of each step that are looked at
_SAFETY = 1.2


def room_for_means(
    found: Identified,
    members: Sequence[Sequence[Process]],
    best: PlantStack,
    K: Array,
    orders: tuple[int, int],
    shaping: float,
    stride: int,
    room: Array,
) -> Array:
    """Return how far each output's mean may go, if its samples are to stay within ``room``.

    ``members`` are each output's plants, and ``best`` is the central one at the control steps. A
    sample is farther out than its step's mean by a share of that mean, for the input's moves, and
    by what the log's residual does in a step.
    """
    if stride == 1 or np.isinf(room).all():
        return room
    # The frequencies lie between the usual ones, which keeps them off an integrator's pole.
    frequencies = 2 * math.pi * (np.arange(_STEPS) + 0.5) / _STEPS
    law = law_response(K[None], orders, frequencies)[0]
    S = inverse(np.eye(len(K)) + product(law, best.responses(frequencies)[0]))[0]
    blocks = Blocks.of(K[None], orders)
    delay = np.exp(-1j * frequencies)[:, None, None]
    R, T = (at_frequencies(each, frequencies)[0] for each in (blocks.R, blocks.T))
    inputs = (
        product(S, product(inverse(R)[0], T)) * shaping / (1 - (1 - shaping) * delay) / (1 - delay)
    )
    shares = []
    for j, row in enumerate(members):
        scale = (
            np.where(np.isfinite(room), room, room[j]) if np.isfinite(room[j]) else np.ones(len(K))
        )
        ringing = sorted(
            row, key=lambda each: float((each.poles.real / (np.abs(each.poles) + 1e-300)).max())
        )
        shares.append(max(_ripple(each, inputs, stride, scale) for each in (row[0], ringing[-1])))
    rough = []
    for residual in found.residuals:
        rows = max(stride // residual.averaged, 1)
        left = residual.values - np.roll(moving_mean(residual.values, rows), -(rows // 2))
        inside = (residual.data.age >= rows) & (np.roll(residual.data.age, -rows) >= rows)
        rough.append(np.abs(left[inside]).max(initial=0.0))
    return np.asarray((room - rough) / (1 + _SAFETY * np.array(shares)))


def _ripple(plant: Process, inputs: Array, stride: int, scale: Sequence[float] | Array) -> float:
    """Return the most that any setpoints can part a sample from its step's mean, over the most that
    they can move that mean. ``inputs`` is the spectrum of their answer to each setpoint.
    """
    phases = min(stride, _PHASES)
    A, B = plant.in_units_of(stride / phases).sampled(1)
    size = _STEPS * phases
    turn = np.exp(-1j * math.pi * np.arange(size) / size)
    fine = np.fft.fft(B * turn[: B.shape[1]], size) / np.fft.fft(A * turn[: len(A)], size)
    hold = np.fft.fft(turn[:phases], size)
    spectra = np.einsum("kf,fkr->rf", fine * hold, np.tile(inputs, (phases, 1, 1)))
    answers = np.roll((np.fft.ifft(spectra) / turn).real, -1, axis=1).reshape(
        len(spectra), -1, phases
    )
    means = answers.mean(axis=2, keepdims=True)
    parted, moved = (
        np.asarray(scale) @ np.abs(each).sum(axis=1) for each in (answers - means, means)
    )
    return float(parted.max() / (moved.max() + 1e-300))
