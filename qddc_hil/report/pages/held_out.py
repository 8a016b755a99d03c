"""Fit a model again without the end of its data, and predict that end from the inputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.series import readings_of
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.logs.windows import NO_SAMPLE, successors
from qddc_hil.report.pages.family import Family
from qddc_hil.synthesis.kernel.sets.sample_bounds import regressors

_SHARE = 0.3  # of the data is held out
_MOST_STEPS = 1000  # a chart can show no more
_LEAST_STEPS = 3  # fewer are no test


@dataclass(frozen=True, eq=False)
class Prediction:
    """The outputs at ``samples``, each steps × outputs and NaN where there is no prediction.

    No prediction is more than ``ahead`` steps from the readings that it started from.
    """

    samples: NDArray[np.intp]
    measured: Array
    predicted: Array
    ahead: int

    def error(self, j: int) -> tuple[float, float]:
        """Return output ``j``'s RMS error, and the RMS distance of its readings from their mean."""
        known = np.isfinite(self.predicted[:, j] + self.measured[:, j])
        y = self.measured[known, j]
        return float(np.sqrt(np.mean((y - self.predicted[known, j]) ** 2))), float(y.std())


def of_states(data: Transitions, offset: bool) -> Prediction | None:
    """Hold out the last samples. One that follows no other is predicted from its own start."""
    first = len(data) - min(int(_SHARE * len(data)), _MOST_STEPS)
    columns, measured, n = regressors(data, offset), readings_of(data), len(data.states)
    rows = fitted_rows(columns[:first], measured[:first])
    if rows is None:
        return None
    ahead = Family(rows[None], (1, 1), len(data.inputs)).foresight(len(data) - first)
    starts, ages, following = data.x.copy(), np.ones(len(data), np.intp), successors(data)
    predicted = np.full(measured.shape, np.nan)
    for k in range(first, len(data)):
        predicted[k] = rows @ np.r_[starts[k], columns[k, n:]]
        if following[k] != NO_SAMPLE and following[k] > k and ages[k] < ahead:
            starts[following[k]], ages[following[k]] = predicted[k], ages[k] + 1
    if np.isfinite(predicted + measured).sum(axis=0).min() < _LEAST_STEPS:
        return None
    samples = np.arange(first, len(data))
    return Prediction(samples, measured[first:], predicted[first:], int(ages.max()))


def fitted_rows(columns: Array, targets: Array) -> Array | None:
    """Return least squares' plant, or None if the samples leave it open."""
    known = np.isfinite(targets).all(axis=1)
    scale = np.abs(columns).max(axis=0, initial=0.0) + 1e-300
    theta, _, rank, _ = np.linalg.lstsq(columns[known] / scale, targets[known])
    return np.asarray(theta.T / scale) if rank == len(scale) else None
