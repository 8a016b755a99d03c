"""``qddc collect``: excite a rig and write its data."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from qddc_hil.cli.output import JsonFlag, Outcome, note


def collect(
    scenario: Annotated[Path, typer.Argument(help="A scenario file.")],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", help="A new file for the log. [default: SCENARIO-data.csv]"),
    ] = None,
    json: JsonFlag = False,
) -> Outcome:
    """Excite a scenario's rig and write its data.

    The samples taken so far are kept if a state limit, Ctrl-C or the device ends it early.
    """
    import shlex
    import signal

    from qddc_hil.data.readers import save_log
    from qddc_hil.errors import QddcError
    from qddc_hil.report.live import progress_bar
    from qddc_hil.runtime import collect as collection
    from qddc_hil.runtime.scenario import load_scenario, open_rig

    plan = load_scenario(scenario)
    path = _claim(output, scenario.stem)
    builder = collection.LogBuilder(plan.rig_info())
    excitation = plan.excitation()
    reason, exit_code = "", 0
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with progress_bar("Collecting") as progress, open_rig(plan) as rig:
            collection.collect(
                rig, excitation, seed=plan.seed, progress=progress, on_sample=builder.add
            )
    except QddcError as error:
        reason, exit_code = str(error), error.exit_code
    except KeyboardInterrupt:
        reason, exit_code = "interrupted", 130
    finally:
        signal.signal(signal.SIGTERM, on_terminate)
        if len(builder):
            save_log(
                builder.log(), path, noise=plan.controller.noise, offset=plan.controller.offset
            )
        else:
            path.unlink()

    fields = {
        "path": path if len(builder) else None,
        "samples": len(builder),
        "complete": not reason,
    }
    text = f"Wrote {len(builder)} samples to {path}" if len(builder) else "No sample was taken"
    if reason:
        note(f"Stopped early: {reason}")
        return Outcome({**fields, "reason": reason}, text, exit_code)
    synth = ["qddc", "synth", str(path), "--scenario", str(scenario), "-o", "controller.json"]
    return Outcome(fields, f"{text}\nNext: {shlex.join(synth)}")


def _claim(output: Path | None, stem: str) -> Path:
    """Create the file before the rig moves: a run is not wasted, and no earlier one is lost."""
    from qddc_hil.errors import InputError

    path, attempt = output or Path(f"{stem}-data.csv"), 1
    path.parent.mkdir(parents=True, exist_ok=True)
    while True:
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            if output:
                raise InputError(f"{path} already exists, and data are never overwritten") from None
            attempt += 1
            path = Path(f"{stem}-data-{attempt}.csv")
        else:
            return path
