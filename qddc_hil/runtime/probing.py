"""Plans a probing signal that shrinks the plant set where the certificate binds.

The rate is the set's support in a few directions d = (x, Kx), with x a corner of V ≤ 1. Regressors
φ leave the set about √(dᵀM⁻¹d) wide there, where M = Σφφᵀ. The plan is the ±probe sequence that
most lowers Σ weight·dᵀM⁻¹d on the nominal closed loop. It is a heuristic that no proof relies on:
the certificate covers every signal within ``setup.probe``.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.data.transitions import Transitions
from qddc_hil.synthesis.plant_set import PlantSet

_HORIZON = 16
_CORNERS = 256
# A direction this far below the rate, as a share of all that learning can gain, weighs 1/e.
_SOFTNESS = 0.25


def random_probe(size: Array, seed: int) -> Iterator[Array]:
    """Yield ±``size`` with random signs for ever: the signal for as long as there is no plan."""
    rng = np.random.default_rng([seed, 4])
    while True:
        yield from rng.choice([-1.0, 1.0], (256, len(size))) * size


def plan_probe(
    controller: Controller,
    plants: PlantSet,
    data: Transitions,
    steps: int,
    rng: np.random.Generator,
) -> Array:
    """Return at least ``steps`` rows of ±probe, given the samples ``data`` behind ``plants``."""
    closed = plants.delayed() if controller.setup.delay else plants
    size, m, width = closed.n, plants.m, plants.n + plants.m
    K, probe = controller.K, controller.setup.probe
    A, B = closed.center[:, :size], closed.center[:, size : size + m]
    # With a delay the state holds the input that acts, so it is the regressor by itself.
    regress = np.vstack([np.eye(size), K])[:width]
    direct = np.vstack([np.zeros((size, m)), np.eye(m)])[:width]
    # response[t] maps the signs of a whole horizon to the regressor at its step t.
    state, response = np.zeros((size, _HORIZON * m)), np.zeros((_HORIZON, width, _HORIZON * m))
    for t in range(_HORIZON):
        now = probe[:, None] * np.eye(m, _HORIZON * m, t * m)
        response[t] = regress @ state + direct @ now
        state = (A + B @ K) @ state + B @ now

    binding = regress @ _binding(controller, closed, rng) @ regress.T
    seen = np.hstack([data.x, data.u])
    seen = seen - seen.mean(axis=0) * plants.assumptions.offset
    information = seen.T @ seen
    blocks = []
    for _ in range(-(-steps // _HORIZON)):
        scale = np.sqrt(np.diag(information)) + 1e-300
        inverse = np.linalg.pinv(information / np.outer(scale, scale)) / np.outer(scale, scale)
        # To first order, a block lowers the sum by Σ φᵀ(M⁻¹·binding·M⁻¹)φ, a form in its signs.
        gain = (response.transpose(0, 2, 1) @ (inverse @ binding @ inverse) @ response).sum(axis=0)
        signs = rng.choice([-1.0, 1.0], (_HORIZON * m, 4))
        for _ in range(20):
            signs = np.where(gain @ signs < 0, -1.0, 1.0)
        best = signs[:, np.argmax((signs * (gain @ signs)).sum(axis=0))]
        regressors = response @ best
        information = information + regressors.T @ regressors
        blocks.append(best.reshape(_HORIZON, m) * probe)
    return np.vstack(blocks)


def _binding(controller: Controller, closed: PlantSet, rng: np.random.Generator) -> Array:
    """Return Σ weight·xxᵀ over the corners x of V ≤ 1, weighted by how nearly each binds."""
    size, m = closed.n, len(controller.K)
    W = controller.T / controller.v[:, None]
    if 2**size <= _CORNERS:
        signs = np.array(list(itertools.product((-1.0, 1.0), repeat=size)))
    else:
        signs = rng.choice([-1.0, 1.0], (_CORNERS, size))
    corners = np.linalg.solve(W, signs.T)
    directions = np.vstack([corners, controller.K @ corners])
    reached = [row.points[:, : size + m] @ directions for row in closed.rows]
    high = np.array([values.max(axis=0) for values in reached])
    low = np.array([values.min(axis=0) for values in reached])
    worst = (np.maximum(W, 0) @ high + np.minimum(W, 0) @ low).max(axis=0)
    doubt = float((np.abs(W) @ (high - low)).max()) / 2 + 1e-12
    weights = np.exp((worst - worst.max()) / (_SOFTNESS * doubt))
    return np.asarray((corners * weights) @ corners.T)
