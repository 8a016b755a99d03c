"""The Uno sketch's cycles, flash and RAM, in the emulated ATmega328P."""

from __future__ import annotations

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
from tests.controllers.made import made, made_tracking, middles, telling_codes, wandering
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


def tracked(m: int, orders: tuple[int, int], bits: int, rho: float, ticks: int) -> dict[str, float]:
    """A step is two calls. The emulator times one function by its name, so each gets a run."""
    rng = np.random.default_rng(0)
    sensors, actuators = [UniformSensor(-1, 1, 10)] * m, [Actuator(-1, 1, bits)] * m
    controller = made_tracking(rng, sensors, actuators, orders, rho=rho)
    compiled, (readings, setpoints) = (
        integer_tracking(controller),
        wandering(rng, controller, ticks),
    )
    law, safe = compiled.law, [a.code(a.safe_output) for a in actuators]
    info, cycles, late, wrong = RigInfo(dt=0.01, sensors=sensors, actuators=actuators), [], 0, 0
    for timed in ("qddc_track_step", "qddc_track_prepare"):
        sketch = {
            name: text.replace("qddc_law_step", "untimed").replace(timed, "qddc_law_step")
            for name, text in sketch_files(UNO, sensors, actuators, stem="uno").items()
        }
        with EmulatedUno(plant := Frozen(m), info, sketch=sketch) as uno:
            talk, aims = Talk(uno, safe, 10_000), {0: compiled.numbers(setpoints[0])}
            talk.run_law(1, law, (0, *safe, *aims[0]))
            memory = law.start(talk.samples[-1][4 : 4 + m], safe)
            for codes, setpoint in zip(readings, setpoints, strict=True):
                plant.x, serial = middles(controller, codes), (talk.samples[-1][-1] + 1) % 256
                if talk.samples[-1][1] % 4:
                    sample = talk.sample(encode("H", 7, talk.samples[-1][1]))
                else:
                    aims[serial] = compiled.numbers(setpoint)
                    sample = talk.sample(encode("S", 7, serial, *aims[serial]))
                memory = law.step(memory, sample[4 : 4 + m], aims[sample[-1]])
                wrong += list(sample[4 + m : -2]) != memory.outputs
            usage = uno.usage()
        cycles.append(usage.law_cycles)
        late += sum(bool(sample[2] & Status.BREAK) for sample in talk.samples)
    return {
        **asdict(usage),
        "law_cycles": sum(cycles),
        "urgent_cycles": cycles[0],
        "n": m,
        "m": m,
        "na": orders[0],
        "nb": orders[1],
        "levels": law.channels[0].ladder.levels,
        "latency_us": round(UNO.latency(m, m) * 1e6),
        "late": late,
        "wrong": wrong,
        "allowance_used": float(max(compiled.errors / controller.arithmetic)),
    }


def measure(quick: bool) -> Result:
    ticks = 70 if quick else 500
    runs = [one(*case, ticks) for case in (CASES[1:2] if quick else CASES)]
    runs += [tracked(*case, ticks) for case in (TRACKING[:1] if quick else TRACKING)]
    header = ["States × inputs", "Levels a side", "Law, cycles", "Law, µs", "Latency, µs"]
    header += ["Flash, bytes", "RAM with stack, bytes", "Late ticks", "Differ from Python"]
    rows = [
        [
            f"{run['n']} × {run['m']}"
            + (f", orders ({run['na']}, {run['nb']})" if "na" in run else ""),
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
