"""A controller with the evidence for it, and whether it may run on a given rig."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from qddc_hil.arrays import channel_names
from qddc_hil.controllers.controller import Controller
from qddc_hil.data.channels.sensors import Sensor
from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import InputError
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.plants.assumed import plants_as_assumed
from qddc_hil.tuning.result import Tuning

# A period that was read off a log's time stamps is this close to the clock that made them.
SAME_PERIOD = 1e-3

_OTHER_CODES = "a board computes on codes, and those of {} mean something else"


@dataclass(frozen=True, eq=False)
class Proven:
    """A controller, the data that prove it, and their plant set. Its file alone has neither.

    A controller with integral action has logs instead, and the ``tuning`` that chose it, if any.
    """

    controller: Controller
    data: Transitions | tuple[Log, ...] | None = None
    plants: PlantSet | None = None
    tuning: Tuning | None = None


def plants_behind(controller: Controller, data: Transitions) -> PlantSet:
    """Return the set that ``data`` allow under the controller's own noise bound."""
    given = controller.assumptions
    return plants_as_assumed(given, data, noise=given.noise)


def check_match(controller: Controller, info: RigInfo, board: bool) -> None:
    """Raise ``InputError`` unless the certificate covers the rig that ``info`` describes."""
    if problems := _mismatches(controller, info, board):
        data = "data" if _same_period(controller, info) else "new data of this rig's period"
        command = controller.shown.COMMAND
        raise InputError(
            f"the controller is not certified for this rig: {'; '.join(problems)}. Synthesize it "
            f"again from {data}, with this rig's setup, as `qddc {command} DATA --scenario FILE` "
            "does."
        )


def _same_period(controller: Controller, info: RigInfo) -> bool:
    dt = controller.assumptions.sample_period
    return dt is None or math.isclose(dt, info.dt, rel_tol=SAME_PERIOD)


def _mismatches(controller: Controller, info: RigInfo, board: bool) -> list[str]:
    setup, given = controller.setup, controller.assumptions
    problems = []
    for kind, prefix, ours, theirs in (
        ("states", "x", given.states, info.states),
        ("inputs", "u", given.inputs, info.inputs),
    ):
        unnamed = channel_names(kind, (), prefix, len(theirs))
        if ours not in (theirs, unnamed):
            problems.append(f"its {kind} are {', '.join(ours)}, the rig's {', '.join(theirs)}")
    measured = controller.feed.disturbances if controller.feed else ()
    if measured and measured != info.disturbances:
        others = ", ".join(info.disturbances) or "none"
        problems.append(f"its disturbances are {', '.join(measured)}, the rig's {others}")
    if problems:
        return problems
    if not _same_period(controller, info):
        problems.append(f"its period is {given.sample_period:g} s, the rig's {info.dt:g} s")
    if setup.delay != info.delay:
        problems.append(
            "the rig applies a command one tick late, which it does not allow for"
            if info.delay
            else "it expects a one-tick delay, and the rig has none"
        )
    if info.latency > setup.latency:
        problems.append(f"it allows a latency of {setup.latency:g} s, not {info.latency:g} s")
    shared = len(info.inputs) > len(info.states) and bool(controller.drives)
    for name, assumed, real in zip(info.inputs, setup.actuators, info.actuators, strict=True):
        if replace(assumed, safe=None) != replace(real, safe=None):
            problems.append(f"it assumes {assumed} for {name}, and the rig has {real}")
        elif shared and assumed.safe_output != real.safe_output:
            off = f"{assumed.safe_output:g}, and the rig's safe value is {real.safe_output:g}"
            problems.append(f"it takes {name} to be off at {off}")
    if board:  # a controller from a log may have no gauges, which a board refuses in its own words
        for name, promised, gauge in zip(measured, setup.gauges, info.gauges, strict=False):
            if not _same_codes(promised, gauge):
                problems.append(_OTHER_CODES.format(name))
    # With an empty range, nothing is claimed of how far an output goes.
    farthest = controller.excursion * controller.region.any()
    ends = zip(setup.setpoint - farthest, setup.setpoint + farthest, strict=True)
    for name, promised, sensor, (low, high) in zip(
        info.states, setup.sensors, info.sensors, ends, strict=True
    ):
        if sensor.radius > promised.radius * (1 + 1e-9):
            problems.append(
                f"it needs {name} to within {promised.radius:.4g}, not {sensor.radius:.4g}"
            )
        elif sensor.span[0] > low or sensor.span[1] < high:
            problems.append(f"the sensor on {name} saturates inside [{low:.4g}, {high:.4g}]")
        elif board and not _same_codes(promised, sensor):
            problems.append(_OTHER_CODES.format(name))
    return problems


def _same_codes(one: Sensor, other: Sensor) -> bool:
    return replace(one, error=0.0) == replace(other, error=0.0)  # type: ignore[type-var]
