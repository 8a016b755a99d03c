"""Two inputs for one output, a gain for each side, and undone inputs, on true ovens."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import qddc_hil as qddc
from benchmarks import feeding
from benchmarks.field_rigs import Valve
from benchmarks.ovens import Oven, followed, logged, steps
from qddc_hil.controllers import file

OVEN = Oven(gain=1.5, lag=70, short=8, dead_time=4, scatter=0.04)
COOLED = replace(OVEN, acts=lambda u: u[0] - u[1] / 3)


def rng(seed=0):
    return np.random.default_rng(seed)


def split_log(oven=COOLED):
    u = steps(oven, -100, 100, rng())
    return logged(oven, np.c_[u, -u].clip(0), rng())


@cache
def split_tuning():
    return qddc.tune(split_log(), limits=(0, 100), bits=8)


@pytest.mark.parametrize(("seed", "split"), [(1, True), (3, False), (2, True), (2, False)])
def test_steps_both_ways_overshoot_little(seed, split):
    found = feeding.two_sided(seed, split)
    assert found["overshoot"] < 0.1 and found["calm"] and not found["both"]


@pytest.mark.parametrize(("seed", "flaw"), [(4, "dead band"), (5, "valve")])
def test_small_steps_are_quicker_with_the_flaw_undone(seed, flaw):
    undone, plain = feeding.undone(seed, flaw).values()
    assert undone["error"] < 0.9 * plain["error"] and undone["overshoot"] < 0.1 and undone["calm"]


def test_no_drive_has_both_inputs_on_and_the_ends_are_the_limits():
    drives = split_tuning().controller.drives
    own = drives.each[0].actuator
    inputs = np.array([drives.inputs(np.array([own.value(c)])) for c in range(1 << own.bits)])
    assert not inputs.min(axis=1).any() and inputs[[0, -1]].tolist() == [[0, 100], [100, 0]]
    assert (np.diff(inputs @ [1, -1]) >= 0).all() and not drives.inputs(np.array([own.safe])).any()


@pytest.mark.parametrize(
    "acts",
    [
        lambda u: u[0] - np.clip(u[0], -20, 20),
        lambda u: max(u[0], u[0] / 4),
        lambda u: Valve(-100, 100, 1.5, 0)(u[0]),
        lambda u: max(it := u[0] - np.clip(u[0], -10, 10), it / 2),
    ],
    ids=["dead band", "sides", "curve", "sides and a dead band"],
)
def test_the_family_covers_what_truly_acts_at_every_drive(acts):
    oven = replace(OVEN, acts=acts)
    tuning = qddc.tune(
        logged(oven, steps(oven, -100, 100, rng()), rng()), limits=(-100, 100), bits=8
    )
    c, family = tuning.controller, tuning.controller.family
    own = c.drives.each[0].actuator
    drives = np.linspace(own.low, own.high, 300)[15:-15]
    true = oven.gain * np.array([acts(c.drives.inputs(np.array([it]))) for it in drives])
    gains = [it.gains[0] / it.denominator[-1] for it in family.members[0]]
    low, high = family.gains[0] * [min(gains), max(gains)]
    apart, moved = (np.subtract.outer(it, it)[np.tril_indices(270, -1)] for it in (drives, true))
    slack = 2 * family.slack[0]
    assert (moved <= high * (apart + slack)).all() and (moved >= low * apart - high * slack).all()
    assert family.slack[0] < 8 and high < 2.2 * low


def test_a_slow_cooler_is_in_the_family_beside_a_quick_heater():
    late = replace(OVEN, load=1 / 3, load_delay=22)  # its load stands for the cooler
    u = steps(late, -100, 100, rng())
    log = replace(logged(late, u.clip(0), rng(), (-u).clip(0)), inputs=("heat", "cool"))
    tuning = qddc.tune(log, limits=(0, 100), setpoint=40)
    delays = [each.delays[0] for each in tuning.controller.family.members[0]]
    assert min(delays) < 5 and max(delays) > 21
    cooling = replace(COOLED, dead_time=22)
    y, u = followed(cooling, tuning.controller, [0, 0], [(0.0, 0)] * 1500, rng())
    assert u[-1, 1] > 0 and y[-300:] == pytest.approx(0, abs=0.2)


def test_a_cooler_that_is_off_at_its_upper_limit_serves_too():
    oven = replace(OVEN, acts=lambda u: u[0] + 40 * u[1])
    u = steps(oven, -100, 100, rng())
    log = logged(oven, np.c_[u.clip(0), u.clip(max=0) / 100], rng())
    c = qddc.tune(log, limits=[(0, 100), (-1, 0)]).controller
    y, u = followed(oven, c, [0, 0], [(0.0, 0)] * 600, rng())
    assert y.min() > -2 and y[-1] == pytest.approx(0, abs=0.2) and not (u[:, 0] * u[:, 1]).any()


def test_two_inputs_that_cannot_share_an_output_are_refused_with_the_cause():
    with pytest.raises(qddc.Refusal, match="heat and cool both raise"):
        qddc.tune(split_log(replace(OVEN, acts=lambda u: u[0] + u[1] / 2)), limits=(0, 100))
    log = split_log()
    with pytest.raises(qddc.Refusal, match="cool never moves"):
        qddc.tune(replace(log, u=log.u * [1, 0]), limits=(0, 100))
    with pytest.raises(qddc.InputError, match="limits of cool must be its safe value"):
        qddc.tune(log, limits=[(0, 100), (-100, 100)])
    with pytest.raises(qddc.Refusal, match="more than all of cool"):
        qddc.tune(log, limits=(0, 100), setpoint=-60)
    with pytest.raises(qddc.InputError, match="stated orders and noise take one input"):
        qddc.tune(log, limits=(0, 100), orders=(2, 2), noise=1)


def test_the_pid_of_two_inputs_is_on_their_difference_and_holds_both_sides():
    tuning = split_tuning()
    pid, s = tuning.pid, 1j * np.geomspace(1e-4, 3, 3000)
    law = pid.kp + pid.ki / s + pid.kd * s / (1 + pid.filter * s)
    plant = (
        OVEN.gain * np.exp(-(OVEN.dead_time + 0.5) * s) / (1 + OVEN.lag * s) / (1 + OVEN.short * s)
    )
    peaks = [np.abs(1 / (1 + share * law * plant)).max() for share in (1, 1 / 3)]
    assert max(peaks) < 1.1 * pid.margins.sensitivity
    refused = qddc.tune(split_log(), limits=(0, 100), target="klipper")
    assert refused.pid is None and "has one input" in refused.no_pid


def test_the_file_keeps_the_drives_and_a_changed_one_is_caught(tmp_path):
    c, log = split_tuning().controller, split_log()
    qddc.save_controller(c, tmp_path / "c.json")
    again = qddc.verify(qddc.load_controller(tmp_path / "c.json"), log)
    assert file.controller_to_json(again) == file.controller_to_json(c)
    (drive,) = c.drives.each
    moved = replace(drive, knots=np.r_[drive.knots[0], 80, drive.knots[-1]])
    with pytest.raises(qddc.Refusal):
        qddc.verify(replace(c, drives=replace(c.drives, each=(moved,))), log)
    fields = file.controller_to_json(c)
    fields["drives"][0]["values"][0][0] = 20
    with pytest.raises(qddc.InputError, match="one input at a time"):
        file.claimed_controller(fields)


def test_with_both_options_off_the_file_is_of_version_3():
    oven = replace(OVEN, acts=lambda u: u[0] - np.clip(u[0], -20, 20))
    log = logged(oven, steps(oven, -100, 100, rng()), rng())
    c = qddc.tune(log, limits=(-100, 100), undo=False, ramps=False).controller
    assert not c.drives and file.controller_to_json(c)["version"] == 3
    assert c.family.slack[0] == pytest.approx(20, rel=0.1)


def test_a_thermostat_that_is_never_off_is_refused():
    u = 100 * np.sign(steps(COOLED, -100, 100, rng()))
    with pytest.raises(qddc.Refusal, match=r"move together.*both are off"):
        qddc.tune(logged(COOLED, np.c_[u, -u].clip(0), rng()), limits=(0, 100))


def test_each_side_has_its_own_main_lag():
    quick, u = replace(OVEN, lag=12, gain=-0.8), steps(OVEN, -100, 100, rng())
    heated, cooled = logged(OVEN, u.clip(0), rng(1)), logged(quick, (-u).clip(0), rng(2))
    y = (heated.lo + cooled.hi)[:, 0]
    log = qddc.Log.from_readings(y, np.c_[u, -u].clip(0), resolution=0.1, dt=1)
    members = qddc.tune(log, limits=(0, 100), setpoint=90).controller.family.members[0]
    s = 1j * np.array([0.003, 0.03, 0.1])
    for member, oven in ((members[0], OVEN), (members[len(members) // 2], quick)):
        true = np.exp(-s * oven.dead_time) / (oven.lag * s + 1) / (oven.short * s + 1)
        fitted = member.response(s.imag)[:, 0] / member.response(np.zeros(1))[0, 0]
        assert np.abs(fitted / true - 1).max() < 0.15
