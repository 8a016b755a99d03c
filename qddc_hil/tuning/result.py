"""The result of a tuning, with or without a certificate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.quantizer import densities
from qddc_hil.data.reading.readers import LogFiles
from qddc_hil.digits import at_most
from qddc_hil.display import Brief
from qddc_hil.errors import InputError, Refusal, RefusalKind
from qddc_hil.synthesis.design.family_design import FamilyDesigner
from qddc_hil.synthesis.design.stated_tuning import stated_controller, stated_designer, stated_model
from qddc_hil.synthesis.design.tracking_setup import input_spans, sized_for, usual_span
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.loop.frequency import Loops, Margins, fine_loops, magnification, margins_of
from qddc_hil.synthesis.loop.rehearsal import Runs, Stage, usual_move
from qddc_hil.synthesis.process.findings import PlantRefused, plants_in
from qddc_hil.synthesis.process.identified import unheard
from qddc_hil.synthesis.stop import Stop
from qddc_hil.tuning.central_plant import PlantFacts, as_system
from qddc_hil.tuning.expectation import expected_error
from qddc_hil.tuning.plants import FittedPlants, Plants, StatedPlants

_REHEARSED = 16.0  # a step is rehearsed for this many radians of the crossover at first
_FEWEST_STEPS = 40  # in that rehearsal, however quick the loop is
_MOST_STEPS = 20_000  # it is made longer until the step has settled, or past this many steps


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
    margins
        The peak ``sensitivity``, the factor by which the ``gain`` may grow, and the ``delay`` that
        may be added. Each is the worst of all the plants that the log allows.
    reach : ndarray, shape (outputs, 2)
        The least and the greatest setpoint that the inputs can hold, near the data.
    plant : control.StateSpace
        The best fit, sampled once per control step.
    glitches : list of int
        The lines of the file, or the rows from 1, whose readings were set aside.
    """

    found: Controller | None
    evidence: Evidence
    plants: Plants | None
    asked: Array
    files: LogFiles | None = None
    reason: str = ""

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
        spans = input_spans(self.controller.setup)
        return magnification(self.loops, spans, np.ptp(self.evidence.series.logged, axis=1))

    @cached_property
    def margins(self) -> Margins:
        return margins_of(self.loops, float(self.sensitivities.max()), self._period)

    @cached_property
    def expected(self) -> Array:
        c, plants = self.controller, self._plants
        error = expected_error(c, self.loops, plants.noise, plants.hunted(c.setup.operating_input))
        return np.minimum(error, c.accuracy)

    @cached_property
    def reach(self) -> Array:
        return self._plants.reach(self.controller, self.stage)

    @cached_property
    def stage(self) -> Stage:
        """One on which a small step has time to settle."""
        steps = _REHEARSED / self.loops.crossover.min() + self._plants.stack.orders[1]
        steps = int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS / 8))
        return Stage(self._orders, self.controller.setup.actuators, steps)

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

    @property
    def settling(self) -> float:
        return float(self.step.settling[0]) * self._period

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
    def _period(self) -> float:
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
    sized, density = sized_for(evidence, setup), densities(rho, len(evidence.sensors))
    deadline, say = stop.deadline(0.8), progress or unheard
    tuning = Tuning(None, evidence, None, sized.operating_range, files)
    try:
        if evidence.stated:
            say("finding every plant that fits")
            model = stated_model(evidence)
            tuning = replace(tuning, plants=StatedPlants(evidence, model.sets[0]))
            say("designing for the worst case")
            designer = stated_designer(evidence, model, density, sized, request, deadline)
            return replace(tuning, found=stated_controller(designer))
        found = plants_in(evidence, say)
        tuning = replace(tuning, plants=FittedPlants.of_log(found))
        c = FamilyDesigner(evidence, found, density, sized, request, deadline).controller(say)
        plants = FittedPlants(found, c.family, c.setup.setpoint, c.tracking_law.stride)
        return replace(tuning, found=c, plants=plants)
    except Refusal as refusal:
        if isinstance(refusal, PlantRefused):
            tuning = replace(tuning, plants=FittedPlants.of_log(refusal.found))
        refused = replace(tuning, reason=refusal.message)
        raise TuningRefused(refusal.kind, refusal.message, refused) from None
