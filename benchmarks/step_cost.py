"""What one step of the loop costs, and whether memory stays flat while it learns."""

from __future__ import annotations

import os
import tempfile
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks import harness, loop_rig
from qddc_hil.drivers.rig import Rig, Sample
from qddc_hil.runtime.run import run_loop
from qddc_hil.runtime.run_options import LearningOptions
from qddc_hil.sim.plants import bounded_noise

CHECKPOINTS = 10


class Stopwatch(Rig):
    """Times all that the host does between two reads, apart from the rig's own work.

    Its clock counts as running on, so the loop never waits for the worker. The plant is
    simulated here with no checks, since ``SimulatedRig`` would take nearly as long as the loop.
    """

    def __init__(self, steps: int) -> None:
        self.info = replace(loop_rig.INFO, realtime=True)
        self._x, self._u = np.zeros(4), np.zeros(2)
        self._bin = self.info.sensors[0].step
        self._noise = bounded_noise(np.full(4, loop_rig.NOISE), 1, extreme=False)
        self.costs = np.full(steps, np.nan)
        self.megabytes: list[float] = []
        self._count, self._began = 0, np.nan

    def read(self) -> Sample:
        self.costs[self._count] = perf_counter() - self._began
        self._count += 1
        if self._count % (len(self.costs) // CHECKPOINTS) == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            self.megabytes.append(pages * os.sysconf("SC_PAGE_SIZE") / 1e6)
        self._x = loop_rig.A.dot(self._x) + loop_rig.B.dot(self._u) + next(self._noise)
        lo = self._x // self._bin * self._bin
        sample = Sample(self._count, lo, lo + self._bin)
        self._began = perf_counter()
        return sample

    def write(self, u: np.ndarray) -> np.ndarray:
        self._u = u
        return u


def measure(quick: bool) -> harness.Result:
    proven = loop_rig.design(seed=0, samples=200, amplitude=1.0)
    cases = {
        "no learning": (2_000 if quick else 20_000, None),
        "worker busy": (20_000 if quick else 1_000_000, LearningOptions()),
    }
    data, rows = {}, []
    for name, (steps, learning) in cases.items():
        rig = Stopwatch(steps)
        with tempfile.TemporaryDirectory() as folder:
            result = run_loop(
                rig, proven.controller, steps, data=proven.data, learning=learning, output=folder
            )
            kept = [event.details["samples"] for event in result.record.events_of("plants")]
        micros = np.nanpercentile(rig.costs, [50, 99, 99.9, 100]) * 1e6
        counts = [result.steps, len(kept) - 1, result.swaps, result.violations]
        data[name] = {"micros": micros.tolist(), "megabytes": rig.megabytes, "kept": kept}
        rows.append([name, *(f"{count:,}" for count in counts), *(f"{us:,.0f}" for us in micros)])
    header = ["Case", "Steps", "Learning rounds", "Swaps", "Violations"]
    header += ["Median (µs)", "99% (µs)", "99.9% (µs)", "Worst (µs)"]
    markdown = (
        f"The host loop on {loop_rig.DESCRIPTION}. A step is everything but the rig's own work: "
        "the law with probing, the monitor with its plant set, the record's write, and any "
        "hand-over to the worker or swap. The loop runs flat out, so the worker gets a new round "
        "as soon as it finishes one.\n\n"
        f"{harness.table(header, rows)}\n\n"
        f"Resident memory of the loop's process was {rig.megabytes[0]:.1f} MB after "
        f"{steps // CHECKPOINTS:,} steps of learning and {rig.megabytes[-1]:.1f} MB after "
        f"{steps:,}. The plant set began on {kept[0]} samples, and never kept more than "
        f"{max(kept)}."
    )
    return harness.Result(data, markdown)


if __name__ == "__main__":
    harness.main(measure)
