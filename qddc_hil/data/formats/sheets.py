"""Excel workbooks and Parquet files, through the libraries of the extra ``files``."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

from qddc_hil.data.tables.grid import Grid, from_rows
from qddc_hil.data.tables.long_table import long_header
from qddc_hil.data.tables.table import MAX_COLUMNS, MAX_ROWS
from qddc_hil.data.tables.text_table import names_columns
from qddc_hil.data.tables.unpack import check_size, unpacking
from qddc_hil.errors import InputError


def read_sheet(content: bytes, where: object, wanted: Sequence[str]) -> Grid | None:
    """Return the table in a workbook or a Parquet file, or None if ``content`` is neither."""
    if content.startswith(b"PAR1"):
        with unpacking(where):
            return _parquet(content)
    if content.startswith(b"PK\x03\x04"):
        with unpacking(where), zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "xl/workbook.xml" in archive.namelist():
                check_size(sum(member.file_size for member in archive.infolist()))
                return _chosen_sheet(_workbook(content), wanted)
    return None


def _workbook(content: bytes) -> dict[str, Grid]:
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
            _check_shape(len(rows), width)
            cells = ([*map(_cell, row), *[""] * (width - len(row))] for row in rows)
            sheets[sheet.title] = from_rows(cells, "row", first=1)
    return sheets


def _cell(value: object) -> str:
    if isinstance(value, timedelta):
        return f"{value.days} days {value - timedelta(days=value.days)}"
    return "" if value is None else str(value)


def _chosen_sheet(sheets: dict[str, Grid], wanted: Sequence[str]) -> Grid:
    lines = {title: grid.text.split("\n") for title, grid in sheets.items() if grid.text.strip()}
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


def _parquet(content: bytes) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(content))
    _check_shape(file.metadata.num_rows, file.metadata.num_columns)
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    check_size(sum(group.total_byte_size for group in groups))
    table = file.read()
    names, columns = [], []
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_nested(column.type) or pa.types.is_binary(column.type):
            continue
        if name.startswith("__index_level_") and pa.types.is_temporal(column.type):
            name = "time index"  # pandas' index with no name
        if pa.types.is_duration(column.type):
            name, column = f"{name} ({column.type.unit})", column.cast(pa.int64())
        elif pa.types.is_timestamp(column.type):  # as UTC, which needs no table of zones
            column = column.cast(pa.timestamp(column.type.unit))
        names.append(name)
        columns.append(column.cast(pa.string()).fill_null("").to_pylist())
    return from_rows([names, *zip(*columns, strict=True)], "row", first=0)


def _check_shape(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(f"has more than the limit of {MAX_ROWS} rows or {MAX_COLUMNS} columns")
    check_size(8 * rows * columns)
