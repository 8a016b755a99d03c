"""Write a controller as C or as a sketch into a folder."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.export.state_feedback import c_source
from qddc_hil.errors import InputError
from qddc_hil.files import write_files
from qddc_hil.firmware.sketch import UNO, WATCHDOG, WATCHED, sketch_files, source

_STAMP = (
    "/* Written by qddc export, format 1, sha256 {}. Edit it and qddc will not replace it. */\n"
)
_LONGEST_STEP = 1000.0  # seconds; the sketch compares 32-bit counts of µs


@dataclass(frozen=True)
class Export:
    """The files of an export, and what its user should know."""

    files: tuple[Path, ...]
    notes: tuple[str, ...]


def export_controller(
    controller: Controller, folder: str | os.PathLike[str], *, sketch: bool = False
) -> Export:
    """Write standalone C99 with the law and a check of its bound; with ``sketch``, for Arduino.

    A controller from ``tune`` gets ``qddc_start`` and ``qddc_step``, and its guard.

    Parameters
    ----------
    controller : Controller
        The law and its certificate.
    folder : path-like
        Where to write. A file that qddc did not write, or that was edited since, is never replaced.
    sketch : bool
        Whether to add an Arduino sketch.

    Returns
    -------
    Export
        The files written, and notes for the user.

    Raises
    ------
    Refusal
        If rounding would break the certificate.
    InputError
        If the law cannot be exported, or a file is in the way.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> sensor, actuator = qddc.UniformSensor(-4, 4, bits=12), qddc.Actuator(-2, 2, bits=10)
    >>> setup = qddc.Setup(sensors=[sensor], actuators=[actuator], operating_range=1.0)
    >>> controller = qddc.synthesize(([[1.1]], [[1.0]]), rho=0.8, setup=setup)
    >>> export = qddc.export_controller(controller, "law")
    """
    code = c_source(controller)
    files, notes = dict(code.files), list(code.notes)
    if sketch:
        main, note = _sketch(controller, code.integer)
        files |= {f"{sketch_stem(folder)}.ino": main.pop("ino"), **main}
        notes.append(note)
    return write_export(Path(folder), files, notes)


def _sketch(controller: Controller, integer: bool) -> tuple[dict[str, str], str]:
    """Return the Uno's sketch if its pins can serve the certificate, or else the serial one."""
    setup, dt = controller.setup, controller.assumptions.sample_period
    kind = "standalone/tracking_" if controller.tracks else "standalone/"
    latency = UNO.latency(len(setup.sensors), len(setup.actuators))
    try:
        port = sketch_files(UNO, setup.sensors, setup.actuators, stem="uno")
        if not integer:
            raise InputError("the law is not in integers")
        # With integral action, the work between two samples takes under twice the latency.
        busy = latency * (3 if controller.tracks else 1)
        if dt is None or not busy < dt <= _LONGEST_STEP or abs(dt - round(dt, 6)) > 1e-9 * dt:
            raise InputError("the controller states no period that an Uno can keep")
        if latency > setup.latency:
            raise InputError(
                f"an Uno's latency is {latency:g} s and the certificate allows {setup.latency:g}"
            )
    except InputError as reason:
        return {"ino": source(f"{kind}serial.ino"), WATCHDOG: source(WATCHDOG)}, (
            "The sketch takes its readings from the serial port until you give it your own "
            f"sensors. A watchdog restarts it if it hangs, on these boards: {WATCHED}. On any "
            "other there is none, and the outputs stay as they are. "
            f"An Uno's pins would not serve the certificate: {reason}."
        )
    files = {name: port[name] for name in ("qddc_config.h", UNO.header, WATCHDOG)}
    note = (
        f"The sketch runs on an Uno's own pins, which {UNO.header} lists. It reads plain voltages "
        "and gives plain PWM, so do not flash it to a rig with a bridge, a relay or a servo: a "
        "bridge would take the PWM for 0 V as half of full power."
    )
    return {"ino": source(f"{kind}pins.ino"), **files}, note


def sketch_stem(folder: str | os.PathLike[str]) -> str:
    """Return the name of the sketch in ``folder``."""
    name = Path(folder).resolve().name
    if not re.fullmatch(r"\w[\w.-]{0,62}", name, re.ASCII):
        raise InputError(
            f"the Arduino IDE cannot open a folder named {name!r}: use letters, digits, _ . and -"
        )
    return name


def write_export(
    folder: Path, files: Mapping[str, str], notes: list[str], keep: Collection[str] = ()
) -> Export:
    """Write all of the files, or none if one would replace somebody's work or does not fit.

    Those named in ``keep`` are there already, and stay as they are.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and the export needs a folder")
    due, kept = {}, []
    for name, text in files.items():
        if name in keep:
            continue
        path, body = folder / name, text.encode()
        if os.path.lexists(path):
            stamp, _, old = (path.read_bytes() if path.is_file() else b"").partition(b"\n")
            if stamp.rstrip() == _stamp(body).rstrip():
                if old != body:  # nothing is new, so the edits stay
                    kept.append(name)
                continue
            if path.is_symlink() or stamp + b"\n" != _stamp(old):
                raise InputError(
                    f"{path} was edited, or not written by qddc: move it, or choose another folder"
                )
        due[path] = _stamp(body) + body
    folder.mkdir(parents=True, exist_ok=True)
    write_files(due)
    ours = [*folder.glob("qddc_*.[ch]"), folder / f"{folder.resolve().name}.ino"]
    stale = sorted(path.name for path in ours if path.name not in files and path.exists())
    if kept:
        notes = [*notes, f"Your edits to {', '.join(kept)} were kept."]
    if stale:
        notes = [*notes, f"Not part of this export, and perhaps out of date: {', '.join(stale)}."]
    return Export(tuple(folder / name for name in files), tuple(notes))


def _stamp(body: bytes) -> bytes:
    return _STAMP.format(hashlib.sha256(body).hexdigest()[:12]).encode()
