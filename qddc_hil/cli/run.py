"""qddc run: a whole scenario."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from qddc_hil.cli.data_options import data_source
from qddc_hil.cli.output import JsonFlag, Outcome, note

RecordOption = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="A new folder for the record. [default: under runs/]"),
]
SeedOption = Annotated[int | None, typer.Option(min=0, help="Replaces the scenario's seed.")]


def run(
    scenario: Annotated[Path, typer.Argument(help="A scenario file (TOML).")],
    controller: Annotated[
        Path | None, typer.Option(help="Deploy this controller, with no collection or synthesis.")
    ] = None,
    data: Annotated[
        list[Path] | None,
        typer.Option(help="The data behind --controller, for a sharper monitor and for learning."),
    ] = None,
    output: RecordOption = None,
    seed: SeedOption = None,
    json: JsonFlag = False,
) -> Outcome:
    """Collect data, synthesize a controller, and run it under the monitor."""
    from qddc_hil.controllers.file import load_controller
    from qddc_hil.controllers.summary import as_text
    from qddc_hil.data.readers import read_data
    from qddc_hil.errors import InputError, Refusal
    from qddc_hil.report.live import live_view
    from qddc_hil.report.plots import plot_run
    from qddc_hil.runtime.run import run_scenario
    from qddc_hil.runtime.scenario import load_scenario

    if data and controller is None:
        raise InputError("--data goes with --controller; without one, the run collects its own")
    loaded = load_scenario(scenario)
    given = None if controller is None else load_controller(controller)
    sources = [data_source(path) for path in data or ()]
    samples = read_data(sources, **given.assumptions.reading) if sources and given else None
    try:
        with live_view() as view:
            result = run_scenario(
                loaded, controller=given, data=samples, seed=seed, output=output, observer=view
            )
    except BaseException as error:
        for line in getattr(error, "__notes__", ()):
            note(line)
        if not isinstance(error, Refusal):
            raise
        # Only a first controller is refused this way, so the loop never began.
        fields = {"certified": False, "reason": str(error), "refusal": error.kind}
        fields |= {"steps": 0, "violations": 0, "swaps": 0, "rates": []}
        return Outcome(fields, f"No certificate ({error.kind}): {error}", error.exit_code)
    record, plot = result.record, result.path / "run.png"
    plot_run(record, plot)
    fields = {**record.summary, "record": result.path, "plot": plot}
    del fields["complete"]
    blocks = (
        as_text(result.controller),
        in_words(fields),
        f"Record  {result.path}\nPlot    {plot}",
    )
    return Outcome(fields, "\n\n".join(blocks), 0 if result.certified else 1)


def in_words(summary: dict[str, object]) -> str:
    """Return a run's summary for a terminal."""
    from qddc_hil.report.wording import rate_text

    rates = summary["rates"]
    assert isinstance(rates, list)
    lines = [
        "CERTIFIED at the end." if summary["certified"] else f"NOT CERTIFIED: {summary['reason']}",
        ", ".join(
            f"{name.replace('_', ' ')} {summary[name]}"
            for name in ("steps", "uncertified_steps", "violations", "overruns", "swaps")
        ).capitalize(),
    ]
    if len(rates) > 1:
        lines.append(f"Rates {' → '.join(map(rate_text, rates))}")
    if summary["noise_estimated"]:
        lines.append("The noise bound is an ESTIMATE from the data; the certificate rests on it.")
    return "\n".join(lines)
