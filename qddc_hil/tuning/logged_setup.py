"""The limits and the setpoint that a firmware's log states, as defaults of the loop."""

from __future__ import annotations

import math
from dataclasses import replace

from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.reading.readers import LogFiles


def as_logged(setup: Setup, files: LogFiles) -> Setup:
    """Return ``setup`` with what it leaves open taken from ``files``."""
    if setup.setpoint is None and files.setpoint is not None:
        setup = replace(setup, setpoint=files.setpoint)
    if files.limits is None:
        return setup
    given = list(setup.actuators) or [Actuator()]
    actuators = given * len(files.limits) if len(given) == 1 else given
    for index, (low, high) in enumerate(files.limits[: len(actuators)]):
        if math.isinf(actuators[index].low) and math.isinf(actuators[index].high):
            actuators[index] = replace(actuators[index], low=low, high=high)
    return replace(setup, actuators=actuators)
