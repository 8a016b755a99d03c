"""``qddc sweep``: the rate against ρ, as a table, a CSV file and a plot."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qddc_hil.cli.data_options import DataOptions, numbers, valued, with_data_options
from qddc_hil.cli.output import JsonFlag, Outcome
from qddc_hil.cli.solving import ESTIMATED, GapOption, MethodOption, ModeOption, timed_notes
from qddc_hil.digits import round_down, round_up
from qddc_hil.errors import InputError
from qddc_hil.files import write_file

if TYPE_CHECKING:
    from qddc_hil.synthesis.density import DensityPoint

_HEADER = "rho,rate,rate_lower,mode,certified,noise_estimated"


@with_data_options
def sweep(
    data: DataOptions,
    rhos: Annotated[
        str | None, valued("--rhos", "R1,R2", "The densities to try [0.05, 0.1, ..., 1].")
    ] = None,
    output: Annotated[
        Path,
        typer.Option(
            "-o", "--output", metavar="FILE", help="The plot: .png, .svg or .pdf. A .csv joins it."
        ),
    ] = Path("sweep.png"),
    mode: ModeOption = None,
    method: MethodOption = "exact",
    gap: GapOption = 1e-4,
    time_limit: Annotated[
        float | None, valued("--time-limit", "SECONDS", "The time for each density.")
    ] = None,
    executor: Annotated[
        str | None,
        valued(
            "--executor",
            "N|ADDRESS",
            "A number of local processes, or a Dask scheduler [one per core].",
        ),
    ] = None,
    json: JsonFlag = False,
) -> Outcome:
    """Tabulate and plot the best rate against the density rho.

    All inputs share each density. The exit code is 1 if none of them certifies.
    """
    from qddc_hil.report.plots.sweep_plot import plot_sweeps
    from qddc_hil.synthesis import density
    from qddc_hil.synthesis.executors import executor_for

    table = _check_outputs(output)
    wanted = None if rhos is None else numbers("--rhos", rhos)
    workers = executor_for(executor)
    plants = data.plant_set()
    mode = "auto" if mode is None else mode
    points: list[DensityPoint] = []
    show, complete = timed_notes(), True

    def keep(point: DensityPoint) -> None:
        points.append(point)
        show(f"rho {point.rho:g}: rate {point.rate:.6f}")

    try:
        with workers as pool:
            density.sweep(
                plants,
                wanted,
                mode=mode,
                method=method,
                gap=gap,
                time_limit=time_limit,
                executor=pool,
                on_point=keep,
            )
    except KeyboardInterrupt:
        if not points:
            raise
        complete = False
    points.sort(key=lambda point: point.rho)

    estimated = plants.assumptions.noise_estimated
    rows = [
        f"{p.rho},{p.rate},{p.rate_lower},{p.mode},{p.certified:d},{estimated:d}" for p in points
    ]
    write_file(table, "\n".join([_HEADER, *rows, ""]).encode())
    label = f"method {method}, mode {mode}"
    if estimated:
        label += ", noise bound estimated"
    try:
        plot_sweeps({label: points}, output)
    except InputError as error:
        with suppress(OSError):
            output.unlink()  # an earlier sweep's plot would pass for that of the new table
        raise InputError(f"{error}. The table is in {table}") from None

    certified = any(point.certified for point in points)
    lines = [f"{'rho':>8} {'rate':>10} {'at least':>10}  {'mode':<12} certified"]
    lines += [
        f"{p.rho:8g} {round_up(p.rate, 6):10.6f} {round_down(p.rate_lower, 6):10.6f}  {p.mode:<12} "
        + ("yes" if p.certified else "no")
        for p in points
    ]
    lines += ["", f"Wrote {table} and {output}"]
    if estimated:
        lines.append(ESTIMATED)
    if not complete:
        lines.append("Interrupted: the other densities were not solved.")
    fields = {
        "certified": certified,
        "points": [asdict(point) | {"certified": point.certified} for point in points],
        "complete": complete,
        "noise_estimated": estimated,
        "table": table,
        "plot": output,
    }
    if not certified:
        fields["reason"] = "none of these densities certifies"
    return Outcome(fields, "\n".join(lines), 0 if certified else 1)


def _check_outputs(plot: Path) -> Path:
    """Return the table's path. Only an earlier sweep, known by its table, is ever replaced."""
    if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"-o names the plot, and must end in .png, .svg or .pdf; got {plot}")
    table, earlier = plot.with_suffix(".csv"), False
    if table.is_file():
        with table.open("rb") as file:
            earlier = file.read(len(_HEADER)) == _HEADER.encode()
    for path in (table, plot):
        if path.exists() and not (earlier and path.is_file()):
            raise InputError(f"{path} exists and is not a sweep; choose another name with -o")
    plot.parent.mkdir(parents=True, exist_ok=True)
    return table
