"""A command as it was typed, with a guess at the options that it lacks."""

from __future__ import annotations

import shlex
import subprocess
import sys
from collections.abc import Mapping, Sequence


def completed(arguments: Sequence[str], guess: Mapping[str, object]) -> str | None:
    """Return ``qddc tune …`` ready to paste, or None if there is no guess for this command."""
    if not guess or arguments[0] != "tune":
        return None
    typed = {argument.partition("=")[0] for argument in arguments}
    if "--scenario" in typed:  # which has the limits
        typed.add("--limits")
    words = ["qddc", *arguments]
    for keyword, value in guess.items():
        if f"--{keyword}" not in typed:
            words += [f"--{keyword}", _as_typed(value)]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def _as_typed(value: object) -> str:
    if isinstance(value, tuple):
        return ":".join(f"{end:.10g}" for end in value)
    name = str(value)
    return '"{}"'.format(name.replace('"', '""')) if "," in name else name
