"""Exported C for controllers with integral action, and for response certificates."""

import ctypes
from dataclasses import replace

import numpy as np
import pytest

import qddc_hil as qddc
from qddc_hil.controllers.export.c_source import c_source
from qddc_hil.controllers.export.rounding import DOUBLE, SINGLE
from qddc_hil.sim.uno import EmulatedUno
from qddc_hil.sim.virtual_device import VirtualDevice, VirtualRig
from tests.controllers.made import made_tracking, middles, wandering
from tests.controllers.test_export import CERTIFIED, CODES, NARROW, PLAIN, UNITS, Compiled
from tests.drivers import bench
from tests.firmware.host import STRICT, call, write
from tests.runtime.tracked import ACTUATOR, SENSOR, info_of, new_plant, tuned
from tests.support import require_program

ROUNDED, SMOOTH = qddc.RoundedSensor(0.008, -4, 4), qddc.Actuator(-2.5, 2.5)


class Running:
    """The exported code, called in the user's units."""

    def __init__(self, controller, folder, precision=DOUBLE, guard=True):
        code, self.setup = c_source(controller), controller.setup
        write(folder, {**code.files, "narrow.h": NARROW})
        narrow = ["-include", folder / "narrow.h", "-fsingle-precision-constant"]
        flags = [*STRICT, "-pedantic", "-shared", "-fPIC", *narrow * (precision is SINGLE)]
        flags.append(f"-DQDDC_GUARD={guard:d}")
        call(require_program("gcc"), *flags, *folder.glob("*.c"), "-lm", "-o", folder / "law.so")
        self.library, self.integer = ctypes.CDLL(str(folder / "law.so")), code.integer
        self.library.qddc_start.restype = self.library.qddc_step.restype = ctypes.c_bool
        self.real, self.memory = f"float{precision.bits}", np.zeros(512).ctypes

    def _values(self, channels, values):
        if not self.integer:
            return np.array(values, self.real)
        return np.array([c.code(v) for c, v in zip(channels, values, strict=True)], np.uint16)

    def start(self, y, u):
        y, u = self._values(self.setup.sensors, y), self._values(self.setup.actuators, u)
        return self.library.qddc_start(self.memory, y.ctypes, u.ctypes)

    def measure(self, measured):
        self.library.qddc_measure(self.memory, self._values(self.setup.gauges, measured).ctypes)

    def aim(self, setpoint):
        self.library.qddc_aim(self.memory, np.array(setpoint, self.real).ctypes)

    def step(self, y, setpoint):
        y = self._values(self.setup.sensors, y)
        aim = None if setpoint is None else np.array(setpoint, self.real).ctypes
        outputs = np.zeros(len(self.setup.actuators), y.dtype)
        self.running = self.library.qddc_step(self.memory, y.ctypes, aim, outputs.ctypes)
        channels = zip(self.setup.actuators, outputs.tolist(), strict=True)
        return np.array([a.value(out) if self.integer else a.apply(out) for a, out in channels])


@pytest.mark.parametrize(
    ("info", "precision", "integer"),
    [
        (info_of(2), DOUBLE, True),
        (info_of(1, delay=True), SINGLE, True),
        (info_of(1, ROUNDED, SMOOTH), DOUBLE, False),
        (info_of(1, replace(SENSOR, bits=20)), SINGLE, False),
    ],
    ids=["codes", "codes, delayed, 32", "units", "fine codes, 32"],
)
def test_the_true_plant_keeps_the_promise(info, precision, integer, tmp_path):
    controller, m = tuned(info, 2).controller, len(info.sensors)
    code, plant = Running(controller, tmp_path, precision), new_plant(m)
    assert code.integer == integer
    assert code.start(plant.x, np.zeros(m))
    for setpoint, load in ((0.45, 0.0), (-0.45, 0.0), (-0.45, 0.3)):
        for _ in range(150):
            y = np.mean(info.sensors[0].read(plant.x), axis=0)
            plant.step(code.step(y, [setpoint] * m) + load)
            assert code.running and (np.abs(plant.x) < 2).all()
        means = np.reshape(plant.path[-21:-1], (10, 2, m)).mean(axis=1)
        assert (np.abs(means - setpoint) <= controller.accuracy).all()


@pytest.mark.parametrize("delay", [False, True])
def test_the_floating_law_is_tracker(delay, tmp_path):
    rng, sensors = np.random.default_rng(0), [qddc.UniformSensor(2, 5, 20)] * 2
    actuators = [ACTUATOR, qddc.Actuator(0, 3)]
    controller = made_tracking(rng, sensors, actuators, (3, 3), 3, [0.83, 1.0])
    controller = replace(controller, setup=replace(controller.setup, delay=delay))
    # No plant gives these readings, and the guard would say so.
    code = Running(controller, tmp_path, guard=False)
    codes, setpoints = wandering(rng, controller, 150)
    readings, u = middles(controller, codes.astype(float) * 15 + 99), np.array([0.0, 1.0])
    tracker, seen = controller.start(readings[0], u), set()
    assert code.start(readings[0], u)
    for y, setpoint in zip(readings, setpoints, strict=True):
        before, u = u, tracker(y, setpoint)
        assert code.step(y, setpoint) == pytest.approx(before if delay else u, abs=1e-11)
        seen.add(u[0])
    assert len(seen) > 20


@pytest.mark.parametrize("info", [info_of(1), info_of(1, ROUNDED, SMOOTH)], ids=["codes", "units"])
def test_a_bad_setpoint_is_ignored_and_a_bad_reading_goes_safe(info, tmp_path):
    code, answers = Running(tuned(info, 2).controller, tmp_path), []
    for later in (0.3, np.nan, 4.5):
        assert code.start([0.0], [1.0])
        answers.append([code.step([0.0], [aim])[0] for aim in (0.3, *[later] * 6)])
    assert answers[0] == answers[1] == answers[2]
    for y in (4.0, 0.0):
        assert code.step([y], [0.3]) == info.actuators[0].safe_output
        assert not code.running
    assert not code.start([4.0], [1.0])


def test_rounding_that_does_not_fit_is_refused():
    controller = tuned(info_of(1, ROUNDED, SMOOTH), 2).controller
    code = c_source(controller)
    assert "32-bit doubles (AVR)" in code.notes[-1]
    assert "#else\n#error" in code.files["qddc_controller.c"]
    with pytest.raises(qddc.Refusal, match="even in 64 bits"):
        c_source(replace(controller, arithmetic=controller.arithmetic / 1e5))


def test_the_sketch_holds_the_true_plant_on_an_emulated_uno(tmp_path):
    bench.need("uno")
    info, plant = info_of(1), new_plant(1)
    controller = tuned(info, 2).controller
    export = qddc.export_controller(controller, tmp_path / "law", sketch=True)
    sketch = {path.name: path.read_text("utf-8") for path in export.files}
    sketch["law.ino"] = sketch["law.ino"].replace("= qddc_middle[j]", "= 0.4")
    with EmulatedUno(plant, info, sketch=sketch) as uno:
        uno.run(2.0)
    assert len(plant.path) > 95
    assert abs(np.mean(plant.path[-2:]) - 0.4) <= controller.accuracy[0]


SERIAL = """#pragma once
#include <stdio.h>
#include <stdlib.h>
struct {
    void begin(long) {}
    int read() { int letter = getchar(); if (letter == EOF) exit(0); return letter; }
    void print(double value, int digits) { printf("%.*f", digits, value); }
    void print(char letter) { putchar(letter); }
    void println(int value) { printf("%d\\n", value); }
} Serial;
void setup(), loop();
int main() { for (setup();;) loop(); }
"""


def test_the_serial_sketch_answers_as_tracker_does(tmp_path):
    controller, folder = tuned(info_of(1, ROUNDED, SMOOTH), 2).controller, tmp_path / "law"
    assert "serial port" in qddc.export_controller(controller, folder, sketch=True).notes[-1]
    write(folder, {"Arduino.h": SERIAL})
    sources = folder / "qddc_controller.c", "-xc++", folder / "law.ino"
    call(
        require_program("gcc"),
        "-Wall",
        "-Werror",
        "-I",
        folder,
        *sources,
        "-lm",
        "-o",
        folder / "a",
    )
    readings, tracker = [0.1, 0.12, 0.2, 0.25, 0.3], controller.start(0.1, 0.0)
    lines = "".join(f"{y} 0.4\n" for y in [*readings, 9]).encode()
    answers = np.array(call(folder / "a", input=lines).stdout.split(), float).reshape(-1, 2)
    expected = [[tracker(y, 0.4)[0], 1] for y in readings] + [[0, 0]]
    assert answers == pytest.approx(np.array(expected), abs=1e-6)


@pytest.mark.parametrize("setup", [CODES, UNITS], ids=["codes", "units"])
def test_a_response_certificate_on_measured_states_is_exported(setup, tmp_path):
    setup = replace(setup, operating_range=0.2)
    controller = qddc.synthesize(PLAIN, 0.8, setup=setup, noise=1e-3, mode="response")
    code, rng = Compiled(controller, tmp_path), np.random.default_rng(0)
    assert code.integer == (setup.actuators[0].bits is not None)
    x = 0.8 * controller.region
    for _ in range(200):
        u, verdict = code.step(x)
        assert verdict == CERTIFIED
        x = PLAIN.A @ x + PLAIN.B @ u + rng.choice([-1e-3, 1e-3], 2)
    assert (np.abs(x) <= controller.accuracy).all()
    assert code.step(x + 0.5)[1] != CERTIFIED


def test_a_response_certificate_on_measured_states_runs_on_an_emulated_uno(tmp_path):
    bench.need("uno")
    setup = bench.board_controller().setup
    controller = qddc.synthesize((bench.A, bench.B), 0.8, setup=setup, mode="response")
    plant = bench.new_plant()
    with VirtualRig(VirtualDevice(plant, bench.BOARD, "uno"), patience=60) as rig:
        result = qddc.run_loop(rig, controller, 40, output=tmp_path / "run")
    assert (result.certified, result.violations, result.overruns) == (True, 0, 0)
    assert (np.abs(plant.x) <= controller.accuracy).all()
    assert not len(qddc.replay(result.path).differences)
