"""Counts the faults of one kind among the latest steps, and says how many are too many."""

from __future__ import annotations

import math
from collections import deque

from qddc_hil.data.plants.assumptions import Assumptions
from qddc_hil.runtime.run_options import OVERRUN_WINDOW

# The stated share of steps over an estimated bound is a mean over logs. One log in twenty may
# leave this many times as much.
_UNLUCKY = 3.0
# Even then, a healthy plant fails the count in one window in this many.
_ODDS = 1e5


class Tally:
    """The steps, among the latest ``OVERRUN_WINDOW``, at which something happened."""

    def __init__(self) -> None:
        self._steps: deque[int] = deque()

    def add(self, step: int) -> int:
        """Note ``step``, and return the count."""
        self._steps.append(step)
        while self._steps[0] <= step - OVERRUN_WINDOW:
            self._steps.popleft()
        return len(self._steps)


def most_excesses(given: Assumptions) -> int:
    """Return how many steps in one window may pass an estimated noise bound by chance."""
    # A controller of the first release states no share. The largest of N draws is passed once in
    # N + 1, in each state.
    share = given.exceedance or len(given.states) / (given.samples + 1)
    chance, steps = min(_UNLUCKY * share, 0.5), OVERRUN_WINDOW
    tail = 1.0
    for count in range(steps):
        tail -= math.comb(steps, count) * chance**count * (1 - chance) ** (steps - count)
        if tail < 1 / _ODDS:
            break
    return count
