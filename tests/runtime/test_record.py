"""Run records: whole after a kill, never overwritten, and usable as data."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from qddc_hil.errors import InputError
from qddc_hil.runtime.records.record import load_record, step_type
from qddc_hil.runtime.replay import replay
from qddc_hil.runtime.run import run_loop
from qddc_hil.synthesis.plants.from_data import plant_set
from tests.runtime.loops import NOISE, A, B, Bench, Watcher, design
from tests.support import ROOT


@pytest.fixture
def folder(tmp_path):
    controller, data = design()
    return run_loop(Bench(), controller, 30, data=data, output=tmp_path / "run").path


def test_the_record_holds_what_the_observer_saw(tmp_path):
    seen = []
    watcher = Watcher(seen.append)
    record = run_loop(Bench(), design()[0], 30, output=tmp_path, observer=watcher).record
    for name in seen[0]._fields:
        np.testing.assert_array_equal(record.steps[name], [getattr(step, name) for step in seen])
    assert [event.kind for event in watcher.events] == [event.kind for event in record.events]
    table = pd.DataFrame(record.columns())
    assert len(table) == 30 and set(table["phase"]) == {"control"}
    assert (table["x2.hi"] == record.steps["hi"][:, 1]).all()


def test_every_sample_opens_after_sigkill(tmp_path):
    script = (
        "import sys\n"
        "from qddc_hil.runtime.run import run_loop\n"
        "from tests.runtime.loops import Bench, Watcher, design\n"
        "watcher = Watcher(lambda step: step.tick == 500 and print(flush=True))\n"
        "controller, data = design()\n"
        "run_loop(Bench(), controller, 10**8, data=data, output=sys.argv[1], observer=watcher)\n"
    )
    command = [sys.executable, "-c", script, tmp_path / "run"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline()
        process.kill()
    record = load_record(tmp_path / "run")
    assert len(record.steps) > 500 and (np.diff(record.steps["tick"]) == 1).all()
    assert not record.summary["complete"] and not record.summary["certified"]
    assert record.summary["rates"] == [record.controllers[0].rate]
    assert not len(replay(record).differences)


def test_a_torn_last_step_and_event_are_left_out(folder):
    for name in ("steps.bin", "events.jsonl"):
        (folder / name).write_bytes((folder / name).read_bytes()[:-9])
    record = load_record(folder)
    assert len(record.steps) == record.summary["steps"] == 29


def test_a_record_that_lost_steps_is_not_certified_by_its_end(folder):
    (folder / "steps.bin").write_bytes((folder / "steps.bin").read_bytes()[:-9])
    summary = load_record(folder).summary
    assert not summary["certified"] and not summary["complete"]
    assert "29 of its 30 steps" in summary["reason"]


def test_a_damaged_event_is_refused(folder):
    events = folder / "events.jsonl"
    events.write_text(events.read_text().replace('"rates"', '"rats"'))
    with pytest.raises(InputError, match="lacks 'rates'"):
        load_record(folder)


def test_nothing_is_overwritten(folder, monkeypatch):
    before = (folder / "steps.bin").read_bytes()
    with pytest.raises(InputError, match="already exists"):
        run_loop(Bench(), design()[0], 5, output=folder)
    assert (folder / "steps.bin").read_bytes() == before
    monkeypatch.chdir(folder.parent)
    assert len({run_loop(Bench(), design()[0], 1).path for _ in range(3)}) == 3


def test_a_newer_or_damaged_record_is_refused(folder):
    header = json.loads((folder / "run.json").read_text())
    for text, cause in [
        (json.dumps(header | {"version": 3}), "version 3"),
        (json.dumps(header | {"rig": 3}), "damaged"),
        ("[]", "damaged"),
        ("{", "damaged"),
    ]:
        (folder / "run.json").write_text(text)
        with pytest.raises(InputError, match=cause):
            load_record(folder)
    with pytest.raises(InputError, match="not a run record"):
        load_record(folder.parent)


def test_replay_finds_a_sample_that_was_altered(folder):
    steps = np.fromfile(folder / "steps.bin", step_type(2, 1))
    steps["lo"][20] += 1
    steps["hi"][20] += 1
    steps.tofile(folder / "steps.bin")
    assert replay(folder).differences[0] == 20


def test_a_run_adds_to_earlier_data_and_no_transition_crosses_a_lost_tick(tmp_path):
    controller, data = design()
    rig = Bench(tamper=lambda rig, sample: rig.read() if sample.tick == 3 else None)
    record = run_loop(rig, controller, 30, data=data, output=tmp_path).record
    assert len(record.log().transitions()) == 28
    before, after = (
        plant_set(parts, noise=NOISE) for parts in (data, [record.data(), record.log()])
    )
    for old, new, true in zip(before.rows, after.rows, np.hstack([A, B]), strict=True):
        assert new.contains(true) and (new.upper - new.lower).sum() < (old.upper - old.lower).sum()
