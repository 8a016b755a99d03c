"""What the plants in a set do with no feedback. This is an estimate, and only a warning uses it."""

from __future__ import annotations

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet

# A gain that settles this many times faster than the plant does by itself is plainly of use.
_FASTER = 1.25
# The noise's effect is summed over this many steps, and the rest decays at the plant's rate.
_STEPS = 100


def unaided_accuracy(plants: PlantSet, setup: SizedSetup, rate: float) -> Array | None:
    """Return how near each state ends with the input held at u*, over some vertices of the set.

    None means that feedback helps anyway: those plants are unstable, or far slower than ``rate``.
    """
    n = plants.n
    point = plants.regressor(setup.setpoint, setup.operating_input)
    directions = np.vstack([np.eye(n, len(point)), point])
    directions = np.vstack([directions, -directions])
    members = np.stack([row.guesses(directions) for row in plants.rows], axis=1)
    A = members[:, :, :n]
    slowest = float(np.abs(np.linalg.eigvals(A)).max())
    if slowest >= 1 or rate < slowest**_FASTER:
        return None
    drift = members @ point - setup.setpoint
    error = np.abs(np.linalg.solve(np.eye(n) - A, drift[:, :, None]))[:, :, 0]
    response = np.broadcast_to(np.diag(plants.assumptions.noise), A.shape)
    for _ in range(_STEPS):
        error += np.abs(response).sum(axis=2)
        response = A @ response
    error += np.abs(response).sum(axis=2) / (1 - slowest)
    return np.asarray(error.max(axis=0))
