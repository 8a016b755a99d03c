"""The time and the memory of the whole `qddc tune` command, as its log grows."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import Result, main, table
from benchmarks.processes import run_qddc
from benchmarks.sensor_rigs import SIX, logged


def measure(quick: bool) -> Result:
    runs = []
    for count in (2500,) if quick else (2500, 25_000, 250_000):
        log = logged(replace(SIX["oven"], samples=count), 0)
        with tempfile.TemporaryDirectory() as folder:
            path, rows = Path(folder) / "log.csv", np.hstack([(log.lo + log.hi) / 2, log.u])
            np.savetxt(path, rows, "%.1f", ",", header="y,u", comments="")
            run = run_qddc(
                "tune", path, "--outputs", "y", "--inputs", "u", "--limits", "0:100", "--json"
            )
        runs.append((count, run.seconds, run.megabytes, run.result["accuracy"][0]))
    rows = [
        [f"{n:,}", f"{seconds:.1f}", f"{size:.0f}", f"±{promise:.2f}"]
        for n, seconds, size, promise in runs
    ]
    markdown = f"""
The whole `qddc tune LOG --outputs y --inputs u --limits 0:100` process on logs of the oven above,
with the reading of the CSV file and the writing of the page.

{table(["Samples", "Seconds", "Peak MB", "Worst case"], rows)}
"""
    return Result({"runs": runs}, markdown)


if __name__ == "__main__":
    main(measure)
