"""Write a controller as C or as a sketch into a folder."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.export.c_source import c_source, sketch_source
from qddc_hil.errors import InputError
from qddc_hil.files import write_files

_STAMP = (
    "/* Written by qddc export, format 1, sha256 {}. Edit it and qddc will not replace it. */\n"
)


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
        around, note = sketch_source(controller, code.integer, sketch_stem(folder))
        files |= around
        notes.append(note)
    return write_export(Path(folder), files, notes)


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
