import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.device_rig import DeviceRig
from qddc_hil.drivers.mqtt_link import MqttLink
from qddc_hil.errors import DeviceError, InputError
from qddc_hil.sim import broker, virtual_device
from qddc_hil.sim.plants import LinearPlant, OdePlant
from qddc_hil.sim.virtual_device import VirtualDevice, VirtualRig
from qddc_hil.sim.wire import Faults
from tests.drivers.bench import INFO, SAFE_CODES, excite, need, new_device, wait_for
from tests.support import ROOT


def history(seed):
    faults = Faults(loss=0.1, duplication=0.1, corruption=0.1, delay=0.015, seed=seed)
    with VirtualRig(new_device(faults=faults), patience=60) as rig:
        return [(s.tick, *s.lo, *s.applied) for s, _ in excite(rig, 60)]


def test_lockstep_faults_repeat_from_their_seed(monkeypatch):
    # Retries go by the wall clock, so a stalled machine must not provoke one.
    monkeypatch.setattr("qddc_hil.drivers.connection.RETRY", 5)
    monkeypatch.setattr("qddc_hil.drivers.device_rig.RETRY", 5)
    assert history(1) == history(1) != history(4)


@pytest.mark.parametrize(
    "plant",
    [OdePlant(lambda x, u: [1.0], 0.5, start=[0.0]), LinearPlant([[1]], [[0]], offset=0.5)],
)
def test_readings_are_as_old_as_the_latency_says(plant):
    info = replace(INFO, dt=0.5, latency=0.125, sensors=(UniformSensor(-4, 4, 16),), states=())
    with VirtualRig(VirtualDevice(plant, info), patience=60) as rig:
        sample = [rig.read() for _ in range(3)][-1]
        assert plant.x == pytest.approx([1.0])
        assert sample.lo == pytest.approx([0.875], abs=2e-4)


def test_a_real_clock_can_run_fast_and_does_not_wait_for_the_host():
    with new_device(info=replace(INFO, dt=1000.0), clock="real", speed=1e5) as device:
        wait_for(lambda: device.plant.steps >= 10)
    assert abs(device.plant.x[0]) < 0.05


def test_lockstep_gives_up_on_a_dead_host(monkeypatch):
    monkeypatch.setattr(virtual_device, "_LOCKSTEP_PATIENCE", 0.5)
    with new_device() as device, DeviceRig(device.link(), INFO, patience=60) as rig:
        while rig.read().applied[0] < 0.9:
            rig.write(np.array([1.0]))
        wait_for(lambda: device.plant.steps > 25 and device.outputs == SAFE_CODES)
        while "heartbeat" not in rig.read().fault:
            pass


def test_a_plant_that_fails_is_named():
    plant = OdePlant(lambda x, u: [1 / 0, 0], 0.02, start=[0.0, 0.0])
    rig = VirtualRig(VirtualDevice(plant, INFO), patience=1)
    with pytest.raises(DeviceError, match="division by zero"), rig:
        excite(rig, 3)


def test_a_port_never_replaces_a_file(tmp_path):
    (path := tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match="exists"), new_device(address=path):
        pass
    assert path.read_text() == "mine"


@pytest.mark.parametrize(
    "make",
    [
        lambda: Faults(loss=1.5),
        lambda: Faults(delay=float("nan")),
        lambda: new_device(speed=2.0),
        lambda: new_device("usb"),
        lambda: new_device(info=replace(INFO, latency=0.02)).__enter__(),
        lambda: VirtualDevice(LinearPlant([[1]], [[1]]), INFO).__enter__(),
    ],
)
def test_bad_settings(make):
    with pytest.raises(InputError):
        make()


def test_without_mosquitto_the_message_installs_it(monkeypatch):
    monkeypatch.setattr(broker.shutil, "which", lambda *_, **__: None)
    with pytest.raises(DeviceError, match="apt install mosquitto"):
        broker.LoopbackBroker().start()


def test_a_broker_that_does_not_start_says_why():
    need("mqtt")
    with pytest.raises(DeviceError, match="nonsense"):
        broker.LoopbackBroker(["nonsense 1"]).start()


def test_the_broker_does_not_outlive_a_killed_process():
    need("mqtt")
    script = (
        "from qddc_hil.sim.broker import LoopbackBroker\n"
        "with LoopbackBroker() as broker: print(broker.url, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as owner:
        link = MqttLink(owner.stdout.readline().strip())
        link.open()
        owner.kill()
    with pytest.raises(DeviceError, match="lost"):
        for _ in range(30):
            link.receive(1)
    link.close()


def test_the_example_in_the_docs():
    page = (ROOT / "docs" / "hardware.md").read_text("utf-8")
    names = {}
    exec(page.split("```python\n")[1].split("```")[0], names)
    assert names["sample"].lo[0] > 0.2


def test_a_killed_device_starts_again_at_its_address(tmp_path):
    port = tmp_path / "port"
    script = (
        "import pathlib, sys; from qddc_hil.sim.pty_link import PtyLink\n"
        "PtyLink(pathlib.Path(sys.argv[1])).open(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, port], **pipes) as first:
        first.stdout.readline()
        with pytest.raises(InputError, match="another virtual device"), new_device(address=port):
            pass
        first.kill()
    assert port.is_symlink()
    # The bystander is likely to be given the dead device's pty.
    with new_device(), VirtualRig(new_device(address=port), patience=60) as rig:
        assert rig.read().tick == 0
    assert not list(tmp_path.iterdir())


def test_a_port_never_replaces_a_link_of_the_users(tmp_path):
    (path := tmp_path / "board").symlink_to(tmp_path / "unplugged")
    with pytest.raises(InputError, match="exists"), new_device(address=path):
        pass
    assert path.readlink() == tmp_path / "unplugged"
    assert list(tmp_path.iterdir()) == [path]
