"""Numbers rounded the safe way, so that a printed bound is still a bound."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, Context

# Seventeen digits tell any two floats apart.
_ALL_DIGITS = 17


def round_up(value: float, digits: int = 4) -> float:
    """Return the least number of ``digits`` significant digits that is not below ``value``."""
    if value == 0 or not math.isfinite(value):
        return float(value) + 0.0
    return float(Context(prec=digits, rounding=ROUND_CEILING).create_decimal(repr(float(value))))


def round_down(value: float, digits: int = 4) -> float:
    """Return the greatest number of ``digits`` significant digits that is not above ``value``."""
    return -round_up(-value, digits) + 0.0


def rounded(value: float, digits: int = 4) -> float:
    """Return the nearest number of ``digits`` significant digits."""
    return float(f"{value:.{digits}g}") + 0.0


def at_most(value: float, digits: int = 4) -> str:
    """Write an upper bound."""
    return f"{round_up(value, digits):.{digits}g}"


def at_least(value: float, digits: int = 4) -> str:
    """Write a lower bound."""
    return f"{round_down(value, digits):.{digits}g}"


def rate_text(rate: float) -> str:
    """Write a rate to four decimals, rounded up so that it is still a bound."""
    return f"{math.ceil(rate * 1e4) / 1e4:.4f}"


def share_text(share: float) -> str:
    """Write a share in percent, rounded down so that only the whole is 100%."""
    return f"{math.floor(1000 * share) / 10:g}%"


def written(value: float, tolerance: float = 0.0) -> str:
    """Write ``value`` in six digits, or as many more as keep it within ``tolerance``."""
    for digits in range(6, _ALL_DIGITS):
        text = f"{value + 0.0:.{digits}g}"
        if abs(float(text) - value) <= tolerance:
            return text
    return repr(float(value) + 0.0)


def duration(samples: float, dt: float | None, digits: int = 3) -> str:
    """Write a time in seconds, or in samples if the period ``dt`` is unknown."""
    value = rounded(samples * (dt or 1), digits)
    return f"{value:g} {'s' if dt else 'sample' if value == 1 else 'samples'}"


def time_text(time: float, dt: float | None, digits: int = 3) -> str:
    """The same for a ``time`` that is already in seconds, or in samples if ``dt`` is unknown."""
    return duration(time / (dt or 1), dt, digits)
