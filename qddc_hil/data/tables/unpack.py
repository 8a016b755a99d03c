"""The limits and the errors of opening a binary file with another library."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from qddc_hil.data.tables.text import MAX_BYTES
from qddc_hil.errors import InputError


@contextmanager
def unpacking(where: object) -> Iterator[None]:
    """Turn whatever goes wrong into an ``InputError`` that names the file ``where``."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where} {error}") from None
    except ImportError as error:
        raise InputError(
            f"{where} needs the package {error.name} to be read; install it with "
            "pip install 'qddc-hil[files]'"
        ) from None
    except Exception as error:  # a damaged archive fails in more ways than its readers document
        raise InputError(f"{where} is damaged: {error}") from None


def check_size(size: int) -> None:
    """Refuse a file that unpacks to ``size`` bytes, if that is past the limit."""
    if size > MAX_BYTES:
        raise InputError(f"unpacks to more than the limit of {MAX_BYTES >> 20} MB")
