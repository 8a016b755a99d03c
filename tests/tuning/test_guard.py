"""The guard on true plants that fail or change: on the host, on a board, and in exported C."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import qddc_hil as qddc
from benchmarks.guard import harmed
from benchmarks.guard_rigs import Bench, Duty, drawn, duty, logged, tuned
from benchmarks.guard_runs import Exported, Stop, on_host, on_uno
from qddc_hil.controllers.guard.faults import Fault
from qddc_hil.controllers.guard.guard import Guard
from qddc_hil.sim.virtual_device import VirtualDevice, VirtualRig
from tests.drivers.bench import need
from tests.runtime import tracked
from tests.support import ROOT, require_program

HEATER, MOTOR, TANK = 15, 13, 17  # seeds of machines with noisy 10-bit sensors
QUICK_MOTOR = 49  # its guard has a block of one sample
AT = 600


@cache
def controller_of(seed):
    return tuned(drawn(seed), seed).controller


def cycling(seed, moves=12):
    machine = drawn(seed)
    half = round(15 * machine.quickness)
    signs = (-1.0) ** (np.arange(AT + moves * half) // half)
    return Duty(len(signs), None, machine.setpoint + machine.step * signs, 0 * signs)


def steady(seed, samples=3000):
    return Duty(samples, None, np.full(samples, drawn(seed).setpoint), np.zeros(samples))


def failing(seed, fault):
    return Bench(drawn(seed), seed, fault=fault, at=AT)


FAILURES = [
    (HEATER, "freezes", Fault.FROZEN_SENSOR),
    (HEATER, "sticks", Fault.FROZEN_SENSOR),
    (HEATER, "falls out", Fault.WILD_SENSOR),
    (HEATER, "unplugs", Fault.WILD_SENSOR),
    (HEATER, "dies", Fault.DEAD_ACTUATOR),
    (HEATER, "sticks on", Fault.STUCK_ACTUATOR),
    (MOTOR, "freezes", Fault.NO_ANSWER),
    (MOTOR, "sticks on", Fault.STUCK_ACTUATOR),
    (TANK, "freezes", Fault.FROZEN_SENSOR),
    (TANK, "dies", Fault.DEAD_ACTUATOR),
]


@pytest.mark.parametrize(("seed", "fault", "named"), FAILURES)
def test_a_failed_part_is_named_before_the_limit(seed, fault, named):
    bench = failing(seed, fault)
    stop = on_host(controller_of(seed), bench, steady(seed))
    assert stop.fault == named and stop.sample >= AT
    assert not harmed(bench)


@pytest.mark.parametrize("seed", [HEATER, TANK])
@pytest.mark.parametrize("change", ["gain × 3", "inertia × 3", "inertia / 3"])
def test_a_changed_plant_is_named(seed, change):
    stop = on_host(controller_of(seed), failing(seed, change), cycling(seed))
    assert stop.fault == Fault.CHANGED_PLANT and stop.sample > AT


def test_a_motor_that_has_lost_inertia_is_named():
    stop = on_host(
        controller_of(QUICK_MOTOR), failing(QUICK_MOTOR, "inertia / 3"), cycling(QUICK_MOTOR)
    )
    assert stop.fault == Fault.CHANGED_PLANT and stop.sample > AT


def test_a_reading_that_leaps_and_stays_stops_the_loop_at_once():
    bench = failing(HEATER, "sticks")
    bench._stuck = drawn(HEATER).cold
    assert on_host(controller_of(HEATER), bench, steady(HEATER)) == Stop(AT + 3, Fault.WILD_SENSOR)


@pytest.mark.parametrize("codes", [0.5, 1, 2, 3, 5, 8])
def test_a_noisy_sensor_stuck_just_below_its_setpoint_is_found_before_the_limit(codes):
    class Deaf(Bench):
        def read(self):
            if self.tick >= AT:
                self.felt = self.machine.setpoint - codes * self.machine.sensor.step
            return super().read()

    bench = Deaf(drawn(HEATER), 0)
    stop = on_host(controller_of(HEATER), bench, steady(HEATER, 12000))
    assert stop.fault == Fault.FROZEN_SENSOR and not harmed(bench)


def test_a_sensor_that_stops_flickering_on_its_setpoint_is_found_despite_friction():
    machine = drawn(MOTOR)
    assert machine.friction and machine.scatter
    middle = machine.sensor.low + (machine.sensor.code(0.0) + 0.5) * machine.sensor.step
    bench, work = failing(MOTOR, "sticks"), steady(MOTOR)
    bench._stuck = work.setpoints[:] = middle
    stop = on_host(controller_of(MOTOR), bench, work)
    assert stop.fault == Fault.NO_ANSWER and AT < stop.sample < AT + 200


@pytest.mark.parametrize("seed", [HEATER, TANK])
def test_questions_under_a_drifting_load_stay_near_the_promised_accuracy(seed, tmp_path):
    machine = drawn(seed)
    bench = Bench(machine, seed, load=lambda sample: 0.25 * math.sin(sample / 700))
    result = run(tmp_path, bench, controller_of(seed))
    assert result.record.events_of("question") and not result.violations
    errors = np.abs(np.array(bench.true[300:]) - machine.setpoint)
    assert errors.max() < 1.5 * controller_of(seed).accuracy[0]


@pytest.mark.parametrize("seed", [HEATER, MOTOR, TANK])
def test_healthy_runs_are_not_stopped(seed):
    for index in range(4):
        work = duty(drawn(seed), 10 * seed + index)
        bench = Bench(drawn(seed), index, work.start, work.loads.__getitem__)
        assert on_host(controller_of(seed), bench, work) == Stop(None, Fault.NONE)


@pytest.mark.parametrize(
    ("seed", "index"), [(820054, 4), (820075, 3)], ids=["friction", "loads at the jumps"]
)
def test_jumps_that_come_before_a_motor_has_settled_are_no_change(seed, index):
    work = duty(drawn(seed), 5 * seed + index)
    assert np.diff(np.flatnonzero(np.diff(work.setpoints))).max() < 6 * drawn(seed).quickness
    bench = Bench(drawn(seed), seed + index, work.start, work.loads.__getitem__)
    assert on_host(controller_of(seed), bench, work) == Stop(None, Fault.NONE)


def run(tmp_path, bench, controller=None, **options):
    result = qddc.run_loop(
        bench, controller or controller_of(HEATER), 2500, output=tmp_path, **options
    )
    assert not len(qddc.replay(result.path).differences)
    return result


def test_a_frozen_sensor_is_questioned_first_and_never_tuned_again(tmp_path):
    result = run(tmp_path, failing(HEATER, "freezes"), response="recover")
    assert result.record.events_of("question")[-1].step > AT
    assert (result.certified, result.violations, result.swaps) == (False, 1, 0)
    assert "sensor on x1 is frozen" in result.reason and not result.record.events_of("recover")


@pytest.mark.parametrize("fault", ["freezes", "falls out", "dies"])
def test_a_records_log_ends_before_a_part_broke(tmp_path, fault):
    log = run(tmp_path, failing(HEATER, fault)).record.log()
    assert AT // 3 < len(log) <= AT


def test_no_step_is_certified_after_a_fault_that_is_only_logged(tmp_path):
    result = run(tmp_path, failing(HEATER, "freezes"), response="log")
    (alarm,) = result.record.events_of("alarm")
    assert result.steps == 2500 and not result.record.steps["certified"][alarm.step :].any()


def test_the_guard_can_be_turned_off(tmp_path):
    result = run(tmp_path, failing(HEATER, "freezes"), guard=False)
    assert "frozen" not in result.reason and not result.record.events_of("question")


def test_one_wild_reading_is_no_fault(tmp_path):
    class Spiky(Bench):
        def read(self):
            sample = super().read()
            shift = 2 * self.machine.step * (self.tick % 400 == 399)
            return replace(sample, lo=sample.lo - shift, hi=sample.hi - shift)

    assert run(tmp_path, Spiky(drawn(HEATER), 0)).violations == 0


def test_no_size_of_one_wild_reading_stops_a_cold_start():
    machine, controller = drawn(HEATER), controller_of(HEATER)
    bench = Witness(machine, 0, start=machine.cold)
    on_host(controller, bench, work := steady(HEATER, 400))
    true = bench.codes[300]
    for size in range(-200, 200):
        bench.codes[300] = true + size
        assert not in_python(controller, bench, work).fault, size


def test_lost_ticks_do_not_hide_a_frozen_sensor(tmp_path):
    class Lossy(Bench):
        def read(self):
            sample = super().read()
            if self.tick % 20 == 19:
                self.write(self.acting[-1:])
                return super().read()
            return sample

    assert "frozen" in run(tmp_path, Lossy(drawn(HEATER), 0, fault="freezes", at=AT)).reason


@pytest.mark.parametrize("name", ["run_tracking", "run_family"])
def test_a_stored_controller_gets_a_guard(name):
    controller = qddc.load_controller(ROOT / "tests" / "stored" / name / "controllers" / "0.json")
    guard, wanted = Guard(controller), controller.setup.setpoint
    y = wanted - controller.accuracy
    law = controller.start(y, controller.setup.operating_input)
    for _ in range(2000):
        setpoint = guard.steered(wanted)
        guard.see(y.tolist(), law(y, setpoint).tolist(), setpoint.tolist())
    assert guard.fault in (Fault.FROZEN_SENSOR, Fault.NO_ANSWER)


def test_with_the_law_on_a_board_the_host_names_which_of_two_sensors_froze(tmp_path):
    info, plant = tracked.info_of(2), tracked.new_plant(2)
    step = plant.step

    def stuck(u):
        held = plant.x[1]
        step(u)
        plant.x[1] = held if len(plant.path) > 150 else plant.x[1]

    plant.step = stuck
    with VirtualRig(VirtualDevice(plant, info), patience=60) as rig:
        controller = tracked.tuned(info, 2).controller
        result = run(tmp_path, rig, controller, setpoint=lambda t: [0.2, 0.2 + 0.2 * (t > 4)])
    assert result.violations == 1 and "x2" in result.reason and "sensor" in result.reason


class Witness(Bench):
    """A bench that keeps the codes that it gave, and the commands that it got."""

    def __init__(self, *given, **named):
        super().__init__(*given, **named)
        self.codes, self.commands = [], []

    def read(self):
        sample = super().read()
        self.codes.append(self.code)
        return sample

    def write(self, u):
        self.commands.append(float(u[0]))
        return super().write(u)


def in_python(controller, bench, work, drives=None):
    """Where the host's guard stops on what a ``Witness`` saw, and the ``drives`` behind that."""
    drives = drives or controller.drives.of(np.array(bench.commands)[:, None])[:, 0].tolist()
    guard, sensor = Guard(controller), bench.machine.sensor
    readings = sensor.low + (np.array(bench.codes) + 0.5) * sensor.step
    for sample in range(1, min(len(readings), work.samples)):
        guard.see([readings[sample]], [drives[sample - 1]], [work.setpoints[sample]])
        if guard.fault:
            return Stop(sample, guard.fault)
    return Stop(None, Fault.NONE)


@pytest.mark.parametrize("integer", [True, False], ids=["codes", "units"])
@pytest.mark.parametrize("seed", [HEATER, MOTOR, TANK])
def test_exported_c_stops_at_the_very_sample_at_which_python_would(seed, integer):
    require_program("gcc")
    machine, controller = drawn(seed), controller_of(seed)
    if not integer:
        log = logged(machine, seed)
        controller = qddc.tune(log, limits=machine.inputs, setpoint=machine.setpoint).controller
    code = Exported(controller)
    assert code.integer == integer
    found = set()
    for fault in ("", "freezes", "sticks", "falls out", "dies", "gain × 3", "inertia × 3"):
        bench, work = Witness(machine, seed, fault=fault, at=AT), cycling(seed)
        stop = code.run(bench, work)
        wanted = in_python(controller, bench, work, code.drives)
        assert stop.fault == Fault.LIMIT or stop == wanted, fault
        found.add(stop.fault)
    assert len(found) >= 3


@pytest.mark.parametrize(("fault", "named"), [row[1:] for row in FAILURES[:3:2]])
def test_the_sketch_goes_safe_with_no_host_and_blinks_why(fault, named):
    need("uno")
    bench = failing(HEATER, fault)
    stop, _ = on_uno(controller_of(HEATER), bench, steady(HEATER, 1500))
    assert stop.fault == named and not harmed(bench)


@pytest.mark.parametrize(
    ("seed", "fault"), [(HEATER, "dies"), (TANK, "gain × 3"), (QUICK_MOTOR, "inertia × 3")]
)
def test_the_unos_own_arithmetic_stops_at_the_same_sample_too(seed, fault):
    need("uno")
    bench, work = Witness(drawn(seed), seed, fault=fault, at=AT), cycling(seed, moves=8)
    stop, _ = on_uno(controller_of(seed), bench, work)
    assert stop.fault and stop == in_python(controller_of(seed), bench, work)
