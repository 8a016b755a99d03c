"""The result of a tuning, with or without a certificate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.pid.targets import PidRequest
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import Setup, limits_of
from qddc_hil.data.channels.quantizer import densities
from qddc_hil.data.reading.readers import LogFiles
from qddc_hil.digits import at_most, rounded
from qddc_hil.display import Brief
from qddc_hil.errors import InputError, Refusal, RefusalKind
from qddc_hil.synthesis.design.family_design import FamilyDesigner
from qddc_hil.synthesis.design.stated_tuning import stated_controller, stated_designer, stated_model
from qddc_hil.synthesis.design.tracking_setup import headrooms, input_spans, sized_for, usual_span
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.loop.fed import FedLoop
from qddc_hil.synthesis.loop.frequency import Loops, Margins, fine_loops, magnification, margins_of
from qddc_hil.synthesis.loop.reach import cold_start, far_from_data
from qddc_hil.synthesis.loop.rehearsal import Runs, Stage, usual_move
from qddc_hil.synthesis.pid.rehearsal import Trials
from qddc_hil.synthesis.process.findings import PlantRefused, plants_in
from qddc_hil.synthesis.process.identified import unheard
from qddc_hil.synthesis.process.residuals import Spectrum
from qddc_hil.synthesis.stop import Stop
from qddc_hil.tuning.central_plant import PlantFacts, as_continuous, as_system
from qddc_hil.tuning.diagnosis import diagnosed
from qddc_hil.tuning.expectation import expected_error
from qddc_hil.tuning.fed import Disturbance, Ramps, disturbances_of, ramps_of
from qddc_hil.tuning.pid_loop import PidLoop
from qddc_hil.tuning.pids import Pids, pids_for
from qddc_hil.tuning.plants import FittedPlants, Plants, StatedPlants

_REHEARSED = 16.0  # a step is rehearsed for this many radians of the crossover at first
_FEWEST_STEPS = 40  # in that rehearsal, however quick the loop is
_MOST_STEPS = 20_000  # it is made longer until the step has settled, or past this many steps
_LOAD = 0.2  # a usual load is this share of the way from the resting input to its nearer limit
_TRIED = 16  # a trial is run on this many plants


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Brief):
    """What ``tune`` found. Times are in seconds, or in samples if the period is unknown.

    Attributes
    ----------
    controller : Controller
        The law and its certificate. Its ``accuracy`` is the worst case, and its ``region`` the
        range in which no move of the setpoint clamps an input.
    expected : ndarray, shape (outputs,)
        The largest error that you should see once the loop has settled. This is an estimate.
    settling, overshoot : float
        The time in which the best fit follows a step of the setpoint to within a tenth, and the
        share of the step by which it passes it. The step is the range that was asked for, or else
        a tenth of the logged span.
    load, load_error : ndarray, shape (outputs,)
        A usual load on each input, and the best fit's integrated absolute error after it.
    ramp
        The ``lag`` with which each output follows a ramp, and the ``steepest`` ramps, down and up,
        that the inputs allow at the setpoint.
    disturbances : list
        For each, its ``name``, whether it is ``fed`` forward, and the largest ``error`` that its
        logged course causes, beside what that would be ``unmeasured``.
    margins
        The peak ``sensitivity``, the factor by which the ``gain`` may grow, and the ``delay`` that
        may be added. Each is the worst of all the plants that the log allows.
    reach : ndarray, shape (outputs, 2)
        The least and the greatest setpoint that the inputs can hold, near the data.
    plant, family : control.StateSpace, and a list of them
        The best fit, and all the plants that the log allows, sampled once per control step.
    continuous_plant : control.TransferFunction or None
        The best fit, with a Padé approximation of its dead time. Stated orders have none.
    loop : control.StateSpace
        ``controller.feedback * plant``, which is to be closed with negative feedback.
    pid, given : PidLoop or None
        With one output: a PID that is proven on the same plants, and the gains that were given to
        be judged. If there is no ``pid``, ``no_pid`` says why.
    diagnosis : str
        What is wrong with the given gains, in a sentence.
    glitches : list of int
        The lines of the file, or the rows from 1, whose readings were set aside.
    """

    found: Controller | None
    evidence: Evidence
    plants: Plants | None
    asked: Array
    files: LogFiles | None = None
    reason: str = ""
    pid_request: PidRequest = field(default_factory=PidRequest)

    def _facts(self) -> dict[str, object]:
        if self.found is None:
            return {"certified": False}
        sizes = {"expected": self.expected, "worst case": self.found.accuracy}
        facts = {name: ", ".join(f"±{at_most(x, 3)}" for x in each) for name, each in sizes.items()}
        return {**facts, "warnings": len(self.found.warnings) or None}

    @property
    def controller(self) -> Controller:
        if self.found is None:
            raise InputError("this tuning was refused, so it has no controller")
        return self.found

    @cached_property
    def loops(self) -> Loops:
        """The controller on each of the plants, with the best fit first."""
        with np.errstate(all="ignore"):
            return fine_loops(self._plants.stack, self.controller.K, self._orders)

    @cached_property
    def sensitivities(self) -> Array:
        """Each plant's, at each frequency of ``loops``."""
        spans = input_spans(self.controller.core.setup)
        return magnification(self.loops, spans, np.ptp(self.evidence.series.logged, axis=1))

    @cached_property
    def margins(self) -> Margins:
        return margins_of(self.loops, float(self.sensitivities.max()), self.period)

    @cached_property
    def expected(self) -> Array:
        c, plants = self.controller, self._plants
        read = partial(Spectrum.of_means, stride=c.tracking_law.stride)
        error = expected_error(c.core.setup, self.loops, read, plants.noise, plants.hunted())
        error = np.linalg.norm([error, *(each.lasting for each in self.disturbances)], axis=0)
        return np.asarray(np.minimum(error, c.accuracy))

    @cached_property
    def reach(self) -> Array:
        return self._plants.reach(self.controller, self.stage)

    @cached_property
    def stage(self) -> Stage:
        """One on which a small step has time to settle."""
        steps = _REHEARSED / self.loops.crossover.min() + self._plants.stack.orders[1]
        steps = int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS / 8))
        return Stage(self._orders, self.controller.core.setup.actuators, steps)

    @cached_property
    def step(self) -> Runs:
        """The best fit's answer to a usual step of the setpoint."""
        c, stage = self.controller, self.stage
        span = usual_span(self.evidence.series.logged, replace(c.setup, operating_range=self.asked))
        target = c.setup.setpoint + usual_move(self.reach, c.setup.setpoint, span)
        while True:
            runs = stage.run(self._plants.stack.some([0]), c.K, c.shaping, c.setup.setpoint, target)
            if runs.settling[0] < stage.steps / 2 or stage.steps > _MOST_STEPS:
                return runs
            stage = replace(stage, steps=3 * stage.steps)

    @cached_property
    def load(self) -> Array:
        """A usual load, which is added to the inputs."""
        setup = self.controller.core.setup
        rooms = headrooms(setup, setup.operating_input).tolist()
        return np.array([rounded(-_LOAD * room, 2) for room in rooms])

    def trial(self, start: Array, target: Array, load: Array, duration: float = 0.0) -> Runs:
        """Run the best fit, and the plants most unlike it, for at least ``duration``."""
        c, grid = self.controller, self.loops.grid
        plants = grid.plants.some(grid.most_different(float(self.loops.crossover.min()), _TRIED))
        steps = max(2.5 * self.step.settling[0], duration / self.period)
        stage = replace(self.stage, steps=int(np.clip(steps, self.stage.steps, _MOST_STEPS / 4)))
        return stage.run(plants, c.K, c.shaping, start, target, load)

    @cached_property
    def loaded(self) -> Runs:
        """The answers to the usual load."""
        setpoint = self.controller.setup.setpoint
        return self.trial(setpoint, setpoint, self.load)

    @property
    def load_error(self) -> Array:
        return np.asarray(self.loaded.distances[0].sum(axis=0) * self.period)

    @cached_property
    def ramp(self) -> Ramps:
        return ramps_of(self.controller, self._fed, self.period)

    @cached_property
    def disturbances(self) -> list[Disturbance]:
        if not isinstance(self.plants, FittedPlants):
            return []
        return disturbances_of(self.controller, self._fed, self.plants.found)

    @cached_property
    def _fed(self) -> FedLoop:
        c, grid = self.controller, self.loops.grid
        plants = grid.plants.some(grid.most_different(float(self.loops.crossover.min()), _TRIED))
        steps = np.clip(4 * self.step.settling[0], 2 * self.stage.steps, _MOST_STEPS / 4)
        return FedLoop(replace(self.stage, steps=int(steps)), plants, c.K, c.shaping)

    @cached_property
    def best_margins(self) -> Margins:
        """The margins of the best fit alone."""
        best = Loops(self.loops.grid.some([0]), self.controller.K[None], self._orders)
        return margins_of(best, float(self.sensitivities[0].max()), self.period)

    @property
    def settling(self) -> float:
        return float(self.step.settling[0]) * self.period

    @property
    def overshoot(self) -> float:
        return float(self.step.overshoot[0])

    @cached_property
    def doubt(self) -> float:
        """The share of the result that more data could win back."""
        return self._plants.doubt(self.controller, self.loops)

    @cached_property
    def plant(self) -> Any:
        plants = self.plants
        return plants and as_system(plants.stack, plants.stride, self.evidence.series)

    @cached_property
    def family(self) -> list[Any]:
        if (plants := self.plants) is None:
            return []
        members = (plants.stack.some([place]) for place in range(len(plants.stack)))
        return [as_system(each, plants.stride, self.evidence.series) for each in members]

    @cached_property
    def continuous_plant(self) -> Any:
        processes = self.plants.processes if self.plants else None
        return processes and as_continuous(processes, self.evidence.series)

    @cached_property
    def loop(self) -> Any:
        return self.controller.feedback * self.plant

    @property
    def pid(self) -> PidLoop | None:
        return self._pids.ours

    @property
    def given(self) -> PidLoop | None:
        return self._pids.given

    @property
    def no_pid(self) -> str:
        return self._pids.reason

    @cached_property
    def diagnosis(self) -> str:
        return "" if self.given is None else diagnosed(self.given, self.pid)

    @cached_property
    def _pids(self) -> Pids:
        c, series = self.found, self.evidence.series
        if c is None:
            return Pids(reason="the tuning was refused")
        if len(series.outputs) > 1:
            return Pids(reason="a PID has one output")
        box = far_from_data(series.logged, limits_of(c.setup))
        cold = cold_start(self.stage, self._plants.stack, c.setup.setpoint, box)
        move = self.step.target[0] - c.setup.setpoint
        if abs(cold - c.setup.setpoint) < abs(move):  # the step is the harder trial then
            cold = c.setup.setpoint
        trials = Trials(*(float(each[0]) for each in (c.setup.setpoint, move, self.load, cold)))
        crossover = float(self.loops.crossover[0]) / c.tracking_law.stride
        plants, setup = self._plants.without_undoing(c.setup, self.evidence)
        speed = c.request.speed if c.request else "normal"
        asked = self.pid_request, self.files
        return pids_for(setup, speed, series, plants, trials, crossover, *asked)

    @property
    def plant_facts(self) -> PlantFacts | None:
        """The best fit's gain, time constants and dead time."""
        return None if self.plants is None else self.plants.facts

    @property
    def glitches(self) -> list[int]:
        found = self._lines(self.evidence.glitches)
        return [line for lines in found for line in np.unique(lines).tolist()]

    @property
    def rough(self) -> list[list[int]]:
        """The first and the last line of each stretch of wild readings that was left out."""
        return [pair for pairs in self._lines(self.evidence.rough) for pair in pairs.tolist()]

    def _lines(self, rows: tuple[Any, ...]) -> list[Any]:
        if self.files is None:
            return [each + 1 for each in rows]
        return [lines[each] for lines, each in zip(self.files.lines, rows, strict=True)]

    @property
    def _plants(self) -> Plants:
        assert self.plants is not None
        return self.plants

    @property
    def _orders(self) -> tuple[int, int]:
        return self.controller.tracking_law.structure.orders

    @property
    def period(self) -> float:
        """That of a control step."""
        return self.controller.assumptions.dt or self.controller.tracking_law.stride


class TuningRefused(Refusal):
    """A refusal whose ``tuning`` holds the data, and the plant if one was found."""

    def __init__(self, kind: RefusalKind, message: str, tuning: Tuning) -> None:
        super().__init__(kind, message)
        self.tuning, self.args = tuning, (kind, message, tuning)


def tuned(
    evidence: Evidence,
    rho: ArrayLike,
    setup: Setup,
    request: Request,
    stop: Stop,
    progress: Callable[[str], None] | None = None,
    files: LogFiles | None = None,
) -> Tuning:
    """Return a tuning that has a controller, or raise ``TuningRefused``."""
    evidence = replace(evidence, sides=request.undo)
    sized, density = sized_for(evidence, setup), densities(rho, len(evidence.sensors))
    deadline, say = stop.deadline(0.8), progress or unheard
    tuning = Tuning(None, evidence, None, sized.operating_range, files)
    try:
        if evidence.stated:
            say("finding every plant that fits")
            model = stated_model(evidence)
            tuning = replace(tuning, plants=StatedPlants(evidence, model.sets[0]))
            say("designing for the worst case")
            plain = replace(request, undo=False, ramps=False)
            designer = stated_designer(evidence, model, density, sized, plain, deadline)
            return replace(tuning, found=stated_controller(designer))
        found = plants_in(evidence, say)
        tuning = replace(tuning, plants=FittedPlants.of_log(found))
        c = FamilyDesigner(evidence, found, density, sized, request, deadline).controller(say)
        plants = FittedPlants(found, c.family, c.setup.setpoint, c.tracking_law.stride, c.drives)
        return replace(tuning, found=c, plants=plants)
    except Refusal as refusal:
        if isinstance(refusal, PlantRefused):
            tuning = replace(tuning, plants=FittedPlants.of_log(refusal.found))
        refused = replace(tuning, reason=refusal.message)
        raise TuningRefused(refusal.kind, refusal.message, refused) from None
