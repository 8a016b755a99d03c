"""NumPy's .npz archives, ours among them. Nothing is ever unpickled."""

import io
import zipfile
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.data.formats.stored import HEADING_KEY, parse_heading
from qddc_hil.data.tables.file import ZIP, File, check_size
from qddc_hil.data.tables.table import Arrays, ArrayTable, Table, by_field
from qddc_hil.errors import InputError

# NumPy parses no longer header unless it is allowed to unpickle.
_SAFE_HEADER = 10_000


def read(file: File) -> Table | None:
    if not (found := arrays(file)):
        return None
    heading = parse_heading(str(found.get(HEADING_KEY)))
    table = ArrayTable(found, heading.columns or file.wanted)
    table.heading = heading
    return table


def arrays(file: File) -> Arrays:
    """Return the archive's arrays by name, or none if it is not an archive."""
    if not file.content.startswith(ZIP):
        return {}
    with file.unpacking(), zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                "is a workbook or an archive, not .npz; save the sheet as CSV, or unpack it"
            )
        check_size(sum(member.file_size for member in members))
        return by_field(
            (member.filename.removesuffix(".npy"), _array(archive.open(member)))
            for member in members
        )


def _array(stream: IO[bytes]) -> NDArray[Any]:
    """Return the array in a .npy file, or one with no numbers if it would have to be unpickled."""
    with stream:
        major, _ = np.lib.format.read_magic(stream)
        length = int.from_bytes(stream.read(2 if major == 1 else 4), "little")
        if length > _SAFE_HEADER or b"'|O'" in stream.read(length):  # the type of Python objects
            return np.array(None)
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)
