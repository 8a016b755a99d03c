"""What is shown of every kind of controller, alike in a terminal, a report and exported code."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.certificate import Certificate
from qddc_hil.controllers.laws.law import Law
from qddc_hil.controllers.shown import shortcomings
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.quantizer import LogQuantizer
from qddc_hil.digits import at_least, at_most, rate_text, written

# A setpoint is printed to within this share of its accuracy, and the distances allow for the rest.
_SETPOINT_SHARE = 1e-5
# A gain on more entries than this is printed with a row for each entry.
_WIDEST_GAIN = 4

Lines = list[tuple[str, str]]


class Latest(NamedTuple):
    """The latest step of a run under controller ``number``, for the live view.

    ``errors`` has each state's mean error over a control step, with its name and unit.
    """

    number: int
    errors: Sequence[str]
    V_min: float
    V_max: float
    envelope: float


class Shown:
    """The defaults suit a law on the measured state. A kind replaces what differs for it."""

    COMMAND: ClassVar[str] = "synth"
    FORMULA: ClassVar[str] = "u = u* + g(K(x − x*))"
    # What a step has done that broke the certificate in a way that is allowed for.
    EXCESS: ClassVar[tuple[str, str]] = "step", "exceeded the estimated noise bound"
    V_LABEL: ClassVar[str] = "V(x)"
    # The captions of a report's table and plots.
    DISTANCES: ClassVar[str] = (
        "Every start within the first distances is covered. From there each state stays "
        "within the second distance of its setpoint, and ends within the third."
    )
    READINGS: ClassVar[str] = (
        "Each state lies inside its band, which is the interval that its sensor reported."
    )
    DECAY: ClassVar[str] = (
        "The band holds every V that the readings allow. The bound is broken only where the whole "
        "band lies above it. Each controller has its own V, so the scale changes at a swap."
    )
    LEVELS: ClassVar[str] = (
        "The inputs that acted while a law ran, measured from the operating input."
    )

    def __init__(self, law: Law, certificate: Certificate, unaided: Array | None) -> None:
        self.law, self.certificate, self.unaided = law, certificate, unaided
        self.setup, self.given = law.setup, law.assumptions
        self.promise = certificate.distances(law.layout, law.setup)

    # The certificate

    def describe(self) -> Lines:
        """Return the certificate and every assumption of it, as (label, text) pairs."""
        proven, setup, given = self.certificate, self.setup, self.given
        period = "" if given.dt is None else f" of {given.dt:.6g} s"
        rate = f"at most {at_most(proven.rate, 6)} per step{period}"
        lines = [("Rate", f"{rate} (lower bound {at_least(proven.rate_lower, 6)})")]
        lines += proven.describe()
        if total := sum(proven.sources.values()):
            ranked = sorted(proven.sources.items(), key=lambda source: -source[1])
            shares = [f"{name} {size / total:.0%}" for name, size in ranked if size > 0.005 * total]
            lines.append(("Error sources", ", ".join(shares)))
        if self.basis:
            lines.append(("Basis", self.basis))
        lines.append(("Plant", f"{self._plant()}: {self._data()} ({given.digest[:19]})"))
        noise = f"|w| ≤ {named(given.states, given.noise)}" if given.noise.any() else "none"
        noise += self._of_noise()
        if given.exceedance:
            share = at_most(100 * given.exceedance, 2)
            noise += f". Expect at most about {share}% of steps to pass it"
        lines.append(("Noise", noise))
        if given.priors:
            priors = (
                f"{p.column} → {p.row} in [{written(p.low)}, {written(p.high)}]"
                for p in given.priors
            )
            lines.append(("Priors", ", ".join(priors)))
        radii = [sensor.radius for sensor in setup.sensors]
        lines.append(("Sensors", f"within {named(given.states, radii)}" if any(radii) else "exact"))
        for k, name in enumerate(given.inputs):
            around = self._around(setup.operating_input[k])
            lines.append(
                (f"Input {name}", _input(setup.actuators[k], self.law.quantizers[k], around))
            )
        if setup.probe.any():
            lines.append(("Probing", f"up to {named(given.inputs, setup.probe)}"))
        timing = f"a command acts {self._when()}"
        if setup.latency:
            age = at_least(setup.latency * 1e3 * (1 + 1e-12), 3)
            timing += f"; readings are at most {age} ms old"
        lines.append(("Timing", timing))
        if setup.delay and self.law.first_input is not None:
            lines.append(("Start", _start(given.inputs, self.law.first_input)))
        return [*lines, *(("Note", note) for note in given.notes)]

    def facts(self) -> Lines:
        """Return ``describe`` with the rate given once, as λ, where the bound would repeat it."""
        lines, rate = self.describe(), at_most(self.certificate.rate, 6)
        (_, about_rate), (label, bound), *rest = lines
        short = bound.replace(f"{rate}·V", "λ·V").replace(f"·{rate}^t", "·λ^t")
        return lines if short == bound else [("Rate", f"λ is {about_rate}"), (label, short), *rest]

    def state_table(self) -> list[list[str]]:
        """Return a header and one row per state, in the user's units, each rounded the safe way."""
        table = [["state", "setpoint", "starts within", "stays within", "ends within"]]
        rows = zip(self.given.states, self.setup.setpoint, *self.promise, strict=True)
        for name, setpoint, start, stay, end in rows:
            point = written(setpoint, _SETPOINT_SHARE * min(start or end, end))
            moved = abs(float(point) - setpoint)
            distances = at_least(start - moved), at_most(stay + moved), at_most(end + moved)
            table.append([name, point, *map(within, distances)])
        return table

    def gain_table(self) -> list[list[str]]:
        """Return a header and one row of K per input, or one per entry of x if those are many."""
        rows = zip(self.given.inputs, self.law.K, strict=True)
        gains = [[name, *(f"{entry + 0.0:.6g}" for entry in row)] for name, row in rows]
        table, (inputs, entries) = [["K", *self.law.layout.names], *gains], self.law.K.shape
        if entries <= max(_WIDEST_GAIN, inputs):
            return table
        return [list(column) for column in zip(*table, strict=True)]

    def warnings(self) -> Iterator[str]:
        """Yield what the owner should know before relying on the controller."""
        yield from self._of_promise()
        yield from shortcomings.often_exceeded(self.given)
        yield from shortcomings.earlier_release(self.law)

    @property
    def basis(self) -> str:
        """Whether it is a proof or a statistical claim; empty if the line on its noise says all."""
        return ""

    @property
    def statistical(self) -> bool:
        """Whether that basis is a statistical claim."""
        return False

    def _plant(self) -> str:
        plant = "x⁺ = Ax + Bu + c" if self.given.offset else "x⁺ = Ax + Bu"
        return f"{plant} + w" if self.given.noise.any() else plant

    def _data(self) -> str:
        samples = self.given.samples
        return f"every one that {samples} samples allow" if samples else "the given model"

    def _of_noise(self) -> str:
        if not self.given.noise_estimated:
            return ""
        return "; this bound is an ESTIMATE from the data, and the certificate rests on it"

    def _around(self, operating: float) -> str:
        return f"around {_operating(operating)}"

    def _when(self) -> str:
        return "one step after its sample" if self.setup.delay else "in its own step"

    def _of_promise(self) -> Iterator[str]:
        yield from shortcomings.wider_than_range(self.law, self.promise, "the range asked for")
        yield from self._of_gain()
        yield from shortcomings.far_from_data(self.law, self.promise)

    def _of_gain(self) -> Iterable[str]:
        return ()

    # A run

    def deployed(self) -> str:
        """Return the words that follow "certified" when the controller is put in force."""
        return f"at rate {rate_text(self.certificate.rate)}"

    def live_rows(self, now: Latest) -> Lines:
        """Return how a run stands against its certificate."""
        rows = []
        if not math.isnan(now.V_max):
            bound = f"bound {at_most(now.envelope)}" if math.isfinite(now.envelope) else "no bound"
            rows.append(("V", f"{at_least(now.V_min)} to {at_most(now.V_max)}, {bound}"))
        estimated = ", noise bound estimated" if self.given.noise_estimated else ""
        rate = rate_text(self.certificate.rate)
        return [*rows, ("rate", f"{rate} (controller {now.number}){estimated}")]

    def bound_title(self, rates: str) -> str:
        """Return the title of the plot of V, for a run whose controllers had these ``rates``."""
        return f"V under an envelope that decays at the rate {rates}"

    def fixed_levels(self) -> dict[str, float]:
        """Return the values that V is plotted against. The last is the one that it should reach."""
        return {"edge of the region": self.certificate.level}

    def envelope_around(self, accuracy: Array, envelope: Array) -> Array | None:
        """Return how far a state may be from its setpoint at each step, if the envelope says."""
        return None

    def chosen_levels(self, u: Array, ruled: NDArray[np.bool_], k: int) -> Array:
        """Return the levels that the law chose for input k, which was ``u`` and ``ruled`` by it."""
        return np.asarray(u[ruled] - self.setup.operating_input[k])

    def applied_levels(self, levels: Array, k: int) -> Array:
        """Return where ``chosen_levels`` would show these levels of input k."""
        actuator, operating = self.setup.actuators[k], float(self.setup.operating_input[k])
        return np.array([actuator.apply(operating + each) - operating for each in levels])

    def levels_label(self, name: str, k: int) -> str:
        """Return the label of the axis that those lie on."""
        return f"{name}, from {round(float(self.setup.operating_input[k]), 12) + 0.0:.4g}"


def named(names: Iterable[str], allowed: Iterable[float]) -> str:
    """List what the proof allows for, rounded down: a rig within these is within the proof's."""
    pairs = zip(names, allowed, strict=True)
    return ", ".join(f"{at_least(value * (1 + 1e-12))} ({name})" for name, value in pairs)


def within(distance: str) -> str:
    """Return a distance as a cell of the table."""
    return "no limit" if distance == "inf" else f"±{distance}"


def _start(inputs: Sequence[str], first: Array) -> str:
    pairs = zip(inputs, first.tolist(), strict=True)
    held = ", ".join(f"{name} = {_operating(u)}" for name, u in pairs)
    return (
        f"the distances hold for a start with {held} already acting. From another input, such "
        "as a device's safe output, nothing is promised until the monitor says so"
    )


def _input(actuator: Actuator, quantizer: LogQuantizer, around: str) -> str:
    if quantizer.rho == 1:
        parts = ["ρ = 1 (no levels)"]
    elif quantizer.levels is None:
        parts = [f"ρ = {quantizer.rho:g}, endless levels"]
    else:
        parts = [
            f"ρ = {quantizer.rho:g}, {quantizer.levels} levels each way up to {quantizer.u0:.4g}"
        ]
        parts.append(f"dead zone {quantizer.dead_zone:.3g}")
    parts.append(around)
    limits = f"limits [{written(actuator.low)}, {written(actuator.high)}]"
    parts.append(limits if actuator.limited else "no limits")
    if actuator.bits is not None:
        parts.append(f"{actuator.bits} bits")
    return ", ".join(parts)


def _operating(u: float) -> str:
    """A DAC's value carries the rounding of its grid, which twelve decimals leave out."""
    return written(round(u, 12), 1e-9 * abs(u))
