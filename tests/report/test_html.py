import json
import re
import shutil
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from qddc_hil.cli.main import execute
from qddc_hil.controllers.summary import describe
from qddc_hil.errors import InputError
from qddc_hil.report import plots
from qddc_hil.report.html import write_report
from qddc_hil.report.plots import plot_run
from qddc_hil.report.wording import headline
from qddc_hil.runtime.record import EVENTS, STEPS, load_record
from qddc_hil.runtime.steps import Event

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
    monkeypatch.setattr(plots, "DPI", 30)


def test_the_page_stands_alone_and_states_the_verdict_first(record, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert execute(["report", str(record.path), "--json"]) == 0
    page = Page(tmp_path / json.loads(capsys.readouterr().out)["path"])
    assert page.texts[0] == "Certified at the end, after a violation"
    assert f"{record.summary['uncertified_steps']} steps with no valid certificate" in page.texts[1]
    assert len(page.links) == 5 and all(link.startswith("data:image/png") for link in page.links)
    assert {text for _, text in describe(record.controllers[-1])} <= set(page.texts)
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
