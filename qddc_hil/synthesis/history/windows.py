"""A series seen one control step at a time, from every sample at which a step could begin."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.series import Series, earlier

# Windows that begin a sample apart are nearly the same, so at most this many per step are used.
_MOST_PHASES = 6
_ENOUGH_ROWS = 4000  # fewer are used where this many rows are reached anyway
# The filter's own start is waited out until it has decayed to this.
_FILTER_SETTLED = 0.1


@dataclass(frozen=True, eq=False)
class Table:
    """The regression  targets ≈ columns @ θ,  as steps × phases × columns.

    The ``nuisance`` first columns are those that the loop leaves at zero. The constant follows,
    then the past outputs, then the past inputs. Only the ``valid`` rows count.
    """

    columns: Array
    targets: Array
    valid: NDArray[np.bool_]
    nuisance: int

    @property
    def steps(self) -> float:
        """How many of the valid rows do not overlap."""
        return float(self.valid.sum() / self.valid.shape[1])


class Windows:
    """The means of the outputs before each sample, and of the inputs after it."""

    def __init__(self, series: Series, stride: int, every_phase: bool = False) -> None:
        self.series, self.stride = series, stride
        steps = -(-len(series) // stride)
        count = min(stride, _MOST_PHASES, max(_ENOUGH_ROWS // steps, 1))
        phases = np.arange(stride) if every_phase else np.arange(count) * stride // count
        # The sample at which each window's control step is taken, as steps × phases.
        self.samples = stride * np.arange(steps)[:, None] + phases
        ramp = np.arange(stride) - (stride - 1) / 2
        self.y = self._around(series.y, 1 - stride).mean(axis=-1)
        inputs = self._around(series.u, 0)
        self.u, self.slope = inputs.mean(axis=-1), inputs @ ramp / stride**2
        self.held = (inputs == inputs[..., :1]).all(axis=(-2, -1))
        self._stretch = series.stretch[np.minimum(self.samples, len(series) - 1)]

    def _around(self, values: Array, first: int) -> Array:
        """Return the ``stride`` values from ``first`` after each sample, along a last axis."""
        stride = self.stride
        padded = np.pad(values, ((stride, 3 * stride), (0, 0)), constant_values=np.nan)
        views = np.lib.stride_tricks.sliding_window_view(padded, stride, axis=0)
        return np.asarray(views[self.samples + stride + first])

    def held_for(self, steps: int) -> NDArray[np.bool_]:
        """Say of each window whether the inputs were held through each of its latest ``steps``."""
        return np.asarray(
            np.all([earlier(self.held * 1.0, lag) == 1 for lag in range(steps)], axis=0)
        )

    def table(self, orders: tuple[int, int], slope: bool) -> Table:
        """Return the regression for these orders. Each stretch after the first has its own load."""
        na, nb = orders
        loads = [(self._stretch == k)[..., None] * 1.0 for k in np.unique(self._stretch)[1:]]
        nuisance = loads + ([earlier(self.slope, i) for i in range(nb)] if slope else [])
        parts = [*nuisance, np.ones_like(self.y[..., :1])]
        parts += [earlier(self.y, i) for i in range(na)] + [earlier(self.u, i) for i in range(nb)]
        columns, targets = np.concatenate(parts, axis=-1), earlier(self.y, -1)
        valid = np.isfinite(columns.sum(axis=-1) + targets.sum(axis=-1))
        columns[~valid] = targets[~valid] = 0.0
        return Table(columns, targets, valid, sum(part.shape[-1] for part in nuisance))


def filtered(table: Table, C: Sequence[float]) -> Table:
    """Return both sides divided by C(q), so that noise C(q)w leaves residuals w."""
    if len(C) == 1:
        return table
    from scipy.signal import lfilter

    columns, targets = (lfilter([1.0], C, side, axis=0) for side in (table.columns, table.targets))
    slowest = max(float(np.abs(np.roots(C)).max(initial=0.0)), 1e-3)
    valid = table.valid.copy()
    for lag in range(1, math.ceil(math.log(_FILTER_SETTLED) / math.log(slowest)) + 1):
        valid[lag:] &= table.valid[:-lag]
    return Table(columns, targets, valid, table.nuisance)
