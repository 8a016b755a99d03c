"""`tune` on public logs from physical rigs, as they were saved."""

import pytest

import qddc_hil as qddc
from benchmarks.measured_logs import LOGS
from tests.support import shared

# The gain, the main lag, and the settling time in samples that a plain PID design reaches.
KNOWN = {
    ("tclab_nd_sine.csv", "T1"): (0.71, 151, 144),
    ("tclab_nd_step.csv", "T1"): (0.80, 150, 126),
    ("tclab_apm_random_steps.txt", "Temperature 1"): (0.61, 66, 40),
    ("tclab_kuntz.mat", "ydat1"): (0.68, 155, 159),
    ("cascaded_tanks.csv", "yEst"): (4.8, 58, 69),
    ("level.csv", "output"): (6.7, 123, 21),
    ("drone_motor.csv", "Motor Electrical Speed"): (20, 8.3, 30),
}


@pytest.mark.parametrize("log", LOGS, ids=lambda log: log[1])
def test_it_is_certified_and_verified(log):
    name, _, outputs, inputs, limits, options = log
    path = shared(f"rig-logs/{name}")
    tuning = qddc.tune(path, outputs=outputs, inputs=inputs, limits=limits, **options)
    controller, facts = tuning.controller, tuning.plant_facts
    assert (tuning.expected < controller.accuracy).all() and tuning.overshoot < 0.06
    assert qddc.verify(controller, tuning.evidence.logs).rate == controller.rate
    if (name, outputs) in KNOWN:
        gain, lag, settling = KNOWN[name, outputs]
        period = controller.assumptions.sample_period or 1
        assert facts.gain.item() == pytest.approx(gain, rel=0.35)
        assert facts.time_constants[0] / period == pytest.approx(lag, rel=0.5)
        assert tuning.settling / period <= 2 * settling
