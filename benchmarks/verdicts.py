"""Tunings of logged rigs, each judged on its true plant."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import dataclass

import numpy as np

import qddc_hil as qddc
from benchmarks import harness, true_loops, true_runs
from benchmarks.logged_rigs import BITS, LoggedRig
from benchmarks.true_runs import Promise, Seen


@dataclass
class Trial:
    """``sensitivity`` is a linear rig's true peak, beside the ``stated`` worst of the family."""

    seed: int
    kind: str
    family: str
    flaw: str
    step: float
    verdict: str = "certified"
    seconds: float = 0.0
    promise: Promise | None = None
    seen: Seen | None = None
    expected: float = np.nan
    stated: float = np.nan
    sensitivity: float = np.nan

    @property
    def unstable(self) -> bool:
        return self.seen is not None and (self.seen.unstable or self.sensitivity == np.inf)

    @property
    def broken(self) -> bool:
        return self.seen is not None and self.seen.breaks(self.promise)

    def line(self) -> str:
        """Its sizes are in steps."""
        head = f"{self.seed:5} {self.kind:20} {self.family:16} {self.flaw:12} {self.seconds:4.1f}s"
        if self.promise is None:
            return f"{head} {self.verdict[:110]}"
        p, seen = self.promise, self.seen
        return (
            f"{head} stride {p.stride:2} range {p.range / self.step:.2f} "
            f"±{p.accuracy / self.step:.3f} used {seen.worst / p.accuracy:.2f} "
            f"seen/expected {seen.error / self.expected:.2f} "
            f"Ms {self.sensitivity:.2f}/{self.stated:.2f}"
            + " BROKEN" * self.broken
            + " UNSTABLE" * self.unstable
        )


def judged(seed: int, made: LoggedRig, flaw: str, setpoint: float | None) -> Trial:
    """Tune with the log, the limits, the bits and ``setpoint``, and run the result."""
    rig, began = made.rig, time.process_time()
    found = Trial(seed, made.kind, made.family, flaw, rig.step)
    log = qddc.Log.from_readings(made.y, made.u, resolution=rig.resolution, dt=rig.dt)
    try:
        tuning = qddc.tune(log, limits=rig.limits, bits=BITS, setpoint=setpoint)
    except qddc.Refusal as refusal:
        found.verdict = f"refused ({refusal.kind}): {refusal}"
        return found
    except Exception as error:  # it is counted in the table, and the other rigs go on
        found.verdict = f"crashed: {error!r}"
        return found
    finally:
        found.seconds = time.process_time() - began
    found.promise = Promise.of(tuning)
    found.expected = float(tuning.expected[0])
    found.stated = tuning.margins.sensitivity
    if flaw in ("none", "drift"):
        found.sensitivity = true_loops.peak_sensitivity(rig, tuning.controller)
    found.seen = true_runs.checked(rig, true_runs.starter(tuning.controller), found.promise, seed)
    return found


def median(values, form: str = ".2f") -> str:
    return format(np.median(values), form) if len(values) else "none"


def campaign(trial, seeds: range) -> list[Trial]:
    """Run ``trial`` of each seed on every core, and print a line for each."""
    trials = []
    with harness.executor() as executor:
        for found in executor.map(trial, seeds):
            trials.append(found)
            print(found.line(), flush=True)
    return trials


def table_by(title: str, groups: dict[str, list[Trial]]) -> str:
    """What was promised and what was seen, with one row for each group."""
    header = [title, "Certified", "Unstable, or worst case broken", "Worst case ÷ step"]
    header += ["Seen ÷ worst case: most", "Expected ÷ seen", "Seen within twice the expected"]
    return harness.table(header, [_row(*group) for group in groups.items()])


def _row(label: str, trials: list[Trial]) -> list[object]:
    held = [t for t in trials if t.promise]
    if not held:
        return [label, f"0 of {len(trials)}", *[""] * 5]
    return [
        label,
        f"{len(held)} of {len(trials)}",
        sum(t.broken or t.unstable for t in held),
        median([t.promise.accuracy / t.step for t in held], ".1%"),
        f"{max(t.seen.worst / t.promise.accuracy for t in held):.2f}",
        median([t.expected / max(t.seen.error, 1e-300) for t in held], ".1f"),
        f"{sum(t.seen.error <= 2 * t.expected for t in held) / len(held):.0%}",
    ]


def refusals(trials: list[Trial]) -> str:
    verdicts = Counter(t.verdict.split(":")[0] for t in trials if not t.promise)
    return ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()) or "none"
