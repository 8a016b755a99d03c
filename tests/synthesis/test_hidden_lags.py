"""An estimated bound certifies no gain that a hidden lag makes false, and healthy logs pass."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import qddc_hil as qddc
from benchmarks import hidden_lags
from qddc_hil.options import worded_for
from qddc_hil.runtime.learning.lesson import Knowledge, study
from qddc_hil.runtime.recipes import StateRecipe
from qddc_hil.runtime.run_options import LearningOptions
from qddc_hil.synthesis.plants.lag import lags_of

AUTO = {"noise": "auto", "offset": True}


def heater(dead=0, lag=0.0, seed=0, scatter=0.02, noise=0.02, feedback=0.0, rows=400):
    """y⁺ = 0.9y + 0.1v + 2, where v is the input after a dead time and a lag with that pole."""
    rng = np.random.default_rng(seed)
    u, read = np.repeat(rng.uniform(0, 100, rows // 10), 10), np.zeros(rows)
    y, v = 70.0, 50.0
    for k in range(rows):
        read[k] = round(y + scatter * rng.normal(), 2)
        u[k] -= feedback * (read[k] - 70)
        v = lag * v + (1 - lag) * u[max(k - dead, 0)]
        y = 0.9 * y + 0.1 * v + 2 + noise * rng.normal()
    return qddc.Log.from_readings(read, u, resolution=0.01, dt=2.0, states=["y"], inputs=["u"])


def refused(call, *arguments, **options):
    with pytest.raises(qddc.Refusal) as caught:
        call(*arguments, **options)
    return caught.value


@pytest.mark.parametrize("mode", ["auto", "response"])
@pytest.mark.parametrize(
    ("plant", "cause"),
    [({"dead": 3}, "a dead time of about 6 s"), ({"lag": 0.75}, "an unmeasured state")],
)
def test_a_lag_is_named_with_the_command_that_models_it(plant, cause, mode):
    setup = qddc.Setup(actuators=[qddc.Actuator(0, 100)], setpoint=70)
    refusal = refused(qddc.synthesize, heater(**plant), 0.8, mode=mode, setup=setup, **AUTO)
    assert refusal.kind == "contradictory"
    assert cause in str(refusal)
    assert "`tune(LOG, outputs='y', inputs='u', limits=[(0, 100)])`" in str(refusal)
    with worded_for(flags=frozenset()):
        refusal = refused(qddc.synthesize, heater(**plant), 0.8, mode=mode, setup=setup, **AUTO)
    assert "`qddc tune LOG --outputs y --inputs u --limits 0:100`" in str(refusal)


def test_the_stride_and_delay_that_are_advised_certify():
    log = heater(dead=3)
    with worded_for(flags=frozenset(("--stride", "--delay"))):
        assert "--stride 3 --delay" in str(refused(qddc.synthesize, log, 0.8, **AUTO))
    assert qddc.synthesize(log.transitions(3, delay=True), 0.8, mode="ess", **AUTO).rate < 1


@pytest.mark.parametrize("mode", [None, "response"])
def test_a_gain_of_your_own_is_refused_too(mode):
    refusal = refused(qddc.verify, [[-1.0]], heater(dead=3), rho=0.8, mode=mode, **AUTO)
    assert "dead time" in str(refusal)


def test_a_stated_bound_is_the_users_claim():
    assert qddc.synthesize(heater(lag=0.1), 0.8, noise=1.5, offset=True, mode="ess").rate < 1


@pytest.mark.parametrize("stride", [1, 4])
@pytest.mark.parametrize(
    "plant", [{}, {"scatter": 0.3, "noise": 0}, {"noise": 0.3}, {"scatter": 0.3, "rows": 60}]
)
def test_noise_and_scatter_are_no_lag(plant, stride):
    logs = [heater(seed=seed, **plant).transitions(stride) for seed in range(15)]
    assert all(lags_of(data).trace is None for data in logs)
    if "rows" not in plant:
        assert qddc.synthesize(logs[0], 0.8, mode="ess", **AUTO).rate < 1


def test_scatter_that_is_fed_back_is_no_lag():
    logs = [heater(seed=seed, scatter=0.3, feedback=4, rows=2000) for seed in range(5)]
    assert all(lags_of(log.transitions()).trace is None for log in logs)


def test_a_sine_log_cannot_rule_out_the_lag_that_breaks_its_gain():
    oven = hidden_lags.oven(38)
    data = hidden_lags.log_of(oven, "one sine", 38).transitions(20)
    plants, options = qddc.plant_set(data, **AUTO), {"mode": "ess", "setup": hidden_lags.SETUP}
    unchecked = qddc.synthesize(replace(plants, data=None), 0.8, **options)
    assert not hidden_lags.holds(oven, unchecked, 20, 0)
    refusal = refused(qddc.verify, unchecked, data)
    assert refusal.kind == "unexciting"
    assert "cannot tell" in str(refusal)
    # Such a controller still opens, with its data.
    assert StateRecipe.proven_on(unchecked, data).controller is unchecked


def test_a_run_is_refused_and_learning_keeps_its_law():
    data = heater().transitions()
    plants = qddc.plant_set(data, **AUTO)
    controller = qddc.synthesize(plants, 0.8, mode="ess")
    message = str(refused(StateRecipe.like(controller), [heater(dead=3)]))
    assert "dead time" in message
    assert "qddc synth RUN_FOLDER --scenario FILE" in message
    known = pickle.dumps(Knowledge(controller, plants, data, len(data)))
    assert study(known, heater(dead=1, rows=2000), LearningOptions(), None).better is None
