"""Logs as one evenly spaced series of readings and commands, for models over history."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import LARGEST, Array
from qddc_hil.data.logs.log import JITTER, Log, check_periods, period_of
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.errors import InputError

# Rows whose intervals are all within this share of the period are taken as evenly spaced.
_EVEN = 0.25
# A gap of up to this many periods is bridged by a straight line, where that is allowed.
_BRIDGED = 5
# A lone reading of a disturbance is wild from this many times the span of the others.
_WILD = 5.0


@dataclass(frozen=True, eq=False)
class Series:
    """At sample s the outputs read ``y[s]``, and the command ``u[s]`` is given. NaN marks a gap.

    ``stretch`` numbers the parts of the series that may each have had another constant load.
    ``dt`` is the period in seconds, if it is known. ``measured`` has a column for each of the
    ``disturbances``.
    """

    y: Array
    u: Array
    stretch: NDArray[np.intp]
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    dt: float | None
    measured: Array
    disturbances: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.y)

    @classmethod
    def of(cls, logs: Sequence[Log], *, late: bool, bridge: bool) -> Series:
        """Join ``logs``, each as a stretch of its own.

        With ``late``, a command is given one sample before it acts. With ``bridge``, uneven rows
        and short gaps are interpolated; without it, they break the series.
        """
        dt, first = common_period(logs), logs[0]
        tables, stretches = [], []
        for index, log in enumerate(logs):
            for y, u in _pieces(log, dt or 1.0, bridge):
                piece = np.hstack([y, u])
                if late:  # a disturbance is not commanded, so it keeps its time
                    piece = np.hstack([y[:-1], u[1:, : first.driven], u[:-1, first.driven :]])
                tables.append(np.vstack([piece, np.full(piece.shape[1], np.nan)]))
                stretches.append(np.full(len(piece) + 1, index))
        if not tables:
            raise InputError("the log has no two usable rows in a row")
        y, u, measured = np.split(
            np.vstack(tables), np.cumsum([len(first.states), first.driven]), 1
        )
        names = first.states, first.inputs[: first.driven]
        return cls(y, u, np.concatenate(stretches), *names, dt, measured, first.disturbances)

    @property
    def causes(self) -> Array:
        """The inputs, and after them the disturbances."""
        return np.hstack([self.u, self.measured])

    @property
    def split(self) -> bool:
        """Whether two inputs serve one output, each for its own direction."""
        return (len(self.outputs), len(self.inputs)) == (1, 2)

    def joined(self) -> Series:
        """Return the series with one input for each output: of two, the first less the second."""
        if not self.split:
            return self
        off = np.clip(0.0, np.nanmin(self.u, axis=0), np.nanmax(self.u, axis=0))
        u = np.abs(self.u - off) / (np.nanmax(np.abs(self.u - off), axis=0) + 1e-300)
        return replace(self, u=u[:, :1] - u[:, 1:], inputs=(" − ".join(self.inputs),))

    def with_disturbances(self, kept: Sequence[int]) -> Series:
        """Return the series with only the disturbances at these places."""
        names = tuple(self.disturbances[place] for place in kept)
        return replace(self, measured=self.measured[:, list(kept)], disturbances=names)

    @property
    def logged(self) -> Array:
        """The least and the greatest reading of each output."""
        return np.column_stack([np.nanmin(self.y, axis=0), np.nanmax(self.y, axis=0)])

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The frequencies per sample, and each input's power at them. Gaps are closed up."""
        u = self.u[np.isfinite(self.u).all(axis=1)]
        tapered = (u - u.mean(axis=0)) * np.hanning(len(u))[:, None]
        power = np.abs(np.fft.rfft(tapered, axis=0)) ** 2
        return np.asarray(np.fft.rfftfreq(len(u)), np.float64), power


def readings_of(log: Log | Transitions) -> Array:
    """Return the middle of each reading, and NaN where it is missing or saturated."""
    bounded = np.isfinite(log.lo) & np.isfinite(log.hi)
    return np.where(bounded, log.lo, np.nan) / 2 + np.where(bounded, log.hi, np.nan) / 2


def digest_of(logs: Sequence[Log]) -> str:
    """Return a SHA-256 of the readings and inputs alone, whatever files they came from."""
    digest = hashlib.sha256()
    for log in logs:
        for array in (log.lo, log.hi, log.u):
            values = np.nan_to_num(array + 0.0, nan=LARGEST).astype("<f8")
            digest.update(f"{array.shape}".encode() + values.tobytes())
    return f"sha256:{digest.hexdigest()}"


def common_period(logs: Sequence[Log]) -> float | None:
    """Return the sample period of ``logs``, which must be of one rig. None if none shows it."""
    first, periods = logs[0], []
    for log in logs:
        if (log.states, log.inputs, log.driven) != (first.states, first.inputs, first.driven):
            raise InputError("the logs must have the same outputs and inputs, in the same order")
        if log.dt is not None or log.time is not None:
            periods.append(log.dt or period_of(np.diff(np.asarray(log.time))))
    check_periods("logs", periods)
    return periods[0] if periods else None


def _pieces(log: Log, dt: float, bridge: bool) -> Iterator[tuple[Array, Array]]:
    """Yield the readings and inputs of each unbroken part, one row per period."""
    y, u = readings_of(log), log.u
    if bridge and log.disturbances:
        u = np.column_stack([u[:, : log.driven], *map(_held, u[:, log.driven :].T)])
    time = np.arange(len(log)) * 1.0 if log.time is None else log.time / dt
    usable = np.isfinite(time) & np.isfinite(u).all(axis=1) & np.isfinite(y).all(axis=1)
    # A saturated reading is not missing: the output was beyond any line that would bridge it.
    saturated = np.cumsum(np.isinf(log.lo).any(axis=1) | np.isinf(log.hi).any(axis=1))
    rows = np.flatnonzero(usable)
    steps = np.diff(time[rows])
    if bridge:
        broken = (steps <= 0) | (steps > _BRIDGED) | (np.diff(saturated[rows]) > 0)
    else:
        broken = (np.abs(steps - 1) > JITTER) | (np.diff(rows) > 1)
    for part in np.split(rows, np.flatnonzero(broken) + 1):
        if len(part) < 2:
            continue
        at = time[part] - time[part[0]]
        if (np.abs(np.diff(at) - 1) < _EVEN).all():
            yield y[part], u[part]
            continue
        grid = np.arange(math.floor(at[-1] + _EVEN) + 1.0)
        # An input acts until the next row, so its mean over a period comes from its integral.
        held = np.diff(np.r_[at, at[-1] + 2])[:, None] * u[part]
        integral = np.vstack([0 * held[0], np.cumsum(held, axis=0)])
        means = _along(np.r_[grid, grid[-1] + 1], np.r_[at, at[-1] + 2], integral)
        yield _along(grid, at, y[part]), np.diff(means, axis=0)


def _held(values: Array) -> Array:
    """Fill a disturbance that is logged less often than the rest, or has a lone wild value, with
    its last reading. A gap of over twice the usual one stays.
    """
    rows = np.flatnonzero(np.isfinite(values))
    if len(rows) < 3:
        return values
    known = values[rows]
    calm = np.median([known[:-2], known[1:-1], known[2:]], axis=0)
    if np.ptp(calm):
        rows = rows[np.abs(known - np.median(calm)) <= _WILD * np.ptp(calm)]
    every = np.arange(len(values))
    last = rows[np.maximum(np.searchsorted(rows, every, "right") - 1, 0)]
    fresh = (last <= every) & (every - last <= 2 * np.median(np.diff(rows)))
    return np.where(fresh, values[last], np.nan)


def _along(grid: Array, at: Array, values: Array) -> Array:
    return np.column_stack([np.interp(grid, at, column) for column in values.T])


def earlier(values: Array, lag: int) -> Array:
    """Return ``values`` as they were ``lag`` control steps before, and NaN past either end."""
    moved, kept = np.full(values.shape, np.nan), max(len(values) - abs(lag), 0)
    if lag >= 0:
        moved[len(values) - kept :] = values[:kept]
    else:
        moved[:kept] = values[len(values) - kept :]
    return moved
