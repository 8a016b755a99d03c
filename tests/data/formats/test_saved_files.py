"""Logs as LabVIEW, Simulink, Excel and Home Assistant save them."""

import struct
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

import qddc_hil as qddc
from qddc_hil.data.logs.series import readings_of
from qddc_hil.data.reading.readers import read_logs

TIME = 0.5 * np.arange(12)
Y = 20 + np.arange(12.0) ** 2
U = np.repeat([10.0, 70.0, 40.0], 4)
ROWS = np.column_stack([TIME, Y, U]).tolist()


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check(path, states="y", inputs="u", **reading):
    (log,) = read_logs(path, {"states": states, "inputs": inputs, **reading}).logs
    assert log.time - log.time[0] == pytest.approx(TIME)
    assert (readings_of(log)[:, 0].tolist(), log.u[:, 0].tolist()) == (Y.tolist(), U.tolist())


@pytest.mark.parametrize(
    "stamp",
    [
        lambda t: f"{1.7e9 + t:.3f}s",
        lambda t: f"{1000 * t:g} ms",
        lambda t: f"{t:g} sec".replace(".", ","),
    ],
)
def test_a_time_may_carry_its_unit(stamp):
    Path("log").write_text("time;y;u\n" + "".join(f"{stamp(t)};{y};{u}\n" for t, y, u in ROWS))
    check("log")


@pytest.mark.parametrize("x_values", [True, False])
@pytest.mark.parametrize("x_runs_on", [True, False])
def test_the_segments_of_labview_are_one_log(x_values, x_runs_on):
    lines = ["LabVIEW Measurement\t", "Date\t2024/03/01", "***End_of_Header***\t"]
    for first in (0, 4, 8):
        x0, clock = (TIME[first], 0) if x_runs_on else (0, TIME[first])
        lines += ["\t", "Channels\t2\t\t", "Samples\t4\t4\t", "Date\t2024/03/01\t2024/03/01\t"]
        lines += [f"Time\t10:00:0{clock}\t10:00:0{clock}\t", f"X0\t{x0}\t{x0}\t"]
        lines += ["Delta_X\t0.5\t0.5\t", "***End_of_Header***\t\t\t", "X_Value\ty\tu\tComment"]
        for k, (_, y, u) in enumerate(ROWS[first : first + 4]):
            lines.append(f"{x0 + 0.5 * k if x_values else ''}\t{y}\t{u}")
    Path("log").write_text("\n".join(lines) + "\n")
    check("log")
    with pytest.raises(qddc.InputError, match="outputs='y', inputs='u'"):
        qddc.tune("log")


def test_a_column_of_bytes_is_skipped():
    ids = pa.array([bytes([200 + k] * 16) for k in range(12)], pa.binary(16))
    pq.write_table(pa.table({"id": ids, "time": TIME, "y": Y, "u": U}), "log")
    check("log")


@pytest.mark.parametrize(("labels", "names"), [(("y", "<u>"), "y u"), (("", ""), "scope1 scope2")])
def test_simulinks_structure_with_time(labels, names):
    signals = np.empty((1, 2), [("values", "O"), ("dimensions", "O"), ("label", "O")])
    signals[0] = [(Y[:, None], 1, labels[0]), (U[:, None], 1, labels[1])]
    savemat("log.mat", {"scope": {"time": TIME[:, None], "signals": signals}})
    check("log.mat", *names.split())


def test_a_matlab_file_that_crashes_its_reader_is_an_error():
    savemat("log.mat", {"y": Y, "u": U})
    content = Path("log.mat").read_bytes()
    tag = struct.pack("<2I", 9, Y.nbytes)  # the type and the size of the numbers
    for kind in (0, 8, 200):
        Path("log.mat").write_bytes(content.replace(tag, bytes([kind]) + tag[1:], 1))
        with pytest.raises(qddc.InputError, match=r"log\.mat is damaged"):
            qddc.read_data("log.mat", states="y", inputs="u")


def workbook():
    book = openpyxl.Workbook()
    for row in [["time", "y", "u"], *ROWS]:
        book.active.append(row)
    return book


def test_a_hidden_copy_of_the_sheet_is_passed_over():
    book = workbook()
    old = book.copy_worksheet(book.active)
    old["B3"], old.sheet_state = 0, "hidden"
    book.save("log.xlsx")
    check("log.xlsx")


def test_a_merged_cell_holds_for_all_its_rows():
    book = workbook()
    for top in (2, 6, 10):
        book.active.merge_cells(f"C{top}:C{top + 3}")
    book.save("log.xlsx")
    check("log.xlsx")


def test_formulas_with_no_saved_values_are_named_if_they_are_used():
    book = workbook()
    for row in range(3, 14):
        book.active[f"A{row}"] = f"=A{row - 1}+0.5"
    book.save("log.xlsx")
    with pytest.raises(qddc.InputError, match="formulas from cell A3 down have no saved values"):
        check("log.xlsx")
    check("log.xlsx", time="none", dt=0.5)


def test_home_assistants_hourly_means_are_left_out():
    start = datetime(2024, 3, 1)

    def row(name, value, seconds):
        return f"{name},{value},{(start + timedelta(seconds=seconds)).isoformat()}Z\n"

    text = "entity_id,state,last_changed\n"
    for name, values in (("sensor.y", Y), ("sensor.u", U)):
        text += "".join(row(name, 31.4159 + hour, 3600 * hour) for hour in range(-5, 0))
        changes = np.flatnonzero(np.diff(values, prepend=0))
        text += "".join(row(name, values[k], 0.116 + TIME[k]) for k in changes)
    Path("log").write_text(text)
    check("log", "sensor.y", "sensor.u")
    notes = read_logs("log", {"states": "sensor.y", "inputs": "sensor.u"}).notes
    assert "first 5 rows of sensor.y" in notes[0] and "hourly means" in notes[0]
