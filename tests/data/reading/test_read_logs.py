"""Time logs as rows: their clock, span, rest, resolution, and rows that were never written."""

import json

import numpy as np
import pytest

from qddc_hil.data.formats.stored import save_log, save_transitions
from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.windows import separate_steps
from qddc_hil.data.reading.readers import read_data, read_logs
from qddc_hil.data.reading.resolution import resolution_of
from qddc_hil.errors import InputError

NAMED = {"states": "y", "inputs": "u"}
READ = NAMED | {"resolution": 0.2}


@pytest.fixture
def saved(tmp_path):
    def save(header, *columns):
        path = tmp_path / "log.csv"
        np.savetxt(path, np.column_stack(columns), "%.10g", ",", header=header, comments="")
        return path

    return save


def slow_plant(pole=0.99):
    """Return time, readings to 0.2, and inputs, every 10 s."""
    u = np.repeat([7.0, 3, 9, 1], 300)
    y = np.full(len(u), 4.0)
    for k in range(len(u) - 1):
        y[k + 1] = pole * y[k] + (1 - pole) * u[k]
    return 10.0 * np.arange(len(u)), (np.round(y / 0.2) * 0.2).round(1), u


def changes(*columns):
    return np.append(True, (np.diff(columns) != 0).any(axis=0))


def middles(log):
    return (log.lo[:, 0] + log.hi[:, 0]) / 2


def test_a_count_is_never_taken_for_seconds(saved):
    path = saved("tick,y,u", [0, 5, 10, 20, 25], range(5), range(5))
    found = read_logs(path, READ)
    assert (found.logs[0].time, found.logs[0].dt) == (None, None)
    assert np.array_equal(found.logs[0].u[:, 0], [0, 1, 2, np.nan, 3, 4], equal_nan=True)
    assert (found.lines[0].tolist(), found.places) == ([2, 3, 4, 4, 5, 6], ("line",))
    (timed,) = read_logs(path, READ | {"dt": 2}).logs
    assert (timed.time.tolist(), timed.dt) == ([0, 2, 4, 8, 10], 2)


def test_our_logs_need_no_options_and_transitions_are_refused(tmp_path):
    log = Log.from_readings(range(4), range(4), resolution=0.1, dt=0.5)
    save_log(log, tmp_path / "log.npz", stride=2)
    found = read_logs([tmp_path / "log.npz", log], {}, guess_resolution=True)
    assert [each.time.tolist() for each in found.logs] == [[0, 0.5, 1, 1.5]] * 2
    assert found.reading == {"stride": 2}
    save_transitions(log.transitions(), tmp_path / "table.csv")
    with pytest.raises(InputError, match="is a table of transitions"):
        read_logs(tmp_path / "table.csv", {})


@pytest.mark.parametrize(
    ("step", "decimals", "expected"),
    [(0.0323, 2, 0.0323), (0.25, 2, 0.25), (0.0625, 1, 0.1), (5, 0, 5), (1e-15, 16, 0)],
)
def test_the_resolution_is_the_lattice_whatever_a_few_glitches_say(step, decimals, expected):
    truth = np.random.default_rng(0).normal(20, 8, 500)
    readings = (np.round(truth / step) * step).round(decimals)
    readings[[5, 50, 90]] = -127, 23.4567, np.nan
    assert resolution_of(readings) == pytest.approx(expected, rel=2e-3)


def test_the_reading_gives_the_same_logs_again(saved):
    time, y, u = slow_plant()
    path = saved("time,y,u", *(column[changes(y, u)] for column in (time, y, u)))
    found = read_logs(path, NAMED | {"span": (None, 5000), "before": 4}, guess_resolution=True)
    assert (found.reading["resolution"], found.reading["change_only"]) == ([0.2], "auto")
    again = read_logs(path, json.loads(json.dumps(found.reading, allow_nan=False)))
    assert np.array_equal(again.logs[0].lo, found.logs[0].lo)


@pytest.mark.parametrize("options", [{}, {"dt": 10}, {"change_only": True, "dt": 10}], ids=str)
def test_a_change_only_log_gives_the_rows_that_were_not_written(saved, options):
    time, y, u = slow_plant()
    path = saved("time,y,u", *(column[changes(y, u)] for column in (time, y, u)))
    (log,) = read_logs(path, READ | options).logs
    rows = np.flatnonzero(changes(y, u))[-1] + 1
    assert np.allclose(np.c_[log.time, middles(log), log.u], np.c_[time, y, u][:rows])
    data = read_data(path, **READ | options, stride=10)
    assert separate_steps(data, np.ones(len(data), dtype=bool)) == (rows - 1) // 10
    assert len(read_logs(path, READ | {"change_only": False}).logs[0]) == changes(y, u).sum()


def test_a_change_only_log_is_not_advised_to_drop_a_period_that_fits(saved):
    time, y, u = slow_plant()
    path = saved("time,y,u", *(column[changes(y, u)] for column in (time, y, u)))
    (note,) = read_logs(path, READ | {"dt": 10}).notes
    assert "read as changes only" in note


@pytest.mark.parametrize("pole", [0.999, 0.99, 0.9])
@pytest.mark.parametrize("kept", [0.05, 0.3, 0.8])
def test_a_log_that_lost_rows_is_not_filled(saved, pole, kept):
    keep = np.random.default_rng(1).random(1200) < kept
    path = saved("time,y,u", *(column[keep] for column in slow_plant(pole)))
    assert len(read_logs(path, READ).logs[0]) == keep.sum()


def test_a_history_holds_each_entity_but_not_through_an_outage(tmp_path):
    time, y, u = slow_plant()
    rows = [f"y,{y[k]},{time[k]}" for k in np.flatnonzero(changes(y))]
    rows += ["y,unavailable,2500", "u,7,0", "u,3,3000.2", "u,9,6005", "u,1,9000"]
    (tmp_path / "log.csv").write_text("\n".join(["entity_id,state,last_changed", *rows]))
    (log,) = read_logs(tmp_path / "log.csv", READ).logs
    unread = np.isnan(middles(log))
    assert unread[250:300].all() and not unread[:250].any() and not unread[310:].any()
    assert np.allclose(middles(log)[~unread], y[: len(log)][~unread])
    u[600] = np.nan  # it changed in the middle of that step
    assert np.array_equal(log.u[:, 0], u[: len(log)], equal_nan=True)


def test_spans_leave_a_stretch_out_and_join_nothing(saved):
    path = saved("time,y,u", 100 + 0.1 * np.arange(10), range(10), range(10))
    data = read_data(path, **READ, span=[(None, 0.3), (0.5, np.inf)])
    assert data.u[:, 0].tolist() == [0, 1, 2, 5, 6, 7, 8]
    assert data.numbers[3].tolist() == [7, 8]
    for options, cause in (
        ({"span": (5, 6)}, "runs from 0 s to 0.9 s"),
        ({"span": (2, 1)}, "must end after"),
        ({"span": (0, 1), "time": "none"}, "give `dt`"),
        ({"span": (0.2, 1), "before": 0}, "span=.* leaves out"),
    ):
        with pytest.raises(InputError, match=cause):
            read_data(path, **READ, **options)


@pytest.mark.parametrize("delay", [False, True])
def test_the_rest_before_a_log_is_one_step(saved, delay):
    path = saved("time,y,u", range(12), range(5, 17), [60] * 12)
    data = read_data(path, **READ, before=10, stride=2, delay=delay)
    assert np.allclose(np.c_[data.x, data.u, data.lo][0], [5, 10, 4.9])
    assert (data.lo < 5).sum() == 1
    (log,) = read_logs(path, READ | {"before": 10}).logs
    assert (log.time[:4].tolist(), log.u[:4, 0].tolist()) == ([-3, -2, -1, 0], [10, 10, 10, 60])


def test_a_late_row_averages_out_in_a_long_stride_and_a_lost_one_does_not():
    def log(extra):
        time = np.cumsum(1 + extra * (np.arange(100) % 15 == 0))
        return Log.from_readings(range(100), np.repeat([0, 1], 50), resolution=0, time=time)

    data = log(0.6).transitions(20)
    assert data.x[:, 0].tolist() == [*range(31), *range(50, 80)]
    with pytest.raises(InputError, match="cross a gap"):
        log(1.0).transitions(20)


def test_an_input_that_changes_within_every_stride_points_to_tune():
    with pytest.raises(InputError, match=r"qddc\.tune"):
        Log.from_readings(range(9), range(9), resolution=0).transitions(2)
    data = Log.from_readings(range(9), [0, 0, 0, 0, 1, 2, 3, 4, 5], resolution=0).transitions(2)
    assert "u1 moves in the log" in data.notes[0]
