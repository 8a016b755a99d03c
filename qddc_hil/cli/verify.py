"""``qddc verify``: prove a controller's claims again, or judge a user's own gain."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from qddc_hil.cli.data_options import DataOptions, numbers, with_data_options
from qddc_hil.cli.loop_options import LoopOptions
from qddc_hil.cli.output import JsonFlag, Outcome
from qddc_hil.cli.solving import (
    ControllerOutput,
    GapOption,
    RhoOption,
    TimeLimitOption,
    certified,
    check_destination,
    held_notes,
    refused,
    show_bounds,
)
from qddc_hil.errors import InputError, Refusal


@with_data_options
def verify(
    controller: Annotated[
        Path, typer.Argument(metavar="CONTROLLER", help='A controller, or JSON with your own "K".')
    ],
    data: DataOptions,
    loop: LoopOptions,
    rho: RhoOption = None,
    output: ControllerOutput = None,
    gap: GapOption = 1e-4,
    time_limit: TimeLimitOption = None,
    json: JsonFlag = False,
) -> Outcome:
    """Prove a controller's claims again, or judge your own gain.

    DATA is read under the assumptions that the controller states, unless an option overrides
    them. Your own gain is JSON with K (for u = +Kx) and perhaps rho, v, T and a claimed rate.
    """
    from qddc_hil.controllers.file import claimed_controller
    from qddc_hil.data.text import read_json
    from qddc_hil.synthesis.verify import verify as prove

    check_destination(output, [*(data.paths or ()), data.model, loop.scenario])
    fields = read_json(controller)
    if not isinstance(fields, dict) or not {"K", "format"} & fields.keys():
        raise InputError(f'{controller} is neither a controller nor a JSON object with a gain "K"')
    stated = claimed_controller(fields).assumptions if "format" in fields else None
    scenario = loop.load_scenario()
    density = scenario.controller.rho if scenario else None
    if rho is not None:
        density = numbers("--rho", rho)
    plants = None
    try:
        with held_notes(json) as say, show_bounds() as progress:
            plants = data.plant_set(stated, scenario, say)
            proven = prove(
                fields,
                plants,
                rho=density,
                setup=loop.setup(plants, scenario),
                gap=gap,
                time_limit=time_limit,
                progress=progress,
            )
    except Refusal as refusal:
        return refused(refusal, plants, density)
    return certified(proven, output)
