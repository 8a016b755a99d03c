"""A tuned loop's answers to a step of its setpoint and to a load, and its margins."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array
from qddc_hil.digits import at_most
from qddc_hil.report.pages.chart import Chart, figure, side_by_side
from qddc_hil.report.pages.fit_charts import input_chart
from qddc_hil.report.pages.page import paragraph
from qddc_hil.report.wording import Units, quantity, with_unit
from qddc_hil.synthesis.loop.rehearsal import Runs
from qddc_hil.tuning.result import Tuning

# A chart of the margins goes this many times below the crossover.
_BELOW = 30.0


def closed_loop_section(tuning: Tuning, units: Units) -> Iterator[str]:
    """Yield the answers to a step and to a load."""
    c, load = tuning.controller, tuning.load
    sizes = zip(c.core.assumptions.inputs, load.tolist(), strict=True)
    listed = " and ".join(
        f"{name} by {quantity(f'{-size:g}', name, units)}" for name, size in sizes
    )
    stepped = tuning.trial(c.setup.setpoint, tuning.step.target[0], 0 * load)
    yield side_by_side(
        [
            _drawn(tuning, stepped, units, "after a step", "The setpoint steps."),
            _drawn(
                tuning, tuning.loaded, units, "after a load", f"A load acts like lowering {listed}."
            ),
        ]
    )
    yield paragraph(
        "The curves are simulated with the inputs' limits, and with no noise. The band spans the "
        "other plants that the log allows.",
        "aside",
    )


def margins_section(tuning: Tuning) -> Iterator[str]:
    """Yield the sensitivity of every plant, and the gain and the phase around each loop."""
    loops, given = tuning.loops, tuning.controller.core.assumptions
    shown = loops.grid.frequencies > loops.crossover.min() / _BELOW
    period = given.dt or tuning.controller.tracking_law.stride
    cycles = loops.grid.frequencies[shown] / (2 * np.pi * period)
    across = "frequency (Hz)" if given.dt else "cycles per sample"
    peak = tuning.margins.sensitivity

    sensitivity = Chart("sensitivity: how much the loop magnifies a disturbance", log_x=True)
    add_plants(sensitivity, cycles, tuning.sensitivities[:, shown])
    sensitivity.add("line", "target", f"peak, {at_most(peak, 3)}", cycles, peak)
    around = []
    for k, name in enumerate(given.inputs[:2]):
        L = loops.each_loop[0][:, shown, k]
        phases = np.degrees(np.unwrap(np.angle(L)))
        # The phase is counted so that it is just above −180° where the gain is 1.
        crossing = np.abs(np.log(np.abs(L[0]))).argmin()
        phases -= 360 * np.ceil(phases[:, [crossing]] / 360)
        gain = Chart(f"gain around the loop at {name}", log_x=True, log_y=True, short=True)
        add_plants(gain, cycles, np.maximum(np.abs(L), 0.01))
        around.append(gain.add("line", "target", "", cycles, 1.0))
        phase = Chart("phase (°)", log_x=True, short=True)
        add_plants(phase, cycles, np.maximum(phases, -360))
        around.append(phase.add("line", "target", "", cycles, -180.0))
    yield side_by_side(
        [
            figure([sensitivity], across, "A peak of 1.6 is a calm loop. One of 3 rings."),
            figure(around, across, "A loop is unstable if its gain is 1 where its phase is −180°."),
        ]
    )


def _drawn(tuning: Tuning, runs: Runs, units: Units, when: str, caption: str) -> str:
    c, charts = tuning.controller, []
    given = c.assumptions
    t = np.arange(runs.outputs.shape[1]) * (given.dt or c.tracking_law.stride)
    for j, name in enumerate(given.states):
        y, target, near = runs.outputs[..., j], runs.target[0, j], tuning.expected[j]
        chart = Chart(f"{with_unit(name, units)} {when}")
        chart.add("band", "promise", "expected, once settled", t, target - near, target + near)
        chart.add("line", "target", "setpoint", t, target)
        add_plants(chart, t, y)
        charts.append(chart)
    for name, u in zip(given.inputs, c.drives.unrounded(runs.inputs[0]).T, strict=True):
        charts.append(input_chart(name, units, np.repeat(t, 2)[1:], np.repeat(u, 2)[:-1]))
    return figure(charts, "time (s)" if given.dt else "samples", caption)


def add_plants(chart: Chart, x: ArrayLike, values: Array) -> None:
    """Draw the first row of ``values`` as a line, inside the band of all rows."""
    chart.add("band", "model", "all that the log allows", x, values.min(axis=0), values.max(axis=0))
    chart.add("line", "model", "best fit", x, values[0])
