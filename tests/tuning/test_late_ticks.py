"""A device that marks ticks as late makes no plant look slower than it is."""

from dataclasses import replace

import numpy as np
import pytest

import qddc_hil as qddc
from qddc_hil.cli.main import execute
from qddc_hil.sim import device_core
from tests.tuning.made import OVEN, simulated

STEPS = qddc.Excitation(steps=1500, amplitude=30, hold=60, input=50)


def marking(rig, every):
    """Make ``rig`` count one tick too many before each such sample, as a device's driver does."""
    read, extra = rig.read, 0

    def marked():
        nonlocal extra
        sample = read()
        late = sample.tick % every == every - 1
        extra += late
        return replace(sample, tick=sample.tick + extra, late=late)

    rig.read = marked
    return rig


def test_late_ticks_keep_their_true_time():
    with marking(simulated("oven", 65), every=5) as rig:
        log = qddc.collect(rig, STEPS)
    assert np.ptp(log.time) == pytest.approx(1499, abs=1)
    facts = qddc.tune(log, limits=OVEN.limits).plant_facts
    assert facts.time_constants[0] == pytest.approx(120, rel=0.03)


def test_a_device_whose_every_tick_is_late_is_stopped_for_that(tmp_path, monkeypatch):
    always = property(lambda run: True, lambda run, value: None)
    monkeypatch.setattr(device_core._Run, "cut", always)
    monkeypatch.chdir(tmp_path)
    assert execute(["new", "heater"]) == 0
    with pytest.raises(qddc.DeviceError, match=r"marks its ticks as late.*longer dt"):
        qddc.run_scenario("heater.toml")
