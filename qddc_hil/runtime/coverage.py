"""What a controller must cover when it replaces one that was running."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.certificates.family import FamilyTracking
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.kinds import only
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.plants.process_model import Process, ringing
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.design.family_certificate import Certifier
from qddc_hil.synthesis.design.family_proof import Candidate
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.loop.reach import spanning
from qddc_hil.synthesis.process.identified import Identified

Result = TypeVar("Result")
# A plant that has changed seldom makes its envelope this many times as slow.
_SLUGGISH = 4.0
# A resonance turns this many times as fast as it decays.
_SHARP = 10.0


@dataclass(frozen=True, eq=False)
class Coverage:
    """Each output's (low, high) of the setpoints ``in_use``, and of those that were ``offered``.

    ``lasting`` is the time constant of the old controller's envelope, in samples, and
    ``resonant`` says that its plant had a resonance.
    """

    in_use: Array
    offered: Array
    lasting: float
    resonant: bool

    @classmethod
    def after(cls, old: Controller, in_use: Array) -> Coverage:
        """Return that of a successor to ``old``."""
        return cls(in_use, spanning(reach_of(old), in_use), _lasting(old), is_resonant(old))

    def designed(self, design: Callable[[Setup], Result], setup: Setup) -> Result:
        """Design for the setpoints in use. If some are out of reach, design for their middle, or
        else for one that the data show to be within reach.
        """
        middle, half = self.in_use.mean(axis=1), np.ptp(self.in_use, axis=1) / 2
        for span in [half, 0 * half] if half.any() else [half]:
            try:
                return design(replace(setup, setpoint=middle, operating_range=span))
            except Refusal as refusal:
                if refusal.kind != "region":
                    raise
        return design(replace(setup, setpoint=np.nan * middle, operating_range=0 * half))

    def widened(self, new: Controller, evidence: Evidence, found: Identified) -> Controller:
        """Return ``new`` with as much of the offered reach as is rehearsed on its own plants.

        Its data were taken near the setpoints of that time, which must not bar the others.
        """
        proven, structure = only(FamilyTracking, new.certificate), new.tracking_law.structure
        candidate = Candidate(new.K, new.shaping, structure.stride, structure.orders)
        reach = proven.reach
        for box in (self.in_use, self.offered):
            if (spanning(reach, box) == reach).all():
                continue
            span = np.abs(box - new.setup.setpoint[:, None]).max(axis=1)
            wide = replace(new.setup, operating_range=span)
            certifier = Certifier(evidence, found, new.rho, wide, new.drives)
            certifier.holdable = certifier.holdable_within(spanning(reach, box))
            try:
                with np.errstate(all="ignore"):
                    wider = certifier.reach(candidate)
            except Refusal:
                break
            # Several outputs' ends were rehearsed together, and hold only together.
            if len(reach) == 1 or (spanning(wider, reach) == wider).all():
                reach = spanning(wider, reach)
        return replace(new, certificate=replace(proven, reach=checked("reach", reach)))

    def suspect(self, new: Controller) -> bool:
        """Say whether more data are likely to better ``new``: its envelope is far slower than
        the old one, or its plant has gained a resonance, which in few samples hum can pass for.
        """
        return _lasting(new) > _SLUGGISH * self.lasting or is_resonant(new) > self.resonant

    def shortfall(self, new: Controller) -> str:
        """Say which setpoints in use ``new`` is not certified for; empty if there are none."""
        reach = reach_of(new)
        slack = 1e-9 * np.ptp(reach, axis=1)
        rows = zip(new.assumptions.states, self.in_use, reach, slack, strict=True)
        return "; ".join(
            f"{name} is certified from {ends[0]:.4g} to {ends[1]:.4g}, and its setpoints go from "
            f"{used[0]:.4g} to {used[1]:.4g}"
            for name, used, ends, spare in rows
            if used[0] < ends[0] - spare or used[1] > ends[1] + spare
        )


def _lasting(controller: Controller) -> float:
    return float(controller.law.stride / (1 - controller.rate))


def is_resonant(controller: Controller) -> bool:
    """Say whether the best fit of its plant has a resonance."""
    rows = only(Tracking, controller.certificate).fitted_plants()
    return any(_tones(best) for best, *_ in rows)


def resonances(controller: Controller) -> list[float]:
    """Return the radians per sample at which any of the plants of its family rings."""
    rows = only(Tracking, controller.certificate).fitted_plants()
    return [tone for row in rows for plant in row for tone in _tones(plant)]


def _tones(plant: Process) -> list[float]:
    """An unstable real pole never decays, but it does not turn either."""
    return [tone for tone in ringing(plant.poles, _SHARP).tolist() if tone > 0]


def reach_of(controller: Controller) -> Array:
    """Return each output's (low, high) of the setpoints at which a run is certified."""
    middle, half = controller.setpoints(controller.setup)
    return np.column_stack([middle - half, middle + half])
