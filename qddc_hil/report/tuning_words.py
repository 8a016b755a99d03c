"""A tuning in a few plain lines: the plant, what to expect, the margins, and the worst case."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.digits import at_least, at_most, duration, rounded, share_text, time_text, written
from qddc_hil.report.wording import Units, counted, quantity
from qddc_hil.synthesis.history.evidence import MENDED
from qddc_hil.synthesis.process.shortfalls import experiment
from qddc_hil.tuning.fed import Disturbance
from qddc_hil.tuning.plants import FittedPlants
from qddc_hil.tuning.result import Tuning

_LISTED = 12
# A richer log is worth a word once doubt of the plant costs this share of the margins.
_DOUBT = 0.25
_PER = (("s", 1), ("minute", 60), ("hour", 3600))
_NO_RANGE = "none is proven in which no input ever touches a limit. The law does not wind up at one"


def plain_lines(tuning: Tuning, units: Units) -> list[tuple[str, str]]:
    """Return (label, text) pairs. Without a controller, they only describe the data."""
    c, lines = tuning.found, []
    if tuning.plant_facts is not None:
        plant = plant_lines(tuning, units)
        parts = [f"{label.lower()} {text}" for label, text in plant if label != "Fit"]
        lines.append(("Plant", "; ".join(parts)))
        lines += [(label, text) for label, text in plant if label == "Fit"]
    if c is not None:
        lines += _result(tuning, c, units)
    place = tuning.files.places[0] if tuning.files else "row"
    if glitches := tuning.glitches:
        listed = _some([str(line) for line in glitches])
        lines.append(("Set aside", f"{counted(len(glitches), 'bad reading')}, at {place} {listed}"))
    if rough := tuning.rough:
        listed = _some([f"{first} to {last}" for first, last in rough])
        lines.append(("Set aside", f"wild readings, at {place}s {listed}"))
    notes = [*(tuning.files.notes if tuning.files else ()), *(c.assumptions.notes if c else ())]
    lines += [("Note", note) for note in notes if not note.startswith(MENDED)]
    if c is not None and isinstance(tuning.plants, FittedPlants) and tuning.doubt > _DOUBT:
        advice = experiment(tuning.evidence.series, tuning.plants.found.best[0])
        if not any(shape.curved for shape in tuning.plants.found.shapes):
            doubt = "the log leaves the plant in some doubt, which slows the loop."
            lines.append(("Note", f"{doubt} For a quicker one, {advice}"))
    return lines


def _result(tuning: Tuning, c: Controller, units: Units) -> Iterator[tuple[str, str]]:
    names, dt, stride = c.assumptions.states, tuning.evidence.series.dt, c.tracking_law.stride
    several = len(names) > 1

    def each(form: str, *columns: Sequence[object]) -> str:
        rows = zip(names, *columns, strict=True)
        return "; ".join(
            form.format(name, *rest, unit=quantity("", name, units)) for name, *rest in rows
        )

    errors = tuning.expected.tolist()
    yield "Expected", each("{} stays within about ±{:.2g}{unit} of its setpoint", errors)

    sizes = np.abs(tuning.step.target - tuning.step.start)[0].tolist()
    moves = each("{1:.3g}{unit} of {0}" if several else "{1:.3g}{unit}", sizes)
    settles = f"settles to a tenth in {time_text(tuning.settling, dt)}"
    yield "Step", f"a step of {moves} {settles}, with {tuning.overshoot:.0%} overshoot"
    yield "Ramp", _ramps(tuning, units)
    for disturbance in tuning.disturbances:
        yield "Measured", _disturbance(disturbance, names, units)
    yield "Margins", _margins(tuning, dt)

    middles = list(map(written, c.setup.setpoint, 1e-5 * c.accuracy))
    reach = [_inwards(ends) for ends in tuning.reach]
    yield "Reach", each("{} can be set from {}{unit}, and is tuned for {}", reach, middles)

    mean = f", as its mean over each {duration(stride, dt)}" if stride > 1 else ""
    worst = each("{} ends within ±{}{unit}", [at_most(it, 3) for it in c.accuracy.tolist()])
    still = ", once the disturbances are still" * bool(tuning.disturbances)
    worst += f"{mean}{still}, under the worst noise and while no input is at a limit"
    yield "Worst case", worst

    spans = [at_least(it, 3) for it in c.region.tolist()]
    proven = each("{1} ±{2}{unit} for {0}" if several else "{1} ±{2}{unit}", middles, spans)
    free = f"{proven}: no move of the setpoint in there takes an input to a limit"
    free += ", unless it is a ramp" * bool(c.feed and c.feed.feeds_ramps)
    yield "Range", free if c.region.any() else _NO_RANGE
    yield "Basis", c.shown.basis
    yield "Law", _law(c, dt)


def _ramps(tuning: Tuning, units: Units) -> str:
    series, sentences = tuning.evidence.series, []
    for name, lag, rates in zip(series.outputs, tuning.ramp.lag, tuning.ramp.steepest, strict=True):
        sentence = f"{name} follows a ramp {time_text(max(lag, 0.0), series.dt, 2)} behind"
        if np.isfinite(rates).all() and rates.any():
            # The unit of time is the shortest in which the steeper ramp moves by a tenth or more.
            enough = (it for it in _PER if np.abs(rates).max() * it[1] >= 0.1)
            per, seconds = next(enough, _PER[-1]) if series.dt else ("sample", 1)
            down, up = (quantity(at_least(abs(it) * seconds, 2), name, units) for it in rates)
            sentence += f". At its setpoint, the input allows {up} per {per} up and {down} down"
        sentences.append(sentence)
    return "; ".join(sentences)


def _disturbance(disturbance: Disturbance, outputs: Sequence[str], units: Units) -> str:
    def sizes(errors: Array) -> str:
        pairs = zip(outputs, errors.tolist(), strict=True)
        return " and ".join(quantity(f"{rounded(it, 2):g}", name, units) for name, it in pairs)

    moving = f"Moving as in the log, it takes {' and '.join(outputs)} up to"
    text = f"{moving} {sizes(disturbance.error)} off"
    if disturbance.fed:
        alone = sizes(disturbance.unmeasured)
        return f"{disturbance.name} is fed forward. {text}, against {alone} if it were not measured"
    return (
        f"{disturbance.name} helps to explain the log, but is not fed forward: that would gain "
        f"little, or its effect is in doubt, or the output seems to set it. {text}"
    )


def _inwards(ends: Array) -> str:
    """Write an interval with its ends rounded inwards, in enough digits to tell them apart."""
    digits = max(math.ceil(math.log10(np.abs(ends).max() / (np.ptp(ends) or 1) + 1)) + 2, 3)
    return f"{at_most(ends[0], digits)} to {at_least(ends[1], digits)}"


def _margins(tuning: Tuning, dt: float | None) -> str:
    margins, allowed = tuning.margins, []
    if math.isfinite(margins.gain):
        allowed.append(f"the gain may grow {at_least(margins.gain, 2)} times")
    if math.isfinite(margins.delay):
        unit = "s" if dt else "samples"
        allowed.append(f"the delay may grow by {at_least(margins.delay, 2)} {unit}")
    peak = f"peak sensitivity {at_most(margins.sensitivity, 3)}"
    if allowed:
        peak += f"; {', or '.join(allowed)}"
    best = float(tuning.sensitivities[0].max())
    return (
        f"{peak}. That is on the worst plant that the log allows; on the best fit the peak is "
        f"{best:.2f}"
    )


def _law(c: Controller, dt: float | None) -> str:
    stride, (na, nb) = c.tracking_law.structure.stride, c.tracking_law.structure.orders
    called = f"call it every {dt:g} s" if dt else "call it once per sample"
    acts = "on each sample" if stride == 1 else f"once in {stride} samples"
    if c.feed is not None and any(c.feed.fed):
        called += f", with {' and '.join(c.feed.disturbances)} as measured="
    text = f"{called}; it acts {acts} (orders {na},{nb})"
    if len(c.assumptions.inputs) > len(c.K):
        text += f". It never has {' and '.join(c.assumptions.inputs)} on together"
    return text


def _some(texts: Sequence[str]) -> str:
    return ", ".join(texts[:_LISTED]) + (", …" if len(texts) > _LISTED else "")


def plant_lines(tuning: Tuning, units: Units) -> list[tuple[str, str]]:
    """Return the plant's gain, time constants, dead time and fit, as (label, text) pairs."""
    facts, series = tuning.plant_facts, tuning.evidence.series
    assert facts is not None
    dt, gains = series.dt, []

    def time(seconds: float) -> str:
        return time_text(seconds, dt)

    for (j, k), value in np.ndenumerate(facts.gain):
        output, driven = series.outputs[j], series.inputs[k]
        text = f"{value:.3g} {output} per {driven}"
        if units.get(output) and units.get(driven):
            text = f"{quantity(f'{value:.3g}', output, units)} per {units[driven]}"
            if facts.gain.size > 1:
                text += f" from {driven} to {output}"
        gains.append(text)
    gain = ", ".join(gains)
    if facts.integrators:
        power = "²" if facts.integrators > 1 else ""
        gain += f" per {'s' if dt else 'sample'}{power} (it integrates)"
    lines = [("Gain", gain)]
    if lags := [time(lag) for lag in facts.time_constants if lag > 0]:
        lines.append(("Time constants" if len(lags) > 1 else "Time constant", ", ".join(lags)))
    for lag in facts.time_constants:
        if lag < 0:
            lines.append(("Unstable", f"with a doubling time of {time(-lag * math.log(2))}"))
    for period, ratio in facts.oscillations:
        if ratio < 0:
            doubling = time(-math.log(2) * period / (2 * math.pi * ratio))
            text = f"with a swing every {time(period)} that doubles in {doubling}"
            lines.append(("Unstable", text))
        else:
            lines.append(("Rings", f"every {time(period)} with damping {ratio:.2f}"))
    half_sample = (dt or 1) / 2
    if facts.zero is not None and abs(facts.zero) > half_sample:
        label = "Lead" if facts.zero > 0 else "Inverse response"
        lines.append((label, f"of {time(abs(facts.zero))}"))
    if facts.dead_time is not None:
        text = time(facts.dead_time) if facts.dead_time > half_sample else "none"
        lines.append(("Dead time", text))
    if isinstance(tuning.plants, FittedPlants) and not facts.integrators:
        found = tuning.plants.found
        for place, name in enumerate(found.series.disturbances, len(found.shapes)):
            rows = zip(series.outputs, found.disturbed, strict=True)
            effects = [f"{it.gains[place] / it.denominator[-1]:.3g} {y}" for y, (it, *_) in rows]
            lines.append(("Disturbance", f"{', '.join(effects)} per {name}"))
    if facts.fit is not None:
        fits = zip(series.outputs, facts.fit, strict=True)
        shares = [f"{share_text(fit)} of {name}" for name, fit in fits]
        lines.append(("Fit", f"run on the logged inputs, the model follows {' and '.join(shares)}"))
    return lines
