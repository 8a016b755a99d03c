"""The codes in which the guard sees a loop's readings and inputs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.board.ladder import CODE_BITS, TOP_CODE
from qddc_hil.controllers.controller import Controller
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import RoundedSensor, Sensor, UniformSensor

# A sensor with no codes is followed for at least this many logged spans around its setpoint.
_SPANS = 16
# An input has at most this many bits, so that its sum over a long block keeps its precision.
INPUT_BITS = 10


class Scale(NamedTuple):
    """The code c, from 0 to ``top``, stands for ``zero`` + c·``unit``.

    A scale that is the guard's own, and not the sensor's, ``slides`` if the output leaves it.
    """

    zero: float
    unit: float
    top: int
    slides: bool = False

    def code(self, value: float) -> int:
        """Return the nearest code. An infinite value gives an outer one."""
        return math.floor(min(max((value - self.zero) / self.unit + 0.5, 0), self.top))

    def value(self, code: float) -> float:
        return self.zero + code * self.unit

    def around(self, value: float) -> Scale:
        """Return the scale moved by whole codes, so that ``value`` is in its middle."""
        return self._replace(zero=(math.floor(value / self.unit + 0.5) - self.top // 2) * self.unit)


def logged_spans(controller: Controller) -> Array:
    """Return how far each output went in the log, or else may go by the certificate."""
    logged = controller.assumptions.logged
    return np.asarray(2 * controller.excursion if logged is None else np.ptp(logged, axis=1))


def scales_of(controller: Controller) -> tuple[list[Scale], list[Scale]]:
    """Return the scale of each output, and that of each of the law's drives."""
    setup, spans = controller.core.setup, logged_spans(controller)
    outputs = zip(setup.sensors, setup.setpoint.tolist(), spans.tolist(), strict=True)
    return [_of_sensor(*each) for each in outputs], list(map(_of_actuator, setup.actuators))


def _of_sensor(sensor: Sensor, setpoint: float, span: float) -> Scale:
    if isinstance(sensor, UniformSensor) and sensor.bits <= CODE_BITS:
        return Scale(sensor.low + sensor.step / 2, sensor.step, sensor.top)
    rounding = sensor.resolution if isinstance(sensor, RoundedSensor) else 0.0
    unit = max(rounding, _SPANS * span / TOP_CODE)
    return Scale(0.0, unit, TOP_CODE, slides=True).around(setpoint)


def dropped_bits(actuator: Actuator) -> int:
    """Return how many low bits of an actuator's code the guard leaves out."""
    return max((actuator.bits or 0) - INPUT_BITS, 0)


def _of_actuator(actuator: Actuator) -> Scale:
    if actuator.bits is None:
        top = (1 << INPUT_BITS) - 1
        return Scale(actuator.low, (actuator.high - actuator.low) / top, top)
    merged = 1 << dropped_bits(actuator)
    zero = actuator.low + actuator.step * (merged - 1) / 2
    return Scale(zero, actuator.step * merged, (1 << actuator.bits) // merged - 1)
