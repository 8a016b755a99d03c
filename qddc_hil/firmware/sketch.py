"""Complete Arduino sketch folders: the portable core, one board's port, and a rig's channels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.resources import files

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import Sensor, UniformSensor
from qddc_hil.errors import InputError
from qddc_hil.firmware.wiring.drives import Relay
from qddc_hil.firmware.wiring.sensors import Hook
from qddc_hil.firmware.wiring.source import fingerprint, wiring_source
from qddc_hil.firmware.wiring.wiring import Wiring
from qddc_hil.options import option

BAUD = 115200

_FASTEST_BAUD = 2_000_000  # an Uno divides this by a whole number for its baud rate
_BAUD_ERROR = 0.03  # the share by which it may miss that rate
# At BAUD, a sample and its command take about 7 ms, which leaves a shorter period no time for USB.
_QUICK_PERIOD = 0.02
_QUICK_BAUD = 250_000  # the baud rate for such a period
WATCHDOG = "qddc_watchdog.h"
# The boards whose watchdog that header knows.
WATCHED = "AVR, megaAVR, SAMD, Due, Uno R4, mbed, RP2040, nRF52, STM32, Teensy 3 and 4, and ESP32"
# The watchdog allows a tick twice its latency, and these ms for frames, pulses and a bus's timeout.
_WATCHDOG_SPARE = 30
_CORE = [f"qddc_{part}.{kind}" for part in ("core", "frame", "law") for kind in "hc"]
_CORE.append("qddc_stored.h")


@dataclass(frozen=True)
class Board:
    """What a port can do. Its times are in µs.

    ``costs`` are the terms of the latency: fixed, per sensor, per input, and per pair of them.
    The outputs change in its last ``jitter``, and no frame takes longer than ``frame``.
    ``period`` is the shortest one, as C, and ``header`` the port's second file.
    The watchdog waits ``watchdog`` ms, or longer if a tick needs it.
    """

    name: str
    sensors: int
    inputs: int
    sensor_bits: int
    costs: tuple[int, int, int, int]
    jitter: int
    frame: int
    period: str
    header: str
    watchdog: int

    def latency(self, n: int, m: int, wiring: Wiring | None = None) -> float:
        """Return the seconds from sampling to actuation with n sensors and m inputs."""
        return self.times(n, m, wiring)[0] / 1e6

    def times(self, n: int, m: int, wiring: Wiring | None) -> tuple[int, int, int]:
        """Return the latency, the jitter and the frame time."""
        fixed, sensor, actuator, pair = self.costs
        times = fixed + sensor * n + actuator * m + pair * n * m, self.jitter, self.frame
        return times if wiring is None else wiring.timed(*times)

    def watchdog_ms(self, n: int, m: int, wiring: Wiring | None) -> int:
        """Return the time after which the sketch counts as hung."""
        return max(self.watchdog, math.ceil(2000 * self.latency(n, m, wiring)) + _WATCHDOG_SPARE)


UNO = Board(
    "uno",
    sensors=6,
    inputs=2,
    sensor_bits=10,
    costs=(70, 60, 115, 5),
    jitter=40,
    frame=1500,
    # The longer of the chip's work in a tick, and the time that its sample takes on the wire.
    period="(QDDC_LATENCY_US + 2UL * QDDC_FRAME_US > QDDC_WIRE_US \\\n"
    "    ? QDDC_LATENCY_US + 2UL * QDDC_FRAME_US : QDDC_WIRE_US)\n"
    "#define QDDC_WIRE_US ((39 + 5 * QDDC_SENSORS + 6 * QDDC_INPUTS) * 11000000UL / QDDC_BAUD)",
    header="qddc_pins.h",
    watchdog=60,
)
# Its times are those of a 16 MHz AVR, the slowest board that is likely to run it.
PORTABLE = replace(
    UNO,
    name="portable",
    sensors=8,
    inputs=4,
    costs=(UNO.costs[0] + 80, UNO.costs[1] + 90, UNO.costs[2] + 30, UNO.costs[3]),
    jitter=70,
    frame=UNO.frame + 300,
    header="qddc_port.h",
    watchdog=250,
)
ESP32 = Board(
    "esp32",
    sensors=6,
    inputs=4,
    sensor_bits=12,
    costs=(250, 100, 25, 0),
    jitter=150,
    frame=1000,
    period="5000",
    header="qddc_network.h",
    watchdog=500,
)
BOARDS = {board.name: board for board in (UNO, PORTABLE, ESP32)}


def default_baud(wiring: Wiring | None, dt: float) -> int:
    """Return the baud rate of a scenario that states none."""
    return _QUICK_BAUD if wiring is not None and dt < _QUICK_PERIOD else BAUD


def drives_of(outputs: int, inputs: int) -> int:
    """Return how many drives a law with integral action has on these channels, or 0 if none can."""
    return outputs if outputs == inputs or (outputs, inputs) == (1, 2) else 0


def source(name: str) -> str:
    """Return one of the firmware's files."""
    return files("qddc_hil.firmware").joinpath(name).read_text("utf-8")


def sketch_files(
    board: Board,
    sensors: Sequence[Sensor],
    actuators: Sequence[Actuator],
    *,
    stem: str,
    baud: int = BAUD,
    wiring: Wiring | None = None,
    outputs: int | None = None,
) -> dict[str, str]:
    """Return a sketch's files by name. The Arduino IDE wants ``stem`` to be its folder's name.

    The first ``outputs`` sensors have a setpoint, and by default all.
    """
    return {
        f"{stem}.ino": source(f"{board.name}/{board.name}.ino"),
        **port_files(board, sensors, actuators, baud, wiring, outputs),
        **{name: source(name) for name in _CORE},
    }


def port_files(
    board: Board,
    sensors: Sequence[Sensor],
    actuators: Sequence[Actuator],
    baud: int,
    wiring: Wiring | None,
    outputs: int | None = None,
) -> dict[str, str]:
    """Return the files that read and drive the pins, and the watchdog's."""
    _check_board(board, len(sensors), len(actuators), baud)
    if board is PORTABLE:
        wiring = wiring or Wiring.plain(sensors, actuators)
    if wiring is None:
        _check_plain(board, sensors, actuators)
    return {
        "qddc_config.h": _configuration(board, sensors, actuators, baud, wiring, outputs),
        board.header: source(f"{board.name}/{board.header}"),
        WATCHDOG: source(WATCHDOG),
        **({} if wiring is None else _wiring_files(board, wiring)),
    }


def _wiring_files(board: Board, wiring: Wiring) -> dict[str, str]:
    if board is ESP32:
        raise InputError(
            "the esp32 sketch has only plain channels, on pins of its own. For these, use "
            f"{option('firmware', 'portable')}, over the serial port"
        )
    wiring.check_boot()
    if board is UNO:
        wiring.check_uno()
    latency, _, frame = board.times(len(wiring.sensors), len(wiring.drives), wiring)
    for relay in (each for each in wiring.drives if isinstance(each, Relay)):
        share = relay.actuator.step / (relay.actuator.high - relay.actuator.low)
        if share * relay.window * 1e6 < latency + frame:
            raise InputError(
                f"a tick keeps the board busy for {(latency + frame) / 1e6:g} s, so the relay "
                "needs a least_on of that or more"
            )
    hooked = any(isinstance(each, Hook) for each in wiring.sensors)
    return {
        "qddc_wiring.h": wiring_source(wiring),
        "qddc_channels.h": source("wiring/qddc_channels.h"),
        "qddc_port.h": source(f"{board.name}/qddc_port.h"),
        **({"qddc_user.h": source("wiring/qddc_user.h")} if hooked else {}),
    }


def _check_board(board: Board, n: int, m: int, baud: int) -> None:
    if baud <= 0:
        raise InputError(f"baud must be a positive number, such as {BAUD}; got {baud}")
    divisor = min(max(round(_FASTEST_BAUD / baud), 1), 4096)
    if board is UNO and (missed := abs(_FASTEST_BAUD / divisor / baud - 1)) > _BAUD_ERROR:
        raise InputError(
            f"an Uno's clock misses {baud} baud by {missed:.1%}: use 115200, 250000, 500000 or "
            "1000000"
        )
    if n > board.sensors or m > board.inputs:
        raise InputError(
            f"the {board.name} sketch has pins for {board.sensors} sensors and {board.inputs} "
            f"inputs, not {n} and {m}"
        )


def _check_plain(board: Board, sensors: Sequence[Sensor], actuators: Sequence[Actuator]) -> None:
    sensor_bits = [sensor.bits if isinstance(sensor, UniformSensor) else 0 for sensor in sensors]
    if not all(0 < bits <= board.sensor_bits for bits in sensor_bits):
        raise InputError(
            f"the {board.name}'s ADC has {board.sensor_bits} bits: give every sensor a range and "
            "at most that many"
        )
    input_bits = [actuator.bits or 0 for actuator in actuators]
    if len(set(input_bits)) > 1 or not 2 <= input_bits[0] <= 16:
        raise InputError(
            f"the {board.name}'s inputs share one PWM timer: give them all the same bits, 2 to 16"
        )


def _configuration(
    board: Board,
    sensors: Sequence[Sensor],
    actuators: Sequence[Actuator],
    baud: int,
    wiring: Wiring | None,
    outputs: int | None,
) -> str:
    sensor_bits = [sensor.bits for sensor in sensors if isinstance(sensor, UniformSensor)]
    input_bits = [actuator.bits for actuator in actuators]
    name, extras = board.name, "" if board is ESP32 else f"#define QDDC_BAUD {baud}UL\n"
    microseconds, jitter, frame = board.times(len(sensors), len(actuators), wiring)
    drives = drives_of(len(sensors) if outputs is None else outputs, len(actuators))
    if drives and not drives == len(sensors) == len(actuators):
        extras += f"#define QDDC_DRIVES {drives} /* the first sensors, which have a setpoint */\n"
    if wiring is None:  # its owner may edit the channels, so the latency is a formula
        fixed, sensor, actuator, pair = board.costs
        per_input = f"({actuator} + {pair} * QDDC_SENSORS)" if pair else actuator
        latency = f"({fixed} + {sensor} * QDDC_SENSORS + {per_input} * QDDC_INPUTS)"
    else:
        name, latency = f"{name}-{fingerprint(wiring)}", f"{microseconds}UL"
        extras += f"#define QDDC_WIRED\n#define QDDC_ENCODERS {len(wiring.encoders)}\n"
        if board is UNO and any(wire.kind.slow for _, wire in wiring.bridges):
            extras += "#define QDDC_SLOW_PWM\n"
    return f"""/* This device's channels. The host checks them against its scenario. */
#ifndef QDDC_CONFIG_H
#define QDDC_CONFIG_H

#define QDDC_NAME "{name}" /* 1 to 16 of A-Z a-z 0-9 _ . - */
#define QDDC_SENSORS {len(sensors)}
#define QDDC_SENSOR_BITS {", ".join(map(str, sensor_bits))}
#define QDDC_INPUTS {len(actuators)}
#define QDDC_INPUT_BITS {", ".join(map(str, input_bits))}
/* The outputs at boot and after any failure. A bipolar actuator is at rest in mid-range. */
#define QDDC_SAFE_CODES {", ".join(str(a.code(a.safe_output)) for a in actuators)}
{extras}
/* From the start of sampling to the change of the outputs, which comes in its last jitter. */
#define QDDC_LATENCY_US {latency}
#define QDDC_JITTER_US {jitter}
/* The longest that one frame keeps the core busy. None is begun this soon before a tick. */
#define QDDC_FRAME_US {frame}
/* The shortest period. */
#define QDDC_PERIOD_US {board.period}
/* A sketch that hangs for this long is started again. */
#define QDDC_WATCHDOG_MS {board.watchdog_ms(len(sensors), len(actuators), wiring)}

#endif
"""
