"""`tune` on random rigs that are nearly linear: how tight is its worst case?"""

from __future__ import annotations

from dataclasses import asdict

from benchmarks import harness, verdicts
from benchmarks.logged_rigs import BITS, KINDS, drawn

RIGS, QUICK_RIGS = 300, 10


def trial(seed: int) -> verdicts.Trial:
    made = drawn(seed)
    return verdicts.judged(seed, made, "bend", made.rig.setpoint)


def measure(quick: bool) -> harness.Result:
    trials = verdicts.campaign(trial, range(QUICK_RIGS if quick else RIGS))
    groups = {kind: [t for t in trials if t.kind == kind] for kind in KINDS} | {"all": trials}
    markdown = f"""
These {len(trials)} simulated rigs are stable or integrating, and their only flaw is a gain that is
off by up to 10% at the input's limits. A log has 800 to 1,500 samples and two to five glitches.
`tune` gets the log, the limits, {BITS} bits and the setpoint. Each result is judged as above.

{verdicts.table_by("Logged under", groups)}

Not certified: {verdicts.refusals(trials)}.
"""
    return harness.Result({"trials": [asdict(t) for t in trials]}, markdown)


if __name__ == "__main__":
    harness.main(measure)
