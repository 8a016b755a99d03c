"""What came before each sample in its log: the inputs, and the earlier readings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.log import Located
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.logs.windows import NO_SAMPLE, spans, successors
from qddc_hil.synthesis.solvers.highs import Indices


@dataclass(frozen=True, eq=False)
class Past:
    """The logs' rows end to end. A row that no sample holds repeats the one before it.

    Sample k starts at the row ``start[k]``, in an unbroken log that starts at ``first[k]``.
    ``unknown`` is 1 in the rows whose input is in doubt.
    """

    x: Array
    u: Array
    unknown: Array
    start: Indices
    first: Indices
    stride: int

    @classmethod
    def of(cls, data: Transitions) -> Past:
        """Lay the samples out in time."""
        start, end = spans(data)
        stride = max(int(np.median(end - start)), 1)
        gaps = np.diff(start, prepend=start[0])
        fresh = gaps <= 0
        if isinstance(data, Located) and len(data.numbers) == len(data):
            fresh |= np.diff(data.source, prepend=-1) != 0
            in_table = data.positions[:, 0] == data.positions[:, 1]
        else:
            in_table = np.ones(len(data), dtype=bool)
        # A table's samples follow each other only where their readings say so.
        following = successors(data)
        joined = following != NO_SAMPLE
        joined[1:] |= joined[:-1] & (stride > 1)
        fresh[1:] |= in_table[1:] & ~joined[:-1]
        start = np.cumsum(np.where(fresh, stride + 1, gaps)) - stride - 1
        first = np.maximum.accumulate(np.where(fresh, start, 0))
        rows = np.arange(start[-1] + stride + 1)
        x = np.full((len(rows), data.x.shape[1]), np.nan)
        closed = np.isfinite(data.hi - data.lo).all(axis=1)
        x[start[closed] + stride] = data.lo[closed] / 2 + data.hi[closed] / 2
        x[start] = data.x
        known = np.maximum.accumulate(np.where(np.isnan(x[:, 0]), 0, rows))
        latest = np.searchsorted(start, rows, "right") - 1
        # Across a short gap with the same input on both sides, that input is taken to have held.
        held = (np.diff(data.u, axis=0) == 0).all(axis=1) & (np.diff(start) <= 3 * stride)
        unknown = (rows >= start[latest] + stride) & ~np.append(held, True)[latest]
        return cls(x[known], data.u[latest], 1.0 * unknown, start, first, stride)

    @property
    def age(self) -> Array:
        """How many control steps of its log lie before each sample."""
        return np.asarray((self.start - self.first) / self.stride)

    def readings(self, samples: Indices, rows: int) -> Array:
        """Return the readings that many ``rows`` before each sample, or its log's first."""
        return self.x[np.maximum(self.start[samples] - rows, self.first[samples])]

    def inputs(self, samples: Indices, delays: Array) -> Array:
        """Return the mean input over each sample's step, moved back by each of ``delays`` steps.

        The result is samples × delays × inputs. Before a log, its first input stands in.
        """
        return self._means(self.u, samples, delays)

    def doubts(self, samples: Indices, delays: Array) -> Array:
        """Return the share of each of those means that is in doubt, as samples × delays."""
        return self._means(self.unknown[:, None], samples, delays)[..., 0]

    def _means(self, columns: Array, samples: Indices, delays: Array) -> Array:
        middle = columns.mean(axis=0)
        u = columns - middle
        sums, first = np.cumsum(u, axis=0) - u, self.first[samples, None]

        def integral(times: Array) -> Array:
            row = np.maximum(np.floor(times).astype(np.intp), first)
            return np.asarray(sums[row] + (times - row)[..., None] * u[row])

        times = self.start[samples, None] - delays * self.stride
        return np.asarray((integral(times + self.stride) - integral(times)) / self.stride + middle)
