"""What the commands that solve have in common: their options, progress and printed result."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qddc_hil.cli.data_options import valued
from qddc_hil.cli.output import Outcome, note
from qddc_hil.errors import InputError, Refusal

if TYPE_CHECKING:
    from qddc_hil.controllers.controller import Controller
    from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet

ESTIMATED = "The noise bound is an estimate from the data."

RhoOption = Annotated[str | None, valued("--rho", "R", "The quantizer's density, in (0, 1].")]
ModeOption = Annotated[
    str | None, valued("--mode", "MODE", "ss, ess, transformed, auto or response [auto].")
]
MethodOption = Annotated[str, valued("--method", "METHOD", "exact, or the paper's sign or aarc.")]
GapOption = Annotated[float, valued("--gap", "G", "Stop when the rate's bounds are this close.")]
OptionalGap = Annotated[
    float | None, valued("--gap", "G", "Stop when the rate's bounds are this close [1e-4].")
]
TimeLimitOption = Annotated[
    float | None, valued("--time-limit", "SECONDS", "Then stop with the best proven so far.")
]
ControllerOutput = Annotated[
    Path | None, typer.Option("-o", "--output", metavar="FILE", help="Write the controller here.")
]


@contextmanager
def show_bounds() -> Iterator[Callable[[float, float], None]]:
    """Yield a callback that shows both bounds on the rate."""
    with show_doing() as show:
        yield lambda lower, upper: show(f"rate between {lower:.6f} and {upper:.6f}")


@contextmanager
def show_doing() -> Iterator[Callable[[str], None]]:
    """Yield a callback that shows a few words on standard error, once the work is slow."""
    started = last = time.monotonic()
    terminal = sys.stderr.isatty()

    def show(doing: str) -> None:
        nonlocal last
        now = time.monotonic()
        if now - started > 1 and now - last > (0.2 if terminal else 2):
            last = now
            line = f"{now - started:5.0f} s   {doing}"
            print(f"\r{line:72}" if terminal else f"{line}\n", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if terminal and last > started:
            note("")


def timed_notes() -> Callable[[str], None]:
    """Return a callback that tells of each result with its time, once the work is slow."""
    started = time.monotonic()

    def show(result: str) -> None:
        if (elapsed := time.monotonic() - started) > 2:
            note(f"{elapsed:5.0f} s   {result}")

    return show


@contextmanager
def held_notes(json: bool) -> Iterator[Callable[[str], None]]:
    """Yield where the data's notes go. A certificate's text lists them, so only a failure does."""
    held: list[str] = []
    try:
        yield note if json else held.append
    except BaseException:
        for line in held:
            note(line)
        raise


def check_destination(output: Path | None, sources: Sequence[Path | None]) -> None:
    """Refuse, before any work, to write over a run record or anything but a controller."""
    if output is None:
        return
    target = output.resolve()
    if target.is_dir():
        raise InputError(f"{output} is a folder; -o takes the name of a file")
    if any(source is not None and source.resolve() == target for source in sources):
        raise InputError(f"{output} is one of this command's inputs; choose another name")
    if target.exists() and any((folder / "run.json").is_file() for folder in target.parents[:2]):
        raise InputError(f"{output} belongs to a run record, and those are never overwritten")
    if target.exists() and not _replaceable(target):
        raise InputError(f"{output} exists and is not a controller; choose another name")
    target.parent.mkdir(parents=True, exist_ok=True)


def _replaceable(path: Path) -> bool:
    from qddc_hil.controllers.file import FORMAT

    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(1 << 20)
    return not start or (start.lstrip().startswith(b"{") and f'"{FORMAT}"'.encode() in start)


def certified(controller: Controller, output: Path | None) -> Outcome:
    """Save ``controller`` if that was asked for, and return its certificate."""
    from qddc_hil.controllers.file import controller_to_json, save_controller
    from qddc_hil.controllers.shown.text import as_text

    fields = controller_to_json(controller)
    for key in ("format", "version", "checksum"):
        del fields[key]
    warnings = list(controller.warnings)
    count = "a warning" if len(warnings) == 1 else f"{len(warnings)} warnings"
    verdict = f"Certified, but with {count}:" if warnings else "Certified."
    text = f"{verdict}\n\n{as_text(controller)}"
    if output is not None:
        save_controller(controller, output)
        text += f"\n\nWrote {output}"
    fields |= {"noise_estimated": controller.assumptions.noise_estimated, "path": output}
    return Outcome({"certified": True, **fields, "warnings": warnings}, text)


def refused(refusal: Refusal, plants: PlantSet | None, rho: object) -> Outcome:
    """Return a refusal, with the best gain if the search got that far."""
    from qddc_hil.controllers.shown.text import wrapped

    fields: dict[str, Any] = {"certified": False, "reason": str(refusal), "refusal": refusal.kind}
    fields |= {key: getattr(refusal.best, key, None) for key in ("rate", "rate_lower", *"KvT")}
    fields["rho"] = getattr(refusal.best, "rho", rho)
    fields["noise_estimated"] = plants is not None and plants.assumptions.noise_estimated
    fields["warnings"] = []
    text = wrapped(f"No certificate ({refusal.kind}): {refusal}")
    if fields["noise_estimated"]:
        text += f"\n{ESTIMATED}"
    return Outcome(fields, text, refusal.exit_code)
