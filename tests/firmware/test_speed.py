"""Speed from an encoder at the pins of an emulated board."""

import math

import numpy as np
import pytest

from qddc_hil.errors import DeviceError, InputError
from qddc_hil.firmware.wiring.speed import SpeedEncoder
from qddc_hil.firmware.wiring.wiring import UNO_EDGES
from qddc_hil.sim import uno_build
from tests.firmware.emulated import Bench, Talk
from tests.runtime.wired import BRIDGE, described
from tests.support import require


@pytest.fixture(autouse=True)
def _packages():
    require(not uno_build.missing_packages(), "the emulated Uno's toolchain")


def scenario(edges):
    """One whose limits, ±6 turn/s, give so many ``edges`` a second."""
    return described(
        f'unit = "turn/s"\nencoder = {{ pins = [2, 3], counts = {edges // 6} }}', BRIDGE
    )


def interval(bench, sample):
    return tuple(map(float, bench.info.sensors[0].interval(sample[4])))


@pytest.mark.parametrize(("chip", "edges"), [("uno", UNO_EDGES), ("mega", 20_000)])
def test_a_reading_holds_the_speed_up_to_the_most_edges_that_are_allowed(chip, edges):
    # The counter wraps in the first few periods, and back again later.
    edit = "qddc_channels.h", "::begin(on_edge);", "::begin(on_edge), counts = 0x7FFFFE00;"
    bench, rng = Bench(scenario(edges), chip, edit), np.random.default_rng(0)
    for speed in (6, -6, 0, 0.01, *rng.uniform(-6, 6, 4)):
        bench.plant.x = np.array([float(speed)])
        bench.tick()
        for _ in range(5):
            lo, hi = interval(bench, bench.tick(int(rng.integers(200))))
            assert lo <= speed <= hi and hi - lo < 0.1
    assert bench.on_time


@pytest.mark.parametrize(
    ("chip", "edges", "message"),
    [("uno", 2 * UNO_EDGES, "Narrow the limits to 50%"), ("mega", 21_000, "cannot count the")],
)
def test_more_edges_than_that_are_refused(chip, edges, message):
    with pytest.raises((InputError, DeviceError), match=message):
        Bench(scenario(edges), chip)


def test_the_first_reading_after_a_pause_or_a_boot_is_fresh():
    bench = Bench(scenario(12_000), opened=False)
    bench.plant.x = np.array([5.0])
    bench.board.run(0.3)
    for speed in (-2.0, 3.0):
        bench.plant.x = np.array([speed])
        bench.board.run(0.033)
        if speed > 0:
            bench.board.reset()
        bench.talk = Talk(bench.board, [128], 10_000)
        for _ in range(3):
            lo, hi = interval(bench, bench.tick())
            assert lo <= speed <= hi


def test_missed_counts_saturate_one_reading_and_leave_no_trace():
    bench = Bench(scenario(12_000))
    bench.tick()
    bench.board.turn(
        0, 500, 1e-4
    )  # five million edges a second, and then back to the shaft's count
    bench.board.run(2e-4)
    assert bench.tick()[4] == 0
    bench.tick()
    lo, hi = interval(bench, bench.tick())
    assert -0.1 < lo < 0 < hi < 0.1


@pytest.mark.parametrize("per_count", [1e-4, 0.005, 0.1])
def test_the_error_covers_any_window_and_the_limits_never_saturate(per_count):
    wire, rng = SpeedEncoder((2, 3), per_count, 0.01, 100, 0), np.random.default_rng(0)
    speeds, windows = rng.uniform(-100, 100, 100_000), rng.uniform(0.009688, 0.0103, 100_000)
    true_windows = windows + rng.choice([-20e-6, 20e-6], len(windows))
    counts = np.floor(rng.uniform(0, 1, len(speeds)) + speeds * true_windows / per_count)
    lo, hi = wire.sensor.read(counts * per_count / windows)
    assert ((lo <= speeds) & (speeds <= hi)).all() and math.isfinite((hi - lo).max())
    slack = np.minimum(speeds - lo, hi - speeds).min()
    assert wire.sensor.span[1] > 100 and slack < 0.3 * wire.sensor.error
