"""A scenario's simulated plant, fitted to its channels: each gets what the real one would."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qddc_hil.arrays import Array, per_channel
from qddc_hil.data.tables.text import named
from qddc_hil.errors import InputError
from qddc_hil.runtime.scenario.plant_section import PlantSection
from qddc_hil.runtime.scenario.sections import InputSection, StateSection
from qddc_hil.runtime.scenario.tracking_sections import OutputSection
from qddc_hil.runtime.scenario.units import Measure, measure_of
from qddc_hil.sim.physics import MODELS
from qddc_hil.sim.plants import Plant
from qddc_hil.sim.view import View

_GRAVITY = 9.81
_SAME_GRAVITY = 0.05
_MOTIONS = ("angle", "length")


def plant_as_sensed(
    plant: PlantSection,
    sensed: Sequence[StateSection],
    inputs: Sequence[InputSection],
    start: Array,
    dt: float,
    seed: int,
) -> Plant:
    """Return the plant in its channels' units. An encoder of speed gets each period's mean.

    Only a physical model has units of its own. Any other is in those of its channels.
    """
    n, m = len(sensed), len(inputs)
    stated = plant.outputs(n)
    C, offsets, drives = stated.copy(), np.zeros(n), np.ones(m)
    rest = per_channel("plant.rest", plant.rest, n)
    model = MODELS.get(plant.model)
    # Sizes that do not fit the model are refused as it is built.
    if model is not None and (C.shape[1], m) == (len(model.states), len(model.inputs)):
        for j, each in enumerate(sensed):
            with named(each.name):
                C[j], offset = _output(plant, each, C[j])
            # A rest of 273.15 has made kelvins of it already.
            offsets[j] = 0.0 if math.isclose(rest[j], offset, rel_tol=1e-3) else offset
        for k, (drive, unit) in enumerate(zip(inputs, model.units[-m:], strict=True)):
            drives[k] = _factor(measure_of(drive.unit), measure_of(unit))
    averaged = tuple(each.speed_encoder is not None for each in sensed)
    if not (any(averaged) or (stated != C).any() or offsets.any() or (drives != 1).any()):
        return plant.build(start, m, dt, seed)
    changes: dict[str, Any] = {"rest": (rest + offsets).tolist()}
    if model is not None and plant.C is None and plant.measured is None:
        # Each state is a channel, so its noise is in that channel's unit.
        noise = per_channel("plant.noise", plant.noise, n)
        changes["noise"] = (noise / np.abs(C).sum(axis=1)).tolist()
    at_rest = [isinstance(each, OutputSection) and each.start is None for each in sensed]
    view = View(C, averaged, drives)
    return plant.model_copy(update=changes).build(start + offsets * at_rest, m, dt, seed, view)


def _output(plant: PlantSection, sensor: StateSection, row: Array) -> tuple[Array, float]:
    """Return the row and the offset that give ``sensor`` its value, from a physical model."""
    if np.count_nonzero(row) != 1 or row.sum() != 1:
        return row, 0.0  # the scenario's own C has converted it
    model, index = MODELS[plant.model], int(row.argmax())
    units = model.units[: len(model.states)]
    if sensor.speed_encoder is not None and units[index + 1 : index + 2] == (f"{units[index]}/s",):
        index += 1  # the edges of this position show the speed that follows it
    state = measure_of(units[index])
    wanted = measure_of(sensor.unit or ("°C" if sensor.thermistor else ""))
    if _contradicts(sensor, wanted, state):
        fitting = [
            f'"{name}"'
            for name, unit in zip(model.states, units, strict=True)
            if not _contradicts(sensor, wanted, measure_of(unit))
        ]
        other = (
            f"let plant.measured name {' or '.join(fitting)}" if fitting else "take another model"
        )
        raise InputError(
            f"its sensor cannot read the {model.states[index]} of the {plant.model} model, which "
            f"is in {units[index]}. Change the sensor or its unit {sensor.unit!r}, or {other}"
        )
    factor, offset = _factor(state, wanted), 0.0
    # Where no unit leads from the model's angle to the sensor's, an encoder's own turn does.
    on_the_shaft = state.quantity == "angle" and wanted.quantity != "angle"
    if wanted.amount is not None and wanted.quantity == state.quantity == "temperature":
        offset = wanted.amount.offset
    elif wanted.quantity == state.quantity == "length" and _has_gravity_in(plant, wanted):
        factor = wanted.seconds or 1
    elif sensor.encoder and isinstance(sensor, OutputSection) and on_the_shaft:
        factor = sensor.encoder.turn_in(sensor.unit) / math.tau * (wanted.seconds or 1)
    return factor * np.eye(len(row))[index], offset


def _contradicts(sensor: StateSection, wanted: Measure, state: Measure) -> bool:
    """Say whether the sensor surely measures something other than this state."""
    moves = sensor.encoder is not None or wanted.quantity in _MOTIONS
    if moves:
        return state.quantity not in _MOTIONS or wanted.is_speed != state.is_speed
    return wanted.quantity == "temperature" and state.quantity != "temperature"


def _factor(given: Measure, wanted: Measure) -> float:
    """Return what turns a value from one unit into another, or 1 if they are not of one kind."""
    if not given.amount or not wanted.amount or given.quantity != wanted.quantity:
        return 1.0
    return wanted.amount.scale / given.amount.scale * (wanted.seconds or 1) / (given.seconds or 1)


def _has_gravity_in(plant: PlantSection, length: Measure) -> bool:
    """Say whether the parameters are in this unit of length, as their gravity shows."""
    assert length.amount is not None
    gravity = plant.parameters.get("gravity", 0.0)
    return math.isclose(gravity, _GRAVITY * length.amount.scale, rel_tol=_SAME_GRAVITY)
