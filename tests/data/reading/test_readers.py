"""However a log was saved, it gives the clean result or a message that names the cause."""

import gzip
import json
import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from qddc_hil.data.channels.sensors import EdgeSensor, UniformSensor
from qddc_hil.data.formats.stored import save_log, save_transitions
from qddc_hil.data.logs.log import Log
from qddc_hil.data.reading.readers import read_data, read_with_defaults
from qddc_hil.data.tables import text_table
from qddc_hil.data.tables.text import MAX_BYTES, read_text
from qddc_hil.errors import InputError
from qddc_hil.options import worded_for

TIME = np.arange(8) * 0.5
X = np.array([[1.5, -2], [1234.25, 0.5], [3, 0.125], [-4.75, 7]] * 2) + np.arange(8)[:, None]
U = np.array([0.25, -1, 2, 3.5, 0, 1, -2, 4])
ROWS = [",".join(f"{value:g}" for value in row) for row in np.c_[TIME, X, U]]
BODY = "\n".join(ROWS) + "\n"
CLEAN = "time,angle,débit,volts\n" + BODY
OPTIONS = {"states": ["angle", "débit"], "inputs": ["volts"], "resolution": 0.25}
EXPECTED = Log.from_readings(X, U, resolution=0.25).transitions()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
TABLE = "x1,u1,lo1,hi1\n1,2,-inf,3\n4,5,6,inf\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, base=OPTIONS, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, **base | options)

    return write_and_read


def stamped(form, start=datetime(2024, 3, 24, 23, 59, 58), header="time"):
    stamps = [(start + timedelta(seconds=time)).strftime(form) for time in TIME]
    rows = [f"{stamp},{row.partition(',')[2]}\n" for stamp, row in zip(stamps, ROWS, strict=True)]
    return f"{header},angle,débit,volts\n" + "".join(rows)


def timed(header, times):
    rows = [f"{time},{row.partition(',')[2]}\n" for time, row in zip(times, ROWS, strict=True)]
    return f"{header},angle,débit,volts\n" + "".join(rows)


SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",", "    "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "decimal commas": GERMAN,
    "grouped digits": GERMAN.replace("1235,25", "1.235,25").replace("1239,", "1\u202f239,"),
    "quoted grouped digits": CLEAN.replace("1235.25", '"1,235.25"'),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "trailing separator": GERMAN.replace("\n", ";\n"),
    "typeset minus": CLEAN.replace("-", "−"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "double spaced": CLEAN.replace("\n", "\n\n"),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "title with numbers": "sep=,\nRun 7 of the angle rig\n1,2,3,4\n\n" + CLEAN,
    "list of channels": "channels,all,time,angle,débit,volts\n" + CLEAN,
    "unit row": "time,angle,débit,volts\ns,°,l/s,V\n" + BODY,
    "long names above": "Clock,Arm,Flow,Drive\ns,°,l/s,V\nt,angle,débit,volts\n" + BODY,
    "units in names": "Time [s],Angle (°),DÉBIT [l/s],Volts\n" + BODY,
    "savetxt": "# time,angle,débit,volts\n" + BODY.replace(",", " "),
    "comments": CLEAN.replace(ROWS[3], f"# it's \"odd\n#9,9,9,9\n{ROWS[3]}"),
    "row numbers": ",time,angle,débit,volts\n" + "".join(f"{k},{r}\n" for k, r in enumerate(ROWS)),
    "remarks": CLEAN.replace("volts", "volts,note").replace(ROWS[2], ROWS[2] + ',"a,\nb"'),
    "milliseconds": timed("time_ms", TIME * 1000),
    "unix milliseconds": timed("timestamp", TIME * 1000 + 1.7e12),
    "spreadsheet days": timed("date", TIME / 86400 + 45_000),
    "iso": stamped("%Y-%m-%dT%H:%M:%S.%f+01:00"),
    "day first": stamped("%d/%m/%Y %H:%M:%S.%f"),
    "month first": stamped("%m/%d/%y %I:%M:%S.%f %p", datetime(2024, 3, 24, 11, 59, 58)),
    "dotted": stamped("%d.%m.%Y %H:%M:%S.%f", datetime(2024, 3, 4, 23, 59, 58)),
    "month names": stamped("%a %d %b %Y %H:%M:%S.%f"),
    "date and clock": stamped("%Y-%m-%d,%H:%M:%S.%f", header="Date,Time"),
    "minutes and seconds": stamped("%M:%S.%f", datetime(2024, 1, 1, 0, 4, 58), "when"),
}


@pytest.mark.parametrize("name", SAME)
def test_every_form_gives_the_same_samples(read, name):
    data = read(SAME[name])
    assert data.digest == EXPECTED.digest
    assert data.dt == pytest.approx(0.5, rel=1e-5)
    assert (data.states, data.inputs) == (("angle", "débit"), ("volts",))


SPLIT = {
    "empty cell": "1.5,,10,3.5",
    "not available": "1.5,N/A,10,3.5",
    "spreadsheet error": "1.5,#DIV/0!,10,3.5",
    "infinite": "1.5,inf,10,3.5",
    "cut short": "1.5,-1.7",
    "message": "sensor timeout",
    "repeated header": "time,angle,débit,volts",
    "comment": "# lost",
}


@pytest.mark.parametrize("name", SPLIT)
@pytest.mark.parametrize("time", [None, "none"])
def test_a_damaged_row_joins_nothing_and_is_reported(read, name, time):
    data = read(CLEAN.replace(ROWS[3], SPLIT[name]), time=time)
    assert data.x.tolist() == X[[0, 1, 4, 5, 6]].tolist()
    assert "steps are used" in data.notes[-1]


REFUSED = {
    "it is empty": "",
    "no rows of numbers": "time,angle,débit,volts\n",
    "no header row": BODY,
    "no column 'volts'; the columns are 'time', 'angle', 'débit', 'amps'": CLEAN.replace(
        "volts", "amps"
    ),
    "columns 1 and 2 are all called 'angle'": CLEAN.replace("time", "angle"),
    "line 5, column 'angle': '3 deg' is not a number": CLEAN.replace("-1.75", "3 deg"),
    "decimal commas need another separator": CLEAN.replace(".", ","),
    "line 4 opens a quotation": CLEAN.replace(ROWS[2], '"' + ROWS[2]),
    "line 10 moves 'angle'": CLEAN + "time,débit,angle,volts\n" + BODY,
    "the header has 5 names": CLEAN.replace(",", " ").replace("time", "the time"),
    "'volts' holds no numbers": re.sub(r"[-\d.]+\n", "\n", CLEAN),
    "'Mean' is not a date": stamped("%H:%M:%S.%f") + "Mean,1,2,3\n",
    "oldest row first": timed("time", -TIME),
    "line 2 holds a NUL": CLEAN.replace("1.5", "\0", 1),
    "it is JSON": '{"A": [[1]]}',
    "is compressed": gzip.compress(CLEAN.encode()),
    "is damaged": b"PK\x03\x04 and no more",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_file_names_itself_and_the_cause(read, cause):
    with pytest.raises(InputError, match=f"log.csv.*{re.escape(cause)}"):
        read(REFUSED[cause])


def test_what_is_ambiguous_takes_an_option(read):
    grouped = "angle;débit;volts\n1,250;2;3\n4;5;6\n"
    with pytest.raises(InputError, match=r"may be 1\.25 or 1250; say which with `decimal`"):
        read(grouped)
    assert [read(grouped, decimal=mark).x[0, 0] for mark in ",."] == [1.25, 1250]

    dated = stamped("%d/%m/%Y %H:%M:%S.%f", datetime(2024, 3, 4, 23, 59, 58))
    with pytest.raises(InputError, match="`date_order`"):
        read(dated)
    assert [len(read(dated, date_order=order)) for order in ("dmy", "mdy")] == [7, 6]

    russian = CLEAN.replace("débit", "поток").encode("cp1251")
    assert read(russian, states=["angle", "поток"], encoding="cp1251").digest == EXPECTED.digest


def test_a_temperature_called_t_is_not_the_time(read):
    data = read("t,T (°C),débit,volts\n" + BODY, states=["T", "débit"])
    assert (data.digest, data.dt) == (EXPECTED.digest, 0.5)


def test_a_count_shows_gaps_but_no_period(read):
    counted = timed("tick", [0, 1, 2, 3, 5, 6, 7, 8])
    assert (len(read(counted)), read(counted).dt, read(counted, dt=0.1).dt) == (6, None, 0.1)


def test_a_missing_resolution_or_time_column_is_said(read):
    notes = " ".join(read(timed("other", [1] * 8), resolution=None).notes)
    assert "taken as exact" in notes
    assert "no time column" in notes


def test_the_reading_options_are_json_and_read_the_same_again(read, tmp_path):
    data = read(CLEAN, resolution=np.array([1, 2]), saturation=(-np.inf, 1000), delay=True)
    again = read_data(tmp_path / "log.csv", **json.loads(json.dumps(data.reading, allow_nan=False)))
    assert np.isinf(data.hi).any()
    assert (again.digest, again.sensors, again.delay) == (data.digest, data.sensors, True)


def test_files_combine_without_joining(tmp_path):
    header = CLEAN.partition("\n")[0]
    for name, rows in (("a", ROWS[:4]), ("b", ROWS[4:])):
        (tmp_path / name).write_text("\n".join([header, *rows]), "utf-8")
    data = read_data([tmp_path / "a", tmp_path / "b"], **OPTIONS)
    assert data.x.tolist() == X[[0, 1, 2, 4, 5, 6]].tolist()


def test_a_clean_file_is_not_parsed_cell_by_cell(read, monkeypatch):
    monkeypatch.setattr(text_table.TextTable, "_records", None)
    assert read(CLEAN).digest == read(GERMAN).digest == EXPECTED.digest


def test_npz_and_mat_logs(tmp_path):
    named = {"time": TIME, "angle": X[:, 0], "flow": X[:, 1], "volts": U, "gain": 3.0}
    np.savez(tmp_path / "columns.npz", **named, pickled=np.array([{}]))
    savemat(tmp_path / "columns.mat", named)
    savemat(tmp_path / "columns in a structure.mat", {"run": named}, do_compression=True)
    np.savez(tmp_path / "matrix.npz", t=TIME, x=X.T, u=U)
    savemat(tmp_path / "matrix.mat", {"t": TIME, "x": X, "u": U})
    for path in tmp_path.iterdir():
        states, inputs = ("x", "u") if "matrix" in path.name else ("angle,flow", "volts")
        data = read_data(path, states=states, inputs=inputs, resolution=0.25)
        assert (data.digest, data.dt) == (EXPECTED.digest, 0.5), path.name
    with pytest.raises(InputError, match="pickled has shape"):
        read_data(tmp_path / "columns.npz", states=["angle"], inputs=["pickled"])


def test_transition_tables(read, tmp_path):
    data = read(TABLE, {})
    assert np.hstack([data.x, data.u, data.lo, data.hi]).tolist() == [
        [1, 2, -np.inf, 3],
        [4, 5, 6, np.inf],
    ]
    assert read("HI1;LO1;U1;X1\n3;-Inf;2;1\n∞;6;5;4\n7;7;;7", {}).digest == data.digest
    np.savez(tmp_path / "table.npz", x=data.x, u=data.u, lo=data.lo, hi=data.hi)
    assert read_data(tmp_path / "table.npz").digest == data.digest


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (CLEAN, {}, "`states` and `inputs`"),
        ("x1,u1,u3,lo1,hi1\n1,2,3,4,5", {}, "no column u2"),
        ("x1,x2,u1,lo1,hi1\n1,2,3,4,5", {}, "no column lo2"),
        ("x1,u1,lo1,hi1\n1,2,4,3", {}, "empty interval"),
        (TABLE, {"stride": 2}, "no stride"),
        (TABLE, {"resolution": 0.1}, "resolution=.* applies to a time log"),
        (CLEAN, {"states": ["angle"]}, "both its states and its inputs"),
        (CLEAN, OPTIONS | {"inputs": ["angle"]}, "named twice"),
        (CLEAN, OPTIONS | {"encoding": "klingon"}, "not a known text encoding"),
        (CLEAN, OPTIONS | {"stride": "2"}, "stride cannot be"),
    ],
)
def test_options_that_do_not_fit_the_file_are_refused(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, options)


def test_sizes_past_the_limits_are_refused(read, tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MB"):
        read_data(tmp_path / "huge.csv")
    with pytest.raises(InputError, match="limit of 2000000 rows"):
        read(CLEAN + "1\n" * 2_100_000)


def test_text_in_an_unknown_encoding_is_not_guessed(tmp_path):
    (tmp_path / "a.toml").write_bytes("a = 1\nb = 'é'".encode("cp1252"))
    with pytest.raises(InputError, match="line 2: this is not UTF-8"):
        read_text(tmp_path / "a.toml")


@pytest.fixture
def collected():
    rng = np.random.default_rng(0)
    sensors = (UniformSensor(-1, 1, 10, error=1e-3), EdgeSensor((-0.9, 0.1, 0.9)))
    lo, hi = np.transpose([sensor.read(rng.uniform(-1, 1, 40)) for sensor in sensors], (1, 2, 0))
    lo[7] = np.nan
    u, time = np.repeat(rng.random((10, 1)), 4, axis=0), np.arange(40) / 3
    names = {"states": ("θ, =1+1 (rad)", "a;=b"), "inputs": ('=say "hi"',)}
    return Log(lo, hi, u, time, sensors=sensors, dt=1 / 3, delay=True, **names)


def described(data):
    return data.digest, data.states, data.inputs, data.dt, data.sensors, data.delay, data.reading


@pytest.mark.parametrize("name", ["data.csv", "data.npz"])
def test_our_files_lose_nothing(collected, tmp_path, name):
    path, expected = tmp_path / name, collected.transitions(2)
    save_log(collected, path, stride=2, noise=0.5, offset=True)
    data, defaults = read_with_defaults(path, {})
    assert described(data) == described(expected)
    assert (defaults["noise"].tolist(), defaults["offset"]) == ([0.5, 0.5], True)
    assert read_data(path, stride=1, delay=True).digest == collected.transitions().digest
    save_transitions(expected, path)
    assert described(read_data(path)) == described(expected)
    assert described(read_data(path, **expected.reading)) == described(expected)
    assert [file.name for file in tmp_path.iterdir()] == [name]


def test_our_log_opens_in_pandas_and_holds_no_formula(collected, tmp_path):
    save_log(collected, tmp_path / "log.csv")
    assert pd.read_csv(tmp_path / "log.csv", skiprows=1).shape == (40, 6)
    assert not re.search(r'(^|[,;])"?=', (tmp_path / "log.csv").read_text("utf-8"), re.MULTILINE)


def test_a_newer_version_is_refused(collected, read, tmp_path):
    save_log(collected, tmp_path / "log.csv")
    newer = (tmp_path / "log.csv").read_text("utf-8").replace('"version": 1', '"version": 2')
    with pytest.raises(InputError, match="version 2"):
        read(newer, {})


def test_a_note_says_when_dt_overrides_the_time_column(read):
    data = read(timed("time", range(8)), dt=5)
    assert data.dt == 5
    assert "'time' steps by 1" in data.notes[0]
    assert "the 5 s of `dt`" in data.notes[0]
    assert not read(CLEAN, dt=0.5).notes
    assert not read(timed("sample", range(8)), time="sample", dt=5).notes


def test_a_message_names_the_keyword_in_python_and_the_flag_in_a_command(read):
    with pytest.raises(InputError, match="with `states` and `inputs`"):
        read(CLEAN, {})
    command = worded_for(flags=frozenset({"--states", "--inputs"}))
    with command, pytest.raises(InputError, match="with --states and --inputs"):
        read(CLEAN, {})
