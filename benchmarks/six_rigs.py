"""Six rigs with one sensor, as they are and with their parameters varied."""

from __future__ import annotations

import numpy as np

import qddc_hil as qddc
from benchmarks import harness
from benchmarks.sensor_rigs import SIX, logged, tried

VARIANTS = 4


def trial(task: tuple[str, int]) -> dict[str, float] | None:
    """Tune one rig from its log, and run it on its true plant. Seed 0 is the rig as it is."""
    name, seed = task
    rig = SIX[name].varied(np.random.default_rng([seed, 6]), 0.2 if seed else 0.0)
    try:
        tuning = qddc.tune(
            logged(rig, seed), limits=rig.limits, bits=10, setpoint=rig.setpoint, range=rig.step
        )
    except qddc.Refusal:
        return None
    outcome = tried(rig, tuning.controller, rig.step, seed)
    return {
        "promise": tuning.controller.accuracy[0],
        "expected": tuning.expected[0],
        **vars(outcome),
    }


def measure(quick: bool) -> harness.Result:
    count = 1 if quick else 1 + VARIANTS
    with harness.executor() as executor:
        found = list(executor.map(trial, [(name, seed) for name in SIX for seed in range(count)]))
    rows = []
    for index, (name, rig) in enumerate(SIX.items()):
        own, *varied = found[index * count : (index + 1) * count]
        figures = ["refused"] * 4
        if own is not None:
            figures = [f"±{own['promise']:.3g}", f"{own['expected']:.2g}", f"{own['error']:.2g}"]
            figures.append(f"{rig.step:g} in {own['settling']:.3g} s")
        held = [each for each in varied if each]
        kept = sum(each["error"] <= each["promise"] for each in held)
        rows.append([name, *figures, f"{len(held)} of {len(varied)}", f"{kept} of {len(held)}"])
    header = ["Rig", "Worst case", "Expected", "Seen", "Step, and time to a tenth of it"]
    header += ["Varied: certified", "Varied: worst case kept"]
    markdown = f"""
Each rig of `benchmarks/sensor_rigs.py` is logged for 1,500 to 2,500 samples of random steps, the
last three under a rough P or PD loop, with Gaussian scatter of half its resolution. `tune` gets the
limits, 10 bits, the setpoint, and the step as its range. The controller then runs on the true plant
through that step and a load; "seen" is its largest error once settled. The varied rigs have each
coefficient and the dead time off by up to 20%.

{harness.table(header, rows)}
"""
    return harness.Result({"trials": found}, markdown)


if __name__ == "__main__":
    harness.main(measure)
