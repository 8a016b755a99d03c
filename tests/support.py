"""What tests in several folders share."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def require(present, what):
    """Skip without a system package, except in CI, where nothing may be missing."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def require_program(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    require(path, name)
    return path


def shared(name):
    """A file of outside data kept beside the checkout, such as rig-logs/…; skips without it."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is absent: outside data is not kept in this repository")
    return path


def qddc(*arguments, cwd):
    """Run the command in a process of its own."""
    command = [sys.executable, "-m", "qddc_hil", *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def qddc_json(*arguments, cwd):
    """Run the command with --json; return its exit code and its one strict JSON object."""
    done = qddc(*arguments, "--json", cwd=cwd)
    return done.returncode, json.loads(done.stdout, parse_constant=pytest.fail)


def require_firmware(target):
    """ESPHome's PID is compiled from its package, which `make test` fetches."""
    if target == "esphome":
        require_program("g++")
        require((ROOT / ".venv" / "esphome").is_dir(), "ESPHome (make .venv/esphome)")
