"""Logs in JSON: a record on each line, an array of records, or an object of columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from qddc_hil.data.tables.file import File
from qddc_hil.data.tables.table import Table
from qddc_hil.data.tables.text import mostly, parse_json
from qddc_hil.errors import InputError
from qddc_hil.options import option

_DOCUMENT = re.compile(r"\s*(?:\{|\[\s*[\[{])")
_RECORD = re.compile(r'\s*\{\s*".*\}\s*,?\s*$')
_WRAPPED = re.compile(r"\s*(?:\[\s*[\[{]|\{[^}\n]*\[\s*\n|\{\s*\n)")
_DEEPEST = 8


def read(file: File) -> Table | None:
    text = file.printed
    several_lines = "\n" in text.strip()
    if several_lines and not _WRAPPED.match(text) and mostly(text, _RECORD.match):
        lines = text.split("\n")
        records = [_record(line) for line in lines]
        skipped = [k + 1 for k, line in enumerate(lines) if line.strip() and not records[k]]
        return file.table_of(_flat(records), "line", skipped)
    if not _DOCUMENT.match(text):
        return None
    records = _records(parse_json(text, "its text"))
    if not records:
        raise InputError(
            f"it is JSON, but not a list of records; a known plant is given with {option('model')}"
        )
    return file.table_of(_flat(records), "row")


def _record(line: str) -> Any:
    """Return a line's record. A banner or a damaged line has none, and leaves a gap."""
    try:
        return parse_json(line.strip().removesuffix(","), "") if _RECORD.match(line) else {}
    except InputError:
        return {}


def _records(document: Any) -> list[Any]:
    if isinstance(document, list):  # Home Assistant gives one list for each entity
        items = [one for item in document for one in (item if isinstance(item, list) else [item])]
        return items if all(isinstance(item, dict) for item in items) else []
    lists = {key: value for key, value in document.items() if isinstance(value, list) and value}
    of_records = [key for key, value in lists.items() if isinstance(value[0], dict)]
    if len(of_records) > 1:
        raise InputError(f"it has several lists of records, {', '.join(of_records)}; keep one")
    if of_records:
        return _records(lists[of_records[0]])
    columns = {key: value for key, value in lists.items() if not isinstance(value[0], list)}
    if len({len(column) for column in columns.values()}) > 1:
        sizes = ", ".join(f"{key} {len(column)}" for key, column in columns.items())
        raise InputError(f"its columns differ in length: {sizes}")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _flat(records: list[Any]) -> list[dict[str, str]]:
    flat = [dict(_cells("", record, 0)) for record in records]
    # A nested field goes by its own name, unless another has that name.
    own = {path: path.rpartition("\0")[2] for record in flat for path in record}
    counts = Counter(own.values())
    shared = [path for path, name in own.items() if counts[name] > 1]
    names = own | {path: path[1:].replace("\0", ".") for path in shared}
    return [{names[path]: cell for path, cell in row.items()} for row in flat]


def _cells(path: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
    if depth > _DEEPEST:
        raise InputError("its records are nested too deeply")
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _cells(f"{path}\0{key}", item, depth + 1)
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _cells(f"{path}{number}", item, depth + 1)
    else:
        yield path, "" if value is None else str(value)
