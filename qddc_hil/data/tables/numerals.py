"""Numbers as people write them: decimal commas, grouped digits and marks for a missing value."""

from __future__ import annotations

import math
import re
from collections.abc import Collection

from qddc_hil.errors import InputError
from qddc_hil.options import option

_MISSING = frozenset(
    {"", "-", "--", "—", "?", ".", "na", "n/a", "nan", "-nan", "null", "none", "nat", "ovf"}
    | {"unavailable", "unknown"}
)
_SWITCH = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0}
SPREADSHEET_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"
_PLAIN = str.maketrans({"−": "-", "–": "-", "∞": "inf", "\u200b": None, "\u200e": None})
_INFINITE = re.compile(r"[+-]?inf(inity)?")
_GAPS = " '’\u00a0\u202f\u2009"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[ed][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_TO_FLOAT = {
    mark: str.maketrans({mark: ".", "d": "e"} | dict.fromkeys(other + _GAPS))
    for mark, other in (".,", ",.")
}


def missing(cell: str) -> bool:
    """Return whether ``cell`` marks a missing value."""
    text = cell.strip()
    return text.lower() in _MISSING or re.fullmatch(SPREADSHEET_ERROR, text) is not None


def values(cell: str, marks: str = ".,") -> set[float]:
    """Return what ``cell`` means under each decimal mark: none, one or two numbers."""
    text = cell.translate(_PLAIN).strip().lower()
    if text in _SWITCH:
        return {_SWITCH[text]}
    if _INFINITE.fullmatch(text):
        return {float(text)}
    return {float(text.translate(_TO_FLOAT[m])) for m in marks if _FORMS[m].fullmatch(text)}


def number(cell: str, marks: str) -> float:
    """Return the one number in ``cell``, NaN if it is missing, or raise ValueError with why."""
    # Nearly every cell is a plain number, for which the patterns are many times slower.
    if marks in (".", ",") and "_" not in cell and ("," if marks == "." else ".") not in cell:
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            pass
    found = values(cell, marks)
    if len(found) == 1:
        return found.pop()
    if found:
        raise ValueError(
            f"may be {min(found):g} or {max(found):g}; say which with {option('decimal')}"
        )
    if missing(cell):
        return math.nan
    if values(cell):
        raise ValueError(f"is not a number with the decimal mark {marks!r}")
    raise ValueError("is not a number")


def decimal_marks(cells: Collection[str]) -> str:
    """Return the marks that some cell needs as its decimal mark; 1,234 needs neither."""
    needed = set()
    for mark, other in (".,", ",."):
        if any(mark in cell and values(cell, mark) and not values(cell, other) for cell in cells):
            needed.add(mark)
    return "".join(sorted(needed))


def switch_notes(name: str, meanings: dict[str, float]) -> list[str]:
    """Note a column of words such as on and off. Among other numbers, on could be any."""
    words = {cell.strip().lower() for cell in meanings} & _SWITCH.keys()
    others = [value for value in meanings.values() if value not in (0, 1) and not math.isnan(value)]
    for word in sorted(words):
        if others and _SWITCH[word]:
            raise InputError(
                f"column {name!r} holds both {word!r} and {others[0]:g}; write the number that "
                f"{word!r} stands for"
            )
    if others or not words:
        return []
    return [
        f"column {name!r} is read as 1 for on or true, and 0 for off or false. Drive such an input "
        f"as a duty cycle: its {option('limits')} are 0:1, and its {option('bits')} are those of "
        "the duty cycle, not 1"
    ]
