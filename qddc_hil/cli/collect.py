"""``qddc collect``: excite a rig and write its data."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import qddc_hil as qddc
from qddc_hil.cli.output import INTERRUPTED, JsonFlag, Outcome, note
from qddc_hil.cli.signals import signals_as_ctrl_c
from qddc_hil.errors import InputError, QddcError


def collect(
    scenario: Annotated[Path, typer.Argument(help="A scenario file.")],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", help="A new file for the log. [default: SCENARIO-data.csv]"),
    ] = None,
    json: JsonFlag = False,
) -> Outcome:
    """Excite a scenario's rig and write its data.

    Each sample is written as it is taken, so the samples so far are kept however it ends.
    """
    import shlex

    from qddc_hil.report.terminal.live import progress_bar
    from qddc_hil.runtime.log_file import LogFile

    plan = qddc.load_scenario(scenario)
    excitation = plan.excitation()
    path = _destination(output, scenario.stem)
    log = LogFile(path, plan.rig_info(), noise=plan.controller.noise, offset=plan.controller.offset)
    reason, exit_code = "", 0
    with signals_as_ctrl_c():
        try:
            with progress_bar("Collecting") as progress, qddc.open_rig(plan) as rig:
                qddc.collect(rig, excitation, seed=plan.seed, progress=progress, on_sample=log.add)
        except QddcError as error:
            reason, exit_code = str(error), error.exit_code
        except KeyboardInterrupt:
            reason, exit_code = "interrupted", INTERRUPTED
        finally:
            try:
                log.close()
            except InputError as error:
                note(f"Error: {error}. It holds the samples as CSV, which qddc synth reads.")
                reason, exit_code = reason or str(error), exit_code or error.exit_code

    fields = {"path": path if len(log) else None, "samples": len(log), "complete": not reason}
    text = f"Wrote {len(log)} samples to {path}" if len(log) else "No sample was written"
    if reason:
        note(f"Stopped early: {reason}")
        return Outcome({**fields, "reason": reason}, text, exit_code)
    synth = ["qddc", "synth", str(path), "--scenario", str(scenario), "-o", "controller.json"]
    return Outcome(fields, f"{text}\nNext: {shlex.join(synth)}")


def _destination(output: Path | None, stem: str) -> Path:
    """Return a path at which no earlier data are lost."""
    from qddc_hil.runtime.log_file import is_free

    if output is not None:
        if not is_free(output):
            raise InputError(f"{output} already exists, and data are never overwritten")
        output.parent.mkdir(parents=True, exist_ok=True)
        return output
    path, attempt = Path(f"{stem}-data.csv"), 1
    while not is_free(path):
        attempt += 1
        path = Path(f"{stem}-data-{attempt}.csv")
    return path
