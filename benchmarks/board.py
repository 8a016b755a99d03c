"""The Uno sketch's cycles, flash and RAM, in the emulated ATmega328P."""

from __future__ import annotations

import re
from dataclasses import asdict

import numpy as np

from benchmarks.harness import Result, main, table
from qddc_hil.controllers.board.state_feedback import integer_law
from qddc_hil.controllers.board.tracking import integer_tracking
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.protocol import Status, encode
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.firmware.sketch import UNO, sketch_files
from qddc_hil.sim.uno import CLOCK, EmulatedUno
from tests.controllers.made import (
    made,
    made_driven,
    made_tracking,
    middles,
    telling_codes,
    wandering,
)
from tests.firmware.emulated import Frozen, Talk

# Sensors, inputs, the inputs' bits, and rho. The last 4 × 2 has nearly the most levels allowed.
CASES = [(2, 1, 8, 0.85), (4, 2, 8, 0.85), (4, 2, 12, 0.95), (4, 2, 16, 0.989), (6, 2, 16, 0.989)]
# With integral action: outputs, orders, the inputs' bits, and rho.
TRACKING = [
    (1, (3, 4), 8, 0.8),
    (1, (8, 1), 8, 0.8),
    (1, (5, 9), 16, 0.988),
    (2, (8, 1), 8, 0.8),
    (2, (5, 9), 16, 0.988),
]
# With maps of as many knots as there may be: the same, and then the inputs.
MAPPED = [(1, (4, 3), 16, 0.9895, 1), (1, (5, 9), 16, 0.9895, 2), (2, (4, 1), 16, 0.921, 2)]


def one(n: int, m: int, bits: int, rho: float, ticks: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    sensors, actuators = [UniformSensor(-1, 1, 10)] * n, [Actuator(-1, 1, bits)] * m
    controller = made(5 * rng.normal(size=(m, n)), rho, sensors, actuators)
    integers = integer_law(controller)
    law, errors = integers.law, integers.errors.tolist()
    plant = Frozen(n)
    with EmulatedUno(plant, RigInfo(dt=0.01, sensors=sensors, actuators=actuators)) as uno:
        talk = Talk(uno, [a.code(a.safe_output) for a in actuators], 10_000)
        talk.run_law(1, law)
        talk.ask(encode("I", 1), "i")
        wrong = 0
        for codes in telling_codes(rng, controller, ticks):
            plant.x = middles(controller, codes)
            sample = talk.sample(encode("H", 7, talk.samples[-1][1]))
            wrong += list(sample[4 + n :]) != law.step(sample[4 : 4 + n])
        usage = uno.usage()
    return {
        **asdict(usage),
        "n": n,
        "m": m,
        "levels": law.inputs[0].levels,
        "latency_us": round(UNO.latency(n, m) * 1e6),
        "late": sum(bool(sample[2] & Status.BREAK) for sample in talk.samples),
        "wrong": wrong,
        "allowance_used": float(max(errors / controller.arithmetic)),
    }


def tracked(
    n: int, orders: tuple[int, int], bits: int, rho: float, ticks: int, mapped: int = 0
) -> dict[str, float]:
    """A step is two calls, or three with so many ``mapped`` inputs. The emulator times one function
    by its name, so each gets a run.
    """
    rng, m = np.random.default_rng(0), mapped or n
    sensors, actuators = [UniformSensor(-1, 1, 10)] * n, [Actuator(-(m == n), 1, bits)] * m
    controller = (made_driven if mapped else made_tracking)(
        rng, sensors, actuators, orders, rho=rho
    )
    compiled, (readings, setpoints) = (
        integer_tracking(controller),
        wandering(rng, controller, ticks),
    )
    law, safe = compiled.law, [a.code(a.safe_output) for a in actuators]
    start = compiled.drive_codes(controller.setup.operating_input)
    info, cycles, late, wrong = RigInfo(dt=0.01, sensors=sensors, actuators=actuators), [], 0, 0
    for timed in ("qddc_track_prepare", "qddc_track_step", *["qddc_map"] * bool(mapped)):
        sketch = {
            name: re.sub(rf"\b{timed}\b", "qddc_law_step", text.replace("qddc_law_step", "untimed"))
            for name, text in sketch_files(UNO, sensors, actuators, stem="uno").items()
        }
        with EmulatedUno(plant := Frozen(n), info, sketch=sketch) as uno:
            talk, aims = Talk(uno, safe, 10_000), {0: compiled.numbers(setpoints[0])}
            talk.run_law(1, law, (0, *start, *aims[0]))
            memory, end = law.start(talk.samples[-1][4 : 4 + n], start), 4 + n + m
            for codes, setpoint in zip(readings, setpoints, strict=True):
                plant.x, serial = middles(controller, codes), (talk.samples[-1][end + 1] + 1) % 256
                if talk.samples[-1][1] % 4:
                    sample = talk.sample(encode("H", 7, talk.samples[-1][1]))
                else:
                    pushed = rng.integers(-(2**20), 2**20, n) % 2**32
                    aims[serial] = compiled.numbers(setpoint) + pushed.tolist()
                    sample = talk.sample(encode("F", 7, serial, *aims[serial]))
                told = aims[sample[end + 1]]
                memory = law.step(memory, sample[4 : 4 + n], told[:n], told[n:])
                wrong += list(sample[4 + n : end]) != law.inputs(memory.outputs)
            usage = uno.usage()
        cycles.append(usage.law_cycles)
        late += sum(bool(sample[2] & Status.BREAK) for sample in talk.samples)
    return {
        **asdict(usage),
        "law_cycles": sum(cycles),
        "urgent_cycles": sum(cycles[1:]),
        "mapped": mapped,
        "n": n,
        "m": m,
        "na": orders[0],
        "nb": orders[1],
        "levels": law.channels[0].ladder.levels,
        "latency_us": round(UNO.latency(n, m) * 1e6),
        "late": late,
        "wrong": wrong,
        "allowance_used": float(max(compiled.errors / controller.arithmetic)),
    }


def measure(quick: bool) -> Result:
    ticks = 70 if quick else 500
    runs = [one(*case, ticks) for case in (CASES[1:2] if quick else CASES)]
    runs += [tracked(*case, ticks) for case in (TRACKING[:1] if quick else TRACKING)]
    runs += [tracked(*case, ticks, inputs) for *case, inputs in ([] if quick else MAPPED)]
    header = ["States × inputs", "Levels a side", "Law, cycles", "Law, µs", "Latency, µs"]
    header += ["Flash, bytes", "RAM with stack, bytes", "Late ticks", "Differ from Python"]
    rows = [
        [
            f"{run['n']} × {run['m']}"
            + (f", orders ({run['na']}, {run['nb']})" if "na" in run else "")
            + (", with maps" if run.get("mapped") else ""),
            *(run[key] for key in ("levels", "law_cycles")),
            round(run["law_cycles"] / CLOCK * 1e6),
            *(run[key] for key in ("latency_us", "flash")),
            run["variables"] + run["stack"],
            *(run[key] for key in ("late", "wrong")),
        ]
        for run in runs
    ]
    method = (
        "The Uno sketch runs in an emulated ATmega328P at 16 MHz. Each row uploads a law and runs "
        f"it for {ticks} ticks at 100 Hz, on readings across its levels and at their edges. The "
        "law's time is its slowest step, without interrupts. A row with orders is a law with "
        "integral action, whose time includes the work that it does between two ticks. "
        "The latency is the fixed one that the "
        "device reports, and a tick that misses it is late. The stack is measured by painting RAM. "
        f"The integer arithmetic used at most {max(run['allowance_used'] for run in runs):.1%} of "
        "the error that a certificate allows it."
    )
    return Result({"runs": runs}, f"{method}\n\n{table(header, rows)}")


if __name__ == "__main__":
    main(measure)
