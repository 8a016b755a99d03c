"""The three ways in which a request can fail, each with its exit code."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, Protocol

RefusalKind = Literal[
    "contradictory", "unexciting", "no-gain", "time-limit", "region", "accuracy", "false-claim"
]


class Rated(Protocol):
    """A gain whose rate is known to lie between two bounds."""

    @property
    def rate(self) -> float: ...

    @property
    def rate_lower(self) -> float: ...


class QddcError(Exception):
    """Base of every error that this package raises on purpose.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> issubclass(qddc.Refusal, qddc.QddcError)
    True
    """

    exit_code = 1


class InputError(QddcError, ValueError):
    """An argument or a file is unusable. The message names the cause.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> try:
    ...     qddc.LogQuantizer(rho=2)
    ... except qddc.InputError as error:
    ...     print(error)
    rho must be above 0 and at most 1; got [2.0]
    """

    exit_code = 2


class Incomplete(InputError):
    """A call lacks arguments. ``guess`` holds likely values for them, by their keywords."""

    def __init__(self, message: str, guess: Mapping[str, object]) -> None:
        super().__init__(message, guess)
        self.guess = guess

    def __str__(self) -> str:
        return str(self.args[0])


class DeviceError(QddcError):
    """A device or its link failed, or a system package that it needs is missing.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> try:
    ...     qddc.SerialLink("no-such-port").open()
    ... except qddc.DeviceError as error:
    ...     print(error.exit_code)
    3
    """

    exit_code = 3


class Refusal(QddcError):
    """There is no certificate. The message says why, and what would help.

    Parameters
    ----------
    kind : str
        The cause: "contradictory", "unexciting", "no-gain", "time-limit", "region", "accuracy" or
        "false-claim".
    message : str
        The cause in words.
    best : optional
        The best gain found, if the search got that far. Its ``rate`` is a proven bound, but it is
        not a controller and cannot be deployed.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> try:
    ...     qddc.synthesize(([[2.0]], [[1.0]]), rho=0.2, mode="ss")
    ... except qddc.Refusal as refusal:
    ...     print(refusal.kind, round(refusal.best.rate, 2))
    no-gain 1.33
    """

    def __init__(self, kind: RefusalKind, message: str, best: Rated | None = None) -> None:
        super().__init__(kind, message, best)
        self.kind = kind
        self.message = message
        self.best = best

    def __str__(self) -> str:
        return self.message
