"""The options that describe the loop a controller is for, shared by ``synth`` and ``verify``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import qddc_hil as qddc
from qddc_hil.cli.data_options import DataOptions, numbers, ranges, typed, valued
from qddc_hil.errors import InputError

if TYPE_CHECKING:
    from qddc_hil.controllers.controller import Controller
    from qddc_hil.controllers.setup import Setup, SizedSetup
    from qddc_hil.data.channels.actuator import Actuator
    from qddc_hil.data.channels.sensors import Sensor
    from qddc_hil.runtime.scenario.scenario import Scenario
    from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet


@dataclass(frozen=True)
class LoopOptions:
    """What was typed. None means that an option was not given."""

    scenario: Annotated[
        Path | None,
        valued("--scenario", "FILE", "Take the loop, rho and noise from this scenario."),
    ] = None
    limits: Annotated[
        str | None, valued("--limits", "LOW:HIGH", "Each input's limits; one end may be left out.")
    ] = None
    bits: Annotated[str | None, valued("--bits", "N", "The bits of each input's DAC or PWM.")] = (
        None
    )
    levels: Annotated[
        str | None, valued("--levels", "N", "Logarithmic levels each way from the operating input.")
    ] = None
    dead_zone: Annotated[
        str | None, valued("--dead-zone", "U", "Use no level smaller than this.")
    ] = None
    setpoint: Annotated[
        str | None, valued("--setpoint", "X", "The state to hold; an empty place is worked out.")
    ] = None
    operating_input: Annotated[
        str | None, valued("--operating-input", "U", "The input that holds it [worked out].")
    ] = None
    operating_range: Annotated[
        str | None, valued("--range", "X", "Cover every start this near the setpoint.")
    ] = None
    state_limits: Annotated[
        str | None, valued("--state-limits", "LOW:HIGH", "Keep the region within these.")
    ] = None
    loop_delay: Annotated[
        bool | None,
        typer.Option(
            "--loop-delay/--no-loop-delay",
            help="The controller's commands act one step late [as in the data].",
        ),
    ] = None

    def load_scenario(self) -> Scenario | None:
        """Return the scenario, if one was named."""
        if self.scenario is None:
            return None
        if self._given() - {"scenario", "loop_delay"}:
            raise InputError(
                "--scenario describes the whole loop: change its limits and targets there"
            )
        return qddc.load_scenario(self.scenario)

    def setup(
        self,
        data: DataOptions,
        plants: PlantSet,
        scenario: Scenario | None,
        controller: Controller | None = None,
    ) -> Setup | None:
        """Return the loop for ``plants``, or None if no option describes one.

        With ``controller``, that is its own loop, changed only where an option says so.
        """
        from qddc_hil.controllers.setup import overridden

        if scenario is not None:
            return self._of_scenario(data, plants, scenario)
        if controller is None:
            return self._named([qddc.Actuator()] * plants.m) if self._given() else None
        stored = controller.setup
        delay, resolution, saturation = (
            data.overrides(name, controller.assumptions)
            for name in ("delay", "resolution", "saturation")
        )
        if not (self._given() or delay or resolution or saturation):
            return None
        changes = self._named(stored.actuators)
        if delay and self.loop_delay is None:
            changes = replace(changes, delay=data.delay)
        setup = overridden(stored, changes).sized(plants.n, plants.m)
        if resolution and plants.sensors:
            pairs = zip(setup.sensors, plants.sensors, strict=True)
            setup = replace(setup, sensors=tuple(_with_resolution(*pair) for pair in pairs))
        if saturation and plants.sensors:
            pairs = zip(setup.sensors, plants.sensors, strict=True)
            setup = replace(setup, sensors=tuple(_with_saturation(*pair) for pair in pairs))
            setup = _kept_unsaturated(setup, plants.sensors)
        return setup

    def tracking_setup(
        self, count: int, scenario: Scenario | None, stored: SizedSetup | None = None
    ) -> Setup | None:
        """Return the loop for ``count`` outputs with integral action, or None if none is named."""
        if self.operating_input is not None:
            raise InputError("integral action finds its own operating input, so give none")
        if scenario is not None:
            if not scenario.output:
                raise InputError(
                    "integral action needs a scenario whose sensors are each an [[output]]"
                )
            if self.loop_delay not in (None, scenario.rig.delay):
                raise InputError("the scenario's rig says whether a command acts late")
            return scenario.setup()
        if not self._given():
            return None
        return self._named(stored.actuators if stored else [qddc.Actuator()] * count)

    def _of_scenario(self, data: DataOptions, plants: PlantSet, scenario: Scenario) -> Setup:
        setup = scenario.setup().sized(plants.n, plants.m)
        delay = data.delay if self.loop_delay is None else self.loop_delay
        if delay is not None and delay != setup.delay:
            does = "one step late" if setup.delay else "in its own step"
            flag = "--loop-delay" if setup.delay else "--no-loop-delay"
            raise InputError(
                f"the scenario's rig applies a command {does}, and the options say otherwise. "
                f"Change delay under [rig], or give {flag} if only the log's timing differs"
            )
        if data.saturation is not None and plants.sensors:
            return _kept_unsaturated(setup, plants.sensors)
        return setup

    def _named(self, actuators: Sequence[Actuator]) -> Setup:
        """Return a setup that names only what was given, with ``actuators`` changed to suit."""
        limits = self.state_limits
        return qddc.Setup(
            actuators=self._actuators(actuators),
            setpoint=_if_given("--setpoint", self.setpoint, math.nan),
            operating_input=_if_given("--operating-input", self.operating_input, math.nan),
            operating_range=_if_given("--range", self.operating_range, 0.0),
            state_limits=None if limits is None else ranges("--state-limits", limits or ":"),
            delay=self.loop_delay,
        )

    def _actuators(self, actuators: Sequence[Actuator]) -> list[Actuator]:
        from qddc_hil.arrays import per_channel

        m = len(actuators)
        given: dict[str, list[Any]] = {}
        if self.limits is not None:
            ends = zip(*ranges("--limits", self.limits or ":"), strict=True)
            for name, end in zip(("low", "high"), ends, strict=True):
                given[name] = per_channel("--limits", end, m, allow_inf=True).tolist()
        if self.bits is not None:
            given["bits"] = _counts("--bits", self.bits, m)
        if self.levels is not None:
            given["levels"] = _counts("--levels", self.levels, m)
        if self.dead_zone is not None:
            sizes = numbers("--dead-zone", self.dead_zone or "0")
            given["dead_zone"] = per_channel("--dead-zone", sizes, m).tolist()
        return [
            replace(actuator, **{name: values[k] for name, values in given.items()})
            for k, actuator in enumerate(actuators)
        ]

    def _given(self) -> set[str]:
        return set(typed(**vars(self)))


def _with_resolution(sensor: Sensor, logged: Sensor) -> Sensor:
    """Return ``sensor`` with the resolution at which the log was read."""
    if isinstance(sensor, qddc.RoundedSensor) and isinstance(logged, qddc.RoundedSensor):
        return replace(sensor, resolution=logged.resolution)
    # An ADC keeps its codes, so what they leave uncovered goes into its error.
    error = sensor.error + max(logged.radius - sensor.radius, 0.0)
    return replace(sensor, error=error)  # type: ignore[type-var]


def _with_saturation(sensor: Sensor, logged: Sensor) -> Sensor:
    """Return ``sensor`` with the log's ends. An ADC's ends define its codes, so it keeps them."""
    if isinstance(sensor, qddc.RoundedSensor) and isinstance(logged, qddc.RoundedSensor):
        return replace(sensor, low=logged.low, high=logged.high)
    return sensor


def _kept_unsaturated(setup: SizedSetup, logged: Sequence[Sensor]) -> SizedSetup:
    """Add a state limit wherever the log saturates before the loop's sensor does."""
    limits = setup.state_limits.copy()
    for j, (sensor, log_sensor) in enumerate(zip(setup.sensors, logged, strict=True)):
        low, high = log_sensor.span
        if low > sensor.span[0]:
            limits[j, 0] = max(limits[j, 0], low)
        if high < sensor.span[1]:
            limits[j, 1] = min(limits[j, 1], high)
    return replace(setup, state_limits=limits)


def _if_given(name: str, text: str | None, blank: float) -> list[float] | None:
    return None if text is None else numbers(name, text, blank)


def _counts(name: str, text: str, count: int) -> list[int | None]:
    from qddc_hil.arrays import per_channel

    values = per_channel(name, numbers(name, text, math.nan), count, allow_nan=True).tolist()
    if not all(math.isnan(value) or value.is_integer() for value in values):
        raise InputError(f"{name} takes whole numbers; got {text!r}")
    return [None if math.isnan(value) else int(value) for value in values]
