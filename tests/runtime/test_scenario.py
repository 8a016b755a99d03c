import re

import numpy as np
import pytest

from qddc_hil.data.channels.sensors import EdgeSensor, RoundedSensor
from qddc_hil.errors import InputError
from qddc_hil.runtime.scenario.opening import load_scenario, open_rig

TEXT = """
version = 1
dt = 0.5

[[state]]
name = "température"
range = [-4, 4]
bits = 10
error = 0.01
slew = 20
start = 1

[[input]]
name = "drive"
limits = [-1, 1]

[collect]
steps = 20
amplitude = 0.5

[controller]
rho = 0.8
"""
PLANT = '[plant]\nmodel = "discrete"\nA = [[0.5]]\nB = [[1]]\n'
SERIAL = '[rig]\nkind = "serial"\nport = "loop://"\nlatency = 0.002\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        path = tmp_path / "oven.toml"
        path.write_bytes(text.encode(encoding))
        return load_scenario(path)

    return load


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("amplitude", "amplitud", "collect: unknown key 'amplitud'; did you mean 'amplitude'?"),
        ("slew", "slwe", "state['température']: unknown key 'slwe'; did you mean 'slew'?"),
        ("[controller]", "[controler]", "unknown key 'controler'; did you mean 'controller'?"),
        ("rho = 0.8", "rho = 0.8\nzzz = 1", "unknown key 'zzz'; use rho, mode"),
        ("rho = 0.8", "", "controller.rho is missing"),
        ("rho = 0.8", 'rho = "0.8"', "controller.rho: should be a valid number; got '0.8'"),
        ("rho = 0.8", "rho = 1.5", "rho must be above 0 and at most 1"),
        ("rho = 0.8", "rho = 0,8", "line 22, column 8): 'rho = 0,8'"),
        ("rho = 0.8", "rho = 0.8\nnoise = [-1]", "controller.noise[1]: should be greater than"),
        ("rho = 0.8", "rho = 0.8\nnoise = [1, 2]", "controller.noise takes one value"),
        ("rho = 0.8", 'rho = 0.8\nnoise = "Auto"', 'a number, a list of numbers or "auto"'),
        ("rho = 0.8", 'rho = 0.8\npriors = [{row = "a", column = "drive"}]', "is no entry"),
        ("version = 1", "version = 3", "version 3, and this qddc-hil reads up to version 2"),
        ("version = 1", "", "version is missing"),
        ("dt = 0.5", "dt = nan", "dt: should be a finite number"),
        ("bits = 10", "", "range and bits; edges; resolution"),
        ("bits = 10", "bits = 99", "bits must be a whole number from 2 to 32"),
        ("start = 1", "start = 1\nlimits = [2, 3]", "start 1 is not inside the limits"),
        ("start = 1", "setpoint = 5", "setpoint 5 is outside what its sensor reads"),
        ("[-1, 1]", "[1, nan]", "input['drive'].limits: must be [low, high]"),
        ('"drive"', '"température"', "names both a state and an input"),
        ("[[state]]", "[state]", "state: should be a list of tables, each headed [[state]]"),
        ("A = [[0.5]]", "A = [[0.5, 1]]", "plant.A must have shape 1 × 1"),
        ('"discrete"', '"servo"', "takes parameters, not A"),
        (PLANT, "", "needs a [plant] section"),
        (PLANT, SERIAL + "bauds = 1", "rig: unknown key 'bauds'; did you mean 'baud'?"),
        (PLANT, '[rig]\nkind = "usb"', "kind should be one of 'sim', 'serial'"),
    ],
)
def test_a_mistake_is_named_in_one_line(load, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)) as error:
        load((TEXT + PLANT).replace(old, new))
    assert "oven.toml" in str(error.value) and "\n" not in str(error.value)


def test_a_misspelt_parameter_is_named(load):
    second = '[[state]]\nname = "speed"\nresolution = 0.1\n'
    plant = '[plant]\nmodel = "pendulum"\nparameters = { mass = 1, lenght = 1 }'
    with pytest.raises(InputError, match="'lenght'; did you mean 'length'"):
        load(TEXT + second + plant)


@pytest.mark.parametrize("broker", ['"mqtt://me:sesame@localhost"', "mqtt://me:sesame@localhost"])
def test_a_password_in_an_address_is_not_repeated(load, broker):
    with pytest.raises(InputError) as error:
        load(f'{TEXT}[rig]\nkind = "mqtt"\nbroker = {broker}')
    assert "sesame" not in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(load, encoding):
    assert load((TEXT + PLANT).replace("\n", "\r\n"), encoding) == load(TEXT + PLANT)


def test_a_device_needs_no_plant_and_its_latency_widens_the_sensors(load):
    host, board = (load(f'{TEXT}{SERIAL}loop = "{loop}"').setup() for loop in ("host", "board"))
    assert (host.delay, board.delay, host.latency) == (True, False, 0.002)
    assert host.sensors[0].error == pytest.approx(0.01 + 0.002 * 20)
    assert load(TEXT + PLANT).setup().sensors[0].error == 0.01
    with pytest.raises(InputError, match="température needs a slew"):
        load(TEXT.replace("slew = 20", "") + SERIAL)


@pytest.mark.parametrize(
    ("keys", "sensor"),
    [
        ("edges = [-1, 0, 2]", EdgeSensor((-1, 0, 2), 0.01)),
        ("resolution = 1\nrange = [-4, 4]", RoundedSensor(1, -4, 4, 0.01)),
    ],
)
def test_other_sensors(load, keys, sensor):
    scenario = load(TEXT.replace("range = [-4, 4]\nbits = 10", keys) + PLANT)
    assert scenario.rig_info().sensors == (sensor,)


def test_a_continuous_plant_changes_at_its_step(load):
    plant = PLANT.replace("discrete", "continuous") + "[plant.change]\nstep = 2\nA = [[-3]]"
    with open_rig(load(TEXT + plant)) as rig:
        for _ in range(4):
            rig.read()
        assert rig.plant.x == pytest.approx(np.exp(0.5 * 1.0 - 3 * 0.5), rel=1e-4)
