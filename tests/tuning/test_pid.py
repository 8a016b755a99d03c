"""The PIDs of a tuning and the verdict on a user's gains, judged on true plants."""

import json
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import qddc_hil as qddc
from benchmarks import given_gains, pid_loops, pid_targets, printers
from benchmarks.firmware_laws import LAWS, law_of
from benchmarks.sensor_rigs import SIX, SensorRig, logged
from qddc_hil.cli.main import execute
from tests.data import firmware_files as made
from tests.support import require_firmware, shared
from tests.tuning.made import MAGNET, OVEN, log_of, magnet_log


@cache
def oven(target=None, pid=None, **options):
    return qddc.tune(
        log_of("oven"), limits=(0, 100), setpoint=65, target=target, pid=pid, **options
    )


def on_true_plant(rig, target, pid, rises=True):
    law = law_of(target, pid, rig.limits, rises)
    response = pid_loops.measured_response(law, rig.limits, rig.setpoint, rises)
    return pid_loops.true_margins(rig, response, pid.period)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("target", [None, *LAWS])
def test_the_printed_gains_have_their_margins_and_start_as_rehearsed(target, seed):
    require_firmware(target)
    found = pid_targets.trial((target, 40 + seed))
    assert found.no_worse and found.near(found.best) and found.arrived
    assert not abs(found.overshoot - found.rehearsed) > 0.03
    assert found.seen_over_expected < 2


def test_gains_near_the_edge_are_never_falsely_called_stable():
    require_firmware("esphome")
    trials = list(filter(None, map(given_gains.trial, range(8))))
    verdicts = {(trial.verdict, trial.stable) for trial in trials}
    assert (True, False) not in verdicts
    assert {(True, True), (False, False)} <= verdicts


def test_an_unstable_plant_is_held_and_a_slow_pid_gets_a_warning():
    for target, rings in (("arduino", False), ("wpilib", True)):
        pid = qddc.tune(magnet_log(), limits=MAGNET.limits, setpoint=8, target=target).pid
        assert on_true_plant(MAGNET, target, pid, rises=False).stable
        assert any("may ring" in warning for warning in pid.warnings) == rings


def test_no_pid_is_offered_where_its_period_is_too_long_for_the_plant():
    tuning = qddc.tune(magnet_log(), limits=MAGNET.limits, setpoint=8, pid_period=0.2)
    assert tuning.pid is None and "no PID" in tuning.no_pid


def test_a_lag_alone_gets_a_pi_and_two_lags_a_pid():
    rig = SensorRig((1,), (30, 1), 1.0, 0.2, (0, 100), 50, 5, 30, 30, scatter=2)
    assert qddc.tune(logged(rig, 0), limits=rig.limits).pid.kd == 0
    assert oven().pid.kd > 0


def test_a_kiln_under_a_pid_thousands_of_times_as_quick():
    rig = SensorRig(
        (900,), (3000 * 200, 3200, 1), 10.0, 0.01, (0, 1), 500, 20, 0.4, 100, dead_time=60
    )
    pid = qddc.tune(logged(rig, 0), limits=(0, 1), setpoint=500, target="marlin").pid
    true = on_true_plant(rig, "marlin", pid)
    assert pid.stable and true.stable and true.sensitivity < 1.1 * pid.margins.sensitivity


def test_marlin_is_told_the_range_that_weak_gains_need():
    rig = replace(OVEN, numerator=(6.0,), denominator=(20, 1), dead_time=12, setpoint=300, hold=30)
    pid = qddc.tune(logged(rig, 0), limits=(0, 100), setpoint=300, target="marlin").pid
    assert pid.settings["functional_range"] > 10 and "PID_FUNCTIONAL_RANGE" in pid.warnings[0]
    laws = [law_of("marlin", pid, rig.limits) for _ in range(2)]
    laws[1].range = 10
    errors = [np.abs(pid_loops.run(rig, law, 20, 1500, 0)[-1000:] - 300).max() for law in laws]
    assert errors[0] < 1 and errors[1] > 10


@pytest.mark.parametrize("target", [None, *LAWS])
def test_our_own_gains_given_back_are_stable_and_fine(target):
    ours = oven(target).pid
    tuning = oven(target, (ours.kp, ours.ki, ours.kd), pid_period=ours.period)
    assert tuning.given.stable is True
    assert tuning.given.best_margins.sensitivity == pytest.approx(
        ours.best_margins.sensitivity, rel=0.15
    )


@pytest.mark.parametrize(
    ("gains", "stable", "fault"),
    [
        ((5, 0.07, 10), True, "Nothing much is wrong"),
        ((-5, -0.07, 0), False, "kp and ki have the wrong sign"),
        ((25, 0.05, 0), False, "too high"),
        ((3, 0.3, 0), False, "ki is too high"),
        ((3, 0.1, 0), True, "ring, with a swing about every"),
        ((4, 0, 0), True, "ki at 0 the output rests 9.8 short"),
        ((40, 0.1, -0.001), False, "too high"),
        ((-0.1, 0.002, 0), True, "kp has the wrong sign"),
        ((2, 0.02, 1e9), False, "unstable"),
        ((0.5, 0.003, 0), True, "slow"),
        ((7, 0.1, 95), True, "noise shakes the input"),
    ],
)
def test_the_sentence_names_the_fault(gains, stable, fault):
    tuning = oven(pid=gains)
    assert tuning.given.stable is stable and fault in tuning.diagnosis


def test_unstable_gains_have_no_margins_but_the_factor_that_would_hold():
    given = oven(pid=(30, 0.1, 0)).given
    assert (given.margins.sensitivity, given.margins.delay) == (math.inf, 0)
    for share, stable in ((0.9, True), (1.1, False)):
        factor = share * given.best_margins.gain
        lowered = oven(pid=(30 * factor, 0.1 * factor, 0)).given
        assert on_true_plant(OVEN, None, lowered).stable == stable


def test_gains_that_only_some_plants_of_a_relay_log_bear_are_not_called_stable():
    relay = logged(OVEN, 0, lambda sample, y, resting: 80.0 if y < 65 else 20.0)
    assert qddc.tune(relay, limits=(0, 100), pid=(10, 0.05, 0)).given.stable is None
    assert qddc.tune(relay, limits=(0, 100), pid=(10, 0.05, 0), duty=True).given.stable is True


def test_gains_for_arduino_are_judged_at_its_default_period_or_a_longer_one():
    rig = SensorRig((40,), (0.1, 1), 0.01, 0.1, (0, 12), 200, 20, 3, 20)
    options = {"limits": (0, 12), "target": "arduino", "pid": (0.1, 0.5, 0)}
    given = qddc.tune(logged(rig, 0), **options).given
    assert (given.period, given.stable) == (0.1, False)
    assert qddc.tune(logged(rig, 0), **options, pid_period=0.01).given.stable is True


def test_the_period_changes_the_verdict():
    assert oven(pid=(8, 0.05, 0)).given.stable is True
    assert oven(pid=(8, 0.05, 0), pid_period=60).given.stable is False


@pytest.mark.parametrize("stride", [1, 2])
def test_stated_orders_get_a_pid_on_their_own_set(stride):
    rig = SensorRig((1,), (20, 1), 1.0, 0.01, (0, 100), 30, 1, 10, 4, 600, scatter=0)
    steps = np.repeat(np.random.default_rng(0).uniform(20, 40, 150), 4)
    log = logged(rig, 0, lambda sample, y, resting: steps[sample])
    stated = {"limits": (0, 100), "orders": (1, stride), "noise": 0.02, "stride": stride}
    pid = qddc.tune(log, **stated).pid
    assert pid.stable and pid.period == stride and on_true_plant(rig, None, pid).stable
    given = qddc.tune(log, **stated, pid=(100, 1, 0)).given
    if stride == 1:
        assert given.stable is False
    else:
        assert given is None and pid.settings == {"readings_averaged": 2}
    assert "control steps only" in qddc.tune(log, **stated, target="klipper").no_pid


def test_a_hot_end_gets_wider_margins_than_from_klippers_own_rule():
    results = printers.trial(("hot end", 1))
    rule, ours = results["Klipper's rule"], results["ours"]
    assert ours["sensitivity"] < min(1.75, rule["sensitivity"]) and ours["gain"] > rule["gain"]
    assert ours["overshoot"] < 5 and ours["settling"] < 1.3 * rule["settling"]


def test_a_klipper_log_is_of_a_duty_cycle_and_is_verified_as_one(tmp_path):
    (path := tmp_path / "heattest.txt").write_text(made.heattest(made.relay_test()))
    controller = qddc.tune(path).controller
    assert controller.family.gains[0, 1] < 1.5 and not controller.warnings
    assert qddc.tune(path, duty=False).controller.family.gains[0, 1] == pytest.approx(2)
    qddc.save_controller(controller, tmp_path / "c.json")
    assert execute(["verify", str(tmp_path / "c.json"), str(path)]) == 0


@pytest.mark.parametrize("output", ["speed", "position"])
def test_sysids_ramps_and_steps_give_the_feed_forward(tmp_path, output):
    (path := tmp_path / "sysid.json").write_text(made.sysid(friction=0.8))
    settings = qddc.tune(path, outputs=output, target="wpilib").pid.settings
    true = 0.8, 1 / made.MOTOR_GAIN, made.MOTOR_LAG / made.MOTOR_GAIN
    assert [settings[name] for name in ("ks", "kv", "ka")] == pytest.approx(true, rel=0.06)


def test_friction_is_the_input_left_over_in_a_log_that_runs_one_way():
    rig = SensorRig((40,), (0.3, 1), 0.02, 0.1, (0, 12), 200, 20, 3, 30, rest=-40 * 0.7)
    settings = qddc.tune(logged(rig, 0), limits=(0, 12), target="wpilib").pid.settings
    assert (settings["ks"], settings["kv"]) == pytest.approx((0.7, 1 / 40), rel=0.03)


def test_the_shared_file_of_sysid():
    path = shared("faults/logs/sysid.json")
    pid = qddc.tune(path, target="wpilib").pid
    assert (pid.settings["ks"], pid.settings["kv"]) == pytest.approx((0.6, 0.125), rel=0.03)
    assert str(json.loads(path.read_text())["unitsPerRotation"])[:6] in pid.warnings[0]


def test_a_servo_has_no_steady_speed_to_feed_forward():
    rig = SIX["servo, angle only"]
    text = qddc.tune(logged(rig, 1), limits=rig.limits, target="wpilib").pid.text
    assert "feedforward.calculate(speed)" in text


def test_a_target_needs_seconds():
    log = qddc.Log.from_readings(np.arange(99.0), np.arange(99.0), resolution=1)
    with pytest.raises(qddc.InputError, match="in seconds, but the log has no times"):
        qddc.tune(log, limits=(0, 1), target="marlin")
