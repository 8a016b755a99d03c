"""Exported C for controllers with drives and feed-forward."""

from dataclasses import replace

import numpy as np
import pytest

import qddc_hil as qddc
from qddc_hil.controllers.export.c_source import c_source
from qddc_hil.controllers.export.rounding import DOUBLE, SINGLE
from qddc_hil.controllers.guard.guard import Guard
from qddc_hil.controllers.laws.drives import ROUNDING
from qddc_hil.sim.uno import EmulatedUno
from tests.controllers.made import made_driven, made_tracking, with_feed
from tests.controllers.test_export_tracking import SERIAL, Running
from tests.drivers import bench
from tests.firmware.host import call, write
from tests.runtime import split
from tests.runtime.tracked import ACTUATOR, SENSOR
from tests.support import require_program

GAUGE, PAIR = qddc.UniformSensor(1, -1, 8), [qddc.Actuator(0, 3, 8), qddc.Actuator(0, 1, 10)]


def sensed(sensors, values):
    return np.array(
        [it.low + (it.code(x) + 0.5) * it.step for it, x in zip(sensors, values, strict=True)]
    )


@pytest.mark.parametrize(
    ("sensors", "actuators", "stride", "delay", "integer"),
    [
        ([SENSOR], PAIR, 1, False, True),
        ([SENSOR] * 2, [ACTUATOR, PAIR[1]], 3, True, True),
        ([replace(SENSOR, bits=20)], PAIR, 2, True, False),
        ([SENSOR] * 2, [ACTUATOR, qddc.Actuator(0, 3)], 1, False, False),
    ],
)
def test_it_gives_the_inputs_that_python_gives(
    sensors, actuators, stride, delay, integer, tmp_path
):
    rng, m = np.random.default_rng(0), len(sensors)
    controller = made_driven(rng, sensors, actuators, (2, 3), stride, rho=0.5)
    controller = with_feed(rng, controller, [GAUGE] * 2)
    controller = replace(controller, setup=replace(controller.setup, delay=delay))
    code, info = (
        Running(controller, tmp_path, guard=False),
        replace(split.INFO, gauges=[GAUGE] * 2, disturbances=()),
    )
    assert code.integer == integer
    # Setpoints that rest, ramp and leap, and disturbances that pass their gauges' ends.
    slopes = np.repeat(rng.choice([0, 0.013, -0.007, 0.3], (30, m)), 8 * stride, axis=0)
    setpoints = np.cumsum(slopes, axis=0) % 3 - 1.5
    loads = np.repeat(rng.uniform(-1.2, 1.2, (len(slopes) // 4, 2)), 4, axis=0)
    lo, hi = GAUGE.read(np.c_[loads[:, 0], loads])
    measured = [info.parted(*each)[2] for each in zip(lo, hi, strict=True)]
    u, y = (
        np.array([it.apply(x) for it, x in zip(actuators, [1.0, 0.0], strict=True)]),
        sensed(sensors, [0.0] * m),
    )
    follower, seen = controller.start(y, u, measured[0]), []
    assert code.start(y, u)
    code.measure(loads[0] if integer else measured[0])
    u, steps = follower.u, np.array([each.step for each in actuators])
    for setpoint, load, told in zip(setpoints, loads, measured, strict=True):
        y, drives = sensed(sensors, setpoint + rng.normal(0, 0.3, m)), follower.feedback.u
        follower(y, setpoint, told)
        code.aim(-setpoint)  # which the step takes back
        code.measure(load if integer else told)
        seen.append(u := code.step(y, setpoint))
        line = controller.drives.unrounded(drives if delay else follower.feedback.u)
        assert (np.abs(u - line) <= ROUNDING * steps + 1e-9).all()
    assert len(np.unique(seen, axis=0)) > 60
    assert (np.min(seen, axis=0) == [each.low for each in actuators]).all()


def test_a_slow_ramp_far_from_zero_is_still_one_in_32_bits(tmp_path):
    """Its moves are about two units of the last place, and the law here only sums its pushes."""
    rng, sensor = np.random.default_rng(0), qddc.UniformSensor(0, 2000, 10)
    controller = with_feed(rng, made_tracking(rng, [sensor], [ACTUATOR], (1, 1), rho=1.0))
    gain = np.zeros_like(controller.K)
    gain[:, controller.layout.span("carry")] = 1.0
    feed = replace(controller.feed, taps=np.full((1, 1, 6), 5.0))
    controller = replace(controller, K=gain, feed=feed)
    code, follower = Running(controller, tmp_path, SINGLE, guard=False), controller.start(900, 0)
    assert code.start([900], [0])
    for setpoint in 1100 + 1.7e-4 * np.arange(300):
        wanted, given = follower(900, setpoint), code.step([900], [setpoint])
    assert wanted > 1.4 and given == pytest.approx(wanted, abs=2 * ACTUATOR.step)


def run(code, plant, guard=None, steps=400):
    """Return the sample at which the C stops, and that at which the host's ``guard`` would."""
    controller, gauge = split.tuned().controller, split.INFO.gauges
    assert code.start(sensed([SENSOR], plant.x[:1]), [0, 0])
    code.measure(sensed(gauge, plant.x[1:]))
    feeder = controller.start(0.0, [0, 0], sensed(gauge, plant.x[1:])).feeder
    for step in range(steps):
        y, load = sensed([SENSOR], plant.x[:1]), sensed(gauge, plant.x[1:])
        code.measure(load)
        u = code.step(y, setpoint := np.array([split.ramp(step)]))
        if guard and step:
            guard.feel(feeder.felt)
            guard.see(
                y.tolist(), controller.drives.of(plant.inputs[-1]).tolist(), setpoint.tolist()
            )
        feeder.push(setpoint, load, np.zeros(1))
        if not code.running or (guard and guard.fault):
            return step, not code.running, bool(guard and guard.fault)
        plant.step(u)
    return None


@pytest.mark.parametrize("integer", [True, False], ids=["codes", "units"])
def test_the_guard_counts_a_measured_load_as_the_hosts_does(integer, tmp_path):
    controller = split.tuned().controller
    if not integer:
        controller = replace(controller, setup=replace(controller.setup, gauges=()))
    code = Running(controller, tmp_path, DOUBLE)
    assert code.integer == integer
    assert run(code, split.Stage(lambda step: -2.0 * (step > 200)), Guard(controller)) is None

    def killing(step):
        plant.gain = float(step < 270)
        return -1.5 * (step > 200)

    plant = split.Stage()
    plant.load = killing
    step, *stopped = run(code, plant, Guard(controller))
    assert step > 270 and stopped == [True, True]


def on_the_uno(controller, folder):
    export = qddc.export_controller(controller, folder, sketch=True)
    sketch = {path.name: path.read_text("utf-8") for path in export.files}
    profile = "static int n = -1; n++; *setpoint = n < 90 ? 0.4 : n < 170 ? 1.3 - n / 100.0 : -0.4;"
    usual = "for (int j = 0; j < QDDC_SENSORS; j++) setpoint[j] = qddc_middle[j];"
    sketch["law.ino"] = sketch["law.ino"].replace(usual, profile)
    plant = split.Stage(split.pulse)
    with EmulatedUno(plant, split.INFO, sketch=sketch) as uno:
        for _ in range(310):
            uno.run(split.INFO.dt)
            assert 0 in uno.outputs
    assert len(plant.path) > 305
    return plant


def test_the_sketch_heats_or_cools_and_feeds_forward_on_an_emulated_uno(tmp_path):
    bench.need("uno")
    controller = split.tuned().controller
    plant = on_the_uno(controller, tmp_path / "fed" / "law")
    plain = on_the_uno(split.unfed(controller), tmp_path / "unfed" / "law")
    assert (np.max(plant.inputs, axis=0) > 0.2).all()
    assert (np.array(split.errors(plant, 1)) < 0.5 * np.array(split.errors(plain, 1))).all()


def test_the_serial_sketch_takes_the_disturbances_after_the_setpoints(tmp_path):
    controller, folder = split.tuned().controller, tmp_path / "law"
    controller = replace(controller, setup=replace(controller.setup, gauges=()))
    qddc.export_controller(controller, folder, sketch=True)
    write(folder, {"Arduino.h": SERIAL})
    sources = folder / "qddc_controller.c", "-xc++", folder / "law.ino"
    flags = "-Wall", "-Werror", "-I", folder
    call(require_program("gcc"), *flags, *sources, "-lm", "-o", folder / "a")
    loads, follower = [0.1, 0.1, 0.5, 0.5, np.nan, -0.4], controller.start(0.1, [0, 0], 0.1)
    lines = "".join(f"0.1 0.1 {load}\n" for load in loads).encode()
    answers = np.array(call(folder / "a", input=lines).stdout.split(), float).reshape(-1, 3)
    expected = np.array([[*follower(0.1, 0.1, load), 1] for load in loads])
    assert answers == pytest.approx(expected, abs=1e-6)
    assert expected[:, :2].any(axis=0).all()


def test_the_header_tells_of_the_drives_and_the_feed():
    header = c_source(split.tuned().controller).files["qddc_controller.h"]
    words = " ".join(header.replace("\n *", " ").split())
    for told in ("outputs[1] is cool", "never on together", "measured[0] of qddc_measure is d1"):
        assert told in words
    for name, count in {"SENSORS": 1, "INPUTS": 2, "MEASURED": 1}.items():
        assert f"#define QDDC_{name} {count}\n" in header
