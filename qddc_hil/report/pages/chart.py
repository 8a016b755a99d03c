"""Charts for a page: curves in SVG that stretch to its width, and labels in HTML that do not.

So one chart reads as well on a phone as on a desk, and takes milliseconds to draw.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qddc_hil.arrays import Array
from qddc_hil.filters import runs_of

# Each is a class in report.css.
Kind = Literal["line", "band", "dots", "spans"]
Style = Literal["read", "model", "input", "target", "promise", "envelope", "aside", "stop", "held"]

_SIZE = 1000  # curves are drawn on a square of this size
_BINS = 700  # they are thinned to the extremes of this many bins
_MARGIN = 0.06


@dataclass(frozen=True, eq=False)
class Layer:
    """A line or dots at ``low``, a band up to ``high``, or spans where ``low`` is not zero.

    A layer that is not ``framed`` may run off the chart.
    """

    kind: Kind
    style: Style
    name: str
    x: Array
    low: Array
    high: Array
    framed: bool


@dataclass(eq=False)
class Chart:
    """One pair of axes. NaN leaves a gap."""

    title: str
    log_x: bool = False
    log_y: bool = False
    short: bool = False
    layers: list[Layer] = field(default_factory=list)

    def add(
        self,
        kind: Kind,
        style: Style,
        name: str,
        x: ArrayLike,
        low: ArrayLike,
        high: ArrayLike | None = None,
        framed: bool = True,
    ) -> Chart:
        """Draw a layer over those so far, and return the chart."""
        given = (np.asarray(each, float) for each in (x, low, low if high is None else high))
        xs, lows, highs = np.broadcast_arrays(*given)
        if len(xs) and (kind != "spans" or lows.any()) and not np.isnan(lows).all():
            self.layers.append(
                Layer(kind, style, name, xs, lows, highs, framed and kind != "spans")
            )
        return self


@dataclass(frozen=True)
class _Axis:
    """Its ends are powers of ten if it is ``log``."""

    low: float
    high: float
    log: bool

    @classmethod
    def around(cls, parts: Sequence[Array], log: bool, margin: float) -> _Axis:
        values = _scaled(np.concatenate([np.zeros(0), *parts]), log)
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
        pad = margin * (high - low)
        if high - low <= 1e-12 * abs(high) + 1e-200:
            pad = 0.05 * abs(high) + 0.5
        if log and high - low < 1:  # so that it has a tick
            pad = 0.5
        return cls(low - pad, high + pad, log)

    def share(self, values: Array) -> Array:
        """Return where ``values`` lie: from 0 to 1 on the chart, and at most a little off it."""
        return np.clip((_scaled(values, self.log) - self.low) / (self.high - self.low), -9, 10)

    def ticks(self, most: int = 6) -> list[tuple[float, str]]:
        """Return the share and the text of a few round values."""
        rough = (self.high - self.low) / most
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * each for each in (1, 2, 5, 10) if power * each >= rough)
        step = max(step, 1.0) if self.log else step
        digits = max(math.ceil(math.log10(max(-self.low, self.high, step) / step)) + 1, 5)
        places = [k * step for k in range(math.ceil(self.low / step), int(self.high // step) + 1)]
        return [
            (
                (place - self.low) / (self.high - self.low),
                f"{10**place:g}" if self.log else f"{place:.{digits}g}",
            )
            for place in places
        ]


def figure(charts: Sequence[Chart], across: str, caption: str = "") -> str:
    """Return ``charts`` one above another, on one axis named ``across``, with one legend."""
    layers = [layer for chart in charts for layer in chart.layers]
    x = _Axis.around([layer.x for layer in layers], charts[0].log_x, 0.0)
    keys = {each.name: f"{each.kind} {each.style}" for each in layers if each.name}
    legend = "".join(
        f'<span><span class="key {kind}"></span>{escape(name)}</span>'
        for name, kind in keys.items()
    )
    drawn, widths = zip(*(_chart(chart, x) for chart in charts), strict=True)
    parts = [
        *drawn,
        f'<div class="across">{_labels(x.ticks(), "left")}{escape(across)}</div>',
        f'<div class="legend">{legend}</div>',
        f"<figcaption>{escape(caption)}</figcaption>" if caption else "",
    ]
    margin = f"--left:{0.5 * max(*widths, 3) + 0.5:.1f}rem"
    return f'<figure class="charts" style="{margin}">{"".join(parts)}</figure>'


def side_by_side(figures: Sequence[str]) -> str:
    """Return ``figures`` in two columns where there is room for them."""
    return f'<div class="columns">{"".join(figures)}</div>'


def _chart(chart: Chart, x: _Axis) -> tuple[str, int]:
    """Return the chart, and the length of the longest label at its side."""
    framed = [side for each in chart.layers if each.framed for side in (each.low, each.high)]
    y = _Axis.around(framed, chart.log_y, _MARGIN)
    rows = y.ticks(4 if chart.short else 6)
    grid = [f"M{share * _SIZE:.0f} 0V{_SIZE}" for share, _ in x.ticks()]
    grid += [f"M0 {(1 - share) * _SIZE:.0f}H{_SIZE}" for share, _ in rows]
    paths = [f'<path class="grid" d="{"".join(grid)}"/>'] + [
        f'<path class="{each.kind} {each.style}" d="{"".join(_outline(each, x, y))}"/>'
        for each in chart.layers
    ]
    title = escape(chart.title)
    classes = "chart short" if chart.short else "chart"
    return (
        f'<div class="title">{title}</div><div class="{classes}">'
        f'<svg viewBox="0 0 {_SIZE} {_SIZE}" preserveAspectRatio="none" role="img" '
        f'aria-label="{title}">{"".join(paths)}</svg>{_labels(rows, "bottom")}</div>'
    ), max((len(text) for _, text in rows), default=0)


def _labels(ticks: Sequence[tuple[float, str]], side: str) -> str:
    return "".join(
        f'<span style="{side}:{share:.1%}">{text.replace("-", "−")}</span>' for share, text in ticks
    )


def _outline(layer: Layer, across: _Axis, up: _Axis) -> Iterator[str]:
    """Yield the parts of a layer's path. Thinning hides no extreme."""
    x = _SIZE * across.share(layer.x)
    low, high = (_SIZE * (1 - up.share(side)) for side in (layer.low, layer.high))
    if layer.kind == "dots":
        spots = np.column_stack([x, low])[np.isfinite(x + low)]
        yield from (f"M{a:g} {b:g}h.01" for a, b in np.unique(spots.round(), axis=0).tolist())
        return
    starts = np.arange(0, len(x), -(-len(x) // _BINS))
    if layer.kind == "spans":
        edges = np.append(x[starts], x[-1])
        for first, stop in runs_of(np.logical_or.reduceat(layer.low != 0, starts)):
            width = max(edges[stop] - edges[first], 2)
            yield f"M{edges[first]:.1f} 0h{width:.1f}V{_SIZE}h{-width:.1f}Z"
        return
    if layer.kind == "band":
        x, low, high = x[starts], np.fmax.reduceat(low, starts), np.fmin.reduceat(high, starts)
    elif len(x) > 2 * _BINS:
        x, low = _thinned(x, low, starts)
        high = low
    for first, stop in runs_of(np.isfinite(x + low + high)):
        points = np.c_[x, low][first:stop]
        if layer.kind == "band":
            points = np.vstack([points, np.c_[x, high][first:stop][::-1]])
        listed = " ".join(f"{a:.1f} {b:.0f}" for a, b in points.tolist())
        yield f"M{listed}{'Z' if layer.kind == 'band' else 'h.01'}"


def _thinned(x: Array, y: Array, starts: NDArray[np.intp]) -> tuple[Array, Array]:
    """Return both extremes of each bin, in the order of the trend. A gap that would show stays."""
    least, most = np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)
    rising = np.gradient(least + most) > 0
    ends = np.column_stack([np.where(rising, least, most), np.where(rising, most, least)])
    lefts = x[starts]
    wide = np.diff(lefts, append=x[-1]) > 3 * _SIZE / len(starts)
    after = 2 * np.flatnonzero(wide & np.logical_or.reduceat(np.isnan(y), starts)) + 2
    return np.insert(np.repeat(lefts, 2), after, np.nan), np.insert(ends.ravel(), after, np.nan)


def _scaled(values: Array, log: bool) -> Array:
    return np.log10(np.where(values > 0, values, np.nan)) if log else values
