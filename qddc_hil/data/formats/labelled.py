"""Lines of label:value, as Arduino's plotter takes them, perhaps with units."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from qddc_hil.data.tables.file import File
from qddc_hil.data.tables.numerals import values
from qddc_hil.data.tables.table import NoColumn, Table, matches
from qddc_hil.data.tables.text import mostly
from qddc_hil.data.tables.text_table import PREAMBLE, names_columns
from qddc_hil.errors import InputError

_LABELLED = re.compile(r"(?<![\w:.+-])[^\W\d][\w)\]]* ?[:=]\s*(?:[-+−]?\.?\d|on\b|off\b)", re.I)
_PAIR = re.compile(
    r"(?P<label>[^:=]*)[:=]\s*(?P<value>"
    r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?Z?"
    r"|[-+−]?[.,]?\d+(?:[.,]\d+)*(?:[eE][-+]?\d+)?"
    r"|[-+]?[^\W\d]\w*\b(?! ?[:=])|)"
)
_BETWEEN = re.compile(r"[,;|\t]")
_UNIT = re.compile(
    r"[°º%].*|\S+/\S+|deg\w*|[CFK]|[mkµu]?[VAWNgms]|[hkM]?Pa|m?bar|psi|k?Hz|rpm|RPM|rad|cm|sec|min"
)

# Each label's value and unit.
Fields = dict[str, tuple[str, str]]


def read(file: File) -> Table | None:
    if not mostly(file.printed, _is_labelled):
        return None
    lines, wanted = file.printed.split("\n"), file.wanted
    top = lines[:PREAMBLE]
    labels = list({label for line in top for label in _fields(line, wanted)})
    unlabelled = [line for line in top if not _LABELLED.search(line)]
    if not all(matches(labels, name) for name in wanted) and names_columns(unlabelled, wanted):
        return None  # a table, with labels in some column of remarks
    rows = [_fields(line, wanted) for line in lines]
    seen = Counter(label for row in rows for label in row)
    skipped = [k + 1 for k, line in enumerate(lines) if line.strip() and not rows[k]]
    used = []
    for name in wanted:
        if not (found := matches(list(seen), name)):
            raise NoColumn.among(name, [label for label, _ in seen.most_common()])
        used.append(list(seen)[found[0]])
    if 2 * sum(all(label in row for label in used) for row in rows) < seen[used[0]]:
        rows = _joined(rows, used)
    # A banner has labels too, but not those of the samples.
    rows = [row if any(label in row for label in used) else {} for row in rows]
    records: list[dict[str, str]] = [{} for _ in rows]
    for label, count in seen.items():
        if label in used or 2 * count >= seen[used[0]]:
            _add_column(records, rows, label, label in used)
    return file.table_of(records, "line", skipped)


def _is_labelled(line: str) -> bool:
    return not line.lstrip().startswith(("#", "%", "//")) and bool(_LABELLED.search(line))


def _fields(line: str, wanted: Sequence[str]) -> Fields:
    """Return a line's fields. A line that repeats a label is two run together, and has none."""
    pairs = list(_PAIR.finditer(line)) if ":" in line or "=" in line else []
    if not pairs:
        return {}
    labels, units = [_BETWEEN.split(pairs[0]["label"].strip())[-1].strip(" >")], []
    for pair in pairs[1:]:
        unit, label = _unit_and_label(pair["label"], wanted, labels)
        units.append(unit)
        labels.append(label)
    units.append(_BETWEEN.split(line[pairs[-1].end() :])[0].strip())
    fields = {
        label: (pair["value"], unit) for label, pair, unit in zip(labels, pairs, units, strict=True)
    }
    return fields if len(fields) == len(pairs) else {}


def _unit_and_label(text: str, wanted: Sequence[str], earlier: Sequence[str]) -> tuple[str, str]:
    """Split what stands between one value and the next colon."""
    parts = _BETWEEN.split(text.rstrip())
    if len(parts) > 1:
        return parts[0].strip(), parts[-1].strip()
    first, _, rest = text.strip().partition(" ")
    rest = rest.strip()
    if rest and text.strip() not in wanted:
        attached = not text.startswith(" ")
        if attached or _UNIT.fullmatch(first) or (rest in wanted and rest not in earlier):
            return first, rest
    return "", text.strip()


def _joined(rows: list[Fields], used: Sequence[str]) -> list[Fields]:
    """Join samples that take several lines. Each starts with the label that comes first."""
    sample = next(row for row in rows if any(label in row for label in used))
    count = sum(next(iter(sample)) in row for row in rows)
    seen = Counter(label for row in rows for label in row)
    opening = next(label for row in rows for label in row if 2 * seen[label] > count)
    joined: list[Fields] = []
    current: Fields = {}
    for row in rows:
        if opening in row or current.keys() & row.keys():
            current = dict(row)
            joined.append(current)
        else:
            current.update(row)
            joined.append({})
    return joined


def _add_column(records: list[dict[str, str]], rows: list[Fields], label: str, used: bool) -> None:
    """Put the values of ``label`` into ``records``, under a name that holds their unit."""
    given = {line: row[label] for line, row in enumerate(rows) if label in row}
    units = Counter(unit for value, unit in given.values() if values(value))
    usual = units.most_common(1)[0][0] if units else ""
    name = f"{label} ({usual})" if usual and not label.endswith((")", "]")) else label
    for line, (value, unit) in given.items():
        if unit == usual or not values(value):
            records[line][name] = value
        elif used and not usual.startswith(unit):  # a line that is cut short is only missing
            raise InputError(
                f"line {line + 1} gives {label} as {value} {unit[:20]}, where other lines have "
                f"{f'the unit {usual}' if usual else 'no unit'}; log it in one unit"
            )
