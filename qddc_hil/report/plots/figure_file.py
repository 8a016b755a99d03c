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

DPI = 130


def deliver(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    """Return ``figure`` ready for a notebook, and save it if there is a ``path``.

    The format is the one that ``path`` ends in. A name with no ending gets one.
    """
    # Without this, a notebook draws a figure only once pyplot has been used.
    vars(figure)["_repr_png_"] = partial(picture, figure, "png")
    if path is not None:
        target = Path(path)
        if not target.suffix:
            target = Path(f"{target}.{figure.canvas.get_default_filetype()}")
        kind = target.suffix[1:].lower()
        if kind not in figure.canvas.get_supported_filetypes():
            raise InputError(f"cannot write {target}: a plot's name ends in .png, .svg or .pdf")
        write_file(target, picture(figure, kind))
    return figure


def picture(figure: Figure, kind: str) -> bytes:
    """Return ``figure`` as the content of a file of that ``kind``."""
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=DPI)
    return content.getvalue()
