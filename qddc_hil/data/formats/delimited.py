"""CSV and its kin: lines of cells, with any usual separator."""

from qddc_hil.data.tables.file import File
from qddc_hil.data.tables.table import Table


def read(file: File) -> Table:
    return file.table(file.printed)
