"""Read a TOML file, and explain in the file's own terms why it fails its schema."""

from __future__ import annotations

import difflib
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from qddc_hil.data.tables.text import PathLike, read_text
from qddc_hil.errors import InputError

MAX_BYTES = 1 << 20

_SHOWN = 8


class Section(BaseModel):
    """A table in which an unknown key, or a value of the wrong type, is an error."""

    # A broker's address may hold a password, so no error repeats its input.
    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, hide_input_in_errors=True
    )


def read_toml(path: PathLike) -> dict[str, Any]:
    """Return the tables in a TOML file."""
    text = read_text(path, limit=MAX_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except ValueError as error:
        where = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1] if where else ""
        # An address with an @ in it may hold a password.
        shown = f": {line[:80]!a}" if line and "@" not in line else ""
        raise InputError(f"{path} is not valid TOML: {error}{shown}") from None


def unknown(key: str, known: Iterable[str]) -> str:
    """Name an unknown key, with the one that was probably meant."""
    spelled = {name.lower(): name for name in known}
    near = difflib.get_close_matches(key.lower(), spelled, 1)
    hint = f"did you mean {spelled[near[0]]!r}?" if near else f"use {', '.join(spelled.values())}"
    return f"unknown key {key!r}; {hint}"


def explain(failure: ValidationError, model: type[BaseModel], document: Mapping[str, Any]) -> str:
    """Return one line per mistake in ``document``, unknown keys first."""
    errors = sorted(_errors(failure), key=lambda error: error["type"] != "extra_forbidden")
    places = [_place(error["loc"], document) for error in errors]
    entries = {place.rpartition("[")[0] for place in places if place.endswith("]")}
    lines: dict[str, str] = {}
    for error, place in zip(errors, places, strict=True):
        *parents, key = error["loc"] or ("",)
        if error["type"] == "extra_forbidden":
            table, text = _place(parents, document), unknown(str(key), _keys(model, parents))
            lines[place] = f"{table}: {text}" if table else text
        elif error["type"] == "missing":
            # A misspelt key is missing too, and its line says so already.
            if not any(line.endswith(f"mean {key!r}?") for line in lines.values()):
                lines[f"{place}.{key}"] = f"{place}.{key} is missing".lstrip(".")
        elif place not in entries:
            # Each branch of a union complains. The first says enough, or that of a list's entry.
            text = _complaint(error, place)
            lines.setdefault(place, f"{place}: {text}" if place else text)
        if len(lines) > _SHOWN:
            break
    shown = list(lines.values())
    if len(shown) > _SHOWN:
        shown[_SHOWN:] = ["and more"]
    return shown[0] if len(shown) == 1 else "".join(f"\n  {line}" for line in shown)


def _errors(failure: ValidationError) -> Iterator[Mapping[str, Any]]:
    """Yield each mistake, also those that a section has wrapped in an error of its own."""
    for error in failure.errors():
        cause = getattr(error.get("ctx", {}).get("error"), "__cause__", None)
        if isinstance(cause, ValidationError):
            yield from ({**inner, "loc": error["loc"] + inner["loc"]} for inner in _errors(cause))
        else:
            yield error


def _complaint(error: Mapping[str, Any], place: str) -> str:
    match error["type"], error["input"]:
        case "value_error", _:
            return str(error["msg"]).removeprefix("Value error, ")
        case "union_tag_not_found", _:
            return "kind is missing"
        case "union_tag_invalid", _:
            return f"kind should be one of {error['ctx']['expected_tags']}"
        case "list_type", dict() if "." not in place:
            return f"should be a list of tables, each headed [[{place}]]"
    text = re.sub(r"a valid dictionary.*", "a table", error["msg"].removeprefix("Input "))
    # A mistyped address under [rig] may hold a password, so no value is repeated there.
    return text if place.startswith("rig") else f"{text}; got {error['input']!r:.60}"


def _place(location: Sequence[int | str], document: Any) -> str:
    """Spell a location as the file does, without the names that pydantic gives union branches."""
    place = ""
    for part in location:
        if isinstance(document, dict) and part in document:
            place, document = f"{place}.{part}", document[part]
        elif isinstance(document, list) and isinstance(part, int):
            document = document[part]
            name = document.get("name") if isinstance(document, dict) else None
            place += f"[{name!r:.40}]" if isinstance(name, str) else f"[{part + 1}]"
    return place.lstrip(".")


def _keys(model: type[BaseModel], location: Sequence[int | str]) -> list[str]:
    """Return the keys of the table at ``location``."""
    models = [model]
    for part in location:
        fields = [each.model_fields[part] for each in models if part in each.model_fields]
        tagged = [
            each
            for each in models
            if "kind" in each.model_fields
            and part in get_args(each.model_fields["kind"].annotation)
        ]
        inner = [found for field in fields for found in _models(field.annotation)]
        models = tagged or inner or models
    return list(dict.fromkeys(key for each in models for key in each.model_fields))


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    for inner in get_args(annotation):
        yield from _models(inner)
    if not get_args(annotation) and isinstance(annotation, type):
        yield from [annotation] if issubclass(annotation, BaseModel) else []
