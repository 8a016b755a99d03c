"""A rig's channels as a device sees them: codes and microseconds."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.board.ladder import coded_sensors
from qddc_hil.controllers.board.tracking import for_a_board
from qddc_hil.controllers.controller import Controller
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.protocol import MAX_FIELD, MOST_TRACKED, Identity, encode
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import DeviceError, InputError
from qddc_hil.firmware.sketch import drives_of

MICROSECONDS = 1_000_000


class Channels:
    """The calibration in ``info``. Raises ``InputError`` if no device could have it.

    The sensors of its ``outputs`` are followed by those of its disturbances. A law with integral
    action has this many ``drives``, or there can be none.
    """

    def __init__(self, info: RigInfo) -> None:
        self.outputs, info = len(info.sensors), info.as_wired()
        self.drives = drives_of(self.outputs, len(info.actuators))
        for name, sensor in zip(info.states, info.sensors, strict=True):
            if not isinstance(sensor, UniformSensor):
                raise InputError(f"a device reports codes: give sensor {name} a range and bits")
        for name, actuator in zip(info.inputs, info.actuators, strict=True):
            if actuator.bits is None:
                raise InputError(f"a device takes codes: give input {name} both limits and bits")
        period = info.dt * MICROSECONDS
        if period > MAX_FIELD or not math.isclose(period, round(period), rel_tol=1e-9):
            raise InputError(
                f"a device's dt is a whole number of microseconds, under 4295 s; got {info.dt}"
            )
        self.info = info
        self.period = round(period)
        self.sensors = tuple(s for s in info.sensors if isinstance(s, UniformSensor))
        self.sensor_bits = tuple(sensor.bits for sensor in self.sensors)
        self.input_bits = tuple(actuator.bits or 0 for actuator in info.actuators)
        self.safe_codes = tuple(a.code(a.safe_output) for a in info.actuators)
        self.input_tops = tuple((1 << bits) - 1 for bits in self.input_bits)
        self._tops = (*(sensor.top for sensor in self.sensors), *self.input_tops)

    def check(self, device: Identity, where: str) -> None:
        """Refuse a device that is not the one described."""
        problems = [
            f"its {what} are {list(found)}, but the rig's are {list(wanted)}"
            for what, found, wanted in (
                ("sensors' bits", device.sensor_bits, self.sensor_bits),
                ("inputs' bits", device.input_bits, self.input_bits),
                ("built-in safe codes", device.safe_codes, self.safe_codes),
            )
            if found != wanted
        ]
        latency = device.latency / MICROSECONDS
        if latency > self.info.latency:
            problems.append(
                f"it actuates {latency:g} s after it samples, but the rig's latency allows "
                f"{self.info.latency:g} s"
            )
        if device.period > self.period:
            problems.append(
                f"its shortest period is {device.period / MICROSECONDS:g} s, but dt is "
                f"{self.info.dt:g} s"
            )
        # Eight-digit numbers for the run and the host, and a tick of any size.
        longest = max(
            len(encode("C", 10**7, MAX_FIELD, *self.input_tops)),
            len(encode("O", 10**7, 10**7, self.period, 10**4, *self.safe_codes)),
        )
        if longest > device.line:
            problems.append(f"it takes lines of {device.line} bytes, but we need {longest}")
        if problems:
            raise DeviceError(
                f"the device '{device.name}' on {where} is not this rig: {'; '.join(problems)}"
            )

    def check_tracking(self) -> None:
        """Refuse channels on which no device runs a law with integral action."""
        info = self.info
        with for_a_board():
            coded_sensors(info.states, info.sensors, info.inputs, info.actuators)
            if not self.drives or len(info.actuators) > MOST_TRACKED:
                raise InputError(
                    f"a board's law with integral action takes up to {MOST_TRACKED} inputs, and "
                    "one output for each, or for two"
                )

    def check_law(self, controller: Controller) -> None:
        """Refuse a law whose codes or timing would mean something else on this rig."""
        setup, dt = controller.setup, controller.assumptions.sample_period
        theirs, ours = (
            [(c.low, c.high, c.bits) for c in channels if isinstance(c, UniformSensor | Actuator)]
            for channels in (
                (*setup.sensors, *setup.actuators),
                (*self.sensors[: self.outputs], *self.info.actuators),
            )
        )
        if theirs != ours:
            raise InputError(
                "a board's law works on codes, so the controller must be certified with this "
                "rig's own ranges and bits, for every sensor and input"
            )
        if dt is not None and not math.isclose(dt, self.info.dt, rel_tol=1e-6):
            raise InputError(f"the controller is for dt = {dt:g} s, not {self.info.dt:g} s")

    def limit_codes(self, state_limits: ArrayLike | None) -> list[tuple[int, int, int]]:
        """Return (sensor, low, high) for each limited state.

        A code trips if its whole bin lies past the limit. So does a saturated code, on a side
        that has a limit, since its state may be anywhere beyond.
        """
        if state_limits is None:
            return []
        limits = checked("state_limits", state_limits, (self.outputs, 2), allow_inf=True)
        if (limits[:, 0] >= limits[:, 1]).any():
            raise InputError("each of state_limits must be a rising pair (low, high)")
        codes = []
        for index, (sensor, pair) in enumerate(zip(self.sensors, limits, strict=False)):
            if np.isfinite(pair).any():
                ends = np.where(
                    np.isfinite(pair), sensor.code(pair).clip(1, sensor.top - 1), sensor.code(pair)
                )
                codes.append((index, int(ends.min()), int(ends.max())))
        return codes

    def fits(self, codes: Sequence[int]) -> bool:
        """Whether ``codes`` begin with one possible code per sensor, then one per input."""
        return len(codes) >= len(self._tops) and all(map(int.__le__, codes, self._tops))

    def intervals(self, codes: Sequence[int]) -> tuple[Array, Array]:
        """Return the states' intervals, given the sensors' codes."""
        pairs = [sensor.interval(code) for sensor, code in zip(self.sensors, codes, strict=True)]
        lo, hi = np.array(pairs).T
        return lo, hi

    def input_codes(self, u: ArrayLike) -> list[int]:
        """Return the codes nearest ``u``."""
        commands = checked("u", np.ravel(u), (len(self.input_bits),)).tolist()
        return [a.code(c) for a, c in zip(self.info.actuators, commands, strict=True)]

    def inputs(self, codes: Sequence[int]) -> Array:
        """Return the inputs that ``codes`` apply."""
        return np.array(
            [a.value(c) for a, c in zip(self.info.actuators, codes, strict=True)], float
        )
