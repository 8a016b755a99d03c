"""The law on the board: upload, swap, and every way of losing it."""

from dataclasses import replace

import numpy as np
import pytest

from qddc_hil.controllers.board.compile import compiled
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.protocol import UploadState, decode
from qddc_hil.drivers.upload import Upload
from qddc_hil.errors import DeviceError, InputError
from qddc_hil.sim.virtual_device import VirtualRig
from qddc_hil.sim.wire import Faults
from tests.drivers.bench import (
    BOARD,
    KINDS,
    SAFE,
    SENSOR,
    board_controller,
    deploy,
    new_device,
    read_until,
    transitions,
)


@pytest.fixture(scope="module")
def laws():
    return board_controller(), board_controller(0.6)


def board(kind="serial", **faults):
    device = new_device(kind, BOARD, faults=Faults(**faults))
    step, rng = device.plant.step, np.random.default_rng(0)

    def kicked(u):  # keeps the law busy
        step(u)
        device.plant.x = rng.uniform(-0.5, 0.5, 2)

    device.plant.step = kicked
    return VirtualRig(device, patience=60)


def chosen(controller, sample):
    codes = SENSOR.code((sample.lo + sample.hi) / 2)
    return BOARD.actuators[0].value(*compiled(controller).law.step(codes))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("trouble", [0.0, 0.1])
def test_a_swap_is_atomic_and_the_old_law_runs_until_then(kind, trouble, laws):
    with board(kind, loss=trouble, duplication=trouble, corruption=trouble) as rig:
        samples = [deploy(rig, laws[0])]
        assert rig.stage(laws[1]) == 2
        while not rig.staged():
            samples.append(rig.read())
        rig.activate()
        samples += [rig.read() for _ in range(25)]
    numbers = [sample.law for sample in samples]
    assert numbers == sorted(numbers)
    assert set(numbers) == {1, 2}
    assert not any(sample.fault for sample in samples)
    assert all(s.applied[0] == chosen(laws[s.law - 1], s) for s in samples)
    assert any(chosen(laws[0], s) != chosen(laws[1], s) for s in samples)


@pytest.mark.parametrize("kind", KINDS)
def test_the_host_holds_the_plant_during_an_upload_and_hands_over_without_a_gap(kind, laws):
    with VirtualRig(new_device(kind, BOARD), patience=60) as rig:
        samples = [rig.read()]
        rig.stage(laws[0])
        while not rig.staged():
            rig.write(np.array([0.5]))
            samples.append(rig.read())
        rig.activate()
        samples.append(rig.read())
    assert [sample.law for sample in samples[-2:]] == [0, 1]
    assert not any(sample.fault for sample in samples)
    assert transitions(samples) == len(samples) - 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loss", ["write", "safe", "reboot"])
def test_a_lost_law_is_staged_again_but_runs_only_when_asked(kind, loss, laws):
    with board(kind) as rig:
        deploy(rig, laws[0])
        {"write": lambda: rig.write(np.zeros(1)), "safe": rig.safe, "reboot": rig.device.reboot}[
            loss
        ]()
        sample = rig.read()
        assert (sample.law, bool(sample.fault)) == (0, loss == "reboot")
        assert not rig.staged()
        read_until(rig, lambda _: rig.staged())
        assert [rig.read().law for _ in range(3)] == [0, 0, 0]
        rig.activate()
        assert rig.read().law == 1


def test_a_link_too_slow_for_commands_still_carries_a_board_loop_and_stops_it(laws):
    with board(delay=0.1) as rig:
        deploy(rig, laws[0])
        assert not any(rig.read().fault for _ in range(30))
        for _ in range(15):
            rig.write(np.array([SAFE]))
            sample = rig.read()
        assert sample.law == 0


def test_a_law_for_another_calibration_is_refused(laws):
    other = replace(BOARD, sensors=(SENSOR, UniformSensor(-3, 3, 10, error=0.05)))
    with board() as rig:
        with pytest.raises(InputError, match="own ranges and bits"):
            rig.stage(board_controller(info=other))
        with pytest.raises(InputError, match="no law is staged"):
            rig.activate()


def test_an_upload_fits_a_small_buffer_and_gives_up_on_a_law_that_is_always_rejected():
    payload, upload, sent = bytes(range(200)), Upload(65535, bytes(range(200))), b""
    while len(sent) < len(payload):
        assert upload.hear(65535, len(sent), UploadState.RECEIVING)
        assert not upload.hear(65535, len(sent), UploadState.RECEIVING)
        line = upload.frame(99_999_999)
        assert len(line) <= 64
        sent += bytes.fromhex(decode(line).text)
    assert sent == payload
    with pytest.raises(DeviceError, match="rejects the law"):
        for _ in range(3):
            upload.hear(65535, 200, UploadState.REJECTED)


def test_a_running_law_with_no_memory_takes_no_start(laws):
    with board() as rig:
        deploy(rig, laws[0])
        with pytest.raises(InputError, match="no law with integral action is staged"):
            rig.start(np.zeros(1), np.zeros(2))
