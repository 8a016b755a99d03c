"""How a loop runs and learns: the ``[run]`` and ``[learning]`` sections of a scenario."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field, ValidationError

from qddc_hil.errors import InputError
from qddc_hil.runtime.toml_file import Section, explain

# The overrun policy counts timing faults among this many of the latest steps.
OVERRUN_WINDOW = 100


class _Options(Section):
    """A section that Python callers build too, so a mistake raises ``InputError``."""

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as failure:
            raise InputError(explain(failure, type(self), values)) from failure


class RunOptions(_Options):
    """The ``[run]`` section.

    steps
        Ticks to run for, counted from the first deployment.
    response
        After a violation: go ``"safe"`` and stop, ``"log"`` it and go on, or ``"recover"``.
    approach
        The most ticks that the law may take, uncertified, to bring the state into its region.
    overruns
        The most timing faults among the latest 100 steps that are not yet a violation.
    guard
        Whether a law with integral action is stopped once it is blind, or its plant has changed.
    """

    steps: int = Field(default=200, ge=1)
    response: Literal["safe", "log", "recover"] = "safe"
    approach: int = Field(default=200, ge=0)
    overruns: int = Field(default=25, ge=0, le=OVERRUN_WINDOW)
    guard: bool = True


class LearningOptions(_Options):
    """The ``[learning]`` section, whose presence turns learning on.

    Parameters
    ----------
    every : int
        Ticks between two re-syntheses, at least.
    dwell : int
        Ticks between two swaps, at least.
    improvement : float
        How much lower a new controller's rate must be.
    timeout : float
        Seconds after which a re-synthesis counts as hung.

    Raises
    ------
    InputError
        If a value is out of range.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> learning = qddc.LearningOptions(every=50)  # for run_loop(..., learning=learning)
    """

    every: int = Field(default=100, ge=1, le=1_000_000)
    dwell: int = Field(default=20, ge=1)
    improvement: float = Field(default=0.002, gt=0, lt=1)
    timeout: float = Field(default=120.0, gt=0, le=86_400)
