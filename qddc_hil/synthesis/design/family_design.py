"""From the plants that a log allows to a controller: design for margins on all, and then prove."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.laws.drives import Drives
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import SizedSetup, limits_of
from qddc_hil.digits import duration
from qddc_hil.errors import Refusal
from qddc_hil.options import option
from qddc_hil.synthesis.design.family_certificate import Certifier
from qddc_hil.synthesis.design.family_proof import Candidate, Proven
from qddc_hil.synthesis.design.feed_design import feed_for
from qddc_hil.synthesis.design.feedback_design import FeedbackDesigner, answer_time
from qddc_hil.synthesis.design.law_search import LawDesign
from qddc_hil.synthesis.design.margin_search import SPEEDS, Task, tightened
from qddc_hil.synthesis.design.pid_shape import ORDERS
from qddc_hil.synthesis.design.setpoint_path import Path, paths_for
from qddc_hil.synthesis.design.tracking_setup import (
    check_deadline,
    headrooms,
    input_spans,
    middle_of,
)
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.kernel.response.small_gain import NoProof
from qddc_hil.synthesis.loop.frequency import Grid, fine_loops
from qddc_hil.synthesis.loop.rehearsal import usual_move
from qddc_hil.synthesis.process.identified import Identified, unheard
from qddc_hil.synthesis.process.operating import check_opposed, default_setpoint, resting_inputs
from qddc_hil.synthesis.process.shortfalls import KEEP, lacking
from qddc_hil.synthesis.process.undoing import drives_for

# A design that cannot be proven is made more cautious this many times.
_RETREATS = 5
# Above this gain around the hull, a proof is true but its rate and its envelope are of no use.
_MOST_MU = 0.92
# To prove a range that was asked for, a step may have this many times the error.
_SLOWER = 2.0
# An input is too coarse to hold a setpoint if one of its steps is this share of its span.
_COARSEST = 0.3


class FamilyDesigner:
    """One tuning, for what was ``found`` in the ``evidence``. Raises ``Refusal``.

    It chooses its ``drives``, unless it is given those of a law that it is to take over from.
    """

    def __init__(
        self,
        evidence: Evidence,
        found: Identified,
        rho: Array,
        setup: SizedSetup,
        request: Request,
        deadline: float,
        drives: Drives | None = None,
    ) -> None:
        series, premises, self.request = evidence.series, evidence.premises, request
        check_opposed(found, setup.actuators)
        usual = middle_of(evidence, setup)
        setpoint = default_setpoint(found, setup.setpoint, usual, limits_of(setup), setup.actuators)
        rig = replace(setup, setpoint=checked("setpoint", setpoint))
        drives = chosen_drives(found, rig, request) if drives is None else drives
        self.certifier = certifier = Certifier(evidence, found, rho, rig, drives)
        self.setup = setup = certifier.setup
        certifier.check_setpoint()
        self._check_steps()
        certifier.check_range(certifier.holdable)
        # Slower noise is a disturbance, which the input is there to answer.
        quick = [answer_time(row, j, len(series)) for j, row in enumerate(certifier.family.best)]
        task = Task(
            limits=SPEEDS[request.speed],
            noise=[
                it.spectrum.level_below(1 / at)
                for it, at in zip(found.residuals, quick, strict=True)
            ],
            spans=input_spans(setup),
            headroom=headrooms(setup, certifier.family.resting_input(setpoint)),
            scales=np.ptp(series.logged, axis=1),
            unstable=found.unstable,
            deadline=deadline,
        )
        # A stated bound is for one control step, so it fixes the stride as it does in `synth`.
        stride = premises.stride or (None if premises.estimated else 1)
        self.feedback = FeedbackDesigner(certifier, task, premises.orders or ORDERS, stride)

    def controller(self, progress: Callable[[str], None] = unheard) -> Controller:
        """Return the best design that can be proven."""
        progress("designing for the margins")
        with np.errstate(all="ignore"):
            return self._finished(self.feedback.design(), progress)

    def better_than(self, K: Array, margin: float) -> Controller | None:
        """Return the best design if it costs less than K by ``margin``, on the same plants."""
        with np.errstate(all="ignore"):
            design = self.feedback.design()
            old = self.feedback.search(design.shape, float(design.crossover.min())).cost_of(K)
            return self._finished(design) if design.cost < old - margin else None

    def _finished(self, design: LawDesign, progress: Callable[[str], None] = unheard) -> Controller:
        """Prove ``design``, or else a more cautious one."""
        for _ in range(_RETREATS + 1):
            progress("proving the design")
            with suppress(NoProof):
                proven = self._proven(design)
                bare = self.certifier.controller(proven, self.request)
                jitter = self.feedback.task.limits.jitter
                feed = feed_for(self.certifier, proven.law, self.request.ramps, jitter)
                return replace(bare, feed=feed)
            check_deadline(self.feedback.task.deadline)
            design = self.feedback.again(design, tightened(self.feedback.task.limits))
        raise self._unproven(design)

    def _proven(self, design: LawDesign) -> Proven:
        certifier, stride, orders = self.certifier, design.shape.stride, design.shape.orders
        plants = certifier.plants(stride)
        plain = Candidate(design.K, 1.0, stride, orders)
        if not fine_loops(plants, design.K, orders).stable.all():
            raise NoProof
        unlike = Grid.of(plants, 0.1, 80).most_different(float(certifier.crossover(plain).min()), 4)
        move = usual_move(certifier.holdable, self.setup.setpoint, certifier.span)
        stage, cold = certifier.stage(plain), certifier.cold(plain)
        paths = paths_for(design, stage, plants.some(unlike), self.setup.setpoint, move, cold)
        proven = certifier.proven(replace(plain, K=paths[0].K, shaping=paths[0].shaping))
        if proven.mu > _MOST_MU:
            raise NoProof
        return self._covering(proven, paths) if self.setup.operating_range.any() else proven

    def _covering(self, first: Proven, paths: Sequence[Path]) -> Proven:
        """Follow the setpoint more slowly, if that little is enough to prove the whole range."""
        proven, path = first, paths[0]
        for _ in range(3):
            if (cover := self.certifier.cover(proven, self.certifier.span)) > 1.001:
                return proven
            enough = [it for it in paths if (it.travel <= 0.97 * cover * path.travel).all()]
            if not enough or enough[0].cost > paths[0].cost + math.log(_SLOWER):
                break
            path = enough[0]
            proven = self.certifier.proven_at(
                replace(first.law, K=path.K, shaping=path.shaping),
                first.terms.pace,
                first.terms.parts,
            )
        return first

    def _check_steps(self) -> None:
        for name, actuator in zip(
            self.certifier.evidence.series.inputs, self.certifier.rig.actuators, strict=True
        ):
            least = max(actuator.step, actuator.dead_zone)
            if least > _COARSEST * (actuator.high - actuator.low):
                raise Refusal(
                    "accuracy",
                    f"the input's steps are too coarse: {name} moves by {least:.3g} or more, so it "
                    "would always be at a limit. An input that is only on or off can be driven as "
                    f"a duty cycle; give {option('bits')} for that, or leave it out.",
                )

    def _unproven(self, design: LawDesign) -> Refusal:
        """Name what stands in the way, after trying the same data without it."""
        certifier, premises = self.certifier, self.certifier.evidence.premises
        evidence, found = certifier.evidence, certifier.found
        if certifier.rho.min() < 0.8 and self._works(evidence, np.maximum(certifier.rho, 0.8)):
            return Refusal(
                "accuracy",
                f"the levels are too coarse for this plant: {option('rho', 0.8)} certifies.",
            )
        free = replace(evidence, premises=replace(premises, stride=None, orders=None))
        constrained = premises.stride or premises.orders
        if constrained and premises.estimated and self._works(free, certifier.rho):
            return Refusal(
                "no-gain",
                "no law with the stride and the orders that you gave holds this plant. The same "
                f"data certify without them ({option('stride')}, {option('orders')}).",
            )
        best = certifier.plants(design.shape.stride).some([0])
        if not fine_loops(best, design.K, design.shape.orders).stable.all():
            row, dt = found.best[0], evidence.series.dt
            how = ""
            if (growth := row.poles.real.max()) > 0:
                late = row.delays.min() + 0.5
                how = (
                    f": it runs away twice as far every {duration(math.log(2) / growth, dt, 2)}, "
                    f"and sampling and dead time delay it by {duration(late, dt, 2)}"
                )
            return Refusal(
                "no-gain",
                f"no law was found that holds even the best fit{how}. A shorter period, or a "
                "sensor or an actuator with less delay, would help. "
                f"With {option('orders')} and {option('noise')}, laws of any shape are searched.",
            )
        return Refusal(
            "unexciting",
            "the log leaves too many plants open for one law to be proven on them all. "
            f"{lacking(evidence.series, found.best[0])} {KEEP}",
        )

    def _works(self, evidence: Evidence, rho: Array) -> bool:
        deadline = self.feedback.task.deadline
        other = FamilyDesigner(
            evidence, self.certifier.found, rho, self.certifier.rig, self.request, deadline
        )
        try:
            other.controller()
        except Refusal:
            return False
        return True


def chosen_drives(found: Identified, setup: SizedSetup, request: Request) -> Drives:
    """Return the drives for a new law in this loop."""
    if not request.undo:
        return Drives.plain(len(found.best), found.series.inputs, setup.actuators)
    return drives_for(
        found, setup.actuators, resting_inputs(found, setup.actuators, setup.setpoint)
    )
