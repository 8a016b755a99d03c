"""A certificate in words, the same in a terminal, a report and exported code."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence

from qddc_hil.controllers.certificates.family import FamilyTracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.quantizer import LogQuantizer
from qddc_hil.data.plants.assumptions import Structure
from qddc_hil.digits import at_least, at_most, written

# A setpoint is printed to within this share of its accuracy, and the distances allow for the rest.
_SETPOINT_SHARE = 1e-5
_WIDTH, _WIDEST_LABEL, _WIDEST_GAIN = 80, 16, 4


def describe(controller: Controller) -> list[tuple[str, str]]:
    """Return the certificate and every assumption of it, as (label, text) pairs."""
    c, setup, given = controller, controller.setup, controller.assumptions
    period = "" if given.dt is None else f" of {given.dt:.6g} s"
    lines = [
        (
            "Rate",
            f"at most {at_most(c.rate, 6)} per step{period} "
            f"(lower bound {at_least(c.rate_lower, 6)})",
        ),
        *c.certificate.describe(),
    ]
    if total := sum(c.sources.values()):
        ranked = sorted(c.sources.items(), key=lambda source: -source[1])
        shares = [f"{name} {size / total:.0%}" for name, size in ranked if size > 0.005 * total]
        lines.append(("Error sources", ", ".join(shares)))
    plant = "x⁺ = Ax + Bu + c" if given.offset else "x⁺ = Ax + Bu"
    if given.structure is not None:
        lines.append(("Basis", basis(controller)))
        plant = _history(given.structure)
    elif given.noise.any():
        plant += " + w"
    data = f"every one that {given.samples} samples allow" if given.samples else "the given model"
    if isinstance(c.certificate, FamilyTracking):
        plant, data = _family(c.certificate, given.inputs), f"from {given.samples} samples"
    lines.append(("Plant", f"{plant}: {data} ({given.digest[:19]})"))
    noise = f"|w| ≤ {_named(given.states, given.noise)}" if given.noise.any() else "none"
    if given.noise_estimated and c.tracks:  # the basis says what follows from that
        noise += ", as estimated"
    elif given.noise_estimated:
        noise += "; this bound is an ESTIMATE from the data, and the certificate rests on it"
    if isinstance(c.certificate, FamilyTracking):
        noise += (
            f". A mean of readings is off by up to {_named(given.states, c.certificate.scatter)}"
        )
    if given.exceedance:
        noise += f". Expect at most about {at_most(100 * given.exceedance, 2)}% of steps to pass it"
    lines.append(("Noise", noise))
    if given.priors:
        priors = (
            f"{p.column} → {p.row} in [{written(p.low)}, {written(p.high)}]" for p in given.priors
        )
        lines.append(("Priors", ", ".join(priors)))
    radii = [sensor.radius for sensor in setup.sensors]
    lines.append(("Sensors", f"within {_named(given.states, radii)}" if any(radii) else "exact"))
    channels = zip(given.inputs, setup.actuators, c.quantizers, setup.operating_input, strict=True)
    for name, actuator, quantizer, operating in channels:
        lines.append((f"Input {name}", _input(actuator, quantizer, operating, c.tracks)))
    if setup.probe.any():
        lines.append(("Probing", f"up to {_named(given.inputs, setup.probe)}"))
    timing = "a command acts " + ("one step after its sample" if setup.delay else "in its own step")
    if c.tracks:
        timing = "a command acts " + (
            "one sample late" if setup.delay else "from its own sample on"
        )
    if setup.latency:
        timing += f"; readings are at most {at_least(setup.latency * 1e3 * (1 + 1e-12), 3)} ms old"
    lines.append(("Timing", timing))
    if setup.delay and not c.tracks:
        inputs = zip(given.inputs, setup.operating_input.tolist(), strict=True)
        held = ", ".join(f"{name} = {_operating(u)}" for name, u in inputs)
        start = (
            f"the distances hold for a start with {held} already acting. From another input, such "
            "as a device's safe output, nothing is promised until the monitor says so"
        )
        lines.append(("Start", start))
    return [*lines, *(("Note", note) for note in given.notes)]


def facts(controller: Controller) -> list[tuple[str, str]]:
    """Return ``describe`` with the rate given once, as λ, where the bound would repeat it."""
    lines, rate = describe(controller), at_most(controller.rate, 6)
    (_, about_rate), (label, bound), *rest = lines
    short = bound.replace(f"{rate}·V", "λ·V").replace(f"·{rate}^t", "·λ^t")
    return lines if short == bound else [("Rate", f"λ is {about_rate}"), (label, short), *rest]


def basis(controller: Controller) -> str:
    """Say whether a certificate over history is a proof or a statistical claim."""
    given = controller.assumptions
    if not given.statistical:
        return "a proof, for every plant of the orders and the noise bound that you stated"
    if isinstance(controller.certificate, FamilyTracking):
        return (
            "a STATISTICAL claim. The loop is proven for every plant that the log cannot rule out, "
            "but those plants"
            + " and the noise"
            * given.noise_estimated
            + " are estimated from the "
            "log, for a rig that behaves as it did then"
        )
    estimated = (
        "The plant set and the noise bound are"
        if given.noise_estimated
        else "The orders and the plant set are"
    )
    return (
        f"a STATISTICAL claim, not a proof. {estimated} estimated from the data, for a rig that is "
        "linear and no noisier than in its log. The gain is checked on the next larger model too"
    )


def _family(proven: FamilyTracking, inputs: Sequence[str]) -> str:
    family, parts = proven.family, []
    for name, (low, high), slack in zip(inputs, family.gains, family.slack, strict=True):
        if high > 1.01 * low:
            parts.append(f"{at_most(low, 2)} to {at_least(high, 3)} times the gain of {name}")
        if slack:
            parts.append(f"{name} acting up to {at_least(slack, 3)} off")
    counts = " and ".join(str(len(row)) for row in family.members)
    return f"every mixture of {counts} process models" + "".join(f", with {it}" for it in parts)


def _history(structure: Structure) -> str:
    na, nb = structure.orders
    mean = f"the mean of {structure.stride} readings" if structure.stride > 1 else "a reading"
    noise = "filtered noise" if len(structure.filter) > 1 else "noise"
    return f"{mean} is linear in the last {na} of them, the last {nb} inputs, a load and {noise} w"


def state_table(controller: Controller) -> list[list[str]]:
    """Return a header and one row per state, in the user's units, each rounded the safe way."""
    c = controller
    columns = (c.assumptions.states, c.setup.setpoint, c.region, c.excursion, c.accuracy)
    table = [["state", "setpoint", "starts within", "stays within", "ends within"]]
    if c.tracks:
        table = [["output", "setpoint", "may move by", "stays within", "ends within"]]
    for name, setpoint, start, stay, end in zip(*columns, strict=True):
        point = written(setpoint, _SETPOINT_SHARE * min(start or end, end))
        moved = abs(float(point) - setpoint)
        # A tracking law's accuracy is from its setpoint of the moment, not from the printed one.
        distances = (
            at_least(start - moved),
            at_most(stay + moved),
            at_most(end + moved * (not c.tracks)),
        )
        cells = list(map(_within, distances))
        if c.tracks and not c.region.any():
            cells[:2] = "no range", "not proven"
        table.append([name, point, *cells])
    return table


def gain_table(controller: Controller) -> list[list[str]]:
    """Return a header and one row of K per input."""
    rows = zip(controller.assumptions.inputs, controller.K, strict=True)
    gains = [[name, *(f"{entry + 0.0:.6g}" for entry in row)] for name, row in rows]
    return [["K", *controller.layout.names], *gains]


def narrow_gain_table(controller: Controller) -> list[list[str]]:
    """Return ``gain_table``, with one row per entry of x instead if there are many."""
    table = gain_table(controller)
    inputs, entries = controller.K.shape
    if entries <= max(_WIDEST_GAIN, inputs):
        return table
    return [list(column) for column in zip(*table, strict=True)]


def as_text(controller: Controller) -> str:
    """Return the whole certificate in 80 columns: its warnings, promise, assumptions and gain."""
    warnings = [wrapped(f"WARNING: {sentence}") for sentence in controller.warnings]
    promise, gain = _aligned(state_table(controller)), _aligned(narrow_gain_table(controller))
    return "\n\n".join([*warnings, promise, labelled(facts(controller)), gain])


def wrapped(text: str, first: str = "", later: str = "") -> str:
    """Return ``text`` in 80 columns, after these indents. No path, number or option is split."""
    wrapper = textwrap.TextWrapper(
        _WIDTH, first, later, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(line) for line in text.splitlines())


def labelled(pairs: Sequence[tuple[str, str]]) -> str:
    """Return each text beside its label, in 80 columns."""
    width = min(max((len(label) for label, _ in pairs), default=0), _WIDEST_LABEL)
    indent = " " * (width + 2)
    return "\n".join(wrapped(text, f"{label:{width}}  ", indent) for label, text in pairs)


def _aligned(rows: list[list[str]]) -> str:
    """Align a table. Columns that do not fit go below, beside the first one again."""
    names, *columns = (
        [cell.ljust(max(map(len, column))) for cell in column] for column in zip(*rows, strict=True)
    )
    blocks = [names]
    for column in columns:
        if blocks[-1] is not names and len(blocks[-1][0]) + 2 + len(column[0]) > _WIDTH:
            blocks.append(names)
        blocks[-1] = [f"{line}  {cell}" for line, cell in zip(blocks[-1], column, strict=True)]
    return "\n\n".join("\n".join(line.rstrip() for line in block) for block in blocks)


def _input(actuator: Actuator, quantizer: LogQuantizer, operating: float, moves: bool) -> str:
    if quantizer.rho == 1:
        parts = ["ρ = 1 (no levels)"]
    elif quantizer.levels is None:
        parts = [f"ρ = {quantizer.rho:g}, endless levels"]
    else:
        parts = [
            f"ρ = {quantizer.rho:g}, {quantizer.levels} levels each way up to {quantizer.u0:.4g}"
        ]
        parts.append(f"dead zone {quantizer.dead_zone:.3g}")
    parts.append(
        f"as moves; it rests near {round(operating, 9) + 0.0:.3g}"
        if moves
        else f"around {_operating(operating)}"
    )
    limits = f"limits [{written(actuator.low)}, {written(actuator.high)}]"
    parts.append(limits if actuator.limited else "no limits")
    if actuator.bits is not None:
        parts.append(f"{actuator.bits} bits")
    return ", ".join(parts)


def _operating(u: float) -> str:
    """A DAC's value carries the rounding of its grid, which twelve decimals leave out."""
    return written(round(u, 12), 1e-9 * abs(u))


def _named(names: Iterable[str], allowed: Iterable[float]) -> str:
    """List what the proof allows for, rounded down: a rig within these is within the proof's."""
    pairs = zip(names, allowed, strict=True)
    return ", ".join(f"{at_least(value * (1 + 1e-12))} ({name})" for name, value in pairs)


def _within(distance: str) -> str:
    return "no limit" if distance == "inf" else f"±{distance}"
