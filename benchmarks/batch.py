"""`tune` on the test batch, beside PIDs that have the same robustness and the same jitter."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field

import numpy as np

import qddc_hil as qddc
from benchmarks import batch_plants, harness, rivals, true_loops, true_runs, yardstick
from benchmarks.fitted_model import fitted_model
from benchmarks.sensor_rigs import logged
from benchmarks.verdicts import median

PLANTS = list(batch_plants.plants())
FIRST_SEED = 7000
BEST = "The best PID on the true plant"
RIVALS = ("SIMC", *(f"Relay, {rule}" for rule in rivals.RELAY_RULES), "VRFT")


@dataclass
class Trial:
    """``errors`` has each tuner's load error over ours. ``jitter`` is over the input's span."""

    group: str
    name: str
    sensitivity: float = np.nan
    jitter: float = np.nan
    overshoot: float = np.nan
    errors: dict[str, float] = field(default_factory=dict)


def trial(task: tuple[int, int, bool]) -> Trial:
    """Tune one plant of the batch from the log of a seed, and then the others."""
    index, seed, with_rivals = task
    group, name, *plant = PLANTS[index]
    rig, duration = batch_plants.rig_of(*plant)
    log, found = logged(rig, seed), Trial(group, name)
    try:
        tuning = qddc.tune(log, limits=rig.limits, setpoint=rig.setpoint)
    except qddc.Refusal:
        return found
    c, structure = tuning.controller, tuning.controller.assumptions.structure
    ours = yardstick.Judge(rig, structure.stride)
    law = true_loops.law_of(c.K[0], structure.orders)
    found.sensitivity, jitter = ours.limits(law)
    found.jitter = jitter * rig.resolution * np.sqrt(rig.scatter**2 + 1 / 12) / np.ptp(rig.limits)
    y, _ = true_runs.run(rig, true_runs.starter(c), [(round(20 * duration), rig.step, 0.0)], seed)
    found.overshoot = max(y.max() / rig.step - 1, 0.0)
    limits = yardstick.Judge(rig), found.sensitivity, jitter
    errors = {BEST: yardstick.best_pid(*limits)}
    if with_rivals:
        model = fitted_model((log.lo + log.hi)[:, 0] / 2, log.u[:, 0])
        point = rivals.relay_point(rig, np.random.default_rng([seed, 2]))
        relays = [rivals.relay_pid(*point, rule) for rule in rivals.RELAY_RULES]
        pids = zip(RIVALS, [rivals.simc(model), *relays, rivals.vrft_pid(model)], strict=True)
        errors |= {it: yardstick.evened(*limits, pid) if pid else np.inf for it, pid in pids}
    found.errors = {it: error / ours.load_error(law) for it, error in errors.items()}
    return found


def _group(label: str, trials: list[Trial]) -> list[object]:
    held = [t for t in trials if t.errors]
    ratios = [1 / t.errors[BEST] for t in held]
    return [
        *(label, f"{len(held)} of {len(trials)}"),
        f"{max(t.sensitivity for t in held):.2f}",
        f"{median(ratios)}, {max(ratios):.2f}",
        median([t.jitter for t in held], ".2%"),
        median([t.overshoot for t in held], ".0%"),
    ]


def _rival(name: str, trials: list[Trial]) -> list[object]:
    ratios = np.array([t.errors[name] for t in trials if t.errors])
    return [name, median(ratios), f"{np.mean(ratios < 1):.0%}", int(np.isinf(ratios).sum())]


def measure(quick: bool) -> harness.Result:
    tasks = [
        (index, FIRST_SEED + index, True) for index in range(0, len(PLANTS), 20 if quick else 1)
    ]
    with harness.executor() as executor:
        trials = list(executor.map(trial, tasks))
    groups = {t.group: [it for it in trials if it.group == t.group] for t in trials}
    groups["all"] = trials
    header = ["Plants", "Certified", "True peak sensitivity: most"]
    header += ["Load error ÷ the best PID's: median, most", "Jitter: median", "Overshoot: median"]
    own = harness.table(header, [_group(*each) for each in groups.items()])
    header = ["Tuner", "Load error ÷ ours: median", "Plants on which it has less", "No such PID"]
    beside = harness.table(header, [_rival(name, trials) for name in (BEST, *RIVALS)])
    markdown = f"""
The {len(trials)} plants are after the test batch of Åström and Hägglund (J. Process Control 14,
2004). Each is sampled about {batch_plants.PER_PERIOD} times in the period at which it lags by half
a turn, and logged for {batch_plants.SAMPLES:,} samples of random steps. The sensor has about 1,000
steps over the log, and scatters by one. `tune` gets the log, the limits and the setpoint, at the
speed `normal`.

Every other PID is then held to our own true peak sensitivity and our own jitter, which is the
deviation that the sensor's scatter gives the input. Each runs at every sample, behind a filter
of two lags. The best PID has its three gains and its filter optimized on the true plant. The load
error is the integrated absolute error of the linear loop after a step at the input. The overshoot
is from a run with the real law, after a step of about a sixth of the logged span.

{own}

A rule keeps the ratios of its gains. It gets the one common factor, and the filter, that give it
the least error on the true plant within the same two limits, which is more help than a user could
give it. SIMC has a model fitted to the log by output error, with the half rule and τc = θ. The
relay rules get an experiment of their own. VRFT is pyvrft's, with a reference model from the same θ
and τc. On a long lag or an integrator, a rule's ratios may leave no useful gain within the limits.
Where the search finds none, the rule counts as having more error.

{beside}
"""
    return harness.Result({"trials": [asdict(t) for t in trials]}, markdown)


if __name__ == "__main__":
    harness.main(measure)
