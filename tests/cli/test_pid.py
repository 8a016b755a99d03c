"""`qddc tune --for` and `--pid`: what is printed, the JSON, and the page."""

from pathlib import Path

import numpy as np
import pytest

from qddc_hil.cli.main import execute
from tests.cli.workbench import qddc
from tests.data import firmware_files as made
from tests.tuning.made import log_of, readings

OVEN = "tune oven.csv --outputs <i>y</i> --inputs u --limits 0:100"


@pytest.fixture(autouse=True)
def _logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = log_of("oven")
    y, u = readings(log), log.u[:, 0]
    columns = np.column_stack([np.arange(len(u)), y, u, -y, u[::-1]])
    np.savetxt("oven.csv", columns, "%.6g", ",", header="time,<i>y</i>,u,cold,v", comments="")
    Path("heattest.txt").write_text(made.heattest(made.relay_test()))


def test_every_tuning_has_a_pid_in_the_logs_units():
    result = qddc(OVEN)
    pid = result["pid"]
    assert (result["exit"], result["given"], pid["period"], pid["stable"]) == (0, None, 1, True)
    assert min(pid[key] for key in ("kp", "ki", "kd", "filter")) > 0
    assert set(pid["margins"]) == {"sensitivity", "gain", "delay"}
    assert 0.5 < pid["load_error"] / result["load_error"][0] < 2.5


def test_the_text_to_paste_is_printed_as_it_is(capsys):
    pid = qddc("tune heattest.txt --for klipper")["pid"]
    assert f"pid_Kp: {pid['kp']:g}\n" in pid["text"] and pid["period"] == 0.3
    assert execute(["tune", "heattest.txt", "--for", "klipper", "--pid", "90,30,0"]) == 0
    printed = capsys.readouterr().out
    assert f"\n\n{pid['text']}\n\n" in printed and "They are unstable" in " ".join(printed.split())
    assert max(map(len, printed.splitlines())) <= 80


def test_a_firmwares_log_alone_points_to_its_target(capsys):
    assert execute(["tune", "heattest.txt"]) == 0
    assert "add --for klipper" in " ".join(capsys.readouterr().out.split())


def test_unstable_gains_are_on_the_page_and_in_strict_json():
    result = qddc(f"{OVEN} --for simple-pid --pid 40,2,0")
    given = result["given"]
    assert (result["exit"], given["stable"], given["margins"]["sensitivity"]) == (0, False, None)
    page = Path(result["report"]).read_text("utf-8")
    assert given["diagnosis"] in page and page.count("Your gains</span>") == 3
    assert "output_limits=(0, 100)" in page and "<i>" not in page and "nan" not in page


def test_a_target_that_cannot_be_served_is_a_failure_that_keeps_our_controller():
    result = qddc("tune oven.csv --outputs cold --inputs u --limits 0:100 --for klipper")
    assert (result["exit"], result["certified"], result["pid"]) == (1, True, None)
    assert "only heats" in result["reason"] and Path(result["path"]).exists()


def test_a_refused_tuning_has_no_pid():
    result = qddc(f"{OVEN} --setpoint 900 --pid 1,0,0")
    assert (result["exit"], result["pid"], result["given"]) == (1, None, None)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--for octoprint", "--for takes one of"),
        ("--pid 1,2", "--pid takes three numbers"),
        ("--pid a,b,c", "--pid"),
        ("--pid-period -1", "--pid-period must be above 0"),
        ("--pid-period 1e-9", "says nothing of a PID"),
        ("--outputs <i>y</i>,cold --inputs u,v --for isa", "one output, so --for"),
    ],
)
def test_bad_options(words, cause):
    result = qddc(f"{OVEN} {words}")
    assert result["exit"] == 2 and cause in result["reason"]


def test_a_rig_gets_gains_for_its_target():
    assert qddc("new heater")["exit"] == 0
    result = qddc("tune heater.toml --for arduino --pid 1,0.01,0")
    assert result["exit"] == 0 and "SetSampleTime" in result["pid"]["text"]
    assert result["given"]["stable"] is True
