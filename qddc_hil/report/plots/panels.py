"""The panels from which a run's plots are put together. Each draws on the axes that it is given."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.report.plots.timeline import Timeline
from qddc_hil.report.wording import label
from qddc_hil.runtime.records.record import Record
from qddc_hil.runtime.steps import Phase

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE = "#1f63b5"
GREEN = "#1b8a5a"
RED = "#d11f2f"
AMBER = "#f2a93b"
GREY = "#8a919c"
INK = "#22262c"
PURPLE = "#7a45b0"

_MOST_LEVELS = 64


def draw_state(axes: Axes, line: Timeline, j: int) -> None:
    """State ``j`` as its sensor's intervals, with the setpoint and the promised accuracy."""
    lo, hi = line.steps["lo"][:, j], line.steps["hi"][:, j]
    # A saturated reading is drawn at its finite end, and marked.
    saturated = np.isinf(hi - lo)
    low, high = np.where(np.isinf(lo), hi, lo), np.where(np.isinf(hi), lo, hi)
    _band(axes, line, line.least(low), line.most(high), BLUE, "as read")
    if saturated.any():
        ends = line.most(np.where(saturated, high, np.nan))[:-1]
        axes.plot(line.edges[:-1], ends, "x", color=INK, markersize=3, label="saturated")
    _draw_promise(axes, line, j)
    axes.set_ylabel(label(line.record, line.record.info.states[j]))
    draw_marks(axes, line)


def _draw_promise(axes: Axes, line: Timeline, j: int) -> None:
    """The setpoint, the promise around it, and any envelope in the same units."""
    setpoint = line.record.setpoints[line.first : line.stop, j]
    if np.isnan(setpoint).all():
        return
    promised = np.where(line.steps["phase"] == Phase.CONTROL, 1.0, np.nan)
    accuracy = promised * _in_force(line, [law.accuracy[j] for law in line.record.controllers])

    def around(distance: Array, alpha: float, name: str) -> None:
        if np.isfinite(distance).any():
            bounds = line.least(setpoint - distance), line.most(setpoint + distance)
            style: dict[str, Any] = {"color": GREEN, "alpha": alpha, "lw": 0, "label": name}
            axes.fill_between(line.edges, *bounds, step="post", **style)

    style: dict[str, Any] = {"color": INK, "lw": 0.9, "zorder": 3, "label": "setpoint"}
    axes.step(line.edges, line.most(setpoint), "--", where="post", **style)
    around(accuracy, 0.35, "promise, once settled")
    shown = line.record.controllers[-1].shown
    envelope = shown.envelope_around(accuracy, _finite(line.steps["envelope"]))
    if envelope is not None:
        # An envelope starts wide, and must not flatten the curves.
        axes.set_ylim(axes.get_ylim())
        around(envelope, 0.12, "envelope")


def draw_input(axes: Axes, line: Timeline, k: int) -> None:
    """Input ``k`` as it really acted. The disturbances count on from the inputs."""
    info = line.record.info
    u = (
        line.steps["u"][:, k]
        if k < len(info.inputs)
        else line.steps["measured"][:, k - len(info.inputs)]
    )
    _band(axes, line, line.least(u), line.most(u), INK, "input", width=0.8)
    axes.set_ylabel(label(line.record, (info.inputs + info.disturbances)[k]))
    draw_marks(axes, line)


def draw_decay(axes: Axes, line: Timeline) -> None:
    """V as the interval that the readings allow, under its bound, on a log scale."""
    steps = line.steps
    v_min, v_max = line.least(steps["V_min"]), line.most(steps["V_max"])
    envelope = line.most(_finite(steps["envelope"]))
    bounds = [(envelope, INK, "-", "bound"), *_fixed_levels(line)]
    shown = np.concatenate([v_max, *(values for values, *_ in bounds)])
    shown = shown[np.isfinite(shown) & (shown > 0)]
    top = 1.6 * shown.max() if len(shown) else 1.0
    bottom = max(shown.min() / 3, top * 1e-12) if len(shown) else 0.1
    axes.set_yscale("log")
    axes.set_ylim(bottom, top)
    limits = bottom / 10, top * 10
    _band(axes, line, np.clip(v_min, *limits), np.clip(v_max, *limits), BLUE, "as read")
    for values, color, style, name in bounds:
        if (values > 0).any():
            clipped = np.clip(values, *limits)
            axes.step(line.edges, clipped, style, where="post", color=color, lw=1.2, label=name)
    axes.set_ylabel(line.record.controllers[-1].shown.V_LABEL)
    draw_marks(axes, line)


def _fixed_levels(line: Timeline) -> list[tuple[Array, str, str, str]]:
    """Return the lines that V is measured against, each with its colour, dashes and name."""
    each = [law.shown.fixed_levels() for law in line.record.controllers]
    *others, aim = each[-1]
    colors = {**dict.fromkeys(others, GREY), aim: GREEN}
    return [
        (line.most(_finite(_in_force(line, [it[name] for it in each]))), color, "--", name)
        for name, color in colors.items()
    ]


def draw_rate(axes: Axes, line: Timeline) -> None:
    """The rate, at the steps that it is certified for."""
    rates = _in_force(line, [law.rate for law in line.record.controllers])
    rate = np.where(line.steps["certified"], rates, np.nan)
    axes.step(line.edges, line.most(rate), where="post", color=INK)
    axes.set_ylabel("certified rate")
    draw_marks(axes, line)


def draw_marks(axes: Axes, line: Timeline) -> None:
    """Shade the steps that have no certificate, and mark swaps, loads and violations."""
    steps, across = line.steps, axes.get_xaxis_transform()
    learning = np.isin(steps["phase"], (Phase.COLLECT, Phase.HOLD, Phase.RECOVER))
    for flags, color, alpha, name in (
        (learning & ~steps["certified"], GREY, 0.16, "collecting: no certificate yet"),
        (~learning & ~steps["certified"], AMBER, 0.3, "no valid certificate"),
    ):
        if spans := line.spans(flags):
            style: dict[str, Any] = {"facecolor": color, "alpha": alpha, "zorder": 0, "label": name}
            axes.broken_barh(spans, (0, 1), transform=across, **style)
    swaps = np.array([event.step for event in line.record.events_of("deploy")[1:]], dtype=np.intp)
    loads = np.array([event.step for event in line.record.events_of("load")], dtype=np.intp)
    for rows, color, dashes, name in (
        (swaps, GREY, ":", "swap"),
        (loads, PURPLE, "-.", "disturbance"),
        (np.flatnonzero(steps["violation"]) + line.first, RED, "-", "violation"),
    ):
        if len(times := line.moments(rows)):
            # A crowd of lines would hide the curves, so it shrinks to ticks along the top.
            foot = 0.0 if len(times) <= 20 else 0.95
            style = {"colors": color, "linestyles": dashes, "lw": 1.1, "label": name}
            axes.vlines(times, foot, 1, transform=across, **style)
    axes.set_xlim(line.edges[0], line.edges[-1])


def draw_levels(axes: Axes, record: Record, k: int) -> None:
    """How often the law chose each level of input ``k``, or with integral action of its moves."""
    steps, law = record.steps, record.controllers[-1]
    ruled = (steps["controller"] >= 0) & (steps["phase"] != Phase.RECOVER)
    driven = law.drives.of(steps["u"])[:, k]
    quantizer, chosen = law.quantizers[k], law.shown.chosen_levels(driven, ruled, k)
    chosen = chosen[np.isfinite(chosen)]
    values, counts = np.unique(chosen, return_counts=True)
    if len(values) > 4 * _MOST_LEVELS:
        counts, edges = np.histogram(chosen, 2 * _MOST_LEVELS)
        values = (edges[1:] + edges[:-1]) / 2
    if quantizer.levels is not None and quantizer.rho < 1:
        actuator = law.core.setup.actuators[k]
        sizes = [quantizer.level(i) for i in range(min(quantizer.levels, _MOST_LEVELS))]
        offsets = law.shown.applied_levels(np.outer(sizes, (-1, 1)).ravel(), k)
        # A whole power of ten, so that no tick falls beside zero.
        linear = 10 ** np.round(np.log10(max(sizes[-1], actuator.step)))
        axes.set_xscale("symlog", linthresh=linear, linscale=0.6)
        style: dict[str, Any] = {"color": GREY, "lw": 0.8, "label": "the last law's levels"}
        axes.vlines(offsets, 0, 0.05, transform=axes.get_xaxis_transform(), **style)
    axes.vlines(values, 0.7, np.maximum(counts, 0.7), color=BLUE, lw=2.2, label="steps at a level")
    axes.set_yscale("log")
    axes.set_ylim(0.5, 2 * max(counts.max(initial=1), 5))
    axes.set_xlabel(
        law.shown.levels_label(label(record, law.drives.names(record.info.inputs)[k]), k)
    )
    axes.set_ylabel("steps")


def _band(
    axes: Axes, line: Timeline, low: Array, high: Array, color: str, name: str, width: float = 1.0
) -> None:
    """Fill between two staircases. The outline keeps a thin band visible."""
    style: dict[str, Any] = {"facecolor": (color, 0.35), "edgecolor": color, "lw": width}
    axes.fill_between(line.edges, low, high, step="post", zorder=2, label=name, **style)


def _in_force(line: Timeline, each: Sequence[float]) -> Array:
    """Given a figure for ``each`` controller, return each step's, and NaN where none runs."""
    figures = np.array([*each, np.nan])
    index = line.steps["controller"]
    return np.asarray(figures[np.where(index < len(figures), index, -1)])


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)
