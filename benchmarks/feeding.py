"""Ramps, measured loads, heating with cooling, and undone inputs, on random ovens."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

import qddc_hil as qddc
from benchmarks.field_rigs import Valve
from benchmarks.ovens import Oven, followed, logged, steps, with_load

OVENS, QUICK_OVENS = 100, 2
FIRST_SEED = 200_000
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
