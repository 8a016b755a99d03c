"""Time and memory against the number of samples, and the time to start the command."""

from __future__ import annotations

import statistics
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import Result, main, table
from benchmarks.processes import run_qddc, write_csv, write_table
from qddc_hil.sim.examples import minij, paper_data

RESOLUTION = 0.05


def trajectory(A: np.ndarray, B: np.ndarray, steps: int, seed: int) -> tuple[np.ndarray, ...]:
    """Return rounded readings and inputs of a minij plant, held by feedback and shaken."""
    u = np.random.default_rng(seed).uniform(-10, 10, (steps, B.shape[1]))
    x = np.zeros((steps + 1, len(A)))
    for k in range(steps):
        u[k] -= 0.5 * x[k, : B.shape[1]]
        x[k + 1] = A @ x[k] + B @ u[k]
    return np.round(x[:-1] / RESOLUTION) * RESOLUTION, u


def _table(path: Path, count: int) -> list:
    return [write_table(path, paper_data(*minij(5, 3), count))]


def _time_log(path: Path, count: int) -> list:
    x, u = trajectory(*minij(5, 3), count + 1, 0)
    columns = ["--states", "x1,x2,x3,x4,x5", "--inputs", "u1,u2,u3"]
    return [write_csv(path, x=x, u=u), *columns, "--resolution", RESOLUTION]


def measure(quick: bool) -> Result:
    counts = (300, 3000) if quick else (1000, 10_000, 100_000)
    runs = []
    for kind, write in (("transition table", _table), ("time log", _time_log)):
        for count in counts:
            with tempfile.TemporaryDirectory() as folder:
                source = write(Path(folder) / "data.csv", count)
                run = run_qddc("synth", *source, "--rho", 0.8, "--mode", "ess", "--json")
            figures = {"seconds": run.seconds, "megabytes": run.megabytes}
            runs.append({"kind": kind, "samples": count, "rate": run.result["rate"], **figures})
    start = statistics.median(run_qddc("--help").seconds for _ in range(3 if quick else 9))
    rows = [
        [
            r["kind"],
            f"{r['samples']:,}",
            f"{r['seconds']:.2f}",
            f"{r['megabytes']:.0f}",
            f"{r['rate']:.4f}",
        ]
        for r in runs
    ]
    markdown = f"""
The whole `qddc synth FILE --rho 0.8 --mode ess` process on the 5×3 `minij` plant, reading the CSV
file included. The time log is one trajectory read at a resolution of {RESOLUTION}.

{table(["Data", "Samples", "Seconds", "Peak MB", "Rate"], rows)}

`qddc --help` answers in {start:.2f} s (median).
"""
    return Result({"runs": runs, "help_seconds": start}, markdown)


if __name__ == "__main__":
    main(measure)
