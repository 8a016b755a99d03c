"""The paper's plants and its recipe for data.

The paper is Miller, Zheng, Sznaier and Hixenbaugh, "Data-Driven Superstabilization of Linear
Systems under Quantization", arXiv:2309.13712.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, checked
from qddc_hil.data.channels.sensors import EdgeSensor
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.errors import InputError

EXAMPLE1_EDGES = tuple(np.linspace(-4, 4, 9).tolist())
EXAMPLE2_EDGES = tuple(np.linspace(-6, 6, 25).tolist())


def example1() -> tuple[Array, Array]:
    """Return (A, B) of the paper's first example, at the precision that its authors used."""
    A = [
        [-0.130044145839941, -0.397448693430848, 0.202989496636112],
        [-0.397448693430849, -0.499993279171062, 0.299032700527649],
        [0.202989496636112, 0.299032700527648, -0.5261925833982],
    ]
    B = [
        [0.217864167978751, 1.279977824637024],
        [0.359211320717385, 0.0],
        [-1.155284985838844, 0.0],
    ]
    return np.array(A), np.array(B)


def minij(n: int, m: int) -> tuple[Array, Array]:
    """Return Aᵢⱼ = min(i/j, j/i)/n + 0.45·[i = j] and B = eye(n, m). Example 2 is 5 × 3."""
    if min(n, m) < 1:
        raise InputError(f"a plant needs at least one state and one input; got {n} × {m}")
    index = np.arange(1.0, n + 1)
    ratios = index[:, None] / index
    return np.minimum(ratios, ratios.T) / n + 0.45 * np.eye(n), np.eye(n, m)


def paper_data(
    A: ArrayLike, B: ArrayLike, samples: int, edges: ArrayLike = EXAMPLE2_EDGES, seed: int = 30
) -> Transitions:
    """Draw states from [−1, 1] and inputs from [−10, 10], and bin each next state on ``edges``.

    The outer bins are unbounded. Seed 30 gives the paper's own data.

    >>> len(paper_data(*example1(), 100, EXAMPLE1_EDGES))
    100
    """
    B = checked("B", B, (None, None))
    n, m = B.shape
    A = checked("A", A, (n, n))
    if samples < 1:
        raise InputError(f"samples must be at least 1; got {samples}")
    rng = np.random.RandomState(seed)  # the generator behind MATLAB's rng(seed)
    x = 2 * rng.rand(samples, n) - 1
    u = 10 * (2 * rng.rand(samples, m) - 1)
    sensor = EdgeSensor(tuple(checked("edges", edges, (None,))))
    return Transitions(x, u, *sensor.read(x @ A.T + u @ B.T))
