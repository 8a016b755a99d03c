"""Excite a rig along one continuous trajectory, and log what it did."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qddc_hil.arrays import Array, checked, per_channel, rising_pairs
from qddc_hil.data.channels.quantizer import densities, sector
from qddc_hil.data.logs.log import Log
from qddc_hil.drivers.rig import Rig, RigInfo, Sample
from qddc_hil.errors import DeviceError, InputError, QddcError
from qddc_hil.runtime.experiment.silence import Silence

MAX_STEPS = 1_000_000

# A collection stops when this share of the latest ticks did not get their commands.
_MISSED_SHARE = 0.75
_WATCHED_TICKS = 40  # enough of them that chance losses cannot reach the share
# One stall of the host cannot reach it: by default, a device queues half a second of samples at
# most.
_WATCHED_SECONDS = 2.0
_FEWEST_MISSED = 5  # in however short a collection


@dataclass(frozen=True, eq=False, kw_only=True)
class Excitation:
    """The input u = input + g_ρ(gain·(x − center) + e), for ``steps`` ticks.

    A single number serves all channels.

    Parameters
    ----------
    steps : int
        The number of excited ticks.
    amplitude : array_like, shape (m,)
        In the inputs' units. Each entry of e has a random sign, and between half and all of the
        size whose level is still within this.
    rho : array_like, shape (m,)
        The quantizer's density.
    hold : int
        Ticks between two draws of e.
    input : array_like, shape (m,), optional
        The operating input. By default the middle of the actuator's limits, or zero.
    gain : array_like, shape (m, n) or (m, n + m), optional
        A starting gain that keeps an unstable plant near ``center``. The wider one also feeds back
        the pending input of a rig with a delay.
    center : array_like, shape (n,)
        In the states' units.
    limits : array_like, shape (n, 2)
        One (low, high) per state. A reading that may lie outside them stops the collection.
    settle : int
        Further ticks with e = 0, in which the plant comes to rest.
    budget : array_like, shape (m,), optional
        The seconds at full input that each input may spend while no sensor answers. By default up
        to 120, and 3 for a drive that pushes both ways and is sampled at 100 Hz.

    Raises
    ------
    InputError
        If a count is out of range. The rest is checked against the rig.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> qddc.Excitation(steps=200, amplitude=0.5, settle=20).ticks
    220
    """

    steps: int
    amplitude: ArrayLike
    rho: ArrayLike = 0.8
    hold: int = 1
    input: ArrayLike | None = None
    gain: ArrayLike | None = None
    center: ArrayLike = 0.0
    limits: ArrayLike = (-math.inf, math.inf)
    settle: int = 0
    budget: ArrayLike | None = None

    def __post_init__(self) -> None:
        for name, least in (("steps", 1), ("hold", 1), ("settle", 0)):
            count = getattr(self, name)
            if not isinstance(count, int | np.integer) or not least <= count <= MAX_STEPS:
                raise InputError(f"{name} must be a whole number from {least} to {MAX_STEPS:,}")

    @property
    def ticks(self) -> int:
        """The number of samples that a whole collection takes."""
        return self.steps + self.settle


class LimitReached(QddcError):
    """A state limit or a silent sensor stopped a collection. The rig is safe; ``log`` has the data.

    Parameters
    ----------
    message : str
        Which state passed which limit, and when.
    log : Log
        The samples up to that one.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> sensor, actuator = qddc.UniformSensor(-4, 4, bits=12), qddc.Actuator(-2, 2, bits=10)
    >>> info = qddc.RigInfo(dt=0.1, sensors=(sensor,), actuators=(actuator,))
    >>> with qddc.SimulatedRig(qddc.LinearPlant([[0.5]], [[1.0]], start=2.0), info) as rig:
    ...     try:
    ...         qddc.collect(rig, qddc.Excitation(steps=50, amplitude=0.5, limits=(-1, 1)))
    ...     except qddc.LimitReached as stop:
    ...         print(len(stop.log))
    1
    """

    def __init__(self, message: str, log: Log) -> None:
        super().__init__(message, log)
        self.log = log

    def __str__(self) -> str:
        return str(self.args[0])


_KEEP_INSIDE = "A smaller amplitude, a shorter hold or a better starting gain would keep it inside."
_LATE = (
    "the device marks its ticks as late. Its work takes longer than its period allows, as with a "
    "slow ADC, so use a longer dt"
)


class CommandWatch:
    """Notices that the excitation is not reaching the plant, which makes its data useless."""

    def __init__(self, dt: float, steps: int) -> None:
        self._window = min(steps, max(_WATCHED_TICKS, math.ceil(_WATCHED_SECONDS / dt)))
        self._limit = max(_FEWEST_MISSED, math.ceil(_MISSED_SHARE * self._window))
        self._count = 0
        self._faults: deque[tuple[int, str]] = deque()  # in the window, each with its count

    def see(self, sample: Sample) -> None:
        self._count += 1
        if not (sample.fault or sample.late):
            return
        self._faults.append((self._count, sample.fault or _LATE))
        while self._faults[0][0] <= self._count - self._window:
            self._faults.popleft()
        if len(self._faults) >= self._limit:
            fullest = max((fault for _, fault in self._faults), key=len)
            when = " on time" if fullest == _LATE else ""
            raise DeviceError(
                f"the collection stopped, since {len(self._faults)} of the last "
                f"{min(self._count, self._window)} commands did not act{when}: {fullest}"
            )

    def reset(self) -> None:
        self._count = 0
        self._faults.clear()


class Exciter:
    """An excitation as a policy: call it with each sample to get that tick's command.

    The call raises ``DeviceError`` once most of the exciting commands fail to act.
    """

    def __init__(self, info: RigInfo, excitation: Excitation, seed: int) -> None:
        n, m = len(info.sensors), len(info.actuators)
        rho = densities(excitation.rho, m)
        amplitude = per_channel("amplitude", excitation.amplitude, m, nonnegative=True)
        self._info = info
        self._low, self._high = rising_pairs("limits", excitation.limits, n).T
        self._center = per_channel("center", excitation.center, n)
        self._input = _operating_input(info, excitation.input)
        self._gain, self._pending_gain = _split_gain(excitation.gain, n, m)
        self._channels = [
            (actuator, actuator.quantizer(density, u), u)
            for actuator, density, u in zip(
                info.actuators, rho.tolist(), self._input.tolist(), strict=True
            )
        ]
        # g(z) ≤ (1 + δ)z, so no level of e exceeds the amplitude.
        self._largest = amplitude / (1 + sector(rho))
        self._hold = excitation.hold
        self._rng = np.random.default_rng([seed, 3])
        self._signal = np.zeros(m)
        self._excited = 0
        self._watch = CommandWatch(info.dt, int(excitation.steps))
        self._silence = Silence(info, excitation.budget, self._input, self._high - self._low)

    def __call__(self, sample: Sample, excite: bool = True) -> Array:
        """Return the command. Without ``excite``, the starting gain alone holds the plant."""
        # A saturated reading has no middle: its finite end is the nearest the state can be.
        lo = np.where(np.isfinite(sample.lo), sample.lo, sample.hi)
        hi = np.where(np.isfinite(sample.hi), sample.hi, lo)
        away = np.nan_to_num((lo + hi) / 2 - self._center, posinf=0.0, neginf=0.0)
        z = self._gain @ away
        if sample.applied is not None:
            z += self._pending_gain @ (sample.applied - self._input)
        if excite:
            self._watch.see(sample)
            if self._excited % self._hold == 0:
                draw = self._rng.uniform(-0.5, 0.5, len(z))
                self._signal = (draw + np.copysign(0.5, draw)) * self._largest
            self._excited += 1
            z += self._signal
        else:
            self._watch.reset()
        channels = zip(self._channels, z.tolist(), strict=True)
        command = [actuator.apply(u + g.one(entry)) for (actuator, g, u), entry in channels]
        self._silence.see(away.tolist(), command, excite)
        return np.array(command)

    def breach(self, sample: Sample) -> str:
        """Say why the rig must go safe at this sample, and what to do; empty if it need not."""
        if passed := limit_passed(self._info, sample, self._low, self._high):
            return f"{passed}. {_KEEP_INSIDE}"
        return self._silence.complaint


def limit_passed(info: RigInfo, sample: Sample, low: Array, high: Array) -> str:
    """Say which reading may be outside its limits; empty if none."""
    outside = (sample.lo < low) | (sample.hi > high)
    if not outside.any():
        return ""
    j = int(np.argmax(outside))
    return (
        f"{info.states[j]} read [{sample.lo[j]:.6g}, {sample.hi[j]:.6g}], which is not "
        f"within its limits [{low[j]:g}, {high[j]:g}]"
    )


def acting_input(info: RigInfo, sample: Sample, written: Array) -> Array:
    """Return the input that acts from ``sample``, whose answer was ``written``."""
    if info.delay and sample.applied is None:
        raise InputError("a rig with a delay must say in each sample what it has applied")
    return written if sample.applied is None else sample.applied


class LogBuilder:
    """Gathers samples into a log. Pass its ``add`` as ``on_sample`` to keep data on any failure."""

    def __init__(self, info: RigInfo) -> None:
        self._info = info
        self._rows: list[Array] = []
        self._late: list[bool] = []

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, sample: Sample, acted: Array) -> None:
        """Add a sample, with the input that acts from it to the next tick."""
        measured = self._info.measured_in(sample)
        self._rows.append(np.concatenate([[sample.tick], sample.lo, sample.hi, acted, measured]))
        self._late.append(sample.late)

    def log(self) -> Log:
        """Return the samples so far. Lost ticks are gaps in time, which no transition crosses."""
        info, n = self._info, len(self._info.sensors)
        table = np.reshape(
            self._rows, (len(self), 1 + 2 * n + len(info.inputs + info.disturbances))
        )
        ticks, lo, hi, u = np.split(table, [1, 1 + n, 1 + 2 * n], axis=1)
        return log_of(info, ticks[:, 0], lo, hi, u, self._late)


def log_of(
    info: RigInfo, ticks: NDArray[Any], lo: Array, hi: Array, u: Array, late: ArrayLike = False
) -> Log:
    """Return samples as a log. Lost ticks are gaps in its time, which no transition crosses.

    A sample that is ``late`` keeps its true time, and an empty row before it does the same job.
    ``u`` has the disturbances after the inputs.
    """
    marks = np.broadcast_to(np.asarray(late, dtype=bool), ticks.shape)
    true, rows = ticks - np.cumsum(marks, dtype=np.float64), np.flatnonzero(marks[1:]) + 1
    lo, hi, u = (np.insert(each, rows, np.nan, axis=0) for each in (lo, hi, u))
    return Log(
        lo,
        hi,
        u,
        np.insert(true, rows, true[rows] - 0.5) * info.dt,
        sensors=info.sensors,
        dt=info.dt,
        delay=info.delay,
        states=info.states,
        inputs=info.inputs + info.disturbances,
        disturbances=info.disturbances,
    )


def collect(
    rig: Rig,
    excitation: Excitation,
    *,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
    on_sample: Callable[[Sample, Array], None] | None = None,
) -> Log:
    """Excite an open rig, and return its readings with the inputs that really acted.

    The last command stays in force, so that a caller can take over.

    Parameters
    ----------
    rig : Rig
        An open rig.
    excitation : Excitation
        The inputs to apply.
    seed : int
        Seeds those inputs.
    progress : callable, optional
        Called with the samples taken and their total.
    on_sample : callable, optional
        Called with each ``Sample`` and the input, shape (m,), that acts from it.

    Returns
    -------
    Log
        One row per tick.

    Raises
    ------
    LimitReached
        At a state limit, or when the budget is spent with no answer. The rig is made safe, and the
        error holds the log.
    DeviceError
        If the device fails. Commands that keep failing to act make the rig safe first.
    InputError
        If the excitation does not fit the rig.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> sensor, actuator = qddc.UniformSensor(-4, 4, bits=12), qddc.Actuator(-2, 2, bits=10)
    >>> info = qddc.RigInfo(dt=0.1, sensors=(sensor,), actuators=(actuator,))
    >>> with qddc.SimulatedRig(qddc.LinearPlant([[0.5]], [[1.0]]), info) as rig:
    ...     qddc.collect(rig, qddc.Excitation(steps=50, amplitude=0.5)).u.shape
    (50, 1)
    """
    exciter, builder = Exciter(rig.info, excitation, seed), LogBuilder(rig.info)
    for index in range(excitation.ticks):
        sample = rig.read()
        if breach := exciter.breach(sample):
            rig.safe()
            acted = np.full(len(rig.info.actuators), np.nan)
        else:
            try:
                command = exciter(sample, excite=index < excitation.steps)
            except DeviceError:
                with suppress(DeviceError):  # a device that cannot be told goes safe by itself
                    rig.safe()
                raise
            acted = acting_input(rig.info, sample, rig.write(command))
        builder.add(sample, acted)
        if on_sample:
            on_sample(sample, acted)
        if progress:
            progress(index + 1, excitation.ticks)
        if breach:
            raise LimitReached(
                f"collection stopped at sample {index + 1} of {excitation.ticks}: {breach}",
                builder.log(),
            )
    return builder.log()


def _operating_input(info: RigInfo, given: ArrayLike | None) -> Array:
    middles = [(a.low + a.high) / 2 if math.isfinite(a.high - a.low) else 0 for a in info.actuators]
    wanted = per_channel("input", middles if given is None else given, len(middles)).tolist()
    inputs = [actuator.apply(u) for actuator, u in zip(info.actuators, wanted, strict=True)]
    for name, actuator, u, asked in zip(info.inputs, info.actuators, inputs, wanted, strict=True):
        if actuator.headroom(u) <= 0:
            raise InputError(
                f"the excitation moves {name} both ways from {asked:g}, so that input must lie "
                f"strictly between the limits {actuator.low:g} and {actuator.high:g}"
            )
    return np.array(inputs, dtype=np.float64)


def _split_gain(given: ArrayLike | None, n: int, m: int) -> tuple[Array, Array]:
    """Return the gain on the states, and that on the pending inputs."""
    gain = np.zeros((m, n)) if given is None else np.atleast_2d(checked("gain", given))
    if gain.shape not in ((m, n), (m, n + m)):
        raise InputError(f"gain must have one row per input ({m}) and one column per state ({n})")
    return gain[:, :n], gain[:, n:] if gain.shape[1] > n else np.zeros((m, m))
