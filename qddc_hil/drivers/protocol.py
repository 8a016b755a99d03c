"""The frames of docs/protocol.md, to and from bytes."""

from __future__ import annotations

import re
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from qddc_hil.errors import DeviceError

VERSION = 1
MAX_FIELD = 2**32 - 1
MAX_LINE = 512
MAX_TIMEOUT = 65535
MAX_LAW = 65535
MAX_SETPOINT = 2**31 - 1
SERIALS = 256
MOST_TRACKED = 4  # inputs of a law with integral action

_FRAME = re.compile(rb"([A-Za-z](?: [A-Za-z0-9_.-]+)*)\*([0-9A-F]{4})\r?\n?")
# The two fields that are not numbers: a device's name, and a chunk of a law.
_TEXT = {"i": (2, re.compile(r".{1,16}")), "W": (3, re.compile(r"(?:[0-9A-F]{2})+"))}


class Status(IntEnum):
    """The bits of a sample's status. Not an IntFlag, which would drop bits that it lacks."""

    NO_COMMAND = 1
    LIMIT = 2
    TIMEOUT = 4
    BREAK = 8
    CLAMPED = 16
    DECLINED = 32


class Error(IntEnum):
    """Why a device refused a frame."""

    BOOTED = 1
    ENDED = 2
    BUSY = 3
    PERIOD = 4
    RANGE = 5
    SAFE = 6


class UploadState(IntEnum):
    """How far a law's upload has come."""

    RECEIVING = 0
    STAGED = 1
    REJECTED = 2


class Frame(NamedTuple):
    """One checked line: its letter, its numbers, and its one text field if it has one."""

    letter: str
    fields: tuple[int, ...]
    text: str = ""


def crc(data: bytes) -> int:
    """Return the CRC-16/CCITT-FALSE of ``data``."""
    return crc_hqx(data, 0xFFFF)


def encode(letter: str, *fields: int | str) -> bytes:
    """Return one frame, with its checksum and newline."""
    body = " ".join([letter, *map(str, fields)]).encode("ascii")
    return b"%s*%04X\n" % (body, crc(body))


def decode(line: bytes) -> Frame | None:
    """Return the frame in ``line``, or None if it is damaged in any way."""
    match = _FRAME.fullmatch(line) if len(line) <= MAX_LINE else None
    if match is None or crc(match[1]) != int(match[2], 16):
        return None
    letter, *words = match[1].decode("ascii").split(" ")
    text = ""
    if letter in _TEXT and len(words) > _TEXT[letter][0]:
        position, pattern = _TEXT[letter]
        text = words.pop(position)
        if not pattern.fullmatch(text):
            return None
    if not all(word.isdigit() and len(word) <= 10 for word in words):
        return None
    fields = tuple(map(int, words))
    return Frame(letter, fields, text) if max(fields, default=0) <= MAX_FIELD else None


class Lines:
    """Cuts a stream into lines, in bounded memory."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        """Return the lines that ``data`` completes, newlines included, but not empty ones."""
        *lines, rest = (self._rest + data).split(b"\n")
        self._rest = rest[:MAX_LINE]  # still too long to decode, once it has its newline
        return [line + b"\n" for line in lines if line not in (b"", b"\r")]


@dataclass(frozen=True, kw_only=True)
class Identity:
    """What a device says of itself. Times are in µs, ``capacity`` and ``line`` in bytes.

    ``laws`` is the latest version of a law's payload that it runs. One with integral action has
    this many ``drives``.
    """

    name: str
    sensor_bits: tuple[int, ...]
    input_bits: tuple[int, ...]
    safe_codes: tuple[int, ...]
    latency: int
    period: int
    capacity: int
    line: int
    busy: bool = False
    laws: int = 1
    drives: int = 0

    def encode(self, nonce: int) -> bytes:
        """Return the answer to ``I nonce``."""
        counts = len(self.sensor_bits), len(self.input_bits)
        sizes = self.latency, self.period, self.capacity, self.line, int(self.busy)
        inputs = [f for pair in zip(self.input_bits, self.safe_codes, strict=True) for f in pair]
        laws = [self.laws] * (self.laws > 1) + [self.drives] * (self.laws > 2)
        rest = *self.sensor_bits, *inputs, *laws
        return encode("i", nonce, VERSION, self.name, *counts, *sizes, *rest)

    @classmethod
    def from_frame(cls, frame: Frame) -> Identity:
        """Read an ``i`` frame. Raises ``DeviceError`` for another version, or a short frame."""
        fields = frame.fields
        if len(fields) > 1 and fields[1] != VERSION:
            raise DeviceError(
                f"the device speaks protocol version {fields[1]} and this program speaks "
                f"{VERSION}: update the older of the two"
            )
        if len(fields) < 9 or len(fields) < 9 + fields[2] + 2 * fields[3] or fields[7] < 64:
            raise DeviceError("the device's identity is incomplete: see docs/protocol.md")
        n, m, latency, period, capacity, line, busy = fields[2:9]
        inputs = fields[9 + n : 9 + n + 2 * m]
        laws, drives = (*(fields[9 + n + 2 * m :] or (1,)), m)[:2]
        return cls(
            name=frame.text,
            sensor_bits=fields[9 : 9 + n],
            input_bits=inputs[::2],
            safe_codes=inputs[1::2],
            latency=latency,
            period=period,
            capacity=capacity,
            line=line,
            busy=bool(busy),
            laws=laws,
            drives=drives if laws > 2 else m * (laws > 1),
        )
