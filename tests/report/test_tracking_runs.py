"""What a person sees of a run with integral action, and of one in mode response."""

import io
from types import SimpleNamespace

import numpy as np
import pytest
from rich.console import Console

import qddc_hil as qddc
from qddc_hil.controllers.shown.text import as_text
from qddc_hil.digits import at_most
from qddc_hil.report.plots import run_plots
from qddc_hil.report.terminal.live import LiveView
from tests.report.test_html import Page
from tests.report.test_plots import drawn

pytestmark = pytest.mark.filterwarnings("error")

INFO = qddc.RigInfo(
    dt=1.0, sensors=(qddc.RoundedSensor(0.01),), actuators=(qddc.Actuator(-4, 4, bits=10),)
)


class Loaded(qddc.LinearPlant):
    """A load comes after 150 steps."""

    def step(self, u):
        return super().step(u + 0.5 * (self.steps >= 150))


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    u, y = np.repeat(np.random.default_rng(0).uniform(-2, 2, 40), 6), [0.0]
    for value in u[:-1]:
        y.append(0.8 * y[-1] + 0.3 * value)
    log = qddc.Log.from_readings(np.round(y, 2), u, resolution=0.01, dt=1)
    fixed = {"setpoint": 0, "range": 1, "stride": 2, "orders": (1, 2)}
    c = qddc.tune(log, limits=(-4, 4), bits=10, **fixed).controller
    view, output = LiveView({"x1": "mm", "u1": "V"}), tmp_path_factory.mktemp("tracked")
    with qddc.SimulatedRig(Loaded([[0.8]], [[0.3]]), INFO) as rig:
        result = qddc.run_loop(
            rig, c, 280, setpoint=lambda t: 0.8 * (t >= 40), output=output, observer=view
        )
    return SimpleNamespace(record=result.record, view=view, controller=c)


def test_the_plot_has_the_moving_setpoint_its_promise_and_the_load(tracked):
    record, promise = tracked.record, tracked.controller.accuracy[0]
    output, _, error = qddc.plot_run(record).axes
    (setpoint,) = output.lines
    assert setpoint.get_ydata()[[10, 100]].tolist() == [0, 0.8]
    top = max(band[:, 1].max() for band in drawn(output, "promise, once settled"))
    assert top == pytest.approx(0.8 + promise)
    assert max(band[:, 1].max() for band in drawn(output, "envelope")) > top
    assert 150 < drawn(output, "disturbance")[0][0, 0] < 158
    assert error.get_ylabel() == "error / promise"
    assert {line.get_label() for line in error.lines} == {"bound", "promise"}


def test_the_report_says_that_the_claim_is_statistical_and_lists_the_load(tracked, tmp_path):
    qddc.write_report(tracked.record, tmp_path / "run.html")
    texts = Page(tmp_path / "run.html").texts
    assert "statistical claim" in texts[1]
    assert tracked.record.events_of("load")[0].message in texts


def test_the_closed_loop_gets_most_of_the_width(record):
    figure = qddc.plot_run(record)
    with run_plots.plot_style():
        figure.draw_without_rendering()
    loop = figure.axes[-1]
    assert loop.get_position().width > 0.6
    assert loop.get_xlim()[0] == record.t[record.events_of("deploy")[0].step]


def test_the_live_view_has_units_the_setpoint_a_scale_and_the_promise(tracked):
    lines = tracked.view.panel().plain.splitlines()
    rows = dict(line.split(maxsplit=1) for line in lines[1:])
    assert " mm " in rows["x1"] and " V " in rows["u1"] and rows["setpoint"] == "0.8 mm"
    assert rows["x1"].endswith("steady") or " to " in rows["x1"]
    assert f"promise ±{at_most(tracked.controller.accuracy[0], 3)}" in rows["error"]
    assert "statistical" in rows["basis"] and "V" not in rows
    assert max(map(len, lines)) <= 80


def test_an_experiment_counts_down_and_has_no_length(record):
    console = Console(file=io.StringIO())
    with qddc.live_view(console) as view:
        view.start(record.info, 0)
        view.event(qddc.Event(0, "experiment", "", {"left": 3000}))
        for _ in range(2000):
            view.step(qddc.Step(*record.steps[0]))
    assert "the experiment has about 5 min left" in console.file.getvalue()
    status = view.status().plain
    assert status.startswith("step 2,000, collecting") and status.endswith("about 100 s left")


def test_a_response_run_ends_at_its_own_final_level(tmp_path):
    setup = qddc.Setup(sensors=INFO.sensors, actuators=INFO.actuators, operating_range=1)
    c = qddc.synthesize(([[1.1]], [[1.0]]), rho=0.8, mode="response", setup=setup)
    with qddc.SimulatedRig(qddc.LinearPlant([[1.1]], [[1.0]], start=0.9), INFO) as rig:
        record = qddc.run_loop(rig, c, steps=30, output=tmp_path / "run").record
    error = run_plots.plot_run(record).axes[-1]
    (final,) = (line for line in error.lines if line.get_label() == "final level")
    assert final.get_ydata()[-1] * c.v[0] == pytest.approx(c.accuracy[0])
    assert "γ" not in error.get_title("left")


def test_each_kind_of_certificate_fits_80_columns_and_gives_its_rate_once(tracked):
    wide = qddc.synthesize((0.5 * np.eye(8), np.eye(8) + 0.123), rho=0.8, mode="ss")
    setup = qddc.Setup(sensors=INFO.sensors, actuators=INFO.actuators, operating_range=1)
    response = qddc.synthesize(([[1.1]], [[1.0]]), rho=0.8, mode="response", setup=setup)
    for c in (wide, response, tracked.controller):
        text = as_text(c)
        assert max(map(len, text.splitlines())) <= 80
        assert text.partition("(lower bound")[2].partition(")")[2].count(at_most(c.rate, 6)) == 0
        assert f"at most {at_most(c.rate, 6)}" in text
        assert all(f"{entry + 0.0:.6g}" in text for entry in c.K.flat)
