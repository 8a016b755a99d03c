"""A complete sketch in an emulated board, with a plant on its pins and no host."""

import re
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import qddc_hil as qddc
from qddc_hil.sim.wired_uno import WiredUno
from tests.support import ROOT

# The bundled kiln, a few hundred times as quick.
KILN = """version = 2
dt = 0.1
[[output]]
name = "temperature"
unit = "°C"
pin = "A0"
range = [0, 1000]
limits = [5, 700]
profile = [[0, 150], [3, 400], [7.05, 400], [13, 300]]
wait = true
soak = true
[[input]]
name = "power"
unit = "%"
relay = { pin = 7, least_on = 0.01 }
limits = [0, 100]
[rig]
port = "virtual"
[plant]
model = "transfer"
numerator = [8]
denominator = [10, 1]
dead_time = 0.2
rest = 20
scatter = 0.3
"""
HEATERS = """version = 2
dt = 0.05
output = [
    { name = "left", pin = "A0", range = [0, 100], limits = [5, 90], setpoint = 50 },
    { name = "right", pin = "A1", range = [0, 100], limits = [5, 90], setpoint = 45 },
]
input = [{ name = "a", pin = 9, limits = [0, 100] }, { name = "b", pin = 10, limits = [0, 100] }]
rig = { port = "virtual" }
[plant]
model = "continuous"
A = [[-0.5, 0.05], [0.05, -0.5]]
B = [[0.3, 0], [0, 0.3]]
rest = 20
scatter = 0.05
"""
MOTOR = (ROOT / "scenarios" / "motor.toml").read_text("utf-8")
WHEEL = (ROOT / "scenarios" / "wheel.toml").read_text("utf-8")
PELTIER = (ROOT / "scenarios" / "peltier.toml").read_text("utf-8")


def scenario_of(text, *changes):
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rig.toml"
        path.write_text(text, "utf-8")
        return qddc.load_scenario(path)


@cache
def tuned(text):
    """The controller that ``qddc tune`` gives, with the law on the host."""
    with tempfile.TemporaryDirectory() as folder:
        result = qddc.run_scenario(scenario_of(text), fresh=True, output=Path(folder) / "run")
    assert result.certified and result.controller.setup.delay
    return result.controller


def exported(scenario, controller, board="uno"):
    with tempfile.TemporaryDirectory() as folder:
        export = qddc.export_sketch(scenario, controller, Path(folder) / "rig", board=board)
        return {path.name: path.read_text("utf-8") for path in export.files}


class Watched:
    """A plant that keeps its first true output. ``sensor`` says what its sensors get."""

    def __init__(self, plant):
        self.plant, self.sensor, self.gain = plant, lambda x: x, 1.0
        self.truth = []

    @property
    def x(self):
        return self.sensor(self.plant.x)

    def step(self, u):
        self.plant.step(self.gain * u)
        self.truth.append(float(self.plant.y[0]))


class Alone(WiredUno):
    """Keeps what the sketch has ``printed``, and the cycle of each of its ``ticks``."""

    def __init__(self, scenario, files, chip="uno"):
        self.printed, self.ticks = b"", []
        plant = Watched(scenario.build_plant())
        super().__init__(plant, scenario.rig_info(), scenario.wiring(), chip=chip, sketch=files)

    def _sample(self, cycle):
        self.ticks.append(cycle)
        super()._sample(cycle)

    def wait(self, seconds):
        """Run, and return the remarks that began meanwhile."""
        before = len(self.printed)
        self.printed += self.run(seconds)
        return " ".join(re.findall(r"# (.*)", self.printed[before:].decode(errors="replace")))

    def type(self, text, seconds=0.05):
        self.feed(text if isinstance(text, bytes) else f"{text}\n".encode())
        return self.wait(seconds)

    def until(self, remark, seconds):
        for _ in range(round(seconds / 0.25)):
            before = max(len(self.printed) - len(remark), 0)
            self.wait(0.25)
            if remark.encode() in self.printed[before:]:
                return
        raise AssertionError(f"no {remark!r} in {self.printed[-600:]!r}")

    def stays_safe(self, seconds):
        """Run, and return the remarks. No pin may drive meanwhile, and not the enable either."""
        on_event, seen = self._on_event, []

        def watch(event, cycle):
            on_event(event, cycle)
            seen.append(self.duty(8) or self.inputs.any())

        self._on_event = watch
        remarks = self.wait(seconds)
        del self._on_event
        assert seen and not any(seen)
        return remarks

    def samples(self):
        """Return the numbers of each whole line that is no remark."""
        lines = self.printed.decode().split("\r\n")[:-1]
        rows = [re.findall(r"[:=](\S+)", line) for line in lines if not line.startswith("#")]
        return np.array(rows, dtype=float)
