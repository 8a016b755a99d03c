"""Learning with integral action, on a plant that jumps or drifts."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import qddc_hil as qddc
from benchmarks.guard_rigs import Bench, drawn, logged, tuned
from qddc_hil.runtime.learning.moves import TrackingKnowledge, study_moves
from qddc_hil.runtime.rough_plant import RoughPlant

MOTOR, DWELL = 19, 250


@cache
def first_of(seed):
    machine = drawn(seed)
    return machine, tuned(machine, seed).controller, logged(machine, seed)


class Drifting(Bench):
    """``machine_at(sample)`` is the machine at that time."""

    def __init__(self, machine_at, seed):
        super().__init__(machine_at(0), seed)
        self.machine_at = machine_at

    def read(self):
        self.machine = self.machine_at(self.tick + 1)
        return super().read()


def learned(machine_at, moves, folder, **options):
    machine, controller, log = first_of(MOTOR)
    bench = Drifting(machine_at, MOTOR)
    result = qddc.run_loop(
        bench,
        controller,
        moves * DWELL,
        setpoint=lambda seconds: machine.step * (-1) ** (round(seconds / machine.dt) // DWELL),
        data=log,
        learning=qddc.LearningOptions(),
        output=folder,
        **options,
    )
    return result, np.array(bench.true)


@pytest.mark.parametrize(("gain", "lag"), [(2.0, 1.0), (0.4, 1.0), (1.0, 3.0)])
def test_the_rough_fit_finds_the_change_at_the_crossover(gain, lag):
    machine, controller, _ = first_of(MOTOR)
    changed = replace(machine, gain=gain * machine.gain, lag=lag * machine.lag, friction=0.0)
    log, plant = logged(changed, 1), RoughPlant(controller)
    found = plant.answer(plant.change_in((log.lo + log.hi) / 2, log.u))
    s = 1j * plant.crossover / plant.stride
    true = changed.gain / np.ptp(machine.inputs) / s / (changed.lag * s + 1)
    assert abs(found[0]) == pytest.approx(abs(true), rel=0.08)


@pytest.mark.parametrize("at", [1010, 1150])  # during a move, and between two
def test_no_controller_rests_on_data_from_both_sides_of_a_jump(at, tmp_path):
    machine, _, first = first_of(MOTOR)
    heavier = replace(machine, gain=1.6 * machine.gain)
    result, _ = learned(lambda k: heavier if k >= at else machine, 12, tmp_path, guard=False)
    record, sides = result.record, []
    for index in range(1, result.swaps + 1):
        ends = [
            (0, 0) if len(log) == len(first) else log.time[[0, -1]] / machine.dt
            for log in record.data(index)
        ]
        sides.append(set((np.ravel(ends) >= at).tolist()))
    assert {True, False} not in sides and sides[-1] == {True}


@pytest.mark.parametrize(("field", "factor"), [("gain", 2.5), ("lag", 3.0)])
def test_a_slow_drift_is_followed_with_no_alarm(field, factor, tmp_path):
    machine, controller, _ = first_of(MOTOR)

    def machine_at(sample):
        share = min(sample / DWELL / 20, 1)
        return replace(machine, **{field: getattr(machine, field) * factor**share})

    result, true = learned(machine_at, 24, tmp_path)
    assert (result.certified, result.violations) == (True, 0), result.reason
    assert np.abs(true).max() < 1.4 * machine.step
    assert min(log.time[0] for log in result.record.data()) > 12 * DWELL * machine.dt
    # A motor's acceleration for each volt is its gain over its lag.
    before, after = (c.family.best[0].gains[0] for c in (controller, result.controller))
    assert after / before == pytest.approx(factor if field == "gain" else 1 / factor, rel=0.2)


@pytest.mark.parametrize(("lag", "learns"), [(1.7, True), (6.0, False)])
def test_no_higher_gain_is_learned_from_a_loop_that_rings(lag, learns):
    machine, controller, first = first_of(MOTOR)
    slower = replace(machine, lag=lag * machine.lag)
    stretches = [logged(slower, seed) for seed in range(4)]
    known = pickle.dumps(TrackingKnowledge(controller, (first,)))
    lesson = study_moves(known, stretches, controller.reach / 2, qddc.LearningOptions(), None)
    assert (lesson.better is not None) == learns
