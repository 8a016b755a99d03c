"""Which of the logs so far are of the plant as it is now."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.series import Series
from qddc_hil.runtime.rough_plant import Change, RoughPlant
from qddc_hil.synthesis.process.excerpt import unbroken

# Two logs are of one plant if their answers at the crossover differ by less than this share, plus
# so many times their doubt.
_ALIKE = 0.12
_DOUBTS = 2.0


@dataclass(frozen=True, eq=False)
class Agreement:
    """The ``logs`` to learn from, and the change that the ``latest`` stretch shows.

    The plant has ``moved`` if the controller's own central plant does not agree with them.
    """

    logs: tuple[Log, ...]
    latest: Change
    moved: bool


class _Seen(NamedTuple):
    log: Log
    change: Change
    answer: NDArray[Any]

    def distance(self, other: _Seen) -> float:
        """Return how far two plants differ, where 1 is the most that counts as alike."""
        allowed = _ALIKE + _DOUBTS * np.hypot(self.change.doubt, other.change.doubt)
        return float((np.abs(np.log(self.answer / other.answer)) / allowed).max())


def agreement(plant: RoughPlant, first: Sequence[Log], learned: Sequence[Log]) -> Agreement | None:
    """Return the logs that agree with the latest stretches, or None if there is none to learn from.

    A change may lie within a stretch without showing there. So a stretch is used only between two
    others that agree with it: never the latest, nor the earliest after a change. One that shows no
    clear plant is left out, and so is a single one that differs, as after a change of load.
    """
    stretches = [seen for log in learned if (seen := _seen(plant, log))]
    if len(stretches) < 2 or stretches[-1].distance(stretches[-2]) > 1:
        return None
    *earlier, now, latest = stretches
    agreeing, misses = [now], 0
    for seen in reversed(earlier):
        misses = misses + 1 if seen.distance(now) > 1 else 0
        if misses > 1:
            break
        if not misses:
            agreeing.insert(0, seen)
    unchanged = Change.none(len(now.answer))
    central = _Seen(now.log, unchanged, plant.answer(unchanged))
    # The controller was tuned on the first logs, so its plant speaks for any that are not clear.
    oldest = [
        log for log in first if not misses and (_seen(plant, log) or central).distance(now) <= 1
    ]
    if not oldest:
        del agreeing[0]
    if not agreeing:
        return None
    moved = now.distance(central) > 1
    return Agreement((*oldest, *(seen.log for seen in agreeing)), latest.change, moved)


def _seen(plant: RoughPlant, log: Log) -> _Seen | None:
    """Return what the longest unbroken span of ``log`` shows, if that is clear for any output."""
    series = Series.of([log], late=False, bridge=True)
    span = max(unbroken(series, 1), key=len)
    y, u = (each[span.start : span.stop] for each in (series.y, series.u))
    change = plant.change_in(y, plant.drives.of(u))
    return _Seen(log, change, plant.answer(change)) if np.isfinite(change.doubt).any() else None
