"""Data files for the command, and the time and peak memory of its whole process."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qddc_hil.data.logs.transitions import Transitions

# A child inherits its parent's peak memory, so a small process in between does the measuring.
_WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stderr=subprocess.DEVNULL)
seconds = time.perf_counter() - start
print(seconds, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
"""


@dataclass(frozen=True)
class Process:
    """One finished run of the command."""

    seconds: float
    megabytes: float
    output: str

    @property
    def result(self) -> dict[str, Any]:
        """What it printed with --json."""
        return json.loads(self.output)


def run_qddc(*arguments: object) -> Process:
    """Run the command in an empty folder, from start-up to exit."""
    command = [sys.executable, "-c", _WATCHER, sys.executable, "-m", "qddc_hil"]
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [*command, *map(str, arguments)], cwd=folder, capture_output=True, text=True, check=True
        )
    seconds, peak = map(float, done.stderr.split())
    return Process(seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024), done.stdout)


def write_csv(path: Path, **columns: np.ndarray) -> Path:
    """Write each array's columns under its name, numbered from 1."""
    names = [f"{name}{i + 1}" for name, array in columns.items() for i in range(array.shape[1])]
    table = np.hstack(list(columns.values()))
    np.savetxt(path, table, fmt="%.17g", delimiter=",", header=",".join(names), comments="")
    return path


def write_table(path: Path, data: Transitions) -> Path:
    """Write a transition table."""
    return write_csv(path, x=data.x, u=data.u, lo=data.lo, hi=data.hi)
