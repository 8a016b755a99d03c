"""Identify a device and time its link, without opening a run."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from time import monotonic, perf_counter

from qddc_hil.drivers.connection import Connection, random_number
from qddc_hil.drivers.device_rig import PATIENCE
from qddc_hil.drivers.link import Link
from qddc_hil.drivers.protocol import Identity, encode
from qddc_hil.errors import DeviceError, InputError

_LOST_AFTER = 2.0
_GIVE_UP = 5


@dataclass(frozen=True)
class Probe:
    """A device, the seconds that each answered ping took, and the number that got no answer."""

    identity: Identity
    round_trips: tuple[float, ...]
    lost: int


def probe_device(link: Link, pings: int = 50, patience: float = PATIENCE) -> Probe:
    """Ask the device on ``link`` who it is, and ping it. No output moves."""
    if pings < 1:
        raise InputError(f"pings must be at least 1; got {pings}")
    with closing(Connection(link)) as connection:
        identity = connection.open(monotonic() + patience)
        times: list[float | None] = []
        while len(times) < pings and times[-_GIVE_UP:] != [None] * _GIVE_UP:
            times.append(_ping(connection))
        answered = tuple(time for time in times if time is not None)
        if not answered or len(times) < pings:
            raise DeviceError(connection.trouble or f"the device on {link.name} stopped answering")
    return Probe(identity, answered, pings - len(answered))


def _ping(connection: Connection) -> float | None:
    """Send one ping once: a repeated one would hide a loss in the timing."""
    nonce, deadline = random_number(), monotonic() + _LOST_AFTER
    start = perf_counter()
    connection.send(encode("P", nonce))
    while monotonic() < deadline and (frame := connection.receive(deadline)) is not None:
        if (frame.letter, frame.fields[:1]) == ("p", (nonce,)):
            return perf_counter() - start
    return None
