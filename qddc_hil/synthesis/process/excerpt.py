"""The part of a series that one output's models are fitted to, laid out for quick filtering."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qddc_hil.arrays import Array
from qddc_hil.data.logs.series import Series
from qddc_hil.filters import runs_of
from qddc_hil.synthesis.process.periodic import PERIODIC, fundamental, period_of

# The noise model predicts a residual from its sums between these lags. The long ones follow drift.
_LAGS = (1, 2, 3, 4, 6, 10, 24, 64, 200, 600)
_UNPREDICTED = 4  # the first rows of a piece, which have no past to be predicted from
_LITTLE = 0.25  # the weight of those rows
# A shorter piece is used up by its own starting state and load.
SHORTEST_PIECE = 16
_DRIFTS = 10.0  # growth by less than e to this power through the longest piece may be a drift
_MAY_GROW = 1.0  # growth by e to this power or more may be an unstable pole


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Unbroken ``pieces`` in a row, with zeros before each so that no filter joins two of them.

    One row is the mean of ``averaged`` samples, and ``rows`` gives the last of them in the series.
    ``u`` is inputs × rows, of which the last few may be ``disturbances``. ``weights`` says how much
    each row counts, and ``rounding`` is the deviation that the sensor's step alone gives a row.
    ``under_feedback`` says that a controller may have made the inputs.
    """

    y: Array
    u: Array
    rows: NDArray[np.intp]
    pieces: tuple[slice, ...]
    weights: Array
    lags: tuple[int, ...]
    averaged: int
    rounding: float
    disturbances: int = 0
    under_feedback: bool = False

    @classmethod
    def of(
        cls, series: Series, output: int, radius: float, spans: Sequence[range], averaged: int = 1
    ) -> Excerpt:
        """Lay out these ``spans`` of the series, for a sensor that reads to within ``radius``.

        As in a control step, a row has the mean of the readings so far and of the inputs to come.
        """
        ends = [
            np.arange(it.start + averaged - 1, it.stop - averaged + 1, averaged) for it in spans
        ]
        lengths = np.array([len(each) for each in ends])
        usual = float(lengths @ lengths / lengths.sum())
        lags = tuple(lag for lag in _LAGS if lag <= max(usual / 6, _UNPREDICTED))
        stops = np.cumsum(lengths + lags[-1] + 1)
        pieces = tuple(map(slice, (stops - lengths).tolist(), stops.tolist()))
        y, weights = np.zeros((2, stops[-1]))
        rows = np.zeros(stops[-1], np.intp)
        for piece, last in zip(pieces, ends, strict=True):
            rows[piece] = last
            y[piece] = series.y[last[:, None] - np.arange(averaged), output].mean(axis=1)
            weights[piece] = np.where(np.arange(len(last)) < _UNPREDICTED, _LITTLE, 1.0)
        bare = cls(y, y[:0], rows, pieces, weights, lags, averaged, radius / (3 * averaged) ** 0.5)
        u = bare.as_inputs(series.causes.T)
        return replace(bare, u=u, disturbances=len(series.disturbances))

    @property
    def driven(self) -> Array:
        """The inputs that are no disturbances."""
        return self.u[: len(self.u) - self.disturbances]

    def as_inputs(self, signals: Array) -> Array:
        """Lay out signals that have one value for each sample of the series."""
        means = signals[..., self.rows[:, None] + np.arange(self.averaged)].mean(axis=-1)
        return np.where(self.live > 0, means, 0.0)

    @cached_property
    def live(self) -> Array:
        """1 in each row of a piece, and 0 between them."""
        live = np.zeros(len(self.y))
        for piece in self.pieces:
            live[piece] = 1.0
        return live

    @cached_property
    def count(self) -> int:
        """The number of rows that count."""
        return int(np.count_nonzero(self.weights))

    @cached_property
    def longest(self) -> int:
        """The rows of the longest piece."""
        return int(max(piece.stop - piece.start for piece in self.pieces))

    @property
    def plain_growth(self) -> float:
        """The rate, per row, from which growth is an unstable pole and no drift."""
        return _DRIFTS / self.longest

    @property
    def slowest_growth(self) -> float:
        """The least rate of an unstable pole that is looked for."""
        return _MAY_GROW / self.longest

    @cached_property
    def period(self) -> float | None:
        """That of a single input that is periodic in the longest piece, in rows."""
        longest = max(self.pieces, key=lambda piece: piece.stop - piece.start)
        return period_of(self.driven[:, longest].T, PERIODIC)

    @cached_property
    def tones(self) -> Array:
        """Orthonormal rows that span any answer to a periodic input at its own frequency."""
        if self.period is None:
            return np.zeros((0, len(self.y)))
        waves = fundamental((self.u[0] - self.u[0, self.live > 0].mean()) * self.live, self.period)
        return np.asarray(np.linalg.qr((waves * self.live).T)[0].T)

    @cached_property
    def age(self) -> NDArray[np.intp]:
        """Each row's place in its piece, from 0 on, and −1 between pieces."""
        age = np.full(len(self.y), -1)
        for piece in self.pieces:
            age[piece] = np.arange(piece.stop - piece.start)
        return age

    @cached_property
    def owner(self) -> NDArray[np.intp]:
        """The number of the piece that each row is in, or comes just before."""
        stops = [piece.stop for piece in self.pieces]
        return np.searchsorted(stops, np.arange(len(self.y)), side="right")

    @cached_property
    def centred(self) -> Array:
        """The readings less the first of their piece."""
        return self.from_start(self.y)

    def from_start(self, signals: Array) -> Array:
        """Return ``signals`` less their first value in each piece."""
        starts = np.array([piece.start for piece in self.pieces])
        return np.asarray((signals - signals[..., starts[self.owner]]) * self.live)

    def weighted(self, factors: Array) -> Excerpt:
        """Return the same rows, each counting by its factor."""
        return replace(self, weights=self.weights * factors)


def unbroken(series: Series, shortest: int = SHORTEST_PIECE) -> list[range]:
    """Return each unbroken span of the series that has at least so many samples."""
    edges = runs_of(np.isfinite(series.y[:, 0]))
    return [range(start, stop) for start, stop in edges.tolist() if stop - start >= shortest]


def chopped(spans: Sequence[range], longest: int) -> list[range]:
    """Cut each span into equal parts of at most ``longest`` samples."""
    parts: list[range] = []
    for span in spans:
        cuts = np.linspace(span.start, span.stop, -(-len(span) // longest) + 1).astype(int).tolist()
        parts += map(range, cuts[:-1], cuts[1:])
    return parts


def liveliest(series: Series, spans: Sequence[range], most: int) -> list[range]:
    """Return about ``most`` samples of the spans, from all through them, where the inputs move."""
    if sum(map(len, spans)) <= most:
        return list(spans)
    parts = chopped(spans, most // 6)
    scale = np.nanstd(series.u, axis=0) + 1e-300
    groups = max(round(most * len(parts) / sum(map(len, parts))), 1)

    def motion(index: int) -> float:
        return float((series.u[parts[index].start : parts[index].stop].std(axis=0) / scale).sum())

    order = np.array_split(np.arange(len(parts)), groups)
    return [parts[max(group.tolist(), key=motion)] for group in order]
