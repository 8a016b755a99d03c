"""Named arrays from NumPy's .npz and MATLAB's .mat files."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.data.formats.matlab import is_matlab, matlab_arrays
from qddc_hil.data.tables.unpack import check_size, unpacking
from qddc_hil.errors import InputError

Arrays = dict[str, NDArray[Any]]

_SAVE_AS_CSV = "save the sheet as CSV"
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": f"an old or encrypted Excel workbook; {_SAVE_AS_CSV} or .xlsx",
    b"\x1f\x8b": "compressed; unpack it first",
    b"\x93NUMPY": "one array with no name; use numpy.savez(file, name=array, …)",
    b"\x89HDF": "an HDF5 file; save it as CSV, .npz or .mat",
    b"PAR1": "a Parquet file, which holds a table and not named arrays",
}


def read_arrays(content: bytes, where: object) -> Arrays | None:
    """Return the arrays in a file's ``content`` by name, or None if it is neither .npz nor .mat.

    The fields of a structure count as arrays of their own. Nothing is ever unpickled.
    """
    for magic, verdict in _FOREIGN.items():
        if content.startswith(magic):
            raise InputError(f"{where} is {verdict}")
    if content.startswith(b"PK\x03\x04"):
        load = _npz
    elif is_matlab(content):
        load = matlab_arrays
    else:
        return None
    with unpacking(where):
        found = [pair for name, array in load(content) for pair in _fields(name, array)]
    # A field goes by its own name, without its structure's, unless another array has that name.
    short = [name.rpartition(".")[2] or name for name, _ in found]
    return {
        brief if short.count(brief) == 1 else name: array
        for brief, (name, array) in zip(short, found, strict=True)
    }


def _npz(content: bytes) -> Iterator[tuple[str, NDArray[Any]]]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(f"is a workbook or an archive, not .npz; {_SAVE_AS_CSV}, or unpack it")
        check_size(sum(member.file_size for member in members))
        for member in members:
            with archive.open(member) as file:
                try:
                    array = np.lib.format.read_array(file, allow_pickle=False)
                except ValueError as error:
                    if "pickle" not in str(error):
                        raise
                    array = np.array(None)
            yield member.filename.removesuffix(".npy"), array


def _fields(name: str, array: NDArray[Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    if array.dtype.names:
        for field in array.dtype.names:
            yield from _fields(f"{name}.{field}", array[field])
    elif array.size == 1 and isinstance(array.item(), np.ndarray):  # how loadmat wraps a field
        yield from _fields(name, array.item())
    else:
        yield name, array
