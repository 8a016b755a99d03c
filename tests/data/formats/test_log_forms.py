"""Logs as devices, terminals and other programs write them give the samples of a plain table."""

import json
import re
import struct
import sys
from datetime import datetime, timedelta

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from qddc_hil.data.logs.log import Log
from qddc_hil.data.reading.readers import read_data
from qddc_hil.errors import InputError

TIME = np.arange(12) * 0.5
Y = np.array([20.5, 21.25, 2, -3.5, 24, 25.75, 26, 26, 25.5, 3, 24.25, 23])
U = np.array([1, 1, 3, 0, 0, 1, 1, 0, 2, 2, 0, 1.0])
STAMPS = [datetime(2024, 3, 24, 23, 59, 58) + timedelta(seconds=time) for time in TIME]
EXPECTED = Log.from_readings(Y, U, resolution=0.25).transitions().digest
NAMED = {"states": "y", "inputs": "u", "resolution": 0.25}
NUMBERED = {"states": [2], "inputs": [3], "time": "1"}
RECORDS = [{"time": t, "y": y, "u": u} for t, y, u in zip(TIME, Y, U, strict=True)]


def lines(form):
    return "".join(
        form.format(t=t, ms=1000 * t, y=y, u=u, at=at, clock=f"{at:%H:%M:%S.%f}"[:-3]) + "\n"
        for t, y, u, at in zip(TIME, Y, U, STAMPS, strict=True)
    )


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "log.txt").write_text(text, "utf-8")
        return read_data(tmp_path / "log.txt", **NAMED | options)

    return write_and_read


LABVIEW = "LabVIEW Measurement\t\nDelta_X\t{0}\t{0}\n***End_of_Header***\nX_Value\ty\tu\tComment\n"
FORMS = {
    "no header": (lines("{t:g} {y:g} {u:g}"), NUMBERED),
    "no header, a banner": ("boot 2 3\nready\n" + lines("{t},{y},{u}"), NUMBERED),
    "no header, decimal commas": (lines("{t} {y} {u}").replace(".", ","), NUMBERED),
    "no header, dates": (lines("{at:%F %T.%f};{y};{u}"), NUMBERED | {"time": None}),
    "numbers under names": ("time,a,b\n" + lines("{t},{y},{u}"), NUMBERED | {"time": None}),
    "numbers as names": ("time,3,2\n" + lines("{t},{y},{u}"), {"states": "3", "inputs": "2"}),
    "pandas' numbers": ("0,1,2\n" + lines("{t},{y},{u}"), NUMBERED),
    "labels": ("Logging y and u\nversion: 3\n" + lines("y:{y},u:{u}"), {"dt": 0.5}),
    "labels with units": (lines("t: {ms} ms  y: {y} °C  Set point: 3 C u = {u}%"), {}),
    "a label on each line": (lines(">time:{t}\n>y:{y}\n>u:{u}"), {}),
    "monitor": ("23:59:58.000 -> y,u\n" + lines("{clock} -> {y},{u}"), {}),
    "monitor, no header": (lines("{clock} > {y} {u}"), {"states": "1", "inputs": "2"}),
    "coloured labels": (lines("[{at:%F %T.%f}] \x1b[32my={y}\tu={u}\x1b[0m"), {}),
    "json lines": ("boot\n" + "\n".join(map(json.dumps, RECORDS)), {}),
    "json, nested": (lines('{clock} -> {{"rig": {{"y": "{y}", "u": {u}}}}}'), {}),
    "json array": (json.dumps(RECORDS), {}),
    "json in an object": (json.dumps({"rig": 1, "data": RECORDS}, indent=1), {}),
    "json columns": (json.dumps({"time": list(TIME), "y": list(Y), "u": list(U)}), {}),
    "long": ("time,name,value\n" + lines("{t},u,{u}\n{t},mode,heat\n{t},y,{y}"), {}),
    "long, other spellings": ("Time,Entity ID,State,\n" + lines("{t},u,{u},\n{t},y,{y},"), {}),
    "home assistant": (
        "entity_id,state,last_changed\n" + lines("y,{y},{at:%FT%T.%fZ}") + lines("u,{u},{at}"),
        {},
    ),
    "labview": (LABVIEW.format(1) + lines("{t}\t{y}\t{u}"), {}),
    "labview, no x": (LABVIEW.format("0,5") + lines("\t{y}\t{u}").replace(".", ","), {}),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_samples(read, name):
    text, options = FORMS[name]
    data = read(text, **options)
    assert (data.digest, data.dt) == (EXPECTED, 0.5)


REFUSED = {
    "a column has no name": "time,y\n" + lines("{t},{y},{u}"),
    "line 13 gives y as 70 F": lines("y:{y} C,u:{u}") + "y:70 F,u:1\n",
    "no column 'u'; the columns are 'y', 'pwm'": lines("y:{y},pwm:{u}"),
    "line 14, column 'y': 'hot'": "\n" + lines('{{"y": {y}, "u": {u}}}') + '{"y": "hot", "u": 1}',
    "are in its rows": "time,what,how much\n" + lines("{t},y,{y}\n{t},u,{u}"),
    "both 'on' and 3": "y,u\n" + lines("{y},{u}") + "1,on\n",
    "two values at one time": "time,name,value\n" + lines("{t},y,{y}\n{t},y,7\n{t},u,{u}"),
    "line 2, 'u': 'heat' is not": "time,name,value\n" + lines("{t},u,heat\n{t},y,{y}"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_log_names_the_cause(read, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read(REFUSED[cause])


@pytest.mark.parametrize("damage", ["rebooting", "y:1.5 C,u:", "y:1 C,u:2 V y:1 C,u:2 V", "y:2"])
def test_a_damaged_line_joins_nothing(read, damage):
    rows = lines("y:{y} C,u:{u} V").splitlines()
    data = read("\n".join([*rows[:5], damage, *rows[6:]]))
    assert 6 not in data.numbers[:, 0]
    assert (np.diff(data.numbers) == 1).all()


def test_a_damaged_record_is_noted(read):
    data = read(lines('{{"time": {t}, "y": {y}, "u": {u}}}').replace('"y": 24.0,', '"y" 2'))
    assert (len(data), data.notes[0]) == (9, "skipped 1 line with no sample, from line 5")


def test_switch_words_are_one_and_zero(read):
    data = read("y,u\n1,ON\n2,off\n3,True\n4,false\n5,1\n")
    assert data.u[:, 0].tolist() == [1, 0, 1, 0]
    assert "duty cycle" in data.notes[0]


def save_matlab_7_3(path, columns):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, column in columns.items():
            file[f"run/{name}"] = column[None, :]
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def matlab_object():
    """An opaque variable, as MATLAB stores a table: flags, three names, and an empty matrix."""
    body = struct.pack("<4I", 6, 8, 17, 0)
    body += b"".join(struct.pack("<2H4s", 1, 4, name) for name in (b"data", b"MCOS", b"tabl"))
    body += struct.pack("<2I", 14, 0)
    return struct.pack("<2I", 14, len(body)) + body


@pytest.fixture
def binary_files(tmp_path):
    columns = {"time": TIME, "y": Y, "u": U}
    frame = pd.DataFrame(columns)
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"note": ["rig 3"]}).to_excel(book, sheet_name="About")
        frame.assign(time=STAMPS).to_excel(book, startrow=2, startcol=1, index=False)
    frame.to_parquet(tmp_path / "log.parquet")
    dated = frame[["y", "u"]].set_index(pd.DatetimeIndex(STAMPS, tz="UTC"))
    dated.to_parquet(tmp_path / "dated.parquet")
    frame.assign(time=pd.to_timedelta(TIME, "s")).to_parquet(tmp_path / "elapsed.parquet")
    frame.melt("time").to_parquet(tmp_path / "long.parquet")
    save_matlab_7_3(tmp_path / "log.mat", columns)
    savemat(tmp_path / "4.mat", columns, format="4")
    savemat(tmp_path / "5.mat", columns)
    content = (tmp_path / "5.mat").read_bytes()
    (tmp_path / "banner.mat").write_bytes(b"Another writer".ljust(116) + content[116:])
    (tmp_path / "object.mat").write_bytes(content + matlab_object())
    return tmp_path


def test_workbooks_parquet_and_every_matlab_version(binary_files):
    for path in binary_files.iterdir():
        data = read_data(path, **NAMED)
        assert (data.digest, data.dt) == (EXPECTED, 0.5), path.name


def test_a_missing_library_names_the_extra(binary_files, monkeypatch):
    for module, suffix in (("openpyxl", "xlsx"), ("pyarrow", "parquet"), ("h5py", "mat")):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=rf"{module}.*qddc-hil\[files\]"):
            read_data(binary_files / f"log.{suffix}", **NAMED)
