"""A run that rings, or has little certificate, is not green. The true plant says which ones do."""

import json
import math
import re
import shutil
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import qddc_hil as qddc
from benchmarks.guard_rigs import Bench, drawn, tuned
from qddc_hil.cli.main import execute
from qddc_hil.cli.run import summed_up
from qddc_hil.report.terminal.live import LiveView
from qddc_hil.report.wording import headline
from qddc_hil.runtime.records.conduct import Conduct
from qddc_hil.runtime.records.record import EVENTS
from qddc_hil.runtime.records.ringing import Point, Ringing
from qddc_hil.runtime.steps import Event, Phase, Step, Verdict

MOTOR = drawn(4)
STEPS = 2400


@pytest.fixture(scope="module")
def controller():
    return tuned(MOTOR, 4).controller


def judged(controller, bench, setpoint=lambda tick: 0.0, certified=lambda tick: True, each=None):
    """Run the law with no monitor, and return the judgement of its steps."""
    conduct, law, aimed = Conduct(bench.info, {}), None, None
    conduct.deploy(controller)
    for tick in range(STEPS):
        if each:
            each(tick)
        sample = bench.read()
        y = (sample.lo + sample.hi) / 2
        law = law or controller.start(y, 0.0)
        if aimed != setpoint(tick):
            aimed = setpoint(tick)
            conduct.event(Event(tick, "setpoint", "", {"value": [aimed]}))
        u = bench.write(law(y, aimed))
        flags = tick, Phase.CONTROL, Verdict.OK, certified(tick), False, False, 0
        conduct.step(Step(*flags, 0, 0, 0, 0, 1, sample.lo, sample.hi, u, u))
    return conduct


def cycling(period):
    return lambda tick: MOTOR.step * (-1) ** (tick // period)


def kicked(tick):
    return MOTOR.step * (tick > 20)


@pytest.mark.parametrize(
    ("machine", "load", "setpoint"),
    [
        (MOTOR, lambda tick: 0, cycling(30)),
        (MOTOR, lambda tick: 0, cycling(200)),
        (MOTOR, lambda tick: 0, lambda tick: MOTOR.step * math.sin(tick / 8)),
        (MOTOR, lambda tick: 0.25 * (-1) ** (tick // 150), kicked),
        (MOTOR, lambda tick: 0.25 * math.sin(tick / 25), kicked),
        (replace(MOTOR, friction=0.08), lambda tick: 0, kicked),
    ],
    ids=["clamping", "steps", "sine", "loads", "swinging load", "friction"],
)
def test_a_healthy_loop_does_not_ring(controller, machine, load, setpoint):
    conduct = judged(controller, Bench(machine, 0, load=load), setpoint)
    assert (conduct.objection, conduct.happened) == ("", "")


@pytest.mark.parametrize("change", [{"gain": 9 * MOTOR.gain}, {"lag": 8 * MOTOR.lag}])
@pytest.mark.parametrize("setpoint", [kicked, cycling(500)])
def test_a_loop_that_rings_is_not_certified_whatever_its_steps_say(controller, change, setpoint):
    bench = Bench(replace(MOTOR, **change), 0)
    conduct = judged(controller, bench, setpoint)
    assert np.ptp(bench.true[-200:]) > 20 * MOTOR.sensor.step
    assert conduct.objection.startswith("the loop was still ringing")
    assert conduct.happened.startswith("The loop rang")


def test_a_loop_that_is_calm_again_is_told_of_and_certified(controller):
    bench = Bench(replace(MOTOR, gain=9 * MOTOR.gain), 0)

    def mend(tick):
        bench.machine = MOTOR if tick > 800 else bench.machine

    conduct = judged(controller, bench, kicked, each=mend)
    assert not conduct.objection and conduct.happened.startswith("The loop rang from")
    assert 7.5 < float(re.search(r"to (\S+) s:", conduct.happened)[1]) < 9


@pytest.mark.parametrize(("kept", "rings"), [(1.0, False), (0.88, True)])
def test_swings_after_a_nudge_ring_only_if_they_go_on_fading(controller, kept, rings):
    """A slow load's swings differ a little from one to the next, but keep their size."""
    ringing, span = Ringing(controller, 0), np.ptp(MOTOR.inputs)
    peaks = [MOTOR.step * (-kept) ** k * (1.15 if k % 4 < 2 else 1) for k in range(30)]
    echoes = []
    for k, (start, end) in enumerate(pairwise(peaks)):
        for tick in range(200):
            wave = math.cos(math.pi * tick / 200)
            mean = (start + end + (start - end) * wave) / 2
            nudge = MOTOR.step * ((k, tick) == (1, 100))
            echoes.append(ringing.add(Point(mean, nudge, 0.0, [0.15 * span * wave * (-1) ** k])))
    assert any(echoes) == rings


def test_ringing_that_a_recovery_cuts_short_lasts_until_then(controller):
    bench = Bench(replace(MOTOR, gain=9 * MOTOR.gain), 0)
    conduct, sample, u = judged(controller, bench, kicked), bench.read(), np.zeros(1)
    conduct.event(Event(STEPS, "alarm", "the plant has changed. Tune it again", {}))
    for tick, phase in enumerate([Phase.REFUTED, Phase.RECOVER, Phase.RECOVER], STEPS):
        flags = tick, phase, Verdict.OK, False, False, False, 0
        conduct.step(Step(*flags, 0, 0, 0, 0, 1, sample.lo, sample.hi, u, u))
    assert " s to 24.01 s: " in conduct.happened and not conduct.objection
    assert conduct.happened.endswith(". An alarm came at 24 s: the plant has changed.")


@pytest.mark.parametrize(
    ("certified", "setpoint", "lucky", "share"),
    [
        (lambda tick: tick % 40 >= 37, kicked, True, 92),
        (lambda tick: tick % 40 >= 37, cycling(40), False, 92),
        (lambda tick: not 200 <= tick < 1160, kicked, False, 40),
        (lambda tick: tick >= 960, kicked, False, None),
        (lambda tick: tick % 400 != 397, kicked, False, None),
    ],
    ids=["lucky", "cycling", "recovered", "the way in", "rare lapses"],
)
def test_time_with_no_certificate(controller, certified, setpoint, lucky, share):
    conduct = judged(controller, Bench(MOTOR, 0), setpoint, certified)
    assert ("only by luck" in conduct.objection) == bool(conduct.objection) == lucky
    told = f"The run had no certificate for {share}% of its time."
    assert conduct.happened == (told if share else "")


@pytest.fixture(scope="module")
def rang(controller, tmp_path_factory):
    view, bench = LiveView(), Bench(replace(MOTOR, gain=9 * MOTOR.gain), 0)
    folder = tmp_path_factory.mktemp("rang")
    options = {"setpoint": MOTOR.step, "response": "log", "observer": view}
    return qddc.run_loop(bench, controller, 800, output=folder, **options), view


def test_every_report_leads_with_what_happened(rang, tmp_path, capsys):
    result, view = rang
    assert not result.certified and result.reason.startswith("the loop was still ringing")
    assert "he loop rang from" in result.happened and result.warnings[0] == result.happened
    assert "RINGING" in view.status().plain and headline(result.record).tone == "bad"
    start = result.happened[:40]
    assert start in qddc.plot_run(result.record).get_suptitle()

    assert execute(["replay", str(result.path)]) == 1
    assert capsys.readouterr().out.startswith(start)
    assert execute(["report", str(result.path), "-o", str(tmp_path / "a.html"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["warnings"][0] == result.happened
    assert f'</h1>\n<p class="lead">{start}' in (tmp_path / "a.html").read_text("utf-8")


def test_a_run_that_was_stopped_says_when_and_ends_on_its_verdict(controller, tmp_path):
    bench = Bench(MOTOR, 0, fault="unplugs", at=100)
    record = qddc.run_loop(bench, controller, 800, output=tmp_path).record
    stop = f"The run stopped at {bench.tick * MOTOR.dt:g} s, and told the rig to go safe"
    blocks = summed_up(record, "the certificate").text.split("\n\n")
    assert stop in headline(record).detail and stop in blocks[0]
    assert blocks[1] == "the certificate" and blocks[2].startswith("NOT CERTIFIED")


def test_a_record_with_no_end_gets_the_same_words(rang, tmp_path):
    events = shutil.copytree(rang[0].path, tmp_path / "killed") / EVENTS
    events.write_bytes(b"".join(events.read_bytes().splitlines(keepends=True)[:-1]))
    summary = qddc.load_record(events.parent).summary
    assert not summary["complete"] and summary["happened"] == rang[0].happened
