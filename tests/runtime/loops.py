"""A small rig with a certified controller, and rigs that misbehave, for the loop's tests."""

import time
from dataclasses import replace
from functools import cache

import numpy as np

from qddc_hil.controllers.board.compile import compiled
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.rig import BoardRig, RigInfo
from qddc_hil.runtime.collect import Excitation, collect
from qddc_hil.runtime.steps import Observer
from qddc_hil.sim.plants import LinearPlant
from qddc_hil.sim.rig import SimulatedRig
from qddc_hil.synthesis.api import synthesize

A = np.array([[1.05, 0.3], [0.25, 0.5]])
B = np.array([[1.0], [0.3]])
NOISE = 0.01
INFO = RigInfo(
    dt=0.05,
    sensors=(UniformSensor(-8, 8, 12, error=0.001),) * 2,
    actuators=(Actuator(-5.12, 5.11, 10, safe=0.25),),
)
EXCITATION = Excitation(steps=40, amplitude=0.4, input=0.0, gain=[[-0.4, 0.0]], limits=(-7, 7))


class Bench(SimulatedRig):
    """Keeps the true states. ``tamper(rig, sample)`` may change a sample, or raise."""

    def __init__(self, start=(1.0, -1.0), delay=False, seed=1, extreme=True, tamper=None):
        plant = LinearPlant(A, B, start=start, noise=NOISE, extreme=extreme, seed=seed)
        super().__init__(plant, replace(INFO, delay=delay), extreme=extreme, seed=seed)
        self.truth, self.tamper, self.is_safe = {}, tamper, True

    def read(self):
        sample = super().read()
        self.truth[sample.tick] = self.plant.x.copy()
        return (self.tamper and self.tamper(self, sample)) or sample

    def write(self, u):
        self.is_safe = False
        return super().write(u)

    def safe(self):
        super().safe()
        self.is_safe = True

    def changing(self, step, A=A, B=B):
        self.plant.change_at(step, LinearPlant(A, B))
        return self

    def on_the_clock(self, pause=0.002):
        """Claim a clock that runs on, so that the loop must never wait."""
        self.info = replace(self.info, realtime=True)
        self.tamper = lambda rig, sample: time.sleep(pause)
        return self


class Board(Bench, BoardRig):
    """Runs the integer law. An upload takes 5 ticks, and a swap lands 7 ticks after it is asked."""

    law = staged_law = None
    number = staged_number = 0
    staged_at = lands_at = np.inf
    command = np.zeros(1)

    def stage(self, controller):
        self.staged_law, self.staged_number = compiled(controller).law, self.staged_number + 1
        self.staged_at, self.lands_at = self.plant.steps + 5, np.inf
        return self.staged_number

    def staged(self):
        return self.plant.steps >= self.staged_at

    def activate(self):
        self.lands_at = min(self.lands_at, self.plant.steps + (7 if self.law else 1))

    def write(self, u):
        """As over a link, the host's command acts from the next tick."""
        self.law, self.number, self.lands_at, self.is_safe = None, 0, np.inf, False
        self.command = np.array([INFO.actuators[0].apply(u[0])])
        return self.command

    def read(self):
        sample = SimulatedRig.read(self)
        self.truth[sample.tick] = self.plant.x.copy()
        if self.plant.steps >= self.lands_at:
            self.law, self.number, self.lands_at = self.staged_law, self.staged_number, np.inf
        if self.law is not None:
            middles = np.clip((sample.lo + sample.hi) / 2, -9, 9)
            codes = self.law.step([int(INFO.sensors[0].code(middle)) for middle in middles])
            self.command = np.array([INFO.actuators[0].value(codes[0])])
        sample = replace(sample, applied=Bench.write(self, self.command), law=self.number)
        return (self.tamper and self.tamper(self, sample)) or sample


class Watcher(Observer):
    """Calls ``on_step(step)`` and keeps the events."""

    def __init__(self, on_step=lambda step: None):
        self.step, self.events = on_step, []
        self.event = self.events.append


@cache
def design(delay=False, probe=0.0, samples=40):
    """Return a controller for the bench, and its data."""
    rig = Bench(start=0.0, delay=delay, seed=0, extreme=False)
    data = collect(rig, replace(EXCITATION, steps=samples)).transitions()
    setup = Setup(
        actuators=INFO.actuators,
        setpoint=0.0,
        operating_input=0.0,
        operating_range=1.0,
        probe=probe,
    )
    return synthesize(data, 0.8, noise=NOISE, setup=setup), data


def assert_truthful(record, truth):
    """The true V is within its recorded bounds, and on a certified step within the level."""
    checked = 0
    for step in record.steps[record.steps["certified"]]:
        controller = record.controllers[step["controller"]]
        state = np.r_[truth[step["tick"]], step["u"][: controller.setup.delay * len(step["u"])]]
        V = controller.V(state)
        assert step["V_min"] <= V <= min(step["V_max"], controller.level)
        assert not step["envelope"] < V
        checked += 1
    assert checked


def true_rate(controller, A, B):
    """The rate of the loop on one plant, over both edges of a single input's sector."""
    if controller.setup.delay:
        A, B = np.vstack([np.hstack([A, B]), np.zeros(len(A) + 1)]), np.eye(len(A) + 1)[:, -1:]
    W = controller.T / controller.v[:, None]
    delta = (1 - controller.rho[0]) / (1 + controller.rho[0])
    loops = [
        W @ (A + B * beta @ controller.K) @ np.linalg.inv(W) for beta in (1 - delta, 1 + delta)
    ]
    return max(np.abs(loop).sum(axis=1).max() for loop in loops)
