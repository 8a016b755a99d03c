"""Public logs of physical rigs, where they are at hand."""

import numpy as np
import pytest

from qddc_hil.data.reading.readers import read_data
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.api import synthesize
from qddc_hil.synthesis.plants.from_data import plant_set
from tests.support import shared


def test_the_heater_log_certifies_at_a_stride_with_a_noise_bound():
    data = read_data(
        shared("rig-logs/tclab_apm_random_steps.txt"),
        states=["Temperature 1", "Temperature 2"],
        inputs=["Heater 1", "Heater 2"],
        resolution=0.0423,
        stride=10,
    )
    assert len(data) == 55
    assert data.dt == pytest.approx(30, rel=0.01)
    stated = synthesize(data, 0.8, mode="ss", noise=[2.4, 0.63], offset=True)
    assert stated.rate == pytest.approx(0.707, abs=2e-3)
    # Each sensor lags its heater, which a stated bound may cover but an estimate cannot.
    with pytest.raises(Refusal, match=r"Temperature 1, which points to an unmeasured state"):
        synthesize(data, 0.8, noise="auto", offset=True)
    with pytest.raises(Refusal, match="contradictory"):
        plant_set(data, offset=True)


@pytest.mark.parametrize("offset", [False, True])
def test_the_step_test_is_refused_for_its_constant_inputs(offset):
    path = shared("rig-logs/tclab_nd_step.csv")
    data = read_data(path, states="T1,T2", inputs="Q1,Q2", resolution=0.322)
    with pytest.raises(Refusal, match=r"Q1 .* and Q2 .* never move"):
        plant_set(data, noise="auto", offset=offset)


def test_the_sine_test_is_a_log_of_one_input():
    path, options = shared("rig-logs/tclab_nd_sine.csv"), {"states": "T1,T2", "resolution": 0.322}
    with pytest.raises(Refusal, match=r": Q2 \(always 0\) never moves"):
        plant_set(read_data(path, inputs="Q1,Q2", **options), noise="auto", offset=True)
    assert plant_set(read_data(path, inputs="Q1", **options), noise="auto", offset=True).m == 1


def test_the_motor_log_reads_by_long_or_short_names_and_reports_its_jitter():
    path = shared("rig-logs/robotino_motors.csv")
    raw = np.loadtxt(path, delimiter=";", skiprows=3, usecols=(1, 7))
    short = read_data(path, states="m1vel", inputs="m1setvel", resolution=0)
    long = read_data(path, states="1st motor velocity", inputs="1st motor set speed", resolution=0)
    assert (short.digest, short.dt) == (long.digest, long.dt)
    assert short.dt == pytest.approx(0.0307, rel=0.01)
    assert "jitter" in short.notes[0]
    every = read_data(path, states="m1vel", inputs="m1setvel", resolution=0, jitter=0.5)
    assert np.array_equal(np.c_[every.u, every.x], raw[:-1])


@pytest.mark.parametrize(
    ("name", "states", "inputs", "rows"),
    [
        ("dryer.dat", "2", "1", 1000),
        ("ballbeam.dat", "2", "1", 1000),
        ("tank.mat", "y1,y2", "u", 2500),
        ("emps.mat", "qm", "vir", 24841),
        ("cascaded_tanks.csv", "yEst", "uEst", 1024),
    ],
)
def test_the_other_logs_read_as_published(name, states, inputs, rows):
    assert len(read_data(shared(f"rig-logs/{name}"), states=states, inputs=inputs)) == rows - 1
