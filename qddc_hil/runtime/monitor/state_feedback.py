"""Checks a law on the measured state at each sample. It alarms only on proof."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.laws.state_feedback import Regulator
from qddc_hil.runtime.monitor.approach import Approach
from qddc_hil.runtime.monitor.base import Last, Monitor
from qddc_hil.runtime.monitor.explain import Explainer
from qddc_hil.runtime.monitor.gauge import Gauge
from qddc_hil.runtime.monitor.tally import Tally, most_excesses
from qddc_hil.runtime.run_options import OVERRUN_WINDOW
from qddc_hil.runtime.steps import Verdict
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet


class StateMonitor(Monitor):
    """The monitor of a law on the measured state.

    While V is proven to be within the level and the law's input acts, it carries the certificate's
    ``envelope``, which starts again from V_max wherever that is lower. If the assumptions hold the
    state never leaves it, so a reading outside disproves them. ``bound`` is the least proven bound
    at this tick.

    A step that passes an estimated noise bound is ``exceeded``, unless it does so by more, or more
    often, than chance explains.
    """

    running: Regulator

    def _begin(self, plants: PlantSet | None) -> None:
        self._adopt(self.controller, plants)
        self._promise = math.inf
        self._approach = Approach(self.options.approach, count_only=self._first_release)
        self._excesses = Tally()

    @property
    def ceiling(self) -> float:
        return self.gauge.ceiling(self.envelope)

    def _check(self, follows: bool, lawful: bool) -> None:
        self._gross = False
        if follows and self._last is not None:
            self._check_plant(self._last)
        envelope = self._promise if lawful else math.inf
        self._measure(envelope)
        if self._contradiction:
            self._find(Verdict.UNEXPLAINED, self._contradiction)
            self._contradiction, self._gross = "", True
        if self._needed > self.envelope:
            self._check_decay()
        if self.verdict > Verdict.TIMING:
            self._weigh()

    def command(self, probe: Iterator[Array] | None) -> Array:
        if probe is not None and self.inside and not self.refuted:
            self.running.z += next(probe)
        return self.running.command()

    def prepared(self, controller: Controller) -> Gauge:
        return Gauge(controller)

    def admits(self, new: Gauge) -> bool:
        """Say whether a swap to ``new`` is proven to begin inside its region.

        On the host it happens now. A board swaps at some later tick, at which V is at most the
        larger of its present bound and the level that the envelope tends to.
        """
        if self.refuted or self.verdict or not self.inside:
            return False
        if self.board:
            future = max(self.bound, self.gauge.decayed(self.controller.final_level))
            return new.carried(self.gauge, future) <= new.level
        deviation = new.controller.state_law.deviation(self._reading.middle, self._sample.applied)
        direct = new.bounds(self._sample, self._reading, deviation)[1]
        return min(direct, new.carried(self.gauge, self.bound)) <= new.level

    def swap(self, controller: Controller, plants: PlantSet | None) -> None:
        """Put ``controller`` in force from this tick, and carry the bound across to its V."""
        old, bound = self.gauge, math.inf if self.refuted else self.bound
        self._adopt(controller, plants)
        self.running = Regulator(controller.state_law, self.running.u)
        self._measure(self.gauge.carried(old, bound) if bound < math.inf else math.inf)

    def _failure(self) -> str | None:
        if self.inside:
            self._approach.arrived()
            return None
        interrupted = self.verdict != Verdict.OK
        start = self.gauge.least_start(self.V_min, self._sample, self.running.x)
        return self._approach.failure(
            self.controller, self._sample, self.V_min, self.V_max, interrupted, start
        )

    def answered(self, u: Array, command: Array | None) -> bool:
        delayed = command is not None and self.controller.setup.delay
        # An envelope that has been broken bounds nothing, so it starts again from the sample.
        bound = self.V_max if self._needed > self.envelope else self.bound
        holds = bound <= self.gauge.level and not (self._sample.fault and not delayed)
        self._promise = self.gauge.decayed(bound) if holds else math.inf
        return super().answered(u, command)

    def _adopt(self, controller: Controller, plants: PlantSet | None) -> None:
        self.controller, self.gauge = controller, Gauge(controller)
        self._explainer = None if plants is None else Explainer(plants)
        self._tolerant = controller.assumptions.noise_estimated and not self._first_release
        self._lenient = self._explainer
        if self._tolerant and plants is not None:
            self._lenient = Explainer(plants, controller.tolerated_excess)

    def _measure(self, envelope: float) -> None:
        self._sense()
        self.V_min, self.V_max = self.gauge.bounds(self._sample, self._reading, self.running.x)
        self._needed = self.gauge.needed(self.V_min, self._sample, self.running.x)
        self.envelope = envelope
        self.bound = self.V_max if self.exceeded else min(envelope, self.V_max)
        self.inside = self.bound <= self.gauge.level and self.bound < math.inf

    def _check_plant(self, last: Last) -> None:
        # Outside the region nothing is assumed of the plant, which may be far from linear there.
        if self._explainer is None or self._lenient is None or not last.usable:
            return
        move = last.reading, last.u, self._reading, self._sample.lo, self._sample.hi
        state = self._explainer.stranger(*move)
        if state is not None:
            name = self.controller.assumptions.states[state]
            self._find(Verdict.UNEXPLAINED, f"no plant that the data allow explains {name}")
            self._gross = self._lenient.stranger(*move) is not None

    def _check_decay(self) -> None:
        controller = self.controller
        excess = controller.norm.of_box(
            controller.layout.filled(reading=controller.tolerated_excess)
        )
        if not self._tolerant or self._needed > self.envelope + excess:
            self._gross = True
        if self.V_min > controller.level and self._gross:
            self._find(
                Verdict.REGION, f"V ≥ {self.V_min:.4g} left the region V ≤ {controller.level:.4g}"
            )
        else:
            self._find(Verdict.DECAY, f"V ≥ {self.V_min:.4g} broke its bound {self.ceiling:.4g}")

    def _weigh(self) -> None:
        """Decide whether a sample that breaks the assumptions disproves them, or is a rare draw."""
        if self._gross or self.refuted:
            self.refuted = True
            return
        count = self._excesses.add(self._count)
        if count > most_excesses(self.controller.assumptions):
            self.refuted = True
            self.reason += (
                f" ({count} of the last {OVERRUN_WINDOW} steps passed the estimated noise bound, "
                "which is more than chance explains)"
            )
        else:
            self.exceeded = True
            self._measure(self.envelope)

    def _board_erred(self) -> bool:
        """The law rises with z, so the allowance on z gives the least and the greatest output."""
        applied, controller = self._sample.applied, self.controller
        if applied is None or not self._reading.bounded:
            return applied is None
        z, quantize = self.running.z, self.running.quantize
        if self._same(quantize(z), applied):
            return False
        least, most = quantize(z - controller.arithmetic), quantize(z + controller.arithmetic)
        return not self._same(np.clip(applied, least, most), applied)
