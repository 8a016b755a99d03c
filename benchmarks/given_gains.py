"""Random gains, judged by `tune --pid` and then on the true plant: is a "stable" ever false?"""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace

import numpy as np

import qddc_hil as qddc
from benchmarks import harness, pid_loops, pid_rigs
from benchmarks.firmware_laws import LAWS, law_of

SETS, QUICK_SETS = 200, 8
FIRST_SEED = 191_000
TARGETS = (None, *LAWS)
SHORT = 400  # the samples of a short log


@dataclass
class Trial:
    """``verdict`` is the JSON's `stable`, and ``margin`` the gain margin that was aimed at."""

    seed: int
    target: str | None
    margin: float
    verdict: bool | None
    stable: bool
    diagnosis: str


def trial(seed: int) -> Trial | None:
    """Start from our own gains, change each at random, and scale all to near the true edge."""
    rng, target = np.random.default_rng([seed, 3]), TARGETS[seed % len(TARGETS)]
    rig, _ = pid_rigs.drawn(seed, target)
    if seed // len(TARGETS) % 2:
        rig = replace(rig, samples=SHORT, scatter=4 * rig.scatter)
    rises = pid_rigs.rises(rig)

    def judged(gains):
        tuning = pid_rigs.tuned(rig, seed, target=target, pid=gains)
        return tuning, _on_true_plant(rig, target, tuning.given, rises)

    try:
        ours = pid_rigs.tuned(rig, seed, target=target).pid
    except qddc.Refusal:
        return None
    gains = np.array([ours.kp, ours.ki, ours.kd]) * np.exp(rng.uniform(-1.2, 1.2, 3))
    # In the standard form only the first number scales the whole law.
    scaled = np.array([1, 0, 0] if target == "isa" else [1, 1, 1])
    tuning, true = judged(gains)
    margin = np.exp(rng.uniform(np.log(0.7), np.log(2.0)))
    if true.stable and np.isfinite(true.gain):
        tuning, true = judged(gains * (true.gain / margin) ** scaled)
    return Trial(seed, target, margin, tuning.given.stable, true.stable, tuning.diagnosis)


def _on_true_plant(rig, target, given, rises) -> pid_loops.TrueMargins:
    law = law_of(target, given, rig.limits, rises)
    response = pid_loops.measured_response(law, rig.limits, rig.setpoint, rises)
    return pid_loops.true_margins(rig, response, given.period)


def measure(quick: bool) -> harness.Result:
    wanted = QUICK_SETS if quick else SETS
    with harness.executor() as executor:
        tried = list(executor.map(trial, range(FIRST_SEED, FIRST_SEED + wanted + wanted // 8)))
    trials = list(filter(None, tried))[:wanted]
    names = {True: "Stable, proven", None: "Not proven", False: "Unstable on the best fit"}
    rows = [
        [name, *(sum(t.verdict is verdict and t.stable == it for t in trials) for it in (1, 0))]
        for verdict, name in names.items()
    ]
    markdown = f"""
`python -m benchmarks.given_gains` draws {len(trials)} sets of gains, each for another of those
rigs, with the targets in turn. Half the logs have only {SHORT} samples and four times the noise; a
log that `tune` refuses is replaced. Each gain is ours times a factor from 0.3 to 3.3. If that is
stable, all three are then scaled to a true gain margin between 0.7 and 2, so most are near the
edge.

{harness.table(["Verdict", "Stable on the true plant", "Unstable on it"], rows)}
"""
    return harness.Result({"trials": [asdict(t) for t in trials]}, markdown)


if __name__ == "__main__":
    harness.main(measure)
