"""Re-synthesis after 10% more data: warm from the last solve, against starting over."""

from __future__ import annotations

import time
from dataclasses import replace

from benchmarks.dense_plants import dense_plant
from benchmarks.harness import Result, main, table
from benchmarks.samples import RESOLUTION, trajectory
from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.sim.examples import minij, paper_data
from qddc_hil.synthesis.plants.from_data import narrowed, plant_set
from qddc_hil.synthesis.rate.exact import minimize_rate
from qddc_hil.synthesis.rate.level_method import Memory
from qddc_hil.synthesis.stop import Stop

RHO = 0.8


def _part(data: Transitions, rows: slice) -> Transitions:
    arrays = {name: getattr(data, name)[rows] for name in ("x", "u", "lo", "hi", "radius")}
    return replace(data, **arrays)


def _log(n: int, m: int, samples: int) -> Transitions:
    x, u = trajectory(*minij(n, m), samples + 1, 0)
    return Log.from_readings(x, u, resolution=RESOLUTION).transitions()


def _compare(data: Transitions, gap: float) -> dict:
    split, memory, stop = round(len(data) / 1.1), Memory(), Stop(gap)
    before = plant_set(_part(data, slice(split)))
    minimize_rate(before, RHO, free_v=True, stop=stop, memory=memory)
    start = time.perf_counter()
    cold = minimize_rate(plant_set(data), RHO, free_v=True, stop=stop)
    middle = time.perf_counter()
    after = narrowed(before, _part(data, slice(split, None)))
    warm = minimize_rate(after, RHO, free_v=True, stop=stop, memory=memory)
    seconds = {"cold": middle - start, "warm": time.perf_counter() - middle}
    return {"samples": split, "gap": gap, **seconds, "difference": abs(warm.rate - cold.rate)}


def measure(quick: bool) -> Result:
    cases = [
        ("minij 5×3, table", lambda: paper_data(*minij(5, 3), 385), 1e-4),
        ("minij 4×2, time log", lambda: _log(4, 2, 550), 1e-4),
        ("minij 4×2, time log", lambda: _log(4, 2, 5500), 1e-4),
        ("minij 4×2, time log", lambda: _log(4, 2, 110_000), 1e-4),
        ("minij 8×5, table", lambda: paper_data(*minij(8, 5), 770), 1e-4),
        ("dense 8×5, table", lambda: paper_data(*dense_plant(8, 5, 30), 770), 1e-4),
        ("minij 14×7, table", lambda: paper_data(*minij(14, 7), 2200), 1e-3),
        ("dense 14×7, table", lambda: paper_data(*dense_plant(14, 7, 30), 2200), 1e-3),
    ]
    runs = [
        {"case": name, **_compare(data(), gap)} for name, data, gap in cases[: 2 if quick else None]
    ]
    rows = [
        [
            run["case"],
            f"{run['samples']:,}",
            f"{run['cold']:.2f}",
            f"{run['warm']:.2f}",
            f"{run['cold'] / run['warm']:.1f}",
            f"{run['difference']:.0e}",
            f"{run['gap']:.0e}",
        ]
        for run in runs
    ]
    header = ["Plant and data", "Samples before", "Cold, s", "Warm, s", "Times faster"]
    markdown = f"""
The least `ess` rate at ρ = {RHO} after 10% more samples. Cold builds the plant set from all of them
and solves. Warm cuts the earlier set with the new samples, and solves from the earlier cuts.

{table([*header, "Rates differ by", "Gap"], rows)}
"""
    return Result({"runs": runs}, markdown)


if __name__ == "__main__":
    main(measure)
