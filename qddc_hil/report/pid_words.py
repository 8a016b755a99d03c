"""A tuning's PID and the user's own gains in words, and in a table beside our law."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from qddc_hil.controllers.pid.targets import TARGETS
from qddc_hil.digits import at_most, round_down, rounded, time_text
from qddc_hil.options import option
from qddc_hil.report.wording import Units, quantity
from qddc_hil.synthesis.loop.frequency import Margins
from qddc_hil.synthesis.loop.rehearsal import Runs
from qddc_hil.tuning.pid_loop import PidLoop
from qddc_hil.tuning.result import Tuning

_UNSTABLE = "unstable"


@dataclass(frozen=True, eq=False)
class Contender:
    """A law's trials, in steps of ``period``, and its figures. The first run is the best fit's."""

    name: str
    step: Runs
    load: Runs
    cold: Runs
    period: float
    expected: float
    settling: float
    load_error: float
    margins: Margins
    best_margins: Margins

    @property
    def unstable(self) -> bool:
        """Whether it is on the best fit."""
        return math.isinf(self.best_margins.sensitivity)


def contenders(tuning: Tuning) -> list[Contender]:
    """Return our law, our PID and the user's gains, or nothing if there is no PID at all."""
    named = {"This PID": tuning.pid, "Your gains": tuning.given}
    pids = [_of_pid(name, loop) for name, loop in named.items() if loop is not None]
    if not pids:
        return []
    like, setpoint = pids[0], tuning.controller.setup.setpoint
    lasts = like.cold.outputs.shape[1] * like.period
    law = Contender(
        "Our law",
        tuning.step,
        tuning.loaded,
        tuning.trial(like.cold.start[0], setpoint, 0 * tuning.load, lasts),
        tuning.period,
        float(tuning.expected[0]),
        tuning.settling,
        float(tuning.load_error[0]),
        tuning.margins,
        tuning.best_margins,
    )
    return [law, *pids]


def _of_pid(name: str, loop: PidLoop) -> Contender:
    runs = loop.rehearsal
    figures = loop.expected, loop.settling, loop.load_error, loop.margins, loop.best_margins
    return Contender(name, runs.step, runs.load, runs.cold, runs.period, *figures)


def introduction(tuning: Tuning) -> list[str]:
    """Return the paragraphs before the text to paste. With no target, they have the gains."""
    pid, title = tuning.pid, tuning.pid_request.kind.TITLE
    if pid is None:
        return [f"There is no PID{f' for {title}' if title else ''}: {tuning.no_pid}."]
    kind = "PID" if pid.kd else "PI (a derivative would gain little)"
    proven = "proven stable on the same plants while the input is within its limits"
    if title:
        return [f"A {kind} for {title}, {proven}:"]
    series = tuning.evidence.series
    output = series.outputs[0]
    terms = f"{pid.kp:g}·e + {pid.ki:g}·∫e dt" + (f" − {pid.kd:g}·d({output})/dt" if pid.kd else "")
    terms = terms.replace("+ -", "− ").replace("− -", "+ ")
    timing = f"Run it every {_time(tuning, pid.period, 6)}"
    if count := pid.settings.get("readings_averaged"):
        timing += f", on the mean of {count} readings"
    if pid.filter:
        timing += f", filter the derivative with a time constant of {_time(tuning, pid.filter)}"
    sides = ""
    if series.split:
        sides = " Turn on only {} while the result is positive, and only {} while it is negative."
    sides = sides.format(*series.inputs)
    return [
        f"A {kind}, {proven}:",
        f"{series.joined().inputs[0]} = {terms}",
        f"Here e is the setpoint less {output}. {timing}, and stop the integral at a limit.{sides}",
    ]


def comparison(tuning: Tuning, laws: Sequence[Contender], units: Units) -> list[list[str]]:
    """Return a table with a column for each of ``laws``. Its first row has their names."""
    output, driven = tuning.evidence.series.outputs[0], tuning.evidence.series.inputs[0]
    start, setpoint = laws[0].cold.start[0, 0], laws[0].cold.target[0, 0]

    def size(value: float, digits: int = 2) -> str:
        return quantity(f"{rounded(value, digits):g}", output, units)

    def row(label: str, cell: Callable[[Contender], str]) -> list[str]:
        return [label, *(_UNSTABLE if law.unstable else cell(law) for law in laws)]

    def margin(label: str, name: str, written: Callable[[float], str]) -> list[str]:
        def cell(law: Contender) -> str:
            best, worst = (getattr(it, name) for it in (law.best_margins, law.margins))
            unstable = math.isinf(law.margins.sensitivity)
            return f"{written(best)} ({_UNSTABLE if unstable else written(worst)})"

        return row(label, cell)

    def bound(value: float) -> str:
        return f"{round_down(value, 2):g}" if math.isfinite(value) else "any"

    step = size(abs(laws[0].step.target[0, 0] - setpoint), 3)
    load = quantity(f"{abs(tuning.load[0]):g}", driven, units)
    unit = "s" if tuning.evidence.series.dt else "samples"
    rows = [
        ["On the best fit (and the worst)", *(law.name for law in laws)],
        row("Expected error", lambda law: f"±{size(law.expected)}"),
        row(f"Step of {step}: settles in", lambda law: _time(tuning, law.settling)),
        row(f"Step of {step}: overshoot", lambda law: f"{law.step.overshoot[0]:.0%}"),
        row(f"Load of {load}: peak error", lambda law: size(law.load.distances[0].max())),
        row(
            f"Load of {load}: summed error", lambda law: _times(law.load_error, laws[0].load_error)
        ),
    ]
    if way := abs(setpoint - start):
        label = f"From {size(start, 3)} to {size(setpoint, 4)}: overshoot"
        rows.append(row(label, lambda law: size(round(law.cold.overshoot[0], 4) * way)))
    return [
        *rows,
        margin("Peak sensitivity", "sensitivity", lambda value: at_most(value, 3)),
        margin("Gain margin, as a factor", "gain", bound),
        margin(f"Delay margin, in {unit}", "delay", bound),
    ]


def conclusions(tuning: Tuning) -> Iterator[str]:
    """Yield the verdict on the user's gains, and how to get gains for a firmware."""
    request, given = tuning.pid_request, tuning.given
    if given is not None:
        named = zip(request.kind.NAMES, given.gains, strict=True)
        gains = ", ".join(f"{name} {value:g}" for name, value in named)
        verdict = {
            True: "are proven stable for every plant that the log allows",
            None: "are not proven stable",
            False: "fail on the best fit",
        }[given.stable]
        yield f"Your gains ({gains}) {verdict}. {tuning.diagnosis}"
        if request.period is None and request.kind.PERIOD is None:
            units = "" if request.name else "in the log's units with no filter, and "
            yield (
                f"They were taken to be {units}run every {_time(tuning, given.period, 6)}. If they "
                f"run at another period, give {option('pid_period')}."
            )
    if request.name is None:
        if tuning.files and (firmware := tuning.files.firmware):
            title = TARGETS[firmware].TITLE
            yield (
                f"This log is {title}'s, whose PID has a law and units of its own. For gains to "
                f"paste there, or to judge yours, add {option('target', firmware)}."
            )
        else:
            yield f"For gains to paste, add {option('target')} with one of {', '.join(TARGETS)}."


def _time(tuning: Tuning, seconds: float, digits: int = 3) -> str:
    dt = tuning.evidence.series.dt
    return time_text(seconds, dt, digits) if math.isfinite(seconds) else "too long"


def _times(value: float, ours: float) -> str:
    return f"{rounded(value / ours, 2):g}×" if math.isfinite(value) else "lasting"
