"""Reproduce the first example of the paper: its two tables and its two figures.

Miller, Zheng, Sznaier and Hixenbaugh, "Data-Driven Superstabilization of Linear Systems under
Quantization", arXiv:2309.13712. docs/paper.md explains where the values differ.

    python scenarios/paper_example1.py [FOLDER]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qddc_hil as qddc
from qddc_hil.report.plots.sweep_plot import plot_sweeps
from qddc_hil.sim.examples import EXAMPLE1_EDGES, example1, paper_data

# The least ρ as the paper prints it, for T = 60, 80, 100 and the known plant.
PRINTED = {
    ("sign", "ss"): ("none", "0.6727", "0.6182", "0.3182"),
    ("sign", "ess"): ("0.9397", "0.3494", "0.2081", "0.1422"),
    ("aarc", "ss"): ("none", "none", "0.9500", "0.3182"),
    ("aarc", "ess"): ("none", "none", "0.7723", "0.1422"),
}


def plant_sets():
    """The columns of both tables. Each data set is drawn afresh from the seed."""
    plant = example1()
    sources = {f"T = {T}": paper_data(*plant, T, EXAMPLE1_EDGES) for T in (60, 80, 100)}
    return {name: qddc.plant_set(data) for name, data in {**sources, "known plant": plant}.items()}


def least_rho(plants, method, mode):
    try:
        return f"{qddc.min_rho(plants, mode=mode, method=method, gap=1e-6).rho:.4f}"
    except qddc.Refusal:
        return "none"


def print_table(method, columns):
    print(f"\nLeast rho with method {method}: ours (the paper's)")
    print("    " + "".join(f"{name:>18}" for name in columns))
    for mode in ("ss", "ess"):
        pairs = zip(columns.values(), PRINTED[method, mode], strict=True)
        cells = [f"{least_rho(plants, method, mode)} ({printed})" for plants, printed in pairs]
        print(f"{mode:<4}" + "".join(f"{cell:>18}" for cell in cells), flush=True)


def plot_quantizer(path):
    quantizer = qddc.LogQuantizer(0.4)
    z = np.linspace(-8, 8, 4001)
    figure = Figure(figsize=(6.4, 4.0), layout="constrained")
    axes = figure.subplots()
    axes.plot(z, quantizer(z), label=f"g(z), ρ = {quantizer.rho}")
    sector = (1 - quantizer.delta) * z, (1 + quantizer.delta) * z
    axes.fill_between(z, *sector, alpha=0.15, label=f"(1 ± δ)z, δ = {quantizer.delta:.4f}")
    axes.plot(z, z, "--", color="0.3", linewidth=1, label="z")
    axes.set(xlabel="command z", ylabel="applied input", xlim=(-8, 8))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=130)


def plot_rates(columns, path):
    rhos = np.linspace(0.1, 1, 100)  # the grid on which the paper's ss limits lie
    curves = {name: qddc.sweep(plants, rhos, mode="ss") for name, plants in columns.items()}
    plot_sweeps(curves, path)
    print("\nFirst point of the figure's grid that certifies in mode ss")
    for name, points in curves.items():
        first = next((f"{point.rho:.4f}" for point in points if point.certified), "none")
        print(f"  {name}: {first}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default="out/paper", help="for the figures")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    print("Open-loop eigenvalues:", np.sort(np.linalg.eigvals(example1()[0]).real).round(4))
    columns = plant_sets()
    for method in ("sign", "aarc"):
        print_table(method, columns)
    plot_quantizer(folder / "paper_quantizer.png")
    plot_rates(columns, folder / "paper_rates.png")
    print(f"\nWrote paper_quantizer.png and paper_rates.png to {folder}")


if __name__ == "__main__":
    main()
