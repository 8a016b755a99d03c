"""The plant that `tune` finds, or its reason for finding none, beside the true one."""

from dataclasses import replace

import numpy as np
import pytest

import qddc_hil as qddc
from benchmarks import field, true_loops, true_runs
from benchmarks.field_rigs import FIXED, Valve
from benchmarks.sensor_rigs import SIX, SensorRig, logged, tried
from tests.support import qddc_json
from tests.tuning.made import MAGNET, OVEN, as_log, log_of, magnet_log, readings

DRIVE = SensorRig((1.5,), (12, 1), 1.0, 0.5, (-100, 100), 0, 15, 90, 40, dead_time=1, scatter=1)
MOTOR = SensorRig((0.05,), (15, 1, 0), 1.0, 0.02, (-50, 50), 0, 5, 20, 60, loop=(1.5, 0))
VALVE = SensorRig((1,), (120, 34, 1), 1.0, 0.05, (0, 100), 45, 4, 30, 60, dead_time=3)


def tune(rig, log=None, **options):
    return qddc.tune(log or logged(rig, 0), limits=rig.limits, bits=10, **options)


def assert_it_holds(rig, tuning):
    promise = true_runs.Promise.of(tuning)
    seen = true_runs.checked(rig, true_runs.starter(tuning.controller), promise, seed=0)
    assert not seen.unstable and not seen.breaks(promise)
    return seen


def sine(period, size=30):
    return lambda k, y, u: u + size * np.sin(2 * np.pi * k / period)


def relay(band):
    on = True

    def policy(k, y, u):
        nonlocal on
        on = y < OVEN.setpoint + (band if on else -band)
        return 100 * on

    return policy


@pytest.mark.parametrize(
    "policy", [None, lambda k, y, u: u + 30 * (k > 40), sine(250), relay(1)], ids=range(4)
)
def test_an_oven_from_steps_one_step_a_sine_or_a_relay(policy):
    tuning = tune(OVEN, logged(OVEN, 0, policy))
    facts = tuning.plant_facts
    assert (facts.gain.item(), facts.time_constants[0]) == pytest.approx((0.9, 120), rel=0.06)
    assert facts.dead_time + sum(facts.time_constants[1:]) == pytest.approx(23, rel=0.1)
    assert true_loops.peak_sensitivity(OVEN, tuning.controller) < 1.1 * tuning.margins.sensitivity


def test_ringing_an_inverse_response_and_an_integrator_are_named():
    ((period, damping),) = tune(SIX["flexible drive"]).plant_facts.oscillations
    assert (period, damping) == pytest.approx((2 * np.pi / 25, 0.06), rel=0.1)
    assert tune(SIX["inverse response"]).plant_facts.zero == pytest.approx(-4, rel=0.1)
    servo = tune(SIX["servo, angle only"]).plant_facts
    assert (servo.integrators, servo.gain.item()) == (1, pytest.approx(22, rel=0.03))


def test_a_floating_magnet_is_unstable_and_is_held():
    tuning = tune(MAGNET, magnet_log())
    assert min(tuning.plant_facts.time_constants) == pytest.approx(-1 / 40, rel=0.1)
    assert_it_holds(MAGNET, tuning)


@pytest.mark.parametrize(
    ("rig", "effect", "size", "words"),
    [
        (DRIVE, "dead_band", 20, "has a dead band"),
        (MOTOR, "friction", 3, "dry friction"),
        (VALVE, "play", 2, "has play"),
    ],
)
def test_a_flaw_of_the_input_is_measured_and_allowed_for(rig, effect, size, words):
    flawed = replace(rig, **{effect: size})
    tuning = tune(flawed, setpoint=rig.setpoint)
    assert getattr(tuning.plant_facts, effect)[0] == pytest.approx(size, rel=0.2)
    assert any(words in note for note in tuning.controller.assumptions.notes)
    assert assert_it_holds(flawed, tuning).error < 2 * tuning.expected[0] < rig.step
    assert getattr(tune(rig).plant_facts, effect)[0] == 0


def test_a_curved_valve_is_held_over_its_whole_reach():
    rig = replace(VALVE, curve=Valve(0, 100, 2.5, 0), setpoint=25)
    plain, undone = tune(rig, undo=False), tune(rig)
    assert plain.controller.family.gains[0, 1] > 1.5 > undone.controller.family.gains[0, 1]
    assert_it_holds(rig, plain)
    assert_it_holds(rig, undone)


def test_two_levels_hide_a_valves_play_and_say_so():
    rig, levels = replace(VALVE, play=2.5), np.random.default_rng(0).choice([20, 70], 40)
    tuning = tune(rig, logged(rig, 0, lambda k, y, u: levels[k // 50]))
    assert "only two levels of u1, 20 and 70" in tuning.controller.warnings[0]
    assert_it_holds(rig, tuning)


def test_drift_and_feedback_do_not_bend_the_fit():
    rig = replace(OVEN, drift=3, samples=3000)
    log = logged(rig, 0, lambda k, y, u: u + 4 * (65 + 5 * (-1) ** (k // 200) - y))
    assert true_loops.peak_sensitivity(rig, tune(rig, log).controller) < 1.75


def test_logs_with_gaps_and_other_loads_are_one_plant():
    first, other = log_of("oven"), logged(replace(OVEN, rest=35), 9)
    kept = np.arange(len(first)) % 400 < 330
    time = np.arange(len(first), dtype=float)[kept]
    gapped = qddc.Log.from_readings(
        readings(first)[kept], first.u[kept], resolution=0.1, time=time, dt=1
    )
    tuning = tune(OVEN, [gapped, other], setpoint=65)
    assert tuning.plant_facts.gain.item() == pytest.approx(0.9, rel=0.01)
    assert tuning.controller.setup.operating_input[0] == pytest.approx(50, abs=0.5)


def test_a_log_far_finer_than_its_plant():
    rig = replace(OVEN, dt=0.05, samples=40_000, hold=1600)
    tuning = tune(rig)
    assert tuning.plant_facts.time_constants[0] == pytest.approx(120, rel=0.02)
    assert true_loops.peak_sensitivity(rig, tuning.controller) < 1.7


def test_one_pulse_on_a_slow_kiln():
    rig = SensorRig((900,), (3e5, 3100, 1), 2.0, 0.25, (0, 1), 150, 20, 0, 1, 1500, 16, 20)
    tuning = tune(rig, logged(replace(rig, setpoint=20), 0, lambda k, y, u: 30 <= k < 400))
    middle = replace(rig, setpoint=tuning.controller.setup.setpoint[0])
    assert tried(middle, tuning.controller, 10, 0).error < 2 * tuning.expected[0]


def test_the_default_setpoint_leaves_room_after_one_step_to_the_limit():
    rig = replace(DRIVE, limits=(0, 100), samples=300)
    tuning = tune(rig, logged(rig, 0, lambda k, y, u: 100 * (k > 5)))
    assert 15 < tuning.controller.setup.setpoint[0] / 1.5 < 85
    assert tuning.reach[0, 1] <= 150


def test_a_counters_rounding_is_not_expected_of_the_true_speed():
    rig, count = SensorRig((8,), (40, 1), 1.0, 1e-9, (0, 12), 33, 5, 3, 80, 3000), 6.0
    log = logged(rig, 0)
    counted = np.diff(np.floor(np.cumsum(readings(log)) / count), prepend=0) * count
    tuning = tune(rig, as_log(counted, log.u, count), setpoint=33)

    def start(y, u):
        law, angle = tuning.controller.start(y, u), 0.0

        def counting(speed, setpoint):
            nonlocal angle
            whole, angle = divmod(angle + speed, count)
            return law(whole * count, setpoint)[0]

        return counting

    y, _ = true_runs.run(rig, start, [(2000, 33, 0.0)], seed=0)
    assert 0.15 < np.abs(y[1000:] - 33).max() / tuning.expected[0] < 2


def test_the_bursts_of_a_loose_sensor_are_named_and_left_out():
    log, rng = log_of("oven"), np.random.default_rng(0)
    y = readings(log)
    for first in (300, 900):
        y[first : first + 40] -= rng.uniform(0, 25, 40)
    tuning = tune(OVEN, as_log(y, log.u))
    assert np.array(tuning.rough) == pytest.approx(np.array([[301, 340], [901, 940]]), abs=12)
    assert "read wildly in 2 stretches" in tuning.controller.warnings[0]
    assert tuning.controller.accuracy < 1.5 * tune(OVEN, log).controller.accuracy


def test_the_answer_to_an_inputs_only_jump_is_no_glitch():
    rig = SensorRig((-4.7, 1), (16, 15.4, 1), 1.0, 0.03, (0, 100), 50, 5, 0, 1, 1000, 2)
    tuning = tune(rig, logged(rig, 0, lambda k, y, u: u + 30 * np.cos(k / 9)))
    assert tuning.glitches == []
    assert true_loops.peak_sensitivity(rig, tuning.controller) < 1.1 * tuning.margins.sensitivity


def test_a_quick_answer_to_one_step_in_a_long_log_is_no_glitch():
    rig = SensorRig((2,), (1, 1), 1.0, 0.05, (0, 100), 80, 5, 0, 1, 1000, 2, rest=20, scatter=6)
    tuning = tune(rig, logged(rig, 1, lambda k, y, u: 30 if k < 166 else 70))
    assert tuning.glitches == []
    assert true_loops.peak_sensitivity(rig, tuning.controller) < 1.1 * tuning.margins.sensitivity


@pytest.mark.parametrize("seed", range(3))
def test_a_damped_resonance_under_feedback_is_not_taken_for_dead_time(seed):
    denominator = tuple(np.convolve([52, 1], [14.2, 2, 1]))
    rig = SensorRig((1,), denominator, 1.0, 0.02, (0, 100), 50, 5, 0, 1, 2000, 3, scatter=5)
    targets = np.repeat(np.random.default_rng(seed).uniform(20, 80, 40), 50)
    tuning = tune(rig, logged(rig, seed, lambda k, y, u: 50 + 0.6 * (targets[k] - y)))
    assert tuning.plant_facts.oscillations[0] == pytest.approx((23.7, 0.265), rel=0.15)


def test_a_clock_in_microseconds_is_questioned(tmp_path):
    log = log_of("oven")
    table = np.column_stack([1e6 * np.arange(len(log)), readings(log), log.u])
    np.savetxt(tmp_path / "us.csv", table, "%.1f", ",", header="time,y,u", comments="")
    words = ["tune", "us.csv", "--outputs", "y", "--inputs", "u", "--limits", "0:100"]
    assert "if microseconds, --dt 1." in qddc_json(*words, cwd=tmp_path)[1]["warnings"][0]


def later(log, first):
    return as_log(readings(log)[first:], log.u[first:])


def unrelated():
    noise = np.random.default_rng(0).normal(50, 1, len(log_of("oven")))
    return as_log(noise.round(1), log_of("oven").u)


@pytest.mark.parametrize(
    ("rig", "log", "cause"),
    [
        (OVEN, lambda: logged(OVEN, 0, lambda k, y, u: u + 8 * (65 - y)), "only a controller"),
        (MAGNET, lambda: magnet_log(moving=False), "only a controller"),
        (OVEN, lambda: later(logged(replace(OVEN, samples=2500), 0, sine(150)), 1000), "one freq"),
        (OVEN, lambda: as_log(np.arange(30.0), np.arange(30) // 9), "too short: it has 30"),
        (OVEN, unrelated, "does not show x1 answering u1"),
    ],
)
def test_a_log_that_shows_no_plant_is_refused_for_that(rig, log, cause):
    with pytest.raises(qddc.Refusal, match=cause) as refusal:
        tune(rig, log())
    assert refusal.value.kind == "unexciting"


@pytest.mark.parametrize("wave", [np.sin, lambda turn: np.sign(np.sin(turn))], ids=range(2))
@pytest.mark.parametrize("period", [40, 52, 70, 110])
def test_a_steady_wave_never_gives_the_wrong_sign(wave, period):
    """The plant lags the quicker ones by more than half a turn."""
    rig = replace(VALVE, numerator=(3,), denominator=(2000, 700, 40, 1), dead_time=6, setpoint=150)
    log = logged(rig, 0, lambda k, y, u: u + 30 * wave(2 * np.pi * (k + 0.5) / period))
    try:
        controller = tune(rig, as_log(readings(log)[400:], log.u[400:], 0.05)).controller
    except qddc.Refusal as refusal:
        assert refusal.kind == "unexciting"
    else:
        assert true_loops.peak_sensitivity(rig, controller) < 2.75


@pytest.mark.parametrize("seed", range(100, 116))
def test_a_random_rig_with_flaws(seed):
    found = field.trial(seed)
    assert found.promise or found.kind in FIXED, found.verdict
    assert not (found.broken or found.unstable or found.sensitivity > 1.1 * found.stated)


RINGING = SensorRig(
    (0.05,), (60, 1.6, 3.01, 0.05), 1.0, 0.02, (0, 100), 50, 5, 0, 1, 1500, 2, scatter=1
)


def under_pi(kp, ki, moves):
    """A PI loop, whose setpoint takes the next of ``moves`` every 150 samples."""
    integral = first = None

    def policy(k, y, u):
        nonlocal integral, first
        first = y if first is None else first
        error = first + moves[k // 150 % len(moves)] - y
        integral = (integral or 0.0) + ki * error
        return u + kp * error + integral

    return policy


@pytest.mark.parametrize(
    "policy",
    [
        lambda: under_pi(0.2, 0.005, (0, 15, -10, 5)),
        lambda: lambda k, y, u: u + 20 * np.arcsin(np.sin(k / 40)),
        lambda: lambda k, y, u: u + 30 * np.sin(2.5 * np.expm1(k / 450)),
    ],
    ids=["PI", "ramps", "chirp"],
)
def test_a_faint_resonance_is_not_taken_for_noise(policy):
    tuning = tune(RINGING, logged(RINGING, 0, policy()))
    assert tuning.plant_facts.oscillations[0][0] == pytest.approx(28.1, rel=0.05)
    assert (
        true_loops.peak_sensitivity(RINGING, tuning.controller) < 1.1 * tuning.margins.sensitivity
    )


def test_a_smooth_input_is_no_feedback_and_gets_a_warning():
    tuning = tune(OVEN, logged(OVEN, 0, lambda k, y, u: u + 30 * np.sin(2 * np.expm1(k / 500))))
    assert "would not show a quick resonance" in tuning.controller.warnings[0]


def test_a_slow_zero_does_not_pass_for_the_lasting_gain():
    rig = replace(VALVE, numerator=(200, 1), denominator=(150, 77, 1), dead_time=12)
    tuning = tune(rig)
    assert tuning.plant_facts.gain.item() == pytest.approx(1, rel=0.03)
    assert tuning.reach[0, 0] >= 0 and tuning.reach[0, 1] <= 100


@pytest.mark.parametrize("samples", [290, 450])
def test_a_slowly_unstable_plant_in_a_short_log_with_a_step_or_two(samples):
    rig = SensorRig((1,), (210, 67, -1), 1.0, 0.01, (-50, 50), 0, 3, 0, 1, samples, 4, scatter=6)
    tuning = tune(rig, logged(rig, 0, under_pi(2.5, 0.012, (0, 6, -4))), speed="gentle")
    assert min(tuning.plant_facts.time_constants) == pytest.approx(-70, rel=0.2)
    assert true_loops.peak_sensitivity(rig, tuning.controller) < 1.1 * tuning.margins.sensitivity


@pytest.mark.parametrize(("growth", "samples"), [(1.1, 60), (1.1, 100), (1.03, 60), (1.03, 300)])
def test_one_unstable_pole_in_a_short_log_is_no_integrator(growth, samples):
    rng = np.random.default_rng(samples)
    y, u = np.zeros(samples + 1), np.repeat(rng.uniform(-0.5, 0.5, samples // 2), 2)
    for k in range(samples):
        u[k] -= 0.45 * y[k]
        y[k + 1] = growth * y[k] + u[k]
    log = as_log(y[:-1].round(2), u, 0.01)
    facts = qddc.tune(log, limits=(-3, 3)).plant_facts
    assert facts.time_constants == pytest.approx([-1 / np.log(growth)], rel=0.05)
    with pytest.raises(qddc.Refusal, match="out of reach"):
        qddc.tune(log, limits=(-3, 3), setpoint=4 / (growth - 1))


def test_an_output_that_leads_a_sine_keeps_its_sign():
    rig = replace(VALVE, numerator=(53, 1.9), denominator=(14, 19, 1), dead_time=1, samples=330)
    tuning = tune(rig, logged(rig, 0, lambda k, y, u: u + 30 * np.sin(max(k - 12, 0) / 26)))
    assert tuning.plant_facts.gain.item() == pytest.approx(1.9, rel=0.05)


@pytest.mark.parametrize("friction", [2, 3.5])
def test_friction_does_not_hide_a_motors_integrator_under_a_sine(friction):
    rig = replace(MOTOR, denominator=(23, 1, 0), dead_time=1, friction=friction, scatter=2)
    log = logged(rig, 0, lambda k, y, u: 20 * np.cos(2 * np.pi * k / 113))
    assert_it_holds(rig, tune(rig, log))


def test_an_unlogged_load_on_an_integrator_is_no_reason_to_refuse():
    rig = replace(MOTOR, dead_time=3)
    loop = under_pi(0.6, 0.003, (0, 15, -10, 5))
    log = logged(rig, 0, lambda k, y, u: loop(k, y, u) + 5 * (k > 1000))
    unlogged = as_log(readings(log), log.u[:, 0] - 5 * (np.arange(len(log)) > 1000), 0.02)
    assert true_loops.peak_sensitivity(rig, tune(rig, unlogged).controller) < 1.8
