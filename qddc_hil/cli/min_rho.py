"""``qddc min-rho``: the coarsest quantizer that certifies."""

from __future__ import annotations

from dataclasses import asdict

from qddc_hil.cli.data_options import DataOptions, with_data_options
from qddc_hil.cli.output import JsonFlag, Outcome
from qddc_hil.cli.solving import (
    ESTIMATED,
    GapOption,
    MethodOption,
    ModeOption,
    TimeLimitOption,
    refused,
    timed_notes,
)
from qddc_hil.digits import at_most
from qddc_hil.errors import Refusal


@with_data_options
def min_rho(
    data: DataOptions,
    mode: ModeOption = None,
    method: MethodOption = "exact",
    gap: GapOption = 1e-4,
    time_limit: TimeLimitOption = None,
    json: JsonFlag = False,
) -> Outcome:
    """Find the coarsest quantizer that certifies.

    This is the least density, to four decimals and shared by all inputs, with a proven rate below
    1. The time limit is for the whole search.
    """
    from qddc_hil.data.channels.quantizer import sector
    from qddc_hil.synthesis import density

    show, plants = timed_notes(), None
    try:
        plants = data.plant_set()
        found = density.min_rho(
            plants,
            mode="auto" if mode is None else mode,
            method=method,
            gap=gap,
            time_limit=time_limit,
            progress=lambda lower, upper: show(f"least rho between {lower:.4f} and {upper:.4f}"),
        )
    except Refusal as refusal:
        outcome = refused(refusal, plants, None)
        of_a_gain = ("K", "v", "T", "warnings")
        fields = {key: value for key, value in outcome.fields.items() if key not in of_a_gain}
        return Outcome(fields | {"rho": None}, outcome.text, outcome.exit_code)

    lines = [
        f"rho = {found.rho:.4f} certifies in mode {found.mode}, with rate "
        f"{at_most(found.rate, 6)} or better. That quantizer is off by up to "
        f"{float(sector(found.rho)):.1%}."
    ]
    if not found.complete:
        lines.append("The search was stopped early, so a smaller rho may certify too.")
    elif found.rho == 1 / density.STEPS:
        lines.append("That is the smallest rho tried.")
    elif found.mode == "transformed":
        lines.append("The coordinates are a heuristic's choice; others may allow a smaller rho.")
    estimated = plants.assumptions.noise_estimated
    if estimated:
        lines.append(ESTIMATED)
    fields = {"certified": True, **asdict(found), "noise_estimated": estimated}
    return Outcome(fields, "\n".join(lines))
