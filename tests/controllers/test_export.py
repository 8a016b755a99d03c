"""Exported C, compiled and closed around the true plant."""

import ctypes
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from qddc_hil.controllers.export.c_source import c_source
from qddc_hil.controllers.export.firmware import export_firmware
from qddc_hil.controllers.export.folder import export_controller
from qddc_hil.controllers.export.rounding import DOUBLE, SINGLE, charged
from qddc_hil.controllers.file import save_controller
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import RoundedSensor, UniformSensor
from qddc_hil.data.plants.model import Model
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import InputError, Refusal
from qddc_hil.sim import uno_build
from qddc_hil.sim.plants import LinearPlant
from qddc_hil.sim.uno import EmulatedUno
from qddc_hil.synthesis.api import synthesize
from tests.firmware.emulated import Frozen
from tests.firmware.host import ACTUATORS, SENSORS, STRICT, call, write
from tests.support import ROOT, qddc, qddc_json, require, require_program

CERTIFIED, OUTSIDE, BEYOND, VIOLATED = range(4)
PLAIN = Model(np.array([[1.1, 0.2], [0.1, 0.4]]), np.array([[1.0], [0.1]]), 0.02)
MASS = Model(np.array([[1.0, 0.5], [0.0, 1.0]]), np.array([[0.125], [0.5]]), 0.02)
TWO_INPUTS = Model(PLAIN.A, np.array([[1.0, 0.2], [0.1, -2.0]]), None)
CODES = Setup(
    sensors=[UniformSensor(-2, 2, 10), UniformSensor(3, -2, 10)],
    actuators=[Actuator(-1.28, 1.27, 8)],
    latency=0.001,
)
UNITS = Setup(sensors=[RoundedSensor(0.002, -3, 3)], actuators=[Actuator(-1, 2, dead_zone=0.002)])
FINE = Setup(sensors=[UniformSensor(-2, 2, 20)], actuators=[Actuator(-1, 1, 18)], delay=True)
# The plant, rho, the setup, and whether the law is in integers.
CASES = {
    "ideal": (TWO_INPUTS, [0.5, 0.9], Setup(), False),
    "ideal, rho 1, delayed": (PLAIN, 1.0, Setup(delay=True), False),
    "ideal, transformed": (MASS, 0.9, Setup(), False),
    "units": (PLAIN, 0.8, UNITS, False),
    "units, rho 1": (PLAIN, 1.0, replace(UNITS, actuators=[Actuator(high=1)]), False),
    "too fine for integers": (PLAIN, 0.9, FINE, False),
    "codes": (PLAIN, 0.8, CODES, True),
    "codes, transformed, delayed": (MASS, 0.95, replace(CODES, delay=True), True),
}
# Makes this machine compute as a chip whose double has 32 bits.
NARROW = """#include <float.h>
#include <math.h>
#include <string.h>
#undef DBL_MANT_DIG
#undef DBL_EPSILON
#define DBL_MANT_DIG 24
#define DBL_EPSILON FLT_EPSILON
#define double float
#define fabs fabsf
#define floor floorf
"""


@pytest.fixture(scope="module", params=CASES)
def case(request):
    model, rho, setup, integer = CASES[request.param]
    # There the fastest gain is all but deadbeat, in coordinates too skewed for 32 bits to keep up.
    rate = 0.5 if request.param == "ideal, rho 1, delayed" else None
    noise = 1e-3 * bool(setup.sensors)
    controller = synthesize(model, rho, setup=setup, rate=rate, noise=noise, gap=1e-2)
    assert c_source(controller).integer == integer
    return model, controller


@pytest.fixture(scope="module")
def coded():
    return synthesize(PLAIN, 0.8, setup=CODES, noise=2e-3, gap=1e-2)


class Compiled:
    """The exported code, called with true states as its sensors would see them."""

    def __init__(self, controller, folder, precision=DOUBLE):
        code, self.setup = c_source(controller), controller.setup
        write(folder, {**code.files, "narrow.h": NARROW})
        narrow = ["-include", folder / "narrow.h", "-fsingle-precision-constant"]
        flags = [*STRICT, "-shared", "-fPIC", *narrow * (precision is SINGLE)]
        call(require_program("gcc"), *flags, *folder.glob("*.c"), "-lm", "-o", folder / "law.so")
        self.library, self.integer = ctypes.CDLL(str(folder / "law.so")), code.integer
        self.kind = np.uint16 if code.integer else f"float{precision.bits}"
        self.memory = np.zeros(256).ctypes
        self.reset()

    def reset(self):
        self.library.qddc_reset(self.memory)

    def step(self, x):
        seen = zip(self.setup.sensors, x, strict=True)
        if self.integer:
            readings = [sensor.code(value) for sensor, value in seen]
        else:
            ends = np.array([sensor.read(value) for sensor, value in seen])
            readings = np.where(np.isfinite(ends).all(axis=1), ends.mean(axis=1), x)
        readings = np.array(readings, self.kind)
        outputs = np.zeros(len(self.setup.actuators), self.kind)
        self.library.qddc_control(self.memory, readings.ctypes, outputs.ctypes)
        channels = zip(self.setup.actuators, outputs.tolist(), strict=True)
        u = [a.value(out) if self.integer else a.apply(out) for a, out in channels]
        return np.array(u), self.library.qddc_check(self.memory)


def start_of(controller, rng, share):
    region = np.minimum(controller.region, 10 ** rng.uniform(-3, 6))
    return controller.setup.setpoint + share * region * rng.choice([-1, 1], len(region))


@pytest.mark.parametrize("precision", [DOUBLE, SINGLE], ids=["64", "32"])
def test_the_true_plant_obeys_the_stated_bound_with_no_alarm(case, precision, tmp_path):
    (model, controller), rng = case, np.random.default_rng(0)
    code = Compiled(controller, tmp_path, precision)
    stated = controller if code.integer else charged(controller, precision)
    assert stated.rate < controller.rate + 0.01
    for _ in range(8):
        code.reset()
        x, bound = start_of(controller, rng, 0.9), np.inf
        for _ in range(150):
            u, verdict = code.step(x)
            V = controller.V([*x, *u] if controller.setup.delay else x)
            assert bound * (1 + 1e-12) >= V
            assert verdict == CERTIFIED
            bound = stated.rate * V + stated.gamma
            x = model.A @ x + model.B @ u + controller.assumptions.noise * rng.choice([-1, 1], 2)


def test_it_is_the_controllers_law(case, tmp_path):
    (_, controller), rng = case, np.random.default_rng(1)
    code, same = Compiled(controller, tmp_path), 0
    for _ in range(200):
        x = start_of(controller, rng, rng.uniform(0, 1, 2) ** 4)
        seen = [np.mean(s.read(value)) for s, value in zip(code.setup.sensors, x, strict=True)]
        code.reset()
        u = code.step(x)[0]
        if controller.setup.delay:
            assert u == pytest.approx(controller.setup.operating_input)
            seen, u = [*seen, *u], code.step(x)[0]
        same += np.allclose(u, controller(seen), rtol=1e-12, atol=1e-15)
    assert same >= 199  # a reading may fall within rounding of an edge


def test_the_check_fires_on_a_plant_that_breaks_the_bound(case, tmp_path):
    (model, controller), verdicts = case, []
    code, x = Compiled(controller, tmp_path), start_of(controller, np.random.default_rng(2), 0.3)
    while len(verdicts) < 30 and VIOLATED not in verdicts:
        u, verdict = code.step(x)
        verdicts.append(verdict)
        x = model.A @ x - model.B @ u
    assert (verdicts[0], verdicts[-1]) == (CERTIFIED, VIOLATED)


@pytest.mark.parametrize(
    "compiler",
    [
        ["gcc", "-pedantic", "-O2"],
        ["avr-gcc", "-mmcu=atmega328p", "-Os"],
        ["arm-none-eabi-gcc", "-mcpu=cortex-m3", "-mthumb", "-Os"],
    ],
    ids=lambda command: command[0],
)
def test_it_compiles_without_a_warning_whatever_the_names(case, compiler, tmp_path):
    controller, hostile = case[1], ("a */ oops /* ??/\n#error", 'θ\\\u202e"\ud800*\\\n/')
    given = replace(controller.assumptions, states=hostile, notes=hostile)
    export_controller(replace(controller, assumptions=given), tmp_path)
    sources = tmp_path.glob("*.c")
    call(require_program(compiler[0]), *compiler[1:], *STRICT, "-c", *sources, cwd=tmp_path)
    assert "a * / oops" in (tmp_path / "qddc_controller.h").read_text("utf-8")


@pytest.mark.parametrize("precision", [DOUBLE, SINGLE], ids=["64", "32"])
@pytest.mark.parametrize("rho", [0.01, 0.5, 0.999])
def test_endless_levels_stay_in_the_sector_that_is_charged(rho, precision, tmp_path):
    """With a = 0 and b = 1, the next state is the output, and the rate bounds |u/x|."""
    base = synthesize(([[0.0]], [[1.0]]), rho, mode="ss")
    delta = (1 - Fraction(rho)) / (1 + Fraction(rho))
    controller = replace(base, K=np.array([[0.3]]), rate=0.3 * float(1 + delta))
    code, stated = Compiled(controller, tmp_path, precision), charged(controller, precision)
    ladder, reach = controller.quantizers[0], np.log(precision.smallest * 100) / np.log(rho)
    for index in np.random.default_rng(0).integers(-reach, reach, 400).tolist():
        x = ladder.edge(index) / 0.3
        u = Fraction(code.step([x])[0][0])
        slack = (Fraction(stated.rate) - Fraction(controller.rate)) * Fraction(x)
        z = Fraction(0.3) * Fraction(x)
        assert abs(u - z) <= delta * z + slack + Fraction(stated.gamma)


def test_readings_that_prove_nothing_get_their_own_verdicts(coded, tmp_path_factory):
    code = Compiled(coded, tmp_path_factory.mktemp("codes"))
    verdicts = [code.step(x)[1] for x in ([9, 0], [0, -9], [1.99, 2.9], [0, 0], [0, 9])]
    assert verdicts == [BEYOND, BEYOND, OUTSIDE, CERTIFIED, VIOLATED]
    setup = replace(UNITS, actuators=[Actuator(-1, 2, safe=0.5)], state_limits=(-1, 1))
    code = Compiled(synthesize(PLAIN, 0.8, setup=setup), tmp_path_factory.mktemp("units"))
    assert code.step([1.5, 0])[1] == BEYOND
    for reading in (np.nan, np.inf, 1e300):
        assert code.step([reading, 0]) == (0.5, BEYOND)


def test_rounding_that_breaks_a_certificate_is_refused(tmp_path):
    ideal = synthesize(PLAIN, 0.8)
    with pytest.raises(Refusal, match="does not survive rounding"):
        export_controller(replace(ideal, rate=1 - 1e-15), tmp_path / "none")
    assert not (tmp_path / "none").exists()
    notes = export_controller(replace(ideal, rate=1 - 1e-7), tmp_path).notes
    assert "32-bit doubles (AVR) rounding breaks the certificate" in notes[-1]
    with pytest.raises(AssertionError, match="needs 64-bit doubles"):
        call(require_program("avr-gcc"), "-std=c99", "-c", "qddc_controller.c", cwd=tmp_path)


def test_the_header_states_the_certificate_and_an_estimated_noise_bound(coded):
    estimated = replace(coded, assumptions=replace(coded.assumptions, noise_estimated=True))
    header = c_source(estimated).files["qddc_controller.h"]
    assert all(words in header for words in ("Rate: at most", "ends within", "ESTIMATE"))


def test_nobodys_work_is_replaced(coded, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    header, body = export_controller(coded, tmp_path).files[:2]
    first = header.read_bytes()
    export_controller(replace(coded, rate=0.99), tmp_path)
    assert header.read_bytes() != first
    body.write_bytes(body.read_bytes() + b"/* mine */\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "were kept" in export_controller(replace(coded, rate=0.99), tmp_path).notes[-1]
    with pytest.raises(InputError, match=r"qddc_controller\.c was edited"):
        export_controller(coded, tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    export_controller(coded, tmp_path / "again", sketch=True)
    assert "out of date: again.ino" in export_controller(coded, tmp_path / "again").notes[-1]
    with pytest.raises(InputError, match="is a file"):
        export_controller(coded, tmp_path / "notes.txt")
    with pytest.raises(InputError, match="Arduino IDE"):
        export_firmware("uno", tmp_path / "my sketch", SENSORS, ACTUATORS)


def emulated(controller, plant, folder):
    require(not uno_build.missing_packages(), "the emulated Uno's toolchain")
    files = export_controller(controller, folder, sketch=True).files
    info = RigInfo(dt=PLAIN.dt, sensors=CODES.sensors, actuators=CODES.actuators)
    return EmulatedUno(plant, info, sketch={path.name: path.read_text("utf-8") for path in files})


def test_the_sketch_holds_an_unstable_plant_and_goes_safe_when_it_changes(coded, tmp_path):
    plant = LinearPlant(PLAIN.A, PLAIN.B, start=coded.region / 2, noise=1e-4)
    plant.change_at(50, LinearPlant(PLAIN.A, -PLAIN.B, offset=0.05))
    with emulated(coded, plant, tmp_path / "servo") as uno:
        uno.run(0.99)
        assert plant.steps == 49
        assert (np.abs(plant.x) <= coded.accuracy).all()
        uno.run(0.5)
        assert plant.steps < 60
        assert uno.outputs == [128]


def test_the_sketch_of_an_ideal_controller_answers_over_serial(tmp_path, monkeypatch):
    serial = "HardwareSerial.cpp", "HardwareSerial0.cpp", "Print.cpp", "abi.cpp"
    monkeypatch.setattr(uno_build, "_CORE_FILES", uno_build._CORE_FILES + serial)
    ideal = synthesize(PLAIN, 0.8)
    with emulated(ideal, Frozen(2), tmp_path / "ideal") as uno:
        uno.run(0.01)
        uno.feed(b"junk\n0.5 -2e-1\r\n7 7\n0 0\n")
        answers = np.array([line.split() for line in uno.run(0.05).splitlines()], dtype=float)
    expected = [[*ideal([0.5, -0.2]), CERTIFIED], [*ideal([7, 7]), VIOLATED], [0, VIOLATED]]
    assert answers == pytest.approx(np.array(expected), rel=1e-5)


def test_the_command(coded, tmp_path):
    save_controller(coded, tmp_path / "c.json")
    code, result = qddc_json("export", "c.json", "--sketch", "-o", "alone", cwd=tmp_path)
    assert (code, "alone/alone.ino" in result["files"]) == (0, True)
    scenario = ROOT / "scenarios" / "servo.toml"
    assert qddc("export", scenario, "--firmware", "uno", "-o", "rig", cwd=tmp_path).returncode == 0
    assert "QDDC_SAFE_CODES 128\n" in (tmp_path / "rig" / "qddc_config.h").read_text()
    for wrong in ([], ["absent.json"], ["--firmware", "mega"]):
        assert qddc("export", *wrong, "-o", "out", cwd=tmp_path).returncode == 2
    assert not (tmp_path / "out").exists()
