"""The real sketch, in an emulated ATmega328P."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from qddc_hil.controllers.board.compile import compiled
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.protocol import Identity, Status, decode, encode
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import DeviceError, InputError
from qddc_hil.firmware.sketch import UNO, sketch_files
from qddc_hil.sim import uno_build
from qddc_hil.sim.plants import LinearPlant
from qddc_hil.sim.uno import CLOCK, EmulatedUno
from tests.controllers.made import made, middles, telling_codes
from tests.firmware.emulated import Frozen, Talk
from tests.support import require

ADC, PWM = UniformSensor(-1, 1, 10), Actuator(-1.28, 1.27, 8)
SMALL = RigInfo(dt=0.01, sensors=[ADC], actuators=[PWM])


@pytest.fixture(autouse=True)
def _packages():
    require(not uno_build.missing_packages(), "the emulated Uno's toolchain")


def identity_of(uno):
    uno.run(0.02)
    uno.feed(encode("I", 1))
    return Identity.from_frame(decode(uno.run(0.02)))


@pytest.mark.parametrize(("n", "m"), [(1, 1), (4, 2), (6, 2)])
def test_the_longest_ladders_agree_with_python_and_keep_time_at_the_shortest_period(n, m):
    rng = np.random.default_rng(n)
    sensors = [UniformSensor(3, -3, 10)] + [ADC] * (n - 1)
    info = RigInfo(dt=0.01, sensors=sensors, actuators=[Actuator(-1, 1, 16)] * m)
    plant = Frozen(n)
    with EmulatedUno(plant, info) as uno:
        identity = identity_of(uno)
        assert identity.latency == round(UNO.latency(n, m) * 1e6)
        talk = Talk(uno, identity.safe_codes, identity.period)
        for number, (scale, rho) in enumerate([(1, 0.989), (3000, 0.989), (1, 0.8), (1, 1)], 1):
            controller = made(scale * rng.normal(size=(m, n)), rho, sensors, info.actuators)
            law = compiled(controller).law
            talk.run_law(number, law)
            for codes in telling_codes(rng, controller, 80)[40:]:
                plant.x = middles(controller, codes)
                sample = talk.sample(encode("H", 7, talk.samples[-1][1]))
                assert list(sample[4 + n :]) == law.step(sample[4 : 4 + n])
            assert talk.sample()[4 : 4 + n] == tuple(codes)
            assert uno.outputs == law.step(codes)
        assert [sample[1] for sample in talk.samples] == list(range(len(talk.samples)))
        assert not any(sample[2] & Status.BREAK for sample in talk.samples)
        usage = uno.usage()
    assert usage.flash <= 16 * 1024
    if n <= 4:
        assert 0 < usage.law_cycles < 250e-6 * CLOCK
        assert usage.stack > 0
        assert usage.variables + usage.stack <= 1200


def test_no_frame_at_any_moment_makes_a_tick_late():
    info = RigInfo(dt=0.01, sensors=[ADC] * 6, actuators=[Actuator(-1, 1, 16)] * 2)
    law = compiled(made(np.ones((2, 6)), 0.989, info.sensors, info.actuators)).law
    with EmulatedUno(Frozen(6), info) as uno:
        talk = Talk(uno, [32768] * 2, 10_007)
        for number in range(1, 25):
            talk.run_law(number, law)
            for _ in range(3):
                talk.ask(encode("I", 3999999999), "i")
        assert not any(sample[2] & Status.BREAK for sample in talk.samples)


def test_the_plant_gets_what_the_pins_gave_and_sensors_see_it_before_actuation():
    plant = LinearPlant([[1.0]], [[0.5]], start=-0.9)
    with EmulatedUno(plant, SMALL) as uno:
        talk = Talk(uno, [128], 10_000)
        talk.sample()
        talk.sample(encode("C", 7, 0, 228))
        assert plant.x == pytest.approx([-0.9], abs=0.002)
        reading = talk.sample(encode("C", 7, 1, 228))[4]
        assert plant.x == pytest.approx([-0.4], abs=0.002)
        age = (plant.x[0] - (ADC.low + (reading + 0.5) * ADC.step)) / 0.5 * SMALL.dt
        assert UNO.latency(1, 1) / 2 < age < UNO.latency(1, 1)
        talk.ask(encode("Z", 7), "z")  # part of the way through the period
        assert talk.sample()[2] & Status.BREAK
        assert -0.35 < plant.x[0] < 0
        assert plant.steps == 3


def test_a_bipolar_output_is_at_rest_from_boot_after_silence_and_after_a_reset():
    with EmulatedUno(Frozen(1), SMALL) as uno:
        for _ in range(200):
            assert uno.outputs == [128]
            uno.run(2e-5)
        law = compiled(made([[1.0]], 0.8, [ADC], [PWM], setpoint=0.5)).law
        talk = Talk(uno, [128], 10_000, timeout=20)
        talk.run_law(1, law)
        assert uno.outputs != [128]
        uno.run(0.21)
        assert uno.outputs == [128]
        uno.reset()
        talk = Talk(uno, [128], 10_000)
        talk.run_law(1, law)
        uno.reset()
        assert uno.outputs == [128]
        uno.run(0.02)
        assert talk.ask(encode("H", 7, 0), "e") == (7, 1)


def test_the_watchdog_restarts_a_sketch_that_hangs():
    sketch = sketch_files(UNO, [ADC], [PWM], stem="uno")
    # A reset would clear this register, and an old bootloader would never get past a reset.
    hang = "case 'P': *(volatile uint8_t *)0x3E = 42; while (qddc_hook_micros()) continue; break;"
    sketch["qddc_core.c"] = sketch["qddc_core.c"].replace(
        "case 'P': answer('p', first); break;", hang
    )
    with EmulatedUno(Frozen(1), SMALL, sketch=sketch) as uno:
        talk = Talk(uno, [128], 10_000)
        talk.run_law(1, compiled(made([[1.0]], 0.8, [ADC], [PWM], setpoint=0.5)).law)
        uno.feed(encode("P", 1))
        uno.run(0.03)
        assert uno.outputs != [128]
        uno.run(0.06)
        assert uno.outputs == [128]
        assert uno.peek(0x3E) == 42
        assert talk.ask(encode("H", 7, 0), "e") == (7, 1)


def test_builds_side_by_side_share_one_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with ThreadPoolExecutor(3) as pool:
        (library,) = set(pool.map(lambda _: uno_build.build_shim(), range(3)))
    assert list((tmp_path / "qddc-hil").iterdir()) == [library.parent]


def test_what_is_missing_or_too_much_is_named(monkeypatch):
    for sensors, cause in (([ADC] * 7, "6 sensors"), ([UniformSensor(0, 1, 12)], "10 bits")):
        with pytest.raises(InputError, match=cause):
            EmulatedUno(Frozen(1), RigInfo(dt=1, sensors=sensors, actuators=[PWM]))
    monkeypatch.setenv("PATH", "")
    with pytest.raises(DeviceError, match=r"needs gcc, gcc-avr.*apt-get install"):
        EmulatedUno(Frozen(1), SMALL)
