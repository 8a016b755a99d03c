"""`tune` on random rigs with friction, play, curved valves and drift: does any claim fail?"""

from __future__ import annotations

from dataclasses import asdict

from benchmarks import harness, true_runs, verdicts
from benchmarks.field_rigs import FAMILIES, FIXED, FLAWS, KINDS, drawn
from benchmarks.logged_rigs import BITS

RIGS, QUICK_RIGS = 500, 10
FIRST_SEED = 70_000


def trial(seed: int) -> verdicts.Trial:
    """Every other rig is given its setpoint."""
    made, flaw = drawn(seed)
    return verdicts.judged(seed, made, flaw, made.rig.setpoint if seed % 2 else None)


def measure(quick: bool) -> harness.Result:
    seeds = range(FIRST_SEED, FIRST_SEED + (QUICK_RIGS if quick else RIGS))
    trials = verdicts.campaign(trial, seeds)
    telling = [t for t in trials if t.kind not in FIXED]
    blind = [t for t in trials if t.kind in FIXED]
    by_log = {it: [t for t in telling if t.kind == it] for it in KINDS if it not in FIXED}
    by_log |= {"all of those": telling, "a loop with a fixed setpoint": blind}
    by_rig = {it: [t for t in telling if t.family == it] for it in FAMILIES}
    by_rig |= {it: [t for t in telling if t.flaw == it] for it in FLAWS if it != "none"}
    linear = [t for t in trials if t.promise and t.flaw in ("none", "drift")]
    within = sum(t.sensitivity <= 1.1 * t.stated for t in linear)
    markdown = f"""
`python -m benchmarks.field` draws {len(trials)} simulated rigs. Each has up to four poles and a
dead time, and its sensor has Gaussian scatter of 0.5 to 2 counts. Two in three have a flaw: dry
friction or a dead band of 1% to 6% of the input's span, play of 0.5% to 3%, a valve whose gain
changes up to twentyfold over its travel, or a drift of 1% to 5%. A log has 1,000 to 2,500 samples.
`tune` gets the log, the limits and {BITS} bits, and for every other rig a setpoint.

Each controller takes the true plant to both edges of its range, back to the middle, on under a load
of a tenth of the input's span, and then {true_runs.REACHED:.0%} of the way to each end of its
reach. The worst case is broken if the true output's mean over a control step is outside it, in the
{true_runs.WATCHED} steps after a move has settled with no input at a limit, or if a move within the
range takes the input to a limit. "Seen" beside the expected error is the largest at the middle
setpoint. The step is what a tenth of the input's span does to the output (on an integrator, in 10
to 50 samples). Sizes and ratios are medians.

{verdicts.table_by("Logged under", by_log)}

A loop with a fixed setpoint shows only its controller, unless it hunts or meets a limit. Of the
other logs, these were not certified: {verdicts.refusals(telling)}. Here they are by the kind of
rig:

{verdicts.table_by("Rig", by_rig)}

On {within} of the {len(linear)} linear rigs, the true peak sensitivity is at most 1.1 times the
stated one.
"""
    return harness.Result({"trials": [asdict(t) for t in trials]}, markdown)


if __name__ == "__main__":
    harness.main(measure)
