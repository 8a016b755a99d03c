"""One file for each format that a table may come in, and the list of them."""

from collections.abc import Callable

from qddc_hil.data.formats import (
    delimited,
    heattest,
    json_records,
    klippy_log,
    labelled,
    labview,
    matlab,
    npz,
    parquet,
    stored,
    sysid,
    workbook,
)
from qddc_hil.data.tables.file import File
from qddc_hil.data.tables.table import Table

# A format returns None for a file that it does not recognise. Otherwise it returns the table, or
# raises InputError with the cause, to which the caller adds the file's name.
Format = Callable[[File], Table | None]

# They are tried in order. Binary ones come first, since ``File.text`` refuses a binary file.
FORMATS: list[Format] = [
    parquet.read,
    workbook.read,
    npz.read,  # any other zip archive
    matlab.read,
    klippy_log.read,  # text, but it may hold NUL bytes
    stored.read,
    heattest.read,
    sysid.read,
    json_records.read,
    labelled.read,
    labview.read,
    delimited.read,  # any other text
]
