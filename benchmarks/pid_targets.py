"""The PID that `tune` prints for each target, run in that target on true plants."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field

import numpy as np

import qddc_hil as qddc
from benchmarks import harness, pid_loops, pid_rigs
from benchmarks.firmware_laws import LAWS, law_of
from benchmarks.verdicts import median

RIGS, QUICK_RIGS = 50, 3
FIRST_SEED = 190_000
REAL = ("simple-pid", "esphome")
NAMES = ("sensitivity", "gain", "delay")


@dataclass
class Trial:
    """Margins are in the order of ``NAMES``, and overshoots are shares of the way from cold."""

    target: str | None
    seed: int
    refused: str = ""
    stable: bool = False
    true: list[float] = field(default_factory=list)
    stated: list[float] = field(default_factory=list)
    best: list[float] = field(default_factory=list)
    arrived: bool = False
    overshoot: float = np.nan
    rehearsed: float = np.nan
    seen_over_expected: float = np.nan
    beside_our_law: float = np.nan

    @property
    def no_worse(self) -> bool:
        """Whether no true margin is worse than the stated one by over a tenth."""
        peak, *others = np.divide(self.true, self.stated)
        return bool(self.stable and peak <= 1.1 and min(others) >= 0.9)

    def near(self, margins: list[float]) -> bool:
        return bool(self.stable and np.abs(np.divide(self.true, margins) - 1).max() <= 0.1)


def trial(case: tuple[str | None, int]) -> Trial:
    (target, seed), found = case, Trial(*case)
    rig, _ = pid_rigs.drawn(seed, target)
    try:
        tuning = pid_rigs.tuned(rig, seed, target=target)
    except qddc.Refusal as refusal:
        return Trial(target, seed, f"no tuning: {refusal}")
    if (pid := tuning.pid) is None:
        return Trial(target, seed, tuning.no_pid)

    def fresh():
        return law_of(target, pid, rig.limits, pid_rigs.rises(rig))

    response = pid_loops.measured_response(fresh(), rig.limits, rig.setpoint, pid_rigs.rises(rig))
    true = pid_loops.true_margins(rig, response, pid.period)
    found.stable = true.stable
    found.true, found.stated, found.best = (
        [getattr(it, name) for name in NAMES] for it in (true, pid.margins, pid.best_margins)
    )
    cold = pid.rehearsal.cold
    start, lasts = float(cold.start[0, 0]), cold.outputs.shape[1] * pid.rehearsal.period
    errors = pid_loops.run(rig, fresh(), start, 2 * lasts, seed) - rig.setpoint
    settled = np.abs(errors[3 * len(errors) // 4 :]).max()
    found.arrived = bool(settled < 0.1 * rig.step)
    found.seen_over_expected = settled / pid.expected
    if abs(rig.setpoint - start) > rig.step:
        found.overshoot = float((errors / (rig.setpoint - start)).max())
        found.rehearsed = float(cold.overshoot[0])
    found.beside_our_law = pid.load_error / float(tuning.load_error[0])
    return found


def _row(target: str | None, trials: list[Trial]) -> list[object]:
    held = [t for t in trials if not t.refused]
    cold = [t for t in held if not np.isnan(t.overshoot)]
    return [
        f"`{target}`" if target else "none",
        "the real one" if target in REAL else "a model",
        f"{len(held)} of {len(trials)}",
        sum(t.stable and t.arrived for t in held),
        sum(t.no_worse for t in held),
        sum(t.near(t.stated) for t in held),
        sum(t.near(t.best) for t in held),
        median([t.overshoot for t in cold], ".1%"),
        f"{max((abs(t.overshoot - t.rehearsed) for t in cold), default=0):.1%}",
        median([t.beside_our_law for t in held], ".1f"),
    ]


def measure(quick: bool) -> harness.Result:
    count, targets = QUICK_RIGS if quick else RIGS, [*LAWS, None]
    cases = [
        (target, FIRST_SEED + 100 * place + index)
        for place, target in enumerate(targets)
        for index in range(count)
    ]
    with harness.executor() as executor:
        trials = list(executor.map(trial, cases))
    header = ["Target", "Run in", "PID proven", "Stable, and settles from cold"]
    header += ["No margin a tenth worse than stated", "All within a tenth of stated"]
    header += ["All within a tenth of the best fit's", "Overshoot from cold"]
    header += ["Most that it differs from the rehearsal", "Load error ÷ our law's"]
    rows = [_row(target, [t for t in trials if t.target == target]) for target in targets]
    ratios = np.array([t.seen_over_expected for t in trials if not t.refused])
    markdown = f"""
`python -m benchmarks.pid_targets` tunes {count} random linear rigs for each target, from logs of
random steps. They have up to four poles and a dead time. Those for Klipper and Marlin are heaters;
of the others, some integrate, ring, start the wrong way, or fall as they are driven. The target is
set up from the printed text alone. Its frequency response is measured from its answer to a step of
its reading, and with the true plant's that gives the peak sensitivity, the gain margin and the
delay margin. The stated margins are the worst of the family, so a true one may well be better by
over a tenth. Each PID then takes its true plant from cold, with the sensor's noise. Overshoots are
shares of that way, and they and the load errors are medians.

{harness.table(header, rows)}

Once settled, the largest error seen is {np.median(ratios):.1f} times the expected one at the
median, and within twice it on {np.mean(ratios <= 2):.0%} of the rigs.
"""
    return harness.Result({"trials": [asdict(t) for t in trials]}, markdown)


if __name__ == "__main__":
    harness.main(measure)
