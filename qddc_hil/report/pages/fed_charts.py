"""A tuned loop's answers to a ramp of its setpoint, and to each measured disturbance."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.report.pages.chart import Chart, figure, side_by_side
from qddc_hil.report.pages.closed_loop import add_plants
from qddc_hil.report.pages.fit_charts import input_chart
from qddc_hil.report.pages.page import paragraph
from qddc_hil.report.wording import Units, quantity, with_unit
from qddc_hil.tuning.fed import Disturbance
from qddc_hil.tuning.result import Tuning

_MOST_FIGURES = 4
_OF_STEEPEST = 0.4  # the ramp that is drawn has this share of the steepest one
_LINGERS = 1.5  # a chart goes on for this many times as long as there is much to see
_QUIET = 0.03  # of an answer's peak


def fed_section(tuning: Tuning, units: Units) -> Iterator[str]:
    """Yield a figure for each output's ramp, and for each disturbance."""
    figures = [_ramp(tuning, j, units) for j in range(len(tuning.ramp.lag))]
    figures = figures[: _MOST_FIGURES // 2]
    figures += [_disturbance(tuning, each, units) for each in tuning.disturbances[:_MOST_FIGURES]]
    for first in range(0, len(figures), 2):
        yield side_by_side(figures[first : first + 2])
    yield paragraph(
        "These curves are simulated with no noise, and with no limit in the way.", "aside"
    )


def _ramp(tuning: Tuning, j: int, units: Units) -> str:
    c, (outputs, drives) = tuning.controller, tuning.ramp.answers[j]
    lasts = int(min(max(1.5 * tuning.step.settling[0], 12), outputs.shape[1] // 2))
    up = tuning.reach[j, 1] - c.setup.setpoint[j]
    slope = min(_OF_STEEPEST * tuning.ramp.steepest[j, 1] * tuning.period, 0.5 * up / lasts)

    def ending(answer: Array) -> Array:
        """A ramp that ends is one that goes on, less the same from then on."""
        shown = answer[..., : 2 * lasts, :].copy()
        shown[..., lasts:, :] -= answer[..., :lasts, :]
        return np.asarray(slope * shown)

    t, name = np.arange(2.0 * lasts, dtype=np.float64) * tuning.period, c.assumptions.states[j]
    setpoint = c.setup.setpoint[j] + slope * np.minimum(np.arange(1, 2 * lasts + 1), lasts)
    chart = Chart(f"{with_unit(name, units)} along a ramp").add(
        "line", "target", "setpoint", t, setpoint
    )
    add_plants(chart, t, c.setup.setpoint[j] + ending(outputs)[..., j])
    fed = "It is fed forward." if c.feed and c.feed.feeds_ramps else "It is not fed forward."
    charts = [chart, *_inputs(tuning, t, ending(drives[0]), units)]
    return figure(charts, _across(tuning), f"The setpoint ramps up, and then holds. {fed}")


def _disturbance(tuning: Tuning, disturbance: Disturbance, units: Units) -> str:
    c, (fed, plain) = tuning.controller, disturbance.answers
    sizes = np.abs(plain.outputs[0]).max(axis=1)
    steps = min(int(_LINGERS * np.flatnonzero(sizes >= _QUIET * sizes.max()).max()) + 2, len(sizes))
    t, size, charts = np.arange(steps, dtype=np.float64) * tuning.period, disturbance.step, []
    for j, name in enumerate(c.assumptions.states):
        chart = Chart(f"{with_unit(name, units)} after {disturbance.name} steps")
        told, untold = (
            c.setup.setpoint[j] + size * it.outputs[0, :steps, j] for it in (fed, plain)
        )
        if disturbance.fed:
            chart.add("line", "read", "if it were not measured", t, untold)
        charts.append(chart.add("line", "model", "best fit", t, told))
    charts += _inputs(tuning, t, size * fed.drives[0, :steps], units)
    step = quantity(f"{size:g}", disturbance.name, units)
    return figure(charts, _across(tuning), f"{disturbance.name} rises by {step} at once.")


def _inputs(tuning: Tuning, t: Array, drives: Array, units: Units) -> list[Chart]:
    c = tuning.controller
    inputs = c.drives.unrounded(c.core.setup.operating_input + drives).T
    return [
        input_chart(name, units, np.repeat(t, 2)[1:], np.repeat(u, 2)[:-1])
        for name, u in zip(c.assumptions.inputs, inputs, strict=True)
    ]


def _across(tuning: Tuning) -> str:
    return "time (s)" if tuning.evidence.series.dt else "samples"
