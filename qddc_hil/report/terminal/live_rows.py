"""The rows of the live view: each channel with its unit, its trace and the trace's scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from rich.text import Text

from qddc_hil.digits import at_least, at_most, written
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.report.wording import Units, printable, quantity
from qddc_hil.runtime.steps import Step

_CHANNELS = 12
# A trace takes what the name, the value and the scale leave of the line.
_LINE = 80
_WIDEST_NAME = 20
_VALUE = 22
_SCALE = 20
_SHORTEST_TRACE = 8


class Row(NamedTuple):
    """A name, its latest value in words, and any ``history`` to draw."""

    name: str
    text: str
    history: Sequence[float] = ()


def channel_rows(info: RigInfo, steps: Sequence[Step], units: Units) -> list[Row]:
    """Return a row for each of the first readings, inputs and disturbances."""
    rows = [
        Row(name, quantity(_reading(steps[-1], j), name, units), [_middle(s, j) for s in steps])
        for j, name in enumerate(info.states[:_CHANNELS])
    ]
    for k, name in enumerate(info.inputs[:_CHANNELS]):
        text = quantity(f"{round(steps[-1].u[k], 12) + 0.0:.5g}", name, units)
        rows.append(Row(name, text, [step.u[k] for step in steps]))
    for i, name in enumerate(info.disturbances[:_CHANNELS]):
        text = quantity(f"{steps[-1].measured[i]:.4g}", name, units)
        rows.append(Row(name, text, [step.measured[i] for step in steps]))
    return rows


def mean_errors(
    names: Sequence[str], steps: Sequence[Step], setpoint: Sequence[float], units: Units
) -> list[str]:
    """Return each state's mean error over ``steps``, in words."""
    texts = []
    for j, (name, target) in enumerate(zip(names, setpoint, strict=False)):
        error = sum(_middle(step, j) for step in steps) / len(steps) - target
        texts.append(quantity(f"{error:+.3g}", name, units) if math.isfinite(error) else "unknown")
    return with_names(names, texts)


def with_names(names: Sequence[str], texts: list[str]) -> list[str]:
    """Put each channel's name before its text, unless there is only one."""
    if len(names) == 1:
        return texts
    return [f"{printable(name)} {text}" for name, text in zip(names, texts, strict=False)]


def laid_out(rows: Sequence[Row], blocks: str) -> list[Text]:
    """Return ``rows`` as lines in columns, with their traces drawn in ``blocks``."""
    width = min(_WIDEST_NAME, max(len(row.name) for row in rows))
    value = max(_VALUE, *(len(row.text) for row in rows if row.history))
    room = max(_LINE - width - value - _SCALE - 6, _SHORTEST_TRACE)
    lines = []
    for name, text, history in rows:
        line = Text(f"  {printable(name):{width}.{width}}  {text:{value if history else 1}}")
        if finite := [each for each in history[-room:] if math.isfinite(each)]:
            low, high = min(finite), max(finite)
            line.append(f" {_trace(history[-room:], low, high, blocks):{room}}", "cyan")
            line.append(f" {_scale(low, high)}", "dim")
        lines.append(line)
    return lines


def time_left(seconds: float) -> str:
    """Return, for example, "about 12 min left"."""
    for length, unit in ((3600, "h"), (60, "min")):
        if seconds >= 2 * length:
            return f"about {seconds / length:.0f} {unit} left"
    return f"about {math.ceil(seconds)} s left"


def _middle(step: Step, j: int) -> float:
    return (float(step.lo[j]) + float(step.hi[j])) / 2


def _reading(step: Step, j: int) -> str:
    lo, hi = float(step.lo[j]), float(step.hi[j])
    if math.isinf(hi - lo):
        return f"above {at_least(lo, 6)}" if math.isinf(hi) else f"below {at_most(hi, 6)}"
    middle, radius = (lo + hi) / 2, (hi - lo) / 2
    text = written(middle, radius / 10) if radius else f"{middle:.6g}"
    if radius:
        text += f" ±{at_most(radius + abs(float(text) - middle), 2)}"
    return text


def _trace(values: Sequence[float], low: float, high: float, blocks: str) -> str:
    return "".join(
        blocks[round((value - low) / (high - low or 1) * (len(blocks) - 1))]
        if math.isfinite(value)
        else " "
        for value in values
    )


def _scale(low: float, high: float) -> str:
    """Write both ends, in as few digits as tell them apart."""
    for digits in range(3, 10):
        ends = [f"{round(end, 12) + 0.0:.{digits}g}" for end in (low, high)]
        if ends[0] != ends[1]:
            return " to ".join(ends)
    return "steady"
