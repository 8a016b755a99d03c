"""What every command prints: text for people, or exactly one strict JSON object."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from qddc_hil.plain import plain

INTERRUPTED = 130  # what a shell reports for SIGINT
BROKEN_PIPE = 141  # what a shell reports for SIGPIPE

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]


@dataclass(frozen=True)
class Outcome:
    """A command's result. The command returns it, and ``main`` prints one of its two forms."""

    fields: Mapping[str, Any]
    text: str
    exit_code: int = 0


def strict_json(fields: Mapping[str, Any]) -> str:
    """Return JSON in which arrays are lists, paths are strings, and NaN and infinity are null."""
    return json.dumps(plain(fields), allow_nan=False, default=str)


def note(message: str) -> None:
    """Tell the user something on standard error."""
    print(message, file=sys.stderr, flush=True)
