"""The pushes that feed a ramp and a measured disturbance forward, by least squares on the loop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.feed import LAGS, Feed
from qddc_hil.data.plants.process_model import Process, evenly_inverted
from qddc_hil.synthesis.design.family_certificate import Certifier
from qddc_hil.synthesis.design.family_proof import Candidate
from qddc_hil.synthesis.design.tracking_setup import input_spans
from qddc_hil.synthesis.loop.fed import Answer, FedLoop, course_of, lagged, staleness
from qddc_hil.synthesis.loop.frequency import Grid
from qddc_hil.synthesis.process.findings import is_switched
from qddc_hil.synthesis.process.identified import usual_values
from qddc_hil.synthesis.process.members import DEVIATIONS

_OTHERS, _OTHERS_WEIGHT = 3, 0.15  # so many plants unlike the best fit count, each by that much
# A ramp is to be followed this share of the dead time and the short lags behind. Any closer, and
# the output would run past its end.
_BEHIND = 0.75
# Nothing stops the output within the dead time, so it is that far behind at least. Where no lag is
# longer, it is further by this share.
_PAST_DEAD_TIME = 0.2
_FOR_RAMPS = 0.25  # the price on the drives' moves, in units of what they do at the crossover
# Against a disturbance, these prices are tried in turn until the drives stay calm enough.
_PRICES = (0.02, 0.05, 0.12, 0.3, 0.8, 2.0, 6.0, 20.0)
_RIDGE = 1e-4  # on the size of the taps, so that none cancel each other by much
_MOST_PEAK = 4.0  # a drive may go this many times as far as it has to in the end
# A disturbance is fed forward if that leaves under this share of the error that it causes, and no
# member's effect differs from the best fit's by more than that share.
_HELPS, _SURE = 0.9, 0.6
_GUARD_LAG = 0.6  # the guard's smoothing makes a load late by about this many radians


def feed_for(certifier: Certifier, law: Candidate, ramps: bool, jitter: float) -> Feed | None:
    """Return the feed-forward for ``law``, if it has any. A disturbance's noise may shake each
    drive by the share ``jitter`` of its span.
    """
    series, designer = certifier.evidence.series, _Designer(certifier, law)
    count = len(law.K)
    found = [designer.for_ramp(j) if ramps else designer.nothing() for j in range(count)]
    found += [designer.for_disturbance(name, jitter) for name in series.disturbances]
    shares, taps = map(np.array, zip(*found, strict=True))
    if not (taps.any() or series.disturbances):
        return None
    effects = [designer.effect_of(name) for name in series.disturbances]
    low, high = np.nanmin(series.measured, axis=0), np.nanmax(series.measured, axis=0)
    return Feed(
        shares=shares,
        taps=taps.swapaxes(0, 1),
        steepest=np.array([designer.steepest(j) for j in range(count)]),
        disturbances=series.disturbances,
        bounds=np.column_stack([2 * low - high, 2 * high - low]),
        usual=usual_values(series),
        steady=np.reshape([steady for steady, _ in effects], (-1, count)).T,
        pace=np.array([pace for _, pace in effects]),
    )


def short_lags(plant: Process, k: int, longest: float) -> float:
    """Return input ``k``'s dead time with all lags but the main one, none over ``longest``."""
    lags = np.sort(np.abs((1 / (plant.poles + 1e-300)).real))[:-1]
    return float(plant.delays[k] + max(-plant.leads[k], 0.0) + np.minimum(lags, longest).sum())


@dataclass(frozen=True, eq=False)
class _Designer:
    """Each design is the shares of one signal's lags, and its taps as drives × lags."""

    certifier: Certifier
    law: Candidate

    @cached_property
    def crossover(self) -> float:
        return float(self.certifier.crossover(self.law).min())

    @cached_property
    def loop(self) -> FedLoop:
        plants = self.certifier.plants(self.law.stride)
        unlike = Grid.of(plants, 0.1, 80).most_different(self.crossover, 1 + _OTHERS)
        stage = self.certifier.stage(self.law)
        return FedLoop(stage, plants.some(unlike), self.law.K, self.law.shaping)

    @cached_property
    def best(self) -> FedLoop:
        return FedLoop(self.loop.stage, self.loop.plants.some([0]), self.law.K, self.law.shaping)

    @cached_property
    def scales(self) -> tuple[Array, Array]:
        """What an error of each output counts by, and a move of each drive."""
        errors = 1 / np.ptp(self.certifier.evidence.series.logged, axis=1)
        effects = self.best.plants.responses(np.array([self.crossover]))[0, 0]
        return errors, np.linalg.norm(errors[:, None] * effects, axis=0)

    def nothing(self) -> tuple[Array, Array]:
        return np.ones(LAGS), np.zeros((len(self.law.K), LAGS))

    def steepest(self, j: int) -> float:
        """Return the ramp that takes all of a drive's span, or crosses the log in a step."""
        efforts = np.abs(self.best.plants.ramp_inputs[j]) / input_spans(self.certifier.setup)
        return float(1 / max(efforts.max(), self.scales[0][j] * _BEHIND))

    def for_ramp(self, j: int) -> tuple[Array, Array]:
        stride, steps = self.law.stride, np.arange(1.0, self.loop.stage.steps + 1)
        plant = self.certifier.family.best[j]
        short, dead = short_lags(plant, j, stride / self.crossover), float(plant.delays[j])
        dead *= 1 + _PAST_DEAD_TIME * min(dead * float(np.abs(plant.poles).min()), 1.0)
        # A mean of readings is older than the setpoint that it is compared with.
        behind = (max(_BEHIND * max(short, 1.0), dead + 1) + (stride - 1) / 2) / stride
        plain = self.loop.to_ramp(j)
        if steps[-1] - plain.outputs[0, -1, j] < behind:
            return self.nothing()
        plain.outputs[..., j] -= np.maximum(steps - behind, 0.0)
        # The lag with the shaping's own share lets a ramp go round that.
        shares = np.r_[_shares(max(behind, 1.0), LAGS - 1), self.law.shaping]
        # A ramp is known a step after it begins, and its end at once.
        cases = [
            (plain, self._to_taps(self.loop, shares, self.loop.step_from(it))) for it in (0, 1)
        ]
        return shares, self._fitted(cases, _FOR_RAMPS)

    def for_disturbance(self, name: str, jitter: float) -> tuple[Array, Array]:
        found, stride = self.certifier.found, self.law.stride
        if not self.effect_of(name)[0].any():
            return self.nothing()
        index = found.series.disturbances.index(name)
        if is_switched(found.series, index):
            return self.nothing()
        plant, place = [row[0] for row in found.disturbed], len(found.shapes) + index
        own = max(short_lags(row, 0, stride / self.crossover) for row in self.certifier.family.best)
        later = max(row.delays[place] + abs(row.leads[place]) for row in plant)
        shares = _shares(max(own, later, stride) / stride, LAGS)
        columns = self._to_taps(self.best, shares, self.best.pulse_at(1))
        ages = staleness(self.certifier.rig) + np.array([0, stride - 1])
        plain = [self.best.to_disturbance(plant, place, stride, age) for age in ages.tolist()]
        logged = found.series.measured[np.isfinite(found.series.y[:, 0]), index][::stride]
        noise = float(np.percentile(np.abs(np.diff(logged, 2)), 68)) / math.sqrt(6)
        allowed = jitter * input_spans(self.certifier.setup)
        for price in _PRICES:
            taps = self._fitted([(each, columns) for each in plain], price)
            pushed = Answer(*(np.tensordot(taps, each, 2) for each in columns))
            fed = plain[-1].plus(pushed)
            shaken = noise * np.linalg.norm(np.diff(pushed.drives[0], axis=0), axis=0)
            sizes = np.abs(fed.drives[0]) * self.scales[1]
            if (shaken <= allowed).all() and sizes.max() <= _MOST_PEAK * sizes[-1].max():
                errors = (
                    course_of(it.outputs[0], logged) * self.scales[0] for it in (fed, plain[-1])
                )
                left, whole = map(np.linalg.norm, errors)
                return (shares, taps) if left < _HELPS * whole else self.nothing()
        return self.nothing()

    def effect_of(self, name: str) -> tuple[Array, float]:
        """Return the drives that cancel a unit of a disturbance, as far as the log is sure of that,
        and the share of the way by which its effect comes in a step.
        """
        found, count = self.certifier.found, len(self.law.K)
        if name not in found.series.disturbances:
            return np.zeros(count), 1.0
        place = len(found.shapes) + found.series.disturbances.index(name)
        effects = np.zeros(count)
        for j, (fits, row) in enumerate(zip(found.fits, found.disturbed, strict=True)):
            deviation = math.sqrt(abs(fits[0].gain_covariance()[place, place]))
            if DEVIATIONS * deviation < _SURE * abs(fits[0].solution.gains[place]):
                effects[j] = row[0].gains[place]
        gains = np.array([row.gains for row in self.certifier.family.best])
        late = max(row[0].delays[place] - row[0].leads[place] for row in found.disturbed)
        steps = max(late, 0.0) / self.law.stride + _GUARD_LAG / self.crossover
        return -evenly_inverted(gains) @ effects, 1 / (1 + steps)

    def _to_taps(self, loop: FedLoop, shares: Array, signal: Array) -> Answer:
        """Return the answer to a unit of each tap, with drives × lags in front."""
        lags, drives = lagged(shares, signal), np.eye(len(self.law.K))
        return loop.to_pushes(lags[None, :, :, None] * drives[:, None, None, :])

    def _fitted(self, cases: Sequence[tuple[Answer, Answer]], price: float) -> Array:
        """Return the taps that best cancel the first answer of each case by the second."""
        errors, moves = self.scales

        def rows(answer: Answer) -> Array:
            moved = np.diff(answer.drives, axis=-2, prepend=0.0)
            both = np.concatenate([answer.outputs * errors, price * moved * moves], axis=-1)
            both[..., 1:, :, :] *= _OTHERS_WEIGHT
            return both.reshape(*both.shape[:-3], -1)

        targets = np.concatenate([rows(plain) for plain, _ in cases])
        columns = np.concatenate([rows(each) for _, each in cases], axis=-1).reshape(
            -1, len(targets)
        )
        sizes = np.linalg.norm(columns, axis=1) + 1e-300
        even = np.vstack([columns.T / sizes, _RIDGE * np.eye(len(sizes))])
        taps = np.linalg.lstsq(even, -np.pad(targets, (0, len(sizes))))[0] / sizes
        return np.asarray(taps.reshape(-1, LAGS))


def _shares(steps: float, count: int) -> Array:
    """Return no lag at all, and then lags around so many ``steps``."""
    return np.asarray(1 / (1 + np.r_[0.0, steps * np.geomspace(0.15, 3.0, count - 1)]))
