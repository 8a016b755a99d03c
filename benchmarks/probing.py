"""Planned probing against random input of the same amplitude: samples to reach the same rate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from benchmarks import harness, loop_rig
from qddc_hil.data.actuator import Actuator
from qddc_hil.runtime.collect import LogBuilder
from qddc_hil.runtime.lesson import Knowledge, absorb
from qddc_hil.runtime.probing import plan_probe
from qddc_hil.synthesis.api import improve, synthesize

SIGNALS = ("planned", "random signs", "uniform")
ROUNDS = tuple(np.unique(np.geomspace(16, 2048, 11).round().astype(int)).tolist())
# The targets, as the share of the way from the first rate to the known plant's.
SHARES = (0.2, 0.35)
# Without limits, each re-synthesis minimizes the rate, which is what is compared.
INFO = replace(loop_rig.INFO, actuators=(Actuator(),) * 2)


def _samples_needed(seed: int) -> dict[str, list[float]]:
    """For each signal, the samples after which each target rate was proven."""
    first = loop_rig.design(seed, samples=100, amplitude=0.3, info=INFO)
    best = synthesize((loop_rig.A, loop_rig.B), loop_rig.RHO, mode="ess").rate
    targets = first.controller.rate - np.array(SHARES) * (first.controller.rate - best)
    needed = {}
    for signal in SIGNALS:
        known = Knowledge(first.controller, first.plants, first.data, len(first.data))
        rig, rng = loop_rig.rig(1000 + seed, INFO), np.random.default_rng(seed)
        reached, done = np.full(len(targets), np.inf), 0
        for total in ROUNDS:
            law, steps, builder = known.controller, total - done, LogBuilder(INFO)
            probe = rng.uniform(-loop_rig.PROBE, loop_rig.PROBE, (steps, 2))
            if signal == "random signs":
                probe = np.sign(probe) * loop_rig.PROBE
            elif signal == "planned":
                probe = plan_probe(law, known.plants, known.data, steps, rng)[:steps]
            for added in probe:
                sample = rig.read()
                z = law.K @ (sample.lo + sample.hi) / 2 + added
                builder.add(sample, rig.write(law.quantize(z)))
            known, done = absorb(known, builder.log()), total
            known = replace(known, controller=improve(law, known.plants, memory=known.memory))
            reached = np.minimum(reached, np.where(known.controller.rate <= targets, total, np.inf))
            if np.isfinite(reached).all():
                break
        needed[signal] = reached.tolist()
    return needed


def _count(samples: float) -> str:
    return f"{samples:,.0f}" if samples <= ROUNDS[-1] else f"over {ROUNDS[-1]:,}"


def measure(quick: bool) -> harness.Result:
    seeds = range(2 if quick else 20)
    with harness.executor() as executor:
        runs = list(executor.map(_samples_needed, seeds))
    needed = {signal: np.array([run[signal] for run in runs]) for signal in SIGNALS}
    rows = []
    for column, share in enumerate(SHARES):
        for signal in SIGNALS:
            own, planned = needed[signal][:, column], needed["planned"][:, column]
            low, median, high = map(_count, np.percentile(own, [25, 50, 75], method="nearest"))
            contest = f"{(planned < own).sum()} / {(planned > own).sum()}"
            rows.append(
                [
                    f"{share:.0%}",
                    signal,
                    median,
                    f"{low} to {high}",
                    contest * (signal != "planned"),
                ]
            )
    header = ["Target", "Signal", "Median samples", "Middle half", "Planned is sooner / later"]
    markdown = (
        f"Learning in closed loop on {loop_rig.DESCRIPTION}, over {len(runs)} seeds. Each signal "
        f"stays within ±{loop_rig.PROBE:g} and starts from the same 99 samples and the same "
        "controller, which is re-synthesized each time that the samples have grown by about 60%. "
        "A target is a proven rate, given as the share of the way from the first controller's to "
        "the known plant's. Random signs use the full amplitude as the plan does, so they show "
        "what the planning itself adds.\n\n" + harness.table(header, rows)
    )
    return harness.Result({signal: value.tolist() for signal, value in needed.items()}, markdown)


if __name__ == "__main__":
    harness.main(measure)
