"""Lags with one sensor for each input, and controllers that are tuned for them."""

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
from qddc_hil.sim.plants import LinearPlant

SENSOR, ACTUATOR = UniformSensor(-4, 4, 10, error=0.004), Actuator(-2.56, 2.54, 8)
A, B = np.array([[0.9, 0.02], [0.03, 0.85]]), np.array([[0.15, 0.02], [0.0, 0.2]])


def info_of(m, sensor=SENSOR, actuator=ACTUATOR, delay=False):
    channels = {"sensors": (sensor,) * m, "actuators": (actuator,) * m}
    return RigInfo(dt=0.02, **channels, delay=delay, latency=0.0005, realtime=False)


def new_plant(m):
    """The true plant, which keeps the states that it has been in."""
    plant = LinearPlant(A[:m, :m], B[:m, :m], start=[0.1] * m)
    step, plant.path = plant.step, [plant.x.copy()]

    def noted(u):
        step(u)
        plant.path.append(plant.x.copy())

    plant.step = noted
    return plant


@cache
def tuned(info, stride, samples=400, rho=0.8):
    """Return the controller with its log."""
    m, rng, rows = len(info.sensors), np.random.default_rng(0), []
    plant, u = new_plant(m), np.zeros(m)
    for tick in range(samples):
        if tick % 6 == 0:
            u = np.array([info.actuators[0].apply(each) for each in rng.uniform(-1.5, 1.5, m)])
        rows.append((tick, *info.sensors[0].read(plant.x + rng.uniform(-0.004, 0.004, m)), u))
        plant.step(u)
    setup = Setup(
        sensors=info.sensors,
        actuators=info.actuators,
        setpoint=0.0,
        operating_range=0.5,
        delay=info.delay,
        latency=info.latency,
    )
    premises = Premises("auto", stride=stride, orders=(1, 2 - (stride == 1)))
    log = log_of(info, *map(np.array, zip(*rows, strict=True)))
    return TrackingRecipe(premises, rho, setup, Request("response"))([log])
