"""The loop that a controller is certified for: its hardware, its timing and its target."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import LARGEST, Array, checked_flag, per_channel, rising_pairs
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import RoundedSensor, Sensor
from qddc_hil.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """What the loop is made of and should do, in the user's units.

    A single sensor, actuator or number serves all channels.

    Parameters
    ----------
    sensors : sequence of Sensor
        One per state. By default those that took the data, or exact ones.
    actuators : sequence of Actuator
        One per input. By default unlimited, with endless levels.
    setpoint, operating_input : array_like, shapes (n,) and (m,), optional
        The equilibrium x*, u* to hold. NaN or None leaves an entry to be found from the data.
    operating_range : array_like, shape (n,), optional
        The region must cover every state within this distance of the setpoint.
    state_limits : array_like, shape (n, 2), optional
        One (low, high) per state. The region stays within them.
    delay : bool, optional
        True if a command acts one step after its sample. By default, as in the data.
    latency : float
        Seconds from sampling to actuation that the sensors' ``error`` allows for.
    probe : array_like, shape (m,)
        The largest probing signal that may be added to Kx.
    gauges : sequence of Sensor
        For ``tune``: the sensor of each measured disturbance, if a board is to read them.

    Raises
    ------
    InputError
        If ``delay`` is not a flag. The rest is checked when the setup is used.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> setup = qddc.Setup(actuators=[qddc.Actuator(-2, 2)], operating_range=1.0)
    >>> controller = qddc.synthesize(([[1.1]], [[1.0]]), rho=0.8, setup=setup)
    >>> bool(controller.region[0] >= 1.0)
    True
    """

    sensors: Sequence[Sensor] = ()
    actuators: Sequence[Actuator] = ()
    setpoint: ArrayLike | None = None
    operating_input: ArrayLike | None = None
    operating_range: ArrayLike | None = None
    state_limits: ArrayLike | None = None
    delay: bool | None = None
    latency: float = 0.0
    probe: ArrayLike = 0.0
    gauges: Sequence[Sensor] = ()

    def __post_init__(self) -> None:
        if self.delay is not None:
            checked_flag("delay", self.delay)

    def sized(self, n: int, m: int) -> SizedSetup:
        """Return this setup checked, with one value per channel."""
        if not 0 <= self.latency < math.inf:
            raise InputError(f"latency must be finite and not negative; got {self.latency}")
        for name, channels, count in (
            ("sensors", self.sensors, n),
            ("actuators", self.actuators, m),
        ):
            if len(channels) not in (0, 1, count):
                raise InputError(f"give one of {name} or {count}, not {len(channels)}")
        sensors = tuple(self.sensors) or (RoundedSensor(),)
        actuators = tuple(self.actuators) or (Actuator(),)
        limits = (-np.inf, np.inf) if self.state_limits is None else self.state_limits
        span = 0.0 if self.operating_range is None else self.operating_range
        sized = SizedSetup(
            sensors=sensors * (n // len(sensors)),
            actuators=actuators * (m // len(actuators)),
            setpoint=_partly_given("setpoint", self.setpoint, n),
            operating_input=_partly_given("operating_input", self.operating_input, m),
            operating_range=per_channel("operating_range", span, n, nonnegative=True),
            state_limits=rising_pairs("state_limits", limits, n),
            delay=bool(self.delay),
            latency=float(self.latency),
            probe=per_channel("probe", self.probe, m, nonnegative=True),
            gauges=tuple(self.gauges),
        )
        names = ("setpoint", "operating_input", "operating_range", "state_limits", "probe")
        values = {name: getattr(sized, name) for name in names}
        values["an input's limit"] = np.array([(each.low, each.high) for each in actuators])
        for name, value in values.items():
            if (np.isfinite(value) & (np.abs(value) > LARGEST)).any():
                raise InputError(f"{name} must not exceed {LARGEST:g} in size")
        return sized

    def like(self, sensors: Sequence[Sensor], delay: bool) -> Setup:
        """Return this setup with the data's sensors and delay wherever it names none."""
        return replace(
            self, sensors=self.sensors or sensors, delay=delay if self.delay is None else self.delay
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SizedSetup(Setup):
    """A setup with one checked value per channel."""

    sensors: tuple[Sensor, ...]
    actuators: tuple[Actuator, ...]
    setpoint: Array
    operating_input: Array
    operating_range: Array
    state_limits: Array
    delay: bool
    probe: Array


def limits_of(setup: SizedSetup) -> Array:
    """Return each output's (low, high): its limits, or its sensor's ends if those come first."""
    spans = np.array([sensor.span for sensor in setup.sensors])
    low, high = np.stack([spans, setup.state_limits]).transpose(2, 0, 1)
    return np.column_stack([low.max(axis=0), high.min(axis=0)])


def overridden(stored: SizedSetup, changes: Setup) -> Setup:
    """Return ``stored`` with whatever ``changes`` names. A sized setup names everything."""
    if isinstance(changes, SizedSetup):
        return changes
    setpoint, operating_input = changes.setpoint, changes.operating_input
    if setpoint is None:
        setpoint = stored.setpoint
    # Another setpoint needs another input to hold it, which is then worked out from the data.
    moved = (_partly_given("setpoint", setpoint, len(stored.setpoint)) != stored.setpoint).any()
    if operating_input is None and not moved:
        operating_input = stored.operating_input
    span, limits = changes.operating_range, changes.state_limits
    return Setup(
        sensors=changes.sensors or stored.sensors,
        actuators=changes.actuators or stored.actuators,
        setpoint=setpoint,
        operating_input=operating_input,
        operating_range=stored.operating_range if span is None else span,
        state_limits=stored.state_limits if limits is None else limits,
        delay=stored.delay if changes.delay is None else changes.delay,
        # The stored latency is allowed for in the stored sensors' error, and in no others.
        latency=changes.latency if changes.sensors or changes.latency else stored.latency,
        probe=changes.probe if np.any(changes.probe) else stored.probe,
        gauges=changes.gauges or stored.gauges,
    )


def _partly_given(name: str, value: ArrayLike | None, count: int) -> Array:
    return per_channel(name, np.nan if value is None else value, count, allow_nan=True)
