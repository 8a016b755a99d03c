"""A profile waits for its start and for its soaks, judged by what the rig read."""

import time
from contextlib import closing

import numpy as np
import pytest

import qddc_hil as qddc
from qddc_hil.runtime.profile_clock import patience
from qddc_hil.sim.broker import LoopbackBroker
from tests.drivers.bench import need
from tests.firmware.alone import KILN, scenario_of, tuned
from tests.tuning.test_running import Publisher

NO_KEYS = ("wait = true\nsoak = true\n", "")


def run(tmp_path, *changes, **options):
    options = {"controller": tuned(KILN)} | options
    result = qddc.run_scenario(scenario_of(KILN, *changes), output=tmp_path / "run", **options)
    assert not len(qddc.replay(result.record).differences)
    return result, result.record.steps["lo"][:, 0], result.record.setpoints[:, 0]


def kinds(result):
    told = (event.kind for event in result.record.events)
    return [kind for kind in told if kind in ("wait", "reached", "unreached")]


def test_the_clock_starts_at_the_first_setpoint_and_a_soak_lasts_its_time(tmp_path):
    result, readings, setpoints = run(tmp_path, ("wait = true\nsoak = true", "wait = 3\nsoak = 4"))
    assert result.certified and kinds(result) == ["wait", "reached"] * 2 and not result.happened
    start, soak = (event.step for event in result.record.events_of("reached"))
    assert readings[start] == pytest.approx(150, abs=4) and (readings[:start] < 147).all()
    assert readings[soak] == pytest.approx(400, abs=5) and (readings[:soak] < 396).all()
    assert setpoints[start : start + 31] == pytest.approx(np.linspace(150, 400, 31))
    assert (setpoints[soak : soak + 41] == 400).all() and setpoints[soak + 41] < 400
    assert setpoints[-1] == 300 and len(setpoints) > soak + 100


def test_it_does_so_with_the_law_on_a_board(tmp_path):
    board = ('port = "virtual"', 'port = "virtual"\nloop = "board"')
    result, readings, setpoints = run(tmp_path, board, controller=None, fresh=True)
    soak = result.record.events_of("reached")[-1].step
    assert result.certified and readings[soak] > 400 - result.controller.accuracy[0] - 1
    assert (setpoints[soak : soak + 40] == 400).all() and setpoints[-1] == pytest.approx(300)


def test_a_start_below_the_room_is_given_up_and_told(tmp_path):
    cold = ("[0, 150]", "[0, 10]"), ("wait = true", "wait = 2")
    result, _, setpoints = run(tmp_path, *cold, ("[plant]", "[run]\nguard = false\n[plant]"))
    (given_up,) = result.record.events_of("unreached")
    assert patience(tuned(KILN)) <= given_up.step < 3 * patience(tuned(KILN))
    assert "did not reach the start at 10 °C" in result.happened
    assert setpoints.max() == 400 and setpoints[-1] == 300


def test_a_setpoint_from_a_broker_ends_the_waiting(tmp_path):
    need("mqtt")
    heard = []

    class Operator(qddc.Observer):
        def event(self, event):
            heard.extend(event.details["value"] if event.kind == "setpoint" else [])

        def step(self, step):
            if 90 not in heard:  # simulated time would not wait for the broker
                publisher.send(b"90")
                time.sleep(0.05)

    with LoopbackBroker() as broker, closing(Publisher(broker.url, "lab")) as publisher:
        publisher.open()
        remote = f'[run]\nsteps = 500\n[remote]\nbroker = "{broker.url}"\ntopic = "lab"\n[plant]'
        result, _, setpoints = run(tmp_path, ("[plant]", remote), observer=Operator())
    assert setpoints[-1] == 90 and "unreached" not in kinds(result)


def test_a_given_controller_or_setpoint_waits_for_nothing_unasked(tmp_path):
    result, _, setpoints = run(tmp_path / "a", NO_KEYS)
    assert not kinds(result) and setpoints[30] == pytest.approx(400)
    result, _, setpoints = run(tmp_path / "b", setpoint=lambda seconds: min(200 + seconds, 210))
    assert not kinds(result) and setpoints[50] == pytest.approx(205)


@pytest.mark.parametrize(
    ("changes", "holds"),
    [
        ([NO_KEYS], [(0, 150)]),
        ([NO_KEYS, ("profile", "schedule")], []),
        ([("wait = true\nsoak = true", "wait = false")], []),
        ([("wait = true", "wait = false")], [(30, 400)]),
        ([("wait = true\n", ""), ("profile", "schedule")], [(0, 150), (30, 400)]),
        (
            [("[0, 150]", "[1, 150], [2, 150]"), ("wait = true", "wait = false")],
            [(0, 150), (30, 400)],
        ),
    ],
)
def test_where_the_clock_stops_after_an_experiment(changes, holds):
    found = scenario_of(KILN, *changes).holds(after_experiment=True)
    assert [(each.sample, each.target) for each in found] == holds


@pytest.mark.parametrize("given", ["0", "-1", "nan", "inf", '"yes"', "[1]"])
def test_a_tolerance_is_a_flag_or_a_positive_number(given):
    with pytest.raises(qddc.InputError, match=r"soak.*true, false or a tolerance above 0"):
        scenario_of(KILN, ("soak = true", f"soak = {given}"))
