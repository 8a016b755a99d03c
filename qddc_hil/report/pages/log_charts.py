"""The logs of a tuning on one clock, with their fit, what was set aside, and the residuals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.series import Series, readings_of
from qddc_hil.digits import share_text
from qddc_hil.report.pages.chart import Chart, figure
from qddc_hil.report.pages.fit_charts import (
    FIT_SCALE,
    MOST_INPUTS,
    Axes,
    input_chart,
    residual_section,
)
from qddc_hil.report.wording import Units, quantity
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.process.residuals import Simulated
from qddc_hil.tuning.plants import FittedPlants, StatedPlants
from qddc_hil.tuning.result import Tuning


def axes_of(evidence: Evidence, units: Units) -> Axes:
    """Place each sample of the series on the logs' clock, which runs on through their gaps."""
    stamped = []
    for kept, times in zip(evidence.kept, _row_times(evidence), strict=True):
        # A log whose readings are its own times is cut and joined just as the real one was.
        lo, hi = (np.where(np.isfinite(end), times[:, None], end) for end in (kept.lo, kept.hi))
        stamped.append(replace(kept, lo=lo, hi=hi))
    late_in_data = bool(evidence.reading.get("delay")) and not evidence.logs[0].delay
    late, series = evidence.delay and not late_in_data, evidence.series
    clock = _filled(Series.of(stamped, late=late, bridge=not evidence.stated).y[:, 0])
    return Axes(
        series.outputs, series.joined().inputs, units, clock, "time (s)" if series.dt else "samples"
    )


def log_section(tuning: Tuning, axes: Axes) -> Iterator[str]:
    """Yield the logs as they were read, with the best fit, and marks on what was set aside."""
    evidence, logs = tuning.evidence, tuning.evidence.logs
    t = np.concatenate(_row_times(evidence))
    y, u = np.vstack([readings_of(log) for log in logs]), np.vstack([log.u for log in logs])
    lo, hi = np.vstack([it.lo for it in evidence.kept]), np.vstack([it.hi for it in evidence.kept])
    starts = np.cumsum([0, *map(len, logs)])
    glitches = np.concatenate([rows + starts[i] for i, rows in enumerate(evidence.glitches)])
    gaps = np.flatnonzero(np.diff(t) > 5 * (evidence.series.dt or 1.0)) + 1
    breaks = np.union1d(gaps, starts[1:-1]).astype(np.intp)

    def broken(values: Array) -> tuple[Array, Array]:
        return np.insert(t, breaks, t[breaks - 1]), np.insert(values, breaks, np.nan)

    fits, charts = _simulated(tuning), []
    for j, title in axes.titles():
        ends = np.where(np.isinf(lo[:, j]), hi[:, j], lo[:, j])
        stopped = np.isinf(lo[:, j]) != np.isinf(hi[:, j])
        if fits:
            error = quantity(f"{fits[j].error:.2g}", axes.outputs[j], axes.units)
            title += f": RMS error {error}, fit {share_text(fits[j].fit)}"
        wild = np.isinf(lo[:, j]) & np.isinf(hi[:, j])
        chart = Chart(title).add("spans", "aside", "wild readings, set aside", t, wild)
        chart.add("line", "read", "as logged", *broken(y[:, j]))
        if fits:
            chart.add("line", "model", "best fit", *_on_clock(axes, fits[j], fits[j].y))
        chart.add("dots", "stop", "at a stop or saturated, set aside", t[stopped], ends[stopped])
        chart.add(
            "dots", "aside", "rows with a bad reading, set aside", t[glitches], y[glitches, j]
        )
        charts.append(chart)
    for k, name in enumerate(logs[0].inputs[: MOST_INPUTS + len(logs[0].disturbances)]):
        charts.append(input_chart(name, axes.units, *broken(u[:, k])))
    caption = f"The {len(logs)} logs are drawn one after another. " if len(logs) > 1 else ""
    if fits:
        caption += f"{_how_it_ran(tuning, fits[0])} {FIT_SCALE}"
    yield figure(charts, axes.across, caption.strip())


def residuals(tuning: Tuning, axes: Axes) -> Iterator[str]:
    """Yield what the best fit misses; for a stated set, in each step and inside the bound."""
    plants = tuning.plants
    if isinstance(plants, StatedPlants):
        whole, stride = plants.whole, plants.stride
        radius = np.array([it.radius for it in tuning.evidence.sensors])
        past = np.tile(radius, whole.structure.orders[0])
        bounds = whole.noise + radius + np.abs(whole.center[:, : len(past)]) @ past
        ends = np.minimum(stride * np.arange(1, len(plants.residuals) + 1), len(axes.clock) - 1)
        caption = (
            "What the central plant misses in one control step. The bound is the one that you "
            "stated, plus what the sensors' error can add."
        )
        yield from residual_section(axes, axes.clock[ends], plants.residuals, bounds, caption)
    elif fits := _simulated(tuning):
        charts = []
        for j, title in axes.titles():
            x, misses = _on_clock(axes, fits[j], fits[j].data.y - fits[j].y)
            charts.append(Chart(title).add("line", "read", "residual", x, misses))
        caption = (
            "The readings less the best fit. Slow wandering is drift, which the loop takes out. A "
            "pattern that follows the input is something that the model lacks."
        )
        yield figure(charts, axes.across, caption)


def _simulated(tuning: Tuning) -> list[Simulated]:
    if not isinstance(tuning.plants, FittedPlants):
        return []
    return [it.simulated for it in tuning.plants.found.residuals]


def _on_clock(axes: Axes, fit: Simulated, values: Array) -> tuple[Array, Array]:
    """Return the times of a fit's rows and these values, with a gap before each piece."""
    data = fit.data
    rows = np.flatnonzero(np.maximum(data.live, np.roll(data.live, -1)))
    middles = data.rows[np.where(data.live[rows] > 0, rows, rows + 1)] - (data.averaged - 1) // 2
    return axes.clock[middles], np.where(data.live > 0, values, np.nan)[rows]


def _how_it_ran(tuning: Tuning, fit: Simulated) -> str:
    facts = tuning.plant_facts
    assert facts is not None
    if min([0.0, *facts.time_constants, *(damping for _, damping in facts.oscillations)]) < 0:
        return (
            "An unstable model cannot run free, so this one is kept from falling by the readings."
        )
    if len(fit.data.pieces) > 1:
        return (
            f"The model runs on the inputs alone, in {len(fit.data.pieces)} stretches. Each has "
            "its own starting state and its own load."
        )
    return "The model runs on the inputs alone, from a fitted starting state and with one load."


def _row_times(evidence: Evidence) -> list[Array]:
    """Return the time of each row of each log. One log begins where the one before it ends."""
    period, start, found = evidence.series.dt or 1.0, 0.0, []
    for log in evidence.logs:
        times = period * np.arange(len(log), dtype=np.float64)
        if log.time is not None and (np.diff(stamps := _filled(log.time)) >= 0).all():
            times = stamps - stamps[0]
        found.append(start + times)
        start = found[-1][-1] + period
    return found


def _filled(times: Array) -> Array:
    known = np.flatnonzero(np.isfinite(times))
    return np.asarray(np.interp(np.arange(len(times)), known, times[known]))
