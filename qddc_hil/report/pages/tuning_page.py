"""A tuning as one HTML page: the result or the refusal, the fit, the loop and its margins."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from html import escape

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.report.pages import log_charts, page
from qddc_hil.report.pages.closed_loop import closed_loop_section, margins_section
from qddc_hil.report.pages.family import Family
from qddc_hil.report.pages.fed_charts import fed_section
from qddc_hil.report.pages.fit_charts import response_section
from qddc_hil.report.pages.pid_section import pid_section
from qddc_hil.report.tuning_words import plain_lines, plant_lines
from qddc_hil.report.wording import Headline, Units, counted
from qddc_hil.synthesis.loop.stack import PlantStack
from qddc_hil.tuning.central_plant import state_space
from qddc_hil.tuning.result import Tuning


def write_tuning_page(
    tuning: Tuning,
    path: str | os.PathLike[str],
    units: Units,
    name: str = "",
    failure: str = "",
    happened: str = "",
) -> None:
    """Write the page. ``failure`` says how the controller then failed on its rig, if it did,
    and ``happened`` what went wrong in that run.
    """
    c, series = tuning.found, tuning.evidence.series
    verdict = page.design_verdict(c, tuning.reason)
    if failure and c is not None:
        detail = f"The data gave this certificate, but the run did not keep it: {failure}"
        verdict = Headline("bad", "Not certified on the rig", detail, happened)
    elif happened and c is not None:
        verdict = Headline(
            "mixed", "Certified at the end, but not throughout", verdict.detail, happened
        )
    source = name or ", ".join(
        dict.fromkeys(tuning.files.names if tuning.files else series.outputs)
    )
    subject = f"{source}: {counted(sum(map(len, tuning.evidence.logs)), 'sample')}"
    if series.dt:
        subject += f", {series.dt:g} s apart"
    page.write_page(path, verdict, c.warnings if c else (), subject, _sections(tuning, units))


def _sections(tuning: Tuning, units: Units) -> Iterator[tuple[str, Iterable[str]]]:
    c, plants, series = tuning.found, tuning.plants, tuning.evidence.series
    axes = log_charts.axes_of(tuning.evidence, units)
    if lines := plain_lines(tuning, units):
        yield "In short" if c else "Notes", [page.listing(lines)]
    if c is not None and len(series.outputs) == 1:
        yield "PID gains", pid_section(tuning, units)
    yield "The log", log_charts.log_section(tuning, axes)
    if plants is None:
        return
    period = series.dt and series.dt * plants.stride
    if c is not None:
        yield "The closed loop", closed_loop_section(tuning, units)
        yield (
            "Ramps and disturbances" if tuning.disturbances else "A ramp",
            fed_section(tuning, units),
        )
        yield "Margins", margins_section(tuning)
    yield "Residuals", log_charts.residuals(tuning, axes)
    yield "The plant", _plant(tuning, plants.stack, period, units)
    steps = len(series) // plants.stride
    yield "Responses of the set", response_section(axes, Family.of(plants.stack), period, steps)
    if c is not None:
        yield "Assumptions and gain", _assumptions(c)


def plant_code(plants: PlantStack, period: float | None) -> str:
    """Return Python that makes the first of ``plants``, as ``plant``."""
    dt = f"dt={period:.12g}" if period else "dt=True"
    if plants.inputs == 1:
        (na, nb), row = plants.orders, plants.rows[0, 0]
        numerator = np.pad(row[na:-1], (0, max(na - nb, 0)))
        denominator = np.pad(np.r_[1, -row[:na]], (0, max(nb - na, 0)))
        maker, parts = "tf", [_listed(numerator), _listed(denominator)]
    else:
        matrices = (",\n     ".join(map(_listed, each)) for each in state_space(plants))
        maker, parts = "ss", [*(f"[{rows}]" for rows in matrices), "0"]
    arguments = "".join(f"    {part},\n" for part in [*parts, dt])
    return f"import control\n\nplant = control.{maker}(\n{arguments})"


def _listed(values: Array) -> str:
    return f"[{', '.join(f'{value + 0.0:.16g}' for value in values.tolist())}]"


def _plant(tuning: Tuning, plants: PlantStack, period: float | None, units: Units) -> Iterator[str]:
    if tuning.found is None:
        yield page.paragraph("This is the best fit. Nothing is certified for it.", "aside")
    yield page.listing(plant_lines(tuning, units))
    yield page.paragraph("In python-control, sampled once per control step:")
    yield f"<pre>{escape(plant_code(plants, period))}</pre>"


def _assumptions(c: Controller) -> Iterator[str]:
    yield page.listing(line for line in c.shown.facts() if line[0] not in ("Basis", "Note"))
    yield page.gain(c)
