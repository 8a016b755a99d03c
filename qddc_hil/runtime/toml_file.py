"""Read a TOML file, and explain in the file's own terms why it fails its schema."""

from __future__ import annotations

import difflib
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from qddc_hil.data.text import PathLike, read_text
from qddc_hil.errors import InputError

MAX_BYTES = 1 << 20

_SHOWN = 8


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
    errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    lines: dict[str, str] = {}
    for error in errors:
        *parents, key = error["loc"] or ("",)
        table = _place(parents, document)
        if error["type"] == "extra_forbidden":
            text = unknown(str(key), _keys(model, parents))
            lines[f"{table}.{key}"] = f"{table}: {text}" if table else text
        elif error["type"] == "missing":
            # A misspelt key is missing too, and its line says so already.
            if not any(line.endswith(f"mean {key!r}?") for line in lines.values()):
                lines[f"{table}.{key}"] = f"{table}.{key} is missing".lstrip(".")
        else:
            place = _place(error["loc"], document)
            text = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
            text = re.sub(r"a valid dictionary.*", "a table", text)
            if error["type"] == "union_tag_not_found":
                text = "kind is missing"
            elif error["type"] == "union_tag_invalid":
                text = f"kind should be one of {error['ctx']['expected_tags']}"
            # A mistyped address under [rig] may hold a password, so no value is repeated there.
            quiet = error["type"] == "value_error" or place.startswith("rig")
            if not quiet and not isinstance(error["input"], dict):
                text += f"; got {error['input']!r:.60}"
            # Each branch of a union complains. That of a list's entry says the most.
            if place.endswith("]") and ("." in place or not place.startswith(("state", "input"))):
                lines.pop(place.rpartition("[")[0], None)
            if not any(other.startswith(f"{place}[") for other in lines):
                lines.setdefault(place, f"{place}: {text}" if place else text)
    shown = list(lines.values())[:_SHOWN]
    more = [f"and {len(lines) - _SHOWN} more"] * (len(lines) > _SHOWN)
    return "\n  ".join([""] * (len(shown) > 1) + shown + more)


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
