"""The integer law with integral action, against Tracker and against the firmware's own C."""

import ctypes
import itertools
from dataclasses import replace

import numpy as np
import pytest

from qddc_hil.controllers.board.compile import compiled, law_from_payload
from qddc_hil.controllers.board.tracker import PUSH_SHIFT
from qddc_hil.controllers.board.tracking import integer_tracking
from qddc_hil.controllers.laws.drives import ROUNDING
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.errors import InputError
from qddc_hil.firmware.sketch import source
from tests.controllers.made import made_driven, made_tracking, middles, wandering
from tests.firmware.host import STRICT, call, resealed, write
from tests.support import ROOT, require_program

SENSOR, ACTUATOR = UniformSensor(-3.2, 3.2, 10), Actuator(-2.56, 2.54, 8)
MANY = """
#include "qddc_law.c"
void many(const uint8_t *law, const uint16_t *codes, const uint32_t *setpoints,
          const uint32_t *pushes, uint16_t *outputs, int count) {
    qddc_channel channels[4];
    qddc_track_start(law, channels, codes, outputs);
    for (; count--; codes += law[1], outputs += law[1]) {
        for (int j = 0; j < law[1]; j++) channels[j].setpoint = *setpoints++;
        for (int j = 0; j < law[1]; j++) channels[j].push = *pushes++;
        qddc_track_prepare(law, channels, law[1]);
        qddc_track_step(law, channels, law[1], codes, outputs);
    }
}
"""


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("law")
    write(folder, {"many.c": MANY, **{name: source(name) for name in ("qddc_law.c", "qddc_law.h")}})
    flags = *STRICT, "-O1", "-shared", "-fPIC"
    call(require_program("gcc"), *flags, folder / "many.c", "-o", folder / "law.so")
    library = ctypes.CDLL(str(folder / "law.so"))
    library.qddc_track_check.restype = ctypes.c_bool
    return library


def in_c(library, payload, codes, numbers, inputs, pushes=0):
    outputs = np.tile(np.array(inputs, np.uint16), (len(codes), 1))
    told = np.array(numbers, np.uint32), np.full(codes.shape, pushes, np.int32)
    library.many(payload, codes.ctypes, *(each.ctypes for each in told), outputs.ctypes, len(codes))
    return outputs.tolist()


def random_tracking(rng):
    """Mixed units, falling sensors, and gains from a tenth to 100 times the actuator's range."""
    m = rng.choice([1, 1, 2, 3])
    widths = 10 ** rng.uniform(-3, 3, m) * rng.choice([-1, 1], m)
    sensors = [
        UniformSensor(low, low + width, int(rng.choice([8, 10, 12, 16])))
        for low, width in zip(widths * rng.uniform(-3, 3, m), widths, strict=True)
    ]
    spans = 10 ** rng.uniform(-2, 2, m)
    actuators = [Actuator(-span, span, int(rng.choice([4, 8, 12, 16]))) for span in spans]
    orders, stride = (int(rng.integers(1, 6)), int(rng.integers(1, 10))), int(rng.choice([1, 2, 7]))
    rho, shaping = rng.choice([0.3, 0.5, 0.8, 0.9, 0.98, 1.0], m), rng.choice([0.02, 0.343, 1.0])
    gain = 10 ** rng.uniform(-1, 2)
    return made_tracking(rng, sensors, actuators, orders, stride, rho, float(shaping), gain)


def follow(library, controller, codes, setpoints, pushes=0):
    """Check each step against a Tracker with the board's own z. Return each move, and its limit."""
    compiled, actuators = integer_tracking(controller), controller.setup.actuators
    law, slack, moves = compiled.law, compiled.errors, []
    assert (slack <= controller.arithmetic).all()
    assert law_from_payload(law.payload()).payload() == law.payload()
    inputs, readings = [a.code(a.safe_output) for a in actuators], middles(controller, codes)
    numbers = [compiled.numbers(setpoint) for setpoint in setpoints]
    memory = law.start(codes[0].tolist(), inputs)
    tracker = controller.start(readings[0], [a.safe_output for a in actuators]).feedback
    pushes = np.full(codes.shape, pushes)
    answers = in_c(library, law.payload(), codes, numbers, inputs, pushes << PUSH_SHIFT)
    for row, outputs in enumerate(answers):
        pushed = (pushes[row] + [held.pushed for held in memory.channels]) % 2**32
        before = memory
        memory = law.step(memory, codes[row].tolist(), numbers[row], pushed.tolist())
        assert memory.outputs == outputs
        taken = np.array([held.push for held in memory.channels])
        assert memory.phase or (np.abs(taken) <= np.abs(pushes[row] << PUSH_SHIFT)).all()
        tracker.setpoint, tracker.push = setpoints[row], compiled.move_units * taken
        u = np.array([a.value(code) for a, code in zip(actuators, outputs, strict=True)])
        if not tracker.sense(readings[row]):
            assert (u == tracker.u).all()
            continue
        seen = np.concatenate(compiled.state(before, memory, setpoints[row]))
        assert (np.abs(seen - np.r_[tracker.x, tracker.lag]) <= compiled.doubt + 1e-11).all()
        # A level at half a code may round either way.
        nudge = 1e-6 * np.array([a.step for a in actuators])
        assert (tracker.law.moved(tracker.u - nudge, tracker.z - slack) <= u).all()
        assert (u <= tracker.law.moved(tracker.u + nudge, tracker.z + slack)).all()
        limits = np.array([held.limit for held in memory.channels], bool)
        carry = compiled.move_units * [held.carry for held in memory.channels]
        assert (np.abs(carry + u - tracker.u - tracker.z) <= slack)[~limits].all()
        side = np.sign(tracker.z)
        surely, perhaps = (
            np.array(tracker.law.clamps(tracker.u + way * nudge, tracker.z + way * slack))
            for way in (-side, side)
        )
        assert (surely <= limits).all() and (limits <= perhaps).all() and not carry[limits].any()
        moves += zip((u - tracker.u).tolist(), limits.tolist(), strict=True)
        tracker.act(u)
        tracker._carry = carry
    return moves


def test_the_c_is_tracker_to_within_the_proven_error(library):
    rng, moves = np.random.default_rng(0), []
    for _ in range(40):
        controller = random_tracking(rng)
        moves += follow(library, controller, *wandering(rng, controller, 50))
    assert len(set(moves)) > 700
    assert 0.05 < np.mean([limit for _, limit in moves]) < 0.7


def test_so_it_is_with_pushes_of_any_size(library):
    rng, moves = np.random.default_rng(3), []
    for _ in range(12):
        controller = random_tracking(rng)
        codes, setpoints = wandering(rng, controller, 50)
        pushes = rng.choice([-1, 1], codes.shape) * (2**23 - 1 >> rng.integers(0, 12, codes.shape))
        moves += follow(library, controller, codes, setpoints, pushes)
    assert len(set(moves)) > 200


def test_a_map_keeps_within_the_rounding_that_the_proof_allows_at_every_code(library):
    rng = np.random.default_rng(4)
    for bits, shared in itertools.product((2, 8, 12, 16), (False, True)):
        inputs = [Actuator(0, 3, bits), Actuator(-1, 0, 8)][: 1 + shared]
        controller = made_driven(rng, [SENSOR], inputs, (2, 2))
        law, (drive,) = compiled(controller).law, controller.drives.each
        payload, codes = law.payload(), np.arange(law.tops[0] + 1, dtype=np.uint16)
        maps = payload[-2 - sum(len(each.packed()) for each in law.maps) :]
        outputs = np.zeros((len(codes), len(inputs)), np.uint16)
        for code, row in zip(codes[:, None], outputs, strict=True):
            library.qddc_map(maps, len(inputs), code.ctypes, row.ctypes)
        assert outputs.tolist() == [law.inputs([code]) for code in codes.tolist()]
        lines = drive.inputs_at(drive.actuator.low + codes * drive.actuator.step)
        for line, given, it in zip(lines, outputs.T, inputs, strict=True):
            assert np.abs((line - it.low) / it.step - given).max() <= ROUNDING
        assert not shared or ((outputs[:, 0] == 0) | (outputs[:, 1] == 255)).all()


def test_a_map_that_integers_cannot_follow_is_refused():
    controller = made_driven(np.random.default_rng(0), [SENSOR], [ACTUATOR], (2, 2))
    (drive,) = controller.drives.each
    values = drive.values + np.r_[0, np.full(len(drive.knots) - 2, 0.4 * ACTUATOR.step), 0]
    drives = replace(controller.drives, each=(replace(drive, values=values),))
    with pytest.raises(InputError, match="cannot follow the map"):
        compiled(replace(controller, drives=drives))


def test_the_board_takes_exactly_the_maps_that_python_takes(library):
    rng, inputs, taken = np.random.default_rng(5), [Actuator(0, 3, 8), Actuator(0, 1, 6)], 0
    sound = compiled(made_driven(rng, [SENSOR], inputs, (1, 1))).law.payload()
    size, tops = ctypes.c_size_t(len(sound)), np.array([255, 63], np.uint16)
    for _ in range(1500):
        payload = bytearray(sound)
        payload[rng.integers(len(payload))] = rng.choice([0, 1, 2, 3, 7, 63, 128, 255])
        try:
            fits = law_from_payload(payload := resealed(payload)).fits(1, [255, 63])
        except InputError:
            fits = False
        assert library.qddc_track_check(payload, size, 1, 2, tops.ctypes) == fits
        taken += fits
    assert 500 < taken < 1200


def test_a_long_stride_at_full_scale_does_not_overflow(library):
    rng, sensor = np.random.default_rng(1), UniformSensor(0, 1, 16)
    controller = made_tracking(rng, [sensor], [ACTUATOR], (2, 2), 4097, gain=0.2)
    codes = np.repeat([65535, 0, 65535, 65535], 4097).astype(np.uint16)[4096:, None]
    moves = follow(library, controller, codes, np.full(codes.shape, 0.001))
    assert len({move for move, _ in moves}) > 2


def test_the_board_takes_exactly_the_payloads_that_python_takes_and_runs_them_alike(library):
    rng, taken = np.random.default_rng(2), 0
    controller = made_tracking(rng, [SENSOR], [ACTUATOR], (2, 3), 2)
    sound, (codes, _) = compiled(controller).law.payload(), wandering(rng, controller, 4)
    for _ in range(1000):
        payload = bytearray(sound)
        payload[rng.integers(1, len(payload))] = rng.choice([0, 1, 15, 31, 127, 128, 255])
        payload = resealed(payload)
        size, tops = ctypes.c_size_t(len(payload)), np.array([255], np.uint16)
        try:
            law = law_from_payload(payload)
        except InputError:
            law = None
        assert library.qddc_track_check(payload, size, 1, 1, tops.ctypes) == bool(
            law and law.fits(1, [255])
        )
        if law and law.fits(1, [255]):
            memory, taken = law.start(codes[0].tolist(), [9]), taken + 1
            for row, outputs in enumerate(in_c(library, payload, codes, [2**30] * 8, [9])):
                memory = law.step(memory, codes[row].tolist(), [2**30])
                assert memory.outputs == outputs
    assert 500 < taken < 950


def test_a_stored_payload_still_runs_as_it_did(library):
    """Its law has stride 2, the shaping 1, ρ = 1, and Δu = −error/2, all in codes."""
    payload = bytes.fromhex((ROOT / "tests/stored/law_v2.hex").read_text())
    codes = np.array([[500], [510], [530], [500], [500], [0], [0]], np.uint16)
    setpoints = [492 * 2 << 20] * len(codes)
    expected = [[96], [96], [82], [82], [78], [78], [255]]
    assert in_c(library, payload, codes, setpoints, [100]) == expected
    assert law_from_payload(payload).payload() == payload


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sensors": [UniformSensor(-1, 1, 24)]}, "at most 16 bits"),
        ({"orders": (6, 9)}, "add up to 14"),
        ({"stride": 40_000}, "stride of at most"),
        ({"rho": 0.999}, "levels a side"),
        ({"shaping": 1e-7}, "may be off by"),
        ({"gain": 1e12}, "overflows"),
    ],
)
def test_what_the_integers_cannot_do_is_refused(change, message):
    given = {"sensors": [SENSOR], "actuators": [ACTUATOR], "orders": (2, 2)} | change
    with pytest.raises(InputError, match=f'{message}.*loop = "host"'):
        compiled(made_tracking(np.random.default_rng(0), **given))


def test_a_smaller_allowance_is_refused():
    controller = made_tracking(np.random.default_rng(0), [SENSOR], [ACTUATOR], (3, 4))
    errors = integer_tracking(controller).errors
    with pytest.raises(InputError, match="may be off by"):
        compiled(replace(controller, arithmetic=0.99 * errors))
