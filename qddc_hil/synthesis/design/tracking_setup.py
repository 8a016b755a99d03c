"""The loop that a law with integral action is designed for, made whole from its evidence."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.setup import Setup, SizedSetup
from qddc_hil.errors import InputError, Refusal
from qddc_hil.options import option_or_key
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.plants.stops import stop_notes

# With no range asked for, a usual move of the setpoint is this share of the logged span.
_USUAL_MOVE = 0.1


def sized_for(evidence: Evidence, setup: Setup) -> SizedSetup:
    """Return ``setup`` with the data's sensors and stops. A missing setpoint stays NaN."""
    counts = len(evidence.sensors), len(evidence.series.inputs)
    sized = setup.like(evidence.sensors, evidence.delay).sized(*counts)
    if not np.isfinite(input_spans(sized)).all():
        raise InputError("a controller with integral action needs both limits of each input")
    if len(sized.gauges) not in (0, len(evidence.series.disturbances)):
        raise InputError("give one gauge for each disturbance of the log, or none")
    if sized.probe.any():
        raise InputError("a controller with integral action takes no probe: move its setpoint")
    for j, name in enumerate(evidence.series.outputs):
        if sized.setpoint[j] <= evidence.stops[j, 0] or sized.setpoint[j] >= evidence.stops[j, 1]:
            note = stop_notes([name], evidence.stops[j : j + 1])[0]
            raise InputError(f"the setpoint {sized.setpoint[j]:g} is beyond a stop: {note}")
    # The model says nothing of an output that is against a stop.
    lows, highs = np.stack([sized.state_limits, evidence.stops]).transpose(2, 0, 1)
    return replace(sized, state_limits=np.column_stack([lows.max(axis=0), highs.min(axis=0)]))


def middle_of(evidence: Evidence, setup: SizedSetup) -> Array:
    """Return the setpoint that was given, or else the median of the readings inside the limits."""
    setpoint = setup.setpoint.copy()
    for j in np.flatnonzero(np.isnan(setpoint)).tolist():
        y, (low, high) = evidence.series.y[:, j], setup.state_limits[j]
        inside = y[(y > low) & (y < high)]
        setpoint[j] = np.median(inside) if len(inside) else np.nanmedian(y)
    return setpoint


def usual_span(logged: Array, setup: SizedSetup) -> Array:
    """Return the range that was asked for, or else a usual move of each setpoint."""
    if setup.operating_range.any():
        return setup.operating_range
    return np.asarray(_USUAL_MOVE * np.maximum(np.ptp(logged, axis=1), 1e-100))


def near_the_data(logged: Array, setpoint: Array, span: Array) -> Array:
    """Return the widest range to offer unasked: the data say nothing far beyond them."""
    inside = np.minimum(setpoint - logged[:, 0], logged[:, 1] - setpoint)
    return np.asarray(np.maximum(inside + span, span))


def input_spans(setup: SizedSetup) -> Array:
    """Return the distance between each input's limits."""
    return np.array([each.high - each.low for each in setup.actuators])


def headrooms(setup: SizedSetup, resting: Array) -> Array:
    """Return the distance from each ``resting`` input to its nearer limit."""
    return np.array([it.headroom(u) for it, u in zip(setup.actuators, resting, strict=True)])


def check_deadline(deadline: float) -> None:
    """Refuse if the time for a design has passed."""
    if time.monotonic() > deadline:
        raise Refusal("time-limit", "time ran out before any design was proven. Allow more of it.")


def out_of_reach(setup: SizedSetup, inputs: tuple[str, ...], resting: Array) -> Refusal:
    """Return the refusal of a setpoint that takes the ``resting`` inputs."""
    k = int(np.argmin(headrooms(setup, resting) / input_spans(setup)))
    actuator = setup.actuators[k]
    return Refusal(
        "region",
        f"the setpoint {listed(setup.setpoint)} is out of reach: holding it takes {inputs[k]} at "
        f"about {resting[k]:.3g}, and the limits are {actuator.low:g} to {actuator.high:g}. Choose "
        f"another setpoint ({where_to_set('setpoint')}).",
    )


def where_to_set(name: str) -> str:
    """Name an option of the loop, which a scenario has as a key too."""
    return option_or_key(name, f"{{}}, or {name} in the scenario")


def listed(values: Array) -> str:
    """Write one value for each channel, as an option takes them."""
    return ",".join(f"{value:.3g}" for value in values.tolist())
