import json
import shlex
import signal

import pytest

from qddc_hil.cli.main import execute
from qddc_hil.data.readers import read_data
from qddc_hil.errors import DeviceError
from qddc_hil.runtime.scenario import DEMO
from qddc_hil.sim.rig import SimulatedRig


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
    ],
)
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
