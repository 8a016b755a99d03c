"""A scenario: one TOML file that describes a rig, how to excite it and what to ask of it."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, field_validator, model_validator

from qddc_hil.arrays import per_channel
from qddc_hil.controllers.laws.drives import Drives
from qddc_hil.controllers.request import OF_A_TUNING, Request
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.quantizer import densities
from qddc_hil.data.plants.assumptions import Premises, Prior
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import InputError
from qddc_hil.firmware.wiring.wiring import ENABLE, Wiring
from qddc_hil.runtime.collect import Excitation, Exciter
from qddc_hil.runtime.experiment.budget import HEATER_SECONDS, checked_budget, default_budget
from qddc_hil.runtime.experiment.experiment import Bounds
from qddc_hil.runtime.profile_clock import Hold
from qddc_hil.runtime.recipes import Recipe, StateRecipe, TrackingRecipe
from qddc_hil.runtime.run_options import LearningOptions, RunOptions
from qddc_hil.runtime.scenario.plant_section import PlantSection
from qddc_hil.runtime.scenario.rig_section import DeviceSection, spelled_out
from qddc_hil.runtime.scenario.sections import (
    CollectSection,
    ControllerSection,
    InputSection,
    Name,
    StateSection,
)
from qddc_hil.runtime.scenario.sensed_plant import plant_as_sensed
from qddc_hil.runtime.scenario.tracking_sections import (
    DisturbanceSection,
    ExperimentSection,
    OutputSection,
    RemoteSection,
    TuneSection,
    holds_of,
)
from qddc_hil.runtime.scenario.wiring import default_period, sampled_every, wiring_of
from qddc_hil.runtime.setpoints import Schedule
from qddc_hil.runtime.toml_file import Section, explain
from qddc_hil.sim.plants import Plant
from qddc_hil.synthesis.stop import Stop, stopping

# Version 2 adds [[output]], and the sections that go with it.
VERSION = 2
MAX_CHANNELS = 64
DEMO = Path(__file__).with_name("demo.toml")


class SimSection(Section):
    """``[rig]`` for a simulation. With ``delay``, a command acts one tick late, as over a link."""

    kind: Literal["sim"]
    delay: bool = False


class RunSection(RunOptions):
    """``[run]``, whose length may also be given in ``seconds``."""

    seconds: float | None = Field(default=None, gt=0)


class Scenario(Section):
    """A checked scenario, with one field per top-level key. Get one from ``load_scenario``."""

    version: Literal[1, 2]
    name: Name
    dt: float = Field(default=0.0, gt=0)  # if it is not given, the check sets it
    seed: int = Field(0, ge=0)
    state: list[StateSection] = Field(default_factory=list, max_length=MAX_CHANNELS)
    output: list[OutputSection] = Field(default_factory=list, max_length=MAX_CHANNELS)
    input: list[InputSection] = Field(min_length=1, max_length=MAX_CHANNELS)
    disturbance: list[DisturbanceSection] = Field(default_factory=list, max_length=MAX_CHANNELS)
    plant: PlantSection | None = None
    rig: SimSection | DeviceSection = Field(SimSection(kind="sim"), discriminator="kind")
    collect: CollectSection | None = None
    controller: ControllerSection = ControllerSection(rho=0.8)
    experiment: ExperimentSection = ExperimentSection()
    tune: TuneSection = TuneSection()
    remote: RemoteSection | None = None
    run: RunSection = RunSection()
    learning: LearningOptions | None = None

    @property
    def tracks(self) -> bool:
        """Whether the controller follows a setpoint from outputs, and does not see the state."""
        return bool(self.output)

    @property
    def sensed(self) -> Sequence[StateSection]:
        """The states or the outputs, whichever the scenario has."""
        return self.output or self.state

    def __repr_args__(self) -> list[tuple[str, object]]:
        """Choose what pydantic prints."""
        return [("name", self.name), ("dt", self.dt), ("rig", self.rig.kind)]

    @property
    def simulated(self) -> bool:
        """Whether ``[plant]`` is the rig."""
        return isinstance(self.rig, SimSection) or self.rig.virtual is not None

    @field_validator("rig", mode="before")
    @classmethod
    def _spell_out(cls, rig: object) -> object:
        return spelled_out(rig) if isinstance(rig, dict) else rig

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Find every mistake now, before anything moves."""
        if not self.dt:
            # The model is frozen, and this default follows from its other fields.
            vars(self)["dt"] = default_period(self.output, self.input) if self.output else 0.0
        if not self.dt:
            raise InputError("dt is missing")
        vars(self)["output"] = sampled_every(self.dt, self.output)
        vars(self)["disturbance"] = sampled_every(self.dt, self.disturbance)
        self._check_sections()
        info, n, m = self.rig_info(), len(self.sensed), len(self.input)
        if twice := set(info.states) & set(info.inputs):
            raise InputError(f"{min(twice)!r} names both a state and an input")
        if twice := set(info.disturbances) & {*info.states, *info.inputs}:
            raise InputError(f"{min(twice)!r} names both a disturbance and another channel")
        self.setup().sized(n, m)
        if isinstance(excitation := self.collection(), Excitation):
            Exciter(info, excitation, self.seed)
        if self.controller.noise != "auto":
            per_channel("controller.noise", self.controller.noise, n)
        columns = (*info.states, *info.inputs)
        if self.controller.offset:
            columns += ("offset",)
        for prior in self.controller.priors:
            if prior.row not in (*info.states, "*") or prior.column not in columns:
                raise InputError(
                    f"controller.priors: {prior.row!r}, {prior.column!r} is no entry; a row is one "
                    f"of {', '.join(info.states)} or *, and a column one of {', '.join(columns)}"
                )
            if not prior.low <= prior.high:
                raise InputError(f"controller.priors: low is above high for {prior.row!r}")
        if self.simulated:
            self.build_plant()
        return self

    def _check_sections(self) -> None:
        given = set(self.model_fields_set)
        if self.experiment.model_fields_set == {"budget"}:
            given.discard("experiment")  # a budget holds for [collect] too
        if bool(self.state) == bool(self.output):
            raise InputError(
                "give each sensor as an [[output]] with a setpoint to follow, or, if every state "
                "is measured, as a [[state]]; a scenario has one kind or the other"
            )
        if {"steps", "seconds"} <= self.run.model_fields_set:
            raise InputError("run: give steps or seconds, not both")
        if not self.output:
            for name in sorted({"collect", "controller"} - given):
                raise InputError(f"{name} is missing")
            for name in sorted({"experiment", "tune", "remote", "disturbance"} & given):
                raise InputError(f"[{name}] goes with [[output]], and this scenario has [[state]]")
            return
        if self.version < 2:
            raise InputError("a scenario with an [[output]] has version = 2")
        if "controller" in given or {"collect", "experiment"} <= given:
            raise InputError(
                "with [[output]], the sections are [tune], and [experiment] or [collect]"
            )
        if len(self.output) != len(self.input) and (len(self.output), len(self.input)) != (1, 2):
            raise InputError(
                "give one [[input]] for each [[output]], in the same order, or two for a single "
                "one, as in heating and cooling"
            )
        if len(self.output) != len(self.input) and self.collect is not None:
            raise InputError("[collect] would turn both inputs on at once: leave it out")
        for each in self.input:
            if each.bridge is None and not all(map(math.isfinite, each.limits)):
                raise InputError(f"input {each.name} needs both of its limits")
        self.recipe()
        if self.remote is not None:
            self.remote.check(self.rig)

    def build_plant(self) -> Plant:
        """Return a new simulated plant at its start."""
        if self.plant is None:
            raise InputError("a simulation needs a [plant] section; a real device needs a [rig]")
        start = np.array(self._start())
        inputs = self.input if self.plant.gains is None else self.input[:1]
        plant = plant_as_sensed(self.plant, self.sensed, inputs, start, self.dt, self.seed)
        return self.plant.loaded(plant, len(self.input), len(self.disturbance), self.dt)

    def wiring(self) -> Wiring | None:
        """Return what is wired to which pin, if any channel says."""
        sensed = [*self.sensed, *self.disturbance]
        return wiring_of(sensed, self.input, self.dt, getattr(self.rig, "enable", ENABLE))

    def rig_info(self) -> RigInfo:
        """Return the rig's channels and timing. Sensor errors cover its latency."""
        device = None if isinstance(self.rig, SimSection) else self.rig
        wiring = self.wiring()
        latency = device.latency_with(wiring) if device else 0.0
        return RigInfo(
            dt=self.dt,
            sensors=tuple(state.sensor(latency) for state in self.sensed),
            actuators=tuple(each.actuator(self.dt) for each in self.input),
            states=tuple(state.name for state in self.sensed),
            inputs=tuple(each.name for each in self.input),
            delay=self.rig.delay,
            latency=latency,
            realtime=device is not None and device.realtime,
            gauges=tuple(each.sensor(latency) for each in self.disturbance),
            disturbances=tuple(each.name for each in self.disturbance),
        )

    def setup(self) -> Setup:
        """Return the loop that a controller must be certified for."""
        info = self.rig_info()
        middles, spans = self._covered()
        return Setup(
            sensors=info.sensors,
            actuators=info.actuators,
            setpoint=middles,
            operating_input=[_or(each.operating, math.nan) for each in self.input],
            operating_range=spans,
            state_limits=[state.limits for state in self.sensed],
            delay=info.delay,
            latency=info.latency,
            probe=self.controller.probe,
            gauges=info.gauges,
        )

    def collection(self) -> Excitation | Bounds:
        """Return how the first data are collected: as ``[collect]`` says, or by an experiment."""
        if self.collect is not None:
            return self.excitation()
        m, asked = len(self.output), self.experiment
        for each in self.output:
            if not all(map(math.isfinite, each.bounds)):
                raise InputError(f"the experiment needs both limits of {each.name}, to stay inside")
        safe = [each.safe_output for each in self._driven()]
        start = per_channel("experiment.input", safe if asked.input is None else asked.input, m)
        pid = None if asked.pid is None else np.atleast_2d(asked.pid)
        if pid is not None and len(pid) != m:
            raise InputError(f"experiment.pid takes one [P, I, D] for each of the {m} inputs")
        middles, spans = np.array(self._covered())
        limits = np.array([each.bounds for each in self.output])
        gains = None if pid is None else pid.tolist()
        return Bounds(middles, spans, limits, start, gains, self._budget())

    def excitation(self) -> Excitation:
        """Return the excitation under ``[collect]``."""
        if self.collect is None:
            raise InputError(
                "this scenario has no [collect] section. `qddc tune` runs an experiment for it, "
                "and keeps the data in its record"
            )
        middles = [sum(each.limits) / 2 for each in self.input]
        operating = [
            _or(each.operating, middle if math.isfinite(middle) else 0.0)
            for each, middle in zip(self.input, middles, strict=True)
        ]
        stated: dict[str, Any] = {"input": operating} | self.collect.model_dump(exclude_none=True)
        return Excitation(
            **stated,
            rho=self.tune.rho if self.output else self.controller.rho,
            center=self._start(),
            limits=[state.limits for state in self.sensed],
            budget=self._budget(),
        )

    def data_options(self) -> dict[str, Any]:
        """Return the arguments ``noise``, ``offset`` and ``priors`` of ``synthesize``."""
        priors = tuple(Prior(**prior.model_dump()) for prior in self.controller.priors)
        return {"noise": self.controller.noise, "offset": self.controller.offset, "priors": priors}

    def design_options(self) -> dict[str, Any]:
        """Return the other arguments of ``synthesize``, all but the data."""
        if self.output:
            raise InputError("a scenario with an [[output]] is for `qddc tune`, not for synth")
        chosen = self.controller.model_dump(include={"rho", "mode", "rate", "gap", "time_limit"})
        return {**chosen, "setup": self.setup()}

    def recipe(self) -> Recipe:
        """Return how this scenario gets from its data to a controller."""
        if self.output:
            asked_for, limit = self.tune.model_dump(include=set(OF_A_TUNING)), self.tune.time_limit
            request = Request("response", **asked_for)
            rho = densities(self.tune.rho, len(self.output))
            premises = self.tune.premises()
            return TrackingRecipe(premises, rho, self.setup(), request, Stop(time_limit=limit))
        asked = self.controller
        request, stop = Request(asked.mode, asked.rate), stopping(asked.gap, asked.time_limit)
        return StateRecipe(Premises(**self.data_options()), asked.rho, self.setup(), request, stop)

    def tuned_with(self, options: Mapping[str, Any]) -> Scenario:
        """Return the scenario with these keys of ``[tune]`` changed. A noise of "auto" is none."""
        keys = self.tune.model_dump() | dict(options)
        keys["noise"] = None if keys["noise"] == "auto" else keys["noise"]
        try:
            return self.model_copy(update={"tune": TuneSection(**keys)})
        except ValidationError as failure:
            raise InputError(explain(failure, TuneSection, keys)) from None

    def units(self) -> dict[str, str]:
        """Return each channel's unit by its name."""
        sensed = {each.name: each.unit for each in (*self.sensed, *self.disturbance)}
        return sensed | {each.name: each.unit for each in self.input}

    def run_options(self) -> RunOptions:
        """Return ``[run]`` with its length in steps."""
        seconds = getattr(self.run, "seconds", None)  # a copy may hold plain RunOptions
        steps = math.ceil(seconds / self.dt) if seconds else self.run.steps
        given: dict[str, Any] = self.run.model_dump(exclude={"seconds"}) | {"steps": steps}
        return RunOptions(**given)

    def schedule(self) -> Schedule | None:
        """Return the outputs' setpoints over time."""
        ramps = [each.profile is not None for each in self.output]
        return Schedule([each.points for each in self.output], ramps) if self.output else None

    def holds(self, after_experiment: bool = False) -> tuple[Hold, ...]:
        """Return where the schedule's clock stops until an output has come to its setpoint."""
        return holds_of(self.output, self.dt, after_experiment)

    def until_settled(self) -> float | None:
        """Return when the schedule ends, if the run then only lasts until the loop has settled."""
        schedule = self.schedule()
        if schedule is None or {"steps", "seconds"} & self.run.model_fields_set:
            return None
        return math.inf if self.remote is not None else schedule.end

    def rig_key(self) -> str:
        """Return a digest of what makes the rig, but not of what is asked of it."""
        info = self.rig_info()
        parts = (
            self.name,
            info.dt,
            info.states,
            info.inputs,
            info.sensors,
            info.actuators,
            self.rig,
            self.plant if self.simulated else None,
            self.wiring(),
            *info.gauges,
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]

    def _budget(self) -> list[float]:
        """Return each input's budget. A thermistor is slow, however often it is read."""
        if self.experiment.budget is not None:
            return checked_budget("experiment.budget", self.experiment.budget, len(self._driven()))
        least = HEATER_SECONDS if all(each.thermistor for each in self.sensed) else 0.0
        return [max(default_budget(each, self.dt), least) for each in self._driven()]

    def _driven(self) -> Sequence[Actuator]:
        """Return what an experiment moves: the inputs, but for two that serve one output."""
        info = self.rig_info()
        drives = Drives.plain(len(self.output or self.input), info.inputs, info.actuators)
        return [each.actuator for each in drives.each] or info.actuators

    def _covered(self) -> tuple[list[float], list[float]]:
        """Return each setpoint, and the range around it."""
        pairs = [each.covered for each in self.output]
        pairs += [(_or(each.setpoint, math.nan), each.operating_range) for each in self.state]
        return [middle for middle, _ in pairs], [span for _, span in pairs]

    def _start(self) -> list[float]:
        if not self.output:
            return [
                _or(state.start, 0.0 if state.encoder else _or(state.setpoint, 0.0))
                for state in self.state
            ]
        rest = self.plant.rest if self.plant else 0.0
        levels = per_channel("plant.rest", rest, len(self.output)).tolist()
        return [_or(each.start, level) for each, level in zip(self.output, levels, strict=True)]


def _or(value: float | None, default: float) -> float:
    return default if value is None else value
