"""A tuning's PID and the user's own gains on its page: what to paste, and how they compare."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from html import escape

import numpy as np

from qddc_hil.controllers.laws.drives import Drives
from qddc_hil.display import html_table
from qddc_hil.report import pid_words
from qddc_hil.report.pages.chart import Chart, Style, figure, side_by_side
from qddc_hil.report.pages.page import paragraph
from qddc_hil.report.pid_words import Contender
from qddc_hil.report.wording import Units, quantity, with_unit
from qddc_hil.synthesis.loop.rehearsal import Runs
from qddc_hil.tuning.result import Tuning

_STYLES: dict[str, Style] = {"Our law": "model", "This PID": "read", "Your gains": "aside"}
_QUIET = 0.02  # a chart ends a little after every error is below this share of the largest
_LINGERS = 1.25
_LONGEST = 3.0  # or at this many times the time that the quickest law takes


def pid_section(tuning: Tuning, units: Units) -> Iterator[str]:
    """Yield the gains, the table, and each law's answers to a step, a load and a cold start."""
    yield from map(paragraph, pid_words.introduction(tuning))
    if (pid := tuning.pid) is not None:
        if pid.text:
            yield f"<pre>{escape(pid.text)}</pre>"
        yield from (paragraph(f"Warning: {sentence}", "warn") for sentence in pid.warnings)
    yield from map(paragraph, pid_words.conclusions(tuning))
    if not (laws := pid_words.contenders(tuning)):
        return
    head, *rows = pid_words.comparison(tuning, laws, units)
    yield html_table(head, rows)

    driven = tuning.evidence.series.joined().inputs[0]
    load = quantity(f"{-tuning.load[0]:g}", driven, units)
    trials = [
        ([law.step for law in laws], "after a step", "The setpoint steps."),
        (
            [law.load for law in laws],
            "after a load",
            f"A load acts like lowering {driven} by {load}.",
        ),
    ]
    if (laws[0].cold.start != laws[0].cold.target).any():
        cold = [law.cold for law in laws]
        trials.append((cold, "from cold", "Each is switched on with an empty memory."))
    yield side_by_side([_drawn(tuning, units, laws, *trial) for trial in trials])
    yield paragraph(
        "The curves are of the best fit, with no noise. Each PID is run by its firmware's own "
        "rules at the input's limits.",
        "aside",
    )


def _drawn(
    tuning: Tuning,
    units: Units,
    laws: Sequence[Contender],
    trial: Sequence[Runs],
    when: str,
    caption: str,
) -> str:
    series = tuning.evidence.series
    output = Chart(f"{with_unit(series.outputs[0], units)} {when}")
    driven = Chart(with_unit(series.joined().inputs[0], units), short=True)
    pairs = list(zip(laws, trial, strict=True))
    busy = [_busy_for(runs) * law.period for law, runs in pairs]
    end = _LINGERS * min(max(busy), _LONGEST * min(busy))
    end = min([end, *(runs.outputs.shape[1] * law.period for law, runs in pairs if law.unstable)])
    output.add("line", "target", "setpoint", [0, end], trial[0].target[0, 0])
    for law, runs in pairs:
        t = np.arange(runs.outputs.shape[1]) * law.period
        shown, style = t <= end, _STYLES[law.name]
        # An unstable loop may run off the chart.
        y, u = runs.outputs[0, shown, 0], runs.inputs[0, shown, 0]
        if law is laws[0]:  # ours moves drives, and a PID the input itself
            c = tuning.controller
            plain = Drives.plain(1, series.inputs, c.setup.actuators)
            u = plain.of(c.drives.unrounded(u[:, None]))[:, 0]
        output.add("line", style, law.name, t[shown], y, framed=not law.unstable)
        driven.add("line", style, "", np.repeat(t[shown], 2)[1:], np.repeat(u, 2)[:-1])
    return figure([output, driven], "time (s)" if series.dt else "samples", caption)


def _busy_for(runs: Runs) -> int:
    """Return the steps until the best fit's error is small for good."""
    errors = runs.distances[0, :, 0]
    return int(np.flatnonzero(errors >= _QUIET * errors.max()).max(initial=0)) + 2
