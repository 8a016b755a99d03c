"""The watchdog of the AVRs, in the emulator, under hooks that hang or take long."""

from types import SimpleNamespace

import pytest

from qddc_hil.controllers.export.firmware import export_firmware
from qddc_hil.drivers.protocol import encode
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.firmware.sketch import PORTABLE, UNO
from qddc_hil.firmware.wiring.wiring import Wiring
from qddc_hil.sim import uno_build
from tests.firmware.emulated import Bench
from tests.firmware.host import ACTUATORS, SENSORS
from tests.runtime.wired import RELAY, described
from tests.support import require

HOOK = "hook = { seconds = 0.001 }\nrange = [0, 64]"
PWM = "pin = 9\nlimits = [0, 255]"
GPIOR0 = 0x3E  # a reset clears this register


def bench_with(hook, scenario, chip, board):
    require(not uno_build.missing_packages(), "the emulated Uno's toolchain")
    return Bench(scenario, chip, ("qddc_user.h", "return NAN;", hook), board)


@pytest.mark.parametrize(
    ("chip", "board", "seconds"),
    [("uno", UNO, 0.064), ("uno", PORTABLE, 0.256), ("mega", PORTABLE, 0.256)],
)
def test_a_hook_that_hangs_leaves_the_outputs_safe(chip, board, seconds):
    hang = "if (digitalRead(7)) for (GPIOR0 = 42; GPIOR0;) continue; return 1;"
    scenario = described([HOOK, HOOK], [RELAY, PWM], "dt = 0.03")
    bench = bench_with(hang, scenario, chip, board)
    bench.tick(3, 200)
    bench.board.run(0.03 + 0.8 * seconds)
    assert list(bench.board.inputs) == [100, 200]
    bench.board.run(0.3 * seconds)
    assert list(bench.board.inputs) == [0, 0]
    assert bench.board.peek(GPIOR0) == 42  # no reset, which an old bootloader never gets past
    bench.board.run(2 * seconds)
    assert bench.talk.ask(encode("H", 7, 0), "e") == (7, 1)


def test_the_slowest_hooks_do_not_set_it_off():
    sensors = UNO.sensors
    one = described(HOOK.replace("0.001", "0.02"), PWM, "dt = 0.18")
    wiring = Wiring(one.wiring().sensors * sensors, one.wiring().drives, ("y",) * sensors + ("u",))
    info = RigInfo(
        dt=0.18, sensors=one.rig_info().sensors * sensors, actuators=one.rig_info().actuators
    )
    scenario = SimpleNamespace(rig_info=lambda: info, wiring=lambda: wiring)
    bench = bench_with("delay(19); return 1;", scenario, "uno", UNO)
    for _ in range(3):
        bench.tick(90)
    assert bench.board.inputs[0] == 90
    assert [sample[1] for sample in bench.talk.samples] == [0, 1, 2, 3] and bench.on_time


def test_the_export_says_where_there_is_no_watchdog(tmp_path):
    notes = export_firmware("portable", tmp_path / "rig", SENSORS, ACTUATORS).notes
    assert any("On any other there is no watchdog" in note for note in notes)
