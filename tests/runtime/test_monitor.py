"""The monitor is silent on consistent plants, and tells each kind of violation apart."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from qddc_hil.controllers.laws.state_feedback import Regulator
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.sensors import RoundedSensor
from qddc_hil.drivers.rig import RigInfo, Sample
from qddc_hil.errors import DeviceError
from qddc_hil.runtime.deployment import plants_behind
from qddc_hil.runtime.monitor.explain import Explainer
from qddc_hil.runtime.monitor.gauge import Gauge, reading_of
from qddc_hil.runtime.replay import replay
from qddc_hil.runtime.run import run_loop
from qddc_hil.runtime.steps import Phase, Verdict
from qddc_hil.sim.plants import LinearPlant
from qddc_hil.sim.rig import SimulatedRig
from qddc_hil.synthesis.api import synthesize
from tests.runtime.loops import NOISE, A, B, Bench, assert_truthful, design


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(rig, steps=60, with_data=True, **options):
    """Run the bench's controller, and check that a replay agrees."""
    controller, data = design(rig.info.delay)
    result = run_loop(rig, controller, steps, data=data if with_data else None, **options)
    assert not len(replay(result.path).differences)
    assert rig.is_safe
    return result, result.record.steps


def at_tick(tick, change):
    return lambda rig, sample: change(rig, sample) if sample.tick == tick else None


@pytest.mark.parametrize("delay", [False, True])
def test_silent_on_the_corners_of_the_plant_set_with_extreme_noise(delay):
    controller, data = design(delay)
    plants, rng = plants_behind(controller, data), np.random.default_rng(0)
    for seed in range(6):
        corner = np.array([row.support(rng.normal(size=3))[1] for row in plants.rows])
        rig = Bench(start=controller.region * rng.choice([-1, 1], 2), delay=delay, seed=seed)
        rig.plant.A, rig.plant.B = corner[:, :2], corner[:, 2:]
        result, steps = run(rig, 300)
        assert result.certified and not steps["verdict"].any()
        assert result.uncertified_steps <= 3
        assert_truthful(result.record, rig.truth)


@pytest.mark.parametrize("setpoint", [0.0, 1e6])
def test_rounding_alone_raises_no_alarm_when_the_bound_is_tight(setpoint):
    """Exact sensors leave no slack: V meets its bound, down to where floats underflow."""
    model = [[1.3]], [[0.7]]
    controller = synthesize(model, 0.5, setup=Setup(setpoint=setpoint))
    info = RigInfo(dt=1.0, sensors=(RoundedSensor(),), actuators=controller.setup.actuators)
    rig = SimulatedRig(LinearPlant(*model, start=setpoint + 3.0), info)
    result = run_loop(rig, controller, 1500)
    assert result.certified and result.uncertified_steps == 0


def test_a_broken_decay_bound():
    result, steps = run(Bench().changing(1, A=A + 0.9 * np.eye(2)), with_data=False)
    assert (steps["verdict"][-1], steps["phase"][-1]) == (Verdict.DECAY, Phase.SAFE)
    assert steps["V_min"][-1] > steps["envelope"][-1]
    assert not result.certified and result.violations == 1 and result.steps < 60
    assert "decay" in result.reason


def test_a_small_change_shows_only_as_an_unexplained_sample():
    result, steps = run(Bench(start=2.5).changing(1, B=0.85 * B))
    assert steps["verdict"][-1] == Verdict.UNEXPLAINED and not result.certified
    assert run(Bench(start=2.5).changing(1, B=0.85 * B), with_data=False)[0].violations == 0


@pytest.mark.parametrize("kick", [7.5, 50.0], ids=["measured", "saturated"])
def test_a_state_thrown_out_of_the_region(kick):
    def throw(rig, sample):
        rig.plant.x = np.linalg.solve(A, [kick, kick])

    result, steps = run(Bench(tamper=at_tick(20, throw)))
    assert (result.steps, steps["verdict"][-1]) == (22, Verdict.REGION)


def test_after_a_logged_alarm_no_step_is_certified():
    result, steps = run(Bench(start=2.5).changing(1, B=0.85 * B), response="log")
    first = np.argmax(steps["violation"])
    assert result.steps == 60 and not result.certified
    assert steps["certified"][:first].all() and not steps["certified"][first:].any()
    assert (steps["phase"][first:] == Phase.REFUTED).all()


def late(rig, sample):
    rig.safe()
    return rig.read()


@pytest.mark.parametrize(
    ("delay", "fault"),
    [
        (False, late),
        (True, late),
        (True, lambda rig, sample: replace(sample, fault="overrun")),
        (True, lambda rig, sample: rig._acting.fill(0.5) or replace(sample, applied=rig._acting)),
    ],
    ids=["gap", "gap with delay", "fault", "another input"],
)
def test_one_timing_fault_is_counted_and_the_run_goes_on(delay, fault):
    rig = Bench(delay=delay, tamper=at_tick(30, fault))
    result, steps = run(rig)
    assert (result.certified, result.violations, result.overruns) == (True, 0, 1)
    assert np.flatnonzero(steps["verdict"]).tolist() == [30] and not steps["certified"][30]
    assert_truthful(result.record, rig.truth)


def test_an_input_that_the_rig_alters_is_a_timing_fault():
    rig = Bench()
    write = rig.write
    rig.write = lambda u: write(u + 0.5 * (rig.plant.steps == 10))
    _, steps = run(rig)
    assert np.flatnonzero(steps["verdict"]).tolist() == [11]
    assert np.flatnonzero(~steps["certified"]).tolist() == [10, 11]


@pytest.mark.parametrize(("period", "survives"), [(40, True), (10, False)])
def test_too_many_timing_faults_are_a_violation(period, survives):
    rig = Bench(tamper=lambda rig, s: replace(s, fault="late") if s.tick % period == 5 else None)
    result, _ = run(rig, 300, overruns=3)
    assert result.certified == survives
    assert (result.overruns, result.violations) == ((8, 0) if survives else (4, 1))


def test_a_start_outside_the_region_is_uncertified_until_it_is_inside():
    controller, _ = design()
    start = np.array([1.0, 1.0]) * 1.2 * controller.level / controller.V([1.0, 1.0])
    rig = Bench(start=start)
    result, steps = run(rig)
    assert result.certified and steps["phase"][0] == Phase.APPROACH
    assert (steps["certified"] == (steps["phase"] == Phase.CONTROL)).all()
    assert_truthful(result.record, rig.truth)


def test_an_approach_that_never_arrives_is_bounded():
    result, steps = run(Bench(start=200.0), approach=10)
    assert (result.steps, steps["verdict"][-1]) == (11, Verdict.REGION)
    assert not result.certified and not steps["certified"].any()


def test_a_reading_that_is_not_a_number_is_a_device_failure():
    rig = Bench(tamper=at_tick(5, lambda rig, sample: replace(sample, lo=sample.lo * np.nan)))
    with pytest.raises(DeviceError, match="hold no number"):
        run(rig)
    assert rig.is_safe


def test_a_saturated_reading_is_unexplained_only_on_its_bounded_side():
    explainer, top = Explainer(plants_behind(*design())), np.array([np.inf, 9.0])
    for x1, explained in [(30.0, True), (1.0, False)]:
        x = np.array([x1, 0.0])
        end = Sample(1, np.array([8.0, -9.0]), top)
        start = reading_of(Sample(0, x, x))
        found = explainer.stranger(start, np.zeros(1), reading_of(end), end.lo, end.hi)
        assert found == (None if explained else 0)


@pytest.mark.parametrize("rho", [0.3, 0.8, 0.97])
def test_the_table_of_levels_is_the_law_at_every_edge(rho):
    controller = replace(design()[0], rho=np.array([rho]))
    g, fast = controller.quantizers[0], Regulator(controller.law, np.zeros(1)).quantize
    edges = np.array([0.0, g.u0, *map(g.edge, range(-2, g.levels + 3))])
    for z in np.r_[edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf)]:
        for signed in np.array([[z], [-z]]):
            assert fast(signed) == controller.quantize(signed)


def test_bounds_on_V_and_their_carry_agree_with_the_corners():
    rng, (controller, _) = np.random.default_rng(1), design()
    signs = np.array(list(itertools.product((-1, 1), repeat=2)))
    for _ in range(50):
        old, new = (
            replace(
                controller,
                T=rng.normal(size=(2, 2)),
                v=rng.uniform(0.1, 3, 2),
                setup=replace(controller.setup, setpoint=rng.normal(size=2)),
            )
            for _ in range(2)
        )
        middle, radius = rng.normal(size=2), rng.uniform(0, 1, 2)
        sample, norm = Sample(0, middle - radius, middle + radius), Gauge(old)
        least, most = norm.bounds(sample, reading_of(sample), middle - old.origin)
        assert most == pytest.approx(old.V(middle + signs * radius).max(), rel=1e-5)
        assert least <= old.V(middle + rng.uniform(-1, 1, (500, 2)) * radius).min()
        corners = old.origin + np.linalg.solve(old.T, (2.0 * signs * old.v).T).T
        worst = new.V(corners).max()
        assert worst <= Gauge(new).carried(norm, 2.0) <= worst * (1 + 1e-5)


def test_a_sample_is_unexplained_exactly_when_an_independent_lp_says_so():
    plants, rng = plants_behind(*design()), np.random.default_rng(2)
    explainer, alarms = Explainer(plants), 0
    for _ in range(80):
        x, u = rng.normal(size=2), rng.normal(size=1)
        phi = np.r_[x, u]
        following = plants.center @ phi + rng.normal(size=2) * 0.08
        start, end = Sample(0, x, x), Sample(1, following - 0.002, following + 0.002)
        fits = [
            linprog(
                np.zeros(3),
                np.vstack([row.faces, phi, -phi]),
                np.r_[row.limits, hi + NOISE, NOISE - lo],
                bounds=(None, None),
            ).success
            for row, lo, hi in zip(plants.rows, end.lo, end.hi, strict=True)
        ]
        found = explainer.stranger(reading_of(start), u, reading_of(end), end.lo, end.hi)
        assert found == (None if all(fits) else fits.index(False))
        alarms += found is not None
    assert 10 < alarms < 70
