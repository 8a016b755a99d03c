"""A design on the measured state as one HTML page: its certificate or refusal, and its data."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array, per_channel
from qddc_hil.controllers.controller import Controller
from qddc_hil.data.logs.log import Located
from qddc_hil.data.logs.series import readings_of
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.plants.assumptions import Premises
from qddc_hil.report.pages import held_out, page
from qddc_hil.report.pages.chart import Chart, figure
from qddc_hil.report.pages.family import Family
from qddc_hil.report.pages.fit_charts import (
    FIT_SCALE,
    MOST_INPUTS,
    MOST_OUTPUTS,
    Axes,
    input_chart,
    residual_section,
    response_section,
)
from qddc_hil.report.wording import Units, counted, quantity
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.kernel.sets.sample_bounds import regressors

_REFIT = "A plant was fitted by least squares, with no priors, to the samples before these."
# A given model counts as settling if it would within a log of this many steps.
_AS_IF_LOGGED = 2000


@dataclass(eq=False)
class Design:
    """As much as a synthesis got to. A known plant has no ``data``, and a refusal a ``reason``."""

    data: Transitions | None = None
    premises: Premises | None = None
    plants: PlantSet | None = None
    controller: Controller | None = None
    reason: str = ""


def write_synth_page(design: Design, path: str | os.PathLike[str], units: Units, name: str) -> None:
    """Write the page on ``design``, whose data are called ``name``."""
    c, data = design.controller, design.data
    subject = name if data is None else f"{name}: {counted(len(data), 'sample')}"
    verdict = page.design_verdict(c, design.reason)
    page.write_page(path, verdict, c.warnings if c else (), subject, _sections(design, units))


def _sections(design: Design, units: Units) -> Iterator[tuple[str, Iterable[str]]]:
    data, plants = design.data, design.plants
    premises = plants.assumptions.premises if plants else design.premises or Premises()
    if design.controller is not None:
        yield "Certificate and assumptions", page.certificate(design.controller, units)
    elif notes := (plants.assumptions.notes if plants else data.notes if data else ()):
        yield "Notes", map(page.paragraph, notes)
    if data is not None and len(data):
        axes, prediction = _axes(data, units), held_out.of_states(data, premises.offset)
        yield "The data", _data(data, axes, prediction)
        yield "Prediction of a part that was held out", _prediction(axes, prediction)
        yield "Residuals", _residuals(data, premises, plants, axes)
    if plants is not None:
        given = plants.assumptions
        axes = Axes(given.states, given.inputs, units, np.zeros(0), "")
        family, logged = Family.of_states(plants), given.samples or _AS_IF_LOGGED
        yield "Responses of the set", response_section(axes, family, given.dt, logged)


def _axes(data: Transitions, units: Units) -> Axes:
    """Number the samples of one file by their lines, as a refusal does."""
    clock, across = np.arange(1.0, len(data) + 1), "sample"
    if isinstance(data, Located) and len(data.sources) == 1:
        lines = data.numbers[:, 0].astype(np.float64)
        if (np.diff(lines) >= 0).all():
            clock, across = lines, data.sources[0]
    return Axes(data.states, data.inputs, units, clock, across)


def _data(data: Transitions, axes: Axes, prediction: held_out.Prediction | None) -> Iterator[str]:
    held, charts = np.zeros(len(data)), []
    if prediction is not None:
        held[prediction.samples] = 1
    for j, title in axes.titles():
        chart = Chart(title, short=len(data.states) > 2)
        chart.add("spans", "held", "held out, below", axes.clock, held)
        charts.append(chart.add("line", "read", "at a sample's start", axes.clock, data.x[:, j]))
    for k, name in enumerate(data.inputs[:MOST_INPUTS]):
        charts.append(input_chart(name, axes.units, axes.clock, data.u[:, k]))
    hidden = len(data.states[MOST_OUTPUTS:] + data.inputs[MOST_INPUTS:])
    caption = f"Not drawn: {counted(hidden, 'channel')}." if hidden else ""
    yield figure(charts, axes.across, caption)


def _prediction(axes: Axes, prediction: held_out.Prediction | None) -> Iterator[str]:
    """Yield predicted against measured output."""
    if prediction is None:
        yield page.paragraph(
            "The data are too few, or move too little, to fit a model without a part."
        )
        return
    x, charts = axes.clock[prediction.samples], []
    for j, title in axes.titles():
        error, spread = prediction.error(j)
        title += f": RMS error {quantity(f'{error:.2g}', axes.outputs[j], axes.units)}"
        if spread > 0:
            title += f", fit {max(1 - error / spread, 0):.1%}"
        chart = Chart(title).add("line", "read", "measured", x, prediction.measured[:, j])
        charts.append(chart.add("line", "model", "predicted", x, prediction.predicted[:, j]))
    how = "It runs on the inputs alone, and sees readings only at its start and after a gap."
    if prediction.ahead == 1:
        how = "It predicts one step ahead of the readings, which is an easy test."
    elif prediction.ahead < len(x) - 1:
        how = (
            f"It starts again from the readings at least every {prediction.ahead} steps, since the "
            "plant does not settle in this time or the data have gaps."
        )
    yield figure(charts, axes.across, f"{_REFIT} {how} {FIT_SCALE}")


def _residuals(
    data: Transitions, premises: Premises, plants: PlantSet | None, axes: Axes
) -> Iterator[str]:
    columns, readings = regressors(data, premises.offset), readings_of(data)
    rows = plants.center if plants else held_out.fitted_rows(columns, readings)
    if rows is None:
        return
    n, fit = len(data.states), "the central plant" if plants else "a least-squares plant"
    caption = f"What {fit} misses in one step."
    bounds: Array | None = None
    if plants or not premises.estimated:
        noise = plants.assumptions.noise if plants else per_channel("noise", premises.noise, n)
        half_widths = np.where(np.isfinite(readings), data.hi - data.lo, np.nan) / 2
        bounds = noise + half_widths + data.radius @ np.abs(rows[:, :n]).T
        kind = "an estimate from these data" if premises.estimated else "the one that you stated"
        caption += f" The noise bound is {kind}; the band adds what the readings' error can."
    if not plants:
        caption += " There is no plant set, and another plant may pass the band less often."
    yield from residual_section(axes, axes.clock, readings - columns @ rows.T, bounds, caption)
