"""A controller with integral action in the loop: setpoints, loads, far starts, learning, replay."""

import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import qddc_hil as qddc
from benchmarks.sensor_rigs import logged
from qddc_hil.drivers.mqtt_link import MqttLink
from qddc_hil.runtime.remote_setpoint import RemoteSetpoint
from qddc_hil.sim.broker import LoopbackBroker
from tests.drivers.bench import need
from tests.support import ROOT
from tests.tuning.made import OVEN, simulated, tuned, tuning_of


class Publisher(MqttLink):
    _outgoing = "setpoint"


def run(tmp_path, rig, steps, controller=None, **options):
    """Return the result, and the true output at each step."""
    path = []

    class Witness(qddc.Observer):
        def step(self, step):
            path.append(rig.plant.y[0])

    with rig:
        controller = controller or tuning_of("oven").controller
        result = qddc.run_loop(
            rig, controller, steps, output=tmp_path, observer=Witness(), **options
        )
    assert len(qddc.replay(result.path).differences) == 0
    return result, np.array(path)


def test_moves_within_the_range_stay_certified(tmp_path):
    def setpoint(seconds):
        return 65 + 5 * (-1) ** int(seconds // 300)

    result, path = run(tmp_path, simulated("oven", 65), 1200, setpoint=setpoint)
    record = result.record
    assert (result.certified, result.excesses) == (True, 0)
    assert record.steps["certified"][200:].all()
    assert record.setpoints[[0, 299, 300, 1199], 0].tolist() == [70, 70, 60, 60]
    assert abs(path[-1] - 60) < result.controller.accuracy[0]


def test_a_load_is_an_event_and_no_violation(tmp_path):
    result, path = run(tmp_path, simulated("oven", 65, loads={600: -25}), 1500)
    (load,) = result.record.events_of("load")
    assert (result.certified, result.violations) == (True, 0)
    assert 600 < load.step < 700 and not result.record.steps["certified"][load.step]
    assert np.abs(path[600:] - 65).max() > result.controller.accuracy[0] > abs(path[-1] - 65)


def test_a_load_beyond_the_input_ends_uncertified(tmp_path):
    result, _ = run(tmp_path, simulated("oven", 65, loads={300: -70}), 6000)
    assert not result.certified and "more than the input can take" in result.reason


@pytest.mark.parametrize("change", [{"gain": 6.0}, {"dead_time": 90}])
def test_a_loop_that_oscillates_is_stopped(tmp_path, change):
    result, _ = run(tmp_path, simulated("oven", 64, **change), 6000)
    assert (result.certified, result.violations) == (False, 1)
    assert result.steps < 6000


@pytest.mark.parametrize(("name", "start", "steps"), [("oven", 20, 1500), ("servo", -30, 400)])
def test_a_far_start_arrives_without_a_large_overshoot(tmp_path, name, start, steps):
    controller = tuning_of(name).controller
    result, path = run(tmp_path, simulated(name, start), steps, controller)
    setpoint = controller.setup.setpoint[0]
    assert result.certified and not result.record.steps["certified"][0]
    assert path.max() - setpoint < 0.05 * (setpoint - start)


def test_a_setpoint_within_reach_is_certified_once_the_input_is_free(tmp_path):
    result, path = run(tmp_path, simulated("oven", 65), 1500, setpoint=80)
    assert 65 + result.controller.region[0] < 80
    assert abs(path[-1] - 80) < 0.5 and result.certified


def test_a_setpoint_out_of_reach_is_followed_but_not_certified(tmp_path):
    beyond = tuning_of("oven").reach[0, 0] - 3
    result, path = run(tmp_path, simulated("oven", 65), 1500, setpoint=beyond)
    assert abs(path[-1] - beyond) < 0.5 and not result.record.steps["certified"].any()
    assert not result.certified and "range" in result.reason


def test_a_bad_setpoint_is_noted_and_the_last_one_kept(tmp_path):
    result, _ = run(
        tmp_path, simulated("oven", 65), 400, setpoint=lambda t: 66 if t < 50 else np.nan
    )
    assert result.certified and len(result.record.events_of("note")) == 1
    assert set(result.record.setpoints[:, 0]) == {66}


def test_a_law_with_no_memory_takes_no_setpoint(tmp_path):
    controller = qddc.synthesize(([[0.5]], [[1.0]]), rho=0.8)
    with pytest.raises(qddc.InputError, match="integral action"):
        qddc.run_loop(simulated("oven", 65), controller, 5, setpoint=1, output=tmp_path)


def test_learning_swaps_without_a_bump(tmp_path):
    short = logged(replace(OVEN, setpoint=20, samples=500), 0, lambda k, y, u: 100 * (k > 20))
    first = tuned(short, range=None).controller
    result, path = run(
        tmp_path,
        simulated("oven", 65),
        7800,
        first,
        data=short,
        setpoint=lambda seconds: 65 + 6 * (-1) ** int(seconds // 400),
        learning=qddc.LearningOptions(every=3700),
    )
    record = result.record
    assert result.certified and result.swaps >= 1
    assert len(record.data()) > 1
    assert qddc.verify(result.controller, record.data()).rate == result.controller.rate
    for swap in record.events_of("deploy")[1:]:
        errors = np.abs(path - record.setpoints[:, 0])[swap.step : swap.step + 40]
        assert errors.max() < first.accuracy[0]


def test_a_setpoint_over_mqtt():
    need("mqtt")

    def answer(remote, publisher, message):
        before = remote._latest
        publisher.send(message)
        while remote._latest == before:
            time.sleep(0.005)
        return remote(0.0)

    with (
        LoopbackBroker() as broker,
        RemoteSetpoint(broker.url, "lab", None, lambda t: 65) as remote,
    ):
        publisher = Publisher(broker.url, "lab")
        publisher.open()
        remote.allowed = np.array([65.0]), np.array([5.0])
        assert remote(0.0) == 65
        assert answer(remote, publisher, b"67.5") == [67.5]
        for message, cause in ((b"90", "outside the certified range"), (b"hot", "not a list")):
            with pytest.raises(qddc.InputError, match=cause):
                answer(remote, publisher, message)
        publisher.close()


def test_a_load_that_keeps_changing_is_neither_certified_nor_shut_down(tmp_path):
    loads = {second: 12 * np.sin(second / 50) for second in range(3000)}
    result, path = run(tmp_path, simulated("oven", 65, loads=loads), 3000)
    assert np.abs(path[-400:] - 65).max() > 2 * result.controller.accuracy[0]
    assert (result.steps, result.violations, result.certified) == (3000, 0, False)


def test_a_ramp_does_not_hide_a_heater_that_is_stuck_on(tmp_path):
    rig = simulated("oven", 65, loads={100: 100})
    result, _ = run(tmp_path, rig, 5000, setpoint=lambda seconds: 62 + seconds / 1000)
    assert result.violations == 1 and "stuck on" in result.reason


def test_a_scenario_takes_its_setpoint_from_a_broker(tmp_path):
    need("mqtt")
    stored, heard = ROOT / "tests" / "stored", []

    class Operator(qddc.Observer):
        def event(self, event):
            heard.extend([event.details["value"]] if event.kind == "setpoint" else [])

        def step(self, step):
            if [4.8] not in heard:  # simulated time would not wait for the broker
                publisher.send(b"4.8")
                time.sleep(0.02)

    with LoopbackBroker() as broker:
        text = (
            (stored / "scenario_v2.toml").read_text("utf-8").replace("seconds = 30", "steps = 500")
        )
        (tmp_path / "rig.toml").write_text(
            f'{text}[remote]\nbroker = "{broker.url}"\ntopic = "lab"\n'
        )
        controller = qddc.load_controller(stored / "run_tracking" / "controllers" / "0.json")
        with closing(Publisher(broker.url, "lab")) as publisher:
            publisher.open()
            result = qddc.run_scenario(
                tmp_path / "rig.toml",
                controller=controller,
                output=tmp_path / "run",
                observer=Operator(),
            )
    assert result.certified and heard[-1] == [4.8]
    assert result.record.steps["lo"][-1, 0] == pytest.approx(4.8, abs=controller.accuracy[0])
