"""Channels that a scenario declares: their errors, their mistakes, and the host's checks."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

from qddc_hil.errors import DeviceError, InputError
from qddc_hil.firmware.sketch import ESP32, PORTABLE, UNO, sketch_files
from qddc_hil.firmware.wiring.source import fingerprint
from qddc_hil.runtime.run import run_scenario
from qddc_hil.runtime.scenario.bundled import bundled
from qddc_hil.runtime.scenario.opening import load_scenario, open_rig
from qddc_hil.runtime.scenario.rig_section import open_device_rig
from qddc_hil.sim import uno_build
from qddc_hil.sim.virtual_device import VirtualDevice
from tests.firmware.emulated import Frozen
from tests.runtime.wired import BRIDGE, ENCODER, RELAY, SERVO, THERMISTOR, described
from tests.support import require


def edited(tmp_path, name, old, new):
    path = tmp_path / f"{name}.toml"
    path.write_text(bundled()[name].read_text("utf-8").replace(old, new, 1), "utf-8")
    return load_scenario(path)


@pytest.mark.parametrize(("name", "dt"), [("motor", 0.01), ("heater", 1)])
def test_a_starter_is_short_and_one_edit_names_a_port(tmp_path, name, dt):
    assert len(bundled()[name].read_text("utf-8").splitlines()) < 25
    virtual, real = load_scenario(bundled()[name]), edited(tmp_path, name, '"virtual"', '"COM3"')
    assert (virtual.dt, virtual.simulated, real.simulated) == (dt, True, False)
    assert replace(real.rig_info(), realtime=False) == virtual.rig_info()
    assert real.setup().latency >= UNO.latency(1, 1, real.wiring())


def test_the_motor_is_tuned_and_follows_its_setpoint(tmp_path):
    result = run_scenario(bundled()["motor"], fresh=True, output=tmp_path / "run")
    assert result.certified and not result.violations


@pytest.mark.parametrize(("unit", "gain", "offset"), [("°C", 1, 0), ("°F", 1.8, 32)])
def test_a_thermistors_interval_holds_every_temperature_and_is_tight(unit, gain, offset):
    scenario = described(f'{THERMISTOR}\nunit = "{unit}"', RELAY)
    sensor, wire = scenario.rig_info().sensors[0], scenario.wiring().sensors[0]
    celsius = np.linspace(-100, 300, 400_001)
    ohms = 10000 * np.exp(3950 * (1 / (celsius + 273.15) - 1 / 298.15))
    lo, hi = sensor.interval(np.array(wire.table)[(1024 * ohms / (ohms + 4700)).astype(int)])
    slack = np.minimum(celsius * gain + offset - lo, hi - celsius * gain - offset)
    assert -1e-9 <= slack.min() < 0.002


def test_a_tables_error_covers_the_curve_between_its_points():
    points = [[volts, 4 * volts**2] for volts in (1, 2, 3.5, 5)]
    scenario = described(f'curve = {{ pin = "A1", points = {points} }}', RELAY)
    volts = np.linspace(0, 4.999, 50_000)
    codes = np.array(scenario.wiring().sensors[0].table)[(volts / 5 * 1024).astype(int)]
    lo, hi = scenario.rig_info().sensors[0].interval(codes)
    assert ((lo <= 4 * volts**2) & (4 * volts**2 <= hi)).all()


def test_a_fine_encoder_drops_bits_to_reach_its_limits_and_owns_up_to_missed_counts():
    scenario = described(ENCODER.replace("1200", "200000, missed = 4"), BRIDGE)
    sensor, wire = scenario.rig_info().sensors[0], scenario.wiring().sensors[0]
    assert (wire.shift, sensor.error) == (3, pytest.approx(4 * math.tau / 200000))
    for angle in np.random.default_rng(0).uniform(-6, 6, 200):
        lo, hi = wire.sensor.interval(wire.code(angle))
        assert lo + sensor.error <= angle <= hi - sensor.error


@pytest.mark.parametrize("limits", [[-6, 6], [-1, 2.5], [0, 6], [-0.3, 0.3]])
def test_a_bridge_has_a_code_for_zero_and_stays_within_its_limits(limits):
    actuator = described(ENCODER, f"{BRIDGE}\nlimits = {limits}").rig_info().actuators[0]
    assert actuator.safe_output == pytest.approx(0, abs=1e-12) and actuator.step >= 6 / 255 - 1e-12
    assert limits[0] <= actuator.low <= limits[0] + 2 * actuator.step
    assert limits[1] - 2 * actuator.step <= actuator.high <= limits[1]


def test_a_mechanical_relay_gets_a_longer_period_and_no_step_under_its_least_time():
    info = described(THERMISTOR, RELAY.replace("0.01", "2")).rig_info()
    assert (info.dt, info.actuators[0].step / 100 * info.dt) == (30, pytest.approx(2))


@pytest.mark.parametrize(
    ("sensor", "drive", "top", "message"),
    [
        (ENCODER.replace("3]", "7]"), BRIDGE, "", "pin 7 serves both y0 and u0"),
        (ENCODER.replace("3]", "8]"), BRIDGE, "", "pin 8 serves both the driver's enable and y0"),
        (ENCODER.replace("3]", '"3; x"]'), BRIDGE, "", "a pin is a number under 100"),
        (ENCODER.replace("rad", "mm"), BRIDGE, "", "or else its own key turn"),
        (ENCODER.replace("counts", "count"), BRIDGE, "", "did you mean 'counts'?"),
        (f"{ENCODER}\nbits = 10", BRIDGE, "", "takes no bits"),
        (f"{ENCODER}\n{THERMISTOR}", BRIDGE, "", "give encoder or thermistor, not both"),
        (ENCODER, f"{BRIDGE}\nlimits = [-9, 9]", "", "within its supply"),
        (ENCODER, BRIDGE.replace("{", '{ kind = "l298",'), "", 'one of "phase-enable", '),
        (ENCODER, BRIDGE.replace("{", '{ kind = "in1-in2",'), "", '"in1-in2", pwm = [9, 10]'),
        (ENCODER, "bridge = { pwm = 9, supply = 6 }", "", "for a TB6612 or L298N, write kind"),
        (ENCODER, "bridge = { pwm = [9, 9], supply = 6 }", "", "pin 9 serves both u0 and u0"),
        (ENCODER, "bridge = { pwm = [9, 1.5], supply = 6 }", "", "a pin is a number under 100"),
        (THERMISTOR, RELAY, "dt = 0.02", "needs a dt of 0.03 or more"),
        (THERMISTOR, SERVO, "dt = 0.03", "make dt a multiple"),
        ("resolution = 0.1", RELAY, "", "y0: a voltage on a pin needs a range"),
        ('curve = { pin = "A0", points = [[0, 1], [1, 50], [2, 3]] }', RELAY, "", "only rise"),
        ('pin = "A0"\nrange = [0, 100]', "pin = 9\nlimits = [0, 1]", "", "dt is missing"),
    ],
)
def test_a_mistake_in_the_wiring_is_named(sensor, drive, top, message):
    with pytest.raises(InputError, match=re.escape(message)):
        described(sensor, drive, top)


@pytest.mark.parametrize(
    ("board", "sensor", "drive", "baud", "message"),
    [
        (UNO, ENCODER, BRIDGE.replace("9", "5"), 115200, "u0 is on pin 5, but .* pins 9 and 10"),
        (UNO, ENCODER.replace("[2", "[1"), BRIDGE, 115200, "y0 is on pin 1"),
        (UNO, THERMISTOR.replace('"A0"', "4"), RELAY, 115200, "reads a voltage on A0 to A5"),
        (UNO, ENCODER, "bridge = { pwm = [9, 7], supply = 6 }", 115200, "u0 is on pin 7"),
        (UNO, THERMISTOR, RELAY.replace("7", "13"), 115200, "u0 is on pin 13.*bootloader"),
        (PORTABLE, ENCODER, BRIDGE.replace("7", "13"), 115200, "u0 is on pin 13.*bootloader"),
        (PORTABLE, ENCODER, SERVO.replace("5 }", "13 }"), 115200, "u0 is on pin 13.*bootloader"),
        (UNO, ENCODER, BRIDGE, 460800, "misses 460800 baud by 8.5%"),
        (ESP32, ENCODER, BRIDGE, 115200, 'board="portable"'),
    ],
)
def test_a_sketch_refuses_what_its_board_cannot_do(board, sensor, drive, baud, message):
    scenario = described(sensor, drive)
    info, wiring = scenario.rig_info(), scenario.wiring()
    with pytest.raises(InputError, match=message):
        sketch_files(board, info.sensors, info.actuators, stem="rig", baud=baud, wiring=wiring)


def test_the_virtual_device_is_as_coarse_as_the_adc_behind_the_curve():
    scenario, plant, readings = load_scenario(bundled()["heater"]), Frozen(1), set()
    with open_device_rig(
        scenario.rig, scenario.rig_info(), lambda: plant, None, scenario.wiring()
    ) as rig:
        for celsius in np.linspace(80, 82, 100):
            plant.x = np.array([celsius])
            rig.read()
            sample = rig.read()
            assert sample.lo[0] <= celsius <= sample.hi[0]
            readings.add(sample.lo[0])
    ohms = 10000 * np.exp(3950 * (1 / (np.array([80, 82]) + 273.15) - 1 / 298.15))
    assert len(readings) == 1 + np.ptp((1024 * ohms / (ohms + 4700)).astype(int))


def test_a_reboot_with_an_encoder_ends_the_run_but_a_timeout_does_not():
    with open_rig(load_scenario(bundled()["motor"])) as rig:
        rig.read()
        rig._run.abandon()  # as after a stall of the host
        assert rig.read().tick > 1
        rig.device.reboot()
        with pytest.raises(DeviceError, match="lost its zero"):
            for _ in range(20):
                rig.read()
        with pytest.raises(DeviceError, match="lost its zero"):
            rig.read()


def test_a_board_with_no_sketch_or_another_says_how_to_flash_it():
    silent = described(ENCODER, BRIDGE, rig='port = "loop://"\npatience = 0.01')
    with pytest.raises(DeviceError, match=r"no qddc device.*qddc export"), open_rig(silent):
        pass
    require(not uno_build.missing_packages(), "the emulated Uno's toolchain")
    info, wiring = silent.rig_info(), silent.wiring()
    with VirtualDevice(Frozen(1), info, "uno", wiring=wiring) as device:
        port = f'port = "{device.address}"'
        swapped = described(ENCODER.replace("[2, 3]", "[3, 2]"), BRIDGE, rig=port)
        with pytest.raises(DeviceError, match=r"other pins.*qddc export"), open_rig(swapped):
            pass
        with open_rig(described(ENCODER, BRIDGE, rig=port)) as rig:
            assert rig.read().lo[0] == pytest.approx(-math.pi / 1200)


@pytest.mark.parametrize(("relay", "enable"), [(13, 8), (7, 13)])
def test_a_port_is_not_opened_with_an_output_on_the_bootloaders_pin(tmp_path, relay, enable):
    rig = f'port = "{tmp_path.as_posix()}/absent"\nenable = {enable}'
    scenario = described(THERMISTOR, RELAY.replace("7", str(relay)), rig=rig)
    with pytest.raises(InputError, match=r"on pin 13.*Move it"), open_rig(scenario):
        pass


def test_a_released_sketch_is_still_accepted_unless_it_drives_a_bridge():
    assert fingerprint(described(THERMISTOR, RELAY).wiring()) == "2f21ad5"
    assert fingerprint(described(ENCODER, BRIDGE).wiring()) != "2143e60"
    assert fingerprint(described(ENCODER, BRIDGE.replace("7, 6", "10")).wiring()) != "b136fae"
