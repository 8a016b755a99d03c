"""When a solve ends: at a gap, at a time limit, or on Ctrl-C."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

from qddc_hil.errors import InputError, Refusal
from qddc_hil.synthesis.solvers.clock import OutOfTime, until

# A job's searches aim to end at this share of its time limit, and are cut off at the whole of it.
_AIM = 0.97
# A shorter limit still ends the searches, but cuts nothing off before this many seconds.
_LEAST_SECONDS = 1.0
_JOB_ENDS: ContextVar[float] = ContextVar("job_ends", default=math.inf)


@dataclass
class Stop:
    """End once the bounds are within ``gap``, or after ``time_limit`` seconds.

    ``progress(lower, upper)`` is called as the bounds move. A solve answers Ctrl-C with its best
    proven gain and notes it in ``interrupts``, which copies made by ``dataclasses.replace``
    share, so that later solves of the same job end at once too.
    """

    gap: float = 1e-4
    time_limit: float | None = None
    progress: Callable[[float, float], None] | None = None
    interrupts: list[KeyboardInterrupt] = field(default_factory=list, repr=False, compare=False)

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended a solve."""
        return bool(self.interrupts)

    def deadline(self, share: float = 1.0) -> float:
        """Return when, on the monotonic clock, this share of the time from now will be over."""
        if self.interrupted:
            return -math.inf
        return math.inf if self.time_limit is None else time.monotonic() + share * self.time_limit

    def remaining(self) -> Stop:
        """Return this rule with no more time than is left of the ``time_limited`` job."""
        left = max(_JOB_ENDS.get() - time.monotonic(), 1e-3)
        return replace(self, time_limit=left) if left < (self.time_limit or math.inf) else self

    @contextmanager
    def ending_early(self) -> Iterator[None]:
        """Leave the block, and raise nothing, when time runs out or on Ctrl-C, which is noted."""
        try:
            yield
        except KeyboardInterrupt as interrupt:
            self.interrupts.append(interrupt)
        except OutOfTime:
            pass

    def gap_at(self, rate: float) -> float:
        """Return the gap, or the least one that floating point can close near ``rate``."""
        return max(self.gap, 1e-6 * max(rate, 1.0))

    def report(self, lower: float, upper: float) -> None:
        """Tell ``progress`` of the bounds."""
        if self.progress is not None:
            self.progress(min(lower, upper), upper)


@contextmanager
def time_limited(seconds: float | None) -> Iterator[None]:
    """Hold all that is done inside to one time limit, and refuse if that passes with no result."""
    now, limit = time.monotonic(), stopping(1e-4, seconds).time_limit or math.inf
    token = _JOB_ENDS.set(min(now + _AIM * limit, _JOB_ENDS.get()))
    try:
        with until(now + max(limit, _LEAST_SECONDS)):
            yield
    except OutOfTime:
        raise Refusal(
            "time-limit", "time ran out before anything was proven. A longer time limit would help."
        ) from None
    finally:
        _JOB_ENDS.reset(token)


def stopping(
    gap: float, time_limit: float | None, progress: Callable[[float, float], None] | None = None
) -> Stop:
    """Return a checked stopping rule."""
    if not 1e-6 <= gap < 1:
        raise InputError(f"gap must be at least 1e-6 and below 1; got {gap}")
    if time_limit is not None and not 0 < time_limit <= math.inf:
        raise InputError(f"the time limit must be a positive number of seconds; got {time_limit}")
    return Stop(gap=gap, time_limit=time_limit, progress=progress)
