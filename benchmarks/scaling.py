"""Exact synthesis from 5 × 3 to 20 × 10, beside the paper's sign LP."""

from __future__ import annotations

import statistics
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.dense_plants import dense_plant
from benchmarks.harness import Result, figure_path, main, table
from benchmarks.paper_time import sign_lp_seconds
from benchmarks.processes import run_qddc, write_table
from qddc_hil.sim.examples import minij, paper_data
from qddc_hil.synthesis.api import synthesize

RHO = 0.8
TIME_LIMIT = 90
FAMILIES = {"minij": lambda n, m, _: minij(n, m), "dense": dense_plant}


@dataclass(frozen=True)
class Size:
    """One row of the table."""

    n: int
    m: int
    samples: int
    gap: float
    seeds: int

    @property
    def name(self) -> str:
        return f"{self.n}×{self.m}"


SIZES = [
    Size(5, 3, 350, 1e-4, 8),
    Size(8, 5, 700, 1e-4, 8),
    Size(14, 7, 2000, 1e-3, 5),
    Size(20, 10, 4000, 1e-2, 3),
]


def _data(size: Size, family: str, seed: int):
    return paper_data(*FAMILIES[family](size.n, size.m, seed), size.samples, seed=seed)


def _whole_process(size: Size, family: str, seed: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        path = write_table(Path(folder) / "table.csv", _data(size, family, seed))
        options = ["--rho", RHO, "--mode", "ess", "--gap", size.gap, "--time-limit", TIME_LIMIT]
        run = run_qddc("synth", path, *options, "--json")
    rate, lower = run.result["rate"], run.result["rate_lower"]
    closed = run.result["certified"] and rate - lower <= size.gap
    return {"seconds": run.seconds, "megabytes": run.megabytes, "rate": rate, "closed": closed}


def _in_process(size: Size, family: str, seed: int) -> dict:
    data, start = _data(size, family, seed), time.perf_counter()
    controller = synthesize(data, RHO, mode="ess", gap=size.gap)
    seconds, closed = (
        time.perf_counter() - start,
        controller.rate - controller.rate_lower <= size.gap,
    )
    return {"seconds": seconds, "megabytes": None, "rate": controller.rate, "closed": closed}


def _row(label: str, size: Size, family: str, runs: list[dict]) -> list:
    seconds = [run["seconds"] for run in runs]
    closed = sum(run["closed"] for run in runs)
    return [
        label,
        family,
        size.samples,
        f"{size.gap:g}",
        f"{closed} of {len(runs)}",
        f"{statistics.median(seconds):.2f}",
        f"{max(seconds):.2f}",
        "" if runs[0]["megabytes"] is None else f"{max(run['megabytes'] for run in runs):.0f}",
    ]


def _plot(sizes: list[Size], runs: dict, t0: float | None, quick: bool) -> None:
    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    states = [size.n for size in sizes]
    for family in FAMILIES:
        seconds = [[run["seconds"] for run in runs[family][size.name]] for size in sizes]
        (line,) = axes.plot(states, list(map(statistics.median, seconds)), label=f"exact, {family}")
        for n, each in zip(states, seconds, strict=True):
            axes.plot([n] * len(each), each, ".", color=line.get_color())
    if t0 is not None:
        axes.plot([5], [t0], "k*", markersize=11, label="the paper's sign LP")
    axes.set_xticks(states, [size.name for size in sizes])
    axes.set(yscale="log", xlabel="states × inputs", ylabel="seconds, whole process")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(figure_path("scaling.png", quick), dpi=120)


def measure(quick: bool) -> Result:
    sizes, t0 = (SIZES[:2], None) if quick else (SIZES, sign_lp_seconds())
    _in_process(SIZES[0], "minij", 0)  # imports are not part of the time in process
    runs: dict = {family: {} for family in FAMILIES}
    rows = []
    for size in sizes:
        ways = [(size.name, _whole_process)]
        if size is SIZES[0]:
            ways.append((f"{size.name}, in process", _in_process))
        for label, run in ways:
            for family in FAMILIES:
                seeds = range(30, 30 + (1 if quick else size.seeds))
                runs[family][label] = found = [run(size, family, seed) for seed in seeds]
                rows.append(_row(label, size, family, found))
    _plot(sizes, runs, t0, quick)
    header = ["Size", "Plants", "Samples", "Gap", "Gap closed", "Median, s", "Slowest, s"]
    header += ["Peak MB"]
    markdown = f"""
The whole `qddc synth TABLE --rho {RHO} --mode ess --gap GAP` process, on the paper's data recipe
with seeds from 30 on. "In process" is `synthesize` on data in memory. The solver alone, on the
paper's sign LP for the 5×3 example in mode `ss`, takes
{"unknown" if t0 is None else f"{t0:.0f} s"}.

{table(header, rows)}

![Time against size](figures/scaling.png)
"""
    return Result({"t0": t0, "sizes": list(map(asdict, sizes)), "runs": runs}, markdown)


if __name__ == "__main__":
    main(measure)
