"""An input that is told as steps, or that is logged in another file."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import qddc_hil as qddc
from qddc_hil.data.reading.readers import read_logs
from tests.cli.workbench import qddc as command

COLUMNS = {"states": "y", "inputs": "u"}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    Path(path).write_text("\n".join([header, *rows]) + "\n")


def inputs_in(paths, **reading):
    return read_logs(paths, reading).logs[0].u[:, 0].tolist()


def test_steps_count_from_the_first_row():
    write("y.csv", "time,y", 1_700_000_000 + 2 * np.arange(8), range(8))
    steps = [(0, 100, 4), (100, 20, 9)]
    assert inputs_in("y.csv", states="y", step=steps) == [0, 0, 100, 100, 60, 20, 20, 20]
    # A transition's input is exact, so the step in which it changes is left out.
    data = qddc.read_data("y.csv", states="y", inputs="heat", step=steps)
    assert (data.inputs, data.u[:, 0].tolist()) == (("heat",), [0, 0, 100, 100, 20, 20])


def test_a_log_that_begins_with_its_step_was_at_rest():
    write("y.csv", "y", np.arange(8) + 0.5)
    assert inputs_in("y.csv", states="y", step=(5, 9, 0), dt=2) == [5, 5] + [9] * 8


def test_a_long_log_takes_a_step():
    write("y.csv", "time,name,value", range(4), ["y"] * 4, [1, 2, 2, 4])
    assert inputs_in("y.csv", states="y", step=(0, 1, 2)) == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--step 0:1", "FROM:TO@SECONDS"),
        ("--step 0:1@50", "runs from 0 s to 7 s"),
        ("--step 1:1@2", "to the same value"),
        ("--step 0:1@2 --step 2:0@4", "the one before ends at 1"),
        ("--step 0:1@2 --step 1:0@1", "count up"),
        ("--step 0:1@2 --inputs a,b", "one input"),
        ("--step 0:1@2 --time none", "give --dt"),
    ],
)
def test_a_step_that_cannot_be(words, cause):
    write("y.csv", "time,y", range(8), range(8))
    result = command(f"tune y.csv --outputs y --limits 0:1 {words}")
    assert result["exit"] == 2 and cause in result["reason"]


def test_a_step_is_tuned_from_and_verified():
    time = np.arange(400)
    noise = np.random.default_rng(0).normal(0, 0.05, 400)
    write("y.csv", "time,y", time, (60 - 40 * np.exp(-(time - 3).clip(0) / 50) + noise).round(1))
    tuning = qddc.tune("y.csv", outputs="y", step=(0, 80, 3), limits=(0, 100))
    assert tuning.plant.dcgain() == pytest.approx(0.5, rel=0.03)
    assert command("tune y.csv --outputs y --step 0:80@3 --limits 0:100 -o c.json")["exit"] == 0
    assert command("verify c.json y.csv")["exit"] == 0


def test_two_files_give_the_log_that_one_would():
    time, y, u = np.arange(9), np.arange(9) ** 2, np.repeat([3, 1, 2], 3)
    write("y.csv", "time,y", time, y)
    write("u.csv", "time_ms,u", 1000 * time, u)
    write("both.csv", "time,y,u", time, y, u)
    whole = qddc.read_data("both.csv", **COLUMNS)
    for paths in (["y.csv", "u.csv"], ["u.csv", "y.csv"]):
        assert qddc.read_data(paths, **COLUMNS).digest == whole.digest
    with pytest.raises(qddc.InputError, match=r"y\.csv: there is no column 'u'"):
        qddc.read_data(["both.csv", "y.csv"], **COLUMNS)
    with pytest.raises(qddc.InputError, match=r"u\.csv: there is no column 'power'"):
        qddc.read_data(["y.csv", "u.csv"], states="y", inputs="power")


def test_an_input_at_other_times_has_its_mean_and_ends_with_its_rows():
    write("y.csv", "time,y", range(7), range(7))
    write("u.csv", "time,u", [0.5, 1.5, 2.5, 3.5], [2, 4, 4, 8])
    expected = [np.nan, 3, 4, 6, np.nan, np.nan, np.nan]
    assert inputs_in(["y.csv", "u.csv"], **COLUMNS) == pytest.approx(expected, nan_ok=True)


def test_dated_files_that_begin_on_different_days():
    def stamps(seconds):
        return [datetime(2024, 3, 2) + timedelta(seconds=each) for each in seconds]

    write("y.csv", "time,value", stamps(range(0, 50, 10)), range(5))
    write("u.csv", "time,value", stamps([-500, 20]), [7, 9])
    assert inputs_in(["y.csv", "u.csv"], states="value", inputs="value") == [7, 7, 9, 9, 9]
    write("u.csv", "time,u", 45353 + np.array([-60, 20]) / 86400, [7, 9])  # a spreadsheet's dates
    assert inputs_in(["y.csv", "u.csv"], states="value", inputs="u") == [7, 7, 9, 9, 9]


def test_files_on_different_clocks_are_refused():
    write("y.csv", "time,y", range(5), range(5))
    write("u.csv", "time,u", range(3600, 3605), range(5))
    with pytest.raises(qddc.InputError, match=r"u\.csv: its times do not overlap.*from 3600 s"):
        read_logs(["y.csv", "u.csv"], COLUMNS)
    write("u.csv", "u", [1, 1, 2, 2, 1])
    with pytest.raises(qddc.InputError, match=r"u\.csv: files are joined by their times"):
        read_logs(["y.csv", "u.csv"], COLUMNS)
