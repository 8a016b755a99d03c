from dataclasses import replace

import numpy as np
import pytest

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.rig import RigInfo, Sample
from qddc_hil.errors import DeviceError, InputError
from qddc_hil.runtime.collect import Excitation, Exciter, LimitReached, collect
from qddc_hil.sim.plants import LinearPlant
from qddc_hil.sim.rig import SimulatedRig

SENSOR = UniformSensor(-8, 8, 12)
HEATER = Actuator(0, 2, bits=6)


class Lossy(SimulatedRig):
    """Loses the sample of every seventh tick."""

    def read(self):
        sample = super().read()
        return super().read() if sample.tick % 7 == 6 else sample


def rig_for(a, actuator=HEATER, delay=False, kind=SimulatedRig):
    info = RigInfo(dt=0.1, sensors=[SENSOR], actuators=[actuator], states=["level"], delay=delay)
    return kind(LinearPlant([[a]], [[1.0]]), info)


@pytest.mark.parametrize("delay", [False, True])
@pytest.mark.parametrize("kind", [SimulatedRig, Lossy])
def test_the_true_plant_explains_every_transition(delay, kind):
    log = collect(rig_for(0.5, delay=delay, kind=kind), Excitation(steps=61, amplitude=0.9))
    data = log.transitions()
    assert len(data) == (60 if kind is SimulatedRig else 50)
    assert data.delay == delay
    successor, doubt = 0.5 * data.x + data.u, 0.5 * data.radius
    assert (data.lo - doubt <= successor).all() and (successor <= data.hi + doubt).all()
    assert all(HEATER.apply(u) == u for u in data.u.ravel())


def test_the_excitation_is_held_bounded_and_on_logarithmic_levels():
    excitation = Excitation(steps=300, amplitude=0.6, rho=0.7, hold=3, input=1.0, settle=5)
    moves = collect(rig_for(0.5, Actuator(0, 3)), excitation).u.ravel() - 1
    held = moves[:300].reshape(100, 3)
    assert (held == held[:, :1]).all()
    assert held.min() < -0.3 and held.max() > 0.3 and np.abs(held).max() <= 0.6
    powers = np.log(np.abs(held)) / np.log(0.7)
    assert powers == pytest.approx(powers.round())
    assert moves[300:].tolist() == [0] * 5


def test_the_seed_decides_the_data():
    excitation = Excitation(steps=30, amplitude=0.9)
    first, again, other = (collect(rig_for(0.5), excitation, seed=seed).u for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_a_limit_stops_an_unstable_plant_that_a_gain_would_hold():
    excitation = Excitation(steps=200, amplitude=0.3, limits=(-3, 3))
    rig = rig_for(1.4, Actuator(-4, 4))
    with pytest.raises(LimitReached, match=r"level read .* limits \[-3, 3\]") as stop:
        collect(rig, excitation)
    log = stop.value.log
    assert (np.abs(log.hi[:-1]) <= 3).all() and abs(rig.plant.x[0]) > 3
    assert len(log.transitions()) == len(log) - 1
    before = rig.plant.x[0]
    rig.read()
    assert rig.plant.x[0] == 1.4 * before  # the input is at its safe value

    assert len(collect(rig_for(1.4, Actuator(-4, 4)), replace(excitation, gain=[[-1.2]]))) == 200


def test_a_gain_on_the_pending_input_holds_a_plant_with_a_delay():
    excitation = Excitation(steps=200, amplitude=0.1, rho=0.95, limits=(-3, 3), gain=[[-4, -2]])
    assert len(collect(rig_for(2.0, Actuator(-9, 9), delay=True), excitation)) == 200
    with pytest.raises(LimitReached):
        collect(rig_for(2.0, Actuator(-9, 9), delay=True), replace(excitation, gain=[[-2]]))


def test_a_saturated_reading_steers_back_and_breaks_only_a_finite_limit():
    info, sample = rig_for(1, Actuator(-4, 4)).info, Sample(0, *SENSOR.read([50.0]))
    excitation = Excitation(steps=1, amplitude=0, gain=[[-1]])
    assert Exciter(info, excitation, 0)(sample) == -4
    assert not Exciter(info, excitation, 0).breach(sample)
    assert Exciter(info, replace(excitation, limits=(-99, 99)), 0).breach(sample)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"input": 0.0}, "strictly between the limits"),
        ({"gain": [[1, 2, 3]]}, "gain must have"),
        ({"hold": 0}, "hold must be"),
        ({"limits": (1, -1)}, "rising pair"),
    ],
)
def test_a_bad_excitation_is_refused_before_the_rig_moves(change, message):
    rig = rig_for(0.5)
    with pytest.raises(InputError, match=message):
        collect(rig, Excitation(steps=5, amplitude=1, **change))
    assert rig.read().tick == 0


def test_only_lasting_misses_of_the_excitation_stop_it():
    info = replace(rig_for(0.5).info, dt=0.002)

    def feed(faults, excite=True):
        for fault in faults:
            exciter(Sample(0, *SENSOR.read([0.0]), fault="late" if fault else ""), excite)

    exciter = Exciter(info, Excitation(steps=5000, amplitude=0.5), 0)
    feed(np.random.default_rng(0).random(1500) < 0.4)  # a bad wire
    feed([True] * 250)  # a host that stalled for half a second
    feed([True] * 1000, excite=False)  # holding the plant
    feed([True] * 749)  # a recovery starts afresh
    with pytest.raises(DeviceError, match="750 of the last 750 commands did not act: late"):
        feed([True])
