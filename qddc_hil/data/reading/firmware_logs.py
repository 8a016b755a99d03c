"""What a firmware's own format says of the loop, wherever the options do not."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qddc_hil.data.reading.options import Reading
from qddc_hil.data.reading.sources import Opened
from qddc_hil.data.tables.firmware_table import FirmwareTable
from qddc_hil.errors import InputError
from qddc_hil.options import option


def name_columns(source: Opened, reading: dict[str, Any]) -> None:
    """Add to ``reading`` the states and the inputs that it lacks, if the source says which."""
    table = source.content
    if not isinstance(table, FirmwareTable):
        return
    if "states" not in reading:
        # An input that is told as steps is no column, and so it chooses no loop.
        inputs = [None] if "step" in reading else reading.get("inputs", [None])
        loops = [table.loop_with(input=name) for name in inputs]
        reading["states"] = [loop.output for loop in loops if loop]
        if None in loops:
            raise InputError(
                f"name what {inputs[loops.index(None)]} drives with {option('states')}"
            )
    if "inputs" not in reading:
        loops = [table.loop_with(output=name) for name in reading["states"]]
        reading["inputs"] = [loop.input for loop in loops if loop]
        if None in loops:
            name = reading["states"][loops.index(None)]
            raise InputError(f"name the column that drives {name} with {option('inputs')}")


def rest_before(sources: Sequence[Opened]) -> float | None:
    """Return the input under which every log began at rest, if all the files say so."""
    tables = [each.content for each in sources]
    stated = {it.before if isinstance(it, FirmwareTable) else None for it in tables}
    return stated.pop() if len(stated) == 1 else None


def stated_by(sources: Sequence[Opened], reading: Reading) -> dict[str, Any]:
    """Return the fields of ``LogFiles`` that the first file of a firmware gives."""
    table = next(
        (each.content for each in sources if isinstance(each.content, FirmwareTable)), None
    )
    if table is None:
        return {}
    stated: dict[str, Any] = {"firmware": table.firmware, "caution": table.caution}
    held = [table.loop_with(output=name) for name in reading["states"]]
    setpoint = tuple(loop and loop.setpoint for loop in held)
    if None not in setpoint:
        stated["setpoint"] = setpoint
    if len(held) == 1 and held[0]:
        stated["section"] = held[0].section
    if "step" not in reading:
        driven = [table.loop_with(input=name) for name in reading["inputs"]]
        limits = tuple(loop and loop.limits for loop in driven)
        stated["limits"] = None if None in limits else limits
    return stated
