"""How closely `synthesize` keeps to its time limit, at sizes where single steps are long."""

from __future__ import annotations

import time

import qddc_hil as qddc
from benchmarks import harness
from benchmarks.dense_plants import dense_plant
from qddc_hil.sim.examples import paper_data

# States, inputs, samples (none for a known plant), the limit in seconds, and the other arguments.
CASES = (
    (14, 7, 2000, 5, {"mode": "ess"}),
    (20, 10, 1000, 6, {"mode": "auto", "rate": 0.95}),
    (40, 20, 4000, 5, {"mode": "auto"}),
    (40, 20, 0, 5, {"mode": "ess"}),
    (40, 20, 0, 5, {"setup": qddc.Setup(actuators=[qddc.Actuator(-9, 9)], operating_range=0.1)}),
    (40, 20, 0, 5, {"mode": "ess", "rate": 0.9}),
    (20, 10, 0, 5, {"mode": "response"}),
    (40, 20, 0, 5, {"mode": "response"}),
)


def timed(n: int, m: int, samples: int, limit: float, options: dict) -> dict:
    """Synthesize once, from data in memory."""
    plant = dense_plant(n, m, 30)
    source = paper_data(*plant, samples, seed=30) if samples else plant
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        outcome = f"rate {qddc.synthesize(source, 0.8, time_limit=limit, **options).rate:.3f}"
    except qddc.Refusal as refusal:
        outcome = f"refused: {refusal.kind}"
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return {"seconds": wall, "cpu": cpu, "outcome": outcome}


def measure(quick: bool) -> harness.Result:
    cases = CASES[:1] if quick else CASES
    runs = [timed(*case) for case in cases]
    rows = [
        [
            *(f"{n}×{m}", samples or "known plant"),
            options.get("mode", "auto")
            + ", at a rate" * ("rate" in options)
            + ", with limits" * ("setup" in options),
            *(limit, f"{run['seconds']:.2f}", f"{run['cpu']:.2f}", run["outcome"]),
        ]
        for (n, m, samples, limit, options), run in zip(cases, runs, strict=True)
    ]
    header = ["Size", "Samples", "Mode", "Limit, s", "Took, s", "CPU, s", "Result"]
    worst = max(run["seconds"] / case[3] for case, run in zip(cases, runs, strict=True))
    markdown = (
        "`synthesize` with a time limit on dense random plants, building the plant set included."
        f"\n\n{harness.table(header, rows)}\n\nThe longest took {worst:.0%} of its limit."
    )
    return harness.Result({"runs": runs}, markdown)


if __name__ == "__main__":
    harness.main(measure)
