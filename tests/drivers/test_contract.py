"""What every rig promises, whatever is behind it."""

import numpy as np
import pytest

from qddc_hil.errors import InputError
from qddc_hil.runtime.collect import Excitation, collect
from qddc_hil.sim.rig import SimulatedRig
from qddc_hil.sim.virtual_device import VirtualRig
from tests.drivers.bench import (
    INFO,
    KINDS,
    SAFE,
    A,
    B,
    excite,
    new_device,
    new_plant,
    transitions,
)


@pytest.fixture(params=["sim", *KINDS])
def closed(request):
    if request.param == "sim":
        return SimulatedRig(new_plant(), INFO)
    return VirtualRig(new_device(request.param), patience=60)


@pytest.fixture
def rig(closed):
    with closed:
        yield closed


def test_the_first_sample_holds_the_start_and_the_safe_output(rig):
    sample = rig.read()
    assert (sample.lo <= [0.5, -0.5]).all()
    assert (sample.hi >= [0.5, -0.5]).all()
    assert (sample.hi - sample.lo) / 2 == pytest.approx([s.radius for s in INFO.sensors])
    assert (sample.applied.tolist(), sample.fault, sample.law) == ([SAFE], "", 0)


def test_a_command_acts_in_the_next_tick_and_the_plant_obeys_it(rig):
    samples, written = zip(*excite(rig, 40), strict=True)
    assert transitions(samples) == 39
    assert [s.applied.tolist() for s in samples[1:]] == [u.tolist() for u in written[:-1]]
    assert not any(sample.fault for sample in samples)
    assert not any(rig.health().get(name) for name in ("lost", "damaged", "stale", "missed"))


@pytest.mark.parametrize(("asked", "applied"), [(9.0, 1.27), (-9.0, -1.28), (0.1234, 0.12)])
def test_commands_are_clamped_and_rounded(rig, asked, applied):
    rig.read()
    u = np.array([asked])
    assert rig.write(u) == pytest.approx([applied])
    assert rig.read().applied == pytest.approx([applied])
    assert u[0] == asked


def test_bad_commands_are_refused_and_do_no_harm(rig):
    rig.read()
    for u in ([np.nan], [np.inf], [0.1, 0.2], []):
        with pytest.raises(InputError):
            rig.write(np.array(u))
    rig.write(np.array([0.5]))
    assert rig.read().applied == pytest.approx([0.5])


def test_safe_holds_until_control_resumes(rig):
    samples = [sample for sample, _ in excite(rig, 5)]
    rig.safe()
    resting = [rig.read() for _ in range(3)]
    assert [(s.applied.tolist(), s.fault) for s in resting] == [([SAFE], "")] * 3
    rig.write(np.array([1.0]))
    resumed = rig.read()
    assert resumed.applied == pytest.approx([1.0])
    assert transitions([*samples, *resting, resumed]) >= 7


def test_an_exception_leaves_it_safe_and_it_opens_again(closed):
    with pytest.raises(ZeroDivisionError), closed:
        excite(closed, 3)
        raise ZeroDivisionError
    with closed:
        assert closed.read().applied.tolist() == [SAFE]


def test_collected_data_hold_what_really_acted(rig):
    log = collect(rig, Excitation(steps=60, amplitude=1.0, hold=1), seed=1)
    data = log.transitions()
    assert len(data.x) >= 58
    predicted = data.x @ A.T + data.u @ B.T
    slack = data.radius @ A.T
    assert (predicted + slack >= data.lo).all()
    assert (predicted - slack <= data.hi).all()
    assert data.u.std() > 0.2
