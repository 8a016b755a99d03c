"""A sketch with generated channels in an emulated Uno or Mega, with a plant on their pins."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import InputError
from qddc_hil.firmware.sketch import PORTABLE, UNO, default_baud, sketch_files
from qddc_hil.firmware.wiring.bridges import ENABLE_IN1_IN2
from qddc_hil.firmware.wiring.drives import FULL_DUTY, Bridge, DriveWire, HobbyServo, Relay
from qddc_hil.firmware.wiring.sensors import Analog, Curve, Encoder, Hook, Pin
from qddc_hil.firmware.wiring.speed import SpeedEncoder
from qddc_hil.firmware.wiring.wiring import UNO_ANALOG, UNO_PINS, Wiring
from qddc_hil.sim.plants import Plant
from qddc_hil.sim.shaft import Shafts
from qddc_hil.sim.uno import CLOCK, PINS, SAMPLING, Emulator
from qddc_hil.sim.uno_build import build_sketch

# An encoder's edges come between these shares of a period after the outputs have changed.
_FIRST_EDGE, _LAST_EDGE = 0.2, 0.98
# A sampling that is this share of a period overdue is taken to mean that no run is open.
_OVERDUE = 0.01


class _Chip(NamedTuple):
    """Each pin as its port and bit; each port's PIN register, which DDR and PORT follow; and for
    each PWM pin its control register, its bit in that, and its compare register.
    """

    pins: Mapping[Pin, str]
    ports: Mapping[str, int]
    timers: Mapping[Pin, tuple[int, int, int]]


_UNO_BITS = "D0 D1 D2 D3 D4 D5 D6 D7 B0 B1 B2 B3 B4 B5 C0 C1 C2 C3 C4 C5"
_MEGA_BITS = "E0 E1 E4 E5 G5 E3 H3 H4 H5 H6 B4 B5 B6 B7 F0 F1 F2 F3 F4 F5"
_CHIPS = {
    "uno": _Chip(
        dict(zip(UNO_PINS, _UNO_BITS.split(), strict=True)),
        {"B": 0x23, "C": 0x26, "D": 0x29},
        {9: (0x80, 0x80, 0x88), 10: (0x80, 0x20, 0x8A)},
    ),
    "mega": _Chip(
        dict(zip(UNO_PINS, _MEGA_BITS.split(), strict=True)),
        {"B": 0x23, "E": 0x2C, "F": 0x2F, "G": 0x32, "H": 0x100},
        {9: (0xB0, 0x20, 0xB4), 10: (0xB0, 0x80, 0xB3)},
    ),
}


class WiredUno(Emulator):
    """The Uno runs its own sketch, and the Mega the portable one, unless ``sketch`` is given.

    The plant takes one step from each sampling to the next, with the mean of what the pins gave.
    An encoder's edges must come before that sampling. So with one, the step is taken early in the
    period, as if the pins stayed as they are, and a later change counts in the next step.
    A shaft whose speed is read gives edges all through the period, and turns on between runs.
    """

    def __init__(
        self,
        plant: Plant,
        info: RigInfo,
        wiring: Wiring,
        *,
        chip: str = "uno",
        sketch: Mapping[str, str] | None = None,
    ) -> None:
        wiring.check_uno()
        if sketch is None and any(isinstance(each, Hook) for each in wiring.sensors):
            raise InputError('the emulator has no sensor behind a hook: use port = "virtual"')
        if wiring.encoders and any(isinstance(each, Relay) for each in wiring.drives):
            raise InputError('the emulator cannot turn an encoder by a relay: use port = "virtual"')
        board = UNO if chip == "uno" else PORTABLE
        outputs, info = len(info.sensors), info.as_wired()
        baud = default_baud(wiring, info.dt)
        files = sketch or sketch_files(
            board,
            info.sensors,
            info.actuators,
            stem=chip,
            baud=baud,
            wiring=wiring,
            outputs=outputs,
        )
        super().__init__(plant, info, build_sketch(files, chip), chip)
        self._wiring, self._chip = wiring, _CHIPS[chip]
        self._period = round(info.dt * CLOCK)
        self._latency = round(board.latency(len(plant.x), len(wiring.drives), wiring) * CLOCK)
        self._stepped: int | None = None  # the cycle at which plant.x is the state
        self._sampled = 0
        self._rose: dict[Pin, int] = {}  # when each servo's pulse began
        self._shafts = Shafts(wiring.sensors)
        self._awaits_sampling = False
        sensors = enumerate(wiring.sensors)
        self._encoders = [(j, it) for j, it in sensors if isinstance(it, Encoder | SpeedEncoder)]
        self._connect()
        if wiring.speeds:
            self._sample(0)

    def duty(self, pin: Pin) -> float:
        """Return the share of the time for which a pin is high. One that floats is pulled down."""
        level = self._level(pin)
        if level is not None and pin in self._chip.timers:
            control, bit, compare = self._chip.timers[pin]
            if self.peek(control) & bit:
                return self.peek(compare) / FULL_DUTY
        return float(bool(level))

    def turn(self, encoder: int, count: int, seconds: float) -> None:
        """Give an encoder's edges, evenly within ``seconds``, until it stands at ``count``."""
        self._shim.uno_turn(self._handle, encoder, count, max(round(seconds * CLOCK), 0))

    def _connect(self) -> None:
        shim, board = self._shim, self._handle
        shim.uno_notice(board, self._image.symbols["qddc_hook_sample"])
        for pin, _, job in self._wiring.uses():
            address, mask = self._register(pin)
            if job in ("pwm", "switch"):
                shim.uno_watch(board, address + 1, mask)
                shim.uno_watch(board, address + 2, mask)
            if job == "pwm":
                control, bit, compare = self._chip.timers[pin]
                shim.uno_watch(board, control, bit)
                shim.uno_watch(board, compare, 0xFF)
        for index, encoder in enumerate(self._wiring.encoders):
            for line, pin in enumerate(encoder.pins):
                port, number = tuple(self._chip.pins[pin])
                address = self._chip.ports[port]
                shim.uno_connect(board, index, line, ord(port), int(number), address)

    def _register(self, pin: Pin) -> tuple[int, int]:
        port, bit = tuple(self._chip.pins[pin])
        return self._chip.ports[port], 1 << int(bit)

    def _level(self, pin: Pin) -> bool | None:
        """Whether the pin is driven high; None if it floats."""
        address, mask = self._register(pin)
        return bool(self.peek(address + 2) & mask) if self.peek(address + 1) & mask else None

    def _driven(self, wire: DriveWire, held: float, cycle: int) -> float:
        low, high = wire.actuator.low, wire.actuator.high
        if isinstance(wire, Relay):
            return high if self._level(wire.pin) is (not wire.active_low) else low
        if isinstance(wire, HobbyServo):
            if self._level(wire.pin):
                self._rose.setdefault(wire.pin, cycle)
            elif wire.pin in self._rose:
                width, (first, last) = (cycle - self._rose.pop(wire.pin)) / CLOCK, wire.pulses
                return low + (high - low) * (1e6 * width - first) / (last - first)
            return held
        enabled = self._level(self._wiring.enable)
        if not isinstance(wire, Bridge):
            return low + (high - low) * self.duty(wire.pin) if enabled else min(max(0.0, low), high)
        # A TB6612 has a standby input for the enable. The other kinds often have none.
        if wire.kind is ENABLE_IN1_IN2 and not enabled:
            return 0.0
        duties = [self.duty(pin) for pin in (*wire.pwm, *wire.direction)]
        return wire.supply * wire.kind.share(duties)

    def _on_event(self, event: int, cycle: int) -> None:
        if event == PINS:
            self._count(cycle)
            pairs = zip(self._wiring.drives, self._input.tolist(), strict=True)
            self._input = np.array([self._driven(wire, held, cycle) for wire, held in pairs])
        elif event == SAMPLING:
            self._sample(cycle)

    def _sample(self, cycle: int) -> None:
        self._sampled, self._awaits_sampling = cycle, False
        if self._stepped is None:
            self._impulse[:], self._counted, self._stepped = 0, cycle, cycle
        elif not self._wiring.encoders:
            self._step(cycle)
        if self._wiring.encoders:
            self._alarm = cycle + self._latency + round(_FIRST_EDGE * self._period)
            # The shafts were turned up to when this sampling was foreseen. They keep their speed.
            self._shafts.turn(self.plant.x, (cycle - self._stepped) / CLOCK)
            self._spin(self._alarm - cycle, (self._alarm - cycle) / CLOCK)
        for wire, value in zip(self._wiring.sensors, self.plant.x.tolist(), strict=True):
            if isinstance(wire, Analog | Curve):
                self._set_level(UNO_ANALOG.index(str(wire.pin)), wire.level(value))

    def _on_alarm(self, cycle: int) -> None:
        due = self._sampled + self._period
        if self._awaits_sampling:
            self._sample(due)
            return
        self._step(due)
        left = (self._sampled + _LAST_EDGE * self._period - cycle) / CLOCK
        for index, (j, wire) in enumerate(self._encoders):
            if isinstance(wire, Encoder):
                self.turn(index, wire.count(self.plant.x[j]), left)
        if self._wiring.speeds:
            self._shafts.turn(self.plant.x, self._info.dt)
            self._spin(due - cycle, 0.0)
            self._alarm, self._awaits_sampling = due + round(_OVERDUE * self._period), True

    def _spin(self, cycles: int, ahead: float) -> None:
        """Within ``cycles``, give each shaft the edges up to ``ahead`` seconds from now."""
        counts = self._shafts.counts(self.plant.x, ahead)
        for index, (j, wire) in enumerate(self._encoders):
            if isinstance(wire, SpeedEncoder):
                self.turn(index, counts[j], cycles / CLOCK)

    def _step(self, cycle: int) -> None:
        self._count(cycle)
        self.plant.step(self._impulse / max(cycle - (self._stepped or 0), self._period // 2))
        self._impulse[:], self._stepped = 0, cycle
