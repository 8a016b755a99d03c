"""The loop in frequency, against the law that runs and against a closed form."""

from dataclasses import replace

import numpy as np
import pytest

from qddc_hil.controllers.crossover import crossovers
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from tests.controllers.made import made_tracking


def two_loops(orders, stride=1):
    sensors, actuators = [UniformSensor(-1, 1, 16)] * 2, [Actuator(-50, 50, 24)] * 2
    return made_tracking(np.random.default_rng(1), sensors, actuators, orders, stride, rho=1.0)


@pytest.mark.parametrize("orders", [(1, 1), (2, 3)])
def test_the_response_of_a_law_is_what_it_does_to_a_sine(orders):
    law = two_loops(orders).start([0, 0], [0, 0])
    frequency, steps = 2 * np.pi / 20, np.arange(400)
    inputs = np.array([law([0.01 * np.cos(frequency * step), 0.0]) for step in steps])
    answer = 2 * np.exp(-1j * frequency * steps[200:]) @ inputs[200:] / 200 / 0.01
    assert answer == pytest.approx(law.law.response(np.array([frequency]))[0, :, 0], rel=1e-3)


def test_each_output_has_its_own_crossover():
    """An integral gain k on y⁺ = u has a loop gain of k / (2·sin(ω/2))."""
    controller, gains = two_loops((1, 1), stride=4), np.array([0.02, 0.5])
    K = np.zeros_like(controller.K)
    K[:, :2] = -np.diag(gains)
    center = np.hstack([np.zeros((2, 2)), np.eye(2), np.zeros((2, 1))])
    found = crossovers(replace(controller, K=K, center=center))
    assert 4 * found == pytest.approx(2 * np.arcsin(gains / 2), rel=0.06)
