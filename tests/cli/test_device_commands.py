import json
import subprocess
import sys
import tomllib
from itertools import islice

import pytest

from qddc_hil.cli.main import execute
from tests.drivers.bench import need
from tests.support import ROOT


def run(capsys, *arguments):
    code = execute([*map(str, arguments), "--json"])
    return code, json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(("kind", "name"), [("mqtt", "virtual"), ("uno", "uno")])
def test_probe_finds_what_device_serves(kind, name, capsys):
    need(kind)
    scenario = ROOT / "scenarios" / "serial_servo.toml"
    command = [sys.executable, "-m", "qddc_hil", "device", scenario, "--kind", kind, "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as device:
        try:
            rig = tomllib.loads("".join(islice(device.stderr, 2, 5)))["rig"]
            address = rig.get("port") or rig["broker"]
            code, found = run(capsys, "probe", address, "--pings", 5)
        finally:
            device.terminate()
        assert json.loads(device.communicate(timeout=60)[0])["address"] == address
    assert (device.returncode, code) == (0, 0)
    assert (found["name"], found["sensor_bits"], found["safe_codes"]) == (name, [10, 10], [128])
    assert 0 < found["round_trip"] <= found["round_trip_max"]
    assert found["jitter"] > 0


def test_listing_opens_no_port(capsys, monkeypatch):
    from serial.tools.list_ports_common import ListPortInfo

    monkeypatch.setattr("serial.Serial.open", pytest.fail)
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: [ListPortInfo("COM7")])
    assert run(capsys, "probe") == (0, {"ports": [{"port": "COM7", "description": "n/a"}]})


def test_exit_codes(capsys, tmp_path):
    (tmp_path / "file").write_text("mine")
    assert run(capsys, "probe", tmp_path / "absent")[0] == 3
    assert run(capsys, "probe", tmp_path / "file")[0] == 3
    assert (tmp_path / "file").read_text() == "mine"
    assert run(capsys, "probe", "nonsense://x")[0] == 2
    assert run(capsys, "probe", "loop://", "--pings", 0)[0] == 2
    assert run(capsys, "device", ROOT / "scenarios" / "servo.toml", "--loss", 2)[0] == 2
