"""How each kind of controller is designed from a run's logs, and proven on data."""

from __future__ import annotations

import importlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.controllers.board.tracking import check_structure, for_a_board, move_ladder
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.laws.drives import Drives
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.quantizer import densities
from qddc_hil.data.logs.log import Log, combine
from qddc_hil.data.logs.series import digest_of
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.plants.assumptions import Premises
from qddc_hil.drivers.rig import BoardRig
from qddc_hil.errors import InputError, Refusal
from qddc_hil.options import worded_for
from qddc_hil.runtime.coverage import Coverage
from qddc_hil.runtime.deployment import Proven, plants_behind
from qddc_hil.runtime.experiment.holder import Moment, memory_for
from qddc_hil.synthesis.api import advised, designed
from qddc_hil.synthesis.design.operating_point import budget_for
from qddc_hil.synthesis.history.evidence import Evidence, as_logs
from qddc_hil.synthesis.plants.from_data import plants_under
from qddc_hil.synthesis.stop import Stop, time_limited
from qddc_hil.synthesis.verification.verify import verify
from qddc_hil.tuning.plants import FittedPlants
from qddc_hil.tuning.result import Tuning, tuned

# A command that knows these two names puts them into a refusal's advice.
REUSE = "`qddc synth RUN_FOLDER --scenario FILE`"
_NO_DESIGN = "a controller of this kind cannot be designed or proven from data"

Data = Transitions | Log | Sequence[Log]


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to get from logs to a controller. This class serves a kind that has no such way.

    If ``request`` is refused, ``otherwise`` is tried. A ``coverage`` replaces the setpoint and the
    range of ``setup``.
    """

    # The table in which a scenario for it lists each sensor.
    SENSORS: ClassVar[str] = "[[state]]"

    premises: Premises
    rho: ArrayLike
    setup: Setup
    request: Request
    stop: Stop = field(default_factory=Stop)
    otherwise: Request | None = None
    coverage: Coverage | None = None

    @classmethod
    def like(cls, controller: Controller) -> Recipe:
        """Return the recipe for the same loop and setpoint on a plant that may have changed."""
        return cls(controller.assumptions.premises, controller.rho, controller.setup, Request())

    @staticmethod
    def proven_on(controller: Controller, data: Data) -> Proven:
        """Pair a controller with data. Unless they are its own, it is proven on them first."""
        raise InputError(_NO_DESIGN)

    def __call__(self, logs: Sequence[Log]) -> Proven:
        """Synthesize, or raise ``Refusal``. The first log is the latest."""
        raise InputError(_NO_DESIGN)

    def check_learning(self) -> None:
        """Refuse to learn where that would not be sound."""

    def prepare_recovery(self, can_excite: bool) -> None:
        """Before the run, refuse a recovery that cannot work, and load what one needs."""
        raise InputError(_NO_DESIGN)

    def check_board(self, rig: BoardRig) -> None:
        """Refuse a board that is sure not to take the law."""

    def memory(self, controller: Controller) -> deque[Moment]:
        """Return a queue with room for the samples from which a recovery holds the plant."""
        return deque(maxlen=0)


class StateRecipe(Recipe):
    """A law on the measured state, from transitions."""

    @classmethod
    def like(cls, controller: Controller) -> Recipe:
        given, setup = controller.assumptions, controller.setup
        if given.offset or setup.setpoint.any():  # another plant rests there on another input
            setup = replace(setup, operating_input=np.full(len(given.inputs), np.nan))
        if controller.request is not None:
            return cls(given.premises, controller.rho, setup, controller.request)
        # What was asked is not known, so ask for a gain no harsher than this one, if there is any.
        usual = Request(controller.mode if controller.mode in ("ss", "response") else "auto")
        gentle = replace(usual, rate=controller.rate)
        return cls(given.premises, controller.rho, setup, gentle, otherwise=usual)

    @staticmethod
    def proven_on(controller: Controller, data: Data) -> Proven:
        if not isinstance(data, Transitions | Log):
            raise InputError(f"data must be Transitions or a Log, not {type(data).__name__}")
        data = data.transitions() if isinstance(data, Log) else data
        if data.digest != controller.assumptions.digest:
            controller = verify(controller, data)
        return Proven(controller, data, plants_behind(controller, data))

    def __call__(self, logs: Sequence[Log]) -> Proven:
        try:
            with time_limited(self.stop.time_limit):
                return self._designed(combine([log.transitions() for log in logs]))
        except Refusal as refusal:
            again = (
                "The collected data can be used again, with no new experiment: edit the scenario, "
                f"and run {REUSE}."
            )
            raise Refusal(refusal.kind, f"{refusal} {again}", refusal.best) from None

    def _designed(self, data: Transitions) -> Proven:
        plants = plants_under(self.premises, data)
        budget = budget_for(plants, self.rho, self.setup)
        try:
            controller = advised(budget, self.request, self.stop)
        except Refusal:
            if self.otherwise is None:
                raise
            controller = designed(budget, self.otherwise, self.stop)
        return Proven(controller, data, plants)

    def prepare_recovery(self, can_excite: bool) -> None:
        if not can_excite:
            raise InputError("to recover, the loop needs an excitation")


class TrackingRecipe(Recipe):
    """A law with integral action, from logs of its outputs."""

    SENSORS = "[[output]]"

    @classmethod
    def like(cls, controller: Controller) -> Recipe:
        given = controller.assumptions
        premises = Premises("auto") if given.statistical else given.premises
        request = controller.request or Request("response")
        return cls(premises, controller.rho, controller.setup, request)

    @staticmethod
    def proven_on(controller: Controller, data: Data) -> Proven:
        logs = as_logs(data)
        if digest_of(logs) != controller.assumptions.digest:
            controller = verify(controller, logs)
        return Proven(controller, logs)

    def __call__(self, logs: Sequence[Log]) -> Proven:
        tuning = self._tuned(Evidence.of(logs, self.premises, self.setup.delay, {}))
        _ = tuning.doubt  # here, since a loop in real time must not wait for it
        return Proven(tuning.controller, tuple(logs), tuning=tuning)

    @worded_for(tuning=True)
    def _tuned(self, evidence: Evidence) -> Tuning:
        def design(setup: Setup) -> Tuning:
            return tuned(evidence, self.rho, setup, self.request, self.stop)

        if self.coverage is None:
            return design(self.setup)
        tuning = self.coverage.designed(design, self.setup)
        if not isinstance(tuning.plants, FittedPlants):
            return tuning
        wider = self.coverage.widened(tuning.controller, evidence, tuning.plants.found)
        return replace(tuning, found=wider)

    def check_learning(self) -> None:
        if not self.premises.estimated:
            raise InputError(
                "with integral action, learning needs an estimated noise bound: an unseen change "
                "of load would break a stated one, and cut the true plant out of the set"
            )

    def prepare_recovery(self, can_excite: bool) -> None:
        importlib.import_module("scipy.linalg.lapack")  # at an alarm there is no time for that

    def check_board(self, rig: BoardRig) -> None:
        rig.check_tracking()
        info = rig.info
        drives = Drives.plain(len(info.states), info.inputs, info.actuators)
        actuators = [drive.actuator for drive in drives.each] or info.actuators
        rho = densities(self.rho, len(actuators)).tolist()
        with for_a_board():
            check_structure(self.premises.stride or 1, self.premises.orders or (1, 1))
            for name, a, density in zip(drives.names(info.inputs), actuators, rho, strict=True):
                move_ladder(name, a.ladder(density, a.high - a.low), a.step)

    def memory(self, controller: Controller) -> deque[Moment]:
        return memory_for(controller)
