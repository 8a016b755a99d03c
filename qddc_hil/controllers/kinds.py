"""How code that serves every kind of controller reaches the code that serves one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

from qddc_hil.errors import InputError

Part = TypeVar("Part")


def for_kind(table: Mapping[type, Part], certificate: object, job: str) -> Part:
    """Return the entry for the class of ``certificate``, or else for its nearest base class."""
    for kind in type(certificate).__mro__:
        if kind in table:
            return table[kind]
    raise InputError(f"a controller of this kind ({type(certificate).__name__}) cannot {job}")


def only(kind: type[Part], part: object, otherwise: str = "") -> Part:
    """Return ``part`` with its type, in code that serves only that ``kind``."""
    if not isinstance(part, kind):
        raise InputError(otherwise or f"this needs a {kind.__name__}, not a {type(part).__name__}")
    return part
