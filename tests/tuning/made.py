"""Logs and tunings that several tests share."""

from dataclasses import replace
from functools import cache

import numpy as np

import qddc_hil as qddc
from benchmarks.sensor_rigs import SIX, SensorRig, logged

OVEN, SERVO = replace(SIX["oven"], samples=1500), SIX["servo, angle only"]
FIXED = {"oven": (OVEN, 10, (2, 3)), "servo": (SERVO, 2, (2, 2))}
# A magnet that floats: its pole at +40 rad/s doubles an error in four samples.
MAGNET = SensorRig(
    (-900,), (1, 0, -1600), 0.004, 0.01, (-5, 5), 8, 0.3, 0, 1, 6000, rest=8, scatter=1
)


@cache
def log_of(name):
    return logged(FIXED[name][0], seed=3)


def tuned(log, name="oven", **changes):
    rig, stride, orders = FIXED[name]
    options = {"limits": rig.limits, "bits": 10, "setpoint": rig.setpoint, "range": rig.step}
    return qddc.tune(log, **options | {"stride": stride, "orders": orders} | changes)


@cache
def tuning_of(name):
    return tuned(log_of(name), name)


def magnet_log(moving=True):
    """The magnet under a PID, with a probe on its input and steps of its setpoint if ``moving``."""
    rng, integral, before = np.random.default_rng(4), 0.0, MAGNET.rest

    def pid(sample, y, resting):
        nonlocal integral, before
        error = y - MAGNET.rest - moving * (0, 0.5, -0.5, 0.8)[sample // 1500]
        integral, slope, before = integral + 0.1 * error, y - before, y
        return 5 * error + integral + 18 * slope + moving * rng.uniform(-1, 1)

    return logged(MAGNET, 4, lambda *given: round(pid(*given), 3))


def as_log(y, u, resolution=0.1):
    return qddc.Log.from_readings(y, u, resolution=resolution, dt=1.0)


def readings(log):
    return (log.lo + log.hi)[:, 0] / 2


def simulated(name, start, loads=None, seed=0, gain=1.0, dead_time=None):
    """The rig of a log, at rest with its output at ``start``."""
    rig, setup = FIXED[name][0], tuning_of(name).controller.setup
    plant = qddc.OutputPlant.from_system(
        (gain * np.array(rig.numerator), rig.denominator),
        rig.dt,
        dead_time=rig.dead_time if dead_time is None else dead_time,
        start=start,
        rest=rig.rest,
        scatter=rig.scatter * rig.resolution,
        loads=loads,
        seed=seed,
    )
    info = qddc.RigInfo(dt=rig.dt, sensors=setup.sensors, actuators=setup.actuators)
    return qddc.SimulatedRig(plant, info)
