"""Ramps, measured loads, heating with cooling, and undone inputs, on random ovens."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

import qddc_hil as qddc
from benchmarks import harness
from benchmarks.field_rigs import Valve
from benchmarks.ovens import Oven, followed, logged, steps, with_load

OVENS, QUICK_OVENS = 100, 2
FIRST_SEED = 300_000
# A loop is calm if its output ends within this many times its expected error.
CALM = 3


def _calm(y: np.ndarray, setpoint: float, tuning: qddc.Tuning) -> bool:
    return bool(np.abs(y[-len(y) // 10 :] - setpoint).max() < CALM * tuning.expected[0] + 0.05)


def _rest(oven: Oven) -> int:
    return round(2 * oven.lag + 30 * (oven.dead_time + oven.short))


def ramped(seed: int) -> dict:
    """A ramp up from 30% of the power to 60%, and one down again."""
    rng = np.random.default_rng([seed, 1])
    oven = Oven.drawn(rng)
    log, ends = logged(oven, steps(oven, 10, 90, rng), rng), np.array([30, 60])
    low, high = oven.holding(ends)
    tunings = [qddc.tune(log, limits=(0, 100), ramps=ramps) for ramps in (True, False)]
    # Each takes this share of the input that is left at its end.
    rates = rng.uniform(0.3, 0.9) * oven.gain * np.array([100 - ends[1], ends[0]])
    rates /= oven.lag + oven.short + oven.dead_time
    up, down = np.arange(low, high, rates[0]), np.arange(high, low, -rates[1])
    parts = [np.full(rng.integers(20, 60), low), up, np.full(_rest(oven), high)]
    parts += [down, np.full(_rest(oven), low)]
    course, starts = np.concatenate(parts), np.cumsum([len(part) for part in parts])
    short, found = oven.dead_time + oven.short, {}
    for name, tuning in zip(("fed", "plain"), tunings, strict=True):
        y, _ = followed(oven, tuning.controller, ends[0], ((r, 0) for r in course), rng)
        _, rising, top, falling, bottom = np.split(course - y, starts[:-1])
        lags = rising / rates[0], -falling / rates[1]
        found[name] = {
            "steady": max(each[-len(each) // 4 :].mean() for each in lags) / short,
            "most": max(each.max() for each in lags) / short,
            "stated": float(lags[0][-len(up) // 4 :].mean() / tuning.ramp.lag[0]),
            "past": max(-top.min() / rates[0], bottom.max() / rates[1]) / short,
            "calm": _calm(y, low, tuning),
        }
    return found


def loaded(seed: int, at_once: bool) -> dict:
    """A step of the load at half power, which the law is told of, and is not."""
    rng = np.random.default_rng([seed, 2])
    oven = with_load(Oven.drawn(rng), rng, at_once)
    u = steps(oven, 20, 90, rng)
    log, setpoint = logged(oven, u, rng, steps(oven, 0, 1, rng)), oven.holding(50)
    tuning = qddc.tune(log, limits=(0, 100), setpoint=setpoint, disturbances=["fan"])
    before = _rest(oven) // 4 + rng.integers(50)
    course = [(setpoint, float(sample >= before)) for sample in range(before + _rest(oven))]
    told, untold = (followed(oven, tuning.controller, 50, course, rng, it)[0] for it in (1, 0))
    dip, whole = (np.abs(y[before:] - setpoint).max() for y in (told, untold))
    # No law can answer sooner than the dead time.
    early = max(oven.dead_time - oven.load_delay, 0) / (oven.dead_time + oven.short)
    return {"share": dip / whole, "early": early, "calm": _calm(told, setpoint, tuning)}


def two_sided(seed: int, split: bool) -> dict:
    """Steps both ways, across the change from heating to cooling, which is a third as strong."""
    rng = np.random.default_rng([seed, 3])
    oven = replace(Oven.drawn(rng), acts=_heat_and_cool if split else _signed)
    u = steps(oven, -100, 100, rng)
    log = logged(oven, np.c_[u, -u].clip(0) if split else u, rng)
    tuning = qddc.tune(log, limits=(0, 100) if split else (-100, 100))
    targets = oven.holding(np.array([0, 20, -15, 8, -8, -20, 50, 40, -10]))
    course = [(target, 0) for target in targets[1:] for _ in range(_rest(oven))]
    y, inputs = followed(oven, tuning.controller, [0] * (1 + split), course, rng)
    past = (y.reshape(-1, _rest(oven)) - targets[1:, None]) / np.diff(targets)[:, None]
    both = split and bool((inputs.min(axis=1) > 0).any())
    calm = _calm(y[-_rest(oven) :], targets[-1], tuning)
    return {"overshoot": past.max(), "both": both, "calm": calm}


def undone(seed: int, flaw: str) -> dict:
    """Small steps where the input is weakest and strongest, with and without undoing."""
    rng = np.random.default_rng([seed, 4])
    if flaw == "dead band":
        band, limits, powers = rng.uniform(10, 30), (-100, 100), [0, 4, -4, 2, -2, 0]
        oven = replace(Oven.drawn(rng), acts=lambda u: u[0] - np.clip(u[0], -band, band))
    else:
        valve = Valve(0, 100, rng.uniform(1, 2.5), int(rng.integers(3)))
        limits, powers = (0, 100), [0, 12, 16, 12, 50, 54, 50, 84, 88, 84]
        oven = replace(Oven.drawn(rng), acts=lambda u: valve(u[0]))
    log, targets = logged(oven, steps(oven, *limits, rng), rng), oven.holding(np.array(powers))
    course = [(target, 0) for target in targets[1:] for _ in range(_rest(oven))]
    small, found = np.abs(np.diff(powers)) <= 8, {}
    for name, undo in (("undone", True), ("plain", False)):
        tuning = qddc.tune(log, limits=limits, undo=undo)
        y, _ = followed(oven, tuning.controller, 0, course, rng)
        errors = (y.reshape(-1, _rest(oven)) - targets[1:, None]) / np.diff(targets)[:, None]
        found[name] = {
            "error": np.abs(errors[small]).sum(axis=1).max(),
            "overshoot": errors[small].max(),
            "calm": _calm(y[-_rest(oven) :], targets[-1], tuning),
        }
    return found


def _signed(u: np.ndarray) -> float:
    return max(u[0], u[0] / 3)


def _heat_and_cool(u: np.ndarray) -> float:
    return u[0] - u[1] / 3


def _tried(trial: Callable[[int], dict], seed: int) -> dict | None:
    try:
        return trial(seed)
    except qddc.Refusal:
        return None


def _spread(values, form: str = ".2f") -> str:
    return f"{np.median(values):{form}} ({np.max(values):{form}})"


def _count(trials: list[dict], key: str) -> int:
    return sum(bool(each[key]) for each in trials)


def measure(quick: bool) -> harness.Result:
    count = QUICK_OVENS if quick else OVENS
    kinds = {
        "ramp": (ramped, count),
        "later": (partial(loaded, at_once=False), count),
        "at once": (partial(loaded, at_once=True), count),
        "two inputs": (partial(two_sided, split=True), count // 2),
        "one signed input": (partial(two_sided, split=False), count // 2),
        "dead band": (partial(undone, flaw="dead band"), max(count // 4, 1)),
        "curved valve": (partial(undone, flaw="valve"), max(count // 4, 1)),
    }
    found, first = {}, FIRST_SEED
    with harness.executor() as pool:
        for name, (trial, size) in kinds.items():
            tried = pool.map(partial(_tried, trial), range(first, first + size))
            found[name], first = list(filter(None, tried)), first + size
    certified = {name: f"{len(found[name])} of {size}" for name, (_, size) in kinds.items()}

    stated = [each["fed"]["stated"] for each in found["ramp"]]
    early = min((it["early"] for it in found["at once"] if it["share"] > 0.4), default=1)
    markdown = f"""
`python -m benchmarks.feeding` draws simulated ovens with a lag of 60 to 600 s, a sensor's lag of 2%
to 25% of that, and a dead time of 1% to 15%. Readings are rounded to 0.1 °C and scatter by 0.02 to
0.1. `tune` gets a log of random steps that lasts fifteen lags. Each figure is of the true
temperature: the median, with the worst in brackets. A loop is *calm* if it ends within about {CALM}
times its expected error.

**Ramps** go up from 30% of the power to 60%, and down again. Each takes 30% to 90% of the input
that is left at its end. Lags are in units of the dead time and the sensor's lag together.

{_ramps(found["ramp"], certified["ramp"])}

The true lag late in the rising ramp is {min(stated):.2f} to {max(stated):.2f} times the stated one.

**A measured load** takes 10% to 25% of the power at once. The dip is a share of that of the same
law when it is not told of the load.

{_loads(found, certified)}

No law can answer a load before its own dead time is over. In each oven above 40%, that is at least
{early:.0%} of its dead time and its sensor's lag together.

**Heating is three times as strong as cooling.** Each oven takes eight steps, five of them across
the change of sides. Both inputs were on together in {_count(found["two inputs"], "both")} runs.

{_sides(found, certified)}

**Undone inputs.** The dead band is 10% to 30% of a signed input each way, and the valve's gain
changes up to twelvefold. Small steps are made across the dead band, or at three places on the
curve. The error is the summed one of the worst step, over that with `--no-undo`.

{_flaws(found, certified)}
"""
    return harness.Result(found, markdown)


def _ramps(found: list[dict], certified: str) -> str:
    rows = []
    for name, key in (("Fed forward", "fed"), ("With `--no-ramps`", "plain")):
        trials = [each[key] for each in found]
        figures = [_spread([it[part] for it in trials]) for part in ("steady", "most", "past")]
        within = sum(it["most"] <= 1.5 for it in trials)
        rows.append([name, certified, *figures, within, _count(trials, "calm")])
    lags = ["Lag late in the ramp", "Greatest lag", "Past the end", "Always within 1.5"]
    return harness.table(["Law", "Certified", *lags, "Calm"], rows)


def _loads(found: dict, certified: dict) -> str:
    rows = []
    for name, key in (("No sooner than the heater", "later"), ("With no dead time", "at once")):
        shares = [it["share"] for it in found[key]]
        figures = _spread(shares, ".0%"), sum(share <= 0.4 for share in shares)
        rows.append([name, certified[key], *figures, _count(found[key], "calm")])
    return harness.table(["The load acts", "Certified", "Dip", "Within 40%", "Calm"], rows)


def _sides(found: dict, certified: dict) -> str:
    rows = []
    for key in ("two inputs", "one signed input"):
        overshoots = [it["overshoot"] for it in found[key]]
        figures = _spread(overshoots, ".1%"), sum(it < 0.1 for it in overshoots)
        rows.append([key.capitalize(), certified[key], *figures, _count(found[key], "calm")])
    return harness.table(["Rig", "Certified", "Largest overshoot", "Under 10%", "Calm"], rows)


def _flaws(found: dict, certified: dict) -> str:
    rows = []
    for key in ("dead band", "curved valve"):
        with_it, without = ([it[law] for it in found[key]] for law in ("undone", "plain"))
        errors = [
            one["error"] / other["error"] for one, other in zip(with_it, without, strict=True)
        ]
        overshoots = [_spread([it["overshoot"] for it in law], ".0%") for law in (with_it, without)]
        figures = _spread(errors), *overshoots, _count(with_it, "calm")
        rows.append([key.capitalize(), certified[key], *figures])
    header = ["Flaw", "Certified", "Error", "Overshoot", "With `--no-undo`", "Calm"]
    return harness.table(header, rows)


if __name__ == "__main__":
    harness.main(measure)
