"""A real signal stops a command in a process of its own, which still tells how the run went."""

import json
import signal
import subprocess
import sys
import time

import pytest

from tests.cli.test_run_endings import SCENARIO
from tests.support import ROOT

RUN_KEYS = {"certified", "reason", "steps", "violations", "swaps", "rates", "warnings", "record"}


def stopped(folder, words, number, after):
    """Send the signal once the record has an event of the kind ``after``."""
    command = [sys.executable, "-m", "qddc_hil", *words]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=folder, text=True, **pipes) as child:
        try:
            deadline, mark = time.monotonic() + 120, f'"kind": "{after}"'
            while not any(mark in it.read_text() for it in folder.glob("runs/*/events.jsonl")):
                assert time.monotonic() < deadline and child.poll() is None
                time.sleep(0.01)
            child.send_signal(number)
            out, errors = child.communicate(timeout=120)
        finally:
            child.kill()
    assert child.returncode == 130 and "Traceback" not in errors
    return out


@pytest.mark.usefixtures("terminal_signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_run_prints_its_summary(tmp_path, name):
    (tmp_path / "line.toml").write_text(SCENARIO.replace("steps = 200", "steps = 1000000"))
    out = stopped(tmp_path, ["run", "line.toml"], signal.Signals[name], "deploy")
    assert "NOT CERTIFIED: interrupted\nSteps " in out and "run.png" in out


@pytest.mark.usefixtures("terminal_signals")
@pytest.mark.parametrize(
    ("words", "after", "laws"), [(["tune", "oven.toml"], "deploy", 1), (["demo"], "phase", 0)]
)
def test_the_json_is_one_object_with_the_keys_of_a_run(tmp_path, words, after, laws):
    text = (ROOT / "scenarios" / "oven.toml").read_text("utf-8")
    (tmp_path / "oven.toml").write_text(f"{text}[run]\nsteps = 1000000\n", "utf-8")
    found = json.loads(stopped(tmp_path, [*words, "--json"], signal.SIGTERM, after))
    assert found.keys() >= RUN_KEYS and len(found["rates"]) == laws
    assert (found["certified"], found["reason"]) == (False, "interrupted")
    assert ("accuracy" in found) == (words[0] == "tune")
