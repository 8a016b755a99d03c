"""A refusal names its cause, and what it advises works."""

import itertools
import math
import re
from types import SimpleNamespace

import numpy as np
import pytest

import qddc_hil as qddc
from qddc_hil.synthesis import remedies
from qddc_hil.synthesis.design import designer
from qddc_hil.synthesis.plants.causes import thin_band
from qddc_hil.synthesis.solvers import clock
from tests.synthesis.test_hidden_lags import AUTO, heater, refused


@pytest.fixture(autouse=True)
def _unhurried(monkeypatch):
    monkeypatch.setattr(remedies, "_SECONDS", math.inf)
    monkeypatch.setattr(remedies, "_ENOUGH", 1)


def test_a_missing_offset_is_found_under_a_stated_bound():
    log = heater(scatter=0, noise=0)
    assert "(offset=True)" in str(refused(qddc.plant_set, log, noise=0.01))
    assert qddc.plant_set(log, noise=0.01, offset=True).center[0, 2] == pytest.approx(2, abs=0.05)
    noisy = str(refused(qddc.plant_set, heater(scatter=0, noise=0.2), noise=0.01, offset=True))
    assert "offset=True" not in noisy
    assert "No offset, stop, dead time or unmeasured state" in noisy


def test_a_missing_offset_is_found_under_an_estimate():
    setup = qddc.Setup(actuators=[qddc.Actuator(0, 100)], setpoint=70, state_limits=[(69, 71)])
    refusal = refused(qddc.synthesize, heater(), 0.8, noise="auto", mode="ess", setup=setup)
    assert "with offset=True these data certify" in str(refusal)


def test_latency_is_blamed_and_not_the_bits():
    def design(bits, error):
        sensor, actuator = qddc.UniformSensor(-4, 4, bits, error), qddc.Actuator(-1, 1)
        setup = qddc.Setup(sensors=[sensor], actuators=[actuator], latency=0.02)
        return qddc.synthesize(([[1.5]], [[1.0]]), 0.8, mode="ess", setup=setup)

    message = str(refused(design, 8, 0.4))
    assert "More bits would do little" in message
    assert "96% of a reading's error" in message
    assert "latency = 0.005 under [rig]" in message
    assert refused(design, 16, 0.4).kind == "accuracy"
    assert design(8, 0.1).rate < 1


def test_a_coarse_quantizer_is_blamed_where_it_is_the_cause():
    plant = ([[2.0]], [[1.0]])
    message = str(refused(qddc.synthesize, plant, 0.2, mode="ss"))
    # At the density 0.95 the sector is 1/39, and the best rate twice that.
    rate = re.search(r"With rho=0.95 .*? at the rate (0\.\d+)", message)[1]
    assert float(rate) == pytest.approx(2 / 39, abs=2e-3)
    assert 'not enough alone: mode="auto"; mode="response"' in message


def test_a_stop_is_named_with_the_saturation_that_leaves_it_out():
    u, y = np.repeat(np.random.default_rng(0).uniform(0, 100, 60), 10), np.full(600, 50.0)
    for k in range(599):
        y[k + 1] = min(0.9 * y[k] + 0.1 * u[k] + 2, 75)

    def plants(**options):
        log = qddc.Log.from_readings(y.round(2), u, resolution=0.01, **options)
        return qddc.plant_set(log, noise=0.01, offset=True)

    assert "read_data(saturation=[(-math.inf, 75)]) " in str(refused(plants))
    assert plants(saturation=(-np.inf, 75)).center[0, 0] == pytest.approx(0.9, abs=0.01)


def test_the_band_that_an_input_lacks_is_named():
    def band(u, slowest):
        data = qddc.Log.from_readings(np.arange(len(u)), u, resolution=0.1, dt=1).transitions()
        return thin_band(data, slowest)

    white = np.random.default_rng(0).normal(size=2000)
    below = re.search(r"periods below (\d+) s", band(np.sin(np.arange(2000) * np.pi / 50), 5))
    assert 80 < int(below[1]) <= 100
    assert "held for about 200 s" in band(white, 200)
    assert band(white, 1) is None


def test_an_input_that_moves_only_within_the_stride_is_not_said_never_to_move():
    u = np.r_[np.full(100, 30.0), np.random.default_rng(0).uniform(0, 100, 100)]
    data = qddc.Log.from_readings(np.arange(200.0), u, resolution=0.1).transitions(5)
    message = str(refused(qddc.plant_set, data, **AUTO))
    assert "moves in the log" in message
    assert "never moves" not in message


def test_an_input_of_one_bit_is_sent_to_a_duty_cycle():
    setup = qddc.Setup(actuators=[qddc.Actuator(0, 100, bits=1)], setpoint=70)
    assert "duty cycle" in str(refused(qddc.synthesize, heater(), 0.8, setup=setup, **AUTO))


def test_the_time_limit_ends_the_building_of_the_plant_set(monkeypatch):
    began, looks = clock.time.monotonic(), itertools.count()
    # Each look at the clock takes 100 s, so the limit passes at the twelfth at the latest.
    ticking = SimpleNamespace(monotonic=lambda: began + 100 * next(looks))
    monkeypatch.setattr(clock, "time", ticking)
    refusal = refused(qddc.synthesize, heater(), 0.8, time_limit=1050, **AUTO)
    assert refusal.kind == "time-limit"
    assert next(looks) == 12
    clock.check_time()  # the deadline went with the job


def test_a_gain_that_was_proven_in_time_is_kept(monkeypatch):
    def too_slow(*_):
        raise clock.OutOfTime

    monkeypatch.setattr(designer, "refine", too_slow)
    setup = qddc.Setup(actuators=[qddc.Actuator(-2, 2)], operating_range=1.0)
    controller = qddc.synthesize(([[1.1]], [[1.0]]), 0.8, setup=setup, time_limit=1000)
    assert controller.rate == pytest.approx(1.1 / 9, abs=0.02)
