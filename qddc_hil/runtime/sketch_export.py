"""Write the sketch that runs a scenario's rig with no host, if its controller is certified so."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.export.c_source import c_source
from qddc_hil.controllers.export.c_text import TOO_NARROW
from qddc_hil.controllers.export.firmware import wiring_notes, write_with_hooks
from qddc_hil.controllers.export.folder import Export, sketch_stem
from qddc_hil.controllers.kinds import for_kind
from qddc_hil.controllers.setup import limits_of
from qddc_hil.data.tables.text import PathLike
from qddc_hil.errors import InputError
from qddc_hil.firmware.sketch import PORTABLE, UNO, Board, default_baud, port_files, source
from qddc_hil.firmware.wiring.wiring import Wiring
from qddc_hil.options import option
from qddc_hil.runtime.deployment import check_match
from qddc_hil.runtime.scenario.opening import load_scenario
from qddc_hil.runtime.scenario.scenario import Scenario
from qddc_hil.runtime.sketch_tables import NEVER, RigTables

_BOARDS = {board.name: board for board in (UNO, PORTABLE)}
_HEADERS = ("board", "commands", "lines", "profile", "store")
_LONGEST_STEP = 1000.0  # seconds; the sketch compares 32-bit counts of µs
_MOST_ROWS = 200  # of all profiles together, for which an Uno has the flash
_TUNE_AGAIN = "Tune it for this scenario, as `qddc tune SCENARIO` does"


def export_sketch(
    scenario: Scenario | PathLike, controller: Controller, folder: PathLike, *, board: str = "uno"
) -> Export:
    """Write an Arduino sketch that runs a scenario's rig with no host.

    It has the wiring, the law, the guard, the limits and the profile. It takes a setpoint on the
    serial port and prints its samples there. After a fault it stays safe until it is told to start.

    Parameters
    ----------
    scenario : Scenario or path-like
        One with an ``[[output]]``, whose channels name their pins.
    controller : Controller
        From ``tune``, for that scenario. It may have been tuned with the law on the host.
    folder : path-like
        Where to write. Its name is also the sketch's.
    board : {"uno", "portable"}
        The port. The portable one serves any Arduino board with a serial port.

    Returns
    -------
    Export
        The files written, and notes for the user.

    Raises
    ------
    InputError
        If the controller is not certified for this rig on that board, or a file is in the way.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> controller = qddc.run_scenario("scenarios/motor.toml").controller
    >>> export = qddc.export_sketch("scenarios/motor.toml", controller, "motor")
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    if not isinstance(controller, Controller):
        raise InputError("only a Controller can be exported: get one from tune or load_controller")
    if board not in _BOARDS:
        raise InputError(
            f"a complete sketch is for uno or portable, not {board!r}. For any board but an Uno or "
            f"a Nano, use {option('firmware', 'portable')}"
        )
    chosen, wiring = _BOARDS[board], _wiring(scenario)
    for_kind({Tracking: None}, controller.certificate, "run in a scenario's sketch")
    baud = getattr(scenario.rig, "baud", None) or default_baud(wiring, scenario.dt)
    sensors = [wire.sensor for wire in wiring.sensors]
    port = port_files(chosen, sensors, scenario.rig_info().actuators, baud, wiring)
    tables = RigTables(scenario, controller, wiring, chosen, baud)
    _check_timing(scenario, controller, wiring, chosen)
    _check_limits(scenario, controller)
    _check_setpoints(tables)
    law, notes = _law(scenario, controller, chosen)
    files = {
        f"{sketch_stem(folder)}.ino": source("complete/sketch.ino"),
        "qddc_rig.h": tables.source(),
        **{f"qddc_{name}.h": source(f"complete/qddc_{name}.h") for name in _HEADERS},
        **port,
        **law,
    }
    notes += [*wiring_notes(chosen, len(sensors), len(wiring.drives), wiring), *_notes(tables)]
    return write_with_hooks(Path(folder), files, notes)


def _wiring(scenario: Scenario) -> Wiring:
    if not scenario.output:
        raise InputError(
            "a complete sketch follows a setpoint, so its scenario has an [[output]]. For one with "
            "[[state]], `qddc export CONTROLLER --sketch` writes a sketch for plain pins"
        )
    wiring = scenario.wiring()
    if wiring is None:
        raise InputError(
            "the scenario does not say what is wired to which pin. Give each channel its pin, or "
            "its encoder, thermistor, relay and so on, as in `qddc new kiln`"
        )
    return wiring


def _check_timing(scenario: Scenario, controller: Controller, wiring: Wiring, board: Board) -> None:
    """The exported law builds a one-tick delay in, so the rig has one if the certificate does."""
    dt, setup = scenario.dt, controller.setup
    latency, _, frame = board.times(len(wiring.sensors), len(wiring.drives), wiring)
    shortest = (latency + frame * (1 + len(scenario.output))) / 1e6
    if not shortest <= dt <= _LONGEST_STEP or abs(dt - round(dt, 6)) > 1e-9 * dt:
        raise InputError(
            f"the {board.name} sketch keeps a period of whole microseconds, from {shortest:g} to "
            f"{_LONGEST_STEP:g} s, and not {dt:g} s. Change dt, and tune again"
        )
    check_match(controller, replace(scenario.rig_info(), delay=setup.delay, latency=0.0), True)
    if latency / 1e6 > setup.latency:
        raise InputError(
            f"the {board.name} sketch has a latency of {latency / 1e6:g} s, and the controller is "
            f'certified for {setup.latency:g} s. Give [rig] a port, such as "virtual", and no '
            f"latency or at least that one. {_TUNE_AGAIN}"
        )


def _check_limits(scenario: Scenario, controller: Controller) -> None:
    """The law stops at its own limits, so those must be as tight as the scenario's."""
    own, asked = limits_of(controller.setup).tolist(), scenario.output
    for (low, high), each in zip(own, asked, strict=True):
        if low < each.limits[0] or high > each.limits[1]:
            raise InputError(
                f"the controller lets {each.name} go from {low:g} to {high:g}, and the scenario's "
                f"limits are {each.limits[0]:g} to {each.limits[1]:g}. {_TUNE_AGAIN}"
            )


def _check_setpoints(tables: RigTables) -> None:
    outputs = tables.scenario.output
    for each, (low, high), words in zip(outputs, tables.reach, tables.reach_in_words, strict=True):
        values = each.points[:, 1]
        for value in values[(values < low) | (values > high)]:
            raise InputError(
                f"the scenario sets {each.name} to {value:g}, and the controller is certified for "
                f"setpoints from {words}. Keep within those. Or, if the rig can hold {value:g}: "
                f"{_TUNE_AGAIN}"
            )
    if sum(len(each.points) for each in outputs) > _MOST_ROWS or tables.end >= NEVER:
        raise InputError(
            f"a sketch holds profiles of up to {_MOST_ROWS} rows in all, and of up to "
            f"{NEVER * tables.scenario.dt:.3g} s. Shorten them, or send the setpoints to its port"
        )


def _law(
    scenario: Scenario, controller: Controller, board: Board
) -> tuple[dict[str, str], list[str]]:
    code = c_source(controller)
    files, notes = dict(code.files), [f"WARNING: {each}" for each in controller.warnings]
    if not code.integer or (board is UNO and TOO_NARROW in files["qddc_controller.c"]):
        why = " ".join(code.notes[len(notes) :])  # the warnings come first
        raise InputError(
            f"this law cannot run on the {board.name} sketch's codes. {why} Tune it "
            'with loop = "board" under [rig], or export the controller alone, as C'
        )
    if not scenario.run.guard:
        files["qddc_controller.h"] = f"#define QDDC_GUARD 0\n{files['qddc_controller.h']}"
        notes.append("WARNING: [run] turns the guard off, so only a limit stops a blind loop.")
    return files, notes


def _notes(tables: RigTables) -> list[str]:
    scenario = tables.scenario
    reach = zip(scenario.output, tables.reach_in_words, strict=True)
    notes = [
        f"Open the serial monitor or plotter at {tables.baud} baud. It prints a line every "
        f"{tables.thinning * scenario.dt:g} s, and takes stop, start, restart, or a setpoint: "
        f"{', then '.join(f'{each.name} from {words}' for each, words in reach)}.",
        "A new Uno, Nano or Mega starts driving as soon as it is flashed. After a fault or a stop "
        "it stays safe, also through a reset, until you type start. Any other board waits for "
        "that after every reset.",
    ]
    if tables.ramps:
        notes.append("When the profile is over, the outputs go safe until you type restart.")
    if tables.wiring.has_zero:
        notes.append(
            "A reset loses the encoder's zero, and opening the port resets an Uno. It then stays "
            "safe until you type start."
        )
    if scenario.remote is not None:
        notes.append("The sketch has no network, so it leaves [remote] out.")
    return notes
