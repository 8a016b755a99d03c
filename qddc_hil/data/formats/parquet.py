"""Parquet files, through pyarrow of the extra ``files``."""

import io
from contextlib import suppress

from qddc_hil.data.tables.cells import tabbed
from qddc_hil.data.tables.file import File, check_shape, check_size
from qddc_hil.data.tables.table import Table


def read(file: File) -> Table | None:
    if not file.content.startswith(b"PAR1"):
        return None
    with file.unpacking():
        import pyarrow as pa
        import pyarrow.parquet as pq

        parquet = pq.ParquetFile(io.BytesIO(file.content))
        check_shape(parquet.metadata.num_rows, parquet.metadata.num_columns)
        groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups))
        table = parquet.read()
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
            # Bytes, such as a UUID's, have no text, and are no column of a log.
            with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                columns.append(column.cast(pa.string()).fill_null("").to_pylist())
                names.append(name)
    return file.table(tabbed([names, *zip(*columns, strict=True)]), "row", start=0)
