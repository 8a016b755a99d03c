"""``qddc report``: a run as one HTML page."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import qddc_hil as qddc
from qddc_hil.cli.output import JsonFlag, Outcome


def report(
    run: Annotated[Path, typer.Argument(help="The folder of a run record.")],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", help="The page to write. [default: RUN's name, as .html]"),
    ] = None,
    json: JsonFlag = False,
) -> Outcome:
    """Write one self-contained HTML page on a run."""
    from qddc_hil.report.wording import headline, last_warnings, printable, run_warnings

    record = qddc.load_record(run)
    path = output or Path(f"{record.path.resolve().name}.html")
    qddc.write_report(record, path)
    verdict, warnings = headline(record), run_warnings(record)
    lines = [printable(verdict.happened)] if verdict.happened else []
    lines += [f"Warning: {printable(warning)}" for warning in last_warnings(record)]
    lines += [f"{verdict.title}: {printable(verdict.detail)}.", f"Wrote {path}"]
    return Outcome({"path": path, **record.summary, "warnings": warnings}, "\n".join(lines))
