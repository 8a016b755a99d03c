"""The pages that commands write beside their results. No failure here may cost a result."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import qddc_hil as qddc
from qddc_hil.cli.output import note
from qddc_hil.cli.signals import signals_as_ctrl_c
from qddc_hil.errors import InputError, Refusal

if TYPE_CHECKING:
    from qddc_hil.runtime.scenario.scenario import Scenario


def drawn(what: str, path: Path, write: Callable[[Path], object]) -> Path | None:
    """Return ``path`` once it is written, or say why there is no ``what`` and return None."""
    try:
        with signals_as_ctrl_c():
            write(path)
    except InputError as error:
        note(f"No {what}: {error}")
    except (Exception, KeyboardInterrupt) as error:
        note(f"No {what}: cannot draw {path}: {error!r}")
    else:
        return path
    return None


def beside(controller: Path) -> Path:
    """Return where the page on a controller goes: c.html for c.json or c.controller.json."""
    if controller.suffix.lower() != ".json":
        return controller.with_name(f"{controller.name}.html")
    return controller.with_name(f"{controller.stem.removesuffix('.controller')}.html")


def write_refused_run(refusal: Refusal, scenario: Scenario, path: Path) -> None:
    """Write the page on a run whose first controller was refused."""
    from qddc_hil.data.plants.assumptions import Premises
    from qddc_hil.report.pages.synth_page import Design, write_synth_page
    from qddc_hil.report.pages.tuning_page import write_tuning_page

    if (tuning := getattr(refusal, "tuning", None)) is not None:
        write_tuning_page(tuning, path, scenario.units(), scenario.name)
        return
    if (folder := record_of(refusal)) is None:
        raise InputError("the run was refused before it took any data")
    record = qddc.load_record(folder)
    if scenario.output:  # the experiment itself gave up, so there is only its record to show
        qddc.write_report(record, path)
        return
    collected = replace(record, steps=record.steps[record.steps["phase"] == qddc.Phase.COLLECT])
    data, assumed = collected.log().transitions(), scenario.data_options()
    design = Design(data, Premises(**assumed), reason=str(refusal))
    if refusal.kind != "time-limit":  # the set may be what took too long
        with suppress(Refusal):
            design.plants = qddc.plant_set(data, **assumed)
    write_synth_page(design, path, scenario.units(), scenario.name)


def record_of(error: BaseException) -> Path | None:
    """Return the folder of the run that ``error`` ended, if it had begun."""
    return getattr(error, "record_path", None)
