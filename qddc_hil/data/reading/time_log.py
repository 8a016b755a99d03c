"""A log beside the lines of its file: the span that is used, the rest before it, and its clock."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array, per_channel
from qddc_hil.data.logs.log import Log, gaps_in, period_of
from qddc_hil.data.reading.options import Reading, with_infinities
from qddc_hil.data.reading.plain_log import Samples
from qddc_hil.data.tables.table import Table
from qddc_hil.errors import InputError
from qddc_hil.options import option

# A row this near the end of a span, as a share of the period, is at that end.
_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class TimeLog:
    """Row k of ``log`` is the ``place`` numbered ``lines[k]``.

    If ``counted``, the log's time is a count that only shows the gaps, and ``dt`` is the period
    in seconds, where the user gave it.
    """

    log: Log
    lines: NDArray[np.intp]
    place: str
    counted: bool = False
    dt: float | None = None
    notes: tuple[str, ...] = ()

    def chosen(self, reading: Reading, rest: int) -> TimeLog:
        """Apply the options ``span`` and ``before``. The time before lasts ``rest`` rows."""
        found = self
        if "span" in reading:
            spans = with_infinities("span", reading["span"])
            if "before" in reading and spans.min() > 0:
                raise InputError(
                    f"{option('before')} tells of the log's start, "
                    f"which {option('span')} leaves out"
                )
            found = found._within(spans)
        if "before" in reading:
            driven = len(self.log.inputs) - len(reading.get("disturbances", self.log.disturbances))
            inputs = per_channel("before", reading["before"], driven)
            found = found._after_rest(np.r_[inputs, found.log.u[0, driven:]], rest)
        return found

    def in_seconds(self) -> TimeLog:
        """Return it with time in seconds and a period, or with neither and NaN at each gap."""
        log = self.log
        if len(log) < 2:
            raise InputError(f"one step takes 2 rows, but the log has {len(log)}")
        time, period = self._clock()
        if not self.counted:
            if log.time is None and log.dt is None:
                return self
            return replace(self, log=replace(log, time=time, dt=period))
        if self.dt is not None:
            seconds = (time - np.nanmin(time)) / period * self.dt
            return replace(self, log=replace(log, time=seconds, dt=self.dt), counted=False)
        after = np.flatnonzero(gaps_in(np.diff(time), period)) + 1
        lo, hi, u = (np.insert(each, after, np.nan, axis=0) for each in (log.lo, log.hi, log.u))
        lines = np.insert(self.lines, after, self.lines[after - 1])
        log = replace(log, lo=lo, hi=hi, u=u, time=None)
        return replace(self, log=log, lines=lines, counted=False)

    def split(self, first_lines: NDArray[np.intp]) -> list[TimeLog]:
        """Return the logs that begin at ``first_lines``, but for any that has no step left."""
        if not len(first_lines):
            return [self]
        parts = []
        for rows in np.split(np.arange(len(self.log)), np.searchsorted(self.lines, first_lines)):
            if len(rows) > 1:
                time = None if self.log.time is None else self.log.time[rows]
                parts.append(self._of_rows(rows, self.log.u[rows], time))
        return parts

    def _clock(self) -> tuple[Array, float]:
        """Return each row's time and the period, in seconds or as a count."""
        log = self.log
        if log.time is None:
            period = log.dt or 1.0
            return period * np.arange(len(log), dtype=np.float64), period
        return log.time, log.dt or period_of(np.diff(log.time))

    def _within(self, spans: Array) -> TimeLog:
        untimed = self.log.time is None and self.log.dt is None
        if untimed or (self.counted and self.dt is None):
            raise InputError(
                f"{option('span')} is in seconds, and the log's period is unknown; "
                f"give {option('dt')}"
            )
        time, period = self._clock()
        seconds_per_unit = self.dt / period if self.counted and self.dt else 1.0
        elapsed = (time - time[np.argmax(~np.isnan(time))]) * seconds_per_unit
        slack = _ROUNDING * period * seconds_per_unit
        known = np.flatnonzero(~np.isnan(elapsed))
        for row in known[1:][np.diff(elapsed[known]) < -period * seconds_per_unit][:1]:
            raise InputError(
                f"time runs backwards at {self.place} {self.lines[row]}, so {option('span')} could "
                "mean either part; split the file there"
            )
        keep = np.zeros(len(time), dtype=bool)
        for start, end in spans.tolist():
            inside = (elapsed >= start - slack) & (elapsed <= end + slack)
            if inside.sum() < 2:
                raise InputError(
                    f"the span from {start:g} s to {end:g} s holds no step; the log runs from "
                    f"0 s to {np.nanmax(elapsed):g} s"
                )
            keep |= inside
        # The rows that are left out leave a gap in time, so nothing joins the spans.
        note = f"{option('span')} keeps {keep.sum()} of the log's {len(keep)} rows"
        return self._of_rows(np.flatnonzero(keep), self.log.u[keep], time[keep], note)

    def _after_rest(self, inputs: Array, count: int) -> TimeLog:
        log = self.log
        time, period = self._clock()
        if not len(log) or not np.isfinite([*log.lo[0], *log.hi[0], time[0]]).all():
            raise InputError(
                f"{option('before')} takes the plant to rest at its first readings, but the first "
                "row has a missing or saturated value"
            )
        rows = np.concatenate([np.zeros(count, dtype=np.intp), np.arange(len(log))])
        u = log.u[rows]
        u[:count] = inputs
        time = np.concatenate([time[0] - period * np.arange(count, 0, -1), time])
        stamps = None if log.time is None else time
        held = ", ".join(f"{name} at {at:g}" for name, at in zip(log.inputs, inputs, strict=True))
        note = f"before the log, the plant is taken to rest at its first readings, with {held}"
        return self._of_rows(rows, u, stamps, note)

    def _of_rows(
        self, rows: NDArray[np.intp], u: Array, time: Array | None, *notes: str
    ) -> TimeLog:
        log = replace(self.log, lo=self.log.lo[rows], hi=self.log.hi[rows], u=u, time=time)
        return replace(self, log=log, lines=self.lines[rows], notes=(*self.notes, *notes))


def from_plain(readings: Samples, reading: Reading) -> TimeLog:
    """Return the log of plain ``readings``, with the sensors that ``reading`` describes."""
    log = Log.from_readings(
        readings.x,
        readings.u,
        resolution=reading.get("resolution", 0.0),
        saturation=with_infinities("saturation", reading.get("saturation", [None, None])),
        time=readings.time,
        dt=reading.get("dt") if readings.in_seconds else None,
        states=readings.states,
        inputs=readings.inputs,
    )
    notes = []
    if "resolution" not in reading:
        steps = ",".join(f"{_smallest_step(column):.3g}" for column in readings.x.T)
        notes.append(
            "no resolution was given, so every reading is taken as exact, and only the noise "
            f"bound covers its error. The readings move in steps as small as {steps}"
        )
    counted = not readings.in_seconds
    return TimeLog(log, readings.lines, readings.place, counted, reading.get("dt"), tuple(notes))


def from_stored(content: Table | Log, reading: Reading) -> TimeLog:
    """Return a log that states its own intervals: a ``Log``, or a file of ours."""
    if isinstance(content, Log):
        return TimeLog(content, np.arange(1, len(content) + 1), "row")
    fields = dict(content.heading.channels)
    n = len(fields["states"])
    numbers = content.numbers([content.need(name)[0] for name in content.heading.columns])
    time = content.numbers(found)[:, 0] if (found := content.find("time")) else None
    if "dt" in reading:
        fields["dt"] = reading["dt"]
    log = Log(numbers[:, :n], numbers[:, n : 2 * n], numbers[:, 2 * n :], time, **fields)
    return TimeLog(log, content.lines, content.place)


def _smallest_step(readings: Array) -> float:
    steps = np.diff(np.unique(readings[~np.isnan(readings)]))
    return float(steps.min()) if len(steps) else 0.0
