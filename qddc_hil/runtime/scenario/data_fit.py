"""Whether data, or a model, describe the rig of a scenario."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from qddc_hil.arrays import channel_names
from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.series import common_period
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.plants.model import Model
from qddc_hil.data.reading.readers import LogFiles
from qddc_hil.errors import InputError
from qddc_hil.firmware.wiring.speed import LAG
from qddc_hil.options import option
from qddc_hil.runtime.deployment import SAME_PERIOD
from qddc_hil.runtime.scenario.scenario import Scenario


def fitted(source: Transitions | Model, scenario: Scenario) -> Transitions | Model:
    """Return ``source`` with the scenario's period, or raise ``InputError`` if it has another.

    A scenario's sensors, limits and noise go by position and hold for one period, so the channels
    must be the scenario's too.
    """
    _check_channels(source, scenario)
    stride = 1 if isinstance(source, Model) else source.reading.get("stride", 1)
    if source.dt is None:
        if stride != 1:
            raise InputError(
                f"the scenario has a period of {scenario.dt:g} s, and the data do not show whether "
                f"{stride} samples take that long. Give their sample period with {option('dt')}"
            )
        return replace(source, dt=scenario.dt)
    if math.isclose(source.dt, scenario.dt, rel_tol=SAME_PERIOD):
        return source
    if isinstance(source, Model):
        subject, remedy = "the model has", f"Sample the model at {scenario.dt:g} s"
    else:
        subject, remedy = "the data have", "Collect data with this scenario"
        samples = scenario.dt / (source.dt / stride)
        if math.isfinite(samples) and math.isclose(samples, round(samples), rel_tol=SAME_PERIOD):
            remedy = f"Read a log of these samples with {option('stride', round(samples))}"
    raise InputError(
        f"the scenario has a period of {scenario.dt:g} s, but {subject} {source.dt:g} s. {remedy}, "
        f"or set dt = {source.dt:g} in the scenario, with a noise bound and priors for that period"
    )


def with_sensor_lags(files: LogFiles, scenario: Scenario) -> LogFiles:
    """Return ``files`` with the lags that the scenario's sensors have, and the logs may lack.

    Only a log that states the scenario's own sensor is known to have the lag of an encoder's speed.
    """
    _check_channels(files.logs[0], scenario)
    lags, notes = [], []
    for j, (each, sensor) in enumerate(zip(scenario.sensed, scenario.setup().sensors, strict=True)):
        own = all(log.sensors[j : j + 1] == (sensor,) for log in files.logs)
        lags.append(0.0 if own or each.speed_encoder is None else LAG)
        if lags[-1]:
            notes.append(
                f"the encoder reads {each.name} half a period late. The log may lack that lag, so "
                "the proof covers each plant both with and without it added"
            )
    if not notes:
        return files
    return replace(files, reading=files.reading | {"lag": lags}, notes=(*files.notes, *notes))


def fitted_logs(logs: Sequence[Log], scenario: Scenario) -> tuple[Log, ...]:
    """Return ``logs`` with the scenario's period, or raise ``InputError`` if they have another."""
    period = common_period(logs)
    _check_channels(logs[0], scenario)
    if period is not None and not math.isclose(period, scenario.dt, rel_tol=SAME_PERIOD):
        raise InputError(
            f"the scenario has a period of {scenario.dt:g} s, but the log has {period:g} s: set "
            f"dt = {period:g} in the scenario"
        )
    return tuple(replace(log, dt=log.dt or scenario.dt) for log in logs)


def _check_channels(source: Transitions | Log | Model, scenario: Scenario) -> None:
    info = scenario.rig_info()
    if isinstance(source, Model):
        n, m = source.B.shape
        states, inputs = channel_names("states", (), "x", n), channel_names("inputs", (), "u", m)
    else:
        states, inputs = source.states, source.inputs
    measured = source.disturbances if isinstance(source, Log) else ()
    for kind, prefix, ours, theirs in (
        ("states", "x", states, info.states),
        ("inputs", "u", inputs[: len(inputs) - len(measured)], info.inputs),
        ("disturbances", "d", measured, info.disturbances),
    ):
        if ours in (theirs, channel_names(kind, (), prefix, len(theirs))):
            continue
        if isinstance(source, Model) or len(ours) != len(theirs):
            remedy = "They must describe the same rig"
        elif set(ours) == set(theirs):
            remedy = "Put them in the same order"
        else:
            remedy = "Give them the same names, in the same order"
        subject = "the model has" if isinstance(source, Model) else "the data have"
        raise InputError(
            f"the scenario's {kind} are {', '.join(theirs) or 'none'}, but {subject} "
            f"{', '.join(ours) or 'none'}. {remedy}"
        )
