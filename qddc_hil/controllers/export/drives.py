"""A controller's drives as C99, and in words."""

from __future__ import annotations

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.export.c_text import doubles, table
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.firmware.sketch import source


def drives_source(c: Controller, integer: bool) -> list[str]:
    """Return the way from the inputs to the drives, and back unless the integer law has that."""
    drives = c.drives
    if not drives:
        return []
    count = max(len(drive.knots) for drive in drives.each)

    def padded(row: Array) -> Array:
        return np.pad(row, (0, count - len(row)), mode="edge")

    ways, knots, along = np.zeros((len(drives.each), len(drives.actuators))), [], []
    for j, (drive, place) in enumerate(zip(drives.each, drives.places, strict=True)):
        zeros, units = np.transpose([scale_of(it, integer) for it in drives.actuators[place]])
        zero, unit = scale_of(drive.actuator, integer)
        ways[j, place] = drive.ways * units
        knots.append(padded((drive.knots - zero) / unit))
        along.append(padded(drive.ways @ (drive.values - zeros[:, None])))
    stored = {"ways": ways, "knots": knots, "along_knots": along}
    parts = [f"#define KNOTS {count}\n{doubles(stored, 'QDDC_STORED double')}"]
    parts.append(source("standalone/drives.c"))
    if integer:
        return parts
    back = {
        "at_knots": [padded(row) for drive in drives.each for row in drive.values],
        "input_grid": [actuator.step for actuator in drives.actuators],
    }
    follows = [j for j, drive in enumerate(drives.each) for _ in drive.values]
    tables = table("uint8_t", "follows", follows) + doubles(back, "QDDC_STORED double")
    return [*parts, tables, source("standalone/drives_floating.c")]


def scale_of(actuator: Actuator, integer: bool) -> tuple[float, float]:
    """Return what the C's number 0 stands for, and what each further one adds."""
    return (actuator.low, actuator.step) if integer else (0.0, 1.0)


def drives_notes(c: Controller) -> list[str]:
    """Return a sentence on each drive that is not simply its input."""
    notes = []
    for drive, place in zip(c.drives.each, c.drives.places, strict=True):
        names = c.assumptions.inputs[place]
        rows = zip(names, drive.values, strict=True)
        courses = ", and ".join(f"{name} is {_listed(row)}" for name, row in rows)
        shared = f" So {' and '.join(names)} are never on together." if len(names) > 1 else ""
        if drive.mapped:
            notes.append(
                f"The law moves a drive, and what the certificate says of {drive.name} is of that. "
                f"Where the drive is {_listed(drive.knots)}, {courses}, with straight lines "
                f"between.{shared} qddc_start and the outputs have the inputs themselves."
            )
    return notes


def _listed(values: Array) -> str:
    return f"({', '.join(f'{each + 0.0:.4g}' for each in values.tolist())})"
