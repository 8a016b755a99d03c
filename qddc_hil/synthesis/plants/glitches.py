"""From the wild samples of a robust fit to the bad readings behind them.

A bad reading spoils the sample that it ends and the one that it starts, and the log then goes on
as if it had not happened. After a real disturbance, the log goes on from the new value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.logs.windows import NO_SAMPLE, place, separate_steps, spans, successors
from qddc_hil.synthesis.kernel.sets.sample_bounds import regressors
from qddc_hil.synthesis.plants.robust_fit import Mask, RobustFit, narrow, residuals, robust_fit
from qddc_hil.synthesis.solvers.highs import Indices

# More bad readings in a row than this are a stretch in which the plant behaved differently.
_LONGEST_BURST = 3
# Two accounts of a wild sample are told apart if their squared misfits, in units of the limits,
# differ by this much. A limit is at least five deviations of the noise.
_CLEARLY = 0.25
# Less is asked before a wild sample is taken as a real disturbance, since a bound then covers it.
_RATHER = 0.05
_LISTED = 6


@dataclass(frozen=True)
class Glitch:
    """``state`` reads ``value`` at the start or the end of ``sample``, and not ``expected``.

    ``doubtful`` says that the reading at the sample's other end could be the bad one instead.
    ``inputs`` are those of which a wrongly logged value would explain the sample too.
    """

    sample: int
    at_end: bool
    state: int
    value: float
    expected: float
    doubtful: bool = False
    inputs: tuple[int, ...] = ()


def find_glitches(data: Transitions, offset: bool) -> tuple[list[Glitch], Mask]:
    """Return the bad readings, and the samples to set aside, whether a reading explains them."""
    columns, following = regressors(data, offset), successors(data)
    separate = separate_steps(data, np.ones(len(data), dtype=bool))
    fit = robust_fit(columns, data.radius, data.lo, data.hi, following, separate)
    if fit is None:
        return [], np.zeros(len(data), dtype=bool)
    tracer = _Tracer(data, columns, following, fit)
    wild = np.flatnonzero(fit.wild)
    glitches: list[Glitch] = []
    explained: set[int] = set()
    for sample in _isolated(wild).tolist():
        if sample not in explained:
            found = tracer.blame(sample)
            if found:
                found[0] = replace(found[0], inputs=tracer.suspect_inputs(sample))
            glitches += found
            explained |= {glitch.sample for glitch in found}
            explained |= {int(following[glitch.sample]) for glitch in found if glitch.at_end}
    for sample, state in np.argwhere(fit.strays).tolist():
        if sample not in explained:
            value, usual = data.x[sample, state], np.median(data.x[:, state])
            glitches.append(Glitch(sample, False, state, float(value), float(usual)))
    glitches.sort(key=lambda glitch: glitch.sample)
    # Among many wild samples of another cause, a few look like glitches by chance.
    if 2 * len(explained.intersection(wild.tolist())) < len(wild):
        return [], fit.aside
    return glitches, fit.aside


def describe(data: Transitions, glitches: Sequence[Glitch]) -> str:
    """Say which readings are bad, and what would help."""
    parts = []
    for glitch in glitches[:_LISTED]:
        text = (
            f"{data.states[glitch.state]} reads {glitch.value:.10g} at "
            f"{place(data, glitch.sample, glitch.at_end)}, where about "
            f"{_near(glitch.expected, glitch.value)} was expected"
        )
        if glitch.doubtful:
            other = place(data, glitch.sample, not glitch.at_end)
            text += f" (or else the bad reading is at the step's other end, {other})"
        for k in glitch.inputs:
            text += (
                f" (or else the input {data.inputs[k]} was not {data.u[glitch.sample, k]:.10g}, as "
                f"logged, in the step from {place(data, glitch.sample, False)})"
            )
        parts.append(text)
    if len(glitches) > _LISTED:
        parts.append(f"and {len(glitches) - _LISTED} more")
    if len(glitches) == 1:
        return (
            f"one reading is far from what the other samples predict: {parts[0]}. If it is a "
            "glitch, empty that cell. If it is real, state a noise bound that covers it."
        )
    return (
        f"{len(glitches)} readings are far from what the other samples predict: "
        f"{'; '.join(parts)}. If they are glitches, empty those cells. If they are real, state a "
        "noise bound that covers them."
    )


def _near(expected: float, value: float) -> str:
    """Write ``expected`` with four digits, or as many as it takes to show how ``value`` differs."""
    for digits in range(4, 17):
        text = f"{expected:.{digits}g}"
        if abs(float(text) - expected) <= 0.01 * abs(value - expected):
            break
    return f"{float(text):.15g}"


def _isolated(wild: Indices) -> Indices:
    """Return the wild samples that are not part of a long stretch of them."""
    stretches = np.split(wild, np.flatnonzero(np.diff(wild) > 1) + 1)
    # Three separate bad readings, side by side, spoil six samples.
    short = [stretch for stretch in stretches if len(stretch) <= 2 * _LONGEST_BURST]
    return np.concatenate([wild[:0], *short])


@dataclass(frozen=True, eq=False)
class _Tracer:
    """Tries the accounts of one wild sample against its neighbours."""

    data: Transitions
    columns: Array
    following: Indices
    fit: RobustFit

    def blame(self, sample: int) -> list[Glitch]:
        """Return the readings that make ``sample`` wild; none if it looks like a disturbance."""
        ends, end_misfit = self._bad_ends(sample)
        if (self.following == sample).any():  # the sample before it vouches for its start
            return ends
        start, start_misfit = self._bad_start(sample)
        if start is None:
            return ends
        if not ends or start_misfit < end_misfit - _CLEARLY:
            return [start]
        if end_misfit < start_misfit - _CLEARLY:
            return ends
        likelier = max(ends[0], start, key=self._strangeness)
        return [replace(likelier, doubtful=True)]

    def suspect_inputs(self, sample: int) -> tuple[int, ...]:
        """Return the inputs of which another value would explain ``sample``.

        A wrong input spoils only its own sample, as a bad reading at either end of a log does.
        """
        after, n = self.following[sample], len(self.data.states)
        if after != NO_SAMPLE and self.fit.wild[after]:
            return ()
        left = self._shifted(sample, slice(n, n + len(self.data.inputs)))[1]
        return tuple(np.flatnonzero(left < 1).tolist())

    def _shifted(self, sample: int, columns: slice) -> tuple[Array, Array]:
        """Return the shift of each column that alone best explains ``sample``, and its misfit."""
        limits = self.fit.limits[sample]
        miss, effects = self.fit.residuals[sample] / limits, self.fit.theta[:, columns].T / limits
        shifts = effects @ miss / np.maximum(np.square(effects).sum(axis=1), 1e-300)
        return shifts, np.square(miss - shifts[:, None] * effects).sum(axis=1)

    def _bad_ends(self, sample: int) -> tuple[list[Glitch], float]:
        """Put predictions in place of bad readings until the log rejoins them.

        Return those readings and the misfit that is left, in which each reading counts as one.
        """
        data, fit = self.data, self.fit
        n, limits = len(data.states), fit.limits[sample]
        glitches: list[Glitch] = []
        state, misfit, as_read = data.x[sample], 0.0, []
        for step in range(_LONGEST_BURST + 1):
            predicted = fit.theta @ np.r_[state, self.columns[sample, n:]]
            lo, hi = data.lo[sample], data.hi[sample]
            miss = residuals(predicted, lo, hi, np.isfinite(hi - lo))
            # A prediction that starts from a prediction carries the errors of both.
            bad = np.abs(miss / limits) > np.sqrt(1 + step)
            misfit += float(np.square(miss / limits)[~bad].sum() + bad.sum())
            if step:
                as_read.append(float(np.square(fit.residuals[sample] / limits).sum()))
            if not bad.any():
                left = float(np.square(miss / limits).sum())
                disturbance = step > 1 and max(as_read) < 1
                if disturbance or (step == 1 and as_read[0] < left - _RATHER):
                    break
                return glitches, misfit
            values = np.where(np.isfinite(hi - lo), predicted + miss, np.clip(predicted, lo, hi))
            glitches += [
                Glitch(sample, True, j, self._reading(sample, j, values[j]), float(predicted[j]))
                for j in np.flatnonzero(bad).tolist()
            ]
            state, sample = np.where(bad, predicted, values), int(self.following[sample])
            if sample == NO_SAMPLE:
                return (glitches, misfit) if step == 0 or max(as_read) > 1 else ([], np.inf)
        return [], np.inf

    def _reading(self, sample: int, state: int, otherwise: float) -> float:
        """Return the centre of a sample's last reading, or ``otherwise`` if it is saturated."""
        center = self.data.lo[sample, state] / 2 + self.data.hi[sample, state] / 2
        return float(center if np.isfinite(center) else otherwise)

    def _bad_start(self, sample: int) -> tuple[Glitch | None, float]:
        """Return the one starting reading that best explains ``sample``, and the misfit left."""
        data, fit = self.data, self.fit
        shifts, left = self._shifted(sample, slice(len(data.states)))
        candidates = [
            Glitch(sample, False, j, float(x), float(x + shifts[j]))
            for j, x in enumerate(data.x[sample])
            if left[j] < min(1.0, left.min() + _CLEARLY)
        ]
        if not candidates:
            return None, np.inf
        glitch = max(candidates, key=self._strangeness)
        misfit = float(left[glitch.state]) + 1
        if (after := self.following[sample]) != NO_SAMPLE:
            misfit += float(np.square(fit.residuals[after] / fit.limits[after]).sum())
        return glitch, misfit

    def _strangeness(self, glitch: Glitch) -> float:
        """Return how many times farther than expected a reading is from those around it."""
        data, j = self.data, glitch.state
        start, end = spans(data)
        closed = narrow(data.lo[:, j], data.hi[:, j])
        rows = np.r_[start, end[closed]]
        readings = np.r_[data.x[:, j], data.lo[closed, j] / 2 + data.hi[closed, j] / 2]
        distance = np.abs(rows - (end if glitch.at_end else start)[glitch.sample])
        others = np.flatnonzero(distance > 0)
        usual = np.median(readings[others[np.argsort(distance[others], kind="stable")[:3]]])
        return float(abs(glitch.value - usual) / (abs(glitch.expected - usual) + 1e-100))
