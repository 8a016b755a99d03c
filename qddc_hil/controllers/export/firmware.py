"""Write a device's firmware into a folder."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from qddc_hil.controllers.export.folder import Export, sketch_stem, write_export
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import Sensor
from qddc_hil.errors import InputError
from qddc_hil.firmware.sketch import BAUD, BOARDS, ESP32, PORTABLE, WATCHED, Board, sketch_files
from qddc_hil.firmware.wiring.bridges import ENABLE_IN1_IN2, IN1_IN2, PHASE_ENABLE
from qddc_hil.firmware.wiring.drives import Bridge
from qddc_hil.firmware.wiring.wiring import Wiring
from qddc_hil.options import option

_USER = "qddc_user.h"
# The stamp of that file in the first release. Its owner's edits outlive our later advice in it.
_FIRST_USER_STAMP = b"sha256 dd2d498dc3b3"
_LOW_VOLTAGE = (
    "Most boards other than the AVRs and the Uno R4 are 3.3 V parts, and 5 V on a pin damages "
    "them. There, feed every sensor from 3.3 V, and give a curve reference = 3.3."
)


def export_firmware(
    board: str,
    folder: str | os.PathLike[str],
    sensors: Sequence[Sensor],
    actuators: Sequence[Actuator],
    *,
    baud: int = BAUD,
    wiring: Wiring | None = None,
    outputs: int | None = None,
) -> Export:
    """Write the sketch that makes a board a device with these channels.

    Parameters
    ----------
    board : {"uno", "portable", "esp32"}
        The sketch. The portable one serves any Arduino board with a serial port.
    folder : path-like
        Where to write. Its name is also the sketch's.
    sensors, actuators : sequence of UniformSensor, and of Actuator with ``bits``
        One per state and one per input, in the user's units.
    baud : int
        The serial speed, in bits per second.
    wiring : optional
        A scenario's ``wiring()``. Without it, the channels are ADCs and PWMs on the usual pins.
    outputs : int, optional
        How many of the sensors come before those of measured disturbances. By default all.

    Returns
    -------
    Export
        The files written, and notes for the user.

    Raises
    ------
    InputError
        If the board is unknown, the channels do not fit it, or a file is in the way.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> sensor, actuator = qddc.UniformSensor(0, 5, bits=10), qddc.Actuator(0, 5, bits=8)
    >>> export = qddc.export_firmware("uno", "board", [sensor], [actuator])
    """
    if board not in BOARDS:
        raise InputError(f"there is firmware for {', '.join(BOARDS)}, not for {board!r}")
    if outputs is not None and outputs not in range(1, len(sensors) + 1):
        raise InputError(f"outputs counts sensors, so it is from 1 to {len(sensors)}: {outputs}")
    stem = sketch_stem(folder)
    files = sketch_files(
        BOARDS[board], sensors, actuators, stem=stem, baud=baud, wiring=wiring, outputs=outputs
    )
    if board == PORTABLE.name:
        wiring = wiring or Wiring.plain(sensors, actuators)
    safe = ", ".join(str(actuator.code(actuator.safe_output)) for actuator in actuators)
    latency = BOARDS[board].latency(len(sensors), len(actuators), wiring)
    notes = [
        f"Sensors: {len(sensors)}. Inputs: {len(actuators)}, with safe codes {safe}. The latency "
        f"is {latency:g} s, and the scenario's must be at least that."
    ]
    notes += wiring_notes(BOARDS[board], len(sensors), len(actuators), wiring)
    if board != ESP32.name and baud != BAUD:
        notes.append(f"It talks at {baud} baud, so reach it with {option('baud', baud)}.")
    if board == ESP32.name:
        notes.append(
            "Fill in qddc_network.h. This sketch has been tested only on a PC, against stand-ins "
            "for the ESP32's libraries."
        )
    return write_with_hooks(Path(folder), files, notes)


def wiring_notes(board: Board, n: int, m: int, wiring: Wiring | None) -> list[str]:
    """Return what to know of the pins and the watchdog, with n sensors and m inputs."""
    notes = []
    if wiring is not None:
        pins: dict[str, list[str]] = {}
        for use in wiring.uses():
            pins.setdefault(use.name, []).append(str(use.pin))
        listed = "; ".join(f"{name} on {', '.join(each)}" for name, each in pins.items())
        notes.append(f"Pins: {listed}.")
        notes += [_bridge_note(name, wire) for name, wire in wiring.bridges]
    notes.append(_watchdog_note(board.name, board.watchdog_ms(n, m, wiring)))
    return [*notes, _LOW_VOLTAGE] if board is PORTABLE else notes


def write_with_hooks(folder: Path, files: Mapping[str, str], notes: list[str]) -> Export:
    """Write a sketch, and say what to do about its hooks if it has any."""
    user, keep, notes = folder / _USER, [], list(notes)
    if _USER in files and user.is_file() and _FIRST_USER_STAMP in user.read_bytes():
        keep.append(_USER)
        notes.append(
            f"Your {_USER} was kept. If it uses I²C on an AVR, follow Wire.begin() with "
            "Wire.setWireTimeout(1000, true): a stuck bus would hold the outputs as they are."
        )
    elif _USER in files:
        notes.append(f"Read your own sensors in {_USER}. Until then they read as saturated.")
    return write_export(folder, files, notes, keep)


def _bridge_note(name: str, wire: Bridge) -> str:
    note = f'{name} drives a bridge of the kind "{wire.kind.name}", such as a {wire.kind.chips}.'
    if wire.kind is IN1_IN2:
        return f"{note} Give both inputs a pull-down, since the pins float during a reset."
    if wire.kind is ENABLE_IN1_IN2:
        return (
            f"{note} An L298N wired like this coasts between pulses, which is far from linear: "
            f"leave its enable jumper on, and write {IN1_IN2.example} with no direction."
        )
    if wire.named:
        return note
    return (
        f"Check the bridge of {name} before you run it: the scenario does not state its kind, and "
        f'it is driven as a {wire.kind.chips}. If that is right, add kind = "{PHASE_ENABLE.name}". '
        f"A chip with IN1 and IN2 ({IN1_IN2.chips}) would rest at zero, but run at almost full "
        f"speed on the least forward command. For one of those, write {IN1_IN2.example} with "
        "no direction, and export again."
    )


def _watchdog_note(board: str, milliseconds: int) -> str:
    restart = f"If the sketch hangs for about {milliseconds} ms, a watchdog starts it again"
    if board != PORTABLE.name:
        return f"{restart}, with safe outputs."
    return (
        f"{restart} with safe outputs on these boards: {WATCHED}. An ESP8266 takes about 3 s. On "
        "any other there is no watchdog: the outputs stay as they are, and the compiler says so."
    )
