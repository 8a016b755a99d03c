"""A controller with the evidence for it, and whether it may run on a given rig."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import channel_names
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.logs.log import Log, combine
from qddc_hil.data.logs.series import digest_of
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.plants.assumptions import Premises
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import InputError, Refusal
from qddc_hil.options import worded_for
from qddc_hil.runtime.coverage import Coverage
from qddc_hil.synthesis.api import advised, designed
from qddc_hil.synthesis.design.operating_point import budget_for
from qddc_hil.synthesis.history.evidence import Evidence, as_logs
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.plants.assumed import plants_as_assumed
from qddc_hil.synthesis.plants.from_data import plants_under
from qddc_hil.synthesis.stop import Stop, time_limited
from qddc_hil.synthesis.verification.verify import verify
from qddc_hil.tuning.plants import FittedPlants
from qddc_hil.tuning.result import Tuning, tuned

# A period that was read off a log's time stamps is this close to the clock that made them.
SAME_PERIOD = 1e-3
# A command that knows these two names puts them into a refusal's advice.
REUSE = "RUN_FOLDER --scenario FILE"


@dataclass(frozen=True, eq=False)
class Proven:
    """A controller, the data that prove it, and their plant set. Its file alone has neither.

    A controller with integral action has logs instead, and the ``tuning`` that chose it, if any.
    """

    controller: Controller
    data: Transitions | tuple[Log, ...] | None = None
    plants: PlantSet | None = None
    tuning: Tuning | None = None


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to get from logs to a controller, which has integral action if it ``tracks``.

    If ``request`` is refused, ``otherwise`` is tried. A ``coverage`` replaces the setpoint and the
    range of ``setup``.
    """

    premises: Premises
    rho: ArrayLike
    setup: Setup
    request: Request
    stop: Stop = field(default_factory=Stop)
    otherwise: Request | None = None
    tracks: bool = False
    coverage: Coverage | None = None

    @classmethod
    def like(cls, controller: Controller) -> Recipe:
        """Return the recipe for the same loop and setpoint on a plant that may have changed."""
        given, setup = controller.assumptions, controller.setup
        if controller.tracks:
            premises = given.premises if not given.statistical else Premises("auto")
            request = controller.request or Request("response")
            return cls(premises, controller.rho, setup, request, tracks=True)
        if given.offset or setup.setpoint.any():  # another plant rests there on another input
            setup = replace(setup, operating_input=np.full(len(given.inputs), np.nan))
        if controller.request is not None:
            return cls(given.premises, controller.rho, setup, controller.request)
        # What was asked is not known, so ask for a gain no harsher than this one, if there is any.
        usual = Request(controller.mode if controller.mode in ("ss", "response") else "auto")
        gentle = replace(usual, rate=controller.rate)
        return cls(given.premises, controller.rho, setup, gentle, otherwise=usual)

    def __call__(self, logs: Sequence[Log]) -> Proven:
        """Synthesize, or raise ``Refusal``. The first log is the latest."""
        if self.tracks:
            tuning = self._tuned(Evidence.of(logs, self.premises, self.setup.delay, {}))
            _ = tuning.doubt  # here, since a loop in real time must not wait for it
            return Proven(tuning.controller, tuple(logs), tuning=tuning)
        try:
            with time_limited(self.stop.time_limit):
                return self._on_states(combine([log.transitions() for log in logs]))
        except Refusal as refusal:
            again = (
                "The collected data can be used again, with no new experiment: edit the scenario, "
                f"and run `qddc synth {REUSE}`."
            )
            raise Refusal(refusal.kind, f"{refusal} {again}", refusal.best) from None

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

    def _on_states(self, data: Transitions) -> Proven:
        plants = plants_under(self.premises, data)
        budget = budget_for(plants, self.rho, self.setup)
        try:
            controller = advised(budget, self.request, self.stop)
        except Refusal:
            if self.otherwise is None:
                raise
            controller = designed(budget, self.otherwise, self.stop)
        return Proven(controller, data, plants)


def plants_behind(controller: Controller, data: Transitions) -> PlantSet:
    """Return the set that ``data`` allow under the controller's own noise bound."""
    given = controller.assumptions
    return plants_as_assumed(given, data, noise=given.noise)


def proven_on(controller: Controller, data: Transitions | Log | Sequence[Log] | None) -> Proven:
    """Pair a controller with data. Unless they are its own, it is proven on them first."""
    if not isinstance(controller, Controller):
        raise InputError("only a Controller can run: get one from synthesize or load_controller")
    if data is None:
        return Proven(controller)
    if controller.tracks:
        logs = as_logs(data)
        if digest_of(logs) != controller.assumptions.digest:
            controller = verify(controller, logs)
        return Proven(controller, logs)
    if not isinstance(data, Transitions | Log):
        raise InputError(f"data must be Transitions or a Log, not {type(data).__name__}")
    data = data.transitions() if isinstance(data, Log) else data
    if data.digest != controller.assumptions.digest:
        controller = verify(controller, data)
    return Proven(controller, data, plants_behind(controller, data))


def check_match(controller: Controller, info: RigInfo, board: bool) -> None:
    """Raise ``InputError`` unless the certificate covers the rig that ``info`` describes."""
    if problems := _mismatches(controller, info, board):
        data = "data" if _same_period(controller, info) else "new data of this rig's period"
        command = "tune" if controller.tracks else "synth"
        raise InputError(
            f"the controller is not certified for this rig: {'; '.join(problems)}. Synthesize it "
            f"again from {data}, with this rig's setup, as `qddc {command} DATA --scenario FILE` "
            "does."
        )


def _same_period(controller: Controller, info: RigInfo) -> bool:
    dt = controller.assumptions.sample_period
    return dt is None or math.isclose(dt, info.dt, rel_tol=SAME_PERIOD)


def _mismatches(controller: Controller, info: RigInfo, board: bool) -> list[str]:
    setup, given = controller.setup, controller.assumptions
    problems = []
    for kind, prefix, ours, theirs in (
        ("states", "x", given.states, info.states),
        ("inputs", "u", given.inputs, info.inputs),
    ):
        unnamed = channel_names(kind, (), prefix, len(theirs))
        if ours not in (theirs, unnamed):
            problems.append(f"its {kind} are {', '.join(ours)}, the rig's {', '.join(theirs)}")
    if problems:
        return problems
    if not _same_period(controller, info):
        problems.append(f"its period is {given.sample_period:g} s, the rig's {info.dt:g} s")
    if setup.delay != info.delay:
        problems.append(
            "the rig applies a command one tick late, which it does not allow for"
            if info.delay
            else "it expects a one-tick delay, and the rig has none"
        )
    if info.latency > setup.latency:
        problems.append(f"it allows a latency of {setup.latency:g} s, not {info.latency:g} s")
    for name, assumed, real in zip(info.inputs, setup.actuators, info.actuators, strict=True):
        if replace(assumed, safe=None) != replace(real, safe=None):
            problems.append(f"it assumes {assumed} for {name}, and the rig has {real}")
    # With an empty range, nothing is claimed of how far an output goes.
    farthest = controller.excursion * controller.region.any()
    ends = zip(setup.setpoint - farthest, setup.setpoint + farthest, strict=True)
    for name, promised, sensor, (low, high) in zip(
        info.states, setup.sensors, info.sensors, ends, strict=True
    ):
        if sensor.radius > promised.radius * (1 + 1e-9):
            problems.append(
                f"it needs {name} to within {promised.radius:.4g}, not {sensor.radius:.4g}"
            )
        elif sensor.span[0] > low or sensor.span[1] < high:
            problems.append(f"the sensor on {name} saturates inside [{low:.4g}, {high:.4g}]")
        elif board and replace(promised, error=0.0) != replace(sensor, error=0.0):  # type: ignore[type-var]
            problems.append(f"a board computes on codes, and those of {name} mean something else")
    return problems
