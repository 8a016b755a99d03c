"""Each kind of H-bridge at the pins of an emulated board, against its chips' truth tables."""

import numpy as np
import pytest

from qddc_hil.controllers.export.firmware import export_firmware
from qddc_hil.drivers.protocol import encode
from qddc_hil.runtime.scenario.rig_section import VirtualSection, open_device_rig
from qddc_hil.sim import uno_build
from tests.firmware.emulated import Bench, Frozen
from tests.runtime.wired import BRIDGE, ENCODER, described
from tests.support import require

UNNAMED = "bridge = { pwm = 9, direction = [10], supply = 6 }"
PHASE_ENABLE = UNNAMED.replace("{", '{ kind = "phase-enable",')
IN1_IN2 = 'bridge = { kind = "in1-in2", pwm = [9, 10], supply = 6 }'
COASTS = np.nan
TCCR1B = 0x81


def drv8838(enable, phase):
    """From its second output to its first."""
    return enable * (2 * phase - 1)


def tb6612(pwm, in1, in2):
    return np.where(in1 + in2 == 0, COASTS, pwm * (in1 - in2))


def drv8833(in1, in2):
    return np.where(in1 + in2 == 0, COASTS, in1 - in2)


def half_bridges(in1, in2):
    """A BTS7960, or an L298N with its enable jumper on."""
    return in1 - in2


def waveform(board, chip, pins):
    """The motor's volts through one period of the PWM."""
    counter = (np.arange(255) + 0.5) / 255
    return 6.0 * chip(*((counter < board.duty(pin)).astype(int) for pin in pins))


def bench_of(bridge, *arguments, **options):
    require(not uno_build.missing_packages(), "the emulated Uno's toolchain")
    return Bench(described(ENCODER, bridge), *arguments, **options)


@pytest.mark.parametrize("board", ["uno", "mega"])
@pytest.mark.parametrize(
    ("bridge", "pins", "chips"),
    [
        (PHASE_ENABLE, (9, 10), [drv8838]),
        (BRIDGE, (9, 7, 6), [tb6612]),
        (IN1_IN2, (9, 10), [drv8833, half_bridges]),
    ],
)
def test_the_motor_gets_the_commanded_volts_and_never_coasts(board, bridge, pins, chips):
    bench = bench_of(bridge, board)
    actuator, wire = bench.info.actuators[0], bench.wiring.drives[0]
    for volts in (0.05, 0, -0.05, 6, -6, 0, 2.2, -1.3, 0):
        code = actuator.code(volts)
        simulated = bench.mean(code)
        for chip in chips:
            mean = waveform(bench.board, chip, pins).mean()
            assert mean == pytest.approx(actuator.value(code), abs=6 / 510 + 1e-6)
            assert [simulated, wire.applied(code)] == pytest.approx([mean, mean], abs=1e-3)
    assert bench.on_time


@pytest.mark.parametrize("board", ["uno", "mega"])
@pytest.mark.parametrize(
    ("bridge", "pins"),
    [
        (UNNAMED, (9, 10)),
        (BRIDGE, (7, 6)),
        (IN1_IN2, (9, 10)),
        (f"{IN1_IN2}\nlimits = [0, 6]", (9, 10)),
    ],
)
def test_a_chip_with_two_inputs_rests_from_boot_and_at_zero_however_it_is_declared(
    board, bridge, pins
):
    bench = bench_of(bridge, board, opened=False)

    def rests():
        return not waveform(bench.board, half_bridges, pins).any()

    def rests_through_boot():
        for _ in range(4000):  # 8 ms
            bench.board.run(2e-6)
            assert rests()

    rests_through_boot()
    bench.open()
    drive = bench.info.actuators[0].code(3)
    for stop in (
        lambda: bench.tick(bench.wiring.drives[0].zero),
        bench.tick,  # no command
        lambda: bench.talk.ask(encode("Z", 7), "z"),
        bench.board.reset,
    ):
        bench.mean(drive)
        assert not rests()
        stop()
        assert rests()
    rests_through_boot()


@pytest.mark.parametrize(
    ("bridge", "fastest"), [(PHASE_ENABLE, 20e3), (IN1_IN2, 25e3), (BRIDGE, 100e3)]
)
def test_the_uno_pulses_no_faster_than_the_chips_allow(bridge, fastest):
    """Those are an MD10C, a BTS7960 and a TB6612."""
    divisor = {1: 1, 2: 8}[bench_of(bridge, "uno").board.peek(TCCR1B) & 7]
    assert fastest / 8 < 16e6 / 510 / divisor <= fastest


def test_the_virtual_board_gives_a_bridge_with_two_inputs_its_volts():
    scenario, plant = described(ENCODER, IN1_IN2, rig='port = "loop://"'), Frozen(1)
    section = scenario.rig.model_copy(update={"port": None, "virtual": VirtualSection()})
    info = scenario.rig_info()
    with open_device_rig(section, info, lambda: plant, None, scenario.wiring()) as rig:
        for volts in (-4.5, 0, 1.5):
            for _ in range(3):
                rig.read()
                rig.write(np.array([volts]))
            assert plant.inputs[-1][0] == pytest.approx(volts, abs=6 / 510)


@pytest.mark.parametrize(("bridge", "warned"), [(UNNAMED, True), (PHASE_ENABLE, False)])
def test_the_export_asks_for_a_kind_that_the_pins_leave_open(tmp_path, bridge, warned):
    scenario = described(ENCODER, bridge)
    info, wiring = scenario.rig_info(), scenario.wiring()
    export = export_firmware("uno", tmp_path / "rig", info.sensors, info.actuators, wiring=wiring)
    assert any('write kind = "in1-in2", pwm = [9, 10]' in note for note in export.notes) == warned
