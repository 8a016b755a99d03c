"""The real Uno sketch in an emulated ATmega328P, with a plant on its ADC and PWM pins."""

from __future__ import annotations

import ctypes
from collections.abc import Mapping
from ctypes import c_char_p, c_int, c_int64, c_uint32, c_uint64, c_void_p
from dataclasses import dataclass, replace
from functools import cache
from typing import Self, cast

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import DeviceError
from qddc_hil.firmware.sketch import UNO, sketch_files
from qddc_hil.sim.plants import Plant
from qddc_hil.sim.uno_build import CHIPS, Image, build_shim, build_sketch

CLOCK = 16_000_000

# Why the shim stops running, as in uno_shim.c. From 0 up, the ADC begins on that channel.
_TIME_UP = -1
PINS = -2
_CRASHED = -4
SAMPLING = -5

_BUFFER = 4096
_EEPROM = 1024  # bytes; a Mega has more
_NOWHERE = 1 << 31


@dataclass(frozen=True)
class Usage:
    """Bytes of flash, of variables and of the stack at its deepest so far.

    ``law_cycles`` is the law's slowest step so far, without the interrupts that fell within it.
    """

    flash: int
    variables: int
    stack: int
    law_cycles: int


class Emulator:
    """A chip that runs only when asked to, and talks in bytes. A subclass wires ``plant`` to it."""

    def __init__(self, plant: Plant, info: RigInfo, image: Image, chip: str = "uno") -> None:
        self.plant, self._info = plant, info
        self._image, self._shim = image, _shim()
        mcu, law = CHIPS[chip].mcu, image.symbols.get("qddc_law_step", _NOWHERE)
        self._board: int | None = self._shim.uno_open(
            mcu.encode(), image.flash, len(image.flash), law
        )
        if not self._board:
            raise DeviceError(f"this libsimavr cannot emulate an {mcu}")
        self._buffer = ctypes.create_string_buffer(_BUFFER)
        self._until = 0
        self._alarm = 0  # the cycle at which to call _on_alarm, if any
        self._input = np.array([each.safe_output for each in info.actuators])
        self._impulse = np.zeros(len(info.actuators))  # the input's integral, up to _counted
        self._counted = 0

    @property
    def inputs(self) -> Array:
        """What the pins give now."""
        return self._input.copy()

    @property
    def outputs(self) -> list[int]:
        """The codes nearest what the pins give now."""
        return [a.code(u) for a, u in zip(self._info.actuators, self.inputs, strict=True)]

    def feed(self, data: bytes) -> None:
        """Send bytes to the board. They arrive at the baud rate."""
        self._shim.uno_feed(self._handle, data, len(data))

    def run(self, seconds: float) -> bytes:
        """Run the board and return what it sent."""
        shim, board, sent = self._shim, self._handle, b""
        self._until += round(seconds * CLOCK)
        while True:
            event = shim.uno_run(board, min(self._until, self._alarm or self._until))
            sent += ctypes.string_at(self._buffer, shim.uno_take(board, self._buffer))
            cycle = shim.uno_cycle(board)
            if event == _CRASHED:
                raise DeviceError("the emulated board crashed")
            if event != _TIME_UP:
                self._on_event(event, cycle)
            elif self._alarm and cycle >= self._alarm:
                self._alarm = 0
                self._on_alarm(cycle)
            else:
                return sent

    def peek(self, address: int) -> int:
        """Return a register, or a byte of RAM."""
        return int(self._shim.uno_peek(self._handle, address))

    @property
    def eeprom(self) -> memoryview:
        """The EEPROM, to read or to change until ``close``. The emulator writes it in no time."""
        address = self._shim.uno_eeprom(self._handle)
        return memoryview((ctypes.c_ubyte * _EEPROM).from_address(address)).cast("B")

    def reset(self) -> None:
        """Press the reset button. The plant is not disturbed."""
        self._shim.uno_reset(self._handle)

    def usage(self) -> Usage:
        """Return what the sketch has needed so far."""
        variables = self._image.variables
        stack = self._shim.uno_stack(self._handle, variables)
        cycles = self._shim.uno_longest_call(self._handle)
        return Usage(len(self._image.flash), variables, stack, cycles)

    def close(self) -> None:
        """Free the emulator."""
        if self._board:
            self._shim.uno_close(self._board)
        self._board = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def _handle(self) -> int:
        if not self._board:
            raise DeviceError("the emulated Uno is closed")
        return self._board

    def _on_event(self, event: int, cycle: int) -> None:
        """Hear of ``PINS``, of ``SAMPLING``, or of the ADC's beginning on that channel."""

    def _on_alarm(self, cycle: int) -> None:
        """Hear that the cycle in ``_alarm`` has come."""

    def _count(self, cycle: int) -> None:
        """Integrate the input up to ``cycle``, which may lie before a time that was foreseen."""
        self._impulse += self._input * (cycle - self._counted)
        self._counted = cycle

    def _set_level(self, channel: int, code: int) -> None:
        # simavr converts by ⌊mV·1023/5000⌋, where the chip has 1024.
        self._shim.uno_set_millivolts(self._handle, channel, -(-code * 5000 // 1023))


class EmulatedUno(Emulator):
    """An Uno with plain channels: voltages on A0, A1, …, and PWM on pins 9 and 10.

    The plant takes one step for each tick but the first, and rests between runs. A step's input
    is the mean of what the pins really gave since the last tick, so late or safe outputs count
    for as long as they lasted. Each sensor sees the state at its own conversion, interpolated
    within the step. While pin 8 is low the driver is off, and the input is the one nearest zero.

    ``sketch`` holds the files of another sketch for the same pins, such as an exported one.
    """

    def __init__(
        self, plant: Plant, info: RigInfo, *, sketch: Mapping[str, str] | None = None
    ) -> None:
        outputs, info = len(info.sensors), info.as_wired()
        files = sketch or sketch_files(
            UNO, info.sensors, info.actuators, stem="uno", outputs=outputs
        )
        super().__init__(plant, info, build_sketch(files))
        # The ADC has 10 bits, of which the sketch may use fewer.
        self._adcs = [replace(cast(UniformSensor, sensor), bits=10) for sensor in info.sensors]
        latency = UNO.latency(len(info.sensors), len(info.actuators)) - UNO.jitter / 1e6
        self._latency = round(latency * CLOCK)
        self._input = self.inputs
        self._actuation: int | None = None  # the cycle at which plant.x is the state
        self._motion = np.zeros(len(info.sensors))  # per cycle, in the latest step

    @property
    def inputs(self) -> Array:
        """What the pins give now."""
        pins = self._shim.uno_pins(self._handle)
        top = pins >> 32
        duties = [min((pins >> 16 * k & 0xFFFF) / (top or 1), 1) for k in range(2)]
        channels = zip(self._info.actuators, duties, strict=False)
        return np.array(
            [
                a.apply(a.low + duty * (a.high - a.low)) if top else min(max(0.0, a.low), a.high)
                for a, duty in channels
            ]
        )

    def _on_event(self, event: int, cycle: int) -> None:
        if event == PINS:
            self._count(cycle)
            self._input = self.inputs
        elif event >= 0:
            self._sense(event, cycle)

    def _sense(self, channel: int, cycle: int) -> None:
        if channel == 0:
            # The state of a tick is the one at its actuation, which is still to come.
            actuation = cycle + self._latency
            self._count(actuation)
            if self._actuation is not None:
                before = self.plant.x.copy()
                self.plant.step(self._impulse / (actuation - self._actuation))
                self._motion = (self.plant.x - before) / (self._info.dt * CLOCK)
            self._actuation = actuation
            self._impulse[:] = 0
        if self._actuation is not None:
            value = self.plant.x[channel] - self._motion[channel] * (self._actuation - cycle)
            self._set_level(channel, int(self._adcs[channel].code(value)))


@cache
def _shim() -> ctypes.CDLL:
    try:
        shim = ctypes.CDLL(str(build_shim()))
    except OSError as error:
        raise DeviceError(f"cannot load the emulator: {error}") from None
    signatures = {
        "open": (c_void_p, c_char_p, c_char_p, c_uint32, c_uint32),
        "close": (None, c_void_p),
        "reset": (None, c_void_p),
        "feed": (None, c_void_p, c_char_p, c_int),
        "take": (c_int, c_void_p, c_char_p),
        "set_millivolts": (None, c_void_p, c_int, c_uint32),
        "run": (c_int, c_void_p, c_uint64),
        "pins": (c_uint64, c_void_p),
        "cycle": (c_uint64, c_void_p),
        "longest_call": (c_uint64, c_void_p),
        "stack": (c_int, c_void_p, c_int),
        "peek": (c_int, c_void_p, c_int),
        "eeprom": (c_void_p, c_void_p),
        "watch": (None, c_void_p, c_int, c_int),
        "notice": (None, c_void_p, c_uint32),
        "connect": (None, c_void_p, c_int, c_int, c_int, c_int, c_int),
        "turn": (None, c_void_p, c_int, c_int64, c_uint64),
    }
    for name, (result, *arguments) in signatures.items():
        function = getattr(shim, f"uno_{name}")
        function.restype, function.argtypes = result, arguments
    return shim
