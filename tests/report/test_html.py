import json
import re
import shutil
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from qddc_hil.cli.main import execute
from qddc_hil.controllers.controller import Controller
from qddc_hil.errors import InputError
from qddc_hil.report.pages.run_page import write_report
from qddc_hil.report.plots import figure_file
from qddc_hil.report.plots.run_plots import plot_run
from qddc_hil.report.wording import headline
from qddc_hil.runtime.records.record import EVENTS, STEPS, load_record
from qddc_hil.runtime.steps import Event
from tests.full_disk import full_disk

pytestmark = pytest.mark.filterwarnings("error")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text("utf-8").partition("<body>")[2])

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts += [data.strip()] * bool(data.strip())


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr(figure_file, "DPI", 30)


def test_the_page_stands_alone_and_states_the_verdict_first(record, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert execute(["report", str(record.path), "--json"]) == 0
    page = Page(tmp_path / json.loads(capsys.readouterr().out)["path"])
    assert page.texts[0] == "Certified at the end, after a violation"
    assert page.texts[1].startswith("An alarm came at 6.1 s") and "recovered by" in page.texts[1]
    assert f"{record.summary['uncertified_steps']} steps with no valid certificate" in page.texts[2]
    assert len(page.links) == 5 and all(link.startswith("data:image/png") for link in page.links)
    assert {text for _, text in record.controllers[-1].shown.facts()} <= set(page.texts)
    assert record.events_of("alarm")[0].message in page.texts
    assert page.tags.isdisjoint({"script", "b", "i"})
    assert '<b>$x^^2$[/red] ("><i>)' in page.texts


@pytest.mark.parametrize(("rows", "events"), [(0, 0), (1, 1), (40, 5), (50, 5)])
def test_a_record_cut_off_anywhere_is_never_called_certified(record, tmp_path, rows, events):
    folder = shutil.copytree(record.path, tmp_path / "cut")
    (folder / STEPS).write_bytes(record.steps.tobytes()[: rows * record.steps.itemsize + 11])
    lines = (folder / EVENTS).read_bytes().splitlines(keepends=True)
    (folder / EVENTS).write_bytes(b"".join(lines[:events]) + lines[events][:9])
    cut = load_record(folder)
    assert len(cut.steps) == rows and len(cut.controllers) == (rows >= 40)
    write_report(cut, tmp_path / "cut.html")
    plot_run(cut, tmp_path / "cut.png")
    assert Page(tmp_path / "cut.html").texts[0] == "Incomplete run"


def test_a_long_saturated_run_full_of_alarms_gives_a_small_page(record, tmp_path):
    steps = np.concatenate([record.steps, np.repeat(record.steps[-1:], 50_000)])
    steps["tick"] = np.arange(len(steps))
    for field, value in (("hi", np.inf), ("V_max", np.inf), ("violation", True)):
        steps[field][-40_000:] = value
    alarms = tuple(Event(row, "alarm", "off the scale") for row in range(10_000, 50_000))
    write_report(replace(record, steps=steps, events=record.events + alarms), tmp_path / "x.html")
    texts = Page(tmp_path / "x.html").texts
    assert len(texts) < 600
    assert "39,941 more are in the record" in texts and "Close-up: the first violation." in texts


def test_an_estimated_noise_bound_and_a_failure_reach_the_verdict(record):
    end = record.events[-1]
    details = {**end.details, "noise_estimated": True, "certified": False, "reason": "it broke"}
    verdict = headline(replace(record, events=(replace(end, details=details),)))
    assert (verdict.tone, verdict.title) == ("bad", "Not certified")
    assert re.match("it broke.*noise bound is an estimate", verdict.detail)


def test_only_an_earlier_report_is_replaced(record, tmp_path):
    empty = replace(record, steps=record.steps[:0], events=())
    write_report(empty, tmp_path / "page.html")
    write_report(replace(empty, name="second"), tmp_path / "page.html")
    assert "second" in (tmp_path / "page.html").read_text("utf-8")
    with pytest.raises(InputError, match="is not a report"):
        write_report(empty, record.path / STEPS)


@pytest.mark.parametrize(("write", "name"), [(write_report, "page.html"), (plot_run, "run.png")])
def test_a_full_disk_leaves_the_earlier_file_and_names_it(record, tmp_path, write, name):
    empty, path = replace(record, steps=record.steps[:0], events=()), tmp_path / name
    write(empty, path)
    earlier = path.read_bytes()
    with pytest.raises(InputError, match=f"cannot write .*{name}"), full_disk(500):
        write(empty, path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == earlier


def ended(record, **details):
    end = record.events[-1]
    end = replace(end, details={**end.details, **details})
    return replace(record, events=(*record.events[:-1], end))


def test_warnings_come_first(record, tmp_path, capsys, monkeypatch):
    clean = ended(record, violations=0, happened="")
    monkeypatch.setattr(Controller, "warnings", ())
    assert headline(clean)[:2] == ("good", "Certified")
    monkeypatch.setattr(Controller, "warnings", ("<b> is too wide.",))
    assert headline(clean)[:2] == ("mixed", "Certified, with 1 warning")
    assert headline(ended(record, certified=False))[:2] == ("bad", "Not certified")
    assert execute(["report", str(record.path), "-o", str(tmp_path / "x.html"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["warnings"][1:] == ["<b> is too wide."]
    assert Page(tmp_path / "x.html").texts[2] == "Warning: <b> is too wide."


def test_steps_past_an_estimated_noise_bound_are_counted(record):
    assert "exceeded" not in headline(record).detail
    assert "3 steps exceeded the estimated noise" in headline(ended(record, excesses=3)).detail
