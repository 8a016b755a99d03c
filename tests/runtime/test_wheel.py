"""A wheel whose speed comes from its encoder, judged by the true speed of its motor."""

import json
import re

import numpy as np
import pytest

from qddc_hil.errors import InputError
from qddc_hil.runtime.run import run_scenario
from qddc_hil.runtime.scenario.bundled import bundled
from qddc_hil.runtime.scenario.opening import load_scenario, open_rig
from qddc_hil.sim import uno_build
from qddc_hil.sim.view import WithMeans
from tests.cli.workbench import qddc
from tests.runtime.wired import BRIDGE, ENCODER, described
from tests.support import require

SCHEDULE = "[[0, 30], [2, 60], [4, -30]]"


def wheel(tmp_path, *edits):
    text = bundled()["wheel"].read_text("utf-8")
    for old, new in edits:
        assert old in text
        text = text.replace(old, new, 1)
    (tmp_path / "wheel.toml").write_text(text, "utf-8")
    return tmp_path / "wheel.toml"


@pytest.fixture
def speeds(monkeypatch):
    """The motor's true speed at each tick. From the tick ``falls_off`` on, no edges come."""

    class Speeds(list):
        falls_off = np.inf

    seen, step = Speeds(), WithMeans.step

    def watched(plant, u):
        step(plant, u)
        seen.append(plant.plant.x[1])
        if len(seen) > seen.falls_off:
            plant.x = 0 * plant.x

    monkeypatch.setattr(WithMeans, "step", watched)
    return seen


@pytest.mark.parametrize(
    ("port", "counts", "inertia"),
    [("virtual", "48", "2.09e-5"), ("emulated", "1200", "2.09e-5")],
)
def test_the_true_speed_follows_steps_a_stop_and_a_reversal(
    tmp_path, speeds, port, counts, inertia
):
    require(port == "virtual" or not uno_build.missing_packages(), "the emulated Uno's toolchain")
    dt = 0.06 if counts == "48" else 0.01
    held = 60 * dt
    schedule = [[0, 60], [held, 0], [2 * held, -30]]
    edits = ('"virtual"', f'"{port}"'), ("1200", counts), ("2.09e-5", inertia)
    path = wheel(tmp_path, *edits, (SCHEDULE, str(schedule)))
    result = run_scenario(path, fresh=True, output=tmp_path / "run")
    assert result.certified and not result.violations and load_scenario(path).dt == dt
    controller = result.tuning.controller
    assert np.abs(np.array(speeds[-10:-3]) + 30).max() < result.tuning.expected[0]
    assert controller.scatter[0] > 2 * np.pi / int(counts) / dt
    if port == "emulated":  # no command is late there, so this is the encoder's own lag
        assert controller.family.best[0].delays[0] == pytest.approx(0.55, abs=0.1)


def test_the_guard_stops_a_wheel_whose_encoder_falls_off(tmp_path, speeds):
    speeds.falls_off = 300
    quick = "2.09e-5", "5e-6"  # it turns within two samples, and the experiment must bear that
    path = wheel(tmp_path, quick, (SCHEDULE, "[[0, 30], [9, 31]]"))
    result = run_scenario(path, fresh=True, output=tmp_path / "run")
    assert not result.certified and "sensor" in result.reason
    assert speeds[299] == pytest.approx(30, abs=1) and len(speeds) < 330


def test_two_wheels_get_a_longer_period():
    left = ENCODER.replace("rad", "turn/s")
    right = left.replace("2, 3", "4, 5"), "bridge = { pwm = 10, direction = [11], supply = 6 }"
    assert described(left, BRIDGE).dt == 0.01
    assert described([left, right[0]], [BRIDGE, right[1]]).dt == 0.02


def test_a_reboot_loses_no_zero(tmp_path):
    with open_rig(load_scenario(wheel(tmp_path))) as rig:
        rig.read()
        rig.device.reboot()
        samples = [rig.read() for _ in range(20)]
        assert rig.health()["reboots"] == 1 and samples[-1].lo[0] < 0 < samples[-1].hi[0]


def test_a_log_from_a_tachometer_is_proven_with_the_encoders_lag(tmp_path):
    rng, kept = np.random.default_rng(0), np.exp(-0.1)
    volts, speed = np.repeat(rng.uniform(-3, 4, 25), 15), [0.0]
    for u in volts[:-1]:
        speed.append(kept * speed[-1] + (1 - kept) * 23.8 * u)
    rows = np.c_[0.01 * np.arange(len(volts)), speed + rng.normal(0, 0.1, len(volts)), volts]
    log, file = tmp_path / "log.csv", tmp_path / "law.json"
    np.savetxt(log, rows, "%.2f", ",", header="time,speed,voltage", comments="")
    tune = f"tune {log} --outputs speed --inputs voltage --scenario {wheel(tmp_path)} -o {file}"
    assert qddc(tune)["exit"] == 0
    delays = [each["delays"][0] for each in json.loads(file.read_text())["family"]["members"][0]]
    assert delays[0] == pytest.approx(1.5, abs=0.05)  # the host's command is a period late
    late, as_fitted = np.split(np.array(delays), 2)
    assert late == pytest.approx(as_fitted + 0.5)
    assert qddc(f"verify {file} {log}")["exit"] == 0
    stated = qddc(f"{tune} --orders 1,1 --noise 1")
    assert stated["exit"] == 2 and "half a period" in stated["error"]


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ([("limits = [-100, 100]", "")], "needs both limits"),
        ([("limits =", "range = [-200, 200]\nlimits =")], "takes no range"),
        ([("1200", "20"), ("version = 2", "version = 2\ndt = 0.01")], "Set dt = 0.07 or more"),
        ([("version = 2", "version = 2\ndt = 5")], "a dt of 0.0001 to 2 s"),
        (
            [
                ("[[output]]", "dt = 0.01\n[[state]]\nslew = 900"),
                (f"schedule = {SCHEDULE}", ""),
                ("[rig]", "[collect]\nsteps = 9\namplitude = 1\n[controller]\nrho = 1\n[rig]"),
            ],
            "Only the model of an [[output]] has that lag",
        ),
    ],
)
def test_a_speed_that_cannot_be_certified_says_what_would_help(tmp_path, edits, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_scenario(wheel(tmp_path, *edits))
