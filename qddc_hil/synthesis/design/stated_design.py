"""From a set with stated orders and a stated noise bound to a controller with integral action."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.digits import round_down
from qddc_hil.synthesis.design.between_steps import room_for_means
from qddc_hil.synthesis.design.response_surrogate import least_rate
from qddc_hil.synthesis.design.tracking_search import Aim, TrackingSearch
from qddc_hil.synthesis.design.tracking_setup import near_the_data, usual_span
from qddc_hil.synthesis.history.evidence import Evidence, HistoryModel
from qddc_hil.synthesis.kernel.one_step.bound import PADDING
from qddc_hil.synthesis.kernel.response.small_gain import NoProof
from qddc_hil.synthesis.kernel.response.tracking import (
    Hardware,
    TrackingProof,
    tracking_arithmetic,
    tracking_bound,
    tracking_proofs,
)
from qddc_hil.synthesis.loop.stack import PlantStack
from qddc_hil.synthesis.process.identified import Identified

_SPEEDS = {"gentle": 0.35, "normal": 1.0, "fast": 2.5}
# The iterations of each round of the search. A fresh start gets off a crease.
_ROUNDS = (10, 30, 30)
# How near the least provable rate the stated one is; see ``least_rate``.
_RATE_SHARE = 0.6

BETWEEN = "between control steps, the outputs' limits rest on a model that is fitted to the log"


class Unproven(Exception):
    """Says in a few words why a gain has no certificate."""


class NoRoom(Unproven):
    """The loop is stable, but may pass a limit."""


@dataclass(frozen=True, eq=False)
class StatedDesigner:
    """Designs for ``model``, for a setpoint that is settled.

    ``fine`` is the plant at the log's own rate, where an output has limits to keep between steps.
    """

    evidence: Evidence
    model: HistoryModel
    rho: Array
    setup: SizedSetup
    request: Request
    deadline: float
    fine: Identified | None = None

    def controller(self) -> Controller:
        """Return the design that is best for its worst case, or raise ``Unproven``."""
        hardware, logged = self._hardware, self.evidence.series.logged
        span = usual_span(logged, self.setup)
        firm = bool(self.setup.operating_range.any())
        aim = Aim(
            span, firm, np.maximum(np.ptp(logged, axis=1), 1e-100), _SPEEDS[self.request.speed]
        )
        try:
            search = TrackingSearch(self.model.sets[0], hardware, aim)
        except NoProof:
            raise Unproven("the input's lasting effect is in doubt") from None
        if (design := search.seed()) is None:
            raise Unproven("no gain was found that holds the central plant")
        for index, iterations in enumerate(_ROUNDS):
            if index:
                search.look_further(design)
            if index == len(_ROUNDS) - 1 and self.fine is not None:
                room = np.maximum(self.room(design.K, design.shaping), 1e-3 * hardware.room)
                search.make_room(replace(hardware, room=room))
            design = search.polished(design, iterations, self.deadline)
        return self.proven(design.K, round_down(design.shaping, 3))

    def proven(self, K: Array, shaping: float) -> Controller:
        """Put a gain through the kernel, or raise ``Unproven``."""
        K = checked("K", K)
        setup = self.setup
        logged = self.evidence.series.logged
        hardware = replace(self._hardware, room=self.room(K, shaping))
        largest = np.abs(setup.setpoint) + 1e3 * np.maximum(np.ptp(logged, axis=1), 1e-100)
        arithmetic = tracking_arithmetic(hardware, K, self.model.sets[0].structure.orders, largest)
        try:
            proofs = tracking_proofs(self.model.sets, hardware, K, shaping, arithmetic)
        except NoProof:
            raise Unproven("no gain was found that holds every plant that fits") from None
        span, firm = usual_span(logged, setup), setup.operating_range.any()
        cover = min(float(proof.caps(span).min()) for proof in proofs) * (1 - 2 * PADDING)
        if not cover > (1.0 if firm else 0.0):
            raise NoRoom("no room within the limits")
        if not firm:
            widest = np.minimum(cover * span, near_the_data(logged, setup.setpoint, span))
            span = np.array([round_down(each, 3) for each in widest.tolist()])
        try:
            certificate = tracking_bound(proofs, span, tracking_rate(proofs))
        except NoProof:
            raise Unproven("too slow to prove") from None
        given = self.evidence.assumptions(self.model)
        if self.fine is not None:
            given = replace(given, notes=(*given.notes, BETWEEN))
        return Controller(
            K=K,
            rho=self.rho,
            setup=replace(setup, operating_input=proofs[0].resting, operating_range=span),
            assumptions=given,
            certificate=certificate,
            request=self.request,
            shaping=shaping,
        )

    @property
    def _hardware(self) -> Hardware:
        return Hardware.of(self.setup, self.rho, self.evidence.series.outputs)

    def room(self, K: Array, shaping: float) -> Array:
        """Return how far each output's mean may go from the middle setpoint, under this law."""
        room, plants = self._hardware.room, self.model.sets[0]
        if self.fine is None:
            return room
        orders, stride = plants.structure.orders, plants.structure.stride
        best = PlantStack(plants.center[None], orders, len(K))
        return room_for_means(self.fine, self.fine.members, best, K, orders, shaping, stride, room)


def tracking_rate(proofs: Sequence[TrackingProof]) -> float:
    """Return a rate that holds on every set, and leaves the envelope moderate constants."""

    def holds(rate: float) -> None:
        for proof in proofs:
            proof.decay(rate)
        proofs[0].overshoot(rate)

    pole = max(proofs[0].free.pole, *(proof.responses.pole for proof in proofs))
    return least_rate(holds, pole, _RATE_SHARE)
