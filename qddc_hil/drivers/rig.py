"""The interface behind which every simulated or real rig sits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from qddc_hil.arrays import Array, assign, channel_names, checked_flag, per_channel
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import Sensor
from qddc_hil.errors import DeviceError, InputError

if TYPE_CHECKING:
    from qddc_hil.controllers.controller import Controller

_NO_TRACKING = 'this rig cannot run a law with integral action itself: use loop = "host"'
NEW_FIRMWARE = (
    "flash the new firmware, which `qddc export SCENARIO --firmware BOARD` writes, or run the law "
    'on the host, with loop = "host"'
)
_NOTHING = np.zeros(0)


@dataclass(frozen=True, kw_only=True)
class RigInfo:
    """A rig's channels and timing.

    Parameters
    ----------
    dt : float
        The sample period in seconds.
    sensors, actuators : tuple of Sensor, and of Actuator
        One per state and one per input.
    states, inputs : tuple of str
        The channels' names; by default x1… and u1….
    delay : bool
        Whether a command acts from the tick after the sample that it answers.
    latency : float
        Seconds from sampling to actuation within a tick. The sensors' ``error`` must cover how far
        the states move in it.
    realtime : bool
        Whether the rig's clock runs on while the host thinks.
    gauges, disturbances : tuple of Sensor, and of str
        The sensor and the name of each disturbance that the rig measures; by default d1….

    Raises
    ------
    InputError
        If ``dt`` is not positive, or there is no sensor or no actuator.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> sensor, actuator = qddc.UniformSensor(-4, 4, bits=12), qddc.Actuator(-2, 2, bits=10)
    >>> info = qddc.RigInfo(dt=0.1, sensors=(sensor,), actuators=(actuator,))
    >>> info.states, info.inputs
    (('x1',), ('u1',))
    """

    dt: float
    sensors: tuple[Sensor, ...]
    actuators: tuple[Actuator, ...]
    states: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    delay: bool = False
    latency: float = 0.0
    realtime: bool = True
    gauges: tuple[Sensor, ...] = ()
    disturbances: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < self.dt < float("inf"):
            raise InputError(f"dt must be a positive number of seconds; got {self.dt}")
        if not self.sensors or not self.actuators:
            raise InputError("a rig needs at least one sensor and one actuator")
        assign(
            self,
            delay=checked_flag("delay", self.delay),
            sensors=tuple(self.sensors),
            actuators=tuple(self.actuators),
            states=channel_names("states", self.states, "x", len(self.sensors)),
            inputs=channel_names("inputs", self.inputs, "u", len(self.actuators)),
            gauges=tuple(self.gauges),
            disturbances=channel_names("disturbances", self.disturbances, "d", len(self.gauges)),
        )

    def as_wired(self) -> RigInfo:
        """Return the rig as a device has it, with the disturbances as further states."""
        sensed = {"sensors": self.sensors + self.gauges, "states": self.states + self.disturbances}
        return replace(self, **sensed, gauges=(), disturbances=()) if self.gauges else self  # type: ignore[arg-type]

    def parted(self, lo: Array, hi: Array) -> tuple[Array, Array, Array | None]:
        """Return the states' intervals and the disturbances' values, from such a device's readings.

        A disturbance may well rest at an end of its sensor, so a saturated one counts as there.
        """
        if not self.gauges:
            return lo, hi, None
        count, ends = len(self.sensors), np.array([gauge.span for gauge in self.gauges]).T
        return lo[:count], hi[:count], ((lo[count:] + hi[count:]) / 2).clip(*ends)

    def measured_in(self, sample: Sample) -> Array:
        """Return the value of each disturbance in ``sample``, or NaN where it has none."""
        if not self.gauges:
            return _NOTHING
        given = np.nan if sample.measured is None else sample.measured
        return per_channel("a sample's measured", given, len(self.gauges), allow_nan=True)


class Progress(NamedTuple):
    """Where a board's law with integral action stands at a sample.

    ``phase`` counts the samples since its latest control step, and is its stride at its first
    sample. ``setpoint`` is the one that the board holds. ``memory`` answers ``BoardRig.recall``.
    ``pushed`` has each drive's sum of pushes in the law's own numbers, and ``drives`` their codes
    if they are not the inputs.
    """

    phase: int
    setpoint: Array
    memory: tuple[int, ...] = ()
    pushed: tuple[int, ...] = ()
    drives: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False, slots=True)
class Sample:
    """One tick: each state lies in [lo, hi], which is unbounded on a saturated side.

    Parameters
    ----------
    tick : int
        Rises by one each period, and by more wherever samples were lost or the device restarted.
    lo, hi : ndarray, shape (n,)
        In the states' units.
    applied : ndarray, shape (m,), optional
        The input that acts from this tick to the next, where the rig has fixed it already: always
        with a delay or a law on the board, and otherwise None.
    fault : str
        Why that input is not what the host or the law asked for; empty when it is.
    law : int
        The number of the board's law that chose it, or 0.
    progress : tuple, optional
        Where that law has integral action: its ``phase`` and its ``setpoint``.
    late : bool
        The period before it was not clean, so ``tick`` has risen by one more than truly passed.
    measured : ndarray, shape (disturbances,), optional
        The value of each disturbance that the rig measures.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> sample = qddc.Sample(0, *qddc.RoundedSensor(0.5).read([1.1]))
    >>> sample.lo.tolist(), sample.hi.tolist()
    ([0.75], [1.25])
    """

    tick: int
    lo: Array
    hi: Array
    applied: Array | None = None
    fault: str = ""
    law: int = 0
    progress: Progress | None = None
    late: bool = False
    measured: Array | None = None


class Rig(ABC):
    """Sensors and actuators on one clock. Set ``info``, and implement ``read`` and ``write``.

    Use it in a ``with`` block: leaving the block, however that happens, makes the outputs safe.
    A failure of the device or its link raises ``DeviceError``.

    Attributes
    ----------
    info : RigInfo
        The channels and the timing.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> sensor, actuator = qddc.UniformSensor(-4, 4, bits=12), qddc.Actuator(-2, 2, bits=10)
    >>> class Still(qddc.Rig):
    ...     info = qddc.RigInfo(dt=0.1, sensors=(sensor,), actuators=(actuator,))
    ...     tick = -1
    ...
    ...     def read(self):
    ...         self.tick += 1
    ...         return qddc.Sample(self.tick, *sensor.read([0.0]))
    ...
    ...     def write(self, u):
    ...         return [actuator.apply(u[0])]
    >>> with Still() as rig:
    ...     rig.read().tick
    0
    """

    info: RigInfo

    @abstractmethod
    def read(self) -> Sample:
        """Wait for the next tick and return its sample.

        Returns
        -------
        Sample
            Bounds on the n states, in their own units.

        Raises
        ------
        DeviceError
            If the device or its link has failed.
        """

    @abstractmethod
    def write(self, u: Array) -> Array:
        """Answer the latest sample with ``u``; return it as clamped and rounded by the rig.

        Parameters
        ----------
        u : ndarray, shape (m,)
            In the inputs' units.

        Returns
        -------
        ndarray, shape (m,)

        Raises
        ------
        DeviceError
            If the device or its link has failed.
        """

    def open(self) -> None:  # noqa: B027
        """Connect. If this fails it leaves nothing open, so that a retry can work."""

    def close(self) -> None:  # noqa: B027
        """Disconnect."""

    def preload(self, u: Array) -> None:  # noqa: B027
        """With a delay, make ``u`` act from the first tick, if the rig can and has not begun."""

    def safe(self) -> None:
        """Put every actuator at its safe output. A later ``write`` resumes control."""
        self.write(np.array([actuator.safe_output for actuator in self.info.actuators]))

    def health(self) -> Mapping[str, float]:
        """Return the link's counters, such as lost and damaged frames."""
        return {}

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *exception: object) -> None:
        first = exception[1] if exception else None
        try:
            try:
                self.safe()
            finally:
                self.close()
        except DeviceError as later:
            # The first failure is the cause. Ctrl-C is none, and must not hide this one.
            if not isinstance(first, Exception):
                raise
            first.add_note(f"Closing the rig failed too: {later}")


class BoardRig(Rig):
    """A rig that can run the law itself, with no delay, while the host reads and monitors."""

    @abstractmethod
    def stage(self, controller: Controller) -> int:
        """Begin uploading a law and return its number. Later reads carry the upload forward."""

    @abstractmethod
    def staged(self) -> bool:
        """Return whether the board holds and has checked the law last given to ``stage``."""

    @abstractmethod
    def activate(self) -> None:
        """Swap to the staged law between two ticks; ``Sample.law`` shows when.

        ``write`` or ``safe`` takes the outputs back from the law. A law with integral action takes
        over the memory of the running one; the first of them needs ``start``.
        """

    def check_law(self, controller: Controller) -> None:
        """Raise the ``InputError`` that ``stage`` would, with no effect on the board."""
        if controller.tracks:
            self.check_tracking()

    def check_tracking(self) -> None:
        """Raise ``InputError`` if the board can run no law with integral action at all."""
        raise InputError(_NO_TRACKING)

    @property
    def has_drives(self) -> bool:
        """Whether its law with integral action can undo an input's shape, and takes a ``push``."""
        return False

    def start(self, u: Array, setpoint: Array) -> None:
        """Activate a staged law with integral action, with no history, from the input ``u``."""
        raise InputError(_NO_TRACKING)

    def aim(self, setpoint: Array) -> None:
        """Send that law a new setpoint; ``Sample.progress`` shows when it holds it."""
        raise InputError(_NO_TRACKING)

    def push(self, pushes: Array) -> None:
        """Add these to that law's next control step, or to a later one if the link is slow."""
        raise InputError(f"this rig's law cannot feed forward: {NEW_FIRMWARE}")

    def recall(self) -> None:
        """Ask that law for the part of its memory that its samples do not show."""
        raise InputError(_NO_TRACKING)
