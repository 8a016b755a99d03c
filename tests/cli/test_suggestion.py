"""With no columns named, ``tune`` lists them and suggests a command."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest

from qddc_hil.cli.main import execute
from tests.cli.workbench import qddc

POWER = np.repeat(np.random.default_rng(0).integers(0, 256, 30), 8)
TEMP = np.round(20 + np.convolve(POWER, 0.03 * 0.9 ** np.arange(240))[:240] - 0.03 * POWER, 1)
ROWS = list(zip(range(240), TEMP, POWER, strict=True))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def suggested(top, line, words=""):
    Path("log").write_text(top + "".join(line.format(*row) + "\n" for row in ROWS))
    result = qddc(f"tune log {words}")
    assert result["exit"] == 2
    return result


@pytest.mark.parametrize(
    ("top", "line", "options"),
    [
        ("time,a,b\n", "{0},{2},{1}", "--outputs b --inputs a"),
        (
            "Oven, run 3\n\nt;setpoint;pv;op\ns;C;C;%\n",
            "{0};{0};{1};{2}",
            "--outputs pv --inputs op",
        ),
        ("", "{0} {1} {2}", "--outputs 2 --inputs 3"),
        ("", "Input:{1} Output:{2}", "--outputs Input --inputs Output"),
        (
            "",
            '{{"time": {0}, "temp": {1}, "pwm": {2}, "mode": "x"}}',
            "--outputs temp --inputs pwm",
        ),
        ("time,name,value\n", "{0},temp,{1}\n{0},pwm,{2}", "--outputs temp --inputs pwm"),
    ],
)
def test_the_columns_are_guessed_in_each_format(top, line, options):
    result = suggested(top, line)
    assert f"{options} --limits 0:255" in result["suggestion"]
    assert f"{TEMP.min():g} to {TEMP.max():g}" in result["reason"]


def test_the_suggestion_runs_as_it_is_pasted(capsys):
    result = suggested('time,"oven, top (C)",heater pwm\n', "{},{},{}", "--speed gentle")
    assert execute(shlex.split(result["suggestion"])[1:]) == 0
    assert json.loads(capsys.readouterr().out)["certified"]


def test_what_was_typed_is_kept():
    result = suggested("time,y,z,u\n", "{0},{1},{1},{2}", "--outputs z --limits 0:300")
    assert result["suggestion"] == "qddc tune log --outputs z --limits 0:300 --json --inputs u"


def test_a_step_test_is_recognized():
    assert suggested("time,y,pwm\n", "{},{},80")["suggestion"].endswith("0:100 --before 0")
    result = suggested("time,y\n", "{},{}")
    assert result["suggestion"] is None and "--step 0:100@20" in result["reason"]
    result = suggested("time,y\n", "{},{}", "--step 0:1@5")
    assert result["suggestion"].endswith("--outputs y --limits 0:1")
