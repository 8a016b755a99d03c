"""How quick the loop of a controller with integral action is."""

from __future__ import annotations

import math

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.kinds import only

# The radians per control step that are tried.
_FREQUENCIES = np.geomspace(1e-4, math.pi, 200)


def crossovers(controller: Controller) -> Array:
    """Return the radians per sample at which the gain of each output's loop first falls below 1,
    on the central plant. Where it never does, that is half a turn in each control step.
    """
    structure = controller.tracking_law.structure
    frequencies = _FREQUENCIES / structure.stride
    plant = only(Tracking, controller.certificate).central_response(frequencies, structure)
    loop = plant @ controller.tracking_law.response(_FREQUENCIES)
    below = np.abs(np.diagonal(loop, axis1=1, axis2=2)) < 1
    return np.asarray(frequencies[np.where(below.any(axis=0), below.argmax(axis=0), -1)])
