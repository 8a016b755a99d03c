"""What an owner should know of a log and of the plant in it, in sentences."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.drives import Drives
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.plants.process_model import ProcessFamily
from qddc_hil.digits import at_least
from qddc_hil.options import option
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.process.identified import Identified
from qddc_hil.synthesis.process.input_shape import InputShape, jumps, levels_of
from qddc_hil.synthesis.process.undoing import as_sure


def notes_on(found: Identified, drives: Drives, undoes: bool) -> list[str]:
    """Name what each input goes through before it acts, and say if its drive ``undoes`` that."""
    notes = []
    for k, (name, shape) in enumerate(zip(found.series.inputs, found.shapes, strict=True)):
        drive = drives.each[k % len(drives.each)] if drives and undoes else None
        crosses = drive is not None and drive.crossing[0] < drive.crossing[1]
        evens = drive is not None and drive.mapped
        straightens = evens and as_sure(shape, found.series.u[:, k]).bent
        notes += [f"{name} {effect}" for effect in _effects(shape, crosses, evens, straightens)]
    return notes


def _effects(shape: InputShape, crosses: bool, evens: bool, straightens: bool) -> Iterator[str]:
    crossed = ". The law undoes most of that" * crosses
    evened, straightened = (". The law undoes that" * it for it in (evens, straightens))
    if shape.dead_band:
        low, high = np.clip(
            shape.neutral + shape.dead_band * np.array([-1, 1]), *shape.inputs[[0, -1]]
        )
        yield f"has a dead band: from about {low:.3g} to {high:.3g} it does nothing{crossed}"
    if shape.friction:
        yield f"works against dry friction, which takes about {shape.friction:.3g} of it{crossed}"
    if shape.play:
        yield f"has play: after it turns back, about {2 * shape.play:.3g} of its move does nothing"
    if shape.below != 1:
        yield f"has {shape.below:.2g} times the effect below zero that it has above{evened}"
    if shape.bent:
        slopes = shape.slopes.clip(0)
        least, most = shape.inputs[[slopes.argmin(), slopes.argmax()]]
        yield (
            f"acts along a curve: its effect is {round(slopes.min(), 2):.2g} times the average "
            f"near {least:.3g}, and {slopes.max():.2g} times near {most:.3g}{straightened}"
        )


def cautions_on(
    evidence: Evidence, found: Identified, family: ProcessFamily, setup: SizedSetup, span: Array
) -> tuple[str, ...]:
    """Say what the log did not show, and whether the proven ``span`` is less than was asked for."""
    series, cautions = found.series, []
    for k, name in enumerate(series.inputs):
        own = k % len(family.slack)
        if len(levels := levels_of(series.u[:, k])) == 2 and not evidence.duty:
            cautions.append(
                f"The log has only two levels of {name}, {levels[0]:.4g} and {levels[1]:.4g}, and "
                "shows nothing of what lies between them. The design allows for a gain there of "
                f"{family.gains[own, 0]:.2g} to {family.gains[own, 1]:.2g} times the logged "
                f"one, and for {family.slack[own]:.2g} of play. If {name} drives a valve or "
                "anything else that may be far from linear, log some levels in between. If it is "
                f"a heater's duty cycle, {option('duty', True)} gives a quicker loop."
            )
    for name in evidence.series.disturbances:
        if name not in series.disturbances:
            column = evidence.series.measured[:, evidence.series.disturbances.index(name)]
            why = "never moves in the log, so nothing shows what it does"
            if np.nanmax(column) > np.nanmin(column):
                why = f"follows {' or '.join(series.inputs)}, as a second sensor on the plant would"
            cautions.append(f"The disturbance {name} {why}. It is left out, and not fed forward.")
    if found.sines:
        cautions.append(
            f"The log has only one frequency of {series.inputs[0]}, so all else about the plant "
            "rests on how the log starts. The design is cautious for that reason. A few steps "
            "would give a quicker loop."
        )
    for name, u in zip(series.inputs, series.u.T, strict=True):
        if not jumps(u):
            cautions.append(
                f"Since {name} only moves smoothly, the log would not show a quick resonance, and "
                "one could make this loop unstable. If the rig can ring, log a few steps too."
            )
    if count := sum(map(len, evidence.rough)):
        cautions.append(
            f"The sensor read wildly in {count} {'stretch' if count == 1 else 'stretches'} of the "
            "log, as a loose one does. Those are left out, so nothing is promised while it does "
            "that. Check its mounting and its wires."
        )
    for name, asked, proven in zip(series.outputs, setup.operating_range, span, strict=True):
        if proven < asked:
            free = (
                f" That none does is proven only within ±{at_least(proven, 3)}." if proven else ""
            )
            cautions.append(
                f"The setpoint of {name} may move by ±{asked:g} as you asked, but a move may take "
                f"an input to its limit for a while.{free}"
            )
    return tuple(cautions)
