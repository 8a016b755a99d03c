"""Whole scenarios on devices, from the scenario file to the record."""

import json
import re
import signal
import subprocess
import sys
import tomllib
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from qddc_hil.cli.main import execute
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.mqtt_link import PASSWORD, USERNAME
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import DeviceError, InputError
from qddc_hil.runtime.collect import Excitation, collect
from qddc_hil.runtime.records.record import STEPS, load_record
from qddc_hil.runtime.run import run_loop, run_scenario
from qddc_hil.runtime.run_options import LearningOptions
from qddc_hil.runtime.scenario.opening import load_scenario
from qddc_hil.runtime.steps import Observer, Phase
from qddc_hil.sim.broker import LoopbackBroker
from qddc_hil.sim.plants import LinearPlant
from qddc_hil.sim.rig import SimulatedRig
from qddc_hil.sim.virtual_device import VirtualDevice, VirtualRig
from qddc_hil.synthesis.api import synthesize
from tests.drivers.bench import SAFE_CODES, A, B, need, wait_for
from tests.support import ROOT

SCENARIOS = {"serial_servo": "servo", "mqtt_tanks": "tanks", "uno_servo": "servo"}
SECRET = "correct-horse-7"
STATE = "range = [-4, 4]\nbits = 10\nslew = 50\nsetpoint = 0\noperating_range = 0.3"


def small_scenario(folder, rig, *, collect=60, run="steps = 40"):
    """The plant of the drivers' tests, on the rig whose section's lines are ``rig``."""
    path = folder / "small.toml"
    path.write_text(f"""
version = 1
dt = 0.02
[[state]]
name = "a"
{STATE}
[[state]]
name = "b"
{STATE}
[[input]]
name = "u"
limits = [-5.12, 5.08]
bits = 8
operating = 0
[plant]
model = "discrete"
A = {A.tolist()}
B = {B.tolist()}
[collect]
steps = {collect}
amplitude = 2.5
hold = 2
settle = 10
[controller]
rho = 0.8
[run]
{run}
[rig]
{rig}
""")
    return path


def assert_true_transitions(record, least):
    data = record.log().transitions()
    assert len(data) >= least
    predicted, slack = data.x @ A.T + data.u @ B.T, data.radius @ A.T
    assert (predicted + slack >= data.lo).all()
    assert (predicted - slack <= data.hi).all()


@pytest.mark.parametrize(("name", "base"), SCENARIOS.items())
def test_only_the_rig_section_differs_from_the_simulation(name, base):
    device, simulated = (
        tomllib.loads((ROOT / "scenarios" / f"{stem}.toml").read_text("utf-8"))
        for stem in (name, base)
    )
    assert device.pop("rig")["kind"] == name.split("_")[0]
    assert device == simulated


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_scenario_certifies_and_reaches_its_setpoint(name, tmp_path):
    need(name.split("_")[0])
    result = run_scenario(ROOT / "scenarios" / f"{name}.toml", output=tmp_path)
    assert (result.certified, result.violations, result.overruns) == (True, 0, 0)
    controller, last = result.controller, result.record.steps[-1]
    assert controller.setup.delay == (name != "uno_servo")
    assert (last["lo"] <= controller.setup.setpoint + controller.accuracy).all()
    assert (last["hi"] >= controller.setup.setpoint - controller.accuracy).all()


def test_a_live_swap_on_the_emulated_uno(tmp_path):
    need("uno")
    sensor = UniformSensor(-4, 4, 10, error=0.005)  # states move by less than 12 a second
    actuators = (Actuator(-5.12, 5.11, bits=10),)
    info = RigInfo(dt=0.05, sensors=(sensor, sensor), actuators=actuators, latency=0.0004)
    unstable = partial(LinearPlant, [[1.05, 0.3], [0.25, 0.5]], [[1.0], [0.3]])
    with SimulatedRig(unstable(), info) as rig:
        excitation = Excitation(steps=30, amplitude=0.6, input=0.0, gain=[[-0.4, 0.0]])
        data = collect(rig, excitation, seed=1)
    setup = Setup(actuators=actuators, setpoint=0, operating_input=0, latency=info.latency)
    controller = synthesize(data, 0.8, mode="ess", setup=setup, rate=0.85)

    # A board does not probe. It learns from its way in, which starts far outside the first data.
    device = VirtualDevice(unstable(start=[1.0, -1.0]), replace(info, realtime=False), "uno")
    learning = LearningOptions(every=10, dwell=10)
    with VirtualRig(device, patience=60) as rig:
        result = run_loop(rig, controller, 60, data=data, learning=learning, output=tmp_path)
        assert rig.read().law == 0
    assert (result.certified, result.violations, result.overruns) == (True, 0, 0)
    assert result.swaps >= 1
    assert (np.diff(result.rates) < 0).all()
    steps = result.record.steps
    assert (np.diff(steps["tick"]) == 1).all()
    assert steps["certified"][steps["controller"] >= 0].all()


@pytest.mark.parametrize("kind", ["serial", "mqtt"])
def test_a_faulty_link_costs_ticks_but_not_the_certificate(kind, tmp_path, monkeypatch):
    need(kind)
    monkeypatch.setenv(USERNAME, "lab")
    monkeypatch.setenv(PASSWORD, SECRET)
    faults = "loss = 0.02\ncorruption = 0.02\nduplication = 0.1\nreboots = 0.01\nseed = 2"
    rig = f'kind = "{kind}"\n[rig.virtual]\n{faults}'
    scenario = small_scenario(tmp_path, rig, collect=100, run="steps = 100")
    result = run_scenario(scenario, output=tmp_path / "run")
    assert result.violations == 0
    assert result.overruns > 0
    record = result.record
    assert (np.diff(record.steps["tick"]) > 1).any()
    assert_true_transitions(record, 150)
    files = [path for path in record.path.rglob("*") if path.is_file()]
    assert not any(SECRET.encode() in path.read_bytes() for path in files)


def real_device(folder, kind, **options):
    need(kind)
    plan = load_scenario(small_scenario(folder, 'kind = "uno"'))
    return VirtualDevice(plan.build_plant(), plan.rig_info(), kind, clock="real", **options)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_leaves_safe_outputs_and_a_record_that_opens(stop, tmp_path):
    with real_device(tmp_path, "serial") as device:
        scenario = small_scenario(
            tmp_path, f'kind = "serial"\nport = "{device.address}"', collect=100_000
        )
        command = [sys.executable, "-m", "qddc_hil", "run", scenario, "-o", tmp_path / "run"]
        steps = tmp_path / "run" / STEPS
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as host:
            try:
                wait_for(lambda: steps.exists() and steps.stat().st_size > 5000, seconds=120)
                host.send_signal(stop)
                assert "Traceback" not in host.communicate(timeout=60)[1]
            finally:
                host.kill()
        assert host.returncode == (130 if stop == signal.SIGINT else -stop)
        later = device.plant.steps + 3
        wait_for(lambda: device.plant.steps >= later)
        assert device.outputs == SAFE_CODES
    record = load_record(tmp_path / "run")
    assert not record.summary["certified"]
    assert_true_transitions(record, 20)


def test_a_broker_that_stays_down_ends_the_run_and_keeps_its_samples(tmp_path):
    class Outage(Observer):
        def step(self, step):
            assert step.phase is Phase.COLLECT
            if step.tick >= 30:
                broker.stop()

    need("mqtt")
    with LoopbackBroker() as broker, real_device(tmp_path, "mqtt", address=broker.url) as device:
        rig = f'kind = "mqtt"\nbroker = "{broker.url}"\npatience = 2'
        with pytest.raises(DeviceError, match=r"link to the device was lost.*cannot connect"):
            run_scenario(
                small_scenario(tmp_path, rig, collect=1000),
                output=tmp_path / "run",
                observer=Outage(),
            )
        assert device.outputs == SAFE_CODES
    assert_true_transitions(load_record(tmp_path / "run"), 20)


@pytest.mark.parametrize(
    ("rig", "cause"),
    [
        ('kind = "serial"', "either a port"),
        ('kind = "serial"\nport = "COM3"\n[rig.virtual]', "either a port"),
        ('kind = "serial"\nprot = "COM3"', "prot"),
        ('kind = "mqtt"', "either a broker"),
        ('kind = "mqtt"\ntopic = "lab/#"\n[rig.virtual]', "wildcards"),
        (f'kind = "mqtt"\nbroker = "mqtt://lab:{SECRET}@127.0.0.1"', PASSWORD),
        (f'kind = "mqtt"\nbroker = "mqtt://127.0.0.1"\npassword = "{SECRET}"', "password"),
        ('kind = "mqtt"\nbroker = "mqtt://127.0.0.1"\nca_file = "ca.pem"', "mqtts"),
        ('kind = "uno"\n[rig.virtual]\nloss = 2', "loss"),
        ('kind = "uno"\n[rig.virtual]\nspeed = 2', "real"),
    ],
)
def test_a_mistake_in_the_rig_section_is_named(rig, cause, tmp_path):
    with pytest.raises(InputError, match=cause) as caught:
        run_scenario(small_scenario(tmp_path, rig), output=tmp_path / "run")
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize("command", ["collect", "run"])
def test_a_collection_whose_commands_come_late_stops_and_keeps_its_data(command, tmp_path, capsys):
    need("mqtt")
    scenario = small_scenario(tmp_path, 'kind = "mqtt"\n[rig.virtual]\ndelay = 0.06')
    output = tmp_path / ("data.csv" if command == "collect" else "run")
    assert execute([command, str(scenario), "-o", str(output), "--json"]) == 3
    result = json.loads(capsys.readouterr().out)
    assert re.search("commands did not act.*set_tcp_nodelay true", result["reason"])
    kept = result["samples"] if command == "collect" else len(load_record(output).steps)
    assert 40 < kept < 60
