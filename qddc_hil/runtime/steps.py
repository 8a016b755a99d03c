"""What a run consists of, steps and events, and the interface through which to watch them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.drivers.rig import RigInfo


class Phase(IntEnum):
    """What the loop is doing. Only a step in ``CONTROL`` can be certified.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> qddc.Phase(3).name  # a record stores the number
    'CONTROL'
    """

    COLLECT = 0  # exciting the plant for the first data
    HOLD = 1  # holding the plant while a controller is synthesized or uploaded
    APPROACH = 2  # the law runs, but the state is not yet proven inside its region
    CONTROL = 3
    REFUTED = 4  # the law runs on after an alarm has disproved its assumptions
    RECOVER = 5  # exciting the plant again after an alarm
    SAFE = 6  # the last step of a run that a violation ended


class Verdict(IntEnum):
    """What the monitor finds in a sample. Where several apply, it gives the highest.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> qddc.Verdict.DECAY > qddc.Verdict.TIMING
    True
    """

    OK = 0
    TIMING = 1  # a tick was lost, or the input that acted is not the law's
    UNEXPLAINED = 2  # no plant in the set explains the sample
    DECAY = 3  # V is above its envelope
    REGION = 4  # the state left the region, passed a limit, or never arrived


class Step(NamedTuple):
    """One tick. Each state lies in [lo, hi], and ``u`` acts from this tick to the next.

    Parameters
    ----------
    tick : int
        The rig's count of periods.
    phase, verdict : Phase and Verdict
        What the loop is doing, and what the monitor finds.
    certified : bool
        Whether a valid certificate covers this step.
    violation : bool
        False for a timing fault that the overrun policy tolerates.
    fault : bool
        The rig's own flag.
    controller : int
        Counts from 0, and is −1 while no law runs.
    time, compute : float
        The host's clock since the run began, and what the law and the monitor took, in seconds.
    V_min, V_max, envelope : float
        V lies in [``V_min``, ``V_max``] and is promised to be at most ``envelope``. Each is NaN
        where it does not apply.
    lo, hi : ndarray, shape (n,)
        In the states' units.
    u, command : ndarray, shape (m,)
        What acts, and the host's answer to the sample, which is NaN where the board runs the law.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> class Alarm(qddc.Observer):
    ...     def step(self, step: qddc.Step) -> None:
    ...         if step.violation:
    ...             print(step.tick, step.verdict.name)
    """

    tick: int
    phase: Phase
    verdict: Verdict
    certified: bool
    violation: bool
    fault: bool
    controller: int
    time: float
    compute: float
    V_min: float
    V_max: float
    envelope: float
    lo: Array
    hi: Array
    u: Array
    command: Array

    @property
    def measured(self) -> Array:
        """The value of each disturbance that the rig measures."""
        return np.zeros(0)


class _MeasuredStep(Step):
    """Keeps its disturbances beside the tuple, whose length and fields programs rely on."""

    values: Array = np.zeros(0)

    @property
    def measured(self) -> Array:
        return self.values


def with_measured(step: Step, values: Array) -> Step:
    """Return ``step`` with these values of its disturbances."""
    if not len(values):
        return step
    measured = _MeasuredStep(*step)
    measured.values = values
    return measured


@dataclass(frozen=True)
class Event:
    """Something that happened at row ``step`` of the record. ``details`` holds JSON values.

    Parameters
    ----------
    step : int
        The row of the record.
    kind : str
        Such as "deploy", "alarm" or "end".
    message : str
        What happened, in words.
    details : mapping
        JSON values, which depend on the kind.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> qddc.Event(12, "alarm", "V passed its bound").kind
    'alarm'
    """

    step: int
    kind: str
    message: str
    details: Mapping[str, Any] = field(default_factory=dict)


class Observer:
    """Watches a run; override what you need. The loop calls it between ticks, so be brief.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> class Printer(qddc.Observer):
    ...     def event(self, event: qddc.Event) -> None:
    ...         print(event.step, event.message)
    >>> observer = Printer()  # for run_loop(..., observer=observer)
    """

    def start(self, info: RigInfo, steps: int) -> None:
        """The run begins, with about ``steps`` ticks to come, collection included; 0 if unknown."""

    def deploy(self, index: int, controller: Controller) -> None:
        """Controller number ``index`` is in force from the next step that is reported."""

    def step(self, step: Step) -> None:
        """A tick has been answered and recorded."""

    def event(self, event: Event) -> None:
        """An event has been recorded."""
