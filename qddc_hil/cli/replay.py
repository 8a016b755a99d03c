"""qddc replay: a record through the monitor again."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import qddc_hil as qddc
from qddc_hil.cli.output import JsonFlag, Outcome
from qddc_hil.cli.run import in_words


def replay(
    run: Annotated[Path, typer.Argument(help="A run record's folder.")], json: JsonFlag = False
) -> Outcome:
    """Judge a recorded run's samples again, and compare the verdicts with the record's."""
    from qddc_hil.report.wording import run_warnings

    record = qddc.load_record(run)
    found = qddc.replay(record)
    summary = {**record.summary, "warnings": run_warnings(record)}
    judged = found.verdict[record.steps["controller"] >= 0]
    counts = {verdict.name.lower(): int((judged == verdict).sum()) for verdict in qddc.Verdict}
    differences = len(found.differences)
    if differences:
        reason = (
            f"{differences} steps differ from the record, the first in row {found.differences[0]}"
        )
        summary |= {"certified": False, "reason": reason}
    listed = ", ".join(f"{name} {count}" for name, count in counts.items())
    last = record.controllers[-1] if record.controllers else None
    agreement = "NOT as recorded" if differences else "all as recorded"
    return Outcome(
        {**summary, "verdicts": counts, "differences": differences},
        f"{in_words(summary, last)}\nVerdicts on replay: {listed}; {agreement}",
        0 if summary["certified"] else 1,
    )
