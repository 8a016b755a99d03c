"""From a law and the plants that a log allows to a controller, through the kernel."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from qddc_hil.arrays import Array, checked, per_channel
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.laws.drives import Drives
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import SizedSetup, limits_of
from qddc_hil.data.plants.assumptions import Structure
from qddc_hil.digits import round_down, round_up
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.design.between_steps import room_for_means
from qddc_hil.synthesis.design.family_proof import Candidate, Proven, Terms, from_stated
from qddc_hil.synthesis.design.response_surrogate import least_rate
from qddc_hil.synthesis.design.tracking_setup import (
    headrooms,
    listed,
    near_the_data,
    out_of_reach,
    usual_span,
    where_to_set,
)
from qddc_hil.synthesis.history.evidence import Evidence, check_bound
from qddc_hil.synthesis.kernel.hull.proof import Unseen, covered
from qddc_hil.synthesis.kernel.one_step.bound import PADDING
from qddc_hil.synthesis.kernel.response.small_gain import NoProof
from qddc_hil.synthesis.kernel.response.tracking import Hardware, tracking_arithmetic
from qddc_hil.synthesis.loop.frequency import Grid, Loops
from qddc_hil.synthesis.loop.reach import (
    cold_start,
    far_from_data,
    holdable,
    near_data,
    rehearsed_reach,
    with_range,
)
from qddc_hil.synthesis.loop.rehearsal import Stage
from qddc_hil.synthesis.loop.stack import PlantStack
from qddc_hil.synthesis.process.identified import Identified
from qddc_hil.synthesis.process.operating import family_near, headroom, resting_inputs
from qddc_hil.synthesis.process.remarks import cautions_on, notes_on

# These are tried in turn until the gain around the hulls leaves room: a pace, as a multiple of the
# loop's crossover, and the ratio of the gains within one part.
PACE = 1.5
_HULLS = ((PACE, 1.7), (PACE, 1.25), (0.5, 1.25), (4.0, 1.25))
_ROOMY = 0.7
_MOST_HULLS = 8
# How near the least provable rate the stated one is; see ``least_rate``.
_RATE_SHARE = 0.8
_REHEARSED = 24.0  # a rehearsal lasts this many radians of the crossover
_FEWEST_STEPS = 60  # in a rehearsal, however quick the loop is
_MOST_STEPS = 1500  # in a rehearsal, however slow the loop is
# If nothing is reached in that time, it is tried again for this many times as long.
_LONGER = 6


class Certifier:
    """Proves laws on what was ``found`` in the ``evidence``, for a setpoint that is settled.

    The laws reach the inputs of ``rig`` through ``drives``, which ``setup`` has in their place.
    """

    def __init__(
        self, evidence: Evidence, found: Identified, rho: Array, rig: SizedSetup, drives: Drives
    ) -> None:
        self.evidence, self.found, self.rho, self.rig = evidence, found, rho, rig
        self.drives = drives
        self.setup = setup = drives.loop(rig)
        self.family = family_near(found, rig.setpoint, rig.actuators, drives, evidence)
        self.hardware = Hardware.of(setup, rho, evidence.series.outputs)
        self.span = usual_span(evidence.series.logged, setup)
        self._stacks: dict[int, PlantStack] = {}

    def plants(self, stride: int) -> PlantStack:
        """Return the family at ``stride``."""
        if stride not in self._stacks:
            self._stacks[stride] = PlantStack.of_family(self.family, self.setup.setpoint, stride)
        return self._stacks[stride]

    @cached_property
    def holdable(self) -> Array:
        """Each output's (low, high) that the inputs can hold, near the data or as far as asked."""
        setup = self.setup
        # One reading past a limit ends a run, so a setpoint keeps the ripple away from that.
        ripples = np.array([[each.ripple] for each in self.found.residuals])
        limits = limits_of(setup) + ripples * [1, -1]
        low = np.minimum(limits[:, 0], setup.setpoint)
        high = np.maximum(limits[:, 1], setup.setpoint)
        logged = self.evidence.series.logged
        box = with_range(near_data(logged), setup.setpoint, setup.operating_range)
        return self.holdable_within(box.clip(low[:, None], high[:, None]))

    def holdable_within(self, box: Array) -> Array:
        """Return the part of ``box`` that the inputs can hold."""
        setup = self.rig
        return holdable(partial(headroom, self.found, setup.actuators), setup.setpoint, box)

    def check_setpoint(self) -> None:
        """Refuse a setpoint that the inputs cannot hold."""
        setup = self.setup
        if headroom(self.found, self.rig.actuators, setup.setpoint[None])[0] > 0:
            return
        resting = self.family.resting_input(setup.setpoint)
        if (headrooms(setup, resting) > 0).all():
            raise Refusal(
                "region",
                f"the log does not show that the setpoint {listed(setup.setpoint)} is within "
                "reach. The best fit would hold it, but many other plants that the log allows take "
                "an input past its limit. Log the rig nearer that setpoint, or choose another "
                f"({where_to_set('setpoint')}).",
            )
        inputs = self.evidence.series.inputs
        if self.evidence.series.split:
            raise Refusal(
                "region",
                f"the setpoint {listed(setup.setpoint)} is out of reach: holding it takes more "
                f"than all of {inputs[int(resting[0] < 0)]}. Choose another setpoint "
                f"({where_to_set('setpoint')}).",
            )
        needed = resting_inputs(self.found, self.rig.actuators, setup.setpoint)
        raise out_of_reach(self.rig, inputs, needed)

    def crossover(self, law: Candidate) -> Array:
        """Return each loop's crossover on the best fit, per step."""
        grid = Grid.of(self.plants(law.stride).some([0]), 1e-3, 300)
        return Loops(grid, law.K[None], law.orders).crossover

    def stage(self, law: Candidate) -> Stage:
        """Return a stage on which ``law`` has time to settle."""
        steps = _REHEARSED / self.crossover(law).min() + self.plants(law.stride).orders[1]
        return Stage(
            law.orders, self.setup.actuators, int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS))
        )

    def cold(self, law: Candidate) -> Array:
        """Return where a start from cold begins."""
        box = far_from_data(self.evidence.series.logged, limits_of(self.setup))
        return cold_start(self.stage(law), self.plants(law.stride), self.setup.setpoint, box)

    def proven(self, law: Candidate) -> Proven:
        """Prove ``law`` stable on the hulls of a good pace and parts. Raises ``NoProof``."""
        widest = float(np.log(self.family.gains[:, 1] / self.family.gains[:, 0]).max())
        count = len(self.span)
        tried: dict[tuple[float, int], Proven | None] = {}
        for multiple, ratio in _HULLS:
            parts = int(np.clip(math.ceil(widest / math.log(ratio)), 1, _MOST_HULLS ** (1 / count)))
            if (multiple, parts) in tried:
                continue
            pace = np.array([round_up(multiple * each, 2) for each in self.crossover(law).tolist()])
            tried[multiple, parts] = None
            with suppress(NoProof):
                tried[multiple, parts] = found = self.proven_at(law, pace, parts)
                if found.mu < _ROOMY:
                    return found
        if not any(tried.values()):
            raise NoProof
        return min(filter(None, tried.values()), key=lambda each: each.mu)

    def proven_at(self, law: Candidate, pace: Array, parts: int) -> Proven:
        """Prove ``law`` stable on these very hulls. Raises ``NoProof``."""
        noise, scatter = self._bounds(law.stride, pace)
        largest = np.abs(self.setup.setpoint) + 1e3 * np.ptp(self.evidence.series.logged, axis=1)
        arithmetic = tracking_arithmetic(self.hardware, law.K, law.orders, largest)
        unseen = Unseen(scatter, self.family.slack, arithmetic)
        return Proven.of(self.family, self.hardware, law, Terms(pace, parts, noise, unseen))

    def cover(self, proven: Proven, span: Array) -> float:
        """Return the multiple of ``span`` within which no input clamps and no limit is passed."""
        law, y = proven.law, proven.proofs[0].y
        best = self.plants(law.stride).some([0])
        loop = best, law.K, law.orders, law.shaping, law.stride
        room = room_for_means(self.found, self.family.members, *loop, self.hardware.room)
        shares = [(room - it.final[y]) / (it.moved[y] @ span + 1e-300) for it in proven.proofs]
        return max(min(covered(proven.proofs, span), float(np.min(shares))), 0.0)

    def controller(self, proven: Proven, request: Request | None) -> Controller:
        """Return the controller with all its claims. Raises ``NoProof`` if it is too slow."""
        law, setup, proofs = proven.law, self.setup, proven.proofs
        reach = self.reach(law)
        self.check_range(reach)
        span = self._range(proven, reach)
        pole = max(proof.free.pole for proof in proofs)
        rate = least_rate(lambda at: [proof.decay(at) for proof in proofs], pole, _RATE_SHARE, 6)
        certificate = proven.certificate(span, reach, rate, PADDING)
        cautions = cautions_on(self.evidence, self.found, self.family, setup, span)
        steps = np.isfinite(self.evidence.series.y[:, 0]).sum() / law.stride
        notes = notes_on(self.found, self.drives, bool(request and request.undo))
        resting = self.drives.unrounded(self.family.resting_input(setup.setpoint))
        return Controller(
            K=checked("K", law.K),
            rho=self.rho,
            setup=replace(self.rig, operating_input=checked("u", resting), operating_range=span),
            assumptions=self.evidence.resting_on(
                Structure(law.stride, law.orders),
                proven.terms.noise,
                len(span) / (steps + 1),
                notes,
            ),
            certificate=replace(certificate, cautions=cautions),
            request=request,
            shaping=law.shaping,
            drives=self.drives,
        )

    def reach(self, law: Candidate) -> Array:
        """Return the setpoints that every member gets to from cold, or raise ``Refusal``."""
        setup, plants = self.setup, self.plants(law.stride)
        stage, cold = self.stage(law), self.cold(law)
        box, limits = self.holdable, limits_of(setup)
        for each in (stage, replace(stage, steps=_LONGER * stage.steps)):
            ends = rehearsed_reach(
                each, plants, law.K, law.shaping, setup.setpoint, cold, box, limits
            )
            if np.ptp(ends, axis=1).all():
                return checked("reach", ends)
        raise Refusal(
            "region",
            f"the setpoint {listed(setup.setpoint)} leaves the inputs too little room: some "
            "plants that the log allows do not get there, or do not stay. Choose one nearer "
            f"the middle of the log ({where_to_set('setpoint')}).",
        )

    def check_range(self, reach: Array) -> None:
        """Refuse a range that was asked for, unless it is within ``reach``."""
        setup = self.setup
        within = np.abs(reach - setup.setpoint[:, None]).min(axis=1)
        if (setup.operating_range > within * (1 + 1e-9)).any():
            offered = np.array(
                [round_down(0.98 * each, 3) for each in np.minimum(within, setup.operating_range)]
            )
            ends = "; ".join(f"{low:.4g} to {high:.4g}" for low, high in reach.tolist())
            raise Refusal(
                "region",
                f"the range ±{listed(setup.operating_range)} around {listed(setup.setpoint)} is "
                f"out of reach: within the limits, the rig gets to {ends}. The same data certify "
                f"±{listed(offered)}, so ask for that ({where_to_set('operating_range')}), or "
                "leave the range out.",
            )

    def _range(self, proven: Proven, reach: Array) -> Array:
        """Return the range that was asked for if that is proven, or else the widest that is."""
        setup = self.setup
        cover = self.cover(proven, self.span) * (1 - 3 * PADDING)
        within = np.abs(reach - setup.setpoint[:, None]).min(axis=1) * (1 + 1e-9)
        if setup.operating_range.any() and cover > 1 and (self.span <= within).all():
            return self.span
        widest = self.span
        if not setup.operating_range.any():
            widest = near_the_data(self.evidence.series.logged, setup.setpoint, self.span)
        spans = np.minimum(np.minimum(cover * self.span, widest), within)
        return np.array([round_down(each, 3) for each in spans.tolist()])

    def _bounds(self, stride: int, pace: Array) -> tuple[Array, Array]:
        """Return the bounds on each row's w and on its scatter: estimates, or as stated."""
        premises, residuals = self.evidence.premises, self.found.residuals
        radii = self.hardware.sensor_error
        if premises.estimated:
            noise = [
                it.noise(stride, each) for it, each in zip(residuals, pace.tolist(), strict=True)
            ]
            return np.array(noise), np.maximum([it.scatter(stride) for it in residuals], radii)
        stated = per_channel("noise", premises.noise, len(residuals), nonnegative=True)
        for name, residual, bound in zip(
            self.evidence.series.outputs, residuals, stated, strict=True
        ):
            largest, rounding = residual.in_one_step(stride)
            check_bound(name, bound, largest, bound + rounding)
        return from_stated(self.family, stated, stride, pace), radii
