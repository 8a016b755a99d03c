"""What a host must also check of a device whose channels are generated into its sketch."""

from __future__ import annotations

from qddc_hil.drivers.connection import Unreachable
from qddc_hil.drivers.device_rig import DeviceRig
from qddc_hil.drivers.protocol import Error, Frame, Identity, encode
from qddc_hil.errors import DeviceError
from qddc_hil.firmware.wiring.source import fingerprint
from qddc_hil.firmware.wiring.wiring import Wiring
from qddc_hil.sim.virtual_device import VirtualRig

_FLASH = (
    "To flash the board, run `qddc export SCENARIO --firmware uno -o sketch`, or --firmware "
    "portable for any other board, and upload that folder with the Arduino IDE."
)
_LOST_ZERO = (
    "the board restarted or its link broke, so its encoder may have lost its zero. The outputs are "
    "safe. Put the shaft back where it starts, reset the board, and run again"
)


class WiredRig(DeviceRig):
    """A device that must hold the sketch for ``wiring``, if set, and keep its encoders' zero."""

    wiring: Wiring | None = None
    _zero_lost = False

    def _accept(self, identity: Identity) -> None:
        super()._accept(identity)
        if self.wiring is None or identity.name == "virtual":
            return
        if not identity.name.endswith(fingerprint(self.wiring)):
            self._identity = None
            raise DeviceError(
                f"the device '{identity.name}' on {self._connection.link.name} is not this rig: "
                "its sketch was exported for other pins or another calibration, or by an earlier "
                "release that drove its bridge differently"
            )

    def _restart(self, deadline: float) -> None:
        if self.wiring is not None and self.wiring.has_zero and self._tick >= 0:
            self._zero_lost = self._zero_lost or not self._same_boot(deadline)
            if self._zero_lost:
                raise DeviceError(_LOST_ZERO)
        super()._restart(deadline)

    def _same_boot(self, deadline: float) -> bool:
        """Ask the device about our last run. Opening its port anew would reset many a board."""
        if self._run is None:
            return False
        number = self._run.number

        def answers(frame: Frame) -> bool:
            return frame.letter in "ze" and frame.fields[:1] == (number,)

        answer = self._connection.ask(encode("Z", number), answers, deadline)
        return answer is not None and (answer.letter == "z" or answer.fields[1:2] == (Error.ENDED,))


class PortRig(WiredRig):
    """A board on a serial port. If it is silent, or another rig, the error says how to flash it."""

    def open(self) -> None:
        if self.wiring is not None:
            self.wiring.check_boot()  # opening the port resets many a board
        try:
            super().open()
        except DeviceError as error:
            if isinstance(error, Unreachable) and str(error).startswith("cannot open"):
                raise
            raise type(error)(f"{error}. {_FLASH}") from None


class WiredVirtualRig(WiredRig, VirtualRig):
    """A virtual device under the same checks."""
