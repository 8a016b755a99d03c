"""A unit must fit its channel, and a rehearsal gives each channel what the real one would get."""

import math
import re

import numpy as np
import pytest

from qddc_hil.errors import InputError
from qddc_hil.runtime.scenario.opening import open_rig
from tests.runtime.wired import BRIDGE, ENCODER, RELAY, SERVO, THERMISTOR, described

SIM = 'kind = "sim"\n[plant]\n'
MOTOR = (
    'model = "servo"\nparameters = { resistance = 8.4, motor_constant = 0.042, inertia = 2e-5 }\n'
)
HEATERS = (
    'model = "heaters"\nparameters = { ambient = 20, power1 = 0.01, power2 = 0.01, mass = 0.004, '
    "heat_capacity = 500, transfer = 10, emissivity = 0.9, area = 1e-3, shared_area = 2e-4 }\n"
)
BALL = 'model = "ball and beam"\nmeasured = ["position"]\nparameters = { lag = 0.1 }\n'
PLAIN = "limits = [-9, 9]"


def encoder(unit, turn=None, counts=1200):
    keys = f"{counts}" if turn is None else f"{counts}, turn = {turn}"
    return ENCODER.replace("1200", keys).replace("rad", unit)


def after_a_push(scenario, u=0.2):
    plant = scenario.build_plant()
    for _ in range(20):
        plant.step(np.full(len(scenario.input), u))
    return plant.x[0]


@pytest.mark.parametrize(
    ("sensor", "drive", "message"),
    [
        (encoder("°C", 1), BRIDGE, "one of temperature, which no encoder has. For a position"),
        (encoder("V", 1), BRIDGE, "one of voltage, which no encoder has"),
        (encoder("rad/s²", 1), BRIDGE, "one of acceleration"),
        (encoder("rad", 360), BRIDGE, "turn = 360 is for degrees, but in the unit 'rad' a turn"),
        (encoder("rad/s", 1), BRIDGE, "turn = 1 is for turns"),
        (encoder("deg", 6.28), BRIDGE, "is for radians"),
        (encoder("rpm", 6.2832), BRIDGE, "a turn is 1. Leave turn out"),
        (encoder("rev/s", 60), BRIDGE, "is for rpm"),
        (encoder("m/s"), BRIDGE, "or else its own key turn"),
        (f'{THERMISTOR}\nunit = "rad"', RELAY, "a thermistor's unit is"),
        (ENCODER, f'{BRIDGE}\nunit = "rad"', "which no bridge has. Write the unit of its supply"),
        (THERMISTOR, f'{RELAY}\nunit = "°C"', "which no relay has"),
        (ENCODER, f'{SERVO}\nunit = "°F"', "which no servo has"),
    ],
)
def test_a_unit_that_cannot_be_its_channels_is_refused(sensor, drive, message):
    with pytest.raises(InputError, match=re.escape(message)):
        described(sensor, drive)


@pytest.mark.parametrize(
    ("unit", "turn", "counts", "drive"),
    [
        ("deg", 1, 1200, "rpm"),  # a worm gear
        ("deg", 60, 1200, "%"),
        ("rad", 1, 191, "N m"),  # the counts in a radian
        ("N", 6.2832, 1200, "A"),  # a spring
        ("clicks", 360, 1200, "oomph"),
    ],
)
def test_a_gear_or_a_free_label_is_not(unit, turn, counts, drive):
    scenario = described(encoder(unit, turn, counts), f'{BRIDGE}\nunit = "{drive}"')
    assert scenario.rig_info().sensors[0].step == pytest.approx(turn / counts)


@pytest.mark.parametrize(
    ("sensor", "state", "factor"),
    [
        (encoder("deg"), "angle", 180 / math.pi),
        (encoder("mm", 8), "angle", 8 / math.tau),
        ('unit = "rpm"\nresolution = 0.1', "speed", 60 / math.tau),
        ('unit = "V"\nresolution = 0.1', "speed", 1),
    ],
)
def test_a_motors_state_comes_in_the_channels_unit(sensor, state, factor):
    rig = f'{SIM}{MOTOR}measured = ["{state}"]'
    if "encoder" in sensor:
        found, plain = (described(each, BRIDGE, rig=rig) for each in (sensor, ENCODER))
    else:
        found, plain = (described(it, PLAIN, "dt = 0.01", rig) for it in (sensor, "resolution = 1"))
    assert after_a_push(found) == pytest.approx(factor * after_a_push(plain))


@pytest.mark.parametrize(
    ("unit", "rest", "gain", "offset"),
    [("°F", "", 1.8, 32), ("K", "", 1, 273.15), ("K", "rest = 273.15", 1, 273.15)],
)
def test_a_heaters_temperature_does_too(unit, rest, gain, offset):
    def warmed(unit, rest):
        sensors = [f'unit = "{unit}"\nresolution = 0.1'] * 2
        return after_a_push(described(sensors, [PLAIN] * 2, "dt = 1", SIM + HEATERS + rest))

    assert warmed(unit, rest) == pytest.approx(gain * warmed("°C", "") + offset)


def test_a_tilt_in_degrees_rolls_the_ball_as_far_and_gravity_may_say_the_unit_of_length():
    def rolled(length, angle, tilt, plant=BALL):
        sensor, drive = f'unit = "{length}"\nresolution = 0.1', f'unit = "{angle}"\n{PLAIN}'
        return after_a_push(described(sensor, drive, "dt = 0.02", SIM + plant), tilt)

    metres = rolled("m", "rad", math.radians(2))
    assert rolled("cm", "deg", 2) == pytest.approx(100 * metres)
    in_cm = BALL.replace("0.1", "0.1, gravity = 981")
    assert rolled("cm", "deg", 2, in_cm) == pytest.approx(100 * metres)


@pytest.mark.parametrize(
    ("sensor", "state", "advice"),
    [
        (ENCODER, "speed", 'let plant.measured name "angle"'),
        ('unit = "rpm"\nresolution = 0.1', "angle", 'let plant.measured name "speed"'),
        (THERMISTOR, "angle", "take another model"),
    ],
)
def test_a_sensor_is_not_fed_what_it_cannot_read(sensor, state, advice):
    drive = BRIDGE if "resolution" not in sensor else PLAIN
    with pytest.raises(InputError, match=f"cannot read the {state} of the servo.*{advice}"):
        described(sensor, drive, "dt = 0.01", f'{SIM}{MOTOR}measured = ["{state}"]')


@pytest.mark.parametrize("rig", ['kind = "sim"', 'port = "virtual"'])
@pytest.mark.parametrize(
    ("sensor", "per_radian", "plant"),
    [
        (encoder("rad/s", counts=8000), 1, f'{MOTOR}measured = ["angle"]'),
        (encoder("rpm", counts=16000), 60 / math.tau, f'{MOTOR}measured = ["speed"]'),
        (encoder("mm/s", 2, 8000), 2 / math.tau, f'{MOTOR}measured = ["angle"]'),
        (
            encoder("rad/s", counts=8000),
            1,
            'model = "transfer"\nnumerator = [250]\ndenominator = [1, 10.5]',
        ),
    ],
)
def test_an_encoder_of_speed_gets_the_edges_of_the_shaft(rig, sensor, per_radian, plant):
    drive = BRIDGE.replace("supply = 6", "supply = 0.1")
    scenario = described(sensor, drive, "dt = 0.02", f"{rig}\n[plant]\n{plant}")
    wire, readings = scenario.wiring().sensors[0], []
    volts = scenario.rig_info().actuators[0].apply(0.025)
    with open_rig(scenario) as opened:
        for _ in range(12):
            sample = opened.read()
            readings.append((sample.lo[0] + sample.hi[0]) / 2)
            opened.write(np.array([volts]))
    counts = np.array(readings) / wire.resolution
    assert np.abs(counts - counts.round()).max() < 0.04
    late = opened.info.latency + 0.02 * opened.info.delay
    seconds = np.maximum(0.02 * np.arange(12) - late, 0)
    if opened.info.delay:
        volts = scenario.wiring().drives[0].applied(opened.info.actuators[0].code(volts))
    angles = volts / 0.042 * (seconds + np.expm1(-10.5 * seconds) / 10.5)
    assert np.abs(counts.round().cumsum() - per_radian * angles / wire.per_count).max() < 1
    assert counts.sum() > 20
