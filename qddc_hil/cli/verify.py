"""``qddc verify``: prove a controller's claims again, or judge a user's own gain."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import qddc_hil as qddc
from qddc_hil.cli.data_options import DataOptions, numbers, typed, valued, with_data_options
from qddc_hil.cli.loop_options import LoopOptions
from qddc_hil.cli.output import JsonFlag, Outcome
from qddc_hil.cli.solving import (
    ControllerOutput,
    OptionalGap,
    RhoOption,
    TimeLimitOption,
    certified,
    check_destination,
    held_notes,
    refused,
    show_bounds,
)
from qddc_hil.errors import InputError, Refusal

if TYPE_CHECKING:
    from qddc_hil.controllers.controller import Controller
    from qddc_hil.runtime.scenario.scenario import Scenario


@with_data_options
def verify(
    controller: Annotated[
        Path, typer.Argument(metavar="CONTROLLER", help='A controller, or JSON with your own "K".')
    ],
    data: DataOptions,
    loop: LoopOptions,
    rho: RhoOption = None,
    output: ControllerOutput = None,
    mode: Annotated[
        str | None, valued("--mode", "MODE", "Judge the gain in mode auto or response.")
    ] = None,
    gap: OptionalGap = None,
    time_limit: TimeLimitOption = None,
    json: JsonFlag = False,
) -> Outcome:
    """Prove a controller's claims again, or judge your own gain.

    The data options and the loop are those that the controller states. An option overrides that
    one thing, and keeps the rest. Your own gain is JSON with K (for u = +Kx) and perhaps rho, v, T
    and a claimed rate.
    """
    from qddc_hil.controllers.file import claimed_controller
    from qddc_hil.data.tables.text import read_json

    check_destination(output, [*(data.paths or ()), data.model, loop.scenario])
    fields = read_json(controller)
    if not isinstance(fields, dict) or not {"K", "format"} & fields.keys():
        raise InputError(f'{controller} is neither a controller nor a JSON object with a gain "K"')
    claimed = claimed_controller(fields) if "format" in fields else None
    scenario = loop.load_scenario()
    options: dict[str, Any] = {}
    if scenario is not None and scenario.output:
        options = {"rho": scenario.tune.rho}
    elif scenario is not None:
        options = scenario.controller.model_dump(include={"rho", "gap", "time_limit"})
    density = None if rho is None else numbers("--rho", rho)
    options |= typed(rho=density, mode=mode, gap=gap, time_limit=time_limit)
    plants = None
    try:
        if claimed is not None and claimed.tracks:
            return certified(_tracking(fields, claimed, data, loop, scenario, options), output)
        with held_notes(json) as say, show_bounds() as progress:
            plants = data.plant_set(claimed.assumptions if claimed else None, scenario, say)
            setup = loop.setup(data, plants, scenario, claimed)
            proven = qddc.verify(fields, plants, setup=setup, progress=progress, **options)
    except Refusal as refusal:
        return refused(refusal, plants, options.get("rho"))
    return certified(proven, output)


def _tracking(
    fields: dict[str, Any],
    claimed: Controller,
    data: DataOptions,
    loop: LoopOptions,
    scenario: Scenario | None,
    options: dict[str, Any],
) -> Controller:
    """Prove a controller with integral action on time logs."""
    given = claimed.assumptions
    if data.stride not in (None, claimed.tracking_law.stride):
        raise InputError(f"the controller's gain is for a stride of {claimed.tracking_law.stride}")
    files = data.logs(given)
    setup = loop.tracking_setup(len(claimed.setup.actuators), scenario, claimed.setup)
    if scenario is not None and any(each.speed_encoder for each in scenario.sensed):
        from qddc_hil.runtime.scenario.data_fit import with_sensor_lags

        files = with_sensor_lags(files, scenario)
    changed = [
        name for name in ("resolution", "saturation", "delay") if data.overrides(name, given)
    ]
    if changed and scenario is None:
        setup = setup or qddc.Setup()
        if changed != ["delay"]:
            setup = replace(setup, sensors=files.logs[0].sensors)
        if "delay" in changed and setup.delay is None:
            setup = replace(setup, delay=data.delay)
    return qddc.verify(fields, files, setup=setup, noise=data.noise_bound(), **options)
