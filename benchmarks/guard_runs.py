"""One duty on one machine, under the guard: on the host, in exported C, and on the emulated Uno."""

from __future__ import annotations

import ctypes
import re
import subprocess
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import qddc_hil as qddc
from benchmarks.guard_rigs import Bench, Duty
from qddc_hil.controllers.export.c_source import c_source
from qddc_hil.controllers.guard.faults import Fault
from qddc_hil.sim.plants import Plant
from qddc_hil.sim.uno import EmulatedUno

UNO_PERIOD = 0.002  # seconds. A law counts samples, so the board may take them faster than the rig.
_FAULT_OF = """#include "qddc_controller.h"
int fault_of(qddc_controller *c) { return c->fault; }
double drive_of(qddc_controller *c) { return c->acting[0]; }
"""
# The emulator times the function of this name.
_TIMED = 'extern "C" __attribute__((noinline)) void qddc_law_step() {{ {} }}\n'


@dataclass(frozen=True)
class Stop:
    """The ``sample`` at which the outputs went safe, if they did, and why."""

    sample: int | None
    fault: Fault


def first_input(controller: qddc.Controller, y: float) -> float:
    """The input from which a host starts the law."""
    orders = controller.assumptions.structure.orders
    resting = controller.drives.unrounded(controller.resting_input(np.array([y]), orders))
    return controller.setup.actuators[0].apply(resting[0])


def on_host(controller: qddc.Controller, bench: Bench, duty: Duty, guard: bool = True) -> Stop:
    """Run it as a user would."""
    dt = bench.machine.dt
    with tempfile.TemporaryDirectory() as folder:
        result = qddc.run_loop(
            bench,
            controller,
            duty.samples,
            setpoint=lambda seconds: duty.setpoints[round(seconds / dt)],
            output=folder,
            guard=guard,
        )
    if not result.violations:
        return Stop(None, Fault.NONE)
    names = controller.assumptions.states[0], controller.assumptions.inputs[0]
    told = [each for each in Fault if each > Fault.LIMIT and each.told(*names) in result.reason]
    return Stop(result.steps - 1, told[0] if told else Fault.LIMIT)


class Exported:
    """A controller's exported C, compiled for this computer. It is called in the user's units.

    ``drives`` are those behind the inputs of its latest run.
    """

    def __init__(self, controller: qddc.Controller) -> None:
        code = c_source(controller)
        self.controller, self.setup, self.integer = controller, controller.setup, code.integer
        with tempfile.TemporaryDirectory() as folder:
            for name, text in {**code.files, "fault.c": _FAULT_OF}.items():
                Path(folder, name).write_text(text, "utf-8")
            sources, library = Path(folder).glob("*.c"), Path(folder, "law.so")
            subprocess.run(["gcc", "-shared", "-fPIC", *sources, "-lm", "-o", library], check=True)
            self.library = ctypes.CDLL(str(library))
        self.library.qddc_step.restype = ctypes.c_bool
        self.library.drive_of.restype = ctypes.c_double
        self.memory = np.zeros(1024).ctypes

    def run(self, bench: Bench, duty: Duty) -> Stop:
        """Start as the host does, and run until the duty ends or the guard stops it."""
        sensor, actuator = self.setup.sensors[0], self.setup.actuators[0]
        kind = ctypes.c_uint16 if self.integer else ctypes.c_double
        output, own, self.drives = kind(), self.controller.core.setup.actuators[0], []
        for sample, setpoint in enumerate(duty.setpoints.tolist()):
            bench.read()
            y = bench.machine.sensor.low + (bench.code + 0.5) * bench.machine.sensor.step
            reading = ctypes.byref(kind(int(sensor.code(y)) if self.integer else y))
            if not sample:
                u = first_input(self.controller, y)
                start = kind(actuator.code(u) if self.integer else u)
                self.library.qddc_start(self.memory, reading, ctypes.byref(start))
            aim = ctypes.byref(ctypes.c_double(setpoint))
            if not self.library.qddc_step(self.memory, reading, aim, ctypes.byref(output)):
                bench.safe()
                return Stop(sample, Fault(self.library.fault_of(self.memory)))
            drive = self.library.drive_of(self.memory)
            self.drives.append(own.value(drive) if self.integer else drive)
            bench.write([actuator.value(output.value) if self.integer else output.value])
        return Stop(None, Fault.NONE)


class _AtThePins(Plant):
    """A bench as the emulator's plant, whose state is what the sensor gives."""

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        super().__init__(self._sensed(), 0.0, False, 0)

    def _sensed(self) -> np.ndarray:
        self.bench.read()
        sensor = self.bench.machine.sensor
        return np.array([sensor.low + (self.bench.code + 0.5) * sensor.step])

    def successor(self, x, u):
        self.bench.write(u)
        return self._sensed()


def on_uno(
    controller: qddc.Controller, bench: Bench, duty: Duty, timed: bool = False, guard: bool = True
) -> tuple[Stop, int]:
    """Run the exported sketch at its pins, with no host, and read the fault off its LED.

    If it is ``timed``, it calls ``qddc_step`` whole. The most cycles of a call are returned too.
    """
    plant, info = _AtThePins(bench), replace(bench.info, dt=UNO_PERIOD)
    with tempfile.TemporaryDirectory() as folder:
        allowing = replace(controller, setup=replace(controller.setup, latency=UNO_PERIOD / 2))
        export = qddc.export_controller(allowing, Path(folder, "law"), sketch=True)
        files = {path.name: path.read_text("utf-8") for path in export.files}
    files = {name: text.replace("qddc_law_step", "untimed") for name, text in files.items()}
    header = re.sub(r"STEP_US \d+", f"STEP_US {UNO_PERIOD * 1e6:.0f}", files["qddc_controller.h"])
    files["qddc_controller.h"] = f"#define QDDC_GUARD {int(guard)}\n{header}"
    start = controller.setup.actuators[0].code(first_input(controller, plant.x[0]))
    files["law.ino"] = _sketch_for(files["law.ino"], duty, start, timed)
    with EmulatedUno(plant, info, sketch=files) as uno:
        reached = -1
        while reached < bench.tick < duty.samples:  # a board that has stopped takes no samples
            reached = bench.tick
            uno.run(10 * UNO_PERIOD)
        cycles = uno.usage().law_cycles
        if bench.tick >= duty.samples:
            return Stop(None, Fault.NONE), cycles
        assert uno.outputs == [each.code(each.safe_output) for each in info.actuators]
        lit = [(uno.run(0.05), uno.peek(0x25) >> 5 & 1)[1] for _ in range(101)]  # pin 13
    bench.safe()
    # The emulator has already moved the plant on to its next sample.
    return Stop(bench.tick - 1, Fault(int((np.diff(lit) > 0).sum()))), cycles


def _sketch_for(sketch: str, duty: Duty, start: int, timed: bool) -> str:
    """Put the duty's setpoints where the user's go, and start from the input that a host would."""
    moves = np.r_[0, np.flatnonzero(np.diff(duty.setpoints)) + 1]
    cases = "".join(f"case {at}: aim = {duty.setpoints[at]:.9f}; break; " for at in moves)
    edits = {
        "for (int j = 0; j < QDDC_SENSORS; j++) setpoint[j] = qddc_middle[j];": (
            f"static double aim; static long n; switch (n++) {{ {cases}}} *setpoint = aim;"
        ),
        "    if (!qddc_start(&controller, readings, SAFE))": (
            f"const uint16_t u = {start}; if (!qddc_start(&controller, readings, &u))"
        ),
    }
    if timed:
        shared = "static bool ok; static uint16_t readings[1], outputs[1];"
        step = _TIMED.format("ok = qddc_step(&controller, readings, NULL, outputs);")
        edits |= {
            "qddc_control(&controller, readings, NULL, outputs)": "(qddc_law_step(), ok)",
            "micros() - due > QDDC_LATENCY_US || !qddc_check(&controller)": "false",
            "    uint16_t readings[QDDC_SENSORS], outputs[QDDC_INPUTS];\n": "",
            "void loop()": f"{shared}\n{step}void loop()",
        }
    for old, new in edits.items():
        assert old in sketch, old
        sketch = sketch.replace(old, new, 1)
    return sketch
