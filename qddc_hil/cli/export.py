"""qddc export"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import qddc_hil as qddc
from qddc_hil.cli.output import JsonFlag, Outcome
from qddc_hil.errors import InputError

_COMPLETE = "qddc export SCENARIO --controller FILE --sketch -o DIR"


def export(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write into.")
    ],
    source: Annotated[
        Path | None,
        typer.Argument(
            metavar="CONTROLLER|SCENARIO",
            help="A controller file, or with --controller a scenario. With --firmware, either of "
            "them, to take the channels from.",
        ),
    ] = None,
    controller: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="With a scenario and --sketch: run its rig by this, with no host."
        ),
    ] = None,
    sketch: Annotated[
        bool, typer.Option("--sketch", help="Add an Arduino sketch that runs the controller.")
    ] = False,
    firmware: Annotated[
        str | None,
        typer.Option(
            metavar="uno|portable|esp32",
            help="Write the firmware that a host talks to instead. With --controller, the board "
            "of the sketch [uno].",
        ),
    ] = None,
    json: JsonFlag = False,
) -> Outcome:
    """Write a controller as C99 or an Arduino sketch, or a board's firmware."""
    from qddc_hil.firmware.sketch import default_baud

    is_scenario = source is not None and source.suffix.lower() == ".toml"
    if controller is not None:
        if source is None or not is_scenario or not sketch:
            raise InputError(f"--controller goes with a scenario and --sketch: {_COMPLETE}")
        scenario, law = qddc.load_scenario(source), qddc.load_controller(controller)
        done = qddc.export_sketch(scenario, law, output, board=firmware or "uno")
    elif is_scenario and sketch:
        raise InputError(f"a scenario's sketch needs its controller: {_COMPLETE}")
    elif firmware is None:
        if source is None or is_scenario:
            raise InputError("give a controller file, or ask for a board's firmware by --firmware")
        done = qddc.export_controller(qddc.load_controller(source), output, sketch=sketch)
    elif sketch:
        raise InputError("--sketch runs one controller with no host: give it or --firmware")
    elif source is None:
        sensors, actuators = [qddc.UniformSensor(0, 1, 10)] * 2, [qddc.Actuator(0, 1, 8)]
        done = qddc.export_firmware(firmware, output, sensors, actuators)
    elif is_scenario:
        scenario = qddc.load_scenario(source)
        info, wiring = scenario.rig_info().as_wired(), scenario.wiring()
        baud = getattr(scenario.rig, "baud", None) or default_baud(wiring, info.dt)
        outputs = len(scenario.rig_info().sensors)
        done = qddc.export_firmware(
            firmware,
            output,
            info.sensors,
            info.actuators,
            baud=baud,
            wiring=wiring,
            outputs=outputs,
        )
    else:
        setup = qddc.load_controller(source).setup
        done = qddc.export_firmware(
            firmware,
            output,
            (*setup.sensors, *setup.gauges),
            setup.actuators,
            outputs=len(setup.sensors),
        )
    listing = f"Wrote {', '.join(path.name for path in done.files)} in {output}."
    return Outcome({"files": done.files, "notes": done.notes}, "\n\n".join([listing, *done.notes]))
