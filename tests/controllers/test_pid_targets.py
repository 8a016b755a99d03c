"""Each target's law and text, against the real firmware or a second model that reads that text."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import pid_loops
from benchmarks.firmware_laws import law_of
from qddc_hil.controllers.pid.target import Motor, PidRig
from qddc_hil.controllers.pid.targets import TARGETS, PidRequest
from qddc_hil.errors import InputError, Refusal
from tests.support import require_firmware

RIG = PidRig("power", 0.0, 100.0, 60.0, 35.0, 1.0, 0.5, motor=Motor(3.0, 0.5, 4.0, False, 3.0))
RIGS = {"heater": RIG, "cooler": replace(RIG, sign=-1.0), "both ways": replace(RIG, low=-100.0)}
CASES = [
    (name, rig)
    for name in (None, *TARGETS)
    for rig in RIGS
    if rig == "heater" or name not in ("klipper", "marlin")
]


def both(name, rig):
    """Our model of a target with some gains, and the other one as it is set up from the text."""
    require_firmware(name)
    target = PidRequest(name).kind(rig)
    rough = target.pid(tuple(rig.sign * np.array([9.0, 0.7, 6.0])), 1.5)
    pid = target.pid(target.in_log_units(target.typed(rough)), 1.5)
    printed = SimpleNamespace(**vars(pid), text=target.paste(pid))
    return target, pid, law_of(name, printed, (rig.low, rig.high), rig.sign > 0)


@pytest.mark.parametrize(("name", "rig"), CASES)
def test_the_rehearsed_law_is_the_firmwares_at_and_between_its_limits(name, rig):
    target, pid, firmware = both(name, RIGS[rig])
    t = np.arange(3000) * pid.period
    y = 60 + 14 * np.sin(t / t[-1] * 20) + np.random.default_rng(0).normal(0, 0.01, len(t))
    # ESPHome's first call has no period, and it averages fewer slopes until it has them all.
    y[:20], setpoints = 60.0, np.where(t < t[1700], 60.0, 63.0)
    memory = target.start([pid], y[:1], np.zeros(1), np.ones(1, bool))
    ours = [target.command(memory, y[[k]], setpoints[[k]])[0] for k in range(len(t))]
    theirs = [firmware(*each) for each in zip(y, setpoints, strict=True)]
    assert [0.0] * target.DELAY + ours[: len(t) - target.DELAY] == pytest.approx(theirs, abs=0.01)
    assert {target.rig.low, target.rig.high} <= set(ours) and len(set(ours)) > 50


@pytest.mark.parametrize(("name", "rig"), CASES)
def test_the_proven_polynomials_are_the_firmwares_response(name, rig):
    target, pid, firmware = both(name, RIGS[rig])
    measured = pid_loops.measured_response(
        firmware, (target.rig.low, target.rig.high), 60.0, target.rig.sign > 0
    )
    lag, (R, S) = np.exp(-1j * pid_loops.FREQUENCIES), pid.polynomials
    ours = np.polyval(S[::-1], lag) / np.polyval(R[::-1], lag) / (1 - lag) * lag**target.DELAY
    assert np.abs(measured / ours - 1).max() < 0.01


@pytest.mark.parametrize(("high", "kp"), [(1.0, 25.5), (0.6, 25.5), (100.0, 0.255), (255.0, 0.1)])
def test_a_printers_gains_count_full_power_as_255(high, kp):
    for name in ("klipper", "marlin"):
        target = TARGETS[name](replace(RIG, high=high))
        assert target.typed(target.pid((0.1, 0.0, 0.0)))[0] == kp
        assert not target.cautions()


def test_an_unusual_full_power_is_questioned():
    assert "power = 80 to be full power" in TARGETS["marlin"](replace(RIG, high=80.0)).cautions()[0]


@pytest.mark.parametrize("name", TARGETS)
def test_no_number_has_an_exponent(name):
    """G-code would take the e for an axis, and YAML 1.1 the number for a word."""
    target = TARGETS[name](RIG)
    assert "e-0" not in target.paste(target.pid((1e-6, 1e-9, 1e-5)))


def test_marlins_line_is_for_a_bed_or_a_hot_end():
    for setpoint, code in ((60.0, "M304"), (210.0, "M301")):
        target = TARGETS["marlin"](replace(RIG, setpoint=setpoint))
        live = [it for it in target.paste(target.pid((1, 1, 1))).splitlines() if it[0] != ";"]
        assert [line.split()[0] for line in live] == [code, "M500"]


def test_a_section_that_is_no_name_stays_out_of_klippers_text():
    for section, kept in (("heater_generic box", True), ("x]\n[gcode_macro y", False)):
        target = TARGETS["klipper"](replace(RIG, section=section))
        assert (f"[{section}]" in target.paste(target.pid((1, 1, 1)))) == kept


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("klipper", {"sign": -1.0}, "only heats"),
        ("marlin", {"low": -100.0}, "from 0 up"),
        ("esphome", {"low": -20.0}, "-20 to 100"),
        ("arduino", {"period": 60.0}, "up to 32.767 s"),
    ],
)
def test_a_rig_that_the_firmware_cannot_drive(name, changes, cause):
    with pytest.raises(Refusal, match=cause):
        TARGETS[name](replace(RIG, **changes)).check()


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (("reprap", None, None), "one of klipper, marlin"),
        ((None, (1, 2), None), "three numbers: kp, ki, kd"),
        ((None, (1, np.nan, 0), None), "missing value"),
        ((None, (0, 0, 0), None), "do nothing"),
        (("isa", (0, 5, 1), None), "do nothing"),
        (("arduino", (-1, 0, 0), None), "negative"),
        ((None, None, 0), "above 0"),
    ],
)
def test_a_bad_request(request_, cause):
    with pytest.raises(InputError, match=cause):
        PidRequest.of(*request_)
