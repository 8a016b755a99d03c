"""Draw docs/figures/tune.png: a simulated oven's log, its fit, and the tuned loop's step."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

import qddc_hil as qddc
from benchmarks.harness import figure_path
from benchmarks.sensor_rigs import SIX, Simulation, logged
from qddc_hil.digits import at_most
from qddc_hil.report.plots.panels import BLUE, GREEN, INK
from qddc_hil.report.plots.run_plots import plot_style

RIG, ORANGE, SECONDS = SIX["oven"], "#d9700a", 300


def draw_log(output, driven, tuning) -> None:
    series, fit = tuning.evidence.series, tuning.plants.found.residuals[0].simulated
    live = fit.data.live > 0
    output.plot(series.y[:, 0], color=BLUE, lw=1.6, label="logged")
    output.plot(fit.data.rows[live], fit.y[live], "--", color=ORANGE, label="the fit, running free")
    output.set(title="A simulated oven's log, and the fit", ylabel="temperature (°C)")
    output.legend(loc="upper right")
    driven.plot(series.u[:, 0], color=INK, lw=0.8)
    driven.set(ylabel="power (%)", xlabel="time (s)", xlim=(0, len(series)))


def draw_step(output, driven, tuning) -> None:
    """Run the simulated oven itself, and not the model of it."""
    c = tuning.controller
    target, promise = RIG.setpoint + RIG.step, c.accuracy[0]
    plant = Simulation(RIG, np.random.default_rng(2))
    law, rows = c.start(RIG.setpoint, plant.rest_at(RIG.setpoint)), []
    for _ in range(SECONDS):
        y = plant.read()
        rows.append((y, law(y, target)[0]))
        plant.apply(rows[-1][1])
    label = f"worst case ±{at_most(promise, 2)} °C"
    output.axhspan(target - promise, target + promise, color=GREEN, alpha=0.3, lw=0, label=label)
    output.axhline(target, color=INK, ls="--", lw=0.8, label="setpoint")
    readings, inputs = np.transpose(rows)
    output.plot(readings, color=BLUE, lw=1.2, label="the oven")
    output.set(
        title="The tuned loop, after a setpoint step", ylim=(RIG.setpoint - 0.5, target + 1.2)
    )
    output.legend(loc="lower right")
    driven.plot(inputs, color=INK, lw=0.8)
    driven.set(xlabel="time (s)", xlim=(0, SECONDS))


def main() -> None:
    tuning = qddc.tune(logged(RIG, 1), limits=RIG.limits, setpoint=RIG.setpoint, range=RIG.step)
    with plot_style():
        figure = Figure(figsize=(9, 3.3))
        axes = figure.subplots(2, 2, sharex="col", height_ratios=(3, 1), width_ratios=(5, 4))
        draw_log(*axes[:, 0], tuning)
        draw_step(*axes[:, 1], tuning)
        figure.align_ylabels()
        figure.savefig(figure_path("tune.png", quick=False), dpi=130)


if __name__ == "__main__":
    main()
