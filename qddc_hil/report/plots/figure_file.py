"""Saves a figure whole or not at all, and lets a notebook show it."""

from __future__ import annotations

import io
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from qddc_hil.errors import InputError
from qddc_hil.files import write_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def deliver(figure: Figure, path: str | os.PathLike[str] | None, dpi: int) -> Figure:
    """Return ``figure`` ready for a notebook, and save it if there is a ``path``."""
    # Without this, a notebook draws a figure only once pyplot has been used.
    vars(figure)["_repr_png_"] = partial(_picture, figure, "png", dpi)
    if path is not None:
        save_figure(figure, path, dpi)
    return figure


def save_figure(figure: Figure, path: str | os.PathLike[str], dpi: int) -> None:
    """Write ``figure`` in the format that ``path`` ends in. A name with no ending gets one."""
    target = Path(path)
    if not target.suffix:
        target = Path(f"{target}.{figure.canvas.get_default_filetype()}")
    kind = target.suffix[1:].lower()
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"cannot write {target}: a plot's name ends in .png, .svg or .pdf")
    write_file(target, _picture(figure, kind, dpi))


def _picture(figure: Figure, kind: str, dpi: int) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=dpi)
    return picture.getvalue()
