"""Each kind of channel at the pins of an emulated board, against its own physics."""

import math
import subprocess

import numpy as np
import pytest

from qddc_hil.controllers.export.firmware import export_firmware
from qddc_hil.drivers.protocol import encode
from qddc_hil.errors import DeviceError
from qddc_hil.sim import uno_build
from tests.firmware.emulated import Bench
from tests.runtime.wired import BRIDGE, ENCODER, RELAY, SERVO, THERMISTOR, described
from tests.support import ROOT, require, require_program

COUNT = math.tau / 1200
HOOK = "hook = { seconds = 0.001 }\nrange = [0, 64]"


@pytest.fixture(autouse=True)
def _packages():
    require(not uno_build.missing_packages(), "the emulated Uno's toolchain")


@pytest.mark.parametrize(("chip", "edges"), [("uno", 140), ("mega", 60)])
def test_an_encoder_counts_every_edge_while_a_bridge_drives_both_ways(chip, edges):
    bench, rng, count = Bench(described(ENCODER, BRIDGE), chip), np.random.default_rng(1), 0
    for _ in range(8):
        count += int(rng.choice([-edges, edges, 1, -3]))
        code, lo, hi = bench.reading((count + 0.3) * COUNT)
        assert code == 32768 + count and lo <= (count + 0.3) * COUNT <= hi
    actuator, drive = bench.info.actuators[0], bench.wiring.drives[0]
    for volts in (0, 6, -6, 0.05, -1.3):
        code = actuator.code(volts)
        assert bench.mean(code) == pytest.approx(drive.applied(code), abs=1e-3)
        assert abs(bench.board.inputs[0] - actuator.value(code)) <= 6 / 510 + 1e-6
        assert volts or bench.board.inputs[0] == 0
    assert bench.on_time
    bench.tick()
    assert bench.board.inputs[0] == 0  # no command, no drive


def test_an_encoder_saturates_and_comes_back_and_missed_counts_do_not_pass():
    read = "    uint16_t code() {"
    edit = "qddc_channels.h", read, f"QddcEncoder() : counts(START), doubt(0) {{}}\n{read}"
    near_the_end = Bench(
        described(ENCODER, BRIDGE), edit=(*edit[:2], edit[2].replace("START", "32700"))
    )
    codes = [near_the_end.reading(count * COUNT)[0] for count in (60, 150, 250, 150, 60)]
    assert codes == [65528, 65535, 65535, 65535, 65528]
    near_the_end.board.turn(0, 560, 1e-4)  # five million edges a second
    near_the_end.board.run(2e-4)
    assert [near_the_end.reading(count * COUNT)[0] for count in (560, 500)] == [0, 0]
    near_the_end.board.reset()
    near_the_end.open()
    assert near_the_end.reading(490 * COUNT)[0] == 32768 + 32700 - 10
    # The 32-bit counter does not wrap into a believable reading either.
    far = Bench(
        described(ENCODER, BRIDGE), edit=(*edit[:2], edit[2].replace("START", "0x7FFFFFF0"))
    )
    assert [far.reading(count * COUNT)[0] for count in (5, 30, 5)] == [65535, 0, 0]


@pytest.mark.parametrize(
    ("chip", "relay"), [("uno", RELAY), ("mega", RELAY.replace(" }", ", active_low = true }"))]
)
def test_a_thermistor_holds_the_truth_and_a_relay_keeps_its_duty(chip, relay):
    bench = Bench(described(THERMISTOR, relay, "dt = 0.07"), chip)
    sensor = bench.info.sensors[0]
    for celsius in (6.0, 50.3, 89.0):
        ohms = 10000 * math.exp(3950 * (1 / (celsius + 273.15) - 1 / 298.15))
        level = math.floor(1024 * ohms / (ohms + 4700))
        assert bench.wiring.sensors[0].level(celsius) == level
        code, lo, hi = bench.reading(celsius)
        assert lo <= celsius <= hi and code == bench.wiring.sensors[0].table[level]
    assert (bench.reading(-200)[0], bench.reading(900)[0]) == (0, sensor.top)  # open, and shorted
    assert bench.info.actuators[0].bits == 3  # seven steps of 10 ms
    for code in (1, 6, 7, 0):
        assert bench.mean(code) == pytest.approx(100 * code / 7, abs=0.5)
    bench.tick(7)
    bench.talk.ask(encode("Z", 7), "z")
    assert bench.board.inputs[0] == 0 and bench.on_time


def test_a_servo_gets_its_pulses_and_a_curve_its_table():
    curve = 'curve = { pin = "A3", points = [[0.4, 80], [1, 30], [2.6, 10]] }'
    bench = Bench(described(curve, SERVO))
    actuator = bench.info.actuators[0]
    for degrees in (-45, 0, 20, 45):
        code = actuator.code(degrees)
        assert bench.mean(code) == pytest.approx(actuator.value(code), abs=1.3 * actuator.step)
    _, lo, hi = bench.reading(20)
    assert lo <= 20 <= hi and bench.wiring.sensors[0].level(20) == int(1.8 / 5 * 1024)
    assert bench.on_time


def test_a_hook_is_read_in_time_and_its_failure_saturates():
    body = "static uint8_t calls; delayMicroseconds(900); return ++calls < 5 ? 21.5f : NAN;"
    scenario = described(HOOK, "pin = 10\nlimits = [0, 255]", "dt = 0.01")
    bench = Bench(scenario, edit=("qddc_user.h", "return NAN;", body))
    assert bench.tick()[4] == 21.5 * 1024
    assert bench.mean(77) == pytest.approx(77, abs=0.01)
    assert bench.tick()[4] == 0 and bench.on_time
    with pytest.raises(DeviceError, match="Serial_carries_the_qddc_protocol"):
        Bench(scenario, edit=("qddc_user.h", "return NAN;", "return Serial.read();"))


def built(tmp_path, firmware, board, scenario, hook=None):
    """Build an export as the Arduino IDE does. Return what went wrong, if anything."""
    info, folder = scenario.rig_info(), tmp_path / "rig"
    export_firmware(firmware, folder, info.sensors, info.actuators, wiring=scenario.wiring())
    if hook:
        (folder / "qddc_user.h").write_text(hook)
    (tmp_path / "build").mkdir()
    command = [
        *(require_program("arduino-builder"), "-compile", "-fqbn", f"arduino:avr:{board}"),
        *("-hardware", "/usr/share/arduino/hardware", "-hardware", "/usr/share/arduino-builder"),
        *("-tools", "/usr/bin", "-build-path", tmp_path / "build"),
        # Debian's compiler lacks this macro, which the core needs.
        "-prefs=compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__",
        folder / "rig.ino",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return (done.stderr or "failed") if done.returncode else ""


@pytest.mark.parametrize("board", ["uno", "mega:cpu=atmega2560", "leonardo"])
def test_the_portable_sketch_builds_with_every_kind_of_channel(tmp_path, board):
    scenario = described([ENCODER, THERMISTOR, HOOK], [BRIDGE, RELAY.replace("7", "4"), SERVO])
    assert built(tmp_path, "portable", board, scenario) == ""


def test_the_uno_sketch_builds_with_the_manuals_sensor_on_i2c(tmp_path):
    manual = (ROOT / "docs" / "hardware.md").read_text("utf-8")
    hook = manual.partition("```cpp\n")[2].partition("```")[0]
    assert "Wire.setWireTimeout(" in hook
    assert built(tmp_path, "uno", "uno", described([ENCODER, HOOK], [BRIDGE, SERVO]), hook) == ""


@pytest.mark.parametrize(
    ("firmware", "sensor", "reason"),
    [
        ("uno", ENCODER, "For any other board, export --firmware portable"),
        ("portable", ENCODER.replace("[2, 3]", "[2, 4]"), "pin 4 has no interrupt"),
    ],
)
def test_a_sketch_that_cannot_work_on_a_mega_says_why(tmp_path, firmware, sensor, reason):
    assert reason in built(tmp_path, firmware, "mega:cpu=atmega2560", described(sensor, BRIDGE))


def test_hooks_that_were_written_under_the_first_release_are_kept(tmp_path):
    scenario, user = described(HOOK, RELAY), tmp_path / "qddc_user.h"
    mine = "/* Written by qddc export, format 1, sha256 dd2d498dc3b3. */\nmy own hooks\n"
    user.write_text(mine)
    info, wiring = scenario.rig_info(), scenario.wiring()
    export = export_firmware("uno", tmp_path, info.sensors, info.actuators, wiring=wiring)
    assert user.read_text() == mine and (tmp_path / "qddc_wiring.h").exists()
    assert any("setWireTimeout" in note for note in export.notes)
