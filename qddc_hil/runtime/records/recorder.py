"""Writes a run record as the run goes, and tells the observer."""

from __future__ import annotations

import itertools
import json
import os
import re
import struct
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NoReturn

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.file import save_controller
from qddc_hil.data.channels.channel_json import actuator_to_json, sensor_to_json
from qddc_hil.data.formats.stored import save_log, save_transitions
from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.errors import InputError, QddcError
from qddc_hil.files import GrowingFile, cannot_write, write_file
from qddc_hil.runtime.records.conduct import UNDER_A_LAW, Conduct
from qddc_hil.runtime.records.record import (
    EVENTS,
    FORMAT,
    HEADER,
    SCALARS,
    STEPS,
    VERSION,
    controller_files,
    log_file,
)
from qddc_hil.runtime.steps import Event, Observer, Step


class RecordFailed(QddcError):
    """The record cannot be written. It is no ``InputError``, after which a recovery tries again."""

    exit_code = InputError.exit_code


class Recorder:
    """An open record. Each step and event is one unbuffered write, so a kill loses none.

    A write that fails raises ``RecordFailed``, which names the file. The record then takes no
    more steps, and cannot end as certified.
    """

    def __init__(
        self,
        info: RigInfo,
        output: str | os.PathLike[str] | None,
        name: str,
        settings: Mapping[str, Any],
        observer: Observer | None,
    ) -> None:
        started = datetime.now(UTC)
        self.path = _new_folder(output, name, started)
        self.observer = observer or Observer()
        self.count = 0
        self.conduct = Conduct(info, settings["units"])
        rig = {
            **vars(info),
            "sensors": [sensor_to_json(sensor) for sensor in info.sensors],
            "actuators": [actuator_to_json(actuator) for actuator in info.actuators],
            "gauges": [sensor_to_json(gauge) for gauge in info.gauges],
        }
        if not info.gauges:
            del rig["gauges"], rig["disturbances"]
        header = {
            "format": FORMAT,
            "version": VERSION if info.gauges else 1,
            "name": name,
            "started": started.isoformat(timespec="seconds"),
            "rig": rig,
            "settings": settings,
        }
        channels = 2 * len(info.states) + 2 * len(info.inputs) + len(info.gauges)
        self._pack = struct.Struct(f"<{''.join(SCALARS.values())}{channels}d").pack
        self._failure: RecordFailed | None = None
        self._create(json.dumps(header, indent=1, default=float) + "\n")

    def step(self, step: Step) -> None:
        """Append a step."""
        if self._failure is not None:
            raise self._failure
        channels = step.lo.tolist() + step.hi.tolist() + step.u.tolist() + step.command.tolist()
        channels += step.measured.tolist()
        try:
            self._steps.append(self._pack(*step[: len(SCALARS)], *channels))
        except InputError as error:
            self._fail(error)
        self.count += 1
        self.observer.step(step)
        rang = self.conduct.ringing
        self.conduct.step(step)
        if self.conduct.ringing and not rang:
            self.event("ringing", f"the loop is ringing: {self.conduct.ringing}")
        elif rang and not self.conduct.ringing and step.phase in UNDER_A_LAW:
            self.event("calm", "the ringing has stopped")

    def event(self, kind: str, message: str, **details: Any) -> None:
        """Append an event, dated to the step that is written next."""
        if kind == "end" and self._failure is not None and details["certified"]:
            message = str(self._failure)
            details |= {"certified": False, "reason": message}
        event = Event(self.count, kind, message, details)
        try:
            self._events.append(json.dumps(vars(event), default=float).encode() + b"\n")
        except InputError as error:
            # After a failure the run is ending, and its last events must not hide the cause.
            if self._failure is None:
                self._fail(error)
        self.conduct.event(event)
        self.observer.event(event)

    def deploy(
        self, index: int, controller: Controller, data: Transitions | Sequence[Log] | None
    ) -> None:
        """Keep a controller with the data that prove it, and then say that it is in force."""
        controller_file, data_file = controller_files(self.path, index)
        try:
            save_controller(controller, controller_file)
            if isinstance(data, Transitions):
                save_transitions(data, data_file)
            else:
                for number, log in enumerate(data or ()):
                    save_log(log, log_file(data_file, number))
        except InputError as error:
            self._fail(error)
        self.conduct.deploy(controller)
        self.observer.deploy(index, controller)
        estimated = controller.assumptions.noise_estimated
        message = f"controller {index} deployed, certified {controller.shown.deployed()}"
        if controller.warnings:
            message += ", with warnings"
        if estimated:
            message += ", under an ESTIMATED noise bound"
        elif controller.assumptions.statistical:
            message += ", as a STATISTICAL claim"
        self.event("deploy", message, index=index, rate=controller.rate, noise_estimated=estimated)

    def plants(self, widths: Array, samples: int) -> None:
        """Append the width of the plant set in each entry of [A B c]."""
        message = f"the plant set rests on {samples} samples"
        self.event("plants", message, widths=widths.tolist(), samples=samples)

    def close(self) -> None:
        """Close the files."""
        try:
            self._steps.close()
        finally:
            self._events.close()

    def _fail(self, error: InputError) -> NoReturn:
        self._failure = RecordFailed(str(error))
        raise self._failure from None

    def _create(self, header: str) -> None:
        """Make the record's files, or leave its folder empty, so that a retry can use it."""
        with ExitStack() as undo:
            self._steps = GrowingFile(self.path / STEPS)
            undo.callback(_remove, self._steps)
            self._events = GrowingFile(self.path / EVENTS)
            undo.callback(_remove, self._events)
            controllers = self.path / "controllers"
            try:
                controllers.mkdir()
            except OSError as error:
                raise cannot_write(controllers, error) from None
            undo.callback(controllers.rmdir)
            write_file(self.path / HEADER, header.encode())
            undo.pop_all()


def _remove(file: GrowingFile) -> None:
    file.close()
    with suppress(OSError):
        file.path.unlink()


def check_output(output: str | os.PathLike[str] | None) -> None:
    """Refuse a place for a record that holds anything already."""
    path = None if output is None else Path(output)
    if path is not None and path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} already exists, and a run record never overwrites anything")


def _new_folder(output: str | os.PathLike[str] | None, name: str, started: datetime) -> Path:
    if output is not None:
        check_output(output)
        Path(output).mkdir(parents=True, exist_ok=True)
        return Path(output)
    label = re.sub(r"\W+", "-", name).strip("-")[:60] or "run"
    stem = f"{label}-{started.astimezone():%Y%m%d-%H%M%S}"
    Path("runs").mkdir(exist_ok=True)
    path, attempts = Path("runs", stem), itertools.count(2)
    while True:
        with suppress(FileExistsError):
            path.mkdir()
            return path
        path = Path("runs", f"{stem}-{next(attempts)}")
