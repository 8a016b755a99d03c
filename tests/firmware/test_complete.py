"""The complete sketch on an emulated board with no host, judged by its pins and the true plant."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import qddc_hil as qddc
from qddc_hil.runtime.profile_clock import ProfileClock
from qddc_hil.sim.uno import CLOCK
from tests.drivers.bench import need
from tests.firmware.alone import (
    HEATERS,
    KILN,
    MOTOR,
    PELTIER,
    WHEEL,
    Alone,
    exported,
    scenario_of,
    tuned,
)
from tests.firmware.host import call, write
from tests.firmware.test_cores import HEADERS, MOCK
from tests.support import require_program

TIME, READING, SETPOINT, INPUT = range(4)
# A byte of the EEPROM that the sketch does not use, and what a test's hook does at each value.
SWITCH, HANG, DAWDLE = 1000, 1, 2
HOOK = f"""uint8_t order = eeprom_read_byte((uint8_t *){SWITCH});
    while (order == {HANG}) asm volatile("");
    if (order == {DAWDLE}) delay(2);
    codes[0] ="""


@pytest.fixture(autouse=True)
def _emulator():
    need("uno")


def kiln(*changes):
    scenario = scenario_of(KILN, *changes)
    return Alone(scenario, exported(scenario, tuned(KILN)))


def hooked_kiln():
    scenario = scenario_of(KILN)
    files = exported(scenario, tuned(KILN))
    wiring = files["qddc_wiring.h"].replace("codes[0] =", HOOK)
    return Alone(scenario, files | {"qddc_wiring.h": f"#include <avr/eeprom.h>\n{wiring}"})


def at_its_soak(board):
    board.until("reach its soak", 10)
    board.until("reached", 10)
    board.wait(1.5)
    return board


def test_a_kiln_is_fired_once_with_a_whole_soak():
    with kiln() as board:
        board.until("finished: the profile is over", 30)
        truth, tolerance = np.array(board.plant.truth), tuned(KILN).accuracy[0]
        assert (np.abs(truth - 400) < tolerance + 1).sum() * 0.1 >= 4.05
        assert truth.max() < 400 + tolerance and truth[-1] < 350
        board.reset()
        assert "finished" in board.stays_safe(3)
        assert "running" in board.type("restart", 1) and board.samples()[-1, SETPOINT] == 150
        usage = board.usage()
        assert usage.flash < 32256 - 6000 and usage.variables + usage.stack < 2048 - 800


@pytest.mark.parametrize(
    ("gain", "kinds"), [(1.0, "wait reached wait reached"), (0.44, "wait reached wait unreached")]
)
def test_the_sketch_and_a_host_keep_the_same_clock(gain, kinds):
    """With weak elements the soak is out of reach. The guard would stop that first."""
    changes = ("[plant]", "[run]\nguard = false\n[plant]"), ("soak = true", "soak = 6")
    scenario, events = scenario_of(KILN, *changes), []
    with kiln(*changes) as board:
        board.plant.gain = gain
        board.until("finished", 150)
        before, _, after = board.printed.decode().partition("# running")
        samples = board.samples()[before.count("time=") :][
            : after.rpartition("#")[0].count("time=")
        ]
    recorder = SimpleNamespace(event=lambda kind, message, **details: events.append(kind))
    clock, schedule = ProfileClock(scenario.holds(), recorder, 0.1, {}), scenario.schedule()
    sensor = scenario.rig_info().sensors[0]
    for tick, sample in enumerate(samples):
        assert sample[SETPOINT] == pytest.approx(schedule(0.1 * clock.sample_at(tick)), abs=0.006)
        clock.see(tick, *sensor.read(sample[[READING]]), tuned(KILN))
    assert clock.sample_at(len(samples)) == 130 and " ".join(events) == kinds
    assert ("a soak was NOT reached" in after) == ("unreached" in kinds)


@pytest.mark.parametrize("reads", [0.0, 25.0], ids=["no volts", "the room"])
def test_a_sensor_that_falls_out_ends_safe_until_it_is_told_to_start(reads):
    cause = "come loose"
    with at_its_soak(kiln()) as board:
        board.plant.sensor = lambda x: np.array([reads])
        assert cause in board.wait(1)
        board.plant.sensor = lambda x: x
        board.reset()
        assert cause in board.stays_safe(1)
        assert "still safe" in board.type("300")
        assert cause in board.stays_safe(6)  # again, for someone who has only just looked
        assert max(board.plant.truth) < 420
        assert "running" in board.type("start", 8)
        assert board.plant.truth[-1] == pytest.approx(300, abs=8)


def test_the_outputs_are_safe_before_the_eeprom_changes_and_a_torn_write_keeps_them_so():
    with kiln() as board:
        board.wait(1.55)
        running = bytes(board.eeprom)
        assert board.inputs[0] == 100
        board.feed(b"stop\n")
        for _ in range(400):
            board.wait(1e-5)
            assert board.eeprom[0] == running[0] or not (board.inputs[0] or board.duty(8))
        stopped = board.eeprom[0]
        assert stopped != running[0]
        # The first byte half erased, erased, half written and written, with the second as it was.
        for torn in (0x01, 0x20, 0xFF, stopped | 0x0C, stopped):
            board.eeprom[:] = bytes([torn]) + running[1:]
            board.reset()
            assert "stopped" in board.stays_safe(0.6)
        board.eeprom[:] = running
        board.reset()
        assert "running" in board.wait(0.6)


def test_after_a_reset_a_profile_goes_on_only_if_the_rig_is_still_near_it():
    with at_its_soak(kiln()) as board:
        board.reset()
        assert "running" in board.wait(0.5) and board.samples()[-1, SETPOINT] == 400
        soaking = bytes(board.eeprom)
        assert "fault" not in board.wait(9) and b"finished" in board.printed
        board.wait(5)  # it cools, as in a long power cut
        board.eeprom[:] = soaking
        board.reset()
        assert "a reset broke off the profile" in board.stays_safe(1)
        assert "begins again" in board.type("start", 1) and 150 in board.samples()[-10:, SETPOINT]


def test_a_typed_setpoint_outlives_a_reset_and_a_stream_of_them_spares_the_eeprom():
    with kiln() as board:
        board.wait(1)
        assert board.type("SET 222.5") == "setpoint: taken\r"
        board.reset()
        board.wait(10)
        assert np.mean(board.plant.truth[-20:]) == pytest.approx(222.5, abs=3)
        images = set()
        for value in range(200, 240):
            board.type(value)
            images.add(bytes(board.eeprom))
        assert len(images) == 16
        board.wait(61)
        board.reset()
        board.wait(1)
        assert board.samples()[-1, SETPOINT] == 239


def test_a_line_that_is_not_wholly_understood_changes_nothing():
    refused = {
        "can set temperature from": ["401", "-200", "5", "999999999"],
        "type stop": "nan|inf|2e2|200,5|200 300|2.0.0|-|.|set|set x|200x|stopp|2\x0000|°",
        "too long": ["200" + " " * 30 + "1"],
        "only a part": ["2" * 300 + " 200"],
    }
    with kiln() as board:
        board.wait(0.5)
        board.type(" +250.0\r")
        for reason, lines in refused.items():
            for line in lines.split("|") if isinstance(lines, str) else lines:
                remarks = board.type(line, 0.1)
                assert remarks.startswith("refused") and "taken" not in remarks, line
                assert reason in remarks or len(line) > 63, line
        assert "only a part" in board.type(b"1", 3.2)
        assert "can set" in board.type("20")  # and not 120
        board.reset()
        board.wait(0.003)
        assert "only a part" in board.type("50")  # the end of 350, say
        board.wait(0.5)
        assert set(board.samples()[10:, SETPOINT]) == {250}


def test_two_outputs_hold_their_setpoints_and_take_a_number_each():
    scenario = scenario_of(HEATERS)
    with Alone(scenario, exported(scenario, tuned(HEATERS))) as board:
        board.wait(8)
        assert board.plant.plant.y == pytest.approx([50, 45], abs=1)
        assert "2 numbers" in board.type("52") and "can set" in board.type("52 99")
        assert "taken" in board.type("52 43", 8)
        assert board.plant.plant.y == pytest.approx([52, 43], abs=1)
        assert board.samples()[-1, 3:5].tolist() == [52, 43]
        board.plant.sensor = lambda x: x * [1, 0]
        board.wait(0.5)
        board.reset()
        assert "sensor on right" in board.stays_safe(0.5)


def test_a_hang_is_latched():
    with hooked_kiln() as board:
        board.wait(1.5)
        board.eeprom[SWITCH] = HANG
        board.wait(0.2)
        board.eeprom[SWITCH] = 0
        board.stays_safe(1)
        board.reset()
        assert "watchdog" in board.stays_safe(1)


def test_a_few_late_ticks_are_told_and_many_are_a_fault():
    with hooked_kiln() as board:
        board.wait(1)
        board.eeprom[SWITCH] = DAWDLE
        remarks = board.wait(2)
        assert "a tick was late" in remarks and "fault" not in remarks
        assert "too many ticks were late" in board.wait(1)
        board.reset()
        assert "too many ticks were late" in board.stays_safe(1)


@pytest.mark.parametrize(("port", "chip"), [("uno", "uno"), ("portable", "mega")])
def test_a_motor_steps_on_time_whatever_is_typed_and_waits_once_its_zero_is_lost(port, chip):
    scenario, controller = scenario_of(MOTOR), tuned(MOTOR)
    with Alone(scenario, exported(scenario, controller, port), chip) as board:
        for _ in range(30):
            board.type("what is this?", 0.043)
        assert board.plant.truth[-1] == pytest.approx(1, abs=0.15)
        board.type("-0.5", 0.7)
        assert board.plant.truth[-1] == pytest.approx(-0.5, abs=0.1)
        assert np.abs(np.diff(board.ticks) / CLOCK - 0.01).max() < 40e-6
        assert b"late" not in board.printed
        assert np.ptp(np.diff(board.samples()[:, TIME])) < 1e-6  # no line was left out
        board.reset()
        assert "lost the encoder's zero" in board.stays_safe(0.2)


def test_a_wheel_holds_and_steps_its_speed_and_ends_safe_without_its_encoder():
    scenario = scenario_of(WHEEL)
    with Alone(scenario, exported(scenario, tuned(WHEEL))) as board:
        for speed in (30, 60, -30):
            board.wait(1.9)
            assert board.plant.truth[-20:] == pytest.approx([speed] * 20, abs=1)
        board.plant.sensor = lambda x: 0 * x
        assert "speed does not answer voltage" in board.wait(1)
        board.plant.sensor = lambda x: x
        board.reset()
        board.stays_safe(1.5)
        assert abs(board.plant.truth[-1]) < 1


def test_a_coarse_wheel_that_is_told_to_stand_is_left_alone():
    text = WHEEL.replace("1200", "48").replace("[-100, 100]", "[-150, 150]")
    scenario = scenario_of(text)
    with Alone(scenario, exported(scenario, tuned(text))) as board:
        board.wait(1)
        board.type("0", 3)
        resting = len(board.plant.truth)
        assert "fault" not in board.wait(12)
        assert np.abs(board.plant.truth[resting:]).max() < 0.1


def test_a_peltier_stage_heats_and_cools():
    quick = ("dt = 1", "dt = 0.02"), ("[90, 1]", "[1.8, 1]"), ("lag = 8", "lag = 0.16")
    text = PELTIER.replace("dead_time = 2", "dead_time = 0.04").replace("500, 16", "4, 16")
    for old, new in quick:
        text = text.replace(old, new)
    scenario = scenario_of(text)
    with Alone(scenario, exported(scenario, tuned(text))) as board:
        board.wait(3.9)
        assert board.plant.truth[-1] == pytest.approx(30, abs=0.3)
        board.wait(4)
        assert board.plant.truth[-1] == pytest.approx(16, abs=0.3)
        assert max(board.plant.truth) < 30.8 and min(board.plant.truth) > 15


def test_thinned_lines_are_a_log_that_tunes_and_that_the_plotter_takes(tmp_path):
    scenario = scenario_of(KILN, ('port = "virtual"', 'port = "virtual"\nbaud = 4800'))
    with Alone(scenario, exported(scenario, tuned(KILN))) as board:
        board.wait(1)
        for value in np.random.default_rng(0).integers(100, 400, 10):
            board.type(value, 6)
        board.type("nonsense", 1)
        board.type("stop", 7)
        (tmp_path / "capture.txt").write_bytes(board.printed)
        assert np.diff(board.samples()[:, TIME]) == pytest.approx(0.3)
    # As the plotter of the Arduino IDE 2 splits a line. With no colon, it would draw each word.
    lines = board.printed.decode().split("\r\n")[:-1]
    assert all(line.find(":") > 0 for line in lines)
    pairs = (word.split(":") for line in lines for word in re.split("[, \t]+", line))
    drawn = {pair[0] for pair in pairs if pair[1:] and pair[1]}
    assert drawn == {"temperature(°C)", "setpoint(°C)", "power(%)"}
    tuning = qddc.tune(
        tmp_path / "capture.txt", outputs="temperature", inputs="power", limits=(0, 100)
    )
    assert tuning.controller.assumptions.sample_period == pytest.approx(0.3)
    assert tuning.plant.dcgain() == pytest.approx(8, rel=0.1)


def test_names_stay_text():
    name = 'a "b" */ \\n %s ??/ é:1'
    changes = ('"temperature"', f"'{name}'"), ('"power"', '"time"'), ('"°C"', '"deg, C"')
    scenario = scenario_of(KILN, *changes)
    controller = tuned(KILN)
    renamed = replace(controller.assumptions, states=(name,), inputs=("time",))
    with Alone(scenario, exported(scenario, replace(controller, assumptions=renamed))) as board:
        assert 'for a_"b"_*/_\\n_%s_??/_é_1 to reach' in board.wait(1)
        labels = [word.split(":")[0] for word in board.printed.decode().split("\r\n")[0].split()]
    assert labels[1:] == ['a_"b"_*/_\\n_%s_??/_é_1(deg_C)', "setpoint(deg_C)", "time_2(%)"]


@pytest.mark.parametrize("macros", ["ARDUINO_ARCH_SAMD", "ARDUINO_ARCH_MBED NRF52840_XXAA"])
def test_a_board_with_no_eeprom_waits_for_a_start_and_a_pulled_cable_stalls_nothing(
    macros, tmp_path
):
    files = exported(scenario_of(MOTOR), tuned(MOTOR), "portable")
    files["portable.ino"] = files.pop("rig.ino")
    for name in HEADERS.split():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        files[f"{name}.h"] = '#include "mock.h"\n'
    write(tmp_path, files)
    call(require_program("gcc"), "-c", *tmp_path.glob("*.c"), cwd=tmp_path)
    flags = ["-std=c++17", "-Wall", "-Wextra", "-Werror", "-Wno-unused-variable", "-I", MOCK]
    flags += ["-I", tmp_path, *(f"-D{macro}" for macro in macros.split())]
    sources = *tmp_path.glob("*.o"), "-xc++", MOCK / "bench.cpp"
    call(require_program("g++"), *flags, *sources, "-o", tmp_path / "board")
    script = b"run 2000\nstate\nsend 1\nsend start\nrun 30\npull\nrun 60\nstate\n"
    printed = call(tmp_path / "board", input=script, timeout=60).stdout.decode()
    waiting, driving = re.findall(r"state (\d+) (\d+)", printed)
    assert "cannot remember a fault" in printed and waiting[1] == "0"
    assert int(driving[0]) >= 250 and int(driving[1]) > 0
