"""A plain log's numbers, before any sensor is assumed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Samples:
    """One row per sample, from the ``place`` numbered ``lines``.

    ``time`` is in seconds, or else is a mere count. ``held`` says that the file gave only changes.
    """

    x: Array
    u: Array
    time: Array
    in_seconds: bool
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    lines: NDArray[np.intp]
    place: str
    held: bool = False
