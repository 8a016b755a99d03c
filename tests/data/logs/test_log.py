"""A log yields only samples that really follow one another."""

import numpy as np
import pytest

from qddc_hil.data.logs.log import Log, combine
from qddc_hil.errors import InputError


def counting(time=None, u=None, x=None, rows=10, **options):
    """A log whose reading is its row's number, so that a transition shows which rows it joins."""
    count = np.arange(len(next((a for a in (time, u, x) if a is not None), range(rows))))
    x, u = (count if given is None else given for given in (x, u))
    return Log.from_readings(x, u, resolution=0, time=time, **options)


def joined(data):
    return list(zip(data.x[:, 0].tolist(), data.lo[:, 0].tolist(), strict=True))


def test_a_reading_is_an_interval_of_its_resolution():
    data = Log.from_readings([[1, 5], [2, 7]], [3, 4], resolution=[0.5, 2]).transitions()
    found = [array.tolist() for array in (data.x, data.radius, data.u, data.lo, data.hi)]
    assert found == [[[1, 5]], [[0.25, 1]], [[3]], [[1.75, 6]], [[2.25, 8]]]
    assert [sensor.radius for sensor in data.sensors] == [0.25, 1]


@pytest.mark.parametrize("jump", [4, 60, 2, 1.5, -7], ids=str)
def test_a_gap_a_repeat_or_a_step_back_splits_the_log(jump):
    data = counting(time=[0, 1, 2, jump, jump + 1, jump + 2]).transitions()
    assert joined(data) == [(0, 1), (1, 2), (3, 4), (4, 5)]
    assert data.dt == 1
    assert "4 of 5 steps are used: 1 cross a gap" in data.notes[0]


def test_a_missing_cell_splits_the_log():
    holed = [0, 1, np.nan, 3, 4]
    assert joined(counting(x=holed).transitions()) == [(0, 1), (3, 4)]
    assert joined(counting(time=holed).transitions()) == [(0, 1), (3, 4)]
    assert joined(counting(u=holed).transitions()) == [(0, 1), (1, 2), (3, 4)]


def test_jitter_past_the_tolerance_is_reported_and_left_out():
    log = counting(time=[0, 1, 2.05, 3, 4.3, 5, 6])
    data = log.transitions()
    assert joined(data) == [(0, 1), (1, 2), (2, 3), (5, 6)]
    assert "2 have jitter past the tolerance of 10%, up to 30%" in data.notes[0]
    assert len(log.transitions(jitter=0.35)) == 6


@pytest.mark.parametrize("stride", [1, 2, 3])
@pytest.mark.parametrize("delay", [False, True])
def test_windows_match_a_plain_search(stride, delay):
    rng = np.random.default_rng(stride)
    u = np.repeat(rng.integers(0, 9, 60), rng.integers(1, 7, 60)).astype(float)
    u[rng.integers(0, len(u), 5)] = np.nan
    time = np.cumsum(rng.choice([0.5, 1.0], len(u), p=[0.95, 0.05]))
    lag = stride * delay
    expected = [
        (k, u[k - lag], k + stride)
        for k in range(lag, len(u) - stride)
        if (np.diff(time[k - lag : k + stride + 1]) == 0.5).all()
        and (u[k - lag : k - lag + stride] == u[k - lag]).all()
    ]
    data = counting(time=time, u=u).transitions(stride, delay)
    assert np.hstack([data.x, data.u, data.lo]).tolist() == np.array(expected).tolist()
    assert (data.dt, data.delay) == (0.5 * stride, delay)


def test_a_log_of_what_acted_is_never_shifted():
    log = counting()
    data = Log(log.lo, log.hi, log.u, delay=True).transitions(delay=True)
    assert data.delay
    assert data.digest == log.transitions().digest


def test_logs_combine_without_joining():
    one, other = counting(time=[0, 1, 2]), counting(time=[3, 4], x=[7, 8])
    assert joined(combine([one.transitions(), other.transitions()])) == [(0, 1), (1, 2), (7, 8)]


def test_logs_of_other_periods_or_channels_do_not_combine():
    first = counting(dt=1.0).transitions()
    with pytest.raises(InputError, match=r"different periods, 1 s and 1\.1 s"):
        combine([first, counting(dt=1.1).transitions()])
    with pytest.raises(InputError, match="states speed"):
        combine([first, counting(states=["speed"]).transitions()])
    assert "unknown" in combine([first, counting().transitions()]).notes[0]


@pytest.mark.parametrize(
    ("log", "options", "cause"),
    [
        (counting(), {"stride": 0}, "at least 1"),
        (counting(), {"stride": 2}, "input that changes"),
        (counting(), {"stride": 10**30}, "the log has 10"),
        (counting(), {"jitter": 0.9}, "share of the period"),
        (counting(time=[3, 2, 1]), {}, "oldest row first"),
        (counting(time=[0, 0, 0, 1]), {}, "most time stamps repeat"),
    ],
)
def test_an_unusable_log_says_why(log, options, cause):
    with pytest.raises(InputError, match=cause):
        log.transitions(**options)
