"""The Uno sketch's cycles, flash and RAM, in the emulated ATmega328P."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from benchmarks.harness import Result, main, table
from qddc_hil.controllers.board_law import integer_law
from qddc_hil.data.actuator import Actuator
from qddc_hil.data.sensors import UniformSensor
from qddc_hil.drivers.protocol import Status, encode
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.firmware.sketch import UNO
from qddc_hil.sim.uno import CLOCK, EmulatedUno
from tests.controllers.made import made, middles, telling_codes
from tests.firmware.emulated import Frozen, Talk

# Sensors, inputs, the inputs' bits, and rho. The last 4 × 2 has nearly the most levels allowed.
CASES = [(2, 1, 8, 0.85), (4, 2, 8, 0.85), (4, 2, 12, 0.95), (4, 2, 16, 0.989), (6, 2, 16, 0.989)]


def one(n: int, m: int, bits: int, rho: float, ticks: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    sensors, actuators = [UniformSensor(-1, 1, 10)] * n, [Actuator(-1, 1, bits)] * m
    controller = made(5 * rng.normal(size=(m, n)), rho, sensors, actuators)
    law, errors = integer_law(controller)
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


def measure(quick: bool) -> Result:
    ticks = 70 if quick else 500
    runs = [one(*case, ticks) for case in (CASES[1:2] if quick else CASES)]
    header = ["States × inputs", "Levels a side", "Law, cycles", "Law, µs", "Latency, µs"]
    header += ["Flash, bytes", "RAM with stack, bytes", "Late ticks", "Differ from Python"]
    rows = [
        [
            f"{run['n']} × {run['m']}",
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
        "law's time is its slowest step, without interrupts. The latency is the fixed one that the "
        "device reports, and a tick that misses it is late. The stack is measured by painting RAM. "
        f"The integer arithmetic used at most {max(run['allowance_used'] for run in runs):.1%} of "
        "the error that a certificate allows it."
    )
    return Result({"runs": runs}, f"{method}\n\n{table(header, rows)}")


if __name__ == "__main__":
    main(measure)
