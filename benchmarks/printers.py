"""Hot ends and beds: from one relay log, our gains for Klipper beside those of its own rule."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.linalg import expm

import qddc_hil as qddc
from benchmarks import harness, pid_loops
from benchmarks.firmware_laws import Klipper
from benchmarks.sensor_rigs import SensorRig

HEATERS, QUICK_HEATERS = 25, 2
FIRST_SEED = 192_000
PERIOD, ROOM = 0.3, 22.0
RELAY_BAND, RELAY_PEAKS = 5.0, 12  # PID_CALIBRATE's
SETTLED = 1.0  # °C, which is how near Klipper's M109 wants it
_RADIATED = 0.2  # the share of the loss at the setpoint that grows as the fourth power


@dataclass(frozen=True)
class Heater:
    """A block of ``capacity`` J/K, which needs ``holding`` of its ``watts`` at ``setpoint``.

    The heat comes through the lag ``core`` and a dead time, and is read through the lag ``sensor``.
    """

    watts: float
    capacity: float
    holding: float
    setpoint: float
    core: float
    sensor: float
    dead_steps: int
    scatter: float

    def loss(self, temperature: float) -> float:
        def fourth(celsius):
            return (celsius + 273.15) ** 4 - (ROOM + 273.15) ** 4

        linear = (temperature - ROOM) / (self.setpoint - ROOM)
        radiated = fourth(temperature) / fourth(self.setpoint)
        return self.holding * self.watts * ((1 - _RADIATED) * linear + _RADIATED * radiated)

    @property
    def linear(self) -> SensorRig:
        """The heater near its setpoint."""
        slope = self.loss(self.setpoint + 0.5) - self.loss(self.setpoint - 0.5)
        lags = np.convolve([self.core, 1], [self.sensor, 1])
        denominator = tuple(np.convolve([self.capacity, slope], lags))
        rig = SensorRig((self.watts,), denominator, PERIOD, 0.01, (0, 1), self.setpoint, 1, 1, 1)
        return replace(rig, dead_time=self.dead_steps * PERIOD)


def drawn(kind: str, seed: int) -> Heater:
    rng = np.random.default_rng([seed, kind == "bed"])
    if kind == "bed":
        watts, setpoint = rng.uniform(150, 600), rng.choice([60.0, 80.0, 100.0])
        block = watts * rng.uniform(1.2, 4), rng.uniform(0.2, 0.55), setpoint
        lags = rng.uniform(3, 15), rng.uniform(2, 10), int(rng.integers(0, 8))
        return Heater(watts, *block, *lags, rng.uniform(0.01, 0.04))
    watts, setpoint = rng.uniform(30, 70), rng.choice([200.0, 220.0, 245.0])
    block = rng.uniform(9, 22), rng.uniform(0.25, 0.55), setpoint
    lags = rng.uniform(1.5, 5), rng.uniform(1, 4), int(rng.integers(0, 4))
    return Heater(watts, *block, *lags, rng.uniform(0.02, 0.08))


class Warming:
    """A heater from cold. A ``fan`` multiplies its loss."""

    def __init__(self, heater: Heater, seed: int) -> None:
        self.heater, self.rng, self.fan = heater, np.random.default_rng([seed, 5]), 1.0
        # The states are the core's flow, the block and the sensor; then the power and the loss.
        flow = np.zeros((5, 5))
        flow[0, [0, 3]] = np.array([-1, heater.watts]) / heater.core
        flow[1, [0, 4]] = np.array([1, -1]) / heater.capacity
        flow[2, [1, 2]] = np.array([1, -1]) / heater.sensor
        self.step = expm(flow * PERIOD)[:3]
        self.x, self.waiting = np.array([0.0, ROOM, ROOM]), [0.0] * heater.dead_steps

    def read(self) -> float:
        return self.x[2] + self.heater.scatter * self.rng.normal()

    def apply(self, power: float) -> None:
        self.waiting.append(power)
        loss = self.fan * self.heater.loss(self.x[1])
        self.x = self.step @ np.array([*self.x, self.waiting.pop(0), loss])


def calibrated(heater: Heater, seed: int) -> tuple[str, tuple[float, float, float]]:
    """Run PID_CALIBRATE's relay. Return its heattest.txt, and the gains of its rule."""
    plant, events, readings, peaks = Warming(heater, seed), [], [], []
    heating, acting, peak = False, 0.0, (0.0, 0.0)
    while heating or len(peaks) < RELAY_PEAKS:
        now, y = 100 + PERIOD * len(readings), plant.read()
        readings.append(f"{now:.3f} {y:.3f}")
        if y >= heater.setpoint if heating else y <= heater.setpoint - RELAY_BAND:
            heating = not heating
            peaks.append(peak)
            peak = (y, now)
            events.append(f"pwm: {now + PERIOD:.3f} {heating:.3f}")
        peak = (min if heating else max)(peak, (y, now))
        plant.apply(acting)
        acting = float(heating)
    # Ziegler and Nichols's rule, on the cycle of median length.
    cycles = sorted((peaks[k][1] - peaks[k - 2][1], k) for k in range(4, len(peaks)))
    period, k = cycles[len(cycles) // 2]
    kp = 0.6 * 255 * 4 / (np.pi * abs(peaks[k][0] - peaks[k - 1][0]) / 2)
    return "\n".join(events + readings), (kp, kp / (0.5 * period), kp * 0.125 * period)


def tried(heater: Heater, text: str, seed: int) -> dict[str, float]:
    """Heat from cold, and then let a fan take away 30% more."""
    law, plant = Klipper(text, (0, 1), True), Warming(heater, seed + 1)
    full_power = heater.capacity * (heater.setpoint - ROOM) / heater.watts
    steps = round((2 * full_power + 60 * (heater.core + heater.sensor + 2)) / PERIOD)
    errors, powers = np.empty((2, 2, steps))
    for part, plant.fan in enumerate((1.0, 1.3)):
        for step in range(steps):
            errors[part, step] = plant.x[2] - heater.setpoint
            powers[part, step] = law(plant.read(), heater.setpoint)
            plant.apply(powers[part, step])
    response = pid_loops.measured_response(
        Klipper(text, (0, 1), True), (0, 1), heater.setpoint, True
    )
    margins, late = (
        pid_loops.true_margins(heater.linear, response, PERIOD),
        slice(-steps // 4, None),
    )
    return {
        "overshoot": max(errors[0].max(), 0.0),
        "settling": PERIOD * (1 + np.flatnonzero(np.abs(errors[0]) > SETTLED)[-1]),
        "dip": -errors[1].min(),
        "summed": PERIOD * np.abs(errors[1, : steps // 2]).sum(),
        "ripple": np.abs(errors[0, late]).max(),
        "jitter": 100 * powers[0, late].std(),
        "sensitivity": margins.sensitivity if margins.stable else np.inf,
        "gain": margins.gain if margins.stable else 0.0,
        "delay": margins.delay if margins.stable else 0.0,
    }


def trial(case: tuple[str, int]) -> dict[str, dict[str, float]]:
    heater, seed = drawn(*case), case[1]
    log, gains = calibrated(heater, seed)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "heattest.txt").write_text(log)
        ours = {
            speed: qddc.tune(path, target="klipper", speed=speed).pid.text
            for speed in ("normal", "fast")
        }
    lines = [f"pid_K{key}: {value:.3f}" for key, value in zip("pid", gains, strict=True)]
    texts = {"Klipper's rule": "\n".join([*lines, "smooth_time: 1"])}
    texts |= {"ours": ours["normal"], "ours, `--speed fast`": ours["fast"]}
    return {name: tried(heater, text, seed) for name, text in texts.items()}


# Each figure's heading, its format, and the function that picks its worst value.
FIGURES = {
    "overshoot": ("Overshoot from cold, °C", ".1f", max),
    "settling": (f"Within {SETTLED:g} °C after, s", ".0f", max),
    "dip": ("Dip under the fan, °C", ".2f", max),
    "summed": ("Summed error under it, °C·s", ".0f", max),
    "ripple": ("Largest error at rest, °C", ".2f", max),
    "jitter": ("Jitter of the power, %", ".1f", max),
    "sensitivity": ("Peak sensitivity", ".2f", max),
    "gain": ("Gain margin", ".1f", min),
    "delay": ("Delay margin, s", ".1f", min),
}


def _table(kind: str, trials: list[dict[str, dict[str, float]]]) -> str:
    rows = []
    for key, (heading, form, worst) in FIGURES.items():
        columns = [[trial[name][key] for trial in trials] for name in trials[0]]
        rows.append([heading, *(f"{np.median(it):{form}} ({worst(it):{form}})" for it in columns)])
    return harness.table([f"{kind.capitalize()}s", *trials[0]], rows)


def measure(quick: bool) -> harness.Result:
    seeds = range(FIRST_SEED, FIRST_SEED + (QUICK_HEATERS if quick else HEATERS))
    with harness.executor() as executor:
        trials = {
            kind: list(executor.map(trial, [(kind, seed) for seed in seeds]))
            for kind in ("hot end", "bed")
        }
    tables = "\n\n".join(_table(*each) for each in trials.items())
    markdown = f"""
`python -m benchmarks.printers` simulates {len(seeds)} hot ends and {len(seeds)} beds. Each is a
block that loses heat by convection and radiation, with a lag in its heater, a lag and noise in its
thermistor, and a dead time. Each runs the relay of `PID_CALIBRATE`. Klipper's rule and
`qddc tune heattest.txt --for klipper` both get that one log. Their gains then run in a model of
Klipper's law: from cold, and under a fan that takes away 30% more heat. Margins are on the true
heater near its setpoint. Each cell has the median, and in brackets the worst.

{tables}
"""
    return harness.Result(trials, markdown)


if __name__ == "__main__":
    harness.main(measure)
