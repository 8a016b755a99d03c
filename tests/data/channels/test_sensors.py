import json

import numpy as np
import pytest

from qddc_hil.data.channels.channel_json import sensor_from_json, sensor_to_json
from qddc_hil.data.channels.sensors import EdgeSensor, RoundedSensor, UniformSensor
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.errors import InputError

SENSORS = [
    UniformSensor(-2, 3, 4),
    UniformSensor(3, -2, 6, error=0.1),
    EdgeSensor((-1, -0.1, 0, 0.5, 2), error=0.05),
    RoundedSensor(0.25, -2, 2),
    RoundedSensor(0.3, -2, 2, error=0.01),
]


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_reading_holds_the_truth_and_is_narrow_within_the_span(sensor):
    rng = np.random.default_rng(1)
    truth = rng.uniform(-4, 4, 5000)
    lo, hi = sensor.read(truth + sensor.error * rng.choice([-1, 1], 5000))
    assert ((lo <= truth + 1e-12) & (truth - 1e-12 <= hi)).all()
    inside = (sensor.span[0] < truth) & (truth < sensor.span[1])
    assert ((hi - lo)[inside] <= 2 * sensor.radius + 1e-12).all()
    assert np.isneginf(sensor.read(-50.0)[0])
    assert np.isposinf(sensor.read(50.0)[1])


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_sensor_survives_strict_json(sensor):
    text = json.dumps(sensor_to_json(sensor), allow_nan=False)
    assert sensor_from_json(json.loads(text)) == sensor


def test_transitions_copy_their_arrays_and_name_a_backward_interval():
    x, u, lo, hi = np.zeros((2, 1)), np.ones((2, 1)), np.zeros((2, 1)), np.ones((2, 1))
    data = Transitions(x, u, lo, hi)
    digest = data.digest
    x[0] = 5
    assert data.digest == digest != Transitions(x, u, lo, hi).digest
    lo[1] = 2
    with pytest.raises(InputError, match="sample 2 gives x1"):
        Transitions(x, u, lo, hi)
    with pytest.raises(InputError, match="u must have shape 2"):
        Transitions(x, u[:1], hi, hi)
