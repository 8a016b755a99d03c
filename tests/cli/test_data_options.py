"""The data options, as the commands take them."""

import json

import numpy as np
import pytest

from qddc_hil.cli.main import execute
from qddc_hil.data.formats.stored import save_log
from qddc_hil.data.logs.log import Log

LOG = ["log.csv", "--states", '"level, left"', "--inputs", "pump", "--resolution", "0.01"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Work beside a log of x⁺ = 0.9x + 0.5u + 1 + w, whose pump acts one row late."""
    rng = np.random.default_rng(0)
    u, x = rng.uniform(-1, 1, 200), np.full(200, 10.0)
    for k in range(1, 199):
        x[k + 1] = 0.9 * x[k] + 0.5 * u[k - 1] + 1 + rng.uniform(-0.02, 0.02)
    monkeypatch.chdir(tmp_path)
    table = np.c_[np.arange(200), x.round(2), u]
    np.savetxt("log.csv", table, delimiter=",", header='time,"level, left",pump', comments="")
    acted = Log.from_readings(x[1:].round(2), u[:-1], resolution=0.01)
    save_log(acted, "ours.csv", noise=0.02, offset=True)

    def command(*arguments):
        code = execute([*arguments, "--json"])
        printed = capsys.readouterr()
        return code, json.loads(printed.out), printed.err

    return command


def test_verify_starts_from_the_stored_assumptions_and_options_override_them(run):
    options = ["--noise", "auto", "--offset", "--delay", "--prior", "*:pump=0:"]
    code, made, printed = run("synth", *LOG, *options, "--rho", "0.9", "-o", "c.json")
    assert code == 0
    assert "estimate" in printed
    code, checked, _ = run("verify", "c.json", "log.csv")
    assert (code, checked["K"], checked["noise_estimated"]) == (0, made["K"], True)
    for override in (["--noise", "0"], ["--no-offset"], ["--prior", "*:pump=:0"]):
        assert run("verify", "c.json", "log.csv", *override)[1]["refusal"] == "contradictory"


def test_a_log_with_an_undeclared_delay_is_contradictory(run):
    code, result, _ = run("synth", *LOG, "--noise", "0.02", "--offset", "--rho", "0.9")
    assert (code, result["refusal"]) == (1, "contradictory")
    assert "from log.csv, lines" in result["reason"]


def test_our_own_file_suggests_its_noise_and_offset(run):
    assert run("synth", "ours.csv", "--rho", "0.9")[0] == 0
    assert run("synth", "ours.csv", "--rho", "0.9", "--noise", "0")[0] == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "give DATA, or --model"),
        (["log.csv", "--model", "m.json"], "not both"),
        (["--model", "m.json", "--stride", "2"], "--stride applies to DATA"),
        (["absent.csv"], "absent.csv"),
        ([*LOG, "--noise", "loud"], "'loud' is not one"),
        ([*LOG, "--saturation", "5"], "LOW:HIGH"),
        ([*LOG, "--prior", "pump>0"], "STATE:COLUMN"),
        ([*LOG, "--time", "clock"], "no column 'clock'"),
    ],
)
def test_bad_options_exit_with_2_and_the_cause(run, arguments, cause):
    code, result, _ = run("synth", *arguments, "--rho", "0.9")
    assert code == 2
    assert cause in result["reason"]
