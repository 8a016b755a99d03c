"""How rigs fail in the field, on real ptys, a real broker and the real firmware."""

import asyncio
import random
import signal
import subprocess
import sys
import time
from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest

from qddc_hil.controllers.file import save_controller
from qddc_hil.drivers.device_rig import DeviceRig
from qddc_hil.drivers.serial_link import SerialLink
from qddc_hil.errors import DeviceError
from qddc_hil.sim.pty_link import PtyLink
from qddc_hil.sim.virtual_device import VirtualRig
from qddc_hil.sim.wire import Faults
from tests.drivers.bench import (
    BOARD,
    INFO,
    KINDS,
    SAFE,
    SAFE_CODES,
    Cable,
    board_controller,
    deploy,
    displace,
    excite,
    new_device,
    read_until,
    transitions,
    wait_for,
)
from tests.support import ROOT

FULL = np.array([1.0])
HOST = """
import sys
from qddc_hil.controllers.file import load_controller
from qddc_hil.drivers.device_rig import DeviceRig
from qddc_hil.drivers.mqtt_link import MqttLink
from qddc_hil.drivers.serial_link import SerialLink
from tests.drivers.bench import BOARD, deploy

link = (MqttLink if "://" in sys.argv[1] else SerialLink)(sys.argv[1])
law = load_controller(sys.argv[2])
with DeviceRig(link, BOARD, heartbeat=float(sys.argv[3]), patience=60) as rig:
    deploy(rig, law)
    print("running", flush=True)
    while True:
        rig.read()
"""


def rig_on(device, info=INFO, **options):
    cable = Cable(device.link())
    return DeviceRig(cable, info, **{"patience": 60, **options}), cable


def push(rig):
    """Drive at full output until the device shows it."""
    for _ in range(500):
        if rig.read().applied[0] > 0.9:
            return rig.write(FULL)
        rig.write(FULL)
    raise AssertionError("no command acted")


def test_a_modem_gets_nothing_but_the_question_who_it_is(tmp_path):
    with closing(PtyLink(tmp_path / "modem")) as modem:
        modem.open()
        cable = Cable(SerialLink(modem.name))
        cable.noise = b"AT\r\nOK\r\n"
        with pytest.raises(DeviceError, match="not this protocol"):
            DeviceRig(cable, INFO, patience=0.3).open()
        assert {line[:1] for line in modem.receive(1).split(b"\n") if line} == {b"I"}


def test_a_url_that_echoes_is_no_device():
    with pytest.raises(DeviceError, match="no qddc device answers"):
        DeviceRig(SerialLink("loop://"), INFO, patience=0.1).open()


def test_a_failed_connect_does_not_block_the_retry(tmp_path):
    port = tmp_path / "port"
    cable = Cable(SerialLink(port))
    with pytest.raises(DeviceError, match="no such port"):
        DeviceRig(cable, INFO).open()
    with new_device(address=port):
        cable.cut = True
        with pytest.raises(DeviceError, match="no qddc device answers"):
            DeviceRig(cable, INFO, patience=0.1).open()
        with DeviceRig(SerialLink(port), INFO, patience=60) as rig:
            assert rig.read().tick == 0


def test_a_board_that_resets_when_the_port_opens_is_asked_again():
    class Booting(Cable):
        def send(self, line):
            self.cut = len(self.sent) < 2
            super().send(line)

    with new_device() as device, DeviceRig(Booting(device.link()), INFO, patience=60) as rig:
        assert rig.read().tick == 0


@pytest.mark.parametrize("kind", KINDS)
def test_a_late_command_costs_one_safe_tick_and_is_counted(kind):
    with new_device(kind) as device:
        rig, cable = rig_on(device)
        with rig:
            push(rig)
            old = cable.sent[-1]
            rig.read()
            cable.link.send(old)  # it answers the sample before
            missed = rig.read()
            assert missed.applied.tolist() == [SAFE]
            assert "no command" in missed.fault
            rig.write(FULL)
            assert rig.read().applied == pytest.approx(FULL)
            assert rig.health()["missed"] == 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_hostile_wire_never_yields_a_false_transition_or_a_stale_input(kind):
    faults = Faults(loss=0.05, duplication=0.1, corruption=0.05, delay=0.008, reboots=0.01, seed=3)
    with VirtualRig(new_device(kind, faults=faults), patience=60) as rig:
        steps = excite(rig, 250)
        health = rig.health()
    assert 150 < transitions([sample for sample, _ in steps]) < 245
    for (before, written), (after, _) in pairwise(steps):
        obeyed = after.tick == before.tick + 1 and not after.fault
        assert after.applied.tolist() == (written.tolist() if obeyed else [SAFE])
    assert all(health[name] for name in ("lost", "damaged", "stale", "missed", "reboots"))


@pytest.mark.parametrize("kind", KINDS)
def test_garbage_in_both_directions_costs_nothing(kind):
    rng, samples = random.Random(0), []
    with new_device(kind) as device:
        rig, cable = rig_on(device)
        with rig:
            for _ in range(20):
                samples.append(rig.read())
                cable.link.send(rng.randbytes(rng.randint(1, 40)) + b"\n")
                cable.noise = rng.randbytes(700) + b"\n"
                rig.write(FULL)
            assert rig.health()["damaged"] >= 19
    assert transitions(samples) == 19
    assert all(sample.applied == pytest.approx(FULL) for sample in samples[1:])


@pytest.mark.parametrize("kind", KINDS)
def test_a_reboot_is_noticed_and_leaves_a_gap(kind):
    with VirtualRig(new_device(kind), patience=60) as rig:
        push(rig)
        before = rig.read()
        rig.device.reboot()
        wait_for(lambda: rig.device.outputs == SAFE_CODES or kind == "uno")
        rig.write(FULL)
        after = rig.read()
        assert after.tick > before.tick + 1
        assert after.applied.tolist() == [SAFE]
        assert rig.health()["reboots"] == 1
        push(rig)


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_limit_trips_the_device_until_the_host_goes_safe(kind):
    limits = [(-np.inf, np.inf), (-2, 0.6)]
    with VirtualRig(new_device(kind), state_limits=limits, patience=60) as rig:
        samples = []
        for _ in range(15):
            samples.append(rig.read())
            rig.write(FULL)
        first = next(k for k, s in enumerate(samples) if s.lo[1] + INFO.sensors[1].error > 0.6)
        assert not any(sample.fault for sample in samples[:first])
        assert all("limit" in s.fault and s.applied[0] == SAFE for s in samples[first:])
        rig.safe()
        push(rig)


@pytest.mark.parametrize("kind", KINDS)
def test_after_a_long_pause_the_rig_goes_on_with_a_gap_and_no_old_sample(kind):
    with VirtualRig(new_device(kind, clock="real"), heartbeat=0.2, patience=60) as rig:
        push(rig)
        before = rig.read()
        rig.safe()
        assert rig.device.outputs == SAFE_CODES
        rested = rig.device.plant.steps + 8
        wait_for(lambda: rig.device.plant.steps >= rested)
        time.sleep(0.5)
        after = rig.read()
        assert after.tick > before.tick + 1
        assert after.lo[1] < 0.02  # the plant has come to rest since
        push(rig)


@pytest.mark.parametrize("kind", KINDS)
def test_a_stalled_host_stops_the_board_in_time_and_loses_no_sample(kind):
    law, device = board_controller(), new_device(kind, BOARD, clock="real")
    displace(device.plant)
    with VirtualRig(device, heartbeat=1, patience=60) as rig:
        samples = [deploy(rig, law)]
        wait_for(lambda: device.outputs == SAFE_CODES)
        while "heartbeat" not in samples[-1].fault:
            samples.append(rig.read())
        assert [sample.law for sample in samples] == [1] * (len(samples) - 1) + [0]
        assert [s.tick - samples[0].tick for s in samples] == list(range(len(samples)))
        assert (len(samples) - 1) * INFO.dt <= rig.safe_within
        later = rig.read()
        assert later.law == 0
        assert later.tick > samples[-1].tick + 1


@pytest.mark.parametrize("how", ["cut", "pulled"])
def test_a_cable_that_is_out_ends_in_an_error_and_safe_outputs(how):
    with new_device(clock="real") as device:
        rig, cable = rig_on(device, heartbeat=0.1, patience=1)
        with rig:
            push(rig)
            setattr(cable, how, True)
            with pytest.raises(DeviceError, match=r"stopped answering|cable is out|no qddc"):
                while True:
                    rig.read()
                    rig.write(FULL)
            wait_for(lambda: device.outputs == SAFE_CODES)
            setattr(cable, how, False)
            push(rig)


def test_safe_says_so_when_it_cannot_be_confirmed():
    with new_device() as device:
        rig, cable = rig_on(device, patience=1)
        with pytest.raises(DeviceError, match=r"did not confirm.*0\.52 s"), rig:
            push(rig)
            cable.cut = True


def test_a_port_that_vanishes_and_returns_is_opened_again(tmp_path):
    device = new_device(address=tmp_path / "port")
    rig = DeviceRig(SerialLink(tmp_path / "port"), INFO, patience=60)
    with device:
        rig.open()
        before = excite(rig, 3)[-1][0]
    with device, rig:
        after = read_until(rig, lambda sample: sample.tick > before.tick + 1, limit=2)
        assert after.applied.tolist() == [SAFE]
        assert rig.health()["reconnects"] == 1
        push(rig)


@pytest.mark.parametrize("kind", ["serial", "mqtt"])
def test_one_host_controls_at_a_time(kind):
    with new_device(kind) as device:
        with rig_on(device)[0] as first:
            push(first)
            cause = "another host" if kind == "mqtt" else "another program"
            with pytest.raises(DeviceError, match=cause), rig_on(device, patience=1)[0] as second:
                second.read()
            assert first.read().applied == pytest.approx(FULL)
        with rig_on(device)[0] as second:
            push(second)


@pytest.mark.parametrize(
    ("kind", "stop", "heartbeat"),
    [
        ("serial", signal.SIGKILL, 1),
        ("uno", signal.SIGKILL, 1),
        # These must not need the heartbeat: the last will and the with block act at once.
        ("mqtt", signal.SIGKILL, 1000),
        ("serial", signal.SIGINT, 1000),
        ("mqtt", signal.SIGINT, 1000),
    ],
)
def test_the_board_stops_when_its_host_is_killed(kind, stop, heartbeat, tmp_path):
    save_controller(board_controller(), tmp_path / "law.json")
    device = new_device(kind, BOARD, clock="real")
    displace(device.plant)
    with device:
        arguments = [device.address, tmp_path / "law.json", str(heartbeat)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([sys.executable, "-c", HOST, *arguments], cwd=ROOT, **pipes) as host:
            try:
                assert host.stdout.readline() == b"running\n"
                assert device.outputs != SAFE_CODES
                host.send_signal(stop)
                host.wait(60)
            finally:
                host.kill()
        inputs, step = [], device.plant.step
        device.plant.step = lambda u: (inputs.append(u[0]), step(u))
        wait_for(lambda: device.outputs == SAFE_CODES)
        assert sum(abs(u) > 1e-3 for u in inputs) <= 1 / INFO.dt + 1
        with rig_on(device)[0] as successor:
            push(successor)


@pytest.mark.parametrize("kind", ["serial", "mqtt"])
def test_it_works_under_a_running_event_loop_as_in_a_notebook(kind):
    async def cell():
        with VirtualRig(new_device(kind), patience=60) as rig:
            return [sample for sample, _ in excite(rig, 10)]

    assert transitions(asyncio.run(cell())) == 9
