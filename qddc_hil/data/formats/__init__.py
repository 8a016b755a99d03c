"""One file for each format that a table may come in, and the list of them."""

from typing import Protocol

from qddc_hil.data.formats import (
    delimited,
    json_records,
    labelled,
    labview,
    matlab,
    npz,
    parquet,
    stored,
    workbook,
)
from qddc_hil.data.tables.file import File
from qddc_hil.data.tables.table import Table


class Format(Protocol):
    """A module with these two functions."""

    def recognises(self, file: File) -> bool:
        """Say whether ``file`` is in this format, given that no earlier one took it."""

    def read(self, file: File) -> Table:
        """Return its table, or raise ``InputError`` with the cause. The caller names the file."""


# The first that recognises a file reads it. Binary formats come first, since asking for the text
# of a binary file refuses it.
FORMATS: list[Format] = [
    parquet,
    workbook,
    npz,  # any other zip archive
    matlab,
    stored,
    json_records,
    labelled,
    labview,
    delimited,  # any other text
]
