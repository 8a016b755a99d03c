import json
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from qddc_hil.cli.main import execute
from qddc_hil.data.reading.readers import read_data
from qddc_hil.errors import DeviceError
from qddc_hil.runtime.scenario.scenario import DEMO
from qddc_hil.sim.rig import SimulatedRig
from tests.full_disk import full_disk


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(capsys, *arguments):
    code = execute(["collect", *map(str, arguments), "--json"])
    return code, json.loads(capsys.readouterr().out)


def test_the_command_that_it_suggests_certifies_its_data(capsys):
    assert execute(["collect", str(DEMO)]) == 0
    _, *arguments = shlex.split(capsys.readouterr().out.partition("Next: ")[2])
    assert execute([*arguments, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["certified"]


def test_earlier_data_are_never_overwritten(capsys, tmp_path):
    (tmp_path / "demo-data.csv").write_text("mine")
    assert run(capsys, DEMO)[1]["path"] == "demo-data-2.csv"
    assert run(capsys, DEMO, "-o", "demo-data.csv")[0] == 2
    assert (tmp_path / "demo-data.csv").read_text() == "mine"


def unplug():
    raise DeviceError("the cable came out")


@pytest.mark.parametrize(
    ("mishap", "exit_code", "reason"),
    [
        (unplug, 3, "the cable came out"),
        (lambda: signal.default_int_handler(signal.SIGINT, None), 130, "interrupted"),
        (lambda: signal.raise_signal(signal.SIGTERM), 130, "interrupted"),
        (lambda: signal.raise_signal(signal.SIGHUP), 130, "interrupted"),
    ],
)
@pytest.mark.usefixtures("terminal_signals")
def test_a_mishap_keeps_the_samples_so_far(capsys, monkeypatch, mishap, exit_code, reason):
    read = SimulatedRig.read
    monkeypatch.setattr(
        SimulatedRig, "read", lambda rig: mishap() if rig.plant.steps == 29 else read(rig)
    )
    code, result = run(capsys, DEMO)
    assert (code, result["reason"], result["complete"]) == (exit_code, reason, False)
    assert result["samples"] == len(read_data(result["path"])) + 1 == 30


def test_a_state_limit_keeps_the_samples_so_far(capsys, tmp_path):
    (tmp_path / "loose.toml").write_text(DEMO.read_text().replace("gain =", "# gain ="))
    code, result = run(capsys, "loose.toml")
    assert code == 1 and "not within its limits" in result["reason"]
    assert len(read_data(result["path"])) == result["samples"] - 1 > 1


KILLED = """
import os, signal, sys
from qddc_hil.cli.main import main
from qddc_hil.sim.rig import SimulatedRig

read = SimulatedRig.read
SimulatedRig.read = lambda rig: (
    os.kill(os.getpid(), signal.SIGKILL) if rig.plant.steps == 29 else read(rig)
)
main()
"""


@pytest.mark.parametrize("name", ["log.csv", "log.npz"])
def test_a_kill_keeps_the_samples_so_far(capsys, name):
    done = subprocess.run([sys.executable, "-c", KILLED, "collect", DEMO, "-o", name], check=False)
    assert done.returncode == -signal.SIGKILL
    run(capsys, DEMO, "-o", "whole.npz")
    assert "time" in np.load("whole.npz")
    kept, whole = read_data(name), read_data("whole.npz")
    assert len(kept) == 29
    assert np.array_equal(kept.hi, whole.hi[:29]) and np.array_equal(kept.u, whole.u[:29])


@pytest.mark.parametrize("name", ["log.csv", "log.npz"])
def test_a_full_disk_stops_the_rig_and_names_the_file(capsys, monkeypatch, name):
    stops = []
    monkeypatch.setattr(SimulatedRig, "safe", lambda rig: stops.append(rig.plant.steps))
    with full_disk(2000):
        code, result = run(capsys, DEMO, "-o", name)
    assert (code, result["reason"]) == (2, f"cannot write {name}: File too large")
    assert stops == [result["samples"]]
    assert len(read_data(name)) == result["samples"] - 1 > 1
    assert list(Path().iterdir()) == [Path(name)]


def test_a_disk_that_is_full_already_is_found_before_the_rig_moves(capsys, monkeypatch):
    monkeypatch.setattr(SimulatedRig, "open", lambda rig: pytest.fail("the rig was opened"))
    with full_disk(50):
        code, result = run(capsys, DEMO)
    assert code == 2 and "cannot write demo-data.csv" in result["reason"]
    assert not list(Path().iterdir())


def test_an_empty_leftover_does_not_block_the_retry(capsys):
    for arguments in ([], ["-o", "demo-data.csv"]):
        Path("demo-data.csv").write_bytes(b"")
        code, result = run(capsys, DEMO, *arguments)
        assert (code, result["path"]) == (0, "demo-data.csv")


@pytest.mark.parametrize("last_input", [b"-1.25e-05", b"nan"])
def test_a_last_line_cut_anywhere_gives_no_wrong_number(capsys, last_input):
    run(capsys, DEMO)
    lines = Path("demo-data.csv").read_bytes().splitlines(keepends=True)
    start, last = b"".join(lines[:8]), lines[8].rpartition(b",")[0] + b"," + last_input + b"\n"
    Path("cut.csv").write_bytes(start + last)
    whole = read_data("cut.csv")
    for length in range(len(last)):
        Path("cut.csv").write_bytes(start + last[:length])
        cut = read_data("cut.csv")
        assert len(cut) >= len(whole) - 1
        for field in ("x", "u", "lo", "hi"):
            assert np.array_equal(getattr(cut, field), getattr(whole, field)[: len(cut)])
