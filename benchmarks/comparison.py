"""This method beside AARC, least squares with LQR, and a robust LMI, on the same data."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import asdict, dataclass

import numpy as np

from benchmarks import baselines, harness
from benchmarks.dense_plants import dense_plant
from qddc_hil.arrays import Array
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.errors import Refusal
from qddc_hil.sim.examples import EXAMPLE1_EDGES, example1, paper_data
from qddc_hil.synthesis.api import fastest
from qddc_hil.synthesis.plants.from_data import plant_set
from qddc_hil.synthesis.rate.level_method import Memory

RHO = 0.8
SAMPLES = (15, 40, 80, 200)
SEEDS = 5
HALVINGS = 5

Plant = tuple[Array, Array]
Design = Callable[[float], Array | None]  # ρ to a gain, or None where the method declines


def gaussian_plant(seed: int) -> Plant:
    """Three states and one input, with a spectral radius of 1.2."""
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((3, 3)), rng.standard_normal((3, 1))
    return 1.2 * A / np.abs(np.linalg.eigvals(A)).max(), 0.6 * B / np.abs(B).max()


def pendulum(seed: int) -> Plant:
    """An inverted pendulum under a zero-order hold, with time in units of its time constant."""
    period = np.random.default_rng(seed).uniform(0.2, 0.6)
    cosh, sinh = np.cosh(period), np.sinh(period)
    return np.array([[cosh, sinh], [sinh, cosh]]), np.array([[cosh - 1], [sinh]])


FAMILIES: dict[str, Callable[[int], Plant]] = {
    "paper's example 1, 3×2": lambda seed: example1(),
    "dense 4×2": lambda seed: dense_plant(4, 2, seed),
    "Gaussian 3×1": gaussian_plant,
    "pendulum 2×1": pendulum,
}


def _superstable(method: str) -> Callable[[Transitions], Design]:
    def prepare(data: Transitions) -> Design:
        plants, memory = plant_set(data), Memory()

        def design(rho: float) -> Array | None:
            gain, _ = fastest(plants, rho, mode="auto", method=method, memory=memory, decide=1.0)
            return gain.K if gain.rate < 1 else None

        return design

    return prepare


def _lqr(data: Transitions) -> Design:
    return lambda rho: baselines.lqr_gain(data, rho)


def _lmi(data: Transitions) -> Design:
    rows = [baselines.enclosing_ellipsoid(row) for row in plant_set(data).rows]
    return lambda rho: (baselines.lmi_gain(rows, rho) or [None])[0]


METHODS = {"exact": _superstable("exact"), "AARC": _superstable("aarc"), "LQR": _lqr, "LMI": _lmi}


@dataclass(frozen=True)
class Trial:
    """One method on one data set: at ``RHO``, and at the coarsest ρ for which it has a gain."""

    family: str
    samples: int
    seed: int
    method: str
    seconds: float
    returned: bool = False
    failed: bool = False
    coarsest: float | None = None
    failed_at_coarsest: bool = False


def run_case(family: str, samples: int, seed: int) -> list[Trial]:
    """Give one data set to every method."""
    A, B = FAMILIES[family](seed)
    data = paper_data(A, B, samples, EXAMPLE1_EDGES, seed=1000 * samples + seed)
    trials = []
    for method, prepare in METHODS.items():
        started = time.process_time()
        try:
            design = prepare(data)
            K = design(RHO)
        except Refusal:  # the data leave the plant set unbounded
            K = None
        case = (family, samples, seed, method, time.process_time() - started)
        if K is None:
            trials.append(Trial(*case))
            continue
        low, high, coarse = 0.0, RHO, K
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            found = design(middle)
            low, high, coarse = (middle, high, coarse) if found is None else (low, middle, found)
        failures = baselines.diverges(A, B, K, RHO), baselines.diverges(A, B, coarse, high)
        trials.append(Trial(*case, True, failures[0], high, failures[1]))
    return trials


def compare(executor: Executor, samples: tuple[int, ...], seeds: int) -> list[Trial]:
    """Run every family, sample count and seed on ``executor``."""
    cases = itertools.product(FAMILIES, samples, range(seeds))
    futures = [executor.submit(run_case, *case) for case in cases]
    return [trial for future in futures for trial in future.result()]


def _select(trials: list[Trial], **wanted: object) -> list[Trial]:
    return [t for t in trials if all(getattr(t, key) == value for key, value in wanted.items())]


def _row(family: str, method: str, trials: list[Trial]) -> list[object]:
    own = _select(trials, family=family, method=method)
    returned = _select(own, returned=True)
    richest = _select(returned, samples=max(trial.samples for trial in own))
    coarsest = f"{np.median([trial.coarsest for trial in richest]):.3f}" if richest else "none"
    return [
        family,
        method,
        f"{len(returned)} of {len(own)}",
        sum(trial.failed for trial in own),
        f"{coarsest} ({len(richest)})",
        sum(trial.failed_at_coarsest for trial in own),
        f"{1e3 * np.median([trial.seconds for trial in own]):.1f}",
    ]


def _head_to_head(rival: str, trials: list[Trial]) -> list[object]:
    """Count the data sets on which each side wins. A gain that fails is no win."""
    pairs = list(zip(_select(trials, method="exact"), _select(trials, method=rival), strict=True))

    def wins(beats: Callable[[Trial, Trial], bool]) -> str:
        return f"{sum(beats(b, a) for a, b in pairs)} : {sum(beats(a, b) for a, b in pairs)}"

    def works(trial: Trial) -> bool:
        return trial.returned and not trial.failed

    def coarser(one: Trial, other: Trial) -> bool:
        both = one.coarsest is not None and other.coarsest is not None
        return both and not one.failed_at_coarsest and one.coarsest < other.coarsest

    return [
        rival,
        wins(lambda one, other: works(one) and not works(other)),
        wins(coarser),
        wins(lambda one, other: one.seconds < other.seconds),
    ]


def _plot(trials: list[Trial], samples: tuple[int, ...], quick: bool) -> None:
    from matplotlib.figure import Figure

    def share(group: list[Trial], test: Callable[[Trial], bool]) -> float:
        return 100 * float(np.mean([test(trial) for trial in group]))

    def coarsest(group: list[Trial]) -> float:
        found = [trial.coarsest for trial in group if trial.returned]
        return float(np.median(found)) if found else np.nan

    panels: dict[str, Callable[[list[Trial]], float]] = {
        f"returns a gain at ρ = {RHO}, %": lambda group: share(group, lambda t: t.returned),
        "a gain diverges, %": lambda group: share(group, lambda t: t.failed | t.failed_at_coarsest),
        "coarsest ρ, median": coarsest,
    }
    figure = Figure(figsize=(11, 7), layout="constrained")
    grid = figure.subplots(len(panels), len(FAMILIES), sharex=True, sharey="row")
    for row, (label, statistic) in zip(grid, panels.items(), strict=True):
        row[0].set(ylabel=label, ylim=(-3, 103) if "%" in label else (0, RHO + 0.03))
        for axes, family in zip(row, FAMILIES, strict=True):
            for method, marker in zip(METHODS, "os^x", strict=True):
                groups = [_select(trials, family=family, method=method, samples=s) for s in samples]
                values = [statistic(group) for group in groups]
                axes.plot(samples, values, marker=marker, fillstyle="none", label=method)
            axes.set_xscale("log")
            axes.set_xticks(samples, list(map(str, samples)))
            axes.minorticks_off()
            axes.grid(alpha=0.3)
    for top, bottom, family in zip(grid[0], grid[-1], FAMILIES, strict=True):
        top.set_title(family)
        bottom.set_xlabel("samples")
    grid[1, 0].legend()
    figure.savefig(harness.figure_path("comparison.png", quick), dpi=100)


def measure(quick: bool) -> harness.Result:
    samples, seeds = (SAMPLES[2:3], 1) if quick else (SAMPLES, SEEDS)
    with harness.executor() as executor:
        trials = compare(executor, samples, seeds)
    _plot(trials, samples, quick)
    results = harness.table(
        [
            "Plants",
            "Method",
            f"Returns a gain at ρ = {RHO}",
            "It diverges",
            f"Coarsest ρ at {samples[-1]} samples, median (cases)",
            "Diverges at its coarsest ρ",
            "CPU ms, median",
        ],
        [_row(family, method, trials) for family in FAMILIES for method in METHODS],
    )
    duels = harness.table(
        ["Baseline : exact", "Only one has a working gain", "Works at a coarser ρ", "Is faster"],
        [_head_to_head(rival, trials) for rival in list(METHODS)[1:]],
    )
    markdown = f"""\
Every method gets the same data: the paper's recipe with bins of width 1 that saturate at ±4, \
{", ".join(map(str, samples))} samples, and seeds 0 to {seeds - 1} for each. The \
pendulums are not superstabilizable as measured, and the Gaussian plants need not be.

- **exact** is this method in mode `auto`, and **AARC** is the paper's program in mode `ess`.
- **LQR** fits least squares, using saturated samples as bounds, and takes python-control's gain \
with Bryson's weights. It raises the input weight until the estimate passes the quantizer's \
small-gain test. It proves nothing about the true plant.
- **LMI** proves quadratic stability by the matrix S-lemma, with the quantizer's sector, on nearly \
the smallest ellipsoid around each row's polytope. The ellipsoids come from the polytopes' \
vertices, which is tighter than a bound on noise energy, and affordable only at these small sizes.

Each method stops at its first gain that passes its own test, and the time runs from the data to \
that answer. The gain then runs on the true plant through the real quantizer. Where there is a \
gain at ρ = {RHO}, bisection finds the coarsest ρ to within {RHO / 2**HALVINGS:.3f}.

{results}

Where the baselines win, counted in data sets out of {len(trials) // len(METHODS)}:

{duels}

![Each method against the number of samples](figures/comparison.png)
"""
    return harness.Result({"trials": [asdict(trial) for trial in trials]}, markdown)


if __name__ == "__main__":
    harness.main(measure)
