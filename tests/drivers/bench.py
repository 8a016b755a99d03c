"""A small rig on every link, and a cable that tests can pull or make noisy."""

import time
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.link import Link
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import DeviceError
from qddc_hil.sim.plants import LinearPlant
from qddc_hil.sim.uno_build import missing_packages
from qddc_hil.sim.virtual_device import VirtualDevice
from qddc_hil.synthesis.api import synthesize
from tests.support import require, require_program

KINDS = ["serial", "mqtt", "uno"]
A = np.array([[0.7, 0.1], [0.0, 0.6]])
B = np.array([[0.1], [0.4]])
# No state moves faster than 50 a second, so the error covers the latency.
SENSOR = UniformSensor(-4, 4, 10, error=0.05)
INFO = RigInfo(
    dt=0.02,
    sensors=(SENSOR, SENSOR),
    actuators=(Actuator(-1.28, 1.27, bits=8),),
    delay=True,
    latency=0.001,
)
BOARD = replace(INFO, delay=False)
SAFE_CODES = (128,)
SAFE = INFO.actuators[0].safe_output


def need(kind):
    if kind == "mqtt":
        require_program("mosquitto")
    if kind == "uno":
        missing = missing_packages()
        require(not missing, " ".join(missing))


def new_plant():
    return LinearPlant(A, B, start=[0.5, -0.5])


def new_device(kind="serial", info=INFO, **options):
    need(kind)
    return VirtualDevice(new_plant(), info, kind, **options)


@cache
def board_controller(rate=0.65, info=BOARD):
    setup = Setup(
        sensors=info.sensors,
        actuators=info.actuators,
        setpoint=0.0,
        operating_input=0.0,
        operating_range=0.5,
        latency=info.latency,
    )
    return synthesize((A, B), 0.8, mode="ess", setup=setup, rate=rate)


def displace(plant):
    """Hold the plant off its setpoint, so that a law pushes for as long as it runs."""
    step = plant.step

    def displaced(u):
        step(u)
        plant.x = np.array([0.5, 0.5])

    plant.step = displaced


def excite(rig, steps, seed=0):
    """Answer each sample with a random input. Return (sample, what was written) pairs."""
    rng = np.random.default_rng(seed)
    return [(rig.read(), rig.write(rng.uniform(-1.2, 1.2, 1))) for _ in range(steps)]


def transitions(samples):
    """Check that the true plant explains every pair of consecutive ticks, and count them."""
    count = 0
    for before, after in pairwise(samples):
        assert after.tick > before.tick
        if after.tick == before.tick + 1:
            # A has no negative entry, so it maps the box's corners to the image's corners.
            assert (A @ before.lo + B @ before.applied <= after.hi).all()
            assert (A @ before.hi + B @ before.applied >= after.lo).all()
            count += 1
    return count


def read_until(rig, done, limit=200):
    for _ in range(limit):
        if done(sample := rig.read()):
            return sample
    raise AssertionError(f"not within {limit} samples")


def deploy(rig, controller):
    number = rig.stage(controller)
    read_until(rig, lambda _: rig.staged())
    rig.activate()
    return read_until(rig, lambda sample: sample.law == number)


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)


class Cable(Link):
    """A link that logs what the host sends. It can be cut in silence, or pulled with an error."""

    def __init__(self, link):
        self.link, self.name = link, link.name
        self.sent, self.noise = [], b""
        self.cut = self.pulled = False

    def open(self, farewell=b""):
        self._check()
        self.link.open(farewell)

    def close(self):
        self.link.close()

    def send(self, line):
        self._check()
        self.sent.append(line)
        if not self.cut:
            self.link.send(line)

    def receive(self, timeout):
        self._check()
        noise, self.noise = self.noise, b""
        data = noise or self.link.receive(timeout)
        return b"" if self.cut else data

    def _check(self):
        if self.pulled:
            raise DeviceError("the cable is out")
