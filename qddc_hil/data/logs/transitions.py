"""Transitions: the samples from which a plant set is built."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qddc_hil.arrays import Array, assign, channel_names, checked, checked_flag
from qddc_hil.data.channels.sensors import Sensor
from qddc_hil.display import Brief, channel_facts
from qddc_hil.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Transitions(Brief):
    """Samples that each say: from within ``radius`` of ``x``, input ``u`` led into [lo, hi].

    Parameters
    ----------
    x : array_like, shape (samples, n)
        The starting states, in the user's units.
    u : array_like, shape (samples, m)
        The inputs that acted.
    lo, hi : array_like, shape (samples, n)
        Bounds on the next states. They may be infinite.
    radius : float or array_like, shape (n,) or (samples, n)
        By default the starting state is exact, as in the paper.
    states, inputs : tuple of str
        The channels' names; by default x1… and u1….
    dt : float, optional
        The control period in seconds.
    sensors : tuple of Sensor
        Those that took the samples, one per state.
    delay : bool
        Whether commands acted one step late; ``u`` is always what acted.
    reading : mapping
        The options, as JSON values, that give the same samples from the same file.
    notes : tuple of str
        What a user should see, such as gaps and jitter.

    Raises
    ------
    InputError
        If the shapes disagree, a value is NaN, or an interval is empty.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> data = qddc.Transitions([[1.0], [0.0]], [[0.0], [1.0]], [[0.4], [1.9]], [[0.6], [2.1]])
    >>> data
    <Transitions: samples 2; states x1; inputs u1>
    """

    x: Array
    u: Array
    lo: Array
    hi: Array
    radius: Array = field(default_factory=lambda: np.zeros(()), kw_only=True)
    states: tuple[str, ...] = field(default=(), kw_only=True)
    inputs: tuple[str, ...] = field(default=(), kw_only=True)
    dt: float | None = field(default=None, kw_only=True)
    sensors: tuple[Sensor, ...] = field(default=(), kw_only=True)
    delay: bool = field(default=False, kw_only=True)
    reading: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        x = checked("x", self.x, (None, None))
        u = checked("u", self.u, (len(x), None))
        lo = checked("lo", self.lo, x.shape, allow_inf=True)
        hi = checked("hi", self.hi, x.shape, allow_inf=True)
        if 0 in (x.shape[1], u.shape[1]):
            raise InputError("transitions need at least one state and one input")
        if self.dt is not None and not checked("dt", self.dt, ()) > 0:
            raise InputError(f"dt must be a positive number of seconds; got {self.dt}")
        assign(self, delay=checked_flag("delay", self.delay))
        radius = checked("radius", self.radius)
        if radius.shape not in ((), x.shape[1:], x.shape) or (radius < 0).any():
            raise InputError("radius must not be negative: give one value, n, or samples × n")
        states = channel_names("states", self.states, "x", x.shape[1])
        backwards = (lo > hi) | (lo == np.inf) | (hi == -np.inf)
        if backwards.any():
            sample, state = np.argwhere(backwards)[0]
            raise InputError(
                f"sample {sample + 1} gives {states[state]} the empty interval "
                f"[{lo[sample, state]:g}, {hi[sample, state]:g}]"
            )
        inputs = channel_names("inputs", self.inputs, "u", u.shape[1])
        radius = np.broadcast_to(radius, x.shape)
        assign(self, x=x, u=u, lo=lo, hi=hi, radius=radius, states=states, inputs=inputs)

    def _facts(self) -> dict[str, object]:
        return {"samples": len(self), **channel_facts(self), "notes": "; ".join(self.notes)}

    def __len__(self) -> int:
        return len(self.x)

    @property
    def digest(self) -> str:
        """A SHA-256 of the numbers alone, whatever file they were read from."""
        digest = hashlib.sha256(f"{self.x.shape}{self.u.shape}".encode())
        for array in (self.x, self.radius, self.u, self.lo, self.hi):
            digest.update((array + 0.0).astype("<f8").tobytes())  # adding zero turns −0 into 0
        return f"sha256:{digest.hexdigest()}"
