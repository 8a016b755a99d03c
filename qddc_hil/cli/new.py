"""``qddc new``: a bundled scenario to start from."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import Annotated

import typer

from qddc_hil.cli.output import JsonFlag, Outcome
from qddc_hil.errors import InputError
from qddc_hil.files import write_file

# These come first in the list: they hold only what the owner of a rig knows.
_FIRST = ("motor", "wheel", "heater", "kiln", "peltier")


def new(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The scenario to write, as NAME.toml.")
    ] = None,
    json: JsonFlag = False,
) -> Outcome:
    """List the bundled scenarios, or write one here to edit."""
    from qddc_hil.runtime.scenario.bundled import bundled

    texts = {stem: path.read_text("utf-8") for stem, path in bundled().items()}
    if name is None:
        return _listing(texts)
    stem = name.removesuffix(".toml")
    if stem not in texts:
        raise InputError(f"there is no scenario {name!r}; choose one of {', '.join(texts)}")
    path = Path(f"{stem}.toml")
    if path.is_symlink() or (path.exists() and path.read_bytes() != texts[stem].encode()):
        raise InputError(f"{path} already exists, and is not overwritten; move it, or edit it")
    write_file(path, texts[stem].encode())
    following = f"qddc {_command(texts[stem])} {path}"
    return Outcome({"path": path, "next": following}, f"Wrote {path}\nNext: {following}")


def _listing(texts: dict[str, str]) -> Outcome:
    names = sorted(texts, key=lambda stem: (*_FIRST, stem).index(stem))
    about = {stem: _first_sentence(texts[stem]) for stem in names}
    width, lines = max(map(len, names), default=0) + 4, []
    for command, title in (
        ("tune", "A setpoint to follow from a few sensors, for `qddc tune NAME.toml`:"),
        ("run", "Every state measured, as in the paper, for `qddc run NAME.toml`:"),
    ):
        lines.append(title)
        for stem in (stem for stem in names if _command(texts[stem]) == command):
            start = f"  {stem}".ljust(width)
            lines.append(
                textwrap.fill(about[stem], 80, initial_indent=start, subsequent_indent=" " * width)
            )
        lines.append("")
    listed = [
        {"name": stem, "about": about[stem], "command": _command(texts[stem])} for stem in names
    ]
    return Outcome({"scenarios": listed}, "\n".join([*lines, "`qddc new NAME` writes one here."]))


def _command(text: str) -> str:
    return "tune" if "[[output]]" in text else "run"


def _first_sentence(text: str) -> str:
    comment = " ".join(line[1:].strip() for line in text.partition("\nversion")[0].splitlines())
    return comment.partition(". ")[0].removesuffix(".")
