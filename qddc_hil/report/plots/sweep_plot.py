"""The plot of the certified rate against the quantizer's density."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from qddc_hil.report.plots.figure_file import deliver
from qddc_hil.synthesis.density import DensityPoint

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_sweeps(
    curves: Mapping[str, Sequence[DensityPoint]], path: str | Path | None = None
) -> Figure:
    """Draw one curve for each label. The band under a curve reaches down to its lower bound.

    Parameters
    ----------
    curves : mapping
        From each label to the points that ``sweep`` returned.
    path : path-like, optional
        Where to save it as well: a .png, .svg or .pdf file.

    Returns
    -------
    matplotlib.figure.Figure
        A notebook shows it.

    Raises
    ------
    InputError
        If ``path`` ends in no known format, or the file cannot be written.
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.0), layout="constrained")
    axes = figure.subplots()
    for label, points in curves.items():
        rhos, rates = [point.rho for point in points], [point.rate for point in points]
        (line,) = axes.plot(rhos, rates, marker=".", markersize=4, label=label)
        lower = [point.rate_lower for point in points]
        axes.fill_between(rhos, lower, rates, color=line.get_color(), alpha=0.15, linewidth=0)
    # Mode auto changes coordinates only where it must, so its curve can jump there.
    moved = [(p.rho, p.rate) for curve in curves.values() for p in curve if p.mode == "transformed"]
    if moved:
        axes.plot(*zip(*moved, strict=True), "ko", fillstyle="none", label="in new coordinates")
    bottom, top = axes.get_ylim()
    bottom, top = max(0.0, min(bottom, 0.95)), max(top, 1.05)
    axes.axhspan(1, top, color="0.93", zorder=0, label="no certificate")
    axes.axhline(1, color="0.3", linestyle="--", linewidth=1)
    axes.set(
        xlabel="density ρ (larger is finer; 1 is no quantization)",
        ylabel="proven rate λ",
        ylim=(bottom, top),
    )
    axes.grid(alpha=0.3)
    axes.legend()
    return deliver(figure, path)
