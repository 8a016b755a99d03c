"""From any controller to the law that a board runs, and from a payload back to that law."""

from __future__ import annotations

from collections.abc import Callable

from qddc_hil.controllers.board.integer_law import Compiled, IntegerLaw
from qddc_hil.controllers.board.state_feedback import BoardLaw, integer_law
from qddc_hil.controllers.board.tracker import BoardTracker, MappedTracker
from qddc_hil.controllers.board.tracking import for_a_board, integer_tracking
from qddc_hil.controllers.certificates.certificate import NormCertificate
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.kinds import for_kind
from qddc_hil.errors import InputError

COMPILERS: dict[type, Callable[[Controller], Compiled[IntegerLaw]]] = {
    NormCertificate: integer_law,
    Tracking: for_a_board()(integer_tracking),
}
_VERSIONS: dict[int, type[IntegerLaw]] = {
    law.VERSION: law for law in (BoardLaw, BoardTracker, MappedTracker)
}


def compiled(controller: Controller) -> Compiled[IntegerLaw]:
    """Return the law for a board that applies it in the tick of its sample.

    Raises ``InputError`` unless its worst error is within ``controller.arithmetic`` and nothing
    can overflow.
    """
    if controller.setup.delay:
        raise InputError(
            "this controller was certified with a one-tick delay, for a loop closed on the host; "
            "synthesize one without the delay to run it on the board"
        )
    return for_kind(COMPILERS, controller.certificate, "run on a board")(controller)


def law_from_payload(payload: bytes) -> IntegerLaw:
    """Return the law in a payload of any version."""
    if not payload or payload[0] not in _VERSIONS:
        raise InputError("the law is of no version that this release reads")
    return _VERSIONS[payload[0]].from_payload(payload)
