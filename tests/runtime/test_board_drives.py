"""Whole runs on a device with a law that has drives and feed-forward, and on older firmware."""

from dataclasses import replace

import numpy as np
import pytest

import qddc_hil as qddc
from benchmarks.board import MAPPED, tracked
from qddc_hil.controllers.board.compile import compiled
from qddc_hil.runtime import loop
from qddc_hil.sim import device_core, virtual_board
from qddc_hil.sim.virtual_device import VirtualDevice, VirtualRig
from qddc_hil.sim.wire import Faults
from tests.controllers.made import made_driven, with_feed
from tests.drivers.bench import need
from tests.runtime import split
from tests.runtime.tracked import ACTUATOR, SENSOR, info_of, new_plant, tuned
from tests.support import ROOT


def run(folder, controller, kind="serial", steps=330, faults=None, info=split.INFO, **options):
    """Return the result and the plant. The ramp counts the plant's steps, as its load does."""
    need(kind)
    plant = split.Stage(split.pulse) if info is split.INFO else new_plant(1)
    device = VirtualDevice(plant, info, kind, faults=Faults(**faults or {}))
    ticks = [0]

    class Watcher(qddc.Observer):
        def step(self, step):
            ticks.append(step.tick)

    options |= {"setpoint": lambda _: split.ramp(ticks[-1] + 1), "observer": Watcher()}
    with VirtualRig(device, patience=60) as rig:
        result = qddc.run_loop(rig, controller, steps, output=folder, **options)
    assert not len(qddc.replay(result.path).differences)
    return result, plant


@pytest.mark.parametrize(("kind", "stride"), [("serial", 2), ("uno", 1)])
def test_a_board_heats_or_cools_and_feeds_a_ramp_and_a_load_forward(kind, stride, tmp_path):
    controller = split.tuned(stride).controller
    result, plant = run(tmp_path / "fed", controller, kind, 450)
    assert (result.certified, result.violations, result.overruns) == (True, 0, 0)
    u = result.record.steps["u"]
    assert not u.min(axis=1).any() and (u.max(axis=0) > 0.2).all()
    _, plain = run(tmp_path / "unfed", split.unfed(controller))
    assert (np.array(split.errors(plant)) < 0.6 * np.array(split.errors(plain))).all()


def test_the_envelope_gains_what_the_board_was_pushed_by(tmp_path):
    """These pushes answer a ramp the wrong way, which only the envelope's own share allows for."""
    controller = tuned(info_of(1), 1).controller
    fed = with_feed(np.random.default_rng(0), controller)
    fed = replace(fed, feed=replace(fed.feed, taps=np.full((1, 1, 6), -12.0)))
    assert compiled(fed).law.payload() == compiled(controller).law.payload()
    result, plant = run(tmp_path, fed, steps=260, info=info_of(1), guard=False)
    steps = result.record.steps[-170:]
    errors = np.abs(np.array(plant.path)[steps["tick"]] - result.record.setpoints[-170:])[:, 0]
    assert steps["certified"].all() and errors.max() > 3 * controller.accuracy[0]
    assert (errors <= controller.accuracy * steps["envelope"]).all()


@pytest.mark.parametrize("stride", [1, 2])
def test_lost_and_late_frames_lose_no_push_and_raise_no_alarm(stride, tmp_path):
    faults = {"loss": 0.03, "duplication": 0.05, "delay": 0.025, "seed": 1}
    result, plant = run(tmp_path, split.tuned(stride).controller, faults=faults, overruns=50)
    assert result.violations == 0 and result.overruns > 5
    told = [event.details for event in result.record.events_of("board")]
    assert all(any(key in each for each in told) for key in ("memory", "pushed", "drives"))
    assert split.errors(plant)[0] < 0.06


def test_a_board_whose_map_is_wrong_is_stopped(tmp_path, monkeypatch):
    def miswired(payload, read=device_core.law_from_payload):
        law = read(payload)
        return replace(law, maps=law.maps[::-1])

    monkeypatch.setattr(device_core, "law_from_payload", miswired)
    result, _ = run(tmp_path, split.tuned().controller)
    assert (result.violations, result.steps) == (1, 1) and "not its law's" in result.reason


def test_a_swap_keeps_the_drives_and_goes_on_pushing(tmp_path, monkeypatch):
    first = split.tuned()
    gentler = replace(first.controller, K=0.98 * first.controller.K)

    class Offering:
        def __init__(self, *_):
            self.offer, self.watch = replace(first, controller=gentler), self

        add = advance = close = lambda *_: ""

    monkeypatch.setattr(loop, "Learner", Offering)
    learning = qddc.LearningOptions(dwell=55)
    result, plant = run(tmp_path, first.controller, learning=learning, data=first.data)
    assert (result.violations, result.swaps) == (0, 1)
    assert (result.record.steps["controller"][250:] == 1).all()
    assert split.errors(plant)[1] < 0.15


@pytest.mark.parametrize("case", MAPPED[::2], ids=["one drive", "two"])
def test_the_longest_maps_keep_an_unos_latency(case):
    need("uno")
    result = tracked(*case[:-1], 60, case[-1])
    assert (result["late"], result["wrong"]) == (0, 0)


def test_more_levels_than_that_are_refused():
    controller = made_driven(
        np.random.default_rng(0), [SENSOR] * 2, [ACTUATOR] * 2, (2, 2), rho=0.95
    )
    with pytest.raises(qddc.InputError, match=r"127 levels a side: lower rho"):
        compiled(controller)


class TestOnTheLastReleasesFirmware:
    @pytest.fixture(autouse=True)
    def _old(self, monkeypatch):
        monkeypatch.setattr(virtual_board, "_LAWS", 2)

    def test_a_controller_that_only_feeds_ramps_runs_as_its_core(self, tmp_path):
        fed = with_feed(np.random.default_rng(0), tuned(info_of(1), 2).controller)
        result, _ = run(tmp_path, fed, info=info_of(1))
        assert result.certified and result.controller.feed is None
        (note,) = result.record.events_of("note")
        assert "without feeding ramps forward" in note.message

    def test_one_that_needs_more_is_refused(self, tmp_path):
        shaped = made_driven(np.random.default_rng(0), [SENSOR], [ACTUATOR], (2, 2))
        refused = pytest.raises(qddc.InputError, match=r"inputs' shape.*flash the new firmware")
        with VirtualRig(VirtualDevice(new_plant(1), replace(info_of(1), dt=0.01))) as rig, refused:
            rig.stage(shaped)
        with pytest.raises(qddc.InputError, match=r'flash the new firmware.*loop = "host"'):
            run(tmp_path / "run", split.tuned().controller)
        assert not (tmp_path / "run").exists()

    def test_a_scenario_is_tuned_with_neither(self, tmp_path):
        text = (ROOT / "scenarios/uno_angle.toml").read_text().replace('"uno"', '"serial"')
        (tmp_path / "old.toml").write_text(f"{text}\n[rig.virtual]\n")
        result = qddc.run_scenario(tmp_path / "old.toml", output=tmp_path / "run", fresh=True)
        assert result.certified and result.controller.core is result.controller
        assert "feed no ramp forward" in result.record.events_of("note")[0].message
