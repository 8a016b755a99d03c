"""A new kind of law, written outside the package, runs in the loop and into a record and a report.

The toy acts on every second sample, with the mean of the two: u = K·(x₋₁ + x)/2. On x⁺ = a·x + u
its certificate is the envelope |x| ≤ overshoot·rateᵗ·|x₀|.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytest

import qddc_hil as qddc
from qddc_hil.controllers import controller as controllers
from qddc_hil.controllers import file
from qddc_hil.controllers.certificates.certificate import Certificate, Distances
from qddc_hil.controllers.laws.law import Law, Running
from qddc_hil.controllers.laws.layout import Block, Layout
from qddc_hil.controllers.shown.shown import Shown
from qddc_hil.data.plants.assumptions import Assumptions
from qddc_hil.report.terminal.live import LiveView
from qddc_hil.runtime import kinds
from qddc_hil.runtime.monitor.base import Monitor

POLE, GAIN, STEPS = 1.05, -0.3, 60
INFO = qddc.RigInfo(dt=0.1, sensors=(qddc.RoundedSensor(),), actuators=(qddc.Actuator(),))


class PairLaw(Law):
    stride = 2
    layout = Layout((Block("mean", ("x1",)),))
    quantizers = (qddc.LogQuantizer(1.0),)

    def running(self, y, u):
        return Pairs(self, u)


class Pairs(Running):
    earlier = None

    def sense(self, readings, acting=None):
        if self.earlier is None:
            self.earlier = readings
            return False
        self.x, self.earlier = (self.earlier + readings) / 2, None
        self.z = self.law.K @ self.x
        return True

    def command(self):
        return self.z


@dataclass(frozen=True, eq=False, kw_only=True)
class Envelope(Certificate):
    LAW, KIND, VERSION = PairLaw, "toy", 1

    overshoot: float

    def decayed(self, bound):
        return self.rate * bound

    def distances(self, layout, setup):
        return Distances(*np.array([[self.level], [self.overshoot * self.level], [0.0]]))

    def describe(self):
        return [("Bound", f"|x| ≤ {self.overshoot:g}·{self.rate:g}^t·|x₀|")]

    @classmethod
    def from_json(cls, stored, layout, inputs):
        return cls(**cls._common(stored, inputs), overshoot=stored["overshoot"])


class EnvelopeMonitor(Monitor):
    ceiling = math.inf

    def _begin(self, plants):
        self.inside = False

    def _check(self, follows, lawful):
        self._sense()
        proven = self.controller.certificate
        self.V_min = self.V_max = abs(float(self._reading.middle[0]))
        if not lawful:
            self.ceiling, self.inside = proven.overshoot * self.V_max, self.V_max <= proven.level
            return
        self.ceiling = proven.decayed(self.ceiling)
        if self.V_min > self.ceiling:
            self._find(qddc.Verdict.DECAY, "the toy left its envelope")


class ShownPairs(Shown):
    FORMULA = "u = K·(mean of a pair)"


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.setitem(controllers.SHOWN, Envelope, ShownPairs)
    monkeypatch.setitem(kinds.KINDS, Envelope, kinds.Kind(EnvelopeMonitor, EnvelopeMonitor))
    monkeypatch.setattr(file, "KINDS", [*file.KINDS, Envelope])
    claims = {"rate": 0.85, "rate_lower": 0.0, "level": 2.0, "arithmetic": np.zeros(1)}
    return qddc.Controller(
        K=np.array([[GAIN]]),
        rho=np.ones(1),
        setup=qddc.Setup(setpoint=0.0, operating_input=0.0).sized(1, 1),
        assumptions=Assumptions(INFO.states, INFO.inputs, np.zeros(1), "toy", 0, dt=INFO.dt),
        certificate=Envelope(**claims, sources={}, mode="toy", method="exact", overshoot=1.5),
    )


def run(toy, folder, pole=POLE, **options):
    with qddc.SimulatedRig(qddc.LinearPlant([[pole]], [[1.0]], start=1.0), INFO) as rig:
        return qddc.run_loop(rig, toy, STEPS, output=folder / "run", **options)


def test_it_runs_under_its_monitor_into_a_record_and_a_report(toy, tmp_path):
    view = LiveView()
    result = run(toy, tmp_path, observer=view)
    assert (result.certified, result.uncertified_steps, result.violations) == (True, 0, 0)
    assert dict(view.figures())["rate"].startswith("0.85")

    record = qddc.load_record(result.path)
    x, u = [1.0], 0.0
    for step in range(STEPS - 1):
        if step % 2:
            u = GAIN * (x[-2] + x[-1]) / 2
        x.append(POLE * x[-1] + u)
    np.testing.assert_allclose(record.steps["lo"][:, 0], x, rtol=1e-12)
    assert record.controllers[0].overshoot == 1.5
    assert not len(qddc.replay(record).differences)

    qddc.write_report(record, tmp_path / "run.html")
    page = (tmp_path / "run.html").read_text("utf-8")
    assert "<h1>Certified</h1>" in page
    assert "K in u = K·(mean of a pair)" in page
    assert "|x| ≤ 1.5·λ^t·|x₀|" in page


def test_its_monitor_stops_a_plant_that_breaks_its_certificate(toy, tmp_path):
    result = run(toy, tmp_path, pole=1.4)
    assert not result.certified and result.steps < STEPS
    assert "the toy left its envelope" in result.reason


def test_what_it_does_not_supply_is_refused_in_words(toy, tmp_path):
    with pytest.raises(qddc.InputError, match=r"\(Envelope\) cannot be exported"):
        qddc.export_controller(toy, tmp_path / "law")
    with pytest.raises(qddc.InputError, match="cannot be verified"):
        qddc.verify(toy, ([[POLE]], [[1.0]]))
    with pytest.raises(qddc.InputError, match="cannot be designed"):
        run(toy, tmp_path, response="recover")
