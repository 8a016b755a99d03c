"""The loop refuses what is not certified for its rig, and always leaves it safe."""

import os
import signal
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.errors import DeviceError, InputError, Refusal
from qddc_hil.runtime.collect import LimitReached
from qddc_hil.runtime.records.record import load_record
from qddc_hil.runtime.replay import replay
from qddc_hil.runtime.run import run_loop, run_scenario
from qddc_hil.runtime.scenario.opening import load_scenario
from qddc_hil.runtime.scenario.scenario import DEMO
from qddc_hil.runtime.steps import Phase, Verdict
from qddc_hil.sim.rig import SimulatedRig
from tests.runtime.loops import (
    EXCITATION,
    A,
    B,
    Bench,
    Board,
    Watcher,
    assert_truthful,
    design,
    true_rate,
)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"dt": 0.06}, "period"),
        ({"delay": True}, "one tick late"),
        ({"latency": 0.001}, "latency"),
        ({"actuators": (Actuator(-4, 4, 10),)}, "for u1"),
        ({"sensors": (UniformSensor(-8, 8, 10),) * 2}, "x1 to within"),
        ({"sensors": (UniformSensor(-1, 1, 12),) * 2}, "saturates"),
        ({"sensors": (UniformSensor(-8, 8, 12),) * 3, "states": ()}, "its states"),
    ],
)
def test_a_controller_for_another_rig_is_refused_before_anything_moves(change, cause, tmp_path):
    rig = Bench()
    rig.info = replace(rig.info, **change)
    with pytest.raises(InputError, match=cause):
        run_loop(rig, design()[0], 10)
    assert not rig.truth and not list(tmp_path.iterdir())


def test_swapped_names_are_refused_and_a_finer_sensor_is_not():
    controller, rig = design()[0], Bench()
    rig.info = replace(rig.info, states=("a", "b"), sensors=(UniformSensor(-8, 8, 14),) * 2)
    named = replace(controller, assumptions=replace(controller.assumptions, states=("b", "a")))
    with pytest.raises(InputError, match="its states are b, a"):
        run_loop(rig, named, 10)
    assert run_loop(SimulatedRig(rig.plant, rig.info), controller, 10).certified


def test_data_that_do_not_prove_the_controller_are_refused():
    with pytest.raises(Refusal):
        run_loop(Bench(), design()[0], 10, data=design(samples=12)[1])


@pytest.mark.parametrize(
    "options",
    [{"steps": 0}, {"response": "panic"}, {"response": "recover"}, {"seed": -1}, {"learning": 1}],
)
def test_bad_options(options):
    with pytest.raises(InputError):
        run_loop(Bench(), design()[0], **{"steps": 5, "data": design()[1]} | options)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), DeviceError("the cable is out")])
def test_a_failure_leaves_the_rig_safe_and_the_record_whole(failure):
    def fail(rig, sample):
        if sample.tick == 25:
            raise failure

    rig = Bench(tamper=fail)
    with pytest.raises(type(failure)):
        run_loop(rig, design()[0], 100, output="run")
    summary = load_record("run").summary
    assert rig.is_safe
    assert (summary["steps"], summary["complete"], summary["certified"]) == (25, True, False)
    assert summary["reason"] == (str(failure) or "interrupted")


def test_the_board_runs_the_law_while_the_host_only_watches():
    (controller, data), rig = design(), Board()
    result = run_loop(rig, controller, 200, data=data, excitation=EXCITATION)
    steps = result.record.steps
    assert result.certified and result.uncertified_steps == 0 and rig.law is None
    assert (steps["phase"][:-200] == Phase.HOLD).all() and np.isnan(steps["command"][-200:]).all()
    assert_truthful(result.record, rig.truth)
    assert not len(replay(result.path).differences)


def test_a_board_output_that_is_not_the_law_s_is_caught():
    def miscalculate(rig, sample):
        if sample.tick == 30:
            return replace(sample, applied=Bench.write(rig, sample.applied + 0.1))

    result = run_loop(Board(tamper=miscalculate), design()[0], 60, data=design()[1])
    steps = result.record.steps
    assert steps["tick"][steps["verdict"] == Verdict.TIMING].tolist() == [30]
    assert (result.uncertified_steps, result.violations) == (1, 0)


@pytest.mark.parametrize("response", ["safe", "log"])
def test_a_board_that_loses_its_law(response):
    def reboot(rig, sample):
        if sample.tick == 30:
            return replace(sample, law=0, applied=Bench.write(rig, rig.write(np.zeros(1))))

    rig = Board(tamper=reboot)
    result = run_loop(rig, design()[0], 60, response=response, excitation=EXCITATION)
    assert (result.violations, result.swaps, result.certified) == (1, 0, response == "log")
    assert not len(replay(result.path).differences)


@pytest.mark.parametrize("rig", [Bench, Board])
def test_recovery_ends_with_a_certificate_for_the_new_plant(rig):
    (controller, data), changed = design(), (A - [[0.15, 0], [0, 0.1]], 1.4 * B)
    rig = rig(start=(2.0, 2.0), extreme=False).changing(1, *changed)
    result = run_loop(rig, controller, 150, data=data, response="recover", excitation=EXCITATION)
    steps = result.record.steps
    assert (result.certified, result.violations, result.swaps) == (True, 1, 1)
    assert true_rate(result.controller, *changed) <= result.controller.rate
    assert (steps["phase"] == Phase.RECOVER).sum() == EXCITATION.ticks
    assert not steps["certified"][steps["phase"] != Phase.CONTROL].any()
    assert not len(replay(result.path).differences)


def test_recovery_starts_over_if_the_plant_changes_again_meanwhile():
    controller, data = design()
    rig = Bench(start=2.5, extreme=False).changing(1, B=0.7 * B).changing(20, B=1.5 * B)
    result = run_loop(rig, controller, 150, data=data, response="recover", excitation=EXCITATION)
    assert result.certified and len(result.record.events_of("recover")) == 2
    assert true_rate(result.controller, A, 1.5 * B) <= result.controller.rate


@pytest.mark.parametrize(
    ("changed", "reason"),
    [((3 * A, B), "not within its limits"), ((0.5 * A, 0 * B + 1e-4), "attempts to recover")],
)
def test_a_recovery_that_cannot_work_stops_safely(changed, reason):
    (controller, data), rig = design(), Bench(extreme=False).changing(1, *changed)
    if "attempts" in reason:
        rig.tamper = lambda rig, sample: rig.plant.x.fill(sample.tick % 7 / 7)
    result = run_loop(rig, controller, 500, data=data, response="recover", excitation=EXCITATION)
    assert not result.certified and reason in result.reason
    assert rig.is_safe and result.steps < 500


def test_on_a_running_clock_the_starting_gain_holds_the_plant_during_synthesis(monkeypatch):
    read = SimulatedRig.read

    def on_the_clock(rig):
        time.sleep(0.005)
        return read(rig)

    monkeypatch.setattr(SimulatedRig, "read", on_the_clock)
    monkeypatch.setattr("qddc_hil.sim.rig.replace", lambda info, **_: replace(info, realtime=True))
    result = run_scenario(DEMO)
    steps = result.record.steps
    assert result.certified and (steps["phase"] == Phase.HOLD).sum() > 10
    assert (np.diff(steps["tick"]) == 1).all()


def test_ctrl_c_during_the_first_synthesis_deploys_nothing():
    def interrupt(event):
        if "synthesizing" in event.message:
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()

    watcher = Watcher()
    watcher.event = interrupt
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_scenario(DEMO, output="run", observer=watcher)
    finally:
        signal.signal(signal.SIGINT, previous)
    record = load_record("run")
    assert not record.controllers and record.summary["reason"] == "interrupted"


def test_a_limit_during_collection_keeps_the_samples():
    scenario = load_scenario(DEMO)
    falling = scenario.collect.model_copy(update={"gain": None})
    with pytest.raises(LimitReached):
        run_scenario(scenario.model_copy(update={"collect": falling}), output="run")
    record = load_record("run")
    assert record.steps["phase"][-1] == Phase.SAFE and "limits" in record.summary["reason"]
