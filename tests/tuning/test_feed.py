"""Ramps and measured disturbances, judged on true ovens."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import qddc_hil as qddc
from benchmarks import feeding
from benchmarks.ovens import Heated, Oven, followed, logged, steps
from qddc_hil.controllers import file
from qddc_hil.data.logs.series import Series
from qddc_hil.synthesis.process.findings import is_switched
from tests.cli.workbench import qddc as command

OVEN = Oven(gain=1.5, lag=70, short=8, dead_time=4, scatter=0.04, load=15, load_delay=5)
MIDDLE = OVEN.holding(50)


def rng(seed=0):
    return np.random.default_rng(seed)


@cache
def fan_log():
    random = rng()
    return logged(OVEN, steps(OVEN, 20, 90, random), random, steps(OVEN, 0, 1, random))


def tune(log, **options):
    return qddc.tune(log, limits=(0, 100), setpoint=MIDDLE, **options)


@cache
def fan_tuning():
    return tune(fan_log(), disturbances=["fan"])


@cache
def plain_log():
    return logged(OVEN, steps(OVEN, 10, 90, rng()), rng())


def beside(log, column):
    return replace(log, u=np.c_[log.u, column], inputs=(*log.inputs, "other"))


@pytest.mark.parametrize("seed", [1, 3, 13])
def test_a_ramp_is_followed_within_the_short_lags_and_as_stated(seed):
    fed, plain = feeding.ramped(seed).values()
    assert fed["most"] < 1.5 < plain["steady"] and fed["past"] < 0.3 and fed["calm"]
    assert fed["stated"] == pytest.approx(1, abs=0.15) == plain["stated"]


def test_the_steepest_ramp_is_what_the_true_oven_does_at_its_limits():
    whole = OVEN.lag + OVEN.short + OVEN.dead_time
    steepest = tune(plain_log()).ramp.steepest[0]
    assert steepest == pytest.approx(OVEN.gain * np.array([-50, 50]) / whole, rel=0.05)


@pytest.mark.parametrize("hold", [2, 7, 60])
def test_jumps_are_not_taken_for_a_ramp(hold):
    fed, plain = (tune(plain_log(), ramps=each).controller for each in (True, False))
    levels = MIDDLE + np.arange(20) * 0.3
    course = [(level, 0) for level in np.repeat(levels, hold * fed.law.stride)]
    one, other = (followed(OVEN, c, 50, course, rng())[1] for c in (fed, plain))
    assert fed.feed.feeds_ramps and plain.feed is None and np.array_equal(one, other)


@pytest.mark.parametrize("times", [1.3, 1.8, 4])
def test_a_ramp_that_is_too_steep_ends_with_little_overshoot(times):
    tuning = tune(plain_log())
    ramp = np.arange(MIDDLE, MIDDLE + 35, times * tuning.ramp.steepest[0, 1])
    course = [(r, 0) for r in np.r_[ramp, np.full(500, MIDDLE + 35)]]
    y, u = followed(OVEN, tuning.controller, 50, course, rng())
    assert u.max() == 100 and y.max() < MIDDLE + 35 * 1.06
    assert y[-100:] == pytest.approx(MIDDLE + 35, abs=0.3)


def test_a_push_that_a_limit_cut_off_is_not_taken_back():
    oven, random = replace(OVEN, load_delay=0), rng()  # so the law leads with a large push
    log = logged(oven, steps(oven, 20, 90, random), random, steps(oven, 0, 1, random))
    c, setpoint = tune(log, disturbances="fan").controller, oven.holding(80)
    course = [(setpoint, float(sample > 50)) for sample in range(500)]
    (y, u), (untold, _) = (followed(oven, c, 80, course, rng(), told) for told in (True, False))
    assert u.max() == 100 and setpoint - y.min() < 0.8 * (setpoint - untold.min())


@pytest.mark.parametrize(("seed", "at_once"), [(0, False), (3, False), (0, True), (5, True)])
def test_a_measured_load_dips_far_less(seed, at_once):
    found = feeding.loaded(seed, at_once)
    assert found["share"] < 0.4 and found["calm"]


def test_a_disturbance_explains_the_log_and_its_figures_are_the_true_ones():
    tuning, log = fan_tuning(), fan_log()
    (fan,) = tuning.disturbances
    assert fan.fed and fan.gain[0] == pytest.approx(-OVEN.gain * OVEN.load, rel=0.03)
    blind = tune(replace(log, u=log.u[:, :1], inputs=("heat",)))
    assert tuning.plant_facts.fit[0] > 0.99 > 0.9 > blind.plant_facts.fit[0]
    course = [(MIDDLE, d) for d in log.u[:, 1] - log.u[0, 1]]
    y, _ = followed(OVEN, tuning.controller, 50, course, rng())
    assert np.abs(y - MIDDLE).max() == pytest.approx(fan.unmeasured[0], rel=0.2)


def test_a_second_sensor_on_the_plant_is_left_out():
    log = plain_log()
    sooner = logged(replace(OVEN, short=1, dead_time=0), log.u[:, 0], rng(1)).lo[:, 0]
    tuning = tune(beside(log, sooner), disturbances="other")
    assert not any(tuning.controller.feed.fed) and not tuning.disturbances
    assert "other follows heat" in tuning.controller.warnings[0]
    assert tuning.plant_facts.gain[0, 0] == pytest.approx(OVEN.gain, rel=0.02)


def test_a_fan_that_a_thermostat_switches_is_not_fed_forward():
    u, fan = steps(OVEN, 30, 80, rng()), [0.0]
    plant = Heated(OVEN, u[0], 0, rng())
    for power in u:
        fan.append(float(plant.y > MIDDLE + 1 - 4 * fan[-1]))
        plant.apply(power, fan[-1])
    tuning = tune(logged(OVEN, u, rng(), np.array(fan[1:])), disturbances="fan")
    assert not any(tuning.controller.feed.fed)


@pytest.mark.parametrize("column", ["still", "unrelated"])
def test_a_column_that_shows_no_effect_is_taken_and_does_nothing(column):
    log = plain_log()
    values = np.ones(len(log)) if column == "still" else steps(OVEN, 0, 5, rng(9))
    c = tune(beside(log, values), disturbances="other").controller
    assert not any(c.feed.fed) and not c.feed.steady.any()
    assert ("never moves" in "".join(c.warnings)) == (column == "still")
    told, untold = c.start(MIDDLE, 50, measured=1), c.start(MIDDLE, 50)
    assert all(told(MIDDLE, measured=d) == untold(MIDDLE) for d in range(20))


def test_measured_must_be_given_where_it_is_fed_and_only_there():
    fed, plain = fan_tuning().controller, tune(plain_log()).controller
    with pytest.raises(qddc.InputError, match="feeds fan forward"):
        fed.start(MIDDLE, 50)
    with pytest.raises(qddc.InputError, match="feeds fan forward"):
        fed.start(MIDDLE, 50, measured=0)(MIDDLE, MIDDLE)
    with pytest.raises(qddc.InputError, match="no disturbances"):
        plain.start(MIDDLE, 50, measured=0)


def test_a_failed_gauge_moves_the_input_by_no_more_than_a_wide_disturbance():
    c, ends = fan_tuning().controller, {}
    for reading in (np.nan, 1e9):
        law = c.start(MIDDLE, 50, measured=0.5)
        ends[reading] = [law(MIDDLE, MIDDLE, measured=reading)[0] for _ in range(300)][-1]
    assert ends[np.nan] == 50 < ends[1e9] < 50 + 1.6 * OVEN.load


def test_the_file_keeps_the_feed_and_is_proven_again(tmp_path):
    c = fan_tuning().controller
    qddc.save_controller(c, tmp_path / "c.json")
    again = qddc.verify(qddc.load_controller(tmp_path / "c.json"), fan_log())
    assert file.controller_to_json(again) == file.controller_to_json(c)
    course = [(MIDDLE + k / 20, k > 40) for k in range(100)]
    one, other = (followed(OVEN, each, 50, course, rng(), True)[1] for each in (c, again))
    assert np.array_equal(one, other)
    with pytest.raises(qddc.InputError, match="'fan' is not among"):
        qddc.verify(c, plain_log())


def test_a_feed_that_would_never_die_away_is_no_controller():
    fields = file.controller_to_json(fan_tuning().controller)
    fields["feed"]["shares"][0][1] = -0.1
    with pytest.raises(qddc.InputError, match="shares"):
        file.claimed_controller(fields)


def test_the_command_names_a_column_and_verify_remembers_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = fan_log()
    rows = np.c_[np.arange(len(log)), log.u[:, 1], log.lo[:, 0] + 0.05, log.u[:, 0]]
    np.savetxt("oven.csv", rows, "%.6g", ",", header="time,fan,y,u", comments="")
    line = "tune oven.csv --outputs y --inputs u --limits 0:100 --disturbances"
    result = command(f"{line} fan")
    (fan,) = result["disturbances"]
    assert (fan["name"], fan["fed"]) == ("fan", True) and fan["error"] < fan["unmeasured"]
    assert 0 < result["ramp"]["lag"][0] < OVEN.short + OVEN.dead_time
    assert "if it were not measured" in (tmp_path / "oven.html").read_text("utf-8")
    assert command("verify oven.controller.json oven.csv")["exit"] == 0
    twice = command(f"{line} u")
    assert twice["exit"] == 2 and "named twice" in str(twice)


def test_a_disturbance_that_only_partly_follows_the_input_is_left_out():
    log = plain_log()
    warmed = logged(replace(OVEN, lag=3, short=1, dead_time=0, gain=0.2), log.u[:, 0], rng(1))
    tuning = tune(beside(log, warmed.lo[:, 0] + steps(OVEN, -40, 40, rng(2))), disturbances="other")
    assert not tuning.disturbances and "other follows heat" in tuning.controller.warnings[0]


@pytest.mark.parametrize(("rows", "value"), [(np.s_[500], -9999), (np.s_[1::2], np.nan)])
def test_a_wild_or_sparse_disturbance_is_held(rows, value):
    u = fan_log().u.copy()
    u[rows, 1] = value
    (fan,) = tune(replace(fan_log(), u=u), disturbances="fan").disturbances
    assert fan.fed and fan.gain[0] == pytest.approx(-OVEN.load * OVEN.gain, rel=0.05)


def test_a_short_ramp_behind_a_long_dead_time_does_not_overshoot():
    pipe = replace(OVEN, lag=10, short=1, dead_time=25)
    c = tune(logged(pipe, np.repeat(rng().uniform(10, 90, 30), 50), rng())).controller
    ramp = [(MIDDLE + 10 * min(k / 24, 1), 0) for k in range(400)]
    y, _ = followed(pipe, c, 50, ramp, rng())
    assert y.max() < MIDDLE + 11 and y[-1] == pytest.approx(MIDDLE + 10, abs=0.3)


def test_a_fan_that_comes_on_at_one_reading_by_chance_is_no_thermostat():
    y = np.tile(np.r_[0:100, 100:0:-1], 6) * 1.0
    fan = np.zeros(len(y))
    for start in (50, 450, 850):
        fan[start : start + 100] = 1
    log = qddc.Log.from_readings(y, np.c_[y, fan], resolution=0.1, dt=1)
    series = Series.of([replace(log, disturbances=log.inputs[1:])], late=False, bridge=True)
    assert not is_switched(series, 0)
    every_time = np.append(y >= 50, np.nan)[:, None]
    assert is_switched(replace(series, measured=every_time), 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_fan_that_takes_more_from_a_hotter_part_is_fed_by_its_mean_effect(seed):
    random, body, y = rng(seed), [180.0], [180.0]
    u = np.repeat(random.uniform(30, 80, 60), 60)
    fan = np.repeat(random.integers(3, size=18), 200) / 2
    for power, blowing in zip(u, fan, strict=True):
        body.append(body[-1] + (4 * power - (1 + blowing / 2) * body[-1]) / 120)
        y.append(y[-1] + (body[-2] - y[-1]) / 6)
    readings = (20 + np.array(y[:-1]) + random.normal(0, 0.05, len(u))).round(1)
    log = qddc.Log.from_readings(readings, np.c_[u, fan], resolution=0.1, dt=0.5)
    (measured,) = qddc.tune(log, limits=(0, 100), disturbances=log.inputs[1]).disturbances
    assert measured.fed and measured.gain[0] == pytest.approx(-np.mean(y) / 2.5, rel=0.3)
