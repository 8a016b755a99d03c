"""Logs made ready for models over history, and the plant sets that they give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import LARGEST, Array, per_channel
from qddc_hil.data.channels.sensors import RoundedSensor, Sensor
from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.series import Series, common_period, digest_of
from qddc_hil.data.plants.assumptions import Assumptions, Premises, Structure
from qddc_hil.errors import InputError, Refusal
from qddc_hil.options import option
from qddc_hil.synthesis.history.cleaning import cleaned
from qddc_hil.synthesis.history.estimated_set import Estimate, blur_of, estimated_set
from qddc_hil.synthesis.history.rough import rough_stretches, without_rows
from qddc_hil.synthesis.history.stated_set import stated_set
from qddc_hil.synthesis.history.windows import Windows
from qddc_hil.synthesis.kernel.response.history_set import HistorySet
from qddc_hil.synthesis.plants.stops import flat_tops, stop_notes, stops_of, without_stops

MENDED = "bad readings set aside"


@dataclass(frozen=True, eq=False)
class HistoryModel:
    """The ``sets`` that a gain must be proven on: its own structure's, and then any check's.

    ``estimate`` is the fit behind the first, unless everything was stated.
    """

    sets: tuple[HistorySet, ...]
    estimate: Estimate | None


@dataclass(frozen=True, eq=False)
class Evidence:
    """``logs`` as one ``series``. ``glitches`` holds each log's rows whose readings were mended,
    ``rough`` its stretches of wild readings as rows (first, last), and ``stops`` the pair
    (low, high) at which each output was seen to be stopped. ``kept`` are the logs without all that.
    With ``sides``, a signed input may be found to have a gain for each.
    """

    logs: tuple[Log, ...]
    kept: tuple[Log, ...]
    premises: Premises
    sensors: tuple[Sensor, ...]
    series: Series
    glitches: tuple[NDArray[np.intp], ...]
    rough: tuple[NDArray[np.intp], ...]
    stops: Array
    delay: bool
    reading: Mapping[str, Any]
    sides: bool = False

    @classmethod
    def of(
        cls,
        logs: Sequence[Log],
        premises: Premises,
        delay: bool | None,
        reading: Mapping[str, Any],
        version: int = 3,
    ) -> Evidence:
        """Prepare ``logs``, which were read with the options ``reading``.

        With ``delay`` the loop's commands act one sample late; None means as they did in the logs.
        With stated orders and a stated bound nothing is mended or bridged, since that would be an
        assumption of ours. A controller of ``version`` 2 was proven with no rough stretch and no
        flat top set aside, and is proven again so.
        """
        first = logs[0]
        common_period(logs)
        stated = not premises.estimated and premises.orders is not None
        _check_channels(first, stated)
        # Our own logs hold what acted. Any other holds its commands, so a delay is in its data.
        in_data = bool(reading.get("delay")) and not first.delay
        delay = (first.delay or in_data) if delay is None else delay
        if in_data and not delay:
            raise InputError("the log's commands acted late, so the loop's must act late too")
        channels = zip(*(log.sensors or _exact(log) for log in logs), strict=True)
        sensors = tuple(max(used, key=lambda sensor: sensor.radius) for used in channels)
        if stated and np.any(reading.get("lag", 0)):
            raise InputError(
                "the rig's sensor lags in a way that this log may lack, as an encoder's speed does "
                "by half a period, and stated orders and noise leave no room for that. Leave one "
                "of them out, or tune from a run of the scenario itself"
            )
        stops, kept = np.tile([-np.inf, np.inf], (len(sensors), 1)), list(logs)
        glitches = [np.zeros(0, np.intp)] * len(logs)
        rough = [np.zeros((0, 2), np.intp)] * len(logs)
        if not stated:
            stops = stops_of(logs)
            if version > 2:
                stops = np.where(np.isinf(stops), flat_tops(logs), stops)
                rough = [rough_stretches(without_stops(log, stops)) for log in logs]
            for index, log in enumerate(logs):
                usable = without_rows(without_stops(log, stops), rough[index])
                kept[index], glitches[index] = cleaned(usable, keen=version > 2)
        series = Series.of(kept, late=delay and not in_data, bridge=not stated)
        if np.nanmax(np.abs(np.hstack([series.y, series.causes]))) > LARGEST:
            raise InputError(f"the log holds a value past the limit of {LARGEST:g}")
        found = tuple(glitches), tuple(rough), stops
        return cls(tuple(logs), tuple(kept), premises, sensors, series, *found, delay, reading)

    @property
    def stated(self) -> bool:
        """Whether the user gave both the orders and the noise bound."""
        return not self.premises.estimated and self.premises.orders is not None

    @property
    def duty(self) -> bool:
        """Whether the inputs are said to be duty cycles, whose effect is in proportion to them."""
        return bool(self.reading.get("duty"))

    @property
    def lags(self) -> Array:
        """The samples by which each of the loop's sensors may lag behind that of the logs."""
        return per_channel("lag", self.reading.get("lag", 0.0), len(self.sensors))

    def model(self, structure: Structure) -> HistoryModel:
        """Return the sets for ``structure``, or raise ``Refusal``."""
        windows = Windows(self.series, structure.stride, every_phase=structure.stated)
        noise = None
        if not self.premises.estimated:
            count = len(self.sensors)
            noise = per_channel("noise", self.premises.noise, count, nonnegative=True)
        radius = np.array([sensor.radius for sensor in self.sensors])
        if noise is not None and structure.stated:
            return HistoryModel((stated_set(windows, structure, noise, radius),), None)
        fits = [estimated_set(windows, each) for each in (structure, structure.larger)]
        blurs = [blur_of(fit.plants, radius) for fit in fits]
        if noise is None:
            # A moving log averages its rounding away. A loop at rest need not.
            bounds = [
                np.maximum(fit.plants.noise, blur) for fit, blur in zip(fits, blurs, strict=True)
            ]
        else:
            bounds = [noise + blur for blur in blurs]
            largest = np.nanmax(np.abs(fits[0].residuals), axis=(0, 1))
            for each in zip(self.series.outputs, noise, largest, bounds[0], strict=True):
                check_bound(*each)
        sets = (replace(fit.plants, noise=bound) for fit, bound in zip(fits, bounds, strict=True))
        return HistoryModel(tuple(sets), fits[0])

    def assumptions(self, model: HistoryModel) -> Assumptions:
        """Return what a certificate on ``model`` rests on."""
        own, estimate, notes = model.sets[0], model.estimate, []
        if estimate is not None and estimate.aside.any():
            share = estimate.aside.sum() / np.isfinite(estimate.residuals[..., 0]).sum()
            notes.append(
                f"{share:.1%} of the windows miss by far more than the rest, and are set aside"
            )
        exceedance = estimate.exceedance if estimate else None
        return self.resting_on(own.structure, own.noise, exceedance, notes)

    def resting_on(
        self, structure: Structure, noise: Array, exceedance: float | None, notes: Sequence[str]
    ) -> Assumptions:
        """Return the assumptions of a law with this ``structure``, and this estimated noise."""
        series, estimated = self.series, self.premises.estimated
        own = stop_notes(series.outputs, self.stops)
        if mended := sum(map(len, self.glitches)):
            own.append(f"{MENDED}: {mended}")
        return Assumptions(
            states=series.outputs,
            inputs=series.inputs,
            noise=noise if estimated else per_channel("noise", self.premises.noise, len(noise)),
            digest=digest_of(self.logs),
            samples=sum(map(len, self.logs)),
            noise_estimated=estimated,
            offset=True,
            dt=series.dt and series.dt * structure.stride,
            reading=self.reading,
            notes=(*own, *notes),
            logged=series.logged,
            exceedance=exceedance if estimated else None,
            structure=structure,
        )


def _check_channels(log: Log, stated: bool) -> None:
    outputs, inputs = log.states, log.inputs[: log.driven]
    if len(inputs) != len(outputs) and (len(outputs), len(inputs)) != (1, 2):
        raise InputError(
            "integral action takes one input for each output, or two for a single one, as in "
            f"heating and cooling. The outputs are {', '.join(outputs)} while the inputs are "
            f"{', '.join(inputs)}. Name the outputs that have a setpoint, and the inputs that you "
            f"drive. A column that is only measured goes into {option('disturbances')}"
        )
    if stated and len(log.inputs) != len(outputs):
        raise InputError(
            "stated orders and noise take one input for each output, and no disturbance. Leave "
            f"{option('noise')} out, so that a model is fitted"
        )


def check_bound(output: str, noise: float, largest: float, allowed: float) -> None:
    """Refuse a stated bound, which with rounding has ``allowed`` far less than a fit leaves."""
    # A fit's largest residual is seldom half as large again as the true plant's.
    if largest > 1.5 * allowed:
        raise Refusal(
            "contradictory",
            f"the noise bound {noise:g} is too small for {output}: the best fit misses by up to "
            f"{largest:.3g}. State a larger one, or leave it out.",
        )


def _exact(log: Log) -> tuple[Sensor, ...]:
    """Return sensors as fine as the widest interval of each reading."""
    widths = np.where(np.isfinite(log.hi - log.lo), log.hi - log.lo, 0.0).max(axis=0)
    return tuple(map(RoundedSensor, widths.tolist()))


def as_logs(source: Any) -> tuple[Log, ...]:
    """Return the logs in a ``Log``, a list of them, or files that were read."""
    logs = getattr(source, "logs", source)
    logs = tuple(logs) if isinstance(logs, list | tuple) else (logs,)
    if not logs or not all(isinstance(log, Log) for log in logs):
        raise InputError(
            "a model over history needs a time log, as a Log or a list of them; transitions and "
            "known plants do not hold the past"
        )
    return logs
