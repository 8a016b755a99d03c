"""The highest loop rate on each link."""

from __future__ import annotations

import multiprocessing
import tempfile
from bisect import bisect_left
from contextlib import contextmanager
from statistics import median

import numpy as np

from benchmarks.harness import Result, main, table
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.device_rig import DeviceRig
from qddc_hil.drivers.probe import probe_device
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import DeviceError
from qddc_hil.firmware.sketch import BAUD, UNO
from qddc_hil.runtime.run import run_loop
from qddc_hil.sim.plants import LinearPlant
from qddc_hil.sim.virtual_device import VirtualDevice, VirtualRig
from qddc_hil.synthesis.api import synthesize

A, B = np.array([[0.7, 0.1], [0.0, 0.6]]), np.array([[0.1], [0.4]])
RATES = (2000, 1250, 1000, 800, 500, 400, 250, 200, 125, 100, 50)
UNO_PERIODS = [microseconds / 1e6 for microseconds in range(2000, 20_001, 100)]
WARM_UP = 20
LATE = 0.01
KEPT = 0.98


def rig_info(dt, latency, delay, realtime):
    sensors = (UniformSensor(-4, 4, 10, error=0.05),) * 2
    actuators = (Actuator(-1.28, 1.27, bits=8),)
    return RigInfo(
        dt=dt, sensors=sensors, actuators=actuators, delay=delay, latency=latency, realtime=realtime
    )


def new_plant():
    return LinearPlant(A, B, start=0.3)


def controller_for(info):
    setup = Setup(
        sensors=info.sensors,
        actuators=info.actuators,
        setpoint=0.0,
        operating_input=0.0,
        operating_range=0.5,
        delay=info.delay,
        latency=info.latency,
    )
    return synthesize((A, B), 0.8, setup=setup)


def loop(rig, controller, steps):
    """Run the whole loop. Return the share of ticks that went wrong, and the rate by the clock."""
    with rig, tempfile.TemporaryDirectory() as folder:
        result = run_loop(rig, controller, WARM_UP + steps, response="log", output=folder)
        record = result.record.steps[-steps:]
    ticks = int(record["tick"][-1] - record["tick"][0])
    wrong = int(record["fault"][1:].sum()) + ticks - (len(record) - 1)
    return wrong / ticks, ticks / float(record["time"][-1] - record["time"][0])


def serve(kind, info, pipe):
    with VirtualDevice(new_plant(), info, kind, clock="real") as device:
        pipe.send(device.link())
        pipe.recv()


@contextmanager
def device_process(kind, info):
    """Yield a link to a device in a process of its own, as a real one has its own processor."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=serve, args=(kind, info, theirs))
    process.start()
    theirs.close()
    try:
        yield ours.recv()
    finally:
        ours.send("stop")
        process.join()


def real_time(kind, rates, seconds):
    """Lower the rate until the loop keeps up."""
    best, trials = {"rate": None, "late": None}, []
    infos = [rig_info(1 / rate, 1e-4, delay=True, realtime=True) for rate in rates]
    controller = controller_for(infos[0])
    for rate, info in zip(rates, infos, strict=True):
        with device_process(kind, info) as link:
            if not trials:
                round_trip = median(probe_device(link, 200).round_trips)
            late, kept = loop(DeviceRig(link, info), controller, round(seconds * rate))
        trials.append({"rate": rate, "late": late, "kept": kept})
        if late <= LATE and kept >= KEPT * rate:
            best = {"rate": rate, "late": late}
            break
    return {**best, "round_trip": round_trip, "trials": trials}


def emulated(delay, periods, steps):
    """Find the shortest period at which no tick goes wrong."""
    infos = [rig_info(dt, UNO.latency(2, 1), delay, realtime=False) for dt in periods]
    controller = controller_for(infos[0])

    def keeps_up(info):
        try:
            rig = VirtualRig(VirtualDevice(new_plant(), info, "uno"))
            return loop(rig, controller, steps)[0] == 0
        except DeviceError as error:
            if "shortest period" not in str(error):
                raise
            return False

    found = bisect_left(infos, True, key=keeps_up)
    return {"rate": 1 / periods[found], "late": 0.0} if found < len(infos) else {"rate": None}


def measure(quick: bool) -> Result:
    rates, seconds = (RATES[-2:], 0.5) if quick else (RATES, 3.0)
    periods, steps = (UNO_PERIODS[::60], 30) if quick else (UNO_PERIODS, 200)
    data = {
        "serial (pty), law on the host": real_time("serial", rates, seconds),
        "MQTT (loopback mosquitto), law on the host": real_time("mqtt", rates, seconds),
        "emulated Uno, law on the host": emulated(True, periods, steps),
        "emulated Uno, law on the board": emulated(False, periods, steps),
    }
    rows = [
        [
            name,
            "real" if "trials" in found else "emulated",
            f"{found['rate']:.0f} Hz" if found["rate"] else "none of those tried",
            f"{found['late']:.2%}" if found["rate"] else "",
            f"{found['round_trip'] * 1e3:.2f} ms" if "round_trip" in found else "",
        ]
        for name, found in data.items()
    ]
    method = (
        "The whole loop, with its monitor and record, on 2 states and 1 input. On the pty and the "
        "broker, the device is the Python one in a process of its own, in real time. The rate "
        f"falls through {', '.join(map(str, rates))} Hz, for {seconds:g} s each, until at most "
        f"{LATE:.0%} of the ticks are late or lost and the device keeps {KEPT:.0%} of its rate. A "
        "pty has no baud rate, and the broker has its stock settings, so these two rows show what "
        "the software allows. The Uno rows are "
        f"the shortest period with no fault in {steps} ticks of emulated time at {BAUD} baud, with "
        "a host that answers at once; a USB adapter's delay would add to the first of them. The "
        f"first {WARM_UP} ticks, in which the host writes the controller to the record, do not "
        "count."
    )
    header = ["Link", "Time", "Highest rate", "Ticks late or lost", "Median ping"]
    return Result(data, f"{method}\n\n{table(header, rows)}")


if __name__ == "__main__":
    main(measure)
