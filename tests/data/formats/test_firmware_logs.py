"""Klipper's and SysId's own files name their columns, limits and setpoint."""

import json
from pathlib import Path

import numpy as np
import pytest

import qddc_hil as qddc
from qddc_hil.data.logs.series import readings_of
from qddc_hil.data.reading.readers import read_logs
from tests.cli.workbench import qddc as command
from tests.data import firmware_files as made

COLD = (0, 23.0, 0.0)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **reading):
    Path("file").write_text(text)
    return read_logs("file", reading)


@pytest.mark.parametrize(("target", "max_power"), [(205, 1.0), (187, 0.8), (60, 0.5)])
def test_a_heater_test_gives_the_power_that_acted(target, max_power):
    rows = made.relay_test(target, max_power)
    files = read(made.heattest(rows))
    (log,) = files.logs
    assert (log.states, log.inputs, log.dt) == (("temp",), ("pwm",), 0.3)
    assert log.u[:, 0].tolist() == [0, *rows[:-1, 2]]
    assert readings_of(log)[:, 0] == pytest.approx(rows[:, 1], abs=1e-3)
    assert (files.limits, files.setpoint) == (((0, max_power),), (target,))
    assert (files.firmware, files.section) == ("klipper", None)


def test_a_change_between_two_readings_acts_for_its_share():
    files = read("pwm: 1.250 1.000\n" + "\n".join(f"{k}.000 2{k}.000" for k in range(4)))
    assert files.logs[0].u[:, 0].tolist() == [0, 0.75, 1, 1]
    assert files.setpoint is None


def test_a_damaged_heater_test():
    text = made.heattest(made.relay_test())
    assert len(read(text[:-5]).logs[0]) == len(read(text).logs[0]) - 1
    with pytest.raises(qddc.InputError, match="line 2 should be pwm:"):
        read(text.replace(" 0.000\n", "\n", 1))
    with pytest.raises(qddc.InputError, match="temperatures after them are missing"):
        read("\n".join(text.split("\n")[:9]))


def test_the_one_heater_that_was_driven_is_taken():
    rows = made.relay_test(max_power=0.8)
    lines = made.stats_of(rows, "chamber", 500, heater_bed=COLD, extruder=COLD)
    settings = "[heater_generic chamber]\npin = PA1\nmax_power = 0.9\n\n[extruder]\nmax_power = 1\n"
    files = read(made.klippy_log(lines, settings))
    (log,) = files.logs
    assert (log.states, log.inputs, len(log)) == (("chamber",), ("chamber.pwm",), len(lines))
    assert (files.section, files.limits) == ("heater_generic chamber", ((0, 0.9),))
    assert files.setpoint == (205,)  # though the relay's lower target is in force for longer


def test_restarts_and_shutdowns_divide_the_log():
    rows = made.relay_test()
    first = made.stats_of(rows, "extruder", 9000, heater_bed=COLD)
    frozen = [made.stats_line(9000 + len(first) + k, extruder=(205, 203, 1)) for k in range(50)]
    bed = made.stats_of(made.relay_test(60), "heater_bed", 30, extruder=COLD)
    second = made.stats_of(rows, "extruder", 2000, heater_bed=COLD)
    shutdown = ["Transition to shutdown state: Heater extruder not heating at expected rate"]
    reboot = ["Stats 9999.0: gcodein=0 extruder: tar\0\0\0\0Starting Klippy..."]
    text = made.klippy_log(first + shutdown + frozen + reboot + bed + second)

    with pytest.raises(qddc.InputError, match=r"2 heaters were driven.*heater_bed.*extruder"):
        read(text)
    files = read(text, states="extruder")
    assert [len(log) for log in files.logs] == [len(first), len(second)]
    assert text.split("\n")[files.lines[1][0] - 1] == second[0]
    assert [len(log) for log in read(text, states="extruder", span=(0, 100)).logs] == [100]
    files = read(text, inputs="heater_bed.pwm")
    assert ([len(log) for log in files.logs], files.setpoint) == ([len(bed)], (60,))
    with pytest.raises(qddc.InputError, match=r"no column 'extruder1'.*'heater_bed\.pwm'"):
        read(text, states="extruder1")


def test_a_log_with_nothing_to_tune_says_so():
    with pytest.raises(qddc.InputError, match="no Stats line"):
        read(made.klippy_log([]))
    with pytest.raises(qddc.InputError, match="extruder, is ever switched on"):
        read(made.klippy_log([made.stats_line(k, extruder=COLD) for k in range(20)]))


def test_sysid_is_four_logs_as_they_stand():
    text = made.sysid(units="Meters", unitsPerRotation=0.5)
    rested = read(text)
    assert [len(log) for log in rested.logs] == [1000, 1000, 375, 375]
    assert not rested.logs[3].u[:75].any() and rested.reading["before"] == [0]
    text = made.sysid(units="Meters", unitsPerRotation=0.5, test="Elevator")
    files = read(text)
    assert [len(log) for log in files.logs] == [800, 800, 300, 300] and "kG" in files.caution
    assert (files.firmware, files.limits, files.logs[0].dt) == ("wpilib", ((-12, 12),), 0.005)
    _, volts, position, speed = np.array(json.loads(text)["fast-backward"]).T
    assert files.logs[3].u[:, 0].tolist() == volts.tolist()
    assert readings_of(files.logs[3])[:, 0] == pytest.approx(speed)
    assert readings_of(read(text, states="position").logs[3])[:, 0] == pytest.approx(position)
    assert len(qddc.read_data("file")) == 2200 - 4
    assert "reports in meters" in files.caution and "by 0.5" in files.caution
    assert not read(made.sysid()).caution


def test_a_test_whose_first_row_is_not_whole_is_given_no_rest():
    document = json.loads(made.sysid())
    document["fast-forward"][0][2] = None
    assert "before" not in read(json.dumps(document), states="position").reading


def test_a_comment_before_sysids_json_is_named():
    with pytest.raises(qddc.InputError, match="line 1: this is not valid JSON"):
        read("// the shooter\n" + made.sysid())


def test_a_drivetrain_has_two_sides():
    text = made.sysid(drivetrain=True, test="Drivetrain")
    assert read(text).logs[0].states == ("left_speed",)
    log = read(text, states="right_speed").logs[2]
    assert (log.inputs, log.u[-1, 0]) == (("right_volts",), 3)
    assert readings_of(log)[-1, 0] == pytest.approx(3 * made.MOTOR_GAIN, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"slow-forward": [[0] * 10]}, "have 10 numbers"),
        ({"slow-forward": [[0, 1, 2, 3], [1, 2]]}, "row 2 of slow-forward has 2 numbers"),
        ({"slow-forward": [[0, 1, "x", 3]]}, "row 1 of slow-forward holds 'x'"),
        ({"slow-forward": 5}, "not a list of rows"),
        ({"unitsPerRotation": 0}, "must be a positive number"),
    ],
)
def test_a_damaged_file_of_sysid(keys, cause):
    with pytest.raises(qddc.InputError, match=cause):
        read(made.sysid(**keys))


@pytest.mark.parametrize(
    ("text", "gain", "limits"),
    [
        (lambda: made.heattest(made.relay_test()), made.GAIN, (0, 1)),
        (
            lambda: made.klippy_log(made.stats_of(made.relay_test(), "extruder", 5, bed=COLD)),
            made.GAIN,
            (0, 1),
        ),
        (made.sysid, made.MOTOR_GAIN, (-12, 12)),
    ],
    ids=["heattest", "klippy", "sysid"],
)
def test_the_file_is_the_whole_command(text, gain, limits):
    Path("file").write_text(text())
    tuning = qddc.tune("file")
    (actuator,) = tuning.controller.setup.actuators
    assert (actuator.low, actuator.high) == limits
    assert tuning.plant.dcgain() == pytest.approx(gain, rel=0.1)
    assert command("tune file -o c.json")["exit"] == 0
    assert command("verify c.json file")["exit"] == 0


def test_an_option_beats_the_format():
    Path("file").write_text(made.heattest(made.relay_test()))
    assert command("tune file --bits 8 -o c.json")["exit"] == 0
    assert qddc.load_controller("c.json").setup.setpoint.tolist() == [205]
    assert command("tune file --limits 0:0.9 --setpoint 180 -o c.json")["exit"] == 0
    for setup in (
        qddc.load_controller("c.json").setup,
        qddc.tune("file", limits=(0, 0.9), setpoint=180).controller.setup,
    ):
        assert (setup.setpoint.tolist(), setup.actuators[0].high) == ([180], 0.9)
