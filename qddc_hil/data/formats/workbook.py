"""Excel workbooks, through openpyxl of the extra ``files``."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

from qddc_hil.data.tables.cells import tabbed
from qddc_hil.data.tables.file import ZIP, File, check_shape, check_size
from qddc_hil.data.tables.long_table import long_header
from qddc_hil.data.tables.table import Table
from qddc_hil.data.tables.text_table import names_columns
from qddc_hil.errors import InputError


def read(file: File) -> Table | None:
    if not file.content.startswith(ZIP):
        return None
    with file.unpacking(), zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return None
        check_size(sum(member.file_size for member in archive.infolist()))
        text = _chosen_sheet(_sheets(file.content), file.wanted)
    return file.table(text, "row")


def _sheets(content: bytes) -> dict[str, str]:
    import openpyxl

    sheets = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which hold no data
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheet: Any
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state a wrong size
            rows = list(sheet.iter_rows(values_only=True))
            width = max(map(len, rows), default=0)
            check_shape(len(rows), width)
            cells = ([*map(_cell, row), *[""] * (width - len(row))] for row in rows)
            sheets[sheet.title] = tabbed(cells)
    return sheets


def _cell(value: object) -> str:
    if isinstance(value, timedelta):
        return f"{value.days} days {value - timedelta(days=value.days)}"
    return "" if value is None else str(value)


def _chosen_sheet(sheets: dict[str, str], wanted: Sequence[str]) -> str:
    lines = {title: text.split("\n") for title, text in sheets.items() if text.strip()}
    if not lines:
        raise InputError("is an empty workbook")
    fitting = [title for title in lines if names_columns(lines[title], wanted)]
    fitting = fitting or [title for title in lines if long_header(lines[title], wanted)]
    if not fitting and all(name.isdigit() for name in wanted):
        fitting = list(lines)
    if len(fitting) > 1:
        raise InputError(
            f"has these columns on several sheets, {', '.join(map(repr, fitting))}; save each "
            "sheet that you want as a file of its own"
        )
    return sheets[fitting[0] if fitting else max(lines, key=lambda title: len(lines[title]))]
