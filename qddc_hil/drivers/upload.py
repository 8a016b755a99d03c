"""The host's side of a law's upload: which frame is due, given what the device has answered."""

from __future__ import annotations

from qddc_hil.drivers.protocol import UploadState, crc, encode
from qddc_hil.errors import DeviceError

# A chunk that is damaged yet passes its line's CRC spoils one attempt; a wrong law spoils all.
_ATTEMPTS = 3
# Short enough for a 64-byte serial buffer, whatever the device's longest line.
_LINE = 64


class Upload:
    """One law on its way to a device, a chunk at a time."""

    def __init__(self, number: int, payload: bytes) -> None:
        self.number = number
        self.staged = False
        self._payload = payload
        self._received: int | None = None
        self._rejections = 0

    def restart(self) -> None:
        """Begin again: the device no longer holds the law."""
        self.staged, self._received = False, None

    def frame(self, run: int) -> bytes:
        """Return the frame that is due."""
        if self._received is None:
            return encode("U", run, self.number, len(self._payload), crc(self._payload))
        room = (_LINE - len(encode("W", run, self.number, self._received, ""))) // 2
        chunk = self._payload[self._received : self._received + room]
        return encode("W", run, self.number, self._received, chunk.hex().upper())

    def hear(self, law: int, received: int, state: int) -> bool:
        """Take in a ``u`` frame. Return whether another frame is now due."""
        if law != self.number:
            return False
        if state == UploadState.REJECTED:
            self._rejections += 1
            if self._rejections >= _ATTEMPTS:
                raise DeviceError(
                    "the device rejects the law: its firmware is of another version, or was "
                    "built for other channels"
                )
            self.restart()
            return True
        size = len(self._payload)
        if state == UploadState.STAGED:
            # After a restart, only an answer to this attempt's chunks counts.
            self.staged = self._received is not None and received == size
            return False
        # A repeated answer sends nothing, or every duplicate would double the traffic.
        if received == self._received or received >= size:
            return False
        self.staged, self._received = False, received
        return True
