"""What every command prints: text for people, or exactly one strict JSON object."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]


@dataclass(frozen=True)
class Outcome:
    """A command's result. The command returns it, and ``main`` prints one of its two forms."""

    fields: Mapping[str, Any]
    text: str
    exit_code: int = 0


def strict_json(fields: Mapping[str, Any]) -> str:
    """Return JSON in which arrays are lists, paths are strings, and NaN and infinity are null."""
    return json.dumps(_plain(fields), allow_nan=False, default=str)


def note(message: str) -> None:
    """Tell the user something on standard error."""
    print(message, file=sys.stderr, flush=True)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
