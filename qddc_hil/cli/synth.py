"""``qddc synth``: data to a certified controller."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from qddc_hil.cli.data_options import DataOptions, numbers, typed, valued, with_data_options
from qddc_hil.cli.loop_options import LoopOptions
from qddc_hil.cli.output import JsonFlag, Outcome
from qddc_hil.cli.pages import beside, drawn
from qddc_hil.cli.solving import (
    ControllerOutput,
    MethodOption,
    ModeOption,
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
    from qddc_hil.data.logs.transitions import Transitions
    from qddc_hil.data.plants.model import Model


@with_data_options
def synth(
    data: DataOptions,
    loop: LoopOptions,
    rho: RhoOption = None,
    output: ControllerOutput = None,
    report: Annotated[
        Path | None,
        valued(
            "--report",
            "FILE",
            "Write a page on the data and the result here. A time log gets one anyway, with "
            "-o or on a refusal.",
        ),
    ] = None,
    mode: ModeOption = None,
    method: MethodOption = "exact",
    rate: Annotated[
        float | None, valued("--rate", "RATE", "Find the gain of least effort at this rate.")
    ] = None,
    gap: OptionalGap = None,
    time_limit: TimeLimitOption = None,
    json: JsonFlag = False,
) -> Outcome:
    """Synthesize a certified controller from data or a model.

    With no limits or target, the rate is minimized. With --limits or --range, the design is the
    most accurate found whose region covers the range. Per-channel values are comma-separated, and
    a single value serves all channels.
    """
    from qddc_hil.synthesis.api import synthesize
    from qddc_hil.synthesis.stop import time_limited

    check_destination(output, [*(data.paths or ()), data.model, loop.scenario])
    if report is not None:
        _check_report(report, output)
    scenario = loop.load_scenario()
    options: dict[str, Any] = scenario.design_options() if scenario else {}
    options |= typed(mode=mode, rate=rate, gap=gap, time_limit=time_limit)
    if rho is not None:
        options["rho"] = numbers("--rho", rho)
    if "rho" not in options:
        raise InputError("give the quantizer's density, such as --rho 0.8; 1 means no quantization")
    read: list[tuple[Transitions | Model, dict[str, Any]]] = []
    plants = controller = None
    try:
        limit = time_limited(options.get("time_limit"))
        with held_notes(json) as say, show_bounds() as progress, limit:
            plants = data.plant_set(
                scenario=scenario, say=say, keep=lambda *both: read.append(both)
            )
            options |= {"setup": loop.setup(data, plants, scenario), "method": method}
            controller = synthesize(plants, progress=progress, **options)
            outcome = certified(controller, output)
    except Refusal as refusal:
        outcome = refused(refusal, plants, options["rho"])
    sources = data.paths or [data.model or Path()]
    if report is None and read and _is_time_log(read[0][0]) and (output or controller is None):
        report = beside(output) if output else Path(f"{sources[0].resolve().stem}.synth.html")

    def write(path: Path) -> None:
        from qddc_hil.data.logs.transitions import Transitions
        from qddc_hil.data.plants.assumptions import Premises
        from qddc_hil.report.pages.synth_page import Design, write_synth_page

        design = Design(None, None, plants, controller, outcome.fields.get("reason", ""))
        for source, assumed in read:
            if isinstance(source, Transitions):
                design.data, design.premises = source, Premises(**assumed)
        name = ", ".join(each.name for each in sources)
        write_synth_page(design, path, scenario.units() if scenario else {}, name)

    page = report and drawn("report", report, write)
    gap_before = "\n" if output and controller else "\n\n"
    text = f"{outcome.text}{gap_before}Wrote {page}" if page else outcome.text
    return replace(outcome, fields={**outcome.fields, "report": page}, text=text)


def _check_report(report: Path, output: Path | None) -> None:
    from qddc_hil.report.pages.page import check_replaceable

    if output is not None and report.resolve() == output.resolve():
        raise InputError("--report and -o name the same file")
    check_replaceable(report)


def _is_time_log(source: Transitions | Model) -> bool:
    """A table holds both ends of a sample on one line."""
    from qddc_hil.data.logs.log import Located

    return isinstance(source, Located) and bool(
        (source.positions[:, 0] != source.positions[:, 1]).any()
    )
