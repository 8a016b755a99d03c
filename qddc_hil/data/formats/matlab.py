"""The variables in a MATLAB file of any version."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qddc_hil.data.tables.file import File, check_size
from qddc_hil.data.tables.table import Arrays, ArrayTable, Table, by_field
from qddc_hil.data.tables.text import MAX_BYTES
from qddc_hil.errors import InputError
from qddc_hil.processes import Worker, WorkerFailed

# The banner is free text. The version and the byte order follow it.
_HEADER = 128
_VERSION = slice(124, _HEADER)
_VERSION_5 = (b"\x00\x01IM", b"\x01\x00MI")
_VERSION_7_3 = (b"\x00\x02IM", b"\x02\x00MI")
_COMPRESSED = 15
_NUMBERS = (b"double", b"single", b"logical", b"int", b"uint")
# Far more seconds than a file at the limit of size takes.
_LONGEST_READ = 120.0


def read(file: File) -> Table | None:
    return ArrayTable(found, file.wanted) if (found := arrays(file)) else None


def arrays(file: File) -> Arrays:
    """Return the variables by name, but for MATLAB's objects; none if it is not MATLAB's file."""
    marked = file.content[_VERSION] in _VERSION_5 + _VERSION_7_3
    if not (marked or file.content.startswith(b"MATLAB 5.0 MAT") or _is_version_4(file.content)):
        return {}
    load = _hdf5 if file.content[_VERSION] in _VERSION_7_3 else _classic
    with file.unpacking():
        if found := load(file.content):
            return dict(_signals(found)) | by_field(found.items())
        raise InputError(
            "holds no plain arrays. A table or a timeseries is an object that only MATLAB reads: "
            "save its columns as vectors, or use writetable"
        )


def _is_version_4(content: bytes) -> bool:
    """It has no banner, but starts with a matrix: its type, shape, complex flag and name."""
    for order, machine in (("<", 0), (">", 1000)):
        if len(content) > 20:
            kind, _, _, imaginary, length = struct.unpack_from(f"{order}5i", content)
            if 0 <= kind - machine <= 52 and imaginary in (0, 1) and 1 < length <= 64:
                name = content[20 : 20 + length]
                return name.endswith(b"\0") and name[:-1].decode("latin-1").isidentifier()
    return False


def _signals(variables: Arrays) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the signals of Simulink's "Structure With Time", by their labels.

    One with no label goes by its variable's name, and its number if the variable has several.
    """
    for name, variable in variables.items():
        if variable.size != 1 or "signals" not in (variable.dtype.names or ()):
            continue
        signals = np.ravel(variable["signals"].item())
        fields = signals.dtype.names or ()
        for number, signal in enumerate(signals if "values" in fields else (), 1):
            label = "".join(map(str, np.ravel(signal["label"]))) if "label" in fields else ""
            unlabelled = name if len(signals) == 1 else f"{name}{number}"
            # A signal that is inherited from a bus has its label in angle brackets.
            yield label.strip("<> ") or unlabelled, np.squeeze(signal["values"])


def _classic(content: bytes) -> Arrays:
    """Read it in a process of its own: one wrong byte can crash SciPy's compiled reader."""
    with closing(Worker()) as worker:
        try:
            return worker.submit(_loaded, content, timeout=_LONGEST_READ).result()
        except WorkerFailed as failure:
            raise InputError(f"is damaged, or could not be read: {failure}") from None


def _loaded(content: bytes) -> Arrays:
    try:
        return _variables(content)
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in more ways than are documented
        raise InputError(f"is damaged: {error}") from None


def _variables(content: bytes) -> Arrays:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatlabOpaque

    try:
        check_size(8 * sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(content))))
    except TypeError:  # an object has no shape to list
        _check_inflated_size(content)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'Duplicate variable name "None"')  # the objects' name
        variables = loadmat(io.BytesIO(content))
    return {
        name: np.asarray(array.toarray() if hasattr(array, "toarray") else array)
        for name, array in variables.items()
        if not name.startswith("__") and not isinstance(array, MatlabOpaque)
    }


def _check_inflated_size(content: bytes) -> None:
    order = "<" if content[_VERSION].endswith(b"IM") else ">"
    at, total = _HEADER, 0
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}2I", content, at)
        element = content[at + 8 : at + 8 + size]
        if kind == _COMPRESSED:
            element = zlib.decompressobj().decompress(element, MAX_BYTES + 1)
        at, total = at + 8 + size, total + len(element)
        check_size(total)


def _hdf5(content: bytes) -> Arrays:
    import h5py

    datasets = {}

    def gather(path: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or path.startswith("#"):
            return
        kind = item.attrs.get("MATLAB_class", b"double")
        numbers = (kind.encode() if isinstance(kind, str) else kind).startswith(_NUMBERS)
        # Text, objects and empty arrays are stored as integers too.
        disguised = "MATLAB_empty" in item.attrs or "MATLAB_sparse" in item.parent.attrs
        in_this_file = not item.external and not item.is_virtual
        if numbers and item.dtype.kind in "biuf" and in_this_file and not disguised:
            datasets[path.replace("/", ".")] = item

    with h5py.File(io.BytesIO(content), "r") as file:
        file.visititems(gather)
        check_size(8 * sum(item.size for item in datasets.values()))
        # MATLAB stores columns first.
        return {name: np.asarray(item[()]).T for name, item in datasets.items()}
