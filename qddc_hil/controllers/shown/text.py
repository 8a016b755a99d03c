"""A certificate, and any other text, laid out for a terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

from qddc_hil.controllers.controller import Controller

_WIDTH = 80
_WIDEST_LABEL = 16


def as_text(controller: Controller) -> str:
    """Return the whole certificate in 80 columns: its warnings, promise, assumptions and gain."""
    shown = controller.shown
    warnings = [wrapped(f"WARNING: {sentence}") for sentence in controller.warnings]
    promise, gain = aligned(shown.state_table()), aligned(shown.gain_table())
    return "\n\n".join([*warnings, promise, labelled(shown.facts()), gain])


def wrapped(text: str, first: str = "", later: str = "") -> str:
    """Return ``text`` in 80 columns, after these indents. No path, number or option is split."""
    wrapper = textwrap.TextWrapper(
        _WIDTH, first, later, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(line) for line in text.splitlines())


def labelled(pairs: Sequence[tuple[str, str]]) -> str:
    """Return each text beside its label, in 80 columns."""
    width = min(max((len(label) for label, _ in pairs), default=0), _WIDEST_LABEL)
    indent = " " * (width + 2)
    return "\n".join(wrapped(text, f"{label:{width}}  ", indent) for label, text in pairs)


def aligned(rows: list[list[str]]) -> str:
    """Align a table. Columns that do not fit go below, beside the first one again."""
    names, *columns = (
        [cell.ljust(max(map(len, column))) for cell in column] for column in zip(*rows, strict=True)
    )
    blocks = [names]
    for column in columns:
        if blocks[-1] is not names and len(blocks[-1][0]) + 2 + len(column[0]) > _WIDTH:
            blocks.append(names)
        blocks[-1] = [f"{line}  {cell}" for line, cell in zip(blocks[-1], column, strict=True)]
    return "\n\n".join("\n".join(line.rstrip() for line in block) for block in blocks)
