"""The device's end of a pseudo-terminal, whose other end a host opens as a serial port."""

from __future__ import annotations

import os
import select
import sys
from contextlib import suppress
from pathlib import Path

from qddc_hil.drivers.link import Link
from qddc_hil.errors import DeviceError, InputError


class PtyLink(Link):
    """While it is open, ``path`` is a symbolic link to the port."""

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._path = path
        self._ends: tuple[int, ...] = ()

    def open(self, farewell: bytes = b"") -> None:
        if sys.platform == "win32":
            raise DeviceError('Windows has no pseudo-terminals: use kind = "mqtt", or WSL')
        import tty

        # We hold the host's end open too, or reads would fail whenever no host does.
        ours, theirs = os.openpty()
        try:
            self._path.symlink_to(os.ttyname(theirs))
        except OSError as error:
            os.close(ours)
            os.close(theirs)
            raise InputError(f"cannot make the port {self._path}: {error.strerror}") from None
        self._ends = ours, theirs
        tty.setraw(theirs)
        os.set_blocking(ours, False)

    def close(self) -> None:
        ends, self._ends = self._ends, ()
        if ends:
            self._path.unlink(missing_ok=True)
        for end in ends:
            os.close(end)

    def send(self, line: bytes) -> None:
        with suppress(BlockingIOError):  # nobody reads, and a wire has no memory
            os.write(self._ends[0], line)

    def receive(self, timeout: float) -> bytes:
        if select.select(self._ends[:1], [], [], timeout)[0]:
            with suppress(BlockingIOError):
                return os.read(self._ends[0], 4096)
        return b""
