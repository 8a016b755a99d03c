"""Random linear rigs for PIDs, each scaled to suit a target, and their tunings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

import qddc_hil as qddc
from benchmarks.logged_rigs import FAMILIES, SPAN, random_plant
from benchmarks.sensor_rigs import SensorRig, logged

HEATERS = ("klipper", "marlin")
# A sample's seconds. The firmware's own period is then shorter than the log's, or longer.
_SAMPLE = {"klipper": (0.3, 1.0), "marlin": (0.25, 1.0), "wpilib": (0.005, 0.02)}


def drawn(seed: int, target: str | None) -> tuple[SensorRig, str]:
    """A heater for a printer's firmware, or else any rig: one in five falls as it is driven."""
    rng = np.random.default_rng([seed, 19])
    family = str(rng.choice(list(FAMILIES), p=list(FAMILIES.values())))
    family = "lags" if target in HEATERS else family
    rig, gain, _ = random_plant(family, rng)
    dt = float(rng.choice(_SAMPLE.get(target, (0.5, 1.0, 2.0))))
    sign = -1 if target not in HEATERS and rng.random() < 0.2 else 1

    def stretched(terms):
        return tuple(np.array(terms) * dt ** np.arange(len(terms))[::-1])

    rig = replace(
        rig,
        numerator=stretched(sign * np.array(rig.numerator)),
        denominator=stretched(rig.denominator),
        dead_time=rig.dead_time * dt,
        dt=dt,
        setpoint=rig.rest + sign * (rig.setpoint - rig.rest),
        bend=0.0,
        samples=2 * rig.samples,
    )
    if family == "integrating":  # it is logged under a weak loop, or it would run away
        loop = (sign * 0.2 / gain, 0.0)
        rig = replace(
            rig, limits=(-SPAN / 2, SPAN / 2), loop=loop, amplitude=3 * gain * rig.amplitude
        )
    return rig, family


def rises(rig: SensorRig) -> bool:
    return rig.numerator[-1] > 0


def tuned(rig: SensorRig, seed: int, **options) -> qddc.Tuning:
    return qddc.tune(logged(rig, seed), limits=rig.limits, setpoint=rig.setpoint, **options)
