"""A run as one HTML page."""

from __future__ import annotations

import base64
import os
from collections.abc import Iterator, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from qddc_hil.digits import rate_text
from qddc_hil.display import html_table
from qddc_hil.errors import InputError
from qddc_hil.report.pages.page import certificate, cut, folded, listing, paragraph, write_page
from qddc_hil.report.pages.tuning_page import write_tuning_page
from qddc_hil.report.plots import run_plots
from qddc_hil.report.plots.figure_file import picture
from qddc_hil.report.plots.timeline import Timeline, first_controlled
from qddc_hil.report.wording import (
    DATA_EVENTS,
    NOT_KEPT,
    counted,
    headline,
    last_warnings,
    words_of,
)
from qddc_hil.runtime.records.record import Record
from qddc_hil.runtime.steps import Event
from qddc_hil.tuning.result import Tuning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONG = 1500  # a run of more steps also gets close-ups
_CLOSE_UP = 200  # the steps in each


def write_report(record: Record | Tuning, path: str | os.PathLike[str]) -> None:
    """Write a page on a run or on a tuning. It has no script, and nothing to fetch.

    Parameters
    ----------
    record : Record or Tuning
        From ``load_record`` or ``tune``, a result's ``record``, or a refusal's ``tuning``.
    path : path-like
        The HTML file. It replaces an earlier report, but no other file.

    Raises
    ------
    InputError
        If another file is in the way, or the file cannot be written.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> A, B = [[1.1]], [[1.0]]
    >>> info = qddc.RigInfo(dt=0.1, sensors=(qddc.RoundedSensor(),), actuators=(qddc.Actuator(),))
    >>> with qddc.SimulatedRig(qddc.LinearPlant(A, B, start=1.0), info) as rig:
    ...     result = qddc.run_loop(rig, qddc.synthesize((A, B), rho=0.8), steps=20)
    >>> qddc.write_report(result.record, "run.html")
    """
    if isinstance(record, Tuning):
        write_tuning_page(record, path, {})
        return
    if not isinstance(record, Record):
        raise InputError(f"a report is on a Record or a Tuning, not on a {type(record).__name__}")
    sections = ((title, part(record)) for title, part in _SECTIONS)
    subject = f"{record.name}, started {record.started}"
    with run_plots.plot_style():
        write_page(path, headline(record), last_warnings(record), subject, sections)


def _certificate(record: Record) -> Iterator[str]:
    if not record.controllers:
        yield paragraph("No controller was deployed.")
        return
    law = record.controllers[-1]
    if not record.summary["certified"]:
        yield paragraph(NOT_KEPT, "warn")
    elif len(record.controllers) > 1:
        yield paragraph("This is the certificate of the last controller.")
    yield from certificate(law, record.settings.get("units", {}))


def _trajectories(record: Record) -> Iterator[str]:
    if not len(record.steps):
        yield paragraph("The record holds no steps.")
        return
    yield _image(run_plots.run_figure(record), words_of(record.controllers).READINGS)
    for name, line in _close_ups(record):
        yield _image(run_plots.channels_figure(line), name)


def _decay(record: Record) -> Iterator[str]:
    first = first_controlled(record)
    if first is None:
        return
    caption = record.controllers[-1].shown.DECAY
    yield _image(run_plots.decay_figure(Timeline(record, first)), caption)
    for name, line in _close_ups(record):
        yield _image(run_plots.decay_figure(line), name)


def _levels(record: Record) -> Iterator[str]:
    if record.controllers and first_controlled(record) is not None:
        yield _image(run_plots.levels_figure(record), record.controllers[-1].shown.LEVELS)


def _learning(record: Record) -> Iterator[str]:
    if not record.controllers:
        return
    sets = len(record.events_of("plants"))
    if len(record.steps) and sets and max(sets, len(record.controllers)) > 1:
        caption = "Each line is the mean width of one row's bounding box, as data narrow it."
        yield _image(run_plots.learning_figure(record), caption)
    elif len(record.controllers) == 1:
        yield paragraph("One plant set and one controller served the whole run.")
    deployed = zip(record.events_of("deploy"), record.controllers, strict=True)
    rows = [
        [str(index), f"{event.step:,}", rate_text(law.rate), f"{law.assumptions.samples:,}"]
        + [row[-1] for row in law.shown.state_table()[1:]]
        for index, (event, law) in enumerate(deployed)
    ]
    accuracies = [f"{name} ends within" for name in record.info.states]
    yield html_table(["controller", "from step", "rate", "samples", *accuracies], cut(rows))


def _loads(record: Record) -> Iterator[str]:
    if loads := record.events_of("load"):
        yield _event_table(record, loads, "event")


def _alarms(record: Record) -> Iterator[str]:
    alarms = record.events_of("alarm")
    if alarms:
        yield _event_table(record, alarms, "verdict")
    else:
        yield paragraph(
            "The monitor raised none." if record.controllers else "Nothing was monitored."
        )
    told = (*DATA_EVENTS, "alarm", "load", "end")
    others = [event for event in record.events if event.kind not in told]
    if others:
        yield folded(counted(len(others), "other event"), _event_table(record, others, "event"))


def _timing(record: Record) -> Iterator[str]:
    steps, info = record.steps, record.info
    if len(steps) < 2:
        return
    clock = "real time" if info.realtime else "simulated time, which waits for the host"
    rows = [
        ("Period", f"{info.dt:g} s of {clock}"),
        ("Lost ticks", f"{int(np.maximum(np.diff(steps['tick']) - 1, 0).sum()):,}"),
        ("Timing faults", f"{record.summary['overruns']:,}"),
    ]
    computing = 1e6 * steps["compute"][(steps["controller"] >= 0) & (steps["compute"] > 0)]
    if len(computing):
        median, rare, longest = np.percentile(computing, (50, 99, 100))
        text = f"median {median:,.0f} µs, 99th percentile {rare:,.0f} µs, most {longest:,.0f} µs"
        rows.append(("Law and monitor", text))
    for health in record.events_of("health")[-1:]:
        rows.append(("Link", ", ".join(f"{name} {n}" for name, n in health.details.items())))
    yield listing(rows)
    yield _image(run_plots.timing_figure(record), "Times on the host's clock.")


_SECTIONS = (
    ("Certificate and assumptions", _certificate),
    ("Trajectories", _trajectories),
    ("The error under its bound", _decay),
    ("Actuator levels", _levels),
    ("Plant set and swaps", _learning),
    ("Disturbances", _loads),
    ("Alarms", _alarms),
    ("Timing", _timing),
)


def _close_ups(record: Record) -> Iterator[tuple[str, Timeline]]:
    first = first_controlled(record)
    if first is None or len(record.steps) <= _LONG:
        return
    yield "Close-up: the first steps under control.", Timeline(record, first, first + _CLOSE_UP)
    for row in np.flatnonzero(record.steps["violation"])[:1].tolist():
        start = max(0, row - _CLOSE_UP // 2)
        yield "Close-up: the first violation.", Timeline(record, start, start + _CLOSE_UP)


def _event_table(record: Record, events: Sequence[Event], column: str) -> str:
    t = record.t
    rows = [
        [
            f"{event.step:,}",
            f"{t[min(event.step, len(t) - 1)]:.6g}" if len(t) else "",
            str(event.details.get(column, event.kind)),
            event.message,
        ]
        for event in events
    ]
    return html_table(["step", "time (s)", column, "what happened"], cut(rows))


def _image(figure: Figure, caption: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(picture(figure, 'png')).decode()}"
    image = f'<img src="{source}" alt="Plot. {escape(caption)}">'
    wide = f'<div class="scroll">{image}</div>'
    return f"<figure>{wide}<figcaption>{escape(caption)}</figcaption></figure>"
