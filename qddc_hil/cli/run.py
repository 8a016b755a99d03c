"""qddc run: a whole scenario."""

from __future__ import annotations

import shlex
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import qddc_hil as qddc
from qddc_hil.cli.data_options import data_source
from qddc_hil.cli.output import INTERRUPTED, JsonFlag, Outcome, note
from qddc_hil.cli.pages import drawn, record_of, write_refused_run
from qddc_hil.cli.signals import signals_as_ctrl_c
from qddc_hil.digits import rate_text
from qddc_hil.errors import InputError, Refusal

if TYPE_CHECKING:
    from qddc_hil.controllers.controller import Controller
    from qddc_hil.runtime.records.record import Record
    from qddc_hil.runtime.scenario.scenario import Scenario
    from qddc_hil.runtime.session import RunResult

RecordOption = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", metavar="DIR", help="A new folder for the record. [default: under runs/]"
    ),
]
SeedOption = Annotated[int | None, typer.Option(min=0, help="Replaces the scenario's seed.")]

# The summary of a run whose loop never began.
_NO_RUN: dict[str, Any] = {
    "certified": False,
    "steps": 0,
    "violations": 0,
    "swaps": 0,
    "rates": [],
    "warnings": [],
    "happened": "",
}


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
    from qddc_hil.controllers.shown.text import as_text
    from qddc_hil.report.wording import NOT_KEPT
    from qddc_hil.runtime.records.record import data_for

    if data and controller is None:
        raise InputError("--data goes with --controller; without one, the run collects its own")
    loaded = qddc.load_scenario(scenario)
    given = None if controller is None else qddc.load_controller(controller)
    samples = None
    if data and given:
        samples = data_for(given, [data_source(path) for path in data], given.assumptions.reading)
    with signals_as_ctrl_c():
        try:
            result = watched(loaded, controller=given, data=samples, seed=seed, output=output)
        except KeyboardInterrupt as stop:
            return interrupted(stop)
        except Refusal as refusal:
            return _refused(refusal, loaded, scenario)
    certificate = as_text(result.controller)
    if not result.certified:
        certificate = f"{NOT_KEPT}\n\n{certificate}"
    return summed_up(result.record, certificate)


def watched(scenario: Scenario, **options: Any) -> RunResult:
    """Run ``scenario`` under the live view, and print the notes of an error that ends it."""
    try:
        with qddc.live_view(units=scenario.units()) as view:
            return qddc.run_scenario(scenario, observer=view, **options)
    except BaseException as error:
        for line in getattr(error, "__notes__", ()):
            note(line)
        raise


def summed_up(record: Record, certificate: str = "") -> Outcome:
    """Draw a run that has ended, and tell of it. ``certificate`` is its last controller in words.

    That comes first after a calm run. After any other, what happened does, and the verdict is
    repeated at the end, since a certificate fills a screen.
    """
    from qddc_hil.report.plots.run_plots import plot_run
    from qddc_hil.report.wording import only_at_first, run_warnings, stop_text

    plot = drawn("plot", record.path / "run.png", partial(plot_run, record))
    last = record.controllers[-1] if record.controllers else None
    fields = {**record.summary, "warnings": run_warnings(record), "record": record.path}
    del fields["complete"]
    ending = in_words(fields, last, with_certificate=bool(certificate))
    if fields["uncertified_steps"] and only_at_first(record):
        ending += "\nThe uncertified steps all came while the loop first settled."
    if stop := stop_text(record):
        ending += f"\n{stop}."
    if not certificate:
        blocks = [ending]
    elif not fields["certified"]:
        blocks = [ending, certificate, "NOT CERTIFIED: see above for why."]
    elif fields["happened"]:
        blocks = [ending, certificate, "CERTIFIED at the end, but see above for what happened."]
    else:
        blocks = [certificate, ending]
    blocks.append(f"Record  {record.path}\nPlot    {plot or 'not written'}")
    return Outcome({**fields, "plot": plot}, "\n\n".join(blocks), int(not fields["certified"]))


def interrupted(stop: KeyboardInterrupt) -> Outcome:
    """Return the summary of a run that a signal stopped, with all its keys however early."""
    if (folder := record_of(stop)) is not None:
        found = summed_up(qddc.load_record(folder))
    else:
        counts = dict.fromkeys(("uncertified_steps", "overruns", "excesses"), 0)
        fields = {**_NO_RUN, **counts, "noise_estimated": False, "record": None, "plot": None}
        found = Outcome({**fields, "reason": "interrupted"}, "NOT CERTIFIED: interrupted")
    return Outcome({**found.fields, "error": "interrupted"}, found.text, INTERRUPTED)


def _refused(refusal: Refusal, scenario: Scenario, file: Path) -> Outcome:
    """Only a first controller is refused this way, so the loop never began."""
    from qddc_hil.controllers.shown.text import wrapped
    from qddc_hil.runtime.recipes import REUSE

    folder, page = record_of(refusal), None
    if folder is not None:
        page = drawn(
            "report", folder / "report.html", partial(write_refused_run, refusal, scenario)
        )
    again = shlex.join(["qddc", "synth", str(folder), "--scenario", str(file)])
    reason = str(refusal).replace(REUSE, f"`{again}`")
    fields = {**_NO_RUN, "reason": reason, "refusal": refusal.kind}
    text = wrapped(f"No certificate ({refusal.kind}): {reason}")
    text += f"\n\nReport  {page}" if page else ""
    return Outcome({**fields, "record": folder, "report": page}, text, refusal.exit_code)


def in_words(
    summary: dict[str, Any], last: Controller | None = None, with_certificate: bool = False
) -> str:
    """Return a run's summary in 80 columns. ``last`` is its last controller.

    The ``warnings`` and the estimates are left out where the certificate beside it tells of them.
    """
    from qddc_hil.controllers.shown.text import wrapped
    from qddc_hil.report.wording import counted, excess_text, printable, words_of

    rates, happened = summary["rates"], summary.get("happened")
    warnings = [warning for warning in summary["warnings"] if warning != happened]
    if not summary["certified"]:
        lines = [f"NOT CERTIFIED: {summary['reason']}"]
    elif happened:
        lines = ["CERTIFIED at the end, but not throughout."]
        if not with_certificate:
            lines += [wrapped(printable(f"Warning: {each}"), "  ", "  ") for each in warnings]
    elif warnings and with_certificate:
        lines = [f"CERTIFIED at the end, but with {counted(len(warnings), 'warning')}: see above."]
    elif warnings:
        lines = [f"CERTIFIED at the end, but with {counted(len(warnings), 'warning')}:"]
        lines += [wrapped(printable(warning), "  ", "  ") for warning in warnings]
    else:
        lines = ["CERTIFIED at the end."]
    if happened:
        lines.insert(0, printable(happened))
    counts = ("steps", "uncertified_steps", "violations", "overruns", "swaps")
    lines.append(
        ", ".join(f"{name.replace('_', ' ')} {summary[name]}" for name in counts).capitalize()
    )
    if len(rates) > 1:
        lines.append(f"Rates {' → '.join(map(rate_text, rates))}")
    if not with_certificate:
        if last is not None and last.shown.statistical:
            lines.append("The certificate is a STATISTICAL claim, not a proof.")
        elif summary["noise_estimated"]:
            lines.append(
                "The noise bound is an ESTIMATE from the data; the certificate rests on it."
            )
    if excesses := summary["excesses"]:
        lines.append(f"{excess_text(excesses, words_of([last] if last else []))}.")
    return wrapped("\n".join(lines))
