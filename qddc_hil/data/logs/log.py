"""A logged trajectory, and the transitions that it holds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qddc_hil.arrays import Array, assign, channel_names, checked, checked_flag, per_channel
from qddc_hil.data.channels.sensors import RoundedSensor, Sensor
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.display import Brief, channel_facts
from qddc_hil.errors import InputError
from qddc_hil.options import either, option

JITTER = 0.1
_DEFAULTS = {"stride": 1, "delay": False, "jitter": JITTER}

# An interval that is off by half a period is nearer to none or to two: it is a gap.
_GAP = 0.5
# A period that was read off time stamps is this close to another measure of it.
SAME_PERIOD = 0.02
_LISTED = 12
# An interval of this many periods has room for a row that was lost.
_ROOM = 1.75
_CROSS_A_GAP = "cross a gap, or time that repeats or runs backwards"
_INPUT_CHANGES = "have an input that changes within the stride"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Located(Transitions):
    """Transitions that know where they stand in their files.

    Sample k starts at the line or row ``numbers[k, 0]`` of ``sources[source[k]]``, and ends at
    ``numbers[k, 1]``. A table holds both on one line.
    ``rows`` are the same ends as rows of the log, where one line may stand for several rows.
    """

    sources: tuple[str, ...]
    source: NDArray[np.intp]
    numbers: NDArray[np.intp]
    rows: NDArray[np.intp] | None = None

    @property
    def positions(self) -> NDArray[np.intp]:
        """Where each sample starts and ends, on a scale that rises with time within its file."""
        return self.numbers if self.rows is None else self.rows

    def _title(self) -> str:
        return "Transitions"


def locate(data: Transitions, samples: NDArray[np.intp]) -> str:
    """Name a few ``samples``, counting from 1, and say where in their files they start."""
    chosen = np.unique(samples)

    def listed(numbers: NDArray[np.intp]) -> str:
        shown = ", ".join(map(str, numbers[:_LISTED].tolist()))
        if len(numbers) > _LISTED:
            shown += ", …"
        return f" {shown}" if len(numbers) == 1 else f"s {shown}"

    text = f"sample{listed(chosen + 1)}"
    if not isinstance(data, Located) or len(data.numbers) != len(data):
        return text
    places = [
        f"{name}{listed(data.numbers[here, 0])}"
        for index, name in enumerate(data.sources)
        if len(here := chosen[data.source[chosen] == index])
    ]
    return f"{text} (from {'; '.join(places)})" if places else text


@dataclass(frozen=True, eq=False, repr=False)
class Log(Brief):
    """One trajectory. At row k each state lies in [lo, hi], and ``u`` acts until row k + 1.

    Parameters
    ----------
    lo, hi : array_like, shape (rows, n)
        In the states' units, and infinite on a saturated side. NaN marks a missing value.
    u : array_like, shape (rows, m)
        In the inputs' units, or NaN.
    time : array_like, shape (rows,), optional
        In seconds. Without it, rows are one period apart.
    states, inputs : tuple of str
        The channels' names; by default x1… and u1….
    sensors : tuple of Sensor
        Those that took the readings, one per state.
    dt : float, optional
        The period in seconds; by default it is found from ``time``.
    delay : bool
        Records that the rig applies a command one step late, and that ``u`` is nevertheless what
        acted.
    disturbances : tuple of str
        Those of ``inputs`` that are only measured, and not driven. They are the last ones.

    Raises
    ------
    InputError
        If the shapes disagree, or ``lo`` is above ``hi``.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> qddc.Log([[0.0], [0.4]], [[0.1], [0.5]], [[1.0], [0.0]], dt=0.1)
    <Log: rows 2; states x1; inputs u1; period 0.1 s>
    """

    lo: Array
    hi: Array
    u: Array
    time: Array | None = None
    states: tuple[str, ...] = field(default=(), kw_only=True)
    inputs: tuple[str, ...] = field(default=(), kw_only=True)
    sensors: tuple[Sensor, ...] = field(default=(), kw_only=True)
    dt: float | None = field(default=None, kw_only=True)
    delay: bool = field(default=False, kw_only=True)
    disturbances: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        lo = checked("lo", self.lo, (None, None), allow_inf=True, allow_nan=True)
        hi = checked("hi", self.hi, lo.shape, allow_inf=True, allow_nan=True)
        u = checked("u", self.u, (len(lo), None), allow_nan=True)
        checked_flag("delay", self.delay)
        if len(self.sensors) not in (0, lo.shape[1]):
            raise InputError(f"give one sensor per state ({lo.shape[1]}), or none")
        if self.dt is not None and not 0 < self.dt < math.inf:
            raise InputError(f"dt must be a positive number of seconds; got {self.dt}")
        if (lo > hi).any():
            raise InputError(f"row {np.argwhere(lo > hi)[0, 0] + 1} has lo above hi")
        if self.time is not None:
            assign(self, time=checked("time", self.time, (len(lo),), allow_nan=True))
        states = channel_names("states", self.states, "x", lo.shape[1])
        inputs = channel_names("inputs", self.inputs, "u", u.shape[1])
        assign(self, lo=lo, hi=hi, u=u, states=states, inputs=inputs, sensors=tuple(self.sensors))
        assign(self, disturbances=tuple(self.disturbances))
        if self.disturbances and (not self.driven or inputs[self.driven :] != self.disturbances):
            raise InputError("a log's disturbances are the last of its inputs, and not all of them")

    @property
    def driven(self) -> int:
        """The number of inputs that are no disturbances."""
        return len(self.inputs) - len(self.disturbances)

    def with_disturbances(self, names: Sequence[str]) -> Log:
        """Return the log with the inputs of these ``names`` as its disturbances."""
        for name in set(names) - set(self.inputs):
            raise InputError(
                f"the disturbance {name!r} is not among the log's inputs, {', '.join(self.inputs)}"
            )
        inputs = (*(name for name in self.inputs if name not in names), *names)
        u = self.u[:, [self.inputs.index(name) for name in inputs]]
        return replace(self, u=u, inputs=inputs, disturbances=tuple(names))

    def _facts(self) -> dict[str, object]:
        return {"rows": len(self), **channel_facts(self)}

    def __len__(self) -> int:
        return len(self.lo)

    @classmethod
    def from_readings(
        cls,
        x: ArrayLike,
        u: ArrayLike,
        *,
        resolution: ArrayLike,
        saturation: ArrayLike | None = None,
        time: ArrayLike | None = None,
        states: Sequence[str] = (),
        inputs: Sequence[str] = (),
        dt: float | None = None,
    ) -> Log:
        """Return the log of readings ``x`` (rows × n), each within ``resolution``/2 of the truth.

        Parameters
        ----------
        x, u : array_like, shapes (rows, n) and (rows, m)
            Readings and inputs, in the user's units. One channel may be a flat list.
        resolution : float or array_like, shape (n,)
            The step between readings.
        saturation : array_like, shape (2,) or (n, 2), optional
            A reading at or beyond either end of (low, high) says only that the state is that far
            out.
        time, states, inputs, dt
            As in ``Log``.

        Returns
        -------
        Log

        Raises
        ------
        InputError
            If the shapes disagree.

        Examples
        --------
        >>> import qddc_hil as qddc
        >>> log = qddc.Log.from_readings([0.0, 0.5, 0.2], [1.0, 0.0, 0.0], resolution=0.1)
        >>> log.hi[0].tolist()
        [0.05]
        """
        readings, commands = _columns("x", x), _columns("u", u)
        n = readings.shape[1]
        steps = per_channel("resolution", resolution, n, nonnegative=True)
        ends = checked(
            "saturation", (-np.inf, np.inf) if saturation is None else saturation, allow_inf=True
        )
        if ends.shape not in ((2,), (1, 2), (n, 2)):
            raise InputError(f"saturation takes one pair (low, high), or one per state ({n})")
        channels = zip(steps.tolist(), np.broadcast_to(ends, (n, 2)).tolist(), strict=True)
        sensors = tuple(RoundedSensor(step, *pair) for step, pair in channels)
        lo, hi = np.empty((2, *readings.shape))
        for j, sensor in enumerate(sensors):
            lo[:, j], hi[:, j] = sensor.interval(readings[:, j])
        given: dict[str, Any] = {"time": time, "states": states, "inputs": inputs, "dt": dt}
        return cls(lo, hi, commands, sensors=sensors, **given)

    def transitions(
        self, stride: int = 1, delay: bool = False, jitter: float = JITTER
    ) -> Transitions:
        """Return every unbroken window of ``stride`` periods in which the input is constant.

        Parameters
        ----------
        stride : int
            Rows per control step.
        delay : bool
            A logged command acts one control step later, unless the log's own ``delay`` says that
            ``u`` is what acted.
        jitter : float
            A window whose length is off by more than this share, at most 0.5, is left out.

        Returns
        -------
        Transitions
            Its ``notes`` count all that was left out.

        Raises
        ------
        InputError
            If no window is usable.

        Examples
        --------
        >>> import qddc_hil as qddc
        >>> log = qddc.Log.from_readings([0.0, 0.5, 0.2], [1.0, 0.0, 0.0], resolution=0.1)
        >>> len(log.transitions())
        2
        """
        if isinstance(stride, bool) or not isinstance(stride, int | np.integer) or stride < 1:
            raise InputError(f"stride must be a whole number, at least 1; got {stride!r}")
        if not 0 <= jitter <= _GAP:
            raise InputError(f"jitter is a share of the period, from 0 to {_GAP}; got {jitter}")
        stride, delay = int(stride), checked_flag("delay", delay)
        lag = stride if delay and not self.delay else 0
        if len(self) <= stride + lag:
            raise InputError(
                f"one control step takes {stride + lag + 1} rows, but the log has {len(self)}"
            )
        start = np.arange(lag, len(self) - stride)
        end, command = start + stride, start - lag
        period, gaps, error = self._timing(start, end)
        unread = np.isnan(self.lo).any(axis=1) | np.isnan(self.hi).any(axis=1)
        unknown = np.isnan(self.u).any(axis=1)
        moved = (self.u[1:] != self.u[:-1]).any(axis=1)
        faults: dict[str, Any] = {
            _CROSS_A_GAP: _within(gaps, command, end),
            "have a missing cell": _within(unread, start, end + 1)
            | _within(unknown, command, command + stride),
            _INPUT_CHANGES: _within(moved, command, command + stride - 1),
            "start from a saturated reading": np.isinf(self.hi[start] - self.lo[start]).any(axis=1),
        }
        keep, losses = _usable(faults, error, jitter)
        notes = []
        if not keep.any() and stride > 1 and period is not None and self.time is not None:
            faults[_CROSS_A_GAP] = _loses_rows(self.time, period, command, end, jitter * stride)
            keep, losses = _usable(faults, error, jitter)
            notes.append(
                "every step holds an uneven interval, so those are used in which no row was lost "
                "and the whole step is within the jitter tolerance"
            )
        if not keep.any():
            advice = f". {_stride_advice()}" if faults[_INPUT_CHANGES].any() else ""
            raise InputError(
                f"none of the log's {len(keep)} steps is usable: {'; '.join(losses)}{advice}"
            )
        notes += self._lost_moves(command[keep], stride)
        if losses:
            notes.append(f"{keep.sum()} of {len(keep)} steps are used: {'; '.join(losses)}")
        given = {"stride": stride, "delay": delay, "jitter": jitter}
        reading = {key: value for key, value in given.items() if value != _DEFAULTS[key]}
        lo, hi = self.lo[start[keep]], self.hi[start[keep]]
        return Located(
            lo / 2 + hi / 2,
            self.u[command[keep]],
            self.lo[end[keep]],
            self.hi[end[keep]],
            radius=(hi - lo) / 2,
            states=self.states,
            inputs=self.inputs,
            dt=None if period is None else period * stride,
            sensors=self.sensors,
            delay=bool(delay or self.delay),
            reading=reading,
            notes=tuple(notes),
            sources=("row",),
            source=np.zeros(len(lo), dtype=np.intp),
            numbers=np.column_stack([start[keep], end[keep]]) + 1,
        )

    def _lost_moves(self, used: NDArray[np.intp], stride: int) -> list[str]:
        """Say which inputs move in the log, but not from one of the ``used`` rows to another."""
        notes = []
        for name, column in zip(self.inputs, self.u.T, strict=True):
            value = column[used[0]]
            if stride > 1 and (column[used] == value).all() and (abs(column - value) > 0).any():
                notes.append(
                    f"{name} moves in the log, but {value:g} is the only value that it keeps for "
                    f"a whole usable step of {stride} samples. {_stride_advice()}"
                )
        return notes

    def _timing(
        self, start: NDArray[np.intp], end: NDArray[np.intp]
    ) -> tuple[float | None, NDArray[np.bool_], Array]:
        """Return the period, which intervals are gaps, and each window's share of jitter."""
        if self.time is None:
            return self.dt, np.zeros(len(self) - 1, dtype=bool), np.zeros(len(start))
        intervals = np.diff(self.time)
        period = self.dt or period_of(intervals)
        gaps = gaps_in(intervals, period)
        lengths = (self.time[end] - self.time[start]) / (end - start)
        return period, gaps, np.abs(lengths / period - 1)


def combine(parts: Sequence[Transitions]) -> Transitions:
    """Return the samples of several logs of one plant as one set. Nothing joins them in time."""
    if not parts:
        raise InputError("there are no data to combine")
    first = parts[0]
    if len(parts) == 1:
        return first
    for part in parts:
        if (part.states, part.inputs) != (first.states, first.inputs):
            one, other = (
                f"states {', '.join(each.states)} and inputs {', '.join(each.inputs)}"
                for each in (first, part)
            )
            raise InputError(f"data with {one} cannot be combined with data with {other}")
    notes = [note for part in parts for note in part.notes]
    periods = [part.dt for part in parts if part.dt is not None]
    check_periods("data", periods)
    if len(periods) < len(parts) and len({part.reading.get("stride", 1) for part in parts}) > 1:
        raise InputError("data with different strides combine only if each has a known period")
    if periods and (len(periods) < len(parts) or max(periods) > min(periods) * (1 + 1e-4)):
        listed = ", ".join("unknown" if part.dt is None else f"{part.dt:g} s" for part in parts)
        notes.append(f"the periods of the data ({listed}) are all taken to be {periods[0]:g} s")
    channels = zip(*(part.sensors for part in parts if part.sensors), strict=True)
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("x", "u", "lo", "hi", "radius")
    }
    sources: list[str] = []
    source, numbers, rows = [], [], []
    for part in parts:
        if isinstance(part, Located):
            source += (part.source + len(sources)).tolist()
            numbers += part.numbers.tolist()
            rows += part.positions.tolist()
            sources += part.sources
    return Located(
        **arrays,
        states=first.states,
        inputs=first.inputs,
        dt=periods[0] if periods else None,
        sensors=tuple(max(used, key=lambda sensor: sensor.radius) for used in channels),
        delay=any(part.delay for part in parts),
        reading=first.reading,
        notes=tuple(dict.fromkeys(notes)),
        sources=tuple(sources),
        source=np.array(source, dtype=np.intp),
        numbers=np.array(numbers, dtype=np.intp).reshape(-1, 2),
        rows=np.array(rows, dtype=np.intp).reshape(-1, 2),
    )


def check_periods(sources: str, periods: Sequence[float]) -> None:
    """Refuse to combine "data" or "logs" whose ``periods`` differ."""
    if periods and max(periods) > min(periods) * (1 + SAME_PERIOD):
        raise InputError(
            f"the {sources} have different periods, {min(periods):g} s and {max(periods):g} s, so "
            "they describe different sampled plants and cannot be combined"
        )


def _stride_advice() -> str:
    tune = either(command="qddc tune", python="qddc.tune")
    return f"Give a shorter {option('stride')}, or use {tune}, which allows for a changing input"


def _usable(
    faults: dict[str, NDArray[np.bool_]], error: Array, jitter: float
) -> tuple[NDArray[np.bool_], list[str]]:
    """Return the windows that have no fault and keep time, and how many are lost to each cause."""
    keep, losses = np.ones(len(error), dtype=bool), []
    for fault, hit in faults.items():
        if (lost := hit & keep).any():
            losses.append(f"{lost.sum()} {fault}")
        keep &= ~hit
    if (late := keep & (error > jitter + 1e-6)).any():
        worst = f"up to {error[late].max():.0%}"
        losses.append(f"{late.sum()} have jitter past the tolerance of {jitter:.0%}, {worst}")
    return keep & ~late, losses


def _loses_rows(
    time: Array, period: float, first: NDArray[np.intp], end: NDArray[np.intp], slack: float
) -> NDArray[np.bool_]:
    """Return which windows may lack a row, in which the input could have been another.

    A row that is merely late loses none: its interval has no room for one, or later rows catch up.
    A window may be off by ``slack`` periods.
    """
    periods = np.diff(time) / period
    behind = np.abs((time[end] - time[first]) / period - (end - first))
    broken = _within(~(periods > 0), first, end)
    broken |= _within(periods >= _ROOM, first, end) & (behind >= _GAP)
    # With a delay, the command's own step must keep time too.
    return np.asarray(broken | (behind > slack + 1e-6))


def _columns(name: str, value: ArrayLike) -> Array:
    array = checked(name, value, allow_nan=True)
    return checked(name, array[:, None] if array.ndim == 1 else array, (None, None), allow_nan=True)


def _within(flags: ArrayLike, first: NDArray[np.intp], stop: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Return whether each slice ``flags[first:stop]`` holds a set flag."""
    counts = np.concatenate([[0], np.cumsum(flags)])
    return np.asarray(counts[stop] > counts[first])


def gaps_in(intervals: Array, period: float) -> NDArray[np.bool_]:
    """Return which ``intervals`` are not one period: too long, too short or unknown."""
    return ~(np.abs(intervals / period - 1) < _GAP)


def period_of(intervals: Array) -> float:
    """The mean of the intervals near the median, to six digits."""
    rising = np.sort(intervals[intervals > 0])
    if not len(rising) or len(rising) < (intervals <= 0).sum():
        if (intervals < 0).sum() > len(rising):
            raise InputError("time runs backwards: sort the log with its oldest row first")
        raise InputError(
            "most time stamps repeat or are missing, so the period is unknown. If the rows are "
            f"evenly spaced, leave the time out ({option('time', 'none')})"
        )
    median = rising[(len(rising) - 1) // 2]
    return float(f"{rising[np.abs(rising / median - 1) < _GAP].mean():.6g}")
