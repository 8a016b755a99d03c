"""Whole runs with a law with integral action on a device."""

from dataclasses import replace

import numpy as np
import pytest

import qddc_hil as qddc
from benchmarks.board import TRACKING, tracked
from qddc_hil.controllers.board.tracking import integer_tracking
from qddc_hil.runtime import loop
from qddc_hil.sim import device_core, virtual_board
from qddc_hil.sim.uno import CLOCK
from qddc_hil.sim.virtual_device import VirtualDevice, VirtualRig
from qddc_hil.sim.wire import Faults
from tests.drivers.bench import need
from tests.runtime.tracked import SENSOR, info_of, new_plant, tuned
from tests.support import ROOT


def schedule(seconds):
    return 0.4 if seconds < 1 else max(0.4 - (seconds - 1), -0.3)


def run(folder, kind="serial", m=1, stride=2, steps=200, watch=None, faults=None, **options):
    need(kind)
    info = info_of(m)
    device = VirtualDevice(new_plant(m), info, kind, faults=Faults(**faults or {}))

    class Watcher(qddc.Observer):
        def step(self, step):
            if watch is not None:
                watch(step, device)

    options = {"setpoint": schedule, "output": folder / "run", "observer": Watcher()} | options
    with VirtualRig(device, patience=60) as rig:
        result = qddc.run_loop(rig, tuned(info, stride).controller, steps, **options)
    assert not len(qddc.replay(result.path).differences)
    return result, device.plant


def control_steps(record, stride):
    """Return the rows of the control steps, from the tick of the law's first sample."""
    steps = record.steps
    since = steps["tick"] - steps["tick"][record.events_of("board")[0].step]
    return np.flatnonzero((since > 0) & ((since - 1) % stride == 0))


@pytest.mark.parametrize(("kind", "m", "stride"), [("serial", 1, 1), ("uno", 1, 3), ("uno", 2, 2)])
def test_the_true_plant_follows_the_setpoint_within_the_envelope(kind, m, stride, tmp_path):
    result, plant = run(tmp_path, kind, m, stride)
    assert (result.certified, result.violations, result.overruns, result.excesses) == (
        True,
        0,
        0,
        0,
    )
    record, path, accuracy = result.record, np.array(plant.path), result.controller.accuracy
    rows = [row for row in control_steps(record, stride) if record.steps["certified"][row]]
    assert len(rows) > 0.8 * 200 / stride
    for row in rows[1:]:
        tick = record.steps["tick"][row]
        error = np.abs(path[tick + 1 - stride : tick + 1].mean(axis=0) - record.setpoints[row])
        assert (error <= accuracy * record.steps["envelope"][row]).all()
    assert (record.setpoints[-1] == -0.3).all()
    assert (error <= accuracy).all()


@pytest.mark.parametrize(("kind", "stride"), [("serial", 1), ("serial", 3), ("uno", 2)])
def test_lost_frames_raise_no_alarm_and_the_mirror_becomes_exact_again(kind, stride, tmp_path):
    faults = {"loss": 0.04, "duplication": 0.05, "seed": 1}
    result, _ = run(
        tmp_path, kind, 1, stride, 400, faults=faults, overruns=50, setpoint=lambda t: np.sin(t) / 3
    )
    assert (result.violations, result.steps) == (0, 400)
    assert result.overruns > 5
    recalls = [e.step for e in result.record.events_of("board") if "memory" in e.details]
    assert len(recalls) > 3
    assert result.record.steps["certified"][recalls[-2] :].any()


def test_a_slow_link_records_the_setpoint_from_when_the_board_used_it(tmp_path):
    result, _ = run(tmp_path, faults={"delay": 0.05}, setpoint=lambda t: 0.4 * (t > 1))
    record = result.record
    assert (result.certified, result.violations) == (True, 0)
    moved = record.events_of("setpoint")[1].step
    assert moved in control_steps(record, 2)
    u = record.steps["u"][:, 0]
    assert u[moved] - u[moved - 1] > 0.05 > np.ptp(u[moved - 10 : moved])


@pytest.mark.parametrize("kind", ["serial", "uno"])
def test_after_a_reboot_the_law_is_started_again(kind, tmp_path):
    def reboot(step, device):
        if step.tick == 60:
            device.reboot()

    result, plant = run(tmp_path, kind, watch=reboot, response="log")
    assert (result.certified, result.violations) == (True, 1)
    assert [event.details["phase"] for event in result.record.events_of("board")] == [2, 2]
    assert abs(plant.x[0] + 0.3) < result.controller.accuracy[0]


def test_a_board_that_computes_wrongly_is_stopped(tmp_path, monkeypatch):
    def miscomputing(payload, read=device_core.law_from_payload):
        law = read(payload)
        return replace(law, shaping=law.shaping * 9 // 10)

    monkeypatch.setattr(device_core, "law_from_payload", miscomputing)
    result, _ = run(tmp_path)
    assert (result.certified, result.violations) == (False, 1)
    assert "not its law's" in result.reason


@pytest.mark.parametrize("kind", ["serial", "uno"])
def test_a_swap_keeps_the_history_and_the_input(kind, tmp_path, monkeypatch):
    first, better = tuned(info_of(1), 2), tuned(info_of(1), 2, 900)

    class Offering:
        def __init__(self, *_):
            self.offer, self.watch = better, self

        add = advance = close = lambda *_: ""

    monkeypatch.setattr(loop, "Learner", Offering)
    learning = qddc.LearningOptions(dwell=55)
    result, _ = run(tmp_path, kind, learning=learning, data=first.data)
    assert (result.certified, result.violations, result.swaps) == (True, 0, 1)
    record = result.record
    (start,) = (event.step for event in record.events_of("board"))
    laws, steps = [integer_tracking(c) for c in record.controllers], record.steps
    assert laws[0].law != laws[1].law
    codes = SENSOR.code((steps["lo"] + steps["hi"]) / 2).tolist()
    outputs = [[info_of(1).actuators[0].code(u)] for u in steps["u"][:, 0]]
    memory = laws[0].law.start(codes[start], outputs[start])
    for row in range(start + 1, len(steps)):
        law = laws[steps["controller"][row]]
        memory = law.law.step(memory, codes[row], law.numbers(record.setpoints[row]))
        assert memory.outputs == outputs[row]


def test_an_old_board_is_refused_before_the_plant_is_moved(tmp_path, monkeypatch):
    monkeypatch.setattr(virtual_board, "MOST_TRACKED", 0)
    text = (ROOT / "scenarios/uno_angle.toml").read_text().replace('"uno"', '"serial"')
    (tmp_path / "old.toml").write_text(f"{text}\n[rig.virtual]\n")
    with pytest.raises(qddc.InputError, match=r'flash the new firmware.*loop = "host"'):
        qddc.run_scenario(tmp_path / "old.toml", output=tmp_path / "run", fresh=True)
    with pytest.raises(qddc.InputError, match="flash the new firmware"):
        run(tmp_path)
    assert not (tmp_path / "run").exists()


def test_a_step_with_orders_3_and_4_takes_an_uno_under_200_microseconds():
    need("uno")
    result = tracked(*TRACKING[0], 60)
    assert 0 < result["urgent_cycles"] < result["law_cycles"] < 200e-6 * CLOCK
    assert (result["late"], result["wrong"]) == (0, 0)
