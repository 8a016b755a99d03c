"""The options that describe the loop a controller is for, shared by ``synth`` and ``verify``."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qddc_hil.cli.data_options import numbers, option, ranges
from qddc_hil.errors import InputError

if TYPE_CHECKING:
    from qddc_hil.controllers.setup import Setup
    from qddc_hil.runtime.scenario import Scenario
    from qddc_hil.synthesis.plant_set import PlantSet


@dataclass(frozen=True)
class LoopOptions:
    """What was typed. None means that an option was not given."""

    scenario: Annotated[
        Path | None,
        option("--scenario", "FILE", "Take the loop, rho and noise from this scenario."),
    ] = None
    limits: Annotated[
        str | None, option("--limits", "LOW:HIGH", "Each input's limits; one end may be left out.")
    ] = None
    bits: Annotated[str | None, option("--bits", "N", "The bits of each input's DAC or PWM.")] = (
        None
    )
    levels: Annotated[
        str | None, option("--levels", "N", "Logarithmic levels each way from the operating input.")
    ] = None
    dead_zone: Annotated[
        str | None, option("--dead-zone", "U", "Use no level smaller than this.")
    ] = None
    setpoint: Annotated[
        str | None, option("--setpoint", "X", "The state to hold; an empty place is worked out.")
    ] = None
    operating_input: Annotated[
        str | None, option("--operating-input", "U", "The input that holds it [worked out].")
    ] = None
    operating_range: Annotated[
        str | None, option("--range", "X", "Cover every start this near the setpoint.")
    ] = None
    state_limits: Annotated[
        str | None, option("--state-limits", "LOW:HIGH", "Keep the region within these.")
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
        if len(self._given()) > 1:
            raise InputError(
                "--scenario describes the whole loop: change its limits and targets there"
            )
        from qddc_hil.runtime.scenario import load_scenario

        return load_scenario(self.scenario)

    def setup(self, plants: PlantSet, scenario: Scenario | None) -> Setup | None:
        """Return the loop for ``plants``, or None if no option describes one."""
        from qddc_hil.arrays import per_channel
        from qddc_hil.controllers.setup import Setup
        from qddc_hil.data.actuator import Actuator

        if scenario is not None:
            return scenario.setup()
        if not self._given():
            return None
        m = plants.m
        limits = ranges("--limits", self.limits or ":")
        lows, highs = (
            per_channel("--limits", e, m, allow_inf=True) for e in zip(*limits, strict=True)
        )
        dead_zones = per_channel("--dead-zone", numbers("--dead-zone", self.dead_zone or "0"), m)
        bits, levels = _counts("--bits", self.bits, m), _counts("--levels", self.levels, m)
        channels = zip(
            lows.tolist(), highs.tolist(), bits, levels, dead_zones.tolist(), strict=True
        )
        return Setup(
            actuators=[Actuator(*channel) for channel in channels],
            setpoint=numbers("--setpoint", self.setpoint or "", math.nan),
            operating_input=numbers("--operating-input", self.operating_input or "", math.nan),
            operating_range=numbers("--range", self.operating_range or "", 0.0),
            state_limits=ranges("--state-limits", self.state_limits or ":"),
            delay=self.loop_delay,
        )

    def _given(self) -> list[str]:
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]


def _counts(name: str, text: str | None, count: int) -> list[int | None]:
    from qddc_hil.arrays import per_channel

    values = per_channel(name, numbers(name, text or "", math.nan), count, allow_nan=True).tolist()
    if not all(math.isnan(value) or value.is_integer() for value in values):
        raise InputError(f"{name} takes whole numbers; got {text!r}")
    return [None if math.isnan(value) else int(value) for value in values]
