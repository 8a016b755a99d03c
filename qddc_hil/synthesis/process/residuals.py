"""What the best fit leaves of a whole log: its course, its bound in the proof, and its spectrum."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.series import Series
from qddc_hil.data.plants.process_model import Process
from qddc_hil.digits import round_up
from qddc_hil.filters import convolved, moving_mean, with_roots
from qddc_hil.synthesis.kernel.hull.hulls import weighting
from qddc_hil.synthesis.process.excerpt import SHORTEST_PIECE, Excerpt, chopped, unbroken
from qddc_hil.synthesis.process.fit import Filters, Problem, Solution, solved
from qddc_hil.synthesis.process.whitening import Whitening

# A simulation starts afresh after this many rows, which keeps its rounding small.
_LONGEST_RUN = 8000
_CARRIED_AWAY = 0.5  # a simulation that follows less than this share of the log is restarted
_RESTARTS = 8  # this many times through the log
_LATER_PEAK = 0.1  # a later peak may pass the log's largest by this share
_DEVIATIONS = 4.0  # the bound is at least this many, which matters in a short log
_LEAP = 0.05  # an input leaps if it moves by this share of its logged span at once
_BRIEFLY = 0.2  # what follows leaps is left out of the bounds, up to this share of the log
# Frequencies beyond a control step's fold back onto it. This many of them count.
_ALIASES = 16
# A disturbance begins where the power is this many times the sensor's.
_STANDS_OUT = 1.5
# For the spectrum, no error counts as more than this many times the 90th percentile. Wilder ones
# come from large moves, and not from the noise that a loop at rest will see.
_WILD = 3.0
_RIPPLE = 99.5  # the percentile of the readings that it covers


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Power at ``frequencies`` from 0 to π per sample. Its mean over those is the variance."""

    frequencies: Array
    power: Array

    @property
    def of_sensor(self) -> Spectrum:
        """The part that a sensor adds: the least power from each frequency upwards."""
        return replace(self, power=np.minimum.accumulate(self.power[::-1])[::-1])

    @property
    def counted(self) -> bool:
        """Whether it is a counter's, whose rounding is made up for in the next reading. That
        leaves little slow power.
        """
        slow = np.interp(0.1 * self.frequencies[-1], self.frequencies, self.power)
        return bool(slow < 0.3 * self.power[-1])

    def level_below(self, frequency: float) -> Spectrum:
        """Return the spectrum with no more power below ``frequency`` than it has there."""
        most = np.interp(frequency, self.frequencies, self.power)
        slow = self.frequencies < frequency
        return replace(self, power=np.where(slow, np.minimum(self.power, most), self.power))

    def of_means(self, frequencies: Array, stride: int) -> Array:
        """Return the power of means over ``stride`` samples, at these frequencies per step."""
        turns = np.arange(min(stride, _ALIASES)) - min(stride, _ALIASES) // 2
        folded = np.abs(frequencies + 2 * math.pi * turns[:, None]) / stride
        folded = np.minimum(folded, 2 * math.pi - folded)
        passed = (np.sin(stride * folded / 2) / np.sin(folded / 2) / stride) ** 2
        power = np.interp(folded, self.frequencies, self.power)
        return np.asarray((power * passed).sum(axis=0) / stride)

    def of_single_readings(self, frequencies: Array, period: float) -> Array:
        """Return the power of readings ``period`` samples apart, at these frequencies per step.

        The sensor's own scatter is the same in each reading, however often it is read. Whatever is
        too quick for the period folds back, and is spread evenly.
        """
        floor = float(self.power.min())
        more = self.power - floor
        folded = np.trapezoid(more * (self.frequencies > math.pi / period), self.frequencies)
        slow = np.interp(frequencies / period, self.frequencies, more, right=0.0) / period
        return np.asarray(floor + folded / math.pi + slow)


@dataclass(frozen=True, eq=False)
class Simulated:
    """A model's output ``y`` in each row of ``data``."""

    data: Excerpt
    y: Array

    @property
    def error(self) -> float:
        """The deviation of the readings from it."""
        return float(np.sqrt(np.square(self.y - self.data.y)[self.data.live > 0].mean()))

    @property
    def fit(self) -> float:
        """1 if it is exact, and 0 if it is no better than a constant."""
        return max(1 - self.error / float(self.data.y[self.data.live > 0].std() + 1e-300), 0.0)


@dataclass(frozen=True, eq=False)
class Residual:
    """What ``plant`` leaves of one output of ``series``, whose inputs are as they act.

    The sensor reads to within ``radius``. A row is the mean of ``averaged`` samples.
    """

    plant: Process
    series: Series
    output: int
    radius: float
    averaged: int

    @cached_property
    def data(self) -> Excerpt:
        """The whole series."""
        return self.excerpt(_LONGEST_RUN)

    def excerpt(self, longest: int) -> Excerpt:
        """Return the whole series, in pieces of at most so many rows."""
        spans = unbroken(self.series, SHORTEST_PIECE * self.averaged + 2 * (self.averaged - 1))
        spans = chopped(spans, longest * self.averaged)
        return Excerpt.of(self.series, self.output, self.radius, spans, self.averaged)

    def left(self, data: Excerpt, whitening: Whitening) -> Solution:
        """Return the residual on ``data``, with only each piece's state and load fitted."""
        plant = replace(self.plant, delays=self.plant.delays + (self.averaged - 1) / 2)
        plant = plant.in_units_of(self.averaged)
        model = Filters(Problem.of(data), plant.poles, plant.leads, plant.delays)
        answers, count = model.answers(model.forcing()), len(plant.gains)
        table = np.vstack([answers[count:], model.target() - plant.gains @ answers[:count]])
        return solved(data, table, 0, whitening)

    @cached_property
    def _fitted(self) -> tuple[Solution, Whitening]:
        solution = self.left(self.data, Whitening.none())
        for _ in range(2):
            whitening = Whitening.fitted(solution.residual, self.data)
            solution = self.left(self.data, whitening)
        return solution, whitening

    @property
    def values(self) -> Array:
        """The residual in each row of ``data``."""
        return self._fitted[0].residual

    @cached_property
    def simulated(self) -> Simulated:
        """The plant run on the inputs alone. Where drift carries it away, as it soon does an
        integrator, it is started afresh now and then.
        """
        shorter = self.excerpt(max(self.data.longest // _RESTARTS, 8 * SHORTEST_PIECE))
        for data in (self.data, shorter):
            found = Simulated(data, data.y - self.left(data, Whitening.none()).residual)
            if found.fit > _CARRIED_AWAY:
                break
        return found

    @cached_property
    def spectrum(self) -> Spectrum:
        """That of the residual, by its noise model. Rounding counts even if the log hides it."""
        solution, whitening = self._fitted
        frequencies = np.r_[0.0, np.geomspace(0.1 / self.data.longest, math.pi, 200)]
        taps = whitening.taps
        gains = np.abs(np.exp(-1j * np.outer(frequencies, np.arange(len(taps)))) @ taps) ** 2
        errors = np.abs(solution.errors[self.data.live > 0])
        wild = max(_WILD * float(np.percentile(errors, 90)), 2 * self.radius)
        variance = float(np.square(np.minimum(errors, wild)).mean())
        variance = max(variance, self.data.rounding**2 / 2)
        # The log shows nothing slower than itself.
        power = self.averaged * variance / np.maximum(gains, self.data.longest**-2.0)
        found = Spectrum(frequencies / self.averaged, power)
        if found.counted:  # its slow power is only the floor that the fit gives to rounding
            differenced = power[-1] * np.sin(frequencies / 2) ** 2
            return replace(found, power=np.maximum(power - power.min(), differenced) + 1e-300)
        return found

    @cached_property
    def parts(self) -> tuple[Array, Array]:
        """The residual as the sensor's scatter, and the disturbance that stands out above that."""
        spectrum = self.spectrum
        values = self._at_rest()
        disturbance = np.zeros(len(self.values))
        shares = np.maximum(1 - _STANDS_OUT * spectrum.of_sensor.power / spectrum.power, 0.0)
        shares[0] = 1.0
        for piece in self.data.pieces:
            mirrored = np.r_[values[piece], values[piece][::-1]]
            frequencies = 2 * math.pi * np.fft.rfftfreq(len(mirrored)) / self.averaged
            passed = np.fft.rfft(mirrored) * np.interp(frequencies, spectrum.frequencies, shares)
            disturbance[piece] = np.fft.irfft(passed)[: len(mirrored) // 2]
        return values - disturbance, disturbance

    def _at_rest(self) -> Array:
        """Return the residual without what a quick plant leaves just after its input leaps.

        That is an error of timing, which the family covers, and no noise that a loop at rest sees.
        """
        data, plant = self.data, self.plant
        lags = float((1 / np.abs(plant.poles)).sum())
        rows = math.ceil(min((plant.delays.max() + 3 * lags) / self.averaged + 3, len(data.y)))
        sizes = _LEAP * np.ptp(data.u[:, data.live > 0], axis=1, keepdims=True)
        leaps = (np.abs(np.diff(data.u, prepend=0.0)) > sizes).any(axis=0) & (data.age > 0)
        after = (moving_mean(leaps * 1.0, rows) > 0.5 / rows) & (data.age > 0)
        if not after.any() or after.sum() > _BRIEFLY * data.count:
            return self.values
        kept = np.flatnonzero((data.live > 0) & ~after)
        return np.where(
            after, np.interp(np.arange(len(after)), kept, self.values[kept]), self.values
        )

    @property
    def ripple(self) -> float:
        """How far scatter and hum take a single reading from the output's course."""
        jumps = np.abs(np.diff(self._at_rest()))[self.data.age[1:] > 0]
        return float(np.percentile(jumps, _RIPPLE)) / math.sqrt(2)

    def scatter(self, stride: int) -> float:
        """Estimate how far a mean of ``stride`` readings gets from the truth.

        A loop at rest need not average its rounding away.
        """
        seen = _later_peak(self._at_steps(self.parts[0], stride, np.ones(1)))
        if stride < self.averaged:  # a shorter mean keeps more of the scatter
            seen *= math.sqrt(self.averaged / stride)
        return round_up(max(seen, self.radius, 1e-12 * np.abs(self.data.y).max()), 3)

    def disturbance(self, stride: int, pace: float) -> Array:
        """Return the w of A·W·y − B·W·u, for a control step that ends at each row."""
        taps = np.convolve(self._reflected(stride), weighting(self.plant, stride, pace))
        return self._at_steps(self.parts[1], stride, taps)

    def noise(self, stride: int, pace: float) -> float:
        """Estimate how large that w gets."""
        return round_up(_later_peak(self.disturbance(stride, pace)), 3)

    def in_one_step(self, stride: int) -> tuple[float, float]:
        """Return the largest A·y − B·u of a control step, and what rounding alone can give it."""
        A = self._reflected(stride)
        largest = np.nanmax(np.abs(self._at_steps(self.values, stride, A)))
        return float(largest), self.radius * float(np.abs(A).sum())

    def _reflected(self, stride: int) -> Array:
        poles = self.plant.poles
        return with_roots(np.exp((1j * poles.imag - np.abs(poles.real)) * stride))

    def _at_steps(self, values: Array, stride: int, taps: Array) -> Array:
        """Filter the means of the control steps that end at each row, less each piece's mean."""
        rows = max(round(stride / self.averaged), 1)
        found = np.full(len(values), np.nan)
        for piece in self.data.pieces:
            # Before a piece begins, its residual is taken to be as it is at first.
            own = values[piece] - values[piece][: max(4 * rows, 8)].mean()
            means = moving_mean(np.r_[np.zeros(rows), own], rows)[rows:]
            for phase in range(min(rows, len(means))):
                found[piece][phase::rows] = convolved(means[phase::rows], taps)
            found[piece] -= found[piece].mean()
        return found


def _later_peak(values: Array) -> float:
    largest = float(np.nanmax(np.abs(values)))
    deviation = float(np.nanstd(values))
    return max((1 + _LATER_PEAK) * largest, _DEVIATIONS * deviation)
