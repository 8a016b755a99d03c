"""Checks a certificate against each sample. It sees intervals, and alarms only on proof."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.drivers.rig import Sample
from qddc_hil.runtime.explain import Explainer
from qddc_hil.runtime.levels import fast_quantizer
from qddc_hil.runtime.norm import Norm, Reading, reading_of
from qddc_hil.runtime.run_options import OVERRUN_WINDOW, RunOptions
from qddc_hil.runtime.steps import Phase, Verdict
from qddc_hil.synthesis.plant_set import PlantSet


class _Last(NamedTuple):
    """The previous step. ``command`` is what must act next; ``usable`` that it is clean data."""

    tick: int
    reading: Reading
    u: Array
    command: Array | None
    lawful: bool
    usable: bool


class Monitor:
    """Call ``see``, perhaps ``swap``, then ``judge``, and after acting ``answered``, each tick.

    While V is proven to be within the level and the law's input acts, the monitor carries the
    envelope E⁺ = rate·min(E, V_max) + gamma. The true V never exceeds it if the certificate's
    assumptions hold, so V_min > E disproves them. The monitor has no clock and no randomness:
    the same samples give the same verdicts.

    ``bound`` is the least proven bound on V at this tick, and ``inside`` says that it is within
    the level.
    """

    def __init__(
        self, controller: Controller, plants: PlantSet | None, options: RunOptions, board: bool
    ) -> None:
        self.options, self.board = options, board
        self.refuted = False
        self.verdict, self.reason, self.violation = Verdict.OK, "", False
        self._adopt(controller, plants)
        self._last: _Last | None = None
        self._promise = math.inf
        self._contradiction = ""
        self._count = self._outside = 0
        self._faults: deque[int] = deque()

    @property
    def phase(self) -> Phase:
        """The phase of a step that the law answers."""
        return Phase.REFUTED if self.refuted else Phase.CONTROL if self.inside else Phase.APPROACH

    def see(self, sample: Sample) -> None:
        """Check the transition that ends in ``sample`` against the controller in force."""
        self._sample, self._reading, last = sample, reading_of(sample), self._last
        self.verdict, self.reason = Verdict.OK, ""
        envelope = math.inf
        if last is None:
            # With a delay, the input that is pending at the start is just a part of the state.
            if sample.fault and not self.controller.setup.delay:
                self._find(Verdict.TIMING, sample.fault)
        elif sample.tick != last.tick + 1:
            self._find(Verdict.TIMING, f"tick {sample.tick} followed tick {last.tick}")
        elif sample.fault:
            self._find(Verdict.TIMING, sample.fault)
        else:
            if last.lawful and _same(last.command, sample.applied):
                envelope = self._promise
            elif not self.board:
                self._find(Verdict.TIMING, "the input that acted is not the law's command")
            self._check_plant(last)
        self._measure(envelope)
        if self._contradiction:
            self._find(Verdict.UNEXPLAINED, self._contradiction)
            self._contradiction = ""
        if self.V_min > self.envelope:
            level = self.controller.level
            if self.V_min > level:
                self._find(Verdict.REGION, f"V ≥ {self.V_min:.4g} left the region V ≤ {level:.4g}")
            else:
                self._find(
                    Verdict.DECAY, f"V ≥ {self.V_min:.4g} broke its bound {self.envelope:.4g}"
                )
            self.refuted = True
        self.refuted = self.refuted or self.verdict == Verdict.UNEXPLAINED

    def contradict(self, reason: str) -> None:
        """Make the next sample an alarm: no one plant explains all the samples together."""
        self._contradiction = reason

    def admits(self, new: Norm) -> bool:
        """Say whether a swap to ``new`` is proven to begin inside its region.

        On the host it happens now. A board swaps at some later tick, at which V is at most the
        larger of its present bound and the level that the envelope tends to.
        """
        if self.refuted or self.verdict or not self.inside:
            return False
        if self.board:
            future = max(self.bound, self.norm.decayed(self.controller.final_level))
            return new.carried(self.norm, future) <= new.controller.level
        deviation = new.deviation(self._sample, self._reading)
        direct = new.bounds(self._sample, self._reading, deviation)[1]
        return min(direct, new.carried(self.norm, self.bound)) <= new.controller.level

    def swap(self, controller: Controller, plants: PlantSet | None) -> None:
        """Put ``controller`` in force from this tick, and carry the bound across to its V."""
        old, bound = self.norm, math.inf if self.refuted else self.bound
        self._adopt(controller, plants)
        self._measure(self.norm.carried(old, bound) if bound < math.inf else math.inf)

    def judge(self) -> None:
        """Settle this tick's ``verdict``, and whether it is a ``violation``."""
        sample, options = self._sample, self.options
        self._obeyed = not (self.board and (sample.fault or self._board_erred()))
        if not self._obeyed:
            self._find(Verdict.TIMING, sample.fault or "the board's output is not its law's")
        if self.inside:
            self._outside = 0
        else:
            self._outside += 1
            self._check_approach()
        self._count += 1
        self.violation = self.verdict > Verdict.TIMING
        if self.verdict == Verdict.TIMING:
            self._faults.append(self._count)
            while self._faults[0] <= self._count - OVERRUN_WINDOW:
                self._faults.popleft()
            if len(self._faults) > options.overruns:
                self.violation = True
                self.reason += f" ({len(self._faults)} timing faults in {OVERRUN_WINDOW} steps)"

    def answered(self, u: Array, command: Array | None) -> bool:
        """Note that ``u`` acts from this tick, and the host's ``command``, None on a board.

        Return whether the step is certified.
        """
        sample, inside = self._sample, self.inside
        delayed = command is not None and self.controller.setup.delay
        lawful = self._obeyed and (delayed or _same(command, u))
        usable = inside and self._reading.bounded and not sample.fault
        self._last = _Last(
            sample.tick, self._reading, u, command if delayed else None, lawful, usable
        )
        # An envelope that has been broken bounds nothing, so it starts again from the sample.
        bound = self.V_max if self.V_min > self.envelope else self.bound
        holds = bound <= self.controller.level and not (sample.fault and not delayed)
        self._promise = self.norm.decayed(bound) if holds else math.inf
        return inside and lawful and not self.verdict and not self.refuted

    def _adopt(self, controller: Controller, plants: PlantSet | None) -> None:
        self.controller, self.norm = controller, Norm(controller)
        self.quantize = fast_quantizer(controller)
        self._explainer = None if plants is None else Explainer(plants)

    def _measure(self, envelope: float) -> None:
        self.deviation = self.norm.deviation(self._sample, self._reading)
        self.V_min, self.V_max = self.norm.bounds(self._sample, self._reading, self.deviation)
        self.envelope, self.bound = envelope, min(envelope, self.V_max)
        self.inside = self.bound <= self.controller.level and self.bound < math.inf

    def _find(self, verdict: Verdict, reason: str) -> None:
        if verdict > self.verdict:
            self.verdict, self.reason = verdict, reason

    def _check_plant(self, last: _Last) -> None:
        # Outside the region nothing is assumed of the plant, which may be far from linear there.
        if self._explainer is None or not last.usable:
            return
        sample = self._sample
        state = self._explainer.stranger(last.reading, last.u, self._reading, sample.lo, sample.hi)
        if state is not None:
            name = self.controller.assumptions.states[state]
            self._find(Verdict.UNEXPLAINED, f"no plant that the data allow explains {name}")

    def _board_erred(self) -> bool:
        """The law rises with z, so the allowance on z gives the least and the greatest output."""
        applied, law = self._sample.applied, self.controller
        if applied is None or not self._reading.bounded:
            return applied is None
        z = law.K.dot(self.deviation)
        if _same(self.quantize(z), applied):
            return False
        least, most = self.quantize(z - law.arithmetic), self.quantize(z + law.arithmetic)
        return not _same(np.clip(applied, least, most), applied)

    def _check_approach(self) -> None:
        low, high = self.controller.setup.state_limits.T
        for j in np.flatnonzero((self._sample.hi < low) | (self._sample.lo > high)):
            name = self.controller.assumptions.states[j]
            self._find(Verdict.REGION, f"{name} is past its limits [{low[j]:g}, {high[j]:g}]")
        if self._outside > self.options.approach:
            self._find(
                Verdict.REGION,
                f"the state is not proven inside the region after {self._outside - 1} steps",
            )


def _same(wanted: Array | None, applied: Array | None) -> bool:
    """Whether an input is the one wanted, if any was. Two routes to one value may round apart."""
    if wanted is None or applied is None:
        return wanted is None
    first, second = wanted.tolist(), applied.tolist()
    return bool(first == second) or all(
        math.isclose(a, b, rel_tol=1e-13) for a, b in zip(first, second, strict=True)
    )
