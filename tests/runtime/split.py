"""A stage that is heated and cooled, with a measured load, and the controller tuned for it."""

from dataclasses import replace
from functools import cache

import numpy as np

from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.data.plants.assumptions import Premises
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.runtime.collect import log_of
from qddc_hil.runtime.recipes import TrackingRecipe
from qddc_hil.sim.plants import Plant
from tests.runtime.tracked import SENSOR

INFO = RigInfo(
    dt=0.02,
    sensors=(SENSOR,),
    actuators=(Actuator(0, 2.55, 8),) * 2,
    inputs=("heat", "cool"),
    gauges=(UniformSensor(-2, 2, 10),),
    latency=0.0005,
    realtime=False,
)


class Stage(Plant):
    """Its state is the output and the load, ``load(step)``. Both act some steps late."""

    def __init__(self, load=lambda step: 0.0):
        super().__init__(np.array([0.1, load(0)]), 0.0, False, 0)
        self.load, self.path, self.inputs, self.gain = load, [0.1], [], 1.0

    def successor(self, x, u):
        step = len(self.inputs)
        self.inputs.append(np.array(u))
        heat, cool = self.inputs[max(step - 2, 0)]
        drive = self.gain * (heat - 0.5 * cool) + self.load(max(step - 5, 0))
        self.path.append(0.93 * x[0] + 0.1 * drive)
        return np.array([self.path[-1], self.load(step + 1)])


def pulse(step):
    """A load, which comes once the ``ramp`` is over."""
    return 0.9 * (260 <= step < 330)


def ramp(step):
    """A setpoint that takes the heater first, and then the cooler."""
    return float(np.interp(step, [90, 170], [0.4, -0.4]))


def errors(plant, first=0):
    """Return the mean error on the ``ramp``, for a run from this step, and the peak at the load."""
    off = np.abs(np.subtract(plant.path, [ramp(step - first) for step in range(len(plant.path))]))
    return off[first + 120 : first + 170].mean(), off[260:300].max()


@cache
def tuned(stride=1):
    rng, rows = np.random.default_rng(0), []
    loads = np.repeat(rng.uniform(-0.6, 0.6, 40), 23)
    plant = Stage(lambda step: loads[step])
    for tick, drive in enumerate(np.repeat(rng.uniform(-1.6, 1.2, 80), 10)):
        u = [INFO.actuators[0].apply(each) for each in (drive, -drive)]
        measured = np.mean(INFO.gauges[0].read(plant.x[1]))
        rows.append((tick, *SENSOR.read(plant.x[:1] + rng.uniform(-0.004, 0.004)), [*u, measured]))
        plant.step(np.array(u))
    channels = {name: getattr(INFO, name) for name in ("sensors", "actuators", "gauges", "latency")}
    setup = Setup(**channels, setpoint=0.0, operating_range=0.5, delay=False)
    log = log_of(INFO, *map(np.array, zip(*rows, strict=True)))
    request = Request("response", undo=True, ramps=True)
    return TrackingRecipe(Premises("auto", stride=stride), 0.8, setup, request)([log])


def unfed(controller):
    """The same controller, which measures the load but pushes nothing."""
    return replace(controller, feed=replace(controller.feed, taps=0 * controller.feed.taps))
