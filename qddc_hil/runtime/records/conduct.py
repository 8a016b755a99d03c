"""What happened in a run, beyond what its last step says, in words.

It is judged from the steps and events as they are recorded, so a record gives the same words later.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qddc_hil.arrays import checked
from qddc_hil.controllers.controller import Controller
from qddc_hil.drivers.rig import RigInfo
from qddc_hil.runtime.records.lapses import Lapses
from qddc_hil.runtime.records.ringing import Point, Ringing, Swing, can_ring
from qddc_hil.runtime.steps import Event, Phase, Step, Verdict

UNDER_A_LAW = (Phase.APPROACH, Phase.CONTROL, Phase.REFUTED)


@dataclass
class _Rang:
    """All of a run's ringing: its ``start`` and ``end`` in seconds, in how many ``spells``, and the
    ``largest`` swing of the ``output`` that rang first.
    """

    start: float
    end: float
    output: str
    spells: int = 0
    largest: float = 0.0


class Conduct:
    """Give it each controller, step and event, in the order in which they are recorded.

    ``ringing`` says how the loop rings now, and is empty if it does not, or if no law runs.
    ``steps`` and the other counts begin at the first controller.
    """

    def __init__(self, info: RigInfo, units: Mapping[str, str]) -> None:
        self._info, self._units = info, units
        self._first_tick: int | None = None
        self._now = 0.0  # seconds since the record began
        self._lapses = Lapses()
        self._violations = self._overruns = self._excesses = 0
        self._controller: Controller | None = None
        self._outputs: list[Ringing] = []
        self._sums, self._count = [0.0] * len(info.states), 0  # of this control step's readings
        self._setpoint: list[float] = []
        self._aimed: list[float] = []  # the setpoint at the last control step
        self._rang: _Rang | None = None
        self._alarm = ""  # whose step is yet to come
        self._recovering = self._may_ring = False
        self._remarks: dict[str, tuple[float, str]] = {}  # each kind's time, and its sentence
        self.ringing = ""

    def deploy(self, controller: Controller) -> None:
        """Judge the steps that follow as those of ``controller``."""
        self._controller = controller
        self._lapses.stride = controller.law.stride
        self._may_ring = can_ring(controller)
        self._setpoint = self._setpoint or controller.setup.setpoint.tolist()
        for output in self._outputs:  # a swap with no pause is no reason to forget that it rings
            output.controller = controller.core

    def event(self, event: Event) -> None:
        """Take the setpoint's moves, the first alarm, and a start or soak that was given up."""
        if event.kind == "setpoint":
            shape = (len(self._info.states),)
            self._setpoint = checked("a recorded setpoint", event.details["value"], shape).tolist()
            self._lapses.setpoint_moved()
        elif event.kind == "unreached":
            self._remark(event.kind, f"At {self._now:.6g} s, {event.message}.")
        elif event.kind == "alarm" and "alarm" not in self._remarks:
            # What follows its first sentence is advice, which a run that went on may have taken.
            self._alarm = event.message.partition(". ")[0].rstrip(".")

    def step(self, step: Step) -> None:
        """Take a step."""
        if self._first_tick is None:
            self._first_tick = step.tick
        self._now = (step.tick - self._first_tick) * self._info.dt
        if self._alarm and step.phase != Phase.SAFE:  # one that ends the run is its reason
            self._remark("alarm", f"An alarm came at {self._now:.6g} s: {self._alarm}.")
        self._alarm = ""
        if self._controller is None:
            return
        self._lapses.count(step.certified)
        self._violations += step.violation
        self._overruns += step.verdict == Verdict.TIMING
        self._excesses += step.verdict > Verdict.TIMING and not step.violation
        if step.phase == Phase.RECOVER:
            self._recovering = True
        elif self._recovering and step.certified:
            self._recovering = False
            self._remark(
                "recovery", f"With a new tuning, the loop had recovered by {self._now:.6g} s."
            )
        if step.phase not in UNDER_A_LAW:
            self._law_stopped()
        elif self._may_ring:
            ends = zip(self._sums, step.lo.tolist(), step.hi.tolist(), strict=True)
            self._sums = [total + (low + high) / 2 for total, low, high in ends]
            self._count += 1
            if self._count >= self._lapses.stride:
                drives = self._controller.drives.of(np.asarray(step.u))
                self._control_step(self._controller.core, drives.tolist())

    @property
    def steps(self) -> int:
        """The steps so far."""
        return self._lapses.steps

    def summary(self, rates: Sequence[float], estimated: bool, reason: str) -> dict[str, Any]:
        """Return the outcome so far. It is certified unless there is a ``reason`` why not."""
        return {
            "certified": not reason,
            "steps": self.steps,
            "violations": self._violations,
            "swaps": max(len(rates) - 1, 0),
            "rates": rates,
            "uncertified_steps": self._lapses.uncertified,
            "overruns": self._overruns,
            "excesses": self._excesses,
            "noise_estimated": estimated,
            "reason": reason,
            "happened": self.happened,
        }

    @property
    def objection(self) -> str:
        """Why the run is not certified if it ends now, whatever its last step says; or nothing."""
        if self.ringing:
            return f"the loop was still ringing at the end: {self.ringing}"
        return self._lapses.luck

    @property
    def happened(self) -> str:
        """A sentence on each thing that went wrong, the earliest first; empty if nothing did."""
        remarks = list(self._remarks.values())
        if (rang := self._rang) is not None:
            how = "rang" if rang.spells == 1 else "rang on and off"
            end = self._now if self.ringing else rang.end
            sentence = (
                f"The loop {how} from {rang.start:.6g} s to {end:.6g} s: {rang.output} swung to "
                f"and fro by up to {self._quantity(rang.largest, rang.output)}."
            )
            remarks.append((rang.start, sentence))
        sentences = [sentence for _, sentence in sorted(remarks, key=lambda each: each[0])]
        return " ".join([*sentences, self._lapses.remark]).strip()

    def _remark(self, kind: str, sentence: str) -> None:
        self._remarks[kind] = self._now, sentence

    def _quantity(self, size: float, output: str) -> str:
        return f"{size:.3g} {self._units.get(output) or ''}".rstrip()

    def _law_stopped(self) -> None:
        if self.ringing and self._rang is not None:
            self._rang.end = self._now
        self.ringing, self._outputs, self._aimed = "", [], []
        self._sums, self._count = [0.0] * len(self._sums), 0
        self._lapses.law_stopped()

    def _control_step(self, controller: Controller, inputs: list[float]) -> None:
        means = [total / self._count for total in self._sums]
        self._sums, self._count = [0.0] * len(means), 0
        if not math.isfinite(sum(means) + sum(inputs)):
            return
        self._outputs = self._outputs or [Ringing(controller, j) for j in range(len(means))]
        # A law's first step asks for the way from where the output is.
        moves = [new - old for new, old in zip(self._setpoint, self._aimed or means, strict=True)]
        self._aimed = self._setpoint
        for j, output in enumerate(self._outputs):
            push = _push_from_others(controller, moves, j)
            point = Point(means[j], max(moves[j], 0) + push, max(-moves[j], 0) + push, inputs)
            if (echo := output.add(point)) is not None:
                self._note_ringing(self._info.states[j], echo, output.lasted)
        if not any(output.rings for output in self._outputs):
            self.ringing = ""

    def _note_ringing(self, name: str, echo: Swing, lasted: int) -> None:
        seconds = self._lapses.stride * self._info.dt  # of a control step
        rang = self._rang = self._rang or _Rang(self._now - lasted * seconds, self._now, name)
        rang.end = self._now
        if not self.ringing:
            rang.spells += 1
        if name == rang.output:
            rang.largest = max(rang.largest, echo.size)
        size, period = self._quantity(echo.size, name), 2 * echo.length * seconds
        self.ringing = f"{name} swings by {size}, about every {period:.3g} s"


def _push_from_others(controller: Controller, moves: list[float], j: int) -> float:
    """Return how far the other setpoints' moves may push output j, either way. The promises of the
    outputs give the scale.
    """
    others = [i for i, move in enumerate(moves) if move and i != j]
    if not others:
        return 0.0
    promises = controller.accuracy.tolist()
    return float(sum(abs(moves[i]) * promises[j] / promises[i] for i in others))
