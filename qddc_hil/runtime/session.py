"""One run on an open rig: its record, and the ticks on which no law is in force."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.laws.drives import Drives
from qddc_hil.data.logs.log import Log
from qddc_hil.display import Brief
from qddc_hil.drivers.rig import BoardRig, Rig, RigInfo, Sample
from qddc_hil.runtime.collect import Excitation, Exciter, LimitReached, LogBuilder, acting_input
from qddc_hil.runtime.deployment import Proven
from qddc_hil.runtime.experiment.experiment import Bounds, Experiment
from qddc_hil.runtime.learning.lesson import widths_of
from qddc_hil.runtime.monitor.approach import BLIND_STEPS
from qddc_hil.runtime.profile_clock import Hold, ProfileClock
from qddc_hil.runtime.recipes import Recipe
from qddc_hil.runtime.records.record import Record, load_record
from qddc_hil.runtime.records.recorder import Recorder
from qddc_hil.runtime.remote_setpoint import RemoteSetpoint
from qddc_hil.runtime.run_options import LearningOptions, RunOptions
from qddc_hil.runtime.setpoints import Schedule, Source, Steering
from qddc_hil.runtime.steep import too_steep
from qddc_hil.runtime.steps import Phase, Step, Verdict, with_measured
from qddc_hil.tuning.result import Tuning

_HEALTH_PERIOD = 1.0


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RunResult(Brief):
    """How a run went. The counts begin at the first deployment.

    ``certified`` says that the certificate of ``controller``, the last one deployed, was in
    force at the end; otherwise ``reason`` says why not. ``overruns`` counts timing faults, and
    ``excesses`` the steps that passed an estimated noise bound with no violation, or, with
    integral action, the disturbances. ``tuning`` is what the run's own experiment led to, if any.
    ``happened`` tells of any alarm, ringing or long time with no certificate, the earliest
    first. It is empty after a calm run.
    """

    certified: bool
    steps: int
    violations: int
    swaps: int
    rates: tuple[float, ...]
    uncertified_steps: int
    overruns: int
    excesses: int
    noise_estimated: bool
    reason: str
    controller: Controller
    path: Path
    tuning: Tuning | None = None
    happened: str = ""

    def _facts(self) -> dict[str, object]:
        names = ("certified", "reason", "steps", "violations", "swaps", "path")
        lead = {"happened": self.happened} if self.happened else {}
        return lead | {name: getattr(self, name) for name in names}

    @property
    def warnings(self) -> tuple[str, ...]:
        """What ``happened``, if anything did, and then the last controller's warnings."""
        return (*filter(None, [self.happened]), *self.controller.warnings)

    @property
    def record(self) -> Record:
        """The run's record, read from ``path``."""
        return load_record(self.path)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """What a run is asked to do. Without ``proven``, it begins by collecting and synthesizing.

    ``earlier`` holds the logs of earlier attempts on this rig, which ``rig_key`` identifies. With
    ``until_settled``, the run has no given length: it ends when the loop is settled, at least that
    many seconds after the first deployment, on a clock that stops at the ``holds``. ``foreseen`` is
    each output's (low, high) of the setpoints that it will ask for.
    """

    proven: Proven | None
    recipe: Recipe
    run: RunOptions
    learning: LearningOptions | None
    excitation: Excitation | Bounds | None
    seed: int
    name: str = "run"
    units: Mapping[str, str] = field(default_factory=dict)
    setpoint: Source | None = None
    holds: tuple[Hold, ...] = ()
    foreseen: Array | None = None
    until_settled: float | None = None
    earlier: tuple[Log, ...] = ()
    rig_key: str = ""

    @property
    def ticks(self) -> int:
        """About how long the run is, with its collection; 0 if that is not known."""
        first = self.excitation if self.proven is None else None
        if isinstance(first, Bounds) or self.until_settled is not None:
            return 0
        return self.run.steps + (first.ticks if first else 0)


class Ended(Exception):
    """The run is over: its steps are used up, or it has to stop."""


def as_driven(info: RigInfo, drives: Drives) -> RigInfo:
    """Return the rig with ``drives`` in place of its inputs, as an experiment knows it."""
    actuators = tuple(drive.actuator for drive in drives.each) or info.actuators
    return replace(info, actuators=actuators, inputs=drives.names(info.inputs))


def on_board(rig: Rig) -> bool:
    """Say whether the rig runs the law itself."""
    return isinstance(rig, BoardRig) and not rig.info.delay


class Session:
    """``doubt`` says why no certificate is in force, and is empty while one is.

    ``alarms`` holds the first violation since the last certified step, and the latest to begin a
    recovery. ``drives`` are what the ``exciter`` moves.
    """

    def __init__(
        self,
        rig: Rig,
        recorder: Recorder,
        plan: Plan,
        exciter: Exciter | Experiment | None,
        drives: Drives,
    ) -> None:
        self.drives = drives
        self._driven: Array | None = None
        self.rig, self.recorder, self.plan, self.exciter = rig, recorder, plan, exciter
        clock = ProfileClock(plan.holds, recorder, rig.info.dt, plan.units)
        self.steering = Steering(plan.setpoint, plan.foreseen, recorder, rig.info.dt, clock)
        self.tuning: Tuning | None = None
        self.doubt = "no controller was deployed"
        self.alarms: list[str] = []
        self._saturated = 0
        self._late: list[int] = []
        self.controller: Controller | None = None
        self.rates: list[float] = []
        self.no_input = np.full(len(rig.info.inputs), np.nan)
        self._phase: Phase | None = None
        self._health: dict[str, float] = {}
        self._next_health = 0.0
        self.started = time.perf_counter()

    def record(self, step: Step, sample: Sample) -> None:
        """Record the step of a ``sample``. Raises ``Ended`` after the last."""
        if sample.late:
            self._late.append(self.recorder.count)
        if step.phase is not self._phase:
            self._phase, name = step.phase, step.phase.name.lower()
            self.recorder.event("phase", f"phase: {name}", phase=name)
        if isinstance(remote := self.plan.setpoint, RemoteSetpoint) and remote.heard:
            self.steering.clock.release()
        if self.controller is not None:
            self.steering.clock.see(step.tick, step.lo, step.hi, self.controller)
        self.recorder.step(with_measured(step, self.rig.info.measured_in(sample)))
        if step.time >= self._next_health:
            self._next_health = step.time + _HEALTH_PERIOD
            self.note_health()
        if self.recorder.conduct.steps >= self.plan.run.steps and self.plan.until_settled is None:
            raise Ended

    def note_health(self) -> None:
        """Record the link's counters if they have changed."""
        health = dict(self.rig.health())
        if health != self._health:
            self._health = health
            self.recorder.event("health", "link health", **health)

    def note_late_ticks(self) -> None:
        """Record which steps' ticks count one more than passed, so that their time is known."""
        if self._late:
            self.recorder.event("late", f"{len(self._late)} ticks were late", steps=self._late)

    def deployed(self, proven: Proven) -> None:
        """Record that ``proven`` is in force from the step that is recorded next."""
        fresh = not self.rates or self._phase in (Phase.RECOVER, Phase.HOLD)
        if fresh and proven.plants is not None:
            self.recorder.plants(widths_of(proven.plants), proven.plants.assumptions.samples)
        self.recorder.deploy(len(self.rates), proven.controller, proven.data)
        self.rates.append(proven.controller.rate)
        self.controller, self.tuning = proven.controller, proven.tuning or self.tuning
        if isinstance(remote := self.plan.setpoint, RemoteSetpoint):
            remote.allowed = self.controller.setpoints(self.controller.setup)
        if fresh and isinstance(schedule := self.plan.setpoint, Schedule):
            for sentence in too_steep(schedule, self.controller, self.rig.info.dt):
                self.recorder.event("note", sentence)

    def steer(
        self, sample: Sample, phase: Phase, builder: LogBuilder | None = None, excite: bool = False
    ) -> None:
        """Answer a sample with the excitation. Past its limits or budget, go safe and raise."""
        began, exciter, command = time.perf_counter(), self.exciter, self.no_input
        breach = "" if exciter is None else exciter.breach(sample)
        breach = breach or self._lost_sight(sample)
        if breach:
            self.rig.safe()
        elif exciter is not None:
            applied = (
                None if sample.applied is None else self.drives.of(sample.applied, self._driven)
            )
            self._driven = exciter(replace(sample, applied=applied), excite)
            command = self.rig.write(self.drives.inputs(self._driven))
        u = acting_input(self.rig.info, sample, command)
        if builder is not None:
            builder.add(sample, u)
        if breach:
            self.doubt = f"stopped in phase {phase.name.lower()}: {breach}"
        self.lawless(sample, Phase.SAFE if breach else phase, u, command, began)
        if breach and not self.rates:
            raise LimitReached(self.doubt, (builder or LogBuilder(self.rig.info)).log())
        if breach:
            raise Ended

    def _lost_sight(self, sample: Sample) -> str:
        """After an alarm the starting gain may no longer hold the plant. Say if it has run away."""
        saturated = np.flatnonzero(np.isinf(sample.hi - sample.lo))
        self._saturated = self._saturated + 1 if self.rates and len(saturated) else 0
        if self._saturated <= BLIND_STEPS:
            return ""
        name = self.rig.info.states[saturated[0]]
        return (
            f"the sensor on {name} has been saturated for {BLIND_STEPS} steps. Check the sensor, "
            "and that the starting gain still holds the plant."
        )

    def lawless(self, sample: Sample, phase: Phase, u: Array, command: Array, began: float) -> None:
        """Record a step that no law answered and no monitor judged."""
        step = Step(
            tick=sample.tick,
            phase=phase,
            verdict=Verdict.OK,
            certified=False,
            violation=False,
            fault=bool(sample.fault),
            controller=-1,
            time=began - self.started,
            compute=time.perf_counter() - began,
            V_min=math.nan,
            V_max=math.nan,
            envelope=math.nan,
            lo=sample.lo,
            hi=sample.hi,
            u=u,
            command=command,
        )
        self.record(step, sample)

    def summary(self) -> dict[str, Any]:
        """Return the outcome so far, as the fields of ``RunResult`` that the record keeps."""
        last, conduct = self.controller, self.recorder.conduct
        reason = "; ".join(filter(None, [conduct.objection, self.doubt]))
        if earlier := [alarm for alarm in self.alarms if alarm not in reason]:
            reason = f"{reason.rstrip('.')}; this followed the {', and the '.join(earlier)}"
        estimated = last is not None and last.assumptions.noise_estimated
        return conduct.summary(tuple(self.rates), estimated, reason)
