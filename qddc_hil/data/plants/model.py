"""A known plant: from arrays, from a file, or from a python-control system."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from qddc_hil.arrays import Array, assign, checked
from qddc_hil.data.formats import matlab, npz
from qddc_hil.data.tables.file import File
from qddc_hil.data.tables.text import MAX_JSON_BYTES, PathLike, named, parse_json, read_bytes
from qddc_hil.errors import InputError


@dataclass(frozen=True, eq=False)
class Model:
    """The sampled plant x⁺ = Ax + Bu, with its period ``dt`` in seconds where that is known.

    ``A`` is n × n and ``B`` is n × m. With one input or one state, ``B`` may be a flat list.
    """

    A: Array
    B: Array
    dt: float | None = None

    def __post_init__(self) -> None:
        A, B = np.atleast_2d(checked("A", self.A)), checked("B", self.B)
        n = len(A)
        if B.ndim < 2:
            B = B.reshape(1, -1) if n == 1 else B.reshape(-1, 1)
        if not A.size or not B.size:
            raise InputError("a plant needs at least one state and one input")
        assign(self, A=checked("A", A, (n, n)), B=checked("B", B, (n, None)), dt=_period(self.dt))


def as_model(plant: Any, dt: float | None = None) -> Model:
    """Return ``plant`` as a model: a pair (A, B), a mapping with those keys, or a system.

    Parameters
    ----------
    plant : tuple, mapping or system
        A is n × n and B is n × m. Arrays are taken to be in discrete time. A system is a
        python-control or SciPy state-space one, whose C and D play no part.
    dt : float, optional
        The period in seconds. A continuous system needs it, and is sampled with a zero-order hold.

    Returns
    -------
    Model
        With ``A``, ``B`` and ``dt``.

    Raises
    ------
    InputError
        If the shapes disagree, or ``dt`` is missing or is not the system's.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> qddc.as_model(([[1.1]], [[0.5]]), dt=0.01).dt
    0.01
    """
    dt = _period(dt)
    if isinstance(plant, tuple | list) and len(plant) == 2:
        return Model(plant[0], plant[1], dt)
    if isinstance(plant, Mapping):
        model = _from_fields(plant)
    elif not all(hasattr(plant, name) for name in ("A", "B", "dt")):
        raise InputError(
            "a known plant is a pair (A, B) or a state-space system whose states are what you "
            f"measure; got {type(plant).__name__}"
        )
    elif isinstance(plant, Model):
        model = plant
    elif plant.dt == 0 or "Continuous" in type(plant).__name__:
        return _sampled(Model(plant.A, plant.B), dt)
    elif plant.dt is None:
        raise InputError("the system's time base is unspecified: set its dt, to 0 if continuous")
    else:
        model = Model(plant.A, plant.B, None if plant.dt is True else plant.dt)
    if dt and model.dt and not math.isclose(dt, model.dt):
        raise InputError(f"the plant is sampled at {model.dt:g} s, not at dt = {dt:g}")
    return Model(model.A, model.B, model.dt or dt)


def read_model(path: PathLike) -> Model:
    """Return the discrete-time model in a JSON, .npz or .mat file with A, B and perhaps dt.

    Parameters
    ----------
    path : path-like
        The file. A is n × n, B is n × m, and dt is in seconds.

    Returns
    -------
    Model
        With ``A``, ``B`` and ``dt``.

    Raises
    ------
    InputError
        If the file is unreadable, lacks A or B, or holds a continuous model.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> import numpy as np
    >>> np.savez("plant.npz", A=[[1.1]], B=[[0.5]], dt=0.01)
    >>> qddc.read_model("plant.npz").B.tolist()
    [[0.5]]
    """
    file = File(str(path), read_bytes(path, MAX_JSON_BYTES))
    fields = npz.arrays(file) or matlab.arrays(file) or parse_json(file.text, path)
    if not isinstance(fields, dict):
        raise InputError(f'{path} must hold one JSON object, with "A", "B" and perhaps "dt"')
    with named(path):
        return _from_fields(fields)


def _from_fields(fields: Mapping[str, Any]) -> Model:
    for key in ("A", "B"):
        if key not in fields:
            raise InputError(f"a model needs the key {key!r}; this has {list(fields)[:20]}")
    dt: Any = fields.get("dt")
    if isinstance(dt, np.ndarray) and dt.size == 1:
        dt = dt.item()
    if np.any(fields.get("continuous")) or np.array_equal(dt, 0):
        raise InputError(
            "this is a continuous-time model; sample it first, as control.c2d(system, dt) does"
        )
    return Model(fields["A"], fields["B"], None if dt is True else dt)


def _sampled(continuous: Model, dt: float | None) -> Model:
    if dt is None:
        raise InputError("a continuous system needs a control period: use as_model(system, dt)")
    import control

    system = control.ss(continuous.A, continuous.B, np.eye(len(continuous.A)), 0)
    held = control.c2d(system, dt, "zoh")
    return Model(held.A, held.B, dt)


def _period(dt: object) -> float | None:
    if dt is None:
        return None
    if isinstance(dt, bool) or not isinstance(dt, Real) or not dt < 1e300 or dt <= 0:
        raise InputError(f"dt must be a positive number of seconds; got {dt!r}")
    return float(dt)
