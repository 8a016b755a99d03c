import numpy as np
import pytest

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import EdgeSensor, RoundedSensor, UniformSensor
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import InputError
from qddc_hil.sim.plants import LinearPlant
from qddc_hil.sim.rig import SimulatedRig


def integrator(delay):
    info = RigInfo(dt=1, sensors=[RoundedSensor()], actuators=[Actuator(-5, 5)], delay=delay)
    return SimulatedRig(LinearPlant([[1.0]], [[1.0]]), info)


@pytest.mark.parametrize("extreme", [False, True])
def test_every_reading_holds_the_truth(extreme):
    sensors = [
        UniformSensor(-1, 1, 4, 0.05),
        UniformSensor(1, -1, 6, 0.01),
        EdgeSensor((-0.5, 0.0, 0.8), 0.1),
        RoundedSensor(0.1, -1, 1, 0.02),
    ]
    plant = LinearPlant(np.zeros((4, 4)), np.zeros((4, 1)), noise=1.3)
    info = RigInfo(dt=1, sensors=sensors, actuators=[Actuator()])
    misled = np.zeros(4, dtype=bool)
    with SimulatedRig(plant, info, extreme=extreme) as rig:
        for _ in range(500):
            sample = rig.read()
            assert (sample.lo <= plant.x).all() and (plant.x <= sample.hi).all()
            misled |= sample.lo != [s.read(x)[0] for s, x in zip(sensors, plant.x, strict=True)]
    assert misled.all()


@pytest.mark.parametrize(
    ("delay", "states", "applied"),
    [(False, [0, 1, 6, 8], [None] * 4), (True, [0, 0, 1, 6], [0, 1, 5, 2])],
)
def test_commands_are_clamped_and_act_when_they_should(delay, states, applied):
    rig = integrator(delay)
    samples = []
    for command in (1.0, 9.0, 2.0, 0.0):
        samples.append(rig.read())
        assert rig.write(np.array([command])) == min(command, 5)
    assert [sample.tick for sample in samples] == [0, 1, 2, 3]
    assert [sample.lo[0] for sample in samples] == states
    assert [sample.applied for sample in samples] == applied


def test_a_bad_command_is_refused():
    for command in ([np.nan], [1.0, 2.0]):
        with pytest.raises(InputError, match="1 finite"):
            integrator(False).write(np.array(command))
