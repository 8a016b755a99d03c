"""A true certificate that is of no use says so first, and every printed interval is true."""

import json

import numpy as np
import pytest

import qddc_hil as qddc
from qddc_hil.controllers.file import _checksum, controller_from_json, controller_to_json
from qddc_hil.controllers.shown.text import as_text


def room(a=0.9, b=0.1, noise=0.02, rest=20.0):
    """The log of a heated room, whose input goes from 0 to 100."""
    rng, x, readings = np.random.default_rng(0), rest + 50 * b / (1 - a), []
    inputs = np.repeat(rng.uniform(0, 100, 60), 5)
    for u in inputs:
        readings.append(round(x, 2))
        x = rest + a * (x - rest) + b * u + rng.uniform(-noise, noise)
    return qddc.Log.from_readings(readings, inputs, resolution=0.01, states=["T"], dt=1.0)


def tuned(log, noise, rate=None, **loop):
    setup = qddc.Setup(**{"actuators": [qddc.Actuator(0, 100, bits=8)]} | loop)
    return qddc.synthesize(log, 0.8, noise=noise, offset=True, rate=rate, setup=setup)


def test_a_useful_certificate_has_no_warning():
    assert tuned(room(), 0.02, setpoint=70, operating_range=5).warnings == ()
    assert qddc.synthesize(room(), 0.8, noise=0.02, offset=True).warnings == ()


@pytest.mark.parametrize(
    ("log", "noise", "options", "words"),
    [
        (room(noise=1.0), 1.0, {"setpoint": 70, "operating_range": 1}, "wider than the range"),
        (room(), 0.02, {"setpoint": 70, "rate": 0.95}, "never leaves its dead zone"),
        (room(), 0.02, {"setpoint": 70, "rate": 0.89}, "nothing more than no feedback"),
        (room(b=0.001, a=0.5), 0.02, {"operating_input": 50, "rate": 0.7}, "far outside the data"),
    ],
)
def test_a_useless_certificate_says_so_first(log, noise, options, words, tmp_path):
    controller = tuned(log, noise, **options)
    assert any(words in sentence for sentence in controller.warnings)
    assert " ".join(as_text(controller).split()).startswith(f"WARNING: {controller.warnings[0]}")
    qddc.save_controller(controller, tmp_path / "c.json")
    assert qddc.load_controller(tmp_path / "c.json").warnings == controller.warnings
    assert qddc.verify(controller, log).warnings == controller.warnings
    qddc.export_controller(controller, tmp_path / "c")
    assert "WARNING" in (tmp_path / "c" / "qddc_controller.h").read_text("utf-8")[:400]


@pytest.mark.parametrize("rest", [101325.4, -1 / 3, 1e9 + 0.123])
def test_the_printed_intervals_hold_the_true_ones(rest):
    setup = qddc.Setup(actuators=[qddc.Actuator(-1, 1)], setpoint=rest, operating_range=0.5)
    controller = qddc.synthesize(([[1.0]], [[1.0]]), 0.8, noise=1e-3, setup=setup)
    point, start, stay, end = (
        float(text.lstrip("±")) for text in controller.shown.state_table()[1][1:]
    )
    moved = abs(point - rest)
    assert start + moved <= controller.region[0]
    assert stay - moved >= controller.excursion[0]
    assert 1.01 * controller.accuracy[0] > end - moved >= controller.accuracy[0]


def smallest_move(controller):
    moves = [controller([x])[0] for x in np.linspace(-1, 1, 801)] - controller.setup.operating_input
    return np.abs(moves[np.abs(moves) > 1e-9]).min()


def with_dead_zone(actuator):
    setup = qddc.Setup(actuators=[actuator], setpoint=0, operating_input=0)
    return qddc.synthesize(([[1.1]], [[1.0]]), 0.8, setup=setup)


@pytest.mark.parametrize("dead_zone", [0.05, 0.12, 0.13, 0.17, 0.3])
def test_no_output_is_inside_the_dead_zone(dead_zone):
    controller = with_dead_zone(qddc.Actuator(-1.28, 1.24, bits=6, dead_zone=dead_zone))
    assert dead_zone - 1e-9 <= smallest_move(controller) < 1.25 * dead_zone + 0.04


def test_a_dead_zone_that_leaves_no_room_is_refused():
    with pytest.raises(qddc.Refusal, match=r"dead zone of 0\.3"):
        with_dead_zone(qddc.Actuator(-0.1, 5, dead_zone=0.3))


def test_a_file_of_the_first_release_keeps_the_levels_that_its_proof_counted_on():
    """That release gave this actuator 11 levels, the least of which the DAC rounds to 0.12."""
    first = with_dead_zone(qddc.Actuator(-1.28, 1.24, bits=6, levels=11))
    fields = json.loads(json.dumps(controller_to_json(first)))
    fields["setup"]["actuators"] = [{"low": -1.28, "high": 1.24, "bits": 6, "dead_zone": 0.13}]
    for key in ("levels", "request", "unaided", "checksum"):
        del fields[key]
    stored = controller_from_json(fields | {"checksum": _checksum(fields)})
    assert smallest_move(stored) == pytest.approx(0.12) == smallest_move(first)
    assert "inside its dead zone" in stored.warnings[0]
    confirmed = qddc.verify(stored, ([[1.1]], [[1.0]]))
    assert controller_from_json(controller_to_json(confirmed)).quantizers == first.quantizers


def test_a_promise_wider_than_the_whole_log_is_named():
    controller = qddc.synthesize(room(), 0.8, noise=0.02, offset=True, setup=qddc.Setup(probe=900))
    assert "wider than the data" in controller.warnings[0]


@pytest.mark.parametrize("claim", ["exceedance", "levels"])
def test_verify_checks_what_the_warnings_and_the_monitor_rest_on(claim):
    log = room()
    fields = controller_to_json(tuned(log, "auto", setpoint=70, operating_range=5))
    del fields["checksum"]
    if claim == "levels":
        fields["levels"] = [1]
    else:
        fields["assumptions"]["exceedance"] = 1e-9
    with pytest.raises(qddc.Refusal, match=f"{claim} is claimed"):
        qddc.verify(fields | {"checksum": _checksum(fields)}, log)
