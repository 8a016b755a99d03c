"""The pages on a tuning and on a synthesis, checked against the true plant."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import qddc_hil as qddc
from benchmarks.sensor_rigs import SIX, Simulation, logged
from qddc_hil.controllers.shown.text import as_text
from qddc_hil.data.logs.series import readings_of
from qddc_hil.report.pages import held_out, log_charts
from qddc_hil.report.pages.chart import Chart, figure
from qddc_hil.report.pages.family import Family
from qddc_hil.report.pages.tuning_page import write_tuning_page
from tests.cli.workbench import LOG, LOOP, furnish
from tests.cli.workbench import qddc as command
from tests.report.test_html import Page

pytestmark = pytest.mark.filterwarnings("error")

OVEN = SIX["oven"]
FIXED = {"limits": OVEN.limits, "stride": 12, "orders": (2, 3)}
HELD_OUT = "Prediction of a part that was held out"


@pytest.fixture(scope="module")
def log():
    return logged(OVEN, 1)


@pytest.fixture(scope="module")
def oven(log):
    return qddc.tune(log, setpoint=65, range=5, **FIXED)


@pytest.fixture(scope="module")
def coupled():
    rng = np.random.default_rng(0)
    u, y = np.repeat(rng.uniform(-1, 1, (60, 2)), 5, axis=0), np.zeros((300, 2))
    for k in range(299):
        y[k + 1] = [[0.8, 0.1], [0.0, 0.7]] @ y[k] + [[0.5, 0.1], [-0.1, 0.4]] @ u[k]
    log = qddc.Log.from_readings(y.round(2), u, resolution=0.01, states=["<b>", "y.2"])
    return qddc.tune(log, limits=(-2, 2), stride=1, orders=(1, 1))


def pasted(path):
    names = {}
    exec(html.unescape(re.search(r"<pre>(.*)</pre>", path.read_text("utf-8"), re.S)[1]), names)
    return names["plant"]


def points(page, kind):
    path = re.search(rf'class="{kind}" d="([^"]*)"', page)[1].replace("h.01", "")
    return np.array(re.findall(r"-?[\d.]+", path), float).reshape(-1, 2)


def test_the_page_stands_alone_and_its_code_makes_the_plant(oven, tmp_path):
    qddc.write_report(record=oven, path=tmp_path / "oven.html")
    page = Page(tmp_path / "oven.html")
    assert page.texts[0] == "Certified" and "statistical claim, not a proof" in page.texts[1]
    assert {"The closed loop", "The log", "best fit", "Margins", "Residuals", "Dead time"} <= set(
        page.texts
    )
    assert not page.links and "script" not in page.tags
    plant = pasted(tmp_path / "oven.html")
    assert (plant.dt, plant.dcgain()) == (12, pytest.approx(0.9, rel=0.02))
    assert plant(0.5j) == pytest.approx(oven.plant(0.5j))


def test_several_outputs_with_no_period_and_names_that_are_markup(coupled, tmp_path):
    write_tuning_page(coupled, tmp_path / "two.html", {"y.2": "<i>"})
    page = Page(tmp_path / "two.html")
    assert page.tags.isdisjoint({"b", "i"}) and "y.2 (<i>) after a load" in page.texts
    true = np.linalg.solve([[0.2, -0.1], [0, 0.3]], [[0.5, 0.1], [-0.1, 0.4]])
    assert pasted(tmp_path / "two.html").dcgain() == pytest.approx(true, abs=0.02)
    assert max(map(len, as_text(coupled.controller).splitlines())) <= 80


@pytest.mark.parametrize("name", ["inverted pendulum", "servo, angle only"])
def test_a_plant_that_does_not_settle_is_drawn_near_its_log(name, tmp_path):
    rig = SIX[name]
    tuning = qddc.tune(logged(rig, 1), limits=rig.limits)
    assert tuning.plant_facts.fit[0] > 0.9
    qddc.write_report(tuning, tmp_path / "page.html")
    assert not re.search(r'd="[^"]*(nan|inf)', (tmp_path / "page.html").read_text("utf-8"))


def test_the_drawn_fit_runs_on_the_inputs_alone(log):
    y = readings_of(log)[:, 0]
    y[1800:] += 6 * (1 - np.exp(-np.arange(700) / 100))  # a load that nobody logged
    tuning = qddc.tune(qddc.Log.from_readings(y, log.u, resolution=0.1, dt=1), **FIXED)
    fit = tuning.plants.found.residuals[0].simulated
    missed = (fit.data.y - fit.y)[fit.data.live > 0]
    assert missed[-100:].mean() - missed[1600:1700].mean() == pytest.approx(6, abs=1)
    assert tuning.plant_facts.fit[0] == pytest.approx(1 - missed.std() / y.std(), abs=0.01)


def test_held_out_transitions_are_predicted_from_the_inputs_alone():
    u = np.random.default_rng(0).normal(size=101)
    x = signal.lfilter([0, 1], [1, -0.5], u)
    x[71:] += 3
    found = held_out.of_states(
        qddc.Log.from_readings(x, u, resolution=0).transitions(), offset=False
    )
    assert (found.measured - found.predicted)[:, 0] == pytest.approx(3)


def test_responses_agree_with_scipy(oven):
    family = Family.of(oven.plants.stack)
    *terms, _ = family.rows[-1, 0]
    a, b = np.split(terms, [family.orders[0]])
    steps = signal.lfilter([0, *b], [1, *-a], np.ones(31))
    assert family.step_responses(30, 1)[:, -1, 0, 0] == pytest.approx(steps)
    cycles, gains, phases = family.frequency_responses(30, 1)
    expected = signal.freqz([0, *b], [1, *-a], 2 * np.pi * cycles)[1]
    assert (gains * np.exp(1j * np.radians(phases)))[:, -1, 0, 0] == pytest.approx(expected)


@pytest.mark.parametrize(("target", "load"), [(70, 0.0), (65, -10.0)])
def test_the_true_plant_follows_the_drawn_step_and_load(oven, target, load):
    drawn = oven.trial(np.array([65.0]), np.array([target]), np.array([load])).outputs[0, :40]
    plant = Simulation(OVEN, np.random.default_rng(0), load)
    law, readings = oven.controller.start(65, plant.rest_at(65)), [65.0] * 11
    for _ in range(40 * 12 - 11):
        readings.append(plant.read())
        plant.apply(law(readings[-1], target)[0])
    assert np.ptp(drawn) > 1
    assert np.reshape(readings, (40, 12, 1)).mean(axis=1) == pytest.approx(drawn, abs=0.2)


def test_what_was_set_aside_is_drawn_at_its_own_time_after_a_gap(log):
    y, time = readings_of(log)[:, 0], np.arange(2500.0)
    y[1500] += 15
    time[900:] += 500
    gapped = qddc.Log.from_readings(y, log.u, resolution=0.1, time=time, dt=1)
    tuning = qddc.tune(gapped, **FIXED)
    axes, series = log_charts.axes_of(tuning.evidence, {}), tuning.evidence.series
    assert np.array_equal(axes.clock[np.isfinite(series.y[:, 0])], time)
    (drawn,) = log_charts.log_section(tuning, axes)
    assert points(drawn, "dots aside")[:, 0].tolist() == [round(1000 * 2000 / 2999)]
    assert re.search(r'class="line read" d="([^"]*)"', drawn)[1].count("M") == 2


def test_saturation_and_wild_stretches_are_marked_where_they_are(tmp_path):
    rng = np.random.default_rng(0)
    u, y = np.repeat(rng.uniform(-1, 1, 100), 10), np.zeros(1000)
    for k in range(999):
        y[k + 1] = min(0.8 * y[k] + 0.3 * u[k] + 0.003 * rng.normal(), 1.0)
    y[300:330] = rng.uniform(-9, 0, 30)
    log = qddc.Log.from_readings(y.round(3), u, resolution=0.001, saturation=(-9, 1))
    tuning = qddc.tune(log, limits=(-2, 2), stride=1, orders=(1, 1))
    qddc.write_report(tuning, tmp_path / "p.html")
    page = (tmp_path / "p.html").read_text("utf-8")
    assert points(page, "dots stop")[:, 0] == pytest.approx(np.flatnonzero(y >= 0.9995), abs=2)
    stripes = re.findall(r"M([\d.]+)", re.search(r'class="spans aside" d="([^"]*)"', page)[1])
    assert any(abs(float(start) - 300) < 12 for start in stripes)


def test_a_stated_bound_is_a_proof_and_holds_the_residuals(tmp_path):
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 30), 4)
    log = qddc.Log.from_readings(
        signal.lfilter([0, 0.3], [1, -0.8], u).round(2), u, resolution=0.01
    )
    qddc.write_report(
        qddc.tune(log, limits=(-2, 2), orders=(1, 1), noise=0.001), tmp_path / "p.html"
    )
    texts = Page(tmp_path / "p.html").texts
    assert texts[1].startswith("A proof") and "bound" in texts and "past the bound" not in texts


@pytest.mark.parametrize("samples", [2500, 30])
def test_a_refusal_has_a_page_with_its_reason_and_no_promise(log, samples, tmp_path):
    short = replace(log, lo=log.lo[:samples], hi=log.hi[:samples], u=log.u[:samples])
    with pytest.raises(qddc.Refusal) as refusal:
        qddc.tune(short, setpoint=130, **FIXED)
    qddc.write_report(refusal.value.tuning, tmp_path / "no.html")
    texts = Page(tmp_path / "no.html").texts
    assert texts[:2] == ["No certificate", str(refusal.value)]
    assert "The log" in texts and not {"Worst case", "The closed loop"} & set(texts)
    assert ("best fit" in texts) == (samples == 2500)


def test_thinning_a_chart_hides_no_spike():
    y = np.zeros(1_000_000)
    y[654_321], y[5] = 1, -1
    drawn = figure([Chart("y").add("line", "read", "y", np.arange(len(y)), y)], "t")
    curve = points(drawn, "line read")
    assert len(drawn) < 20_000 and len(np.unique(curve[:, 1])) == 3
    assert curve[curve[:, 1].argmin(), 0] == pytest.approx(654, abs=2)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    furnish(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_tune_writes_its_page_but_over_no_other_file(folder, capsys):
    line = "tune log.csv --outputs x --inputs u --limits -3:3 --stride 1 --orders 1,1"
    assert [command(line)["report"] for _ in range(2)] == ["log.html"] * 2
    refused = command(f"{line} --setpoint 900 -o far.json")
    assert (refused["exit"], refused["report"]) == (1, "far.html")
    (folder / "log.html").write_text("mine")
    result = command(line)
    assert (result["exit"], result["report"]) == (0, None)
    assert (folder / "log.html").read_text() == "mine" and "not a report" in capsys.readouterr().err


def test_synth_writes_a_page_only_when_it_should(folder):
    qddc.save_transitions(qddc.read_data("ours.csv"), "table.csv")
    for line in (f"{LOG} {LOOP}", "table.csv --rho 0.8 -o t.json", "--model model.json --rho 0.01"):
        assert command(f"synth {line}")["report"] is None
    assert not list(folder.glob("*.html"))
    assert command(f"synth {LOG} {LOOP} -o c.json")["report"] == "c.html"
    texts = Page(folder / "c.html").texts
    assert {"Certified", HELD_OUT, "Responses of the set"} <= set(texts)
    assert "past the bound" not in texts
    for name in ("log.csv", "c.json", ".", "new.json -o new.json"):
        assert command(f"synth {LOG} {LOOP} --report {name}")["exit"] == 2


def test_a_contradiction_has_a_page_that_marks_the_bad_line(folder):
    table = np.loadtxt("log.csv", delimiter=",", skiprows=1)
    table[30, 1] += 2
    np.savetxt("log.csv", table, "%.9g", ",", header="time,x,u", comments="")
    result = command(f"synth {LOG} {LOOP} --noise 0.7")
    assert (result["refusal"], result["report"]) == ("contradictory", "log.synth.html")
    dots = points((folder / "log.synth.html").read_text("utf-8"), "dots aside")
    assert round(1000 * 29 / 59) in dots[:, 0] and len(dots) <= 2
