"""One PID on the plants of a tuning: whether it is stable, its margins, and how it behaves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.controllers.pid.target import Gains, Target
from qddc_hil.controllers.setup import SizedSetup, limits_of
from qddc_hil.controllers.systems import feedback_system
from qddc_hil.digits import at_most, time_text
from qddc_hil.display import Brief
from qddc_hil.synthesis.kernel.hull.phases import unstable_poles
from qddc_hil.synthesis.loop.frequency import Loops, Margins, fine_loops, margins_of
from qddc_hil.synthesis.pid.plants import PidPlants, as_gain, law_of
from qddc_hil.synthesis.pid.rehearsal import Rehearsal, Trials, arrived, rehearsed
from qddc_hil.synthesis.process.residuals import Spectrum
from qddc_hil.tuning.expectation import PEAK, expected_error

_REHEARSED_PLANTS = 12
_FAINT = 1e-6  # gains times this leave any loop far from its gain margin
_RINGS = 3.5  # a peak sensitivity above this gets a warning
_SLOW_GROWTH = 1e-3  # as a share of the crossover
_FAR_PAST = 0.15  # a start from cold that overshoots by this share of its way gets a warning


@dataclass(frozen=True, eq=False)
class Bench:
    """Where the PIDs of one tuning are tried. Our own law has this ``crossover``, per second.

    ``dt`` is the log's period if that is known, and ``hunted`` the load that hunting is like.
    ``cautions`` hold for any gains that are taken from this log.
    """

    target: Target
    plants: PidPlants
    trials: Trials
    setup: SizedSetup
    noise: Sequence[Spectrum]
    hunted: Array
    crossover: float
    dt: float | None
    cautions: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class PidLoop(Brief):
    """A PID, judged on the plants of its tuning. Times are in seconds, or in samples if the period
    is unknown.

    Attributes
    ----------
    kp, ki, kd : float
        The three numbers as the target takes them. With no target, u = kp·e + ki·∫e dt − kd·dy/dt
        in the log's units, where e = setpoint − y. For ``isa`` they are Kc, Ti and Td.
    filter, period : float
        The mean delay of the derivative's filter, and how often the PID runs.
    text : str
        What to paste into the target; ``settings`` has its other numbers by name.
    stable : bool or None
        True if that is proven for every plant, False if the best fit is unstable, or else None.
    margins, best_margins
        As for the tuning: the worst of all its plants, and those of the best fit. Where a plant is
        unstable, the ``sensitivity`` is infinite, the ``gain`` below 1 and the ``delay`` 0.
    expected, settling, overshoot : float
        As for the tuning, and for the same step.
    load_error : float
        The integrated absolute error after the tuning's ``load``.
    warnings : list of str
        What went wrong in a start from cold, and what the gains take for granted.
    feedback, loop : python-control systems
        C of u = −C·y at the PID's period, and the frequency response of C times the best fit.
    """

    bench: Bench
    law: Pid
    gains: Gains

    def _facts(self) -> dict[str, object]:
        named = zip(self.bench.target.NAMES, self.gains, strict=True)
        stable = {True: "proven", False: "no", None: "not proven"}[self.stable]
        return {**{name: f"{value:g}" for name, value in named}, "stable": stable}

    @property
    def kp(self) -> float:
        return self.gains[0]

    @property
    def ki(self) -> float:
        return self.gains[1]

    @property
    def kd(self) -> float:
        return self.gains[2]

    @property
    def filter(self) -> float:
        return self.law.filter

    @property
    def period(self) -> float:
        return self.law.period

    @property
    def text(self) -> str:
        return self.bench.target.paste(self.law)

    @property
    def settings(self) -> dict[str, float]:
        return self.bench.target.settings(self.law)

    @cached_property
    def stable(self) -> bool | None:
        if self.unstable[0] > 0:
            return False
        if (self.unstable != 0).any():
            return None
        return self.bench.plants.proven(self.law, self.bench.crossover * self.period) or None

    @cached_property
    def unstable(self) -> Array:
        """The loop's unstable poles on each plant, or NaN where that cannot be told."""
        plants, law = self.bench.plants.at(self.period).factored, law_of(self.law)
        counts = unstable_poles(plants, law)
        if np.isnan(counts).any():
            # A pole too near the circle to tell must not hide others that are far outside it.
            radius = 1 + _SLOW_GROWTH * self.bench.crossover * self.period
            beyond = unstable_poles(plants.shrunk(radius), law.shrunk(radius))
            counts = np.where(np.isnan(counts) & (beyond > 0), beyond, counts)
        return counts

    @cached_property
    def loops(self) -> Loops:
        """The PID on each of the plants, with the best fit first."""
        with np.errstate(all="ignore"):
            return fine_loops(self.bench.plants.at(self.period), *as_gain(self.law))

    @cached_property
    def margins(self) -> Margins:
        return self._margins(self.loops, self.unstable)

    @cached_property
    def best_margins(self) -> Margins:
        return self._margins(self._on_best, self.unstable[:1])

    @cached_property
    def expected(self) -> float:
        if self.stable is False:
            return math.inf
        bench = self.bench
        error = expected_error(bench.setup, self.loops, self._read, bench.noise, bench.hunted)
        return math.hypot(float(error[0]), self._from_waiting) + self.droop

    @property
    def droop(self) -> float:
        """How far from its setpoint the best fit rests, for want of integral action."""
        return 0.0 if self.law.ki else float(self.rehearsal.cold.distances[0, -1, 0])

    @property
    def _from_waiting(self) -> float:
        """The error that comes of holding on to a noisy output while its changes are small."""
        target, loops = self.bench.target, self._on_best
        held = min(self.jitter, target.SMALL_CHANGE / 2) * (target.rig.high - target.rig.low)
        power = held**2 * 2 * target.WAIT / self.period
        passed = np.abs(loops.grid.responses * loops.S).ravel() ** 2
        return PEAK * math.sqrt(power * np.trapezoid(passed, loops.grid.frequencies) / math.pi)

    @cached_property
    def jitter(self) -> float:
        """The deviation that the sensor's noise gives the input, as a share of its span."""
        loops, rig = self._on_best, self.bench.target.rig
        frequencies = loops.grid.frequencies
        passed = np.abs(loops.S * loops.law).ravel() ** 2
        power = passed * self._read(self.bench.noise[0].of_sensor, frequencies)
        return math.sqrt(np.trapezoid(power, frequencies) / math.pi) / (rig.high - rig.low)

    @cached_property
    def rehearsal(self) -> Rehearsal:
        """The trials on the best fit, and on the plants most unlike it."""
        bench, loops = self.bench, self.loops
        chosen = loops.grid.most_different(bench.crossover * self.period, _REHEARSED_PLANTS)
        acting = loops.grid.frequencies[np.abs(loops.each_loop[0, 0, :, 0]) > 1]
        crossover = max(bench.crossover, acting.max(initial=0.0) / self.period)
        with np.errstate(all="ignore"):
            return rehearsed(
                bench.target, bench.plants, chosen, [self.law], bench.trials, crossover
            )

    @property
    def settling(self) -> float:
        return float(self.rehearsal.step.settled_after(self.rehearsal.period)[0])

    @property
    def overshoot(self) -> float:
        return float(self.rehearsal.step.overshoot[0])

    @property
    def load_error(self) -> float:
        """The best fit's integrated absolute error after the usual load."""
        if self.stable is False or not self.law.ki:
            return math.inf
        return float(self.rehearsal.load.distances[0].sum()) * self.rehearsal.period

    @cached_property
    def warnings(self) -> list[str]:
        bench = self.bench
        found = [*bench.cautions, *bench.target.cautions(), self.from_cold()]
        if _RINGS < (peak := self.margins.sensitivity) < math.inf:
            found.append(
                f"The PID's peak sensitivity is up to {at_most(peak, 2)}, so it may ring, and a "
                "small change of the rig could make it unstable."
            )
        return list(filter(None, found))

    def from_cold(self) -> str:
        """Say what goes wrong in a start from cold, or in the usual step, if anything does."""
        bench, runs = self.bench, self.rehearsal.cold
        start, setpoint = float(runs.start[0, 0]), bench.trials.setpoint
        opening = f"Switched on at {start:.4g} with its setpoint at {setpoint:g}, the PID"
        (low, high), y = limits_of(bench.setup)[0], runs.outputs[..., 0]
        passed = (y.min(axis=1) < min(low, start)) | (y.max(axis=1) > max(high, start))
        stepped = f"Given a step of {bench.trials.move:.3g}, the PID"
        for trial, words in ((runs, opening), (self.rehearsal.step, stepped)):
            if not arrived(trial, bench.trials.near)[0]:
                lasted = trial.outputs.shape[1] * self.rehearsal.period
                return f"{words} has not settled after {time_text(lasted, bench.dt)}."
        if passed.any():
            where = "" if passed[0] else ", on some plants that the log allows"
            return f"{opening} takes the output past its limit{where}. Ramp the setpoint."
        if (share := float(runs.overshoot[0])) > _FAR_PAST:
            return (
                f"{opening} overshoots by {share * abs(setpoint - start):.3g}. If that matters, "
                "ramp the setpoint."
            )
        return ""

    @cached_property
    def feedback(self) -> Any:
        R, S = self.law.polynomials
        R = np.convolve(R, [1.0, -1.0]) if self.law.ki else R
        period = self.bench.dt and self.period
        return feedback_system(R[:, None, None], S[:, None, None], period, ["y"], ["u"])

    @cached_property
    def loop(self) -> Any:
        import control

        # The response goes on as its mirror image past π, so a margin just there is found too.
        frequencies, response = self._on_best.grid.frequencies, self._on_best.each_loop.ravel()
        frequencies = np.r_[frequencies, 2 * math.pi - frequencies[-2:-6:-1]]
        response = np.r_[response, response[-2:-6:-1].conj()]
        return control.frd(response, frequencies / self.period, smooth=True, name="loop")

    @cached_property
    def _on_best(self) -> Loops:
        K, orders = as_gain(self.law)
        return Loops(self.loops.grid.some([0]), K[None], orders)

    def _read(self, noise: Spectrum, frequencies: Array) -> Array:
        return noise.of_single_readings(frequencies, self.period / self.bench.target.rig.dt)

    def _margins(self, loops: Loops, unstable: Array) -> Margins:
        with np.errstate(all="ignore"):
            if not (unstable > 0).any():
                return margins_of(loops, float(loops.sensitivity.max()), self.period)
            return Margins(math.inf, self._gain_that_holds(loops), 0.0)

    def _gain_that_holds(self, loops: Loops) -> float:
        """Return the factor on all three gains below which these loops are stable, or else 0."""
        K, orders = as_gain(self.law.times(_FAINT))
        factor = _FAINT * margins_of(Loops(loops.grid, K[None], orders), 0.0, 1.0).gain
        plants = self.bench.plants.at(self.period).some(np.arange(len(loops.grid.plants)))
        if (
            factor >= 1
            or unstable_poles(plants.factored, law_of(self.law.times(0.9 * factor))).any()
        ):
            return 0.0
        return factor
