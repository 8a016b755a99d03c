"""What a serial terminal adds to a device's output: colours, and the time before each line."""

from __future__ import annotations

import re
from collections.abc import Sequence

from qddc_hil.data.tables.text import mostly
from qddc_hil.data.tables.text_table import names_columns

_COLOUR = re.compile(r"\x1b\[[\d;?]*[A-Za-z]")
_STAMP = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T])?\d\d?:\d\d:\d\d(?:[.:]\d+|,\d{3}(?=[\] ]))?Z?"
_ARROW = re.compile("[>→]")
# A stamp with no mark after it is a table's first cell, unless a label or a record follows.
_PREFIX = re.compile(
    rf"\s*(?:\[({_STAMP})\](?![,;|]) ?|({_STAMP})(?: ?(?:->|>|→) ?|:? +(?={{|[^\W\d][\w ]*[:=])))"
)


def without_prefixes(text: str, wanted: Sequence[str]) -> tuple[str, list[str] | None]:
    """Return the device's own text, and each line's stamp if the terminal wrote them."""
    if "\x1b" in text:
        text = _COLOUR.sub("", text)
    if not mostly(text, _PREFIX.match):
        return text, None
    lines = text.split("\n")
    found = [_PREFIX.match(line) for line in lines]
    unstamped = [line for line, prefix in zip(lines, found, strict=True) if not prefix]
    if not mostly(text, _ARROW.search) and names_columns(unstamped, wanted):
        return text, None  # a header with no stamp names the stamps' column too
    stamps, days, last = [], 0, ""
    for row, prefix in enumerate(found):
        stamp = (prefix[1] or prefix[2]) if prefix else ""
        if prefix:
            lines[row] = lines[row][prefix.end() :]
            if last.startswith("23:") and stamp.startswith(("00:", "0:")):
                days += 1
            last = stamp
        stamps.append(f"{days} days {stamp}" if days and stamp else stamp)
    return "\n".join(lines), stamps
