"""A run as it happens, on standard error: a panel in a terminal, and plain lines elsewhere."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from rich.console import Console
from rich.live import Live
from rich.progress import MofNCompleteColumn, Progress
from rich.text import Text

from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.shown.shown import Latest
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.report.terminal.live_rows import (
    Row,
    channel_rows,
    laid_out,
    mean_errors,
    time_left,
    with_names,
)
from qddc_hil.report.wording import DATA_EVENTS, Units, counted, printable, quantity
from qddc_hil.runtime.records.conduct import UNDER_A_LAW
from qddc_hil.runtime.steps import Event, Observer, Phase, Step

_REDRAW = 0.2
_FIRST_PAUSE = 5.0  # seconds between status lines, off a terminal
_LONGEST_PAUSE = 60.0  # the pause doubles up to this
_SILENT_PERIODS = 3  # a link counts as lost after this many with no sample
_LEAST_SILENCE = 0.25  # but not within these seconds, which the host's scheduling could explain
# Simulated time stands while the host solves, so there only a long silence is worth a word.
_SIMULATED_SILENCE = 2.0
_HISTORY = 40  # the steps that a trace can show
_WAITING_EVENTS = 50  # any more between two redraws are only counted
_BLOCKS = "▁▂▃▄▅▆▇█"
_COLORS = {
    "alarm": "red",
    "overrun": "yellow",
    "recover": "yellow",
    "load": "yellow",
    "ringing": "yellow",
    "unreached": "yellow",
    "deploy": "green",
}
_PHASES = {
    Phase.COLLECT: "collecting",
    Phase.HOLD: "holding",
    Phase.APPROACH: "approaching the region",
    Phase.CONTROL: "controlling",
    Phase.REFUTED: "running on after an alarm",
    Phase.RECOVER: "recovering",
    Phase.SAFE: "safe",
}


class LiveView(Observer):
    """The loop's calls only store what they are given. Another thread turns that into text."""

    def __init__(self, units: Units | None = None) -> None:
        self._units = units or {}
        self._setpoint: Sequence[float] = ()
        self._averaged: deque[Step] = deque(maxlen=1)  # the samples of one control step
        self._experiment_ends: int | None = None
        self._info: RigInfo | None = None
        self._law: tuple[int, Controller] | None = None
        self._recent: deque[Step] = deque(maxlen=_HISTORY)
        self._waiting: deque[tuple[int, Event]] = deque(maxlen=_WAITING_EVENTS)
        self._health: Mapping[str, float] = {}
        self._count = self._total = self._violations = self._events = self._told = 0
        self._stepped_at = 0.0
        self._ended_at: float | None = None
        self._ended_uncertified = self._ringing = self._troubled = False

    def start(self, info: RigInfo, steps: int) -> None:
        self._info, self._total = info, steps
        self._ended_at, self._ended_uncertified, self._setpoint = None, False, ()
        self._ringing = self._troubled = False

    def deploy(self, index: int, controller: Controller) -> None:
        self._law, self._experiment_ends = (index, controller), None
        self._averaged = deque(self._averaged, maxlen=controller.law.stride)

    def step(self, step: Step) -> None:
        self._stepped_at = time.monotonic()
        self._recent.append(step)
        self._averaged.append(step)
        self._count += 1
        if step.phase not in UNDER_A_LAW:
            self._ringing = False
        if self._total and step.phase == Phase.HOLD:  # waiting for a controller comes on top
            self._total += 1
        self._violations += step.violation

    def event(self, event: Event) -> None:
        if event.kind in ("ringing", "calm"):
            self._ringing, self._troubled = event.kind == "ringing", True
        if event.kind == "health":
            self._health = event.details
        elif event.kind == "setpoint":
            self._setpoint = event.details["value"]
        elif event.kind == "experiment":
            first = self._experiment_ends is None
            self._experiment_ends = self._count + event.details["left"]
            if first and (left := self._time_left()):
                self._tell(Event(event.step, "note", f"the experiment has {left}"))
        elif event.kind == "end":
            self._experiment_ends = None
            self._ended_uncertified = not event.details.get("certified", True)
            self._troubled |= bool(event.details.get("happened"))
            self._ended_at = time.monotonic()
        elif event.kind not in DATA_EVENTS:
            self._tell(event)

    def _tell(self, event: Event) -> None:
        self._events += 1
        self._waiting.append((self._events, event))

    def _time_left(self) -> str:
        """Return how long an experiment has to go on the rig's clock, if that is known."""
        ends = self._experiment_ends
        if ends is None or ends <= self._count or self._info is None:
            return ""
        return time_left((ends - self._count) * self._info.dt)

    def news(self) -> list[Text]:
        """Return a line for each event since the last call. A flood is counted, not kept."""
        lines = []
        for _ in range(len(self._waiting)):
            number, event = self._waiting.popleft()
            if missed := number - self._told - 1:
                lines.append(Text(f"({counted(missed, 'more event')} in the record)", "dim"))
            self._told = number
            label = "ALARM: " if event.kind == "alarm" else ""
            text = f"step {event.step}: {label}{event.message}"
            lines.append(Text(printable(text), _COLORS.get(event.kind, "")))
        return lines

    def link_lost(self) -> bool:
        """Say whether samples are overdue from a rig whose clock runs on."""
        info = self._info
        if info is None or not info.realtime:
            return False
        return self._silence() > max(_SILENT_PERIODS * info.dt, _LEAST_SILENCE)

    def _silence(self) -> float:
        """Return the seconds since the last step. A run that ended certified waits for none."""
        if not self._recent:
            return 0.0
        if self._ended_at is None:
            return time.monotonic() - self._stepped_at
        return self._ended_at - self._stepped_at if self._ended_uncertified else 0.0

    def status(self) -> Text:
        """Return one line: the step, the phase, and whether a certificate holds."""
        if not self._recent:
            return Text("waiting for the rig")
        step, silence = self._recent[-1], self._silence()
        simulated = self._info is not None and not self._info.realtime
        doing, verdict = _PHASES[step.phase], ("NOT certified", "bold yellow")
        if self.link_lost():
            doing, verdict = f"no sample for {silence:.1f} s", ("LINK LOST", "bold red")
        elif simulated and silence > _SIMULATED_SILENCE:
            doing, verdict = f"no sample for {silence:.1f} s", ("waiting", "bold yellow")
        elif self._ringing:
            verdict = "RINGING", "bold red"
        elif step.certified and not self._ended_uncertified:
            verdict = "certified", "bold green"
            if self._troubled or self._violations:
                verdict = "certified now, but not throughout", "bold yellow"
        length = f" of {max(self._count, self._total):,}" if self._total else ""
        left = self._time_left()
        return Text.assemble(
            f"step {self._count:,}{length}, {doing}, ",
            verdict,
            ", ",
            (counted(self._violations, "violation"), "bold red" if self._violations else ""),
            f", {left}" if left else "",
        )

    def figures(self) -> list[tuple[str, str]]:
        """Return the setpoint, the error against its bound, and the link's health, where known."""
        rows, step = [], self._recent[-1] if self._recent else None
        if self._law is not None and step is not None and step.controller >= 0:
            rows += self._control_figures(step, *self._law)
        if self._health:
            counters = (f"{name} {value:g}" for name, value in self._health.items() if value)
            rows.append(("link", printable(", ".join(counters)) or "nothing counted"))
        return rows

    def _control_figures(self, step: Step, index: int, law: Controller) -> list[tuple[str, str]]:
        names = self._info.states if self._info else law.assumptions.states
        setpoint = self._setpoint or law.setup.setpoint.tolist()
        pairs = zip(names, setpoint, strict=False)
        values = [quantity(f"{value:.6g}", name, self._units) for name, value in pairs]
        rows = [("setpoint", ", ".join(with_names(names, values)))]
        errors = mean_errors(names, list(self._averaged), setpoint, self._units)
        latest = Latest(index, errors, step.V_min, step.V_max, step.envelope)
        return rows + law.shown.live_rows(latest)

    def panel(self, blocks: str = _BLOCKS) -> Text:
        """Return the whole view, with a trace of the latest steps drawn in ``blocks``."""
        lines, steps, info = [self.status()], list(self._recent), self._info
        if info is not None and steps:
            rows = channel_rows(info, steps, self._units)
            lines += laid_out(rows + [Row(name, text) for name, text in self.figures()], blocks)
        return Text("\n", no_wrap=True, overflow="crop").join(lines)


@contextmanager
def live_view(console: Console | None = None, *, units: Units | None = None) -> Iterator[Observer]:
    """Show a run while the block lasts. A terminal that is slow or stuck never holds the loop.

    Parameters
    ----------
    console : rich.console.Console, optional
        Where to draw; by default standard error.
    units : mapping, optional
        Each channel's unit by its name, as from a scenario's ``units()``.

    Yields
    ------
    Observer
        Pass it to ``run_loop`` or ``run_scenario``.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> A, B = [[1.1]], [[1.0]]
    >>> info = qddc.RigInfo(dt=0.1, sensors=(qddc.RoundedSensor(),), actuators=(qddc.Actuator(),))
    >>> controller = qddc.synthesize((A, B), rho=0.8)
    >>> with qddc.SimulatedRig(qddc.LinearPlant(A, B), info) as rig, qddc.live_view() as view:
    ...     result = qddc.run_loop(rig, controller, steps=20, observer=view)
    """
    console = console or Console(stderr=True, highlight=False)
    view, done = LiveView(units), threading.Event()
    show = _show_panel if console.is_terminal and not console.is_dumb_terminal else _show_lines

    def work() -> None:
        # A reader that went away ends the view, not the run. Rich exits on a broken pipe.
        with suppress(OSError, SystemExit):
            show(console, view, done)

    thread = threading.Thread(target=work, name="qddc live view", daemon=True)
    thread.start()
    try:
        yield view
    finally:
        done.set()
        thread.join()


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Yield ``progress(done, total)``, which draws a bar if standard error is a terminal."""
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _show_panel(console: Console, view: LiveView, done: threading.Event) -> None:
    blocks = _BLOCKS if console.encoding.startswith("utf") else "_.-'"
    live = Live(console=console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False)
    with live:
        for _ in _frames(done):
            if news := view.news():
                console.print(Text("\n").join(news))
            live.update(view.panel(blocks), refresh=True)


def _show_lines(console: Console, view: LiveView, done: threading.Event) -> None:
    last, pause, was_lost = time.monotonic(), _FIRST_PAUSE, False
    for _ in _frames(done):
        lines = [line.plain for line in view.news()]
        lost = view.link_lost()
        if lost != was_lost:  # the last line printed is no longer true
            was_lost = lost
            lines.append(view.status().plain)
        elif time.monotonic() >= last + pause:
            last, pause = time.monotonic(), min(2 * pause, _LONGEST_PAUSE)
            lines.append("; ".join([view.status().plain, *map(" ".join, view.figures())]))
        if lines:
            print(*lines, sep="\n", file=console.file, flush=True)


def _frames(done: threading.Event) -> Iterator[None]:
    """Yield at each redraw, and once more after the end."""
    while not done.wait(_REDRAW):
        yield
    yield
