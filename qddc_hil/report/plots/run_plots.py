"""The figures of a run: one overview, and those of the report."""

from __future__ import annotations

import os
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from qddc_hil.digits import rate_text
from qddc_hil.report.plots import panels
from qddc_hil.report.plots.figure_file import deliver
from qddc_hil.report.plots.timeline import Timeline, first_controlled
from qddc_hil.report.wording import headline, printable
from qddc_hil.runtime.records.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 9.6
# The closed loop is this many times as wide as the collection.
_LOOP_WIDTH = 4.0
_OVERVIEW_STATES, _OVERVIEW_INPUTS = 6, 3
_TONES = {"good": panels.GREEN, "mixed": "#a86400", "bad": panels.RED}
_STYLE: Any = {
    # Users' names stay text: no $…$ in them is mathematics.
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": panels.GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}


@contextmanager
def plot_style() -> Iterator[None]:
    """Make and save figures inside this block. It leaves the user's own settings as they were."""
    import matplotlib

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        yield


def plot_run(record: Record, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw an overview of a run: its verdict, its states and inputs, and V under its bound.

    Parameters
    ----------
    record : Record
        From ``load_record``, or a result's ``record``.
    path : path-like, optional
        Where to save it as well: a .png, .svg or .pdf file.

    Returns
    -------
    matplotlib.figure.Figure
        A notebook shows it.

    Raises
    ------
    InputError
        If ``path`` ends in no known format, or the file cannot be written.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> A, B = [[1.1]], [[1.0]]
    >>> info = qddc.RigInfo(dt=0.1, sensors=(qddc.RoundedSensor(),), actuators=(qddc.Actuator(),))
    >>> with qddc.SimulatedRig(qddc.LinearPlant(A, B, start=1.0), info) as rig:
    ...     result = qddc.run_loop(rig, qddc.synthesize((A, B), rho=0.8), steps=20)
    >>> figure = qddc.plot_run(result.record)
    >>> figure.axes[-1].get_xlabel()
    'time (s)'
    """
    verdict, shown = headline(record), _overview_channels(record)
    with plot_style():
        figure = _figure(max(5.2, 2.6 + 1.0 * len(shown)), width=10.4)
        title = f"{record.name}: {verdict.title.lower()}. {verdict.happened}".rstrip()
        detail = verdict.detail[:1].upper() + verdict.detail[1:]
        title = textwrap.fill(printable(f"{title} {detail}."), 115, max_lines=7)
        figure.suptitle(title, x=0.008, ha="left", fontsize=11, color=_TONES[verdict.tone])
        if len(record.steps):
            _draw_run(figure, record, shown, with_decay=True)
            _finish_in_time(figure, columns=5)
        return deliver(figure, path)


def run_figure(record: Record) -> Figure:
    """Every state and input, with the closed loop beside what came before it."""
    count = _channels(record)
    figure = _figure(1.2 + count * (1.35 if count <= 12 else 0.8))
    _draw_run(figure, record, range(count), with_decay=False)
    return _finish_in_time(figure)


def _channels(record: Record) -> int:
    return len(record.info.states + record.info.inputs + record.info.disturbances)


def _overview_channels(record: Record) -> list[int]:
    n = len(record.info.states)
    m = _channels(record) - n
    return [*range(min(n, _OVERVIEW_STATES)), *range(n, n + min(m, _OVERVIEW_INPUTS))]


def _draw_run(figure: Figure, record: Record, shown: Sequence[int], with_decay: bool) -> None:
    """However long the collection took, the closed loop gets most of the width."""
    first, n = first_controlled(record), len(record.info.states)
    with_decay = with_decay and first is not None
    heights = [1.5 if index < n else 1.0 for index in shown]
    if with_decay:
        heights.append(1.3)
    widths = (1.0, _LOOP_WIDTH) if first else (1.0,)
    grid = figure.add_gridspec(
        len(heights), len(widths), height_ratios=heights, width_ratios=widths
    )
    hidden = _channels(record) - len(shown)
    if first:
        # It has no V, so its last input takes that row too.
        cells = [*(grid[row, 0] for row in range(len(shown) - 1)), grid[len(shown) - 1 :, 0]]
        before = _stacked(figure, cells)
        _draw_channels(before, Timeline(record, 0, first), shown)
        before[0].set_title("Collection")
        before[-1].set_xlabel("time (s)")
        before[-1].locator_params(axis="x", nbins=3)
    stack = _stacked(figure, [grid[row, -1] for row in range(len(heights))])
    line = Timeline(record, first or 0)
    _draw_channels(stack[: len(shown)], line, shown)
    title = "Collection" if first is None else "Closed loop"
    stack[0].set_title(title + (f" ({hidden} channels not shown)" if hidden else ""))
    if with_decay:
        panels.draw_decay(stack[-1], line)
        stack[-1].set_title(_bound(record))


def _stacked(figure: Figure, cells: Sequence[Any]) -> list[Axes]:
    stack = [figure.add_subplot(cells[0])]
    stack += [figure.add_subplot(cell, sharex=stack[0]) for cell in cells[1:]]
    for axes in stack[:-1]:
        axes.tick_params(labelbottom=False)
    return stack


def channels_figure(line: Timeline) -> Figure:
    """Every state and input."""
    count = _channels(line.record)
    figure = _figure(0.8 + count * (1.35 if count <= 12 else 0.8))
    _draw_channels(list(figure.subplots(count, sharex=True)), line, range(count))
    return _finish_in_time(figure)


def decay_figure(line: Timeline) -> Figure:
    """V under its bound."""
    figure = _figure(3.8)
    panels.draw_decay(figure.subplots(), line)
    return _finish_in_time(figure)


def levels_figure(record: Record) -> Figure:
    """How often each input took each level."""
    count = len(record.controllers[-1].K)
    figure = _figure(0.4 + 1.7 * count)
    for k, axes in enumerate(figure.subplots(count, squeeze=False).flat):
        panels.draw_levels(axes, record, k)
    return _finish(figure)


def learning_figure(record: Record) -> Figure:
    """The width of each row of the plant set against its first, and the certified rate."""
    figure = _figure(4.6)
    widths, rates = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    line, events = Timeline(record), record.events_of("plants")
    if events:
        boxes = np.array([event.details["widths"] for event in events], dtype=np.float64)
        # An entry that a prior pins has no width to lose.
        shares = np.ma.masked_invalid(np.ma.divide(boxes, boxes[0])).mean(axis=2).filled(np.nan)
        rows = np.minimum([event.step for event in events], len(record.steps) - 1)
        times = np.append(record.t[rows], line.edges[-1])
        for j, name in enumerate(record.info.states):
            values = 100 * np.append(shares[:, j], shares[-1, j])
            named = f"row of {printable(name)}" if j < 8 else None
            widths.step(times, values, where="post", label=named)
    widths.set_ylabel("width of the plant set\n(% of the first)")
    widths.set_ylim(bottom=0)
    panels.draw_marks(widths, line)
    panels.draw_rate(rates, line)
    return _finish_in_time(figure)


def timing_figure(record: Record) -> Figure:
    """The time from step to step on the host's clock, and that of the law and the monitor."""
    figure = _figure(3.6)
    line = Timeline(record)
    between, computing = figure.subplots(2, sharex=True)
    for axes, values, name in (
        (between, 1e3 * np.diff(line.steps["time"], prepend=np.nan), "step to step (ms)"),
        (computing, 1e6 * line.steps["compute"], "law and monitor (µs)"),
    ):
        values = np.where(values > 0, values, np.nan)
        if np.isfinite(values).any():
            bounds = line.least(values), line.most(values)
            axes.fill_between(line.edges, *bounds, step="post", color=panels.BLUE, lw=0.8)
            axes.set_yscale("log")
        axes.set_ylabel(name)
        panels.draw_marks(axes, line)
    if record.info.realtime:
        between.axhline(1e3 * record.info.dt, color=panels.INK, ls="--", lw=1, label="period")
    return _finish_in_time(figure)


def _figure(height: float, width: float = _WIDTH) -> Figure:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height))


def _draw_channels(stack: list[Axes], line: Timeline, shown: Sequence[int]) -> None:
    """Channels are numbered through the states, the inputs and the disturbances."""
    states = len(line.record.info.states)
    for index, axes in zip(shown, stack, strict=True):
        if index < states:
            panels.draw_state(axes, line, index)
        else:
            panels.draw_input(axes, line, index - states)
        axes.set_ylabel(textwrap.fill(axes.get_ylabel(), 16, max_lines=3))


def _finish_in_time(figure: Figure, columns: int = 4) -> Figure:
    """Finish a figure whose last panel is at the bottom, with time across."""
    figure.axes[-1].set_xlabel("time (s)")
    figure.align_ylabels()
    return _finish(figure, columns)


def _finish(figure: Figure, columns: int = 4) -> Figure:
    """Add one legend for all panels. Log axes get plain numbers: their default is mathtext."""
    from matplotlib.ticker import NullFormatter, StrMethodFormatter

    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() != "linear":
                low, high = axis.get_view_interval()
                narrow = 0 < high < 8 * low
                axis.set_major_formatter(StrMethodFormatter("{x:g}"))
                axis.set_minor_formatter(StrMethodFormatter("{x:g}") if narrow else NullFormatter())
    entries.pop("input", None)
    if entries:
        below: Any = "outside lower center"
        figure.legend(entries.values(), entries, loc=below, ncols=columns)
    return figure


def _bound(record: Record) -> str:
    rates = [rate_text(rate) for rate in record.summary["rates"]]
    shown = " → ".join(rates if len(rates) <= 3 else [rates[0], "…", rates[-1]])
    return record.controllers[-1].shown.bound_title(shown)
