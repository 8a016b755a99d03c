"""However qddc run ends, the rig is safe and the user is told the truth."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from qddc_hil.cli.main import execute
from qddc_hil.cli.run import in_words
from qddc_hil.controllers.controller import Controller
from qddc_hil.files import GrowingFile
from qddc_hil.report.plots import run_plots
from qddc_hil.runtime.records.record import EVENTS, HEADER, STEPS, load_record
from qddc_hil.runtime.run import run_scenario
from qddc_hil.sim.rig import SimulatedRig
from tests.full_disk import full_disk

SCENARIO = """
version = 1
name = "line"
dt = 0.1
state = [{name = "x", range = [-4, 4], bits = 12, setpoint = 0, operating_range = 1, start = 0.5}]
input = [{name = "u", limits = [-2, 2], operating = 0}]
plant = {model = "discrete", A = [[1.1]], B = [[1]], noise = 0.005}
collect = {steps = 40, amplitude = 0.3, gain = [[-0.7]]}
controller = {rho = 0.8, noise = 0.005}
run = {steps = 200}
"""


@pytest.fixture(scope="module")
def arguments(tmp_path_factory):
    folder = tmp_path_factory.mktemp("endings")
    (folder / "line.toml").write_text(SCENARIO)
    law = run_scenario(folder / "line.toml", output=folder / "first").path / "controllers/0.json"
    return ["run", str(folder / "line.toml"), "--controller", str(law), "-o", "record"]


@pytest.fixture(autouse=True)
def stops(tmp_path, monkeypatch):
    """The steps at which the rig was made safe."""
    found = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(SimulatedRig, "safe", lambda rig: found.append(rig.plant.steps))
    monkeypatch.setattr(run_plots, "plot_run", lambda record, path: None)
    return found


@pytest.fixture
def run(arguments, capsys):
    return lambda: (execute([*arguments, "--json"]), json.loads(capsys.readouterr().out))


def signal_after_20_steps(monkeypatch, number):
    read = SimulatedRig.read

    def signalled(rig):
        if rig.plant.steps == 19:
            signal.raise_signal(number)
        return read(rig)

    monkeypatch.setattr(SimulatedRig, "read", signalled)


@pytest.mark.usefixtures("terminal_signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_ends_a_run_as_ctrl_c_does_even_if_it_is_echoed(run, stops, monkeypatch, name):
    def safe(rig):
        signal.raise_signal(signal.SIGHUP)
        stops.append(rig.plant.steps)

    before = signal.getsignal(signal.Signals[name])
    monkeypatch.setattr(SimulatedRig, "safe", safe)
    signal_after_20_steps(monkeypatch, signal.Signals[name])
    assert run()[0] == 130 and stops[0] == 19
    summary = load_record("record").summary
    assert [summary[k] for k in ("complete", "certified", "reason")] == [True, False, "interrupted"]
    assert signal.getsignal(signal.Signals[name]) is before


@pytest.mark.usefixtures("terminal_signals")
def test_under_nohup_a_run_goes_on(run, monkeypatch):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal_after_20_steps(monkeypatch, signal.SIGHUP)
    code, result = run()
    assert (code, result["steps"]) == (0, 200)


HANG_UP = """
import fcntl, os, signal, sys, termios
from qddc_hil.cli.main import main
from qddc_hil.sim.rig import SimulatedRig

signal.signal(signal.SIGHUP, signal.SIG_DFL)
window, terminal = os.openpty()
fcntl.ioctl(terminal, termios.TIOCSCTTY, 0)
os.dup2(terminal, 1)
os.dup2(terminal, 2)
sys.stdout, sys.stderr = open(1, "w"), open(2, "w")
read = SimulatedRig.read

def closing(rig):
    if rig.plant.steps == 19:
        os.close(window)
    return read(rig)

SimulatedRig.read = closing
main()
"""


def test_a_closed_terminal_ends_a_run_in_order(arguments):
    command = [sys.executable, "-c", HANG_UP, *arguments, "--json"]
    environment = {**os.environ, "TERM": "xterm"}
    done = subprocess.run(command, env=environment, start_new_session=True, check=False)
    assert done.returncode == 130
    assert load_record("record").summary["reason"] == "interrupted"


@pytest.mark.parametrize(("name", "short_by"), [(STEPS, 1), (STEPS, 9000), ("0.json", 1)])
def test_a_full_disk_ends_a_run_safe_and_not_certified(run, stops, name, short_by):
    assert run()[0] == 0
    size = next(Path("record").rename("whole").rglob(name)).stat().st_size
    stops.clear()
    with full_disk(size - short_by):
        code, result = run()
    assert code == 2 and f"{name}: File too large" in result["reason"]
    record = load_record("record")
    assert not record.summary["certified"] and record.summary["reason"] == result["reason"]
    assert stops[0] == len(record.steps)


@pytest.mark.parametrize("kind", ["deploy", "end"])
def test_a_lost_event_is_never_a_certified_run(run, stops, monkeypatch, kind):
    append = GrowingFile.append

    def failing(file, entry):
        if f'"kind": "{kind}"'.encode() not in entry:
            return append(file, entry)
        with full_disk(file.path.stat().st_size + 10):
            return append(file, entry)

    monkeypatch.setattr(GrowingFile, "append", failing)
    code, result = run()
    assert code == 2 and EVENTS in result["reason"] and stops
    assert not load_record("record").summary["certified"]


def test_a_record_that_could_not_begin_does_not_block_the_retry(run):
    with full_disk(10):
        code, result = run()
    assert code == 2 and HEADER in result["reason"]
    assert run()[0] == 0


def test_a_plot_that_fails_does_not_lose_the_result(run, monkeypatch):
    monkeypatch.setattr(run_plots, "plot_run", lambda record, path: 1 / 0)
    code, result = run()
    assert (code, result["certified"], result["plot"]) == (0, True, None)


def test_warnings_and_excesses_reach_the_closing_verdict(run, monkeypatch):
    monkeypatch.setattr(Controller, "warnings", ("It is too wide.",))
    result = run()[1]
    assert result["warnings"] == ["It is too wide."]
    assert in_words(result).startswith("CERTIFIED at the end, but with 1 warning:\n  It is too")
    assert "exceeded" not in in_words(result)
    assert "2 steps exceeded the estimated noise bound" in in_words(result | {"excesses": 2})
