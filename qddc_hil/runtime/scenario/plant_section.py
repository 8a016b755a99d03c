"""The ``[plant]`` section of a scenario: the truth that a simulation runs."""

from __future__ import annotations

import math
from dataclasses import MISSING, fields
from typing import Any, Literal

import numpy as np
from pydantic import Field

from qddc_hil.arrays import Array, checked, per_channel
from qddc_hil.errors import InputError
from qddc_hil.runtime.scenario.sections import Matrix, Numbers, Size, Sizes
from qddc_hil.runtime.toml_file import Section, unknown
from qddc_hil.sim.output_plant import OutputPlant
from qddc_hil.sim.physics import MODELS
from qddc_hil.sim.plants import LinearPlant, OdePlant, Plant
from qddc_hil.sim.view import View, mean_over_period

_MOST_SUBSTEPS = 1000
_OUTPUT_KEYS = (
    "numerator",
    "denominator",
    "C",
    "measured",
    "rest",
    "sensor_lag",
    "dead_time",
    "scatter",
    "loads",
)


class Dynamics(Section):
    """The matrices of a linear plant, or the parameters of a physical one."""

    A: Matrix | None = None
    B: Matrix | None = None
    offset: Numbers | None = None
    parameters: dict[str, float] = Field(default_factory=dict)


class ChangeSection(Dynamics):
    """``[plant.change]``: what is different once ``step`` periods have passed."""

    step: int = Field(ge=0)


class PlantSection(Dynamics):
    """``[plant]``. The keys from ``numerator`` on describe a plant that is not all measured."""

    model: Literal[
        "discrete",
        "continuous",
        "transfer",
        "servo",
        "ball and beam",
        "pendulum",
        "cartpole",
        "heaters",
        "tanks",
    ]
    noise: Sizes = 0.0
    extreme: bool = False
    change: ChangeSection | None = None
    numerator: list[float] | None = None
    denominator: list[float] | None = None
    C: Matrix | None = None
    measured: list[str] | None = None
    rest: Numbers = 0.0
    sensor_lag: Size = 0.0
    dead_time: Size = 0.0
    scatter: Sizes = 0.0
    loads: Matrix = Field(default_factory=list)

    def build(self, start: Array, m: int, dt: float, seed: int, view: View | None = None) -> Plant:
        """Return the plant with its outputs at ``start``, ``m`` inputs, and its changes."""
        if self.model != "transfer" and not (view or self.model_fields_set & set(_OUTPUT_KEYS)):
            return self._measured(start, m, dt, seed)
        loads = checked("plant.loads", self.loads or np.zeros((0, 1 + m)), (None, 1 + m))
        seen: dict[str, Any] = {
            "rest": per_channel("plant.rest", self.rest, len(start)),
            "scatter": per_channel("plant.scatter", self.scatter, len(start)),
            "loads": {round(row[0] / dt): row[1:] for row in loads},
            "seed": seed,
        }
        if self.model == "transfer":
            return self._transfer(start, m, dt, seen, view)
        if self.numerator or self.denominator:
            raise InputError('plant: a numerator and a denominator go with model = "transfer"')
        C = self.outputs(len(start)) if view is None else view.C
        hidden = self._measured(np.linalg.pinv(C) @ (start - seen["rest"]), m, dt, seed)
        if view is not None:
            hidden, C = view.around(hidden)
        return OutputPlant(
            hidden, C, dead_periods=self.dead_time / dt, sensor_periods=self.sensor_lag / dt, **seen
        )

    def _transfer(
        self, start: Array, m: int, dt: float, seen: dict[str, Any], view: View | None
    ) -> Plant:
        of_a_state_model = {*Dynamics.model_fields, "noise", "change", "C", "measured"}
        others = self.model_fields_set & of_a_state_model
        if not (self.numerator and self.denominator) or others or (len(start), m) != (1, 1):
            raise InputError(
                "plant: a transfer model has one output and one input, and takes a numerator and a "
                f"denominator{f', but no {min(others)}' if others else ''}"
            )
        system = self.numerator, np.polymul(self.denominator, [self.sensor_lag, 1])
        if view is not None:
            system = mean_over_period(system, dt)
        return OutputPlant.from_system(system, dt, dead_time=self.dead_time, start=start, **seen)

    def outputs(self, count: int) -> Array:
        """Return the matrix from the hidden state to the ``count`` outputs."""
        if self.measured is None:
            return np.eye(count) if self.C is None else checked("plant.C", self.C, (count, None))
        names = MODELS[self.model].states if self.model in MODELS else ()
        if self.C is not None or not names or len(self.measured) != count:
            raise InputError(
                f"plant.measured names the {count} measured states of a physical model; a linear "
                "one takes C instead"
            )
        for name in set(self.measured) - set(names):
            raise InputError(f"plant.measured: the states are {', '.join(names)}, not {name!r}")
        return np.eye(len(names))[[names.index(name) for name in self.measured]]

    def _measured(self, start: Array, m: int, dt: float, seed: int) -> Plant:
        noise = per_channel("plant.noise", self.noise, len(start))
        options = {"start": start, "noise": noise, "extreme": self.extreme, "seed": seed}
        plant = self._plant(self, "plant", m, dt, options)
        if self.change is not None:
            merged = {key: getattr(self, key) for key in Dynamics.model_fields}
            merged |= self.change.model_dump(exclude_unset=True, exclude={"step"})
            merged["parameters"] = self.parameters | self.change.parameters
            changed = self._plant(Dynamics(**merged), "plant.change", m, dt, options)
            plant.change_at(self.change.step, changed)
        return plant

    def _plant(self, given: Dynamics, where: str, m: int, dt: float, options: Any) -> Plant:
        start = options["start"]
        n = len(start)
        derivative: Any
        if self.model in MODELS:
            derivative = _physics(self.model, given, where, n, m)
        elif given.A is None or given.B is None or given.parameters:
            raise InputError(f"{where}: a {self.model} model takes A and B, and no parameters")
        else:
            A, B = checked(f"{where}.A", given.A, (n, n)), checked(f"{where}.B", given.B, (n, m))
            offset = per_channel(f"{where}.offset", given.offset or 0.0, n)
            if self.model == "discrete":
                return LinearPlant(A, B, offset=offset, **options)

            def derivative(x: Array, u: Array) -> Array:
                return A @ x + B @ u + offset

        return OdePlant(derivative, dt, substeps=_substeps(derivative, start, m, dt), **options)


def _physics(model: str, given: Dynamics, where: str, n: int, m: int) -> Any:
    kind: Any = MODELS[model]
    if (given.A, given.B, given.offset) != (None, None, None):
        raise InputError(f"{where}: the {model} model takes parameters, not A, B or offset")
    if (len(kind.states), len(kind.inputs)) != (n, m):
        raise InputError(
            f"{where}: the {model} model has the states {', '.join(kind.states)} and the inputs "
            f"{', '.join(kind.inputs)}, but the scenario lists {n} states and {m} inputs"
        )
    defaults = {field.name: field.default for field in fields(kind)}
    for name in given.parameters:
        if name not in defaults:
            raise InputError(f"{where}.parameters: {unknown(name, defaults)}")
    values = defaults | given.parameters
    if missing := [name for name, value in values.items() if value is MISSING]:
        raise InputError(f"{where}.parameters: the {model} model needs {', '.join(missing)}")
    try:
        return kind(**values)
    except InputError as error:
        raise InputError(f"{where}.parameters: {error}") from None


def _substeps(derivative: Any, start: Array, m: int, dt: float) -> int:
    """Enough steps that each is an eighth of the fastest time constant at the start."""
    u, nudge = np.zeros(m), 1e-3
    try:
        with np.errstate(all="ignore"):
            moved = np.array([derivative(x, u) for x in start + nudge * np.eye(len(start))])
            jacobian = (moved - np.array(derivative(start, u))) / nudge
            needed = 8 * dt * float(np.abs(np.linalg.eigvals(jacobian)).max())
    except (ArithmeticError, np.linalg.LinAlgError):
        needed = math.inf
    if not needed <= _MOST_SUBSTEPS:
        raise InputError(f"the plant moves too fast to simulate at dt = {dt:g} s: check its units")
    return max(2, math.ceil(needed))
