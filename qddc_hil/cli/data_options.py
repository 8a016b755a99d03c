"""The options that say where a plant set comes from, shared by every command that needs one."""

from __future__ import annotations

import csv
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_type_hints

import typer

import qddc_hil as qddc
from qddc_hil.cli.output import Outcome, note
from qddc_hil.errors import InputError
from qddc_hil.plain import plain

if TYPE_CHECKING:
    from qddc_hil.data.logs.transitions import Transitions
    from qddc_hil.data.plants.assumptions import Assumptions, Prior
    from qddc_hil.data.plants.model import Model
    from qddc_hil.data.reading.readers import LogFiles
    from qddc_hil.runtime.scenario.scenario import Scenario
    from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet


def valued(name: str, metavar: str, text: str) -> Any:
    """Declare a flag that takes a value."""
    return typer.Option(name, metavar=metavar, help=text)


def typed(**values: Any) -> dict[str, Any]:
    """Return those of ``values`` that were given."""
    return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True)
class DataOptions:
    """What was typed. None means that an option was not given."""

    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="DATA", help="Transition tables, time logs or run folders."),
    ] = None
    model: Annotated[
        Path | None, valued("--model", "FILE", "A known plant, with A and B, in place of DATA.")
    ] = None
    states: Annotated[
        str | None,
        valued("--states", "A,B", "Read DATA as a time log with these states, by name or number."),
    ] = None
    inputs: Annotated[
        str | None, valued("--inputs", "C,D", "The log's inputs; each acts until the next row.")
    ] = None
    resolution: Annotated[
        str | None, valued("--resolution", "Q", "A reading is within Q/2 of the truth.")
    ] = None
    saturation: Annotated[
        str | None,
        valued("--saturation", "LOW:HIGH", "A reading at or beyond an end is saturated."),
    ] = None
    noise: Annotated[
        str | None,
        valued("--noise", "W|auto", "The bound on the disturbance in one control step [0]."),
    ] = None
    offset: Annotated[
        bool | None,
        typer.Option("--offset/--no-offset", help="The plant has an unknown constant term."),
    ] = None
    prior: Annotated[
        list[str] | None,
        valued(
            "--prior",
            "STATE:COLUMN=LOW:HIGH",
            "Bound how COLUMN acts on the next STATE. One value pins it. May be repeated.",
        ),
    ] = None
    stride: Annotated[int | None, valued("--stride", "K", "One control step is K samples [1].")] = (
        None
    )
    delay: Annotated[
        bool | None,
        typer.Option("--delay/--no-delay", help="A command acts one control step later."),
    ] = None
    time: Annotated[
        str | None, valued("--time", "COLUMN|none", "The time column, if it is not found.")
    ] = None
    dt: Annotated[
        float | None, valued("--dt", "SECONDS", "The sample period, if the data do not show it.")
    ] = None
    jitter: Annotated[
        float | None,
        valued("--jitter", "SHARE", "Leave out steps whose length is off by more [0.1]."),
    ] = None
    span: Annotated[
        list[str] | None,
        valued("--span", "FROM:TO", "Use only these seconds, from the first row. May be repeated."),
    ] = None
    before: Annotated[
        str | None,
        valued("--before", "U", "The inputs before the log began, with the plant at rest."),
    ] = None
    step: Annotated[
        list[str] | None,
        valued(
            "--step",
            "FROM:TO@SECONDS",
            "The input was not logged, and made this step. May be repeated.",
        ),
    ] = None
    change_only: Annotated[
        bool | None,
        typer.Option(
            "--change-only/--no-change-only",
            help="Rows were written only on a change, so a value holds until the next.",
        ),
    ] = None
    duty: Annotated[
        bool | None,
        typer.Option(
            "--duty/--no-duty",
            help="The input is a heater's duty cycle, so on and off show all levels between.",
        ),
    ] = None
    disturbances: Annotated[
        str | None,
        valued(
            "--disturbances", "E,F", "Logged columns that act on the plant, but are not driven."
        ),
    ] = None
    encoding: Annotated[
        str | None, valued("--encoding", "NAME", "The text encoding, if it is a legacy one.")
    ] = None
    decimal: Annotated[
        str | None, valued("--decimal", ".|,", "The decimal mark, if 1,234 leaves it in doubt.")
    ] = None
    date_order: Annotated[
        str | None, valued("--date-order", "dmy|mdy|ymd", "The order of a date such as 01/02/24.")
    ] = None

    def plant_set(
        self,
        stored: Assumptions | None = None,
        scenario: Scenario | None = None,
        say: Callable[[str], None] = note,
        keep: Callable[[Transitions | Model, dict[str, Any]], None] | None = None,
    ) -> PlantSet:
        """Read the data, ``say`` its notes, and return its plant set.

        An option that was not given comes from what ``scenario`` states, then from ``stored``,
        the assumptions of a controller, and then from what a file of ours suggests. With nothing
        stored, ``keep`` is given the data and the assumptions, before they can be refused.
        """
        from qddc_hil.synthesis.plants.assumed import plants_as_assumed

        source, suggested = self._source(stored)
        said = getattr(source, "notes", ())
        for line in said:
            say(f"Note: {line}.")
        if scenario is not None:
            from qddc_hil.runtime.scenario.data_fit import fitted

            source = fitted(source, scenario)
        assume = self._assumed(stored, scenario)
        if stored is not None:
            plants = plants_as_assumed(stored, source, **assume)
        else:
            stated_for = suggested.pop("noise_stride", None)
            if stated_for is not None and "noise" not in assume:
                raise InputError(
                    f"the noise bound stored with the data is for a stride of {stated_for}, and "
                    "does not hold at another. Give --noise W, the bound on the disturbance over "
                    "one whole control step at this stride, or --noise auto"
                )
            if keep is not None:
                keep(source, suggested | assume)
            plants = qddc.plant_set(source, **(suggested | assume))
        for line in plants.assumptions.notes:
            if line not in said:
                say(f"Note: {line.removesuffix('.')}.")
        return plants if self.delay is None else replace(plants, delay=self.delay)

    def _source(self, stored: Assumptions | None) -> tuple[Transitions | Model, dict[str, Any]]:
        """Return the data or the model, and the assumptions that a file of ours suggests."""
        from qddc_hil.data.reading.readers import read_with_defaults

        if bool(self.paths) == (self.model is not None):
            raise InputError("give DATA, or --model FILE for a known plant, but not both")
        reading = self._reading()
        if self.model is not None:
            for key in sorted(reading.keys() - {"dt", "delay"}):
                raise InputError(f"--{key.replace('_', '-')} applies to DATA, not to --model")
            return qddc.as_model(qddc.read_model(self.model), self.dt), {}
        sources = [data_source(path) for path in self.paths or ()]
        if stored is not None:
            # A controller says if its log was read as changes. Otherwise it was read row by row.
            row_by_row = {"change_only": False} if "states" in stored.reading else {}
            reading = {**row_by_row, **stored.reading, **reading}
        return read_with_defaults(sources, reading)

    def _assumed(self, stored: Assumptions | None, scenario: Scenario | None) -> dict[str, Any]:
        """Return whichever of the noise, offset and priors the options or the scenario state."""
        assume: dict[str, Any] = {}
        if scenario is not None:
            stated = set(scenario.controller.model_fields_set)
            if self.model is not None:  # an offset and priors narrow down an unknown plant
                stated -= {"offset", "priors"}
            if stored and stored.noise_estimated and scenario.controller.noise == "auto":
                stated -= {"noise"}  # it asks for an estimate, and the controller has one
            assume = {key: how for key, how in scenario.data_options().items() if key in stated}
        if self.noise is not None:
            assume["noise"] = self.noise_bound()
        if self.offset is not None:
            assume["offset"] = self.offset
        if self.prior:
            given = [_prior(text) for text in self.prior]
            assume["priors"] = given if stored is None else _other_priors(stored, given) + given
        return assume

    def logs(self, stored: Assumptions | None = None) -> LogFiles:
        """Read the data as time logs. An option that was not given comes from ``stored``."""
        from qddc_hil.tuning.api import logs_in

        for name in ("model", "offset", "prior", "jitter"):
            if getattr(self, name) is not None:
                raise InputError(f"--{name} does not apply to a controller with integral action")
        if not self.paths:
            raise InputError("give a time log")
        reading = {**(stored.reading if stored else {}), **self._reading()}
        return logs_in([data_source(path) for path in self.paths], reading)

    def noise_bound(self) -> list[float] | Literal["auto"] | None:
        """Return what --noise says, if it was given."""
        if self.noise is None:
            return None
        return "auto" if self.noise.strip().lower() == "auto" else numbers("--noise", self.noise)

    def overrides(self, name: str, stored: Assumptions) -> bool:
        """Whether the reading option ``name`` was given, and not just as ``stored`` has it."""
        given = self._reading().get(name)
        return given is not None and bool(plain(given) != stored.reading.get(name))

    def _reading(self) -> dict[str, Any]:
        as_typed = ("stride", "delay", "time", "dt", "jitter", "encoding", "decimal", "date_order")
        reading = {key: getattr(self, key) for key in (*as_typed, "change_only", "duty")}
        for key in ("states", "inputs", "disturbances"):
            if (text := getattr(self, key)) is not None:
                quoted = next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])
                reading[key] = [name.strip() for name in quoted]
        if self.resolution is not None:
            reading["resolution"] = numbers("--resolution", self.resolution)
        if self.saturation is not None:
            reading["saturation"] = ranges("--saturation", self.saturation)
        if self.span:
            reading["span"] = [pair for text in self.span for pair in ranges("--span", text)]
        if self.before is not None:
            reading["before"] = numbers("--before", self.before)
        if self.step:
            reading["step"] = [_step(text) for text in self.step]
        return typed(**reading)


def with_data_options(
    command: Callable[..., Outcome], changed: Mapping[str, Any] | None = None
) -> Callable[..., Outcome]:
    """Show typer the fields of each dataclass parameter, such as ``DataOptions``, in its place.

    A field that is ``changed`` gets that annotation instead, or is left out if that is None.
    """
    hints = get_type_hints(command, include_extras=True)
    parameters = inspect.signature(command).parameters
    groups = {name: hints[name] for name in parameters if is_dataclass(hints[name])}
    keyword = inspect.Parameter.KEYWORD_ONLY
    changed = changed or dict.fromkeys(("duty", "disturbances"))  # these are for a tuning
    own = [
        parameter.replace(kind=keyword, annotation=hints[name])
        for name, parameter in parameters.items()
        if name not in groups
    ]
    # They follow the command's own, so that DATA takes the last arguments.
    added = [
        inspect.Parameter(name, keyword, default=None, annotation=hint)
        for group in groups.values()
        for name, usual in get_type_hints(group, include_extras=True).items()
        if (hint := changed.get(name, usual)) is not None
    ]

    @functools.wraps(command)
    def wrapper(**given: Any) -> Outcome:
        for slot, group in groups.items():
            given[slot] = group(
                **{field.name: given.pop(field.name, None) for field in fields(group)}
            )
        return command(**given)

    wrapper.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in own + added}
    return wrapper


def numbers(option: str, text: str, blank: float | None = None) -> list[float]:
    """Parse one number, or one per channel. An empty place is ``blank``, if that is given."""
    return [_number(option, part, blank) for part in text.split(",")]


def ranges(option: str, text: str) -> list[tuple[float, float]]:
    """Parse LOW:HIGH, or one such pair per channel. An end that is left out is open."""
    pairs = [part.split(":") for part in text.split(",")]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"{option} takes LOW:HIGH, or one such pair per channel; got {text!r}")
    return [
        (_number(option, low, -math.inf), _number(option, high, math.inf)) for low, high in pairs
    ]


def _number(option: str, text: str, blank: float | None) -> float:
    if blank is not None and not text.strip():
        return blank
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise InputError(f"{option} takes numbers, separated by commas; {text!r} is not one")
    return value


def _step(text: str) -> list[float]:
    levels, _, seconds = text.partition("@")
    if levels.count(":") != 1 or not seconds:
        raise InputError(
            "--step takes FROM:TO@SECONDS, such as 0:100@20 for a step from 0 to 100 that came "
            f"20 s after the first row, or 0:100@0 if the log begins with it; got {text!r}"
        )
    return [_number("--step", part, None) for part in (*levels.split(":"), seconds.rstrip("s"))]


def _prior(text: str) -> Prior:
    entry, _, bounds = text.rpartition("=")
    row, _, column = entry.partition(":")
    if not row or not column or "," in bounds:
        raise InputError(f"--prior takes STATE:COLUMN=LOW:HIGH or STATE:COLUMN=VALUE; got {text!r}")
    ends = ranges("--prior", bounds)[0] if ":" in bounds else numbers("--prior", bounds) * 2
    return qddc.Prior(row.strip(), column.strip(), *ends)


def _other_priors(stored: Assumptions, given: Sequence[Prior]) -> list[Prior]:
    """Return the stored priors on the entries that ``given`` says nothing of."""
    named = {(prior.row, prior.column) for prior in given}
    kept = []
    for prior in stored.priors:
        if ("*", prior.column) in named:
            continue
        rows = stored.states if prior.row == "*" else (prior.row,)
        others = [replace(prior, row=row) for row in rows if (row, prior.column) not in named]
        kept += [prior] if len(others) == len(rows) else others
    return kept


def data_source(path: Path) -> Any:
    """A run's folder stands for the samples in its record."""
    if not (path / "run.json").is_file():
        return path
    return qddc.load_record(path).log()
