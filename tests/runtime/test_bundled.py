"""The bundled scenarios, judged by the true state of their plants."""

import numpy as np
import pytest

from qddc_hil.runtime.collect import collect
from qddc_hil.runtime.scenario.opening import load_scenario, open_rig
from qddc_hil.runtime.scenario.scenario import DEMO
from qddc_hil.synthesis.api import synthesize
from tests.drivers.bench import need
from tests.sim.linearity import nonlinearity
from tests.support import ROOT

NAMES = ("servo", "pendulum", "heaters", "tanks", "cartpole")
PATHS = [DEMO, *(ROOT / "scenarios" / f"{name}.toml" for name in NAMES)]

simulated = pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)


@simulated
def test_the_noise_bound_covers_the_nonlinearity(path):
    scenario = load_scenario(path)
    needed = nonlinearity(scenario) + scenario.build_plant().noise
    assert (needed <= np.array(scenario.controller.noise) + 1e-12).all()


@simulated
def test_it_certifies_and_the_true_state_keeps_the_promise(path):
    scenario = load_scenario(path)
    with open_rig(scenario) as rig:
        log = collect(rig, scenario.excitation(), seed=scenario.seed)
        law = synthesize(log, **scenario.data_options(), **scenario.design_options())
        truth = []
        for _ in range(scenario.run.steps):
            sample = rig.read()
            truth.append(rig.plant.x)
            rig.write(law((sample.lo + sample.hi) / 2))
    V, distance = law.V(truth), np.abs(truth - law.setup.setpoint)
    assert law.warnings == ()
    assert V[0] <= law.level
    assert (V[1:] <= law.rate * V[:-1] + law.gamma).all()
    assert (law.region >= law.setup.operating_range).all()
    assert (distance[-1] <= law.accuracy).all()
    assert distance[0, 0] > max(law.accuracy[0], 10 * distance[-1, 0])

    slews = [np.inf if state.slew is None else state.slew for state in scenario.state]
    readings = (log.lo + log.hi) / 2
    assert (np.abs(np.diff([*readings, *truth], axis=0)) / scenario.dt <= slews).all()


@pytest.mark.parametrize("name", ["serial_servo", "mqtt_tanks", "uno_servo"])
def test_the_certificate_for_a_device_has_no_shortcomings(name):
    need(name.split("_")[0])
    scenario = load_scenario(ROOT / "scenarios" / f"{name}.toml")
    with open_rig(scenario) as rig:
        log = collect(rig, scenario.excitation(), seed=scenario.seed)
    law = synthesize(log, **scenario.data_options(), **scenario.design_options())
    assert law.warnings == ()
