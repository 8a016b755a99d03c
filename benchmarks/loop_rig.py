"""The simulated rig with 4 states and 2 inputs that the loop's benchmarks share."""

from __future__ import annotations

import numpy as np

from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.data.plants.assumptions import Premises
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.runtime.collect import Excitation, collect
from qddc_hil.runtime.deployment import Proven
from qddc_hil.runtime.recipes import StateRecipe
from qddc_hil.sim.plants import LinearPlant
from qddc_hil.sim.rig import SimulatedRig

A = np.array(
    [[1.05, 0.2, 0.1, 0.0], [0.1, 0.9, 0.0, 0.2], [0.15, 0.0, 0.4, 0.1], [0.0, 0.15, -0.1, 0.4]]
)
B = np.array([[1.0, 0.1], [0.0, 1.0], [0.1, 0.0], [0.0, 0.1]])
NOISE, PROBE, RHO = 0.01, 0.2, 0.8
INFO = RigInfo(
    dt=0.01, sensors=(UniformSensor(-8, 8, 12),) * 4, actuators=(Actuator(-5.12, 5.11, 10),) * 2
)
DESCRIPTION = (
    f"an unstable plant with 4 states and 2 inputs, 12-bit sensors, noise within ±{NOISE:g} and "
    f"ρ = {RHO:g}"
)


def rig(seed: int, info: RigInfo = INFO, extreme: bool = False) -> SimulatedRig:
    """Return the plant at rest, behind the channels of ``info``."""
    return SimulatedRig(LinearPlant(A, B, noise=NOISE, extreme=extreme, seed=seed), info, seed=seed)


def design(
    seed: int, samples: int, amplitude: float, probe: float = PROBE, info: RigInfo = INFO
) -> Proven:
    """Collect data under a rough gain, and return the controller that they prove."""
    excitation = Excitation(steps=samples, amplitude=amplitude, input=0.0, gain=-0.5 * np.eye(2, 4))
    log = collect(rig(seed, info), excitation, seed=seed)
    setup = Setup(actuators=info.actuators, setpoint=0.0, operating_input=0.0, probe=probe)
    return StateRecipe(Premises(NOISE), RHO, setup, Request("ess"))([log])
