"""The one place where a user's file becomes text."""

from __future__ import annotations

import codecs
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from qddc_hil.errors import InputError

PathLike = str | os.PathLike[str]

MAX_BYTES = 256 << 20
MAX_JSON_BYTES = 16 << 20

_SAMPLED = 10_000

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Unreadable(InputError):
    """A file cannot be opened at all. The message is complete: ``named`` adds nothing to it."""


@contextmanager
def named(source: object) -> Iterator[None]:
    """Put the name of ``source`` before the message of an ``InputError``."""
    try:
        yield
    except Unreadable:
        raise
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_bytes(path: PathLike, limit: int = MAX_BYTES) -> bytes:
    """Return a file's content, refusing one of more than ``limit`` bytes before it is read."""
    try:
        with open(path, "rb") as file:
            # A pipe has no size, so the read is bounded too.
            if os.fstat(file.fileno()).st_size <= limit:
                content = file.read(limit + 1)
                if len(content) <= limit:
                    return content
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    raise InputError(f"{path} is larger than the limit of {limit / (1 << 20):g} MB")


def decode(
    content: bytes, where: object, encoding: str | None = None, fallback: str | None = None
) -> str:
    """Return ``content`` as text with plain line ends. ``where`` names it in messages.

    A byte-order mark decides the encoding, then ``encoding``. What is neither UTF-8 nor UTF-16
    is read as ``fallback``, or refused without one.
    """
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    chosen = marked or encoding or _unmarked(content)
    try:
        text = content.decode(chosen)
    except LookupError:
        raise Unreadable(f"{encoding!r} is not a known text encoding") from None
    except UnicodeError as error:
        if marked or encoding or not fallback:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise Unreadable(
                f"{where}, line {line}: this is not {chosen.upper()} text; save it as UTF-8"
            ) from None
        text = content.decode(fallback, errors="replace")
    # Old tools end a file with Ctrl-Z, and a logger that loses power leaves it padded with NUL.
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise Unreadable(f"{where} is damaged, or is not text: line {line} holds a NUL byte")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike, *, limit: int = MAX_BYTES) -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file."""
    return decode(read_bytes(path, limit), path)


def mostly(text: str, test: Callable[[str], object]) -> bool:
    """Return whether most lines pass ``test``, judging by those in the middle of ``text``."""
    start = text.rfind("\n", 0, max(0, len(text) - _SAMPLED) // 2) + 1
    lines = [line for line in text[start : start + _SAMPLED].split("\n") if line.strip()]
    return 2 * sum(bool(test(line)) for line in lines) > len(lines)


def read_json(path: PathLike) -> Any:
    """Return the value in a JSON file."""
    return parse_json(read_text(path, limit=MAX_JSON_BYTES), path)


def parse_json(text: str, where: object) -> Any:
    """Parse JSON. A key that appears twice is refused, since either value might be meant."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for key, value in pairs:
            if key in fields:
                raise ValueError(f"the key {key!r} appears twice")
            fields[key] = value
        return fields

    if not text.strip():
        raise InputError(f"{where} is empty")
    try:
        return json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        near = text[error.pos : error.pos + 20].partition("\n")[0]
        raise InputError(
            f"{where}, line {error.lineno}: this is not valid JSON: {error.msg}"
            + (f", near {near!r}" if near else "")
        ) from None
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None
    except RecursionError:
        raise InputError(f"{where} is nested too deeply") from None


def _unmarked(content: bytes) -> str:
    """UTF-16 with no mark shows itself by a zero in every other byte of its ASCII."""
    head = content[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if min(even, odd) * 8 < max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
