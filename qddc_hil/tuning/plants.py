"""The plants behind a tuning, whether they were fitted or stated, as its result needs them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.laws.drives import Drives
from qddc_hil.controllers.pid.target import PidRig, Target
from qddc_hil.controllers.setup import SizedSetup, limits_of
from qddc_hil.data.plants.process_model import Process, ProcessFamily
from qddc_hil.errors import Refusal
from qddc_hil.matrix_stacks import at_frequencies
from qddc_hil.options import option
from qddc_hil.synthesis.design.feedback_design import answer_time
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.history.windows import Windows
from qddc_hil.synthesis.kernel.response.history_set import HistorySet
from qddc_hil.synthesis.kernel.response.tracking import Hardware, TrackingProof
from qddc_hil.synthesis.loop.frequency import Loops
from qddc_hil.synthesis.loop.reach import (
    cold_start,
    holdable,
    near_data,
    rehearsed_reach,
    with_range,
)
from qddc_hil.synthesis.loop.rehearsal import Stage
from qddc_hil.synthesis.loop.stack import PlantStack
from qddc_hil.synthesis.pid.plants import PidPlants, SampledFamily, SampledSet
from qddc_hil.synthesis.process.identified import Identified
from qddc_hil.synthesis.process.operating import family_near
from qddc_hil.synthesis.process.residuals import Spectrum
from qddc_hil.tuning.central_plant import PlantFacts, facts_of_fit, facts_of_set
from qddc_hil.tuning.expectation import hunting_of
from qddc_hil.tuning.motor import motor_of

# This many corners of a stated set stand for it.
_CORNERS = 60


class Plants(ABC):
    """Some plants that the data allow, at control steps of ``stride`` samples."""

    stride: int

    @property
    @abstractmethod
    def stack(self) -> PlantStack:
        """The plants, with the best fit or the centre first."""

    @property
    @abstractmethod
    def facts(self) -> PlantFacts:
        """The first of them, in the terms that its owner knows."""

    @property
    @abstractmethod
    def noise(self) -> list[Spectrum]:
        """What it leaves of each output."""

    @abstractmethod
    def hunted(self) -> Array:
        """Return the load that does as much as each drive's hunting about its rest."""

    @abstractmethod
    def reach(self, controller: Controller, stage: Stage) -> Array:
        """Return each output's (low, high) that ``controller`` gets to."""

    @abstractmethod
    def doubt(self, controller: Controller, loops: Loops) -> float:
        """Return the share of the result that is lost to not knowing the true plant."""

    @abstractmethod
    def for_pid(self, kind: type[Target], rig: PidRig) -> tuple[Target, PidPlants]:
        """Return a target on ``rig``, and the plants as its PID meets them. May refuse."""

    def without_undoing(self, setup: SizedSetup, evidence: Evidence) -> tuple[Plants, SizedSetup]:
        """Return the plants and the loop that a law meets if it undoes nothing, as a PID does."""
        return self, setup

    @property
    def processes(self) -> Sequence[Process] | None:
        """The best fit in continuous time, if there is one."""
        return None


@dataclass(frozen=True, eq=False)
class FittedPlants(Plants):
    """A ``family`` near ``setpoint``, of the plants that were ``found``, on these ``drives``."""

    found: Identified
    family: ProcessFamily
    setpoint: Array
    stride: int
    drives: Drives = field(default_factory=Drives)

    @classmethod
    def of_log(cls, found: Identified) -> FittedPlants:
        """Return the members as they are, for a tuning that has no setpoint and no stride yet."""
        series, count = found.series, len(found.members)
        members = tuple(tuple(it.through(slice(count)) for it in row) for row in found.members)
        family = ProcessFamily(members, np.ones((count, 2)), np.zeros(count))
        stride = max(int(answer_time(found.best[0], 0, len(series)) / 4), 1)
        return cls(found, family, np.nanmedian(series.y, axis=0), stride)

    @cached_property
    def stack(self) -> PlantStack:
        return PlantStack.of_family(self.family, self.setpoint, self.stride)

    @cached_property
    def facts(self) -> PlantFacts:
        found = self.found
        return facts_of_fit(found, found.best if found.series.split else self.family.best)

    @property
    def noise(self) -> list[Spectrum]:
        return [each.spectrum for each in self.found.residuals]

    def hunted(self) -> Array:
        return hunting_of(self.found, self.drives, self.family.resting_input(self.setpoint))

    def without_undoing(self, setup: SizedSetup, evidence: Evidence) -> tuple[Plants, SizedSetup]:
        if not self.drives:
            return self, setup
        drives = Drives.plain(len(self.setpoint), self.found.series.inputs, setup.actuators)
        family = family_near(self.found, self.setpoint, setup.actuators, drives, evidence)
        return replace(self, family=family, drives=drives), drives.loop(setup)

    def reach(self, controller: Controller, stage: Stage) -> Array:
        return np.asarray(controller.reach)

    def doubt(self, controller: Controller, loops: Loops) -> float:
        peaks = loops.sensitivity[0].max(axis=1)
        return 1 - float(peaks[0] / peaks.max())

    def for_pid(self, kind: type[Target], rig: PidRig) -> tuple[Target, PidPlants]:
        target = kind(replace(rig, motor=motor_of(self.facts, self.found.series, rig)))
        return target, SampledFamily(self.family, target)

    @property
    def processes(self) -> Sequence[Process]:
        return self.family.best


@dataclass(frozen=True, eq=False)
class StatedPlants(Plants):
    """Every plant that fits the ``evidence`` with its stated orders and bound."""

    evidence: Evidence
    whole: HistorySet

    @property
    def stride(self) -> int:  # type: ignore[override]
        return self.whole.structure.stride

    @cached_property
    def stack(self) -> PlantStack:
        return PlantStack.of_stated(self.whole).some(slice(_CORNERS))

    @cached_property
    def facts(self) -> PlantFacts:
        return facts_of_set(self.stack, self.stride, self.evidence.series)

    @cached_property
    def residuals(self) -> Array:
        """The central plant's w at each control step, and NaN where the log does not show it."""
        windows = Windows(self.evidence.series, self.stride)
        orders = self.whole.structure.orders
        table = windows.table(orders, False)
        columns = np.roll(table.columns[:, 0, table.nuisance :], -1, axis=1)
        left = table.targets[:, 0] - columns @ self.whole.center.T
        own = table.valid[:, 0] & ~table.columns[:, 0, : table.nuisance].any(axis=1)
        return np.where((own & windows.held_for(orders[1])[:, 0])[:, None], left, np.nan)

    @property
    def noise(self) -> list[Spectrum]:
        """The sensors' rounding, and whatever else is in the residuals as a white disturbance."""
        frequencies = np.geomspace(1e-4, math.pi, 200)
        A = at_frequencies(self.stack.terms[0][:1].swapaxes(0, 1), frequencies, 1)[0]
        known = self.residuals[np.isfinite(self.residuals[:, 0])]
        variances = np.square(known).sum(axis=0) / max(len(known), 1)
        found = []
        for j, sensor in enumerate(self.evidence.sensors):
            gains, rounding = np.abs(1 - A[:, j, j]) ** 2, sensor.radius**2 / 3
            own = max(variances[j] - rounding * np.trapezoid(gains, frequencies) / math.pi, 0.0)
            found.append(Spectrum(frequencies / self.stride, rounding + self.stride * own / gains))
        return found

    def hunted(self) -> Array:
        return np.zeros(len(self.whole.rows))

    def reach(self, controller: Controller, stage: Stage) -> Array:
        c, setup, best = controller, controller.setup, self.stack.some([0])
        low, high = np.array([(each.low, each.high) for each in setup.actuators]).T

        def headroom(y: Array) -> Array:
            shares = (best.resting_inputs(y) - low) / (high - low)
            return np.asarray(np.minimum(shares, 1 - shares).min(axis=1))

        limits = limits_of(setup)
        box = with_range(near_data(self.evidence.series.logged), setup.setpoint, c.region)
        box = box.clip(limits[:, :1], limits[:, 1:])
        cold = cold_start(stage, best, setup.setpoint, box)
        held = holdable(headroom, setup.setpoint, box)
        box = rehearsed_reach(stage, self.stack, c.K, c.shaping, setup.setpoint, cold, held, limits)
        return with_range(box, setup.setpoint, c.region)

    def doubt(self, controller: Controller, loops: Loops) -> float:
        c = controller
        hardware = Hardware.of(c.setup, c.rho, c.assumptions.states)
        known = TrackingProof(self.whole, hardware, c.K, c.shaping, c.arithmetic, True)
        return 1 - float((known.final[known.loop.outputs["y"]] / c.accuracy).min())

    def for_pid(self, kind: type[Target], rig: PidRig) -> tuple[Target, PidPlants]:
        step, wanted = rig.dt * self.stride, rig.period or kind.PERIOD
        other_period = wanted is not None and not math.isclose(wanted, step, rel_tol=1e-6)
        if other_period or (kind.TITLE and self.stride > 1):
            raise Refusal(
                "no-gain",
                "stated orders describe the plant at its control steps only, and this PID reads it "
                f"at other times. Leave {option('noise')} out, so that a model is fitted",
            )
        target = kind(replace(rig, period=step, averaged=self.stride))
        return target, SampledSet(self.whole, self.stack, target)
