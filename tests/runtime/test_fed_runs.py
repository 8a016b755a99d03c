"""Whole runs with a ramp, a measured disturbance, or heating and cooling."""

import re
from dataclasses import replace

import numpy as np
import pytest

import qddc_hil as qddc
from qddc_hil.runtime.deployment import check_match

HEAT = '[[input]]\nname = "heat"\nlimits = [0, 100]\nbits = 8\n'
COOL = '[[input]]\nname = "cool"\nlimits = [0, 100]\nbits = 8\n'
FAN = '[[disturbance]]\nname = "fan"\nrange = [0, 1]\nbits = 10\n'
BLOWS = "disturbances = [{{ schedule = [[0, 0], [{}, 1]], period = {}, like = {}, dead_time = 4 }}]"


def scenario(folder, setpoint, channels, plant="", more=""):
    path = folder / "rig.toml"
    path.write_text(
        f'version = 2\ndt = 1\n[[output]]\nname = "y"\nrange = [-20, 140]\nbits = 12\n'
        f"limits = [-10, 130]\n{setpoint}\n{channels}{more}\n"
        '[plant]\nmodel = "transfer"\nnumerator = [1.0]\ndenominator = [60, 1]\nsensor_lag = 6\n'
        f"dead_time = 3\nrest = 20\nscatter = 0.03\n{plant}\n"
    )
    return qddc.load_scenario(path)


def ran(described, folder, **options):
    result = qddc.run_scenario(described, output=folder, fresh=True, **options)
    assert not len(qddc.replay(result.record).differences)
    return result


def errors_of(record):
    return (record.steps["lo"][:, 0] + record.steps["hi"][:, 0]) / 2 - record.setpoints[:, 0]


@pytest.fixture(scope="module")
def fanned(tmp_path_factory):
    """A fan that takes nearly half of the power, on a device."""
    folder = tmp_path_factory.mktemp("fanned")
    more = '[rig]\nport = "virtual"\n[run]\nseconds = 1500'
    described = scenario(folder, "setpoint = 55", HEAT + FAN, BLOWS.format(330, 560, -45), more)
    return described, ran(described, folder / "run")


@pytest.fixture(scope="module")
def cooled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cooled")
    schedule = "schedule = [[0, 30], [300, 8], [700, 25]]"
    described = scenario(folder, schedule, HEAT + COOL, "gains = [1, -0.33]")
    return described, ran(described, folder / "run")


def test_a_large_measured_load_raises_no_alarm_and_hardly_shows(fanned):
    _, result = fanned
    (fan,) = result.tuning.disturbances
    assert (
        result.certified and not result.violations and fan.gain[0] == pytest.approx(-45, rel=0.05)
    )
    assert np.abs(errors_of(result.record)[-1100:]).max() < 0.4 * fan.unmeasured[0]


def test_the_record_keeps_the_disturbance_and_is_a_log_with_it(fanned, tmp_path):
    record = fanned[1].record
    blowing = record.t % 560 >= 330
    assert np.abs(record.columns()["fan.measured"] - blowing).max() < 0.01
    qddc.save_log(record.log(), tmp_path / "log.csv")
    again = qddc.tune(tmp_path / "log.csv", limits=(0, 100))
    assert again.disturbances[0].gain[0] == pytest.approx(-45, rel=0.05)
    assert qddc.verify(fanned[1].controller, record.data()).rate == fanned[1].controller.rate
    assert "fan" in [axes.get_ylabel() for axes in qddc.plot_run(record).axes]
    qddc.write_report(record, tmp_path / "run.html")


def failing(described, controller, folder, setpoint, fault):
    """Run with ``fault(step, reading, first)`` between the plant and its sensor."""
    plant, path = described.build_plant(), []
    step = plant.step

    def stepped(u):
        step(u)
        path.append(plant.y[0])
        if len(path) > 700:
            plant.x = np.r_[fault(len(path) - 700, path[700]), plant.x[1:]]

    plant.step = stepped
    with qddc.SimulatedRig(plant, described.rig_info()) as rig:
        result = qddc.run_loop(rig, controller, 2500, setpoint=setpoint, output=folder)
    return result, np.array(path)


@pytest.mark.parametrize("setpoint", [55, lambda t: min(40 + t / 50, 60)], ids=["still", "ramp"])
@pytest.mark.parametrize(
    "fault",
    [lambda k, first: first, lambda k, first: 20 + (first - 20) * np.exp(-k / 10)],
    ids=["frozen", "falls out"],
)
def test_the_guard_stops_a_blind_loop_under_feed_forward(fanned, tmp_path, setpoint, fault):
    result, path = failing(fanned[0], fanned[1].controller, tmp_path, setpoint, fault)
    assert result.violations == 1 and 700 < len(path) < 1500 and path.max() < 90
    assert result.record.steps["phase"][-1] == qddc.Phase.SAFE


def test_a_controller_needs_its_disturbances_on_the_rig(fanned, tmp_path):
    bare = scenario(tmp_path, "setpoint = 55", HEAT, more='[rig]\nport = "virtual"')
    with pytest.raises(qddc.InputError, match="its disturbances are fan, the rig's none"):
        qddc.run_scenario(bare, controller=fanned[1].controller, output=tmp_path / "run")


def test_heat_and_cool_are_never_on_together_from_the_first_sample(cooled, tmp_path):
    result = cooled[1]
    u = result.record.steps["u"]
    assert result.certified and not u.min(axis=1).any() and u.max(axis=0).min() > 50
    assert result.tuning.plant_facts.gain[0] == pytest.approx([1, -0.33], rel=0.05)
    qddc.write_report(result.record, tmp_path / "run.html")
    qddc.write_report(result.tuning, tmp_path / "tuning.html")


def test_two_inputs_are_tuned_again_after_the_plant_has_changed(cooled, tmp_path):
    described, first = cooled
    plant = described.build_plant()
    step = plant.step
    plant.step = lambda u: step(u * (3.5 if plant.steps > 400 else 1))
    with qddc.SimulatedRig(plant, described.rig_info()) as rig:
        result = qddc.run_loop(
            rig,
            first.controller,
            4000,
            setpoint=lambda t: [18, 22][int(t // 200) % 2] if t < 3500 else 22,
            response="recover",
            output=tmp_path,
        )
    assert result.certified and result.swaps == 1 and not result.record.steps["u"].min(axis=1).any()
    assert result.tuning.plant_facts.gain[0] == pytest.approx([3.5, -1.15], rel=0.15)
    assert not len(qddc.replay(result.record).differences)


def test_a_profile_stays_inside_its_envelope_and_one_too_steep_is_named(tmp_path):
    profile = "profile = [[0, 40], [200, 70], [400, 70], [430, 30]]"
    result = ran(scenario(tmp_path, profile, HEAT), tmp_path / "run")
    record = result.record
    rising = (record.setpoints[:, 0] > 45) & (np.gradient(record.setpoints[:, 0]) > 0)
    assert result.certified and not result.excesses
    assert -errors_of(record)[rising].mean() / 0.15 == pytest.approx(
        result.tuning.ramp.lag[0], rel=0.2
    )
    (note,) = [each.message for each in record.events_of("note") if "steeper" in each.message]
    assert "from 70 to 30" in note
    # With no heat, the oven falls by a 69th of its distance from the room in a second.
    assert float(re.search(r"about (\S+) a minute", note)[1]) == pytest.approx(600 / 69, rel=0.1)


@pytest.mark.parametrize(
    ("channels", "plant", "cause"),
    [
        (HEAT + FAN, "", "one table per"),
        (HEAT + FAN.replace("fan", "heat"), BLOWS.format(1, 2, 1), "names both a disturbance"),
        (HEAT + FAN + "setpoint = 0.5\n", BLOWS.format(1, 2, 1), "takes no setpoint"),
        (HEAT + COOL, "", "gains = "),
        (
            HEAT + COOL + "[collect]\nsteps = 9\namplitude = 1\n",
            "gains = [1, -1]",
            "both inputs on",
        ),
        (HEAT + COOL + "safe = 50\n", "gains = [1, -1]", "must be its safe value"),
    ],
)
def test_a_mistaken_scenario_is_told_why(tmp_path, channels, plant, cause):
    with pytest.raises(qddc.InputError, match=cause):
        scenario(tmp_path, "setpoint = 55", channels, plant)


def test_a_controller_is_refused_where_off_or_a_gauge_means_something_else(
    fanned, cooled, tmp_path
):
    inverted = scenario(
        tmp_path, "setpoint = 30", f"{HEAT}{COOL}safe = 100\n", "gains = [1, -0.33]"
    )
    with pytest.raises(qddc.InputError, match="takes cool to be off at 0"):
        check_match(cooled[1].controller, inverted.rig_info(), board=False)
    info = fanned[0].rig_info()
    wider = replace(info, gauges=(replace(info.gauges[0], high=10.0),))
    check_match(fanned[1].controller, wider, board=False)
    with pytest.raises(qddc.InputError, match="those of fan mean something else"):
        check_match(fanned[1].controller, wider, board=True)
