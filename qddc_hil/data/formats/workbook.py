"""Excel workbooks, through openpyxl of the extra ``files``."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from qddc_hil.arrays import Array
from qddc_hil.data.tables.cells import tabbed
from qddc_hil.data.tables.file import ZIP, File, check_shape, check_size
from qddc_hil.data.tables.long_table import LongTable, long_header
from qddc_hil.data.tables.numerals import values
from qddc_hil.data.tables.table import NoColumn, Table
from qddc_hil.data.tables.text_table import names_columns
from qddc_hil.errors import InputError

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
# A formula with no value after it. One whose saved value is empty text has the type "str".
_UNSAVED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f\b(?:[^>]*/>|[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
# A name may be merged over this many rows of a header. It is not repeated in them.
_HEADER_ROWS = 4


@dataclass(frozen=True)
class _Sheet:
    """``unsaved`` holds, by column from 0, the rows whose formulas have no saved value."""

    text: str
    hidden: bool
    unsaved: dict[int, list[int]]


def read(file: File) -> Table | None:
    if not file.content.startswith(ZIP):
        return None
    with file.unpacking(), zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return None
        check_size(sum(member.file_size for member in archive.infolist()))
        sheet = _chosen_sheet(_sheets(file.content, archive), file.wanted)
    # A few formulas, such as a total below the rows, are only missing values.
    rows = sheet.text.count("\n")
    unsaved = {j: found[0] for j, found in sheet.unsaved.items() if 2 * len(found) >= rows}
    try:
        table = file.table(sheet.text, "row")
    except InputError as error:
        if unsaved and not isinstance(error, NoColumn):
            raise _no_saved_values(*min(unsaved.items())) from None
        raise
    if unsaved and isinstance(table, LongTable):
        raise _no_saved_values(*min(unsaved.items()))
    return _WithFormulas(table, unsaved) if unsaved else table


class _WithFormulas(Table):
    """A table that refuses the columns of ``unsaved`` formulas, if they are ever used."""

    def __init__(self, table: Table, unsaved: dict[int, int]) -> None:
        self.place, self.lines, self.notes = table.place, table.lines, table.notes
        self.headers, self._table, self._unsaved = table.headers, table, unsaved

    def numbers(self, columns: Sequence[int]) -> Array:
        for column in self._unsaved.keys() & columns:
            raise _no_saved_values(column, self._unsaved[column])
        return self._table.numbers(columns)

    def text(self, column: int) -> list[str] | None:
        return None if column in self._unsaved else self._table.text(column)


def _no_saved_values(column: int, row: int) -> InputError:
    from openpyxl.utils import get_column_letter

    return InputError(
        f"the formulas from cell {get_column_letter(column + 1)}{row} down have no saved values, "
        "as when a program wrote the workbook. Open it in Excel or LibreOffice, and save it again"
    )


def _sheets(content: bytes, archive: zipfile.ZipFile) -> dict[str, _Sheet]:
    import openpyxl
    from openpyxl.utils.cell import coordinate_to_tuple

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
            cells = [[*map(_cell, row), *[""] * (width - len(row))] for row in rows]
            # openpyxl tells of neither of these in the mode that is fit for large sheets.
            source = archive.read(sheet._worksheet_path)
            for area in _MERGED.findall(source):
                _fill_down(cells, area.decode())
            unsaved: dict[int, list[int]] = {}
            for row, column in (
                coordinate_to_tuple(at.decode()) for at in _UNSAVED.findall(source)
            ):
                unsaved.setdefault(column - 1, []).append(row)
            sheets[sheet.title] = _Sheet(tabbed(cells), sheet.sheet_state != "visible", unsaved)
    return sheets


def _fill_down(cells: list[list[str]], area: str) -> None:
    """Give each row of a merged ``area`` the value that only its first holds."""
    from openpyxl.utils.cell import coordinate_to_tuple

    (top, left), (bottom, _) = map(coordinate_to_tuple, area.split(":"))
    if top > len(cells) or left > len(cells[0]):
        return
    value = cells[top - 1][left - 1]
    if values(value) or value[:1].isdigit() or bottom - top >= _HEADER_ROWS:
        for row in cells[top:bottom]:
            row[left - 1] = value


def _cell(value: object) -> str:
    if isinstance(value, timedelta):
        return f"{value.days} days {value - timedelta(days=value.days)}"
    return "" if value is None else str(value)


def _chosen_sheet(sheets: dict[str, _Sheet], wanted: Sequence[str]) -> _Sheet:
    lines = {title: each.text.split("\n") for title, each in sheets.items() if each.text.strip()}
    if not lines:
        raise InputError("is an empty workbook")
    fitting = [title for title in lines if names_columns(lines[title], wanted)]
    fitting = fitting or [title for title in lines if long_header(lines[title], wanted)]
    if not fitting and all(name.isdigit() for name in wanted):
        fitting = list(lines)
    # A hidden sheet, such as an old copy, is read only if no other will do.
    fitting = [title for title in fitting if not sheets[title].hidden] or fitting
    if len(fitting) > 1:
        raise InputError(
            f"has these columns on several sheets, {', '.join(map(repr, fitting))}; save each "
            "sheet that you want as a file of its own"
        )
    longest = max(lines, key=lambda title: (not sheets[title].hidden, len(lines[title])))
    return sheets[fitting[0] if fitting else longest]
