"""What the runtime has for each kind of controller."""

from __future__ import annotations

from typing import NamedTuple

from qddc_hil.controllers.certificates.certificate import NormCertificate
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.kinds import for_kind
from qddc_hil.runtime.learning.moves import MoveWatch
from qddc_hil.runtime.learning.watch import StepWatch, Watch
from qddc_hil.runtime.monitor.base import Monitor
from qddc_hil.runtime.monitor.board_tracking import BoardTrackingMonitor
from qddc_hil.runtime.monitor.state_feedback import StateMonitor
from qddc_hil.runtime.monitor.tracking import TrackingMonitor
from qddc_hil.runtime.recipes import Recipe, StateRecipe, TrackingRecipe


class Kind(NamedTuple):
    """Its monitors with the law on the ``host`` and on a ``board``, the ``recipe`` that designs it,
    and the ``watch`` that gathers what it learns from.
    """

    host: type[Monitor]
    board: type[Monitor]
    recipe: type[Recipe] = Recipe
    watch: type[Watch] = StepWatch

    def monitor(self, board: bool) -> type[Monitor]:
        """Return one of the two."""
        return self.board if board else self.host


KINDS: dict[type, Kind] = {
    NormCertificate: Kind(StateMonitor, StateMonitor, StateRecipe, StepWatch),
    Tracking: Kind(TrackingMonitor, BoardTrackingMonitor, TrackingRecipe, MoveWatch),
}


def kind_of(controller: Controller) -> Kind:
    """Return what runs ``controller``."""
    return for_kind(KINDS, controller.certificate, "run")
