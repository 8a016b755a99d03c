"""The sections on a fit that every design's page has, whatever the kind of its model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array
from qddc_hil.report.pages.chart import Chart, figure, side_by_side
from qddc_hil.report.pages.family import Family
from qddc_hil.report.pages.page import paragraph
from qddc_hil.report.wording import Units, counted, quantity, with_unit

# A page draws this many outputs and inputs.
MOST_OUTPUTS = 8
MOST_INPUTS = 4
# It draws the responses among fewer of them, since each pair takes three charts.
_RESPONDING = 4
_DRIVING = 2
FIT_SCALE = "A fit of 100% is exact, and 0% is no better than a constant."


@dataclass(frozen=True, eq=False)
class Axes:
    """The channels of some data, and where each sample lies on the axis named ``across``."""

    outputs: Sequence[str]
    inputs: Sequence[str]
    units: Units
    clock: Array
    across: str

    def titles(self) -> Iterator[tuple[int, str]]:
        """Yield the number and the title of each output that is drawn."""
        return enumerate(with_unit(name, self.units) for name in self.outputs[:MOST_OUTPUTS])


def input_chart(name: str, units: Units, x: Array, u: Array) -> Chart:
    """Return the chart of one input."""
    return Chart(with_unit(name, units), short=True).add("line", "input", "", x, u)


def residual_section(
    axes: Axes, x: Array, residuals: Array, bounds: Array | None, caption: str
) -> Iterator[str]:
    """Yield ``residuals`` at ``x`` inside ±``bounds``, with a dot on each that passes them."""
    charts = []
    for j, title in axes.titles():
        chart, misses = Chart(title), residuals[:, j]
        if bounds is not None:
            chart.add("band", "promise", "bound", x, -bounds[..., j], bounds[..., j])
        chart.add("line", "read", "residual", x, misses)
        if bounds is not None:
            past = np.abs(misses) > bounds[..., j] * (1 + 1e-6) + 1e-12
            chart.add("dots", "aside", "past the bound", x[past], misses[past])
        charts.append(chart)
    yield figure(charts, axes.across, caption)


def response_section(axes: Axes, family: Family, dt: float | None, logged: int) -> Iterator[str]:
    """Yield the responses of a set whose step lasts ``dt``, from data of ``logged`` steps."""
    steps, period = family.horizon(logged), dt or 1.0
    answers = family.step_responses(steps, _DRIVING)
    cycles, gains, phases = family.frequency_responses(steps, _DRIVING)
    times, frequencies = period * np.arange(steps + 1), cycles / period
    pairs = list(product(enumerate(axes.inputs[:_DRIVING]), enumerate(axes.outputs[:_RESPONDING])))
    text = "The model was given, so there is one plant."
    if varied := bool(np.ptp(family.rows, axis=0).any()):
        text = (
            f"Each band spans {len(family.rows) - 1} plants from the edges of the set that the "
            "data allow. It is a sample, not a bound."
        )
    if hidden := len(axes.inputs) * len(axes.outputs) - len(pairs):
        text += f" Not drawn: {counted(hidden, 'more pair')} of an input and an output."
    yield paragraph(text, "aside")

    def spread(chart: Chart, x: ArrayLike, values: Array) -> Chart:
        """A few wild plants must not flatten the central one."""
        central, low, high = values[:, 0], values.min(axis=1), values.max(axis=1)
        if varied:
            framed = chart.log_y or high.max() - low.min() < 5 * np.ptp(central)
            chart.add("band", "model", "the set, sampled", x, low, high, framed)
        return chart.add("line", "model", "central plant", x, central)

    for (k, driven), (j, output) in pairs:
        step = f"{with_unit(output, axes.units)} after {driven} steps by "
        step += quantity("1", driven, axes.units)
        gain = Chart(f"gain from {driven} to {output}", log_x=True, log_y=True, short=True)
        phase = Chart("phase (°)", log_x=True, short=True)
        bode = [
            spread(gain, frequencies, gains[..., j, k]),
            spread(phase, frequencies, phases[..., j, k]),
        ]
        in_time = [spread(Chart(step), times, answers[..., j, k])]
        yield side_by_side(
            [
                figure(in_time, "time (s)" if dt else "control steps"),
                figure(bode, "frequency (Hz)" if dt else "cycles per control step"),
            ]
        )
