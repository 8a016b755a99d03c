"""A family of dense random plants."""

from __future__ import annotations

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.errors import InputError


def dense_plant(n: int, m: int, seed: int) -> tuple[Array, Array]:
    """Return a random (A, B) with no zero entry and a spectral radius of at least 1.05.

    A is a random matrix whose rows have absolute sum 0.55, plus an unstable part along the first
    column of B. A Gaussian A would not do: with m < n it is almost never superstabilizable.
    """
    if min(n, m) < 1:
        raise InputError(f"a plant needs at least one state and one input; got {n} × {m}")
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    A *= 0.55 / np.abs(A).sum(axis=1, keepdims=True)
    # Rows of norm near 0.6 keep most of the recipe's next states inside the sensor's range.
    B = rng.choice([-1.0, 1.0], (n, m)) * rng.uniform(0.3, 0.9, (n, m)) / np.sqrt(m)
    sensed = np.sign(B[:, 0]) * rng.uniform(0.5, 1.5, n)
    unstable = np.outer(B[:, 0], sensed) / (B[:, 0] @ sensed)
    while np.abs(np.linalg.eigvals(A)).max() < 1.05:
        A += 0.02 * unstable
    return A, B
