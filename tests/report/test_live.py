import io
import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest
from rich.console import Console

from qddc_hil.digits import at_most
from qddc_hil.report.terminal import live
from qddc_hil.report.terminal.live import LiveView, live_view
from qddc_hil.runtime.run import run_scenario
from qddc_hil.runtime.steps import Event, Step


def watched(scenario_path, tmp_path, **options):
    console = Console(file=io.StringIO(), width=120, _environ={"TERM": "xterm"}, **options)
    with live_view(console) as view:
        run_scenario(scenario_path, output=tmp_path / "run", observer=view)
        view.event(Event(0, "health", "", {"lost": 3}))
    return console.file.getvalue()


def test_off_a_terminal_every_event_is_a_plain_line(scenario_path, record, tmp_path):
    text = watched(scenario_path, tmp_path)
    alarm = record.events_of("alarm")[0]
    assert f"step {alarm.step}: ALARM: {alarm.message}" in text.splitlines()
    assert all(event.message in text for event in record.events_of("deploy"))
    assert "\x1b" not in text and "\r" not in text


def test_a_terminal_shows_states_inputs_bound_rate_and_link(scenario_path, record, tmp_path):
    text = watched(scenario_path, tmp_path, force_terminal=True)
    last = text[text.rindex("step 140 of 140") :]
    bound = f"bound {at_most(record.steps['envelope'][-1])}"
    for part in (*record.info.states, *record.info.inputs, bound, "(controller 1)", "lost 3"):
        assert part in last
    assert "1 violation" in last and "NOT certified" not in last


def test_an_uncertified_step_is_marked(record):
    view = LiveView()
    view.step(Step(*record.steps[0]))
    assert "NOT certified" in view.status().plain


def test_a_stuck_terminal_does_not_hold_the_loop_and_a_flood_is_counted():
    writing, release = threading.Event(), threading.Event()

    class Stuck(io.StringIO):
        def write(self, text):
            writing.set()
            assert release.wait(60)
            return super().write(text)

    console = Console(file=Stuck(), force_terminal=False)
    with live_view(console) as view:
        view.event(Event(0, "note", "first\x1b[2J"))
        assert writing.wait(60)
        for step in range(1000):
            view.event(Event(step, "alarm", "again"))
        release.set()
    lines = console.file.getvalue().splitlines()
    assert lines[:2] == ["step 0: first [2J", "(950 more events in the record)"]
    assert len(lines) == 52


@pytest.fixture
def clock(monkeypatch):
    seconds = [0.0]
    monkeypatch.setattr(live, "time", SimpleNamespace(monotonic=lambda: seconds[0]))
    return seconds


def certified_view(record, realtime=True):
    view, step = LiveView(), Step(*record.steps[-1])
    view.start(replace(record.info, dt=1.0, realtime=realtime), 10)
    view.step(step)
    assert ", certified" in view.status().plain
    return view, step


def test_a_silent_link_is_told_within_a_few_periods_in_both_modes(record, clock, monkeypatch):
    view, step = certified_view(record)

    def frames(done):
        for clock[0] in (2.0, 3.5, 4.0):
            yield
        assert "LINK LOST" in view.panel().plain and "certified" not in view.panel().plain
        view.step(step)
        yield

    monkeypatch.setattr(live, "_frames", frames)
    console = Console(file=io.StringIO())
    live._show_lines(console, view, threading.Event())
    lost, back = console.file.getvalue().splitlines()
    assert "no sample for 3.5 s, LINK LOST" in lost and "certified" not in lost
    assert ", certified" in back


def test_a_pause_of_simulated_time_is_neither_certified_nor_a_lost_link(record, clock):
    view, _ = certified_view(record, realtime=False)
    clock[0] = 9.0
    assert "no sample for 9.0 s, waiting" in view.status().plain


@pytest.mark.parametrize(
    ("certified", "end", "shown"),
    [(True, 0, ", certified"), (False, 0, "NOT certified"), (False, 9, "LINK LOST")],
)
def test_the_last_view_says_how_the_run_ended(record, clock, certified, end, shown):
    view, _ = certified_view(record)
    clock[0] = end
    view.event(Event(1, "end", "", {"certified": certified}))
    clock[0] = 99
    assert shown in view.status().plain
