"""Random rigs, end to end: is any certificate false, or any alarm?"""

from __future__ import annotations

from collections import Counter
from concurrent.futures import Executor

import numpy as np

from benchmarks import harness
from benchmarks.random_rigs import Trial, trial

RIGS = 1000


def campaign(count: int, executor: Executor) -> list[Trial]:
    """Run the rigs of seeds 0 to ``count`` − 1 on any executor."""
    return list(executor.map(trial, range(count)))


def measure(quick: bool) -> harness.Result:
    with harness.executor() as executor:
        trials = campaign(20 if quick else RIGS, executor)
    rows = [
        _row(str(n), [t for t in trials if t.states == n])
        for n in sorted({t.states for t in trials})
    ]
    header = ["States", "Rigs", "Certified", "True plant outside the set", "False certificates"]
    header += ["False alarms", "Promised ÷ worst error: 10%, median, 90%"]
    refusals = Counter(t.verdict for t in trials if t.verdict != "certified")
    refused = ", ".join(f"{count} {kind}" for kind, count in refusals.most_common()) or "none"
    markdown = f"""
`python -m benchmarks.campaign` draws {len(trials):,} rigs from fixed seeds: dense or chain-like
plants, stable or not, in units from 0.01 to 100, half with an offset and a one-sided actuator,
three in ten with a one-tick delay; 9- to 14-bit sensors; 8- to 12-bit actuators with 16 to 47
levels at ρ from 0.6 to 0.9. Each collects 300 samples with noise and sensor error always at their
extremes, and is then designed for an operating range. A certified one runs three times from the
edge of its region: once through the real loop and monitor, and twice against an adversary that
picks the worst noise and sensor error at every step. A certificate is false if the true state
breaks the bound at any step, or the true plant's rate exceeds the claimed one.

{harness.table(header, [*rows, _row("all", trials)])}

The monitor saw {sum(t.steps for t in trials):,} steps. At the closest, the true V came within
{1 - np.nanmax([t.strain for t in trials]):.2%} of its bound. The last column sets the promised
accuracy against the largest error in the last 40 steps of the three runs, for the state where the
two are nearest. Refusals: {refused}.
"""
    return harness.Result({"trials": [vars(t) for t in trials]}, markdown)


def _row(label: str, trials: list[Trial]) -> list[object]:
    slack = [t.slack for t in trials if t.verdict == "certified"]
    return [
        label,
        len(trials),
        f"{len(slack) / len(trials):.0%}",
        sum(not t.in_set for t in trials),
        sum(t.false_certificate for t in trials),
        sum(t.false_alarms for t in trials),
        ", ".join(f"{q:.1f}" for q in np.percentile(slack, [10, 50, 90])) if slack else "none",
    ]


if __name__ == "__main__":
    harness.main(measure)
