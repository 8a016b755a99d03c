"""From evidence to its plants, or to the reason why it shows none."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qddc_hil.data.logs.series import Series
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.process.excerpt import unbroken
from qddc_hil.synthesis.process.feedback import Feedback, feedback_in
from qddc_hil.synthesis.process.identified import Identified, identified, unheard
from qddc_hil.synthesis.process.shortfalls import (
    check_feedback,
    check_fit,
    check_length,
    check_moves,
    check_sine,
)

_SPANS = 6  # feedback is looked for in this many of the longest unbroken spans
_SAMPLES = 30_000  # and in this many samples of each


class PlantRefused(Refusal):
    """A refusal that came after a plant was ``found``, which may still be shown."""

    found: Identified


def plants_in(evidence: Evidence, progress: Callable[[str], None] = unheard) -> Identified:
    """Return what the evidence says of its plant, or raise ``Refusal``."""
    series = evidence.series
    check_moves(series)
    check_length(series)
    check_sine(series)
    feedback = feedback_of(series)
    check_feedback(series, feedback)
    with np.errstate(all="ignore"):
        radii = [sensor.radius for sensor in evidence.sensors]
        found = identified(series, radii, feedback, progress)
        try:
            check_fit(found, feedback)
        except Refusal as refusal:
            refused = PlantRefused(refusal.kind, refusal.message)
            refused.found = found
            raise refused from None
    return found


def feedback_of(series: Series) -> list[Feedback]:
    """Return the feedback on each input. One span in which anything else moved the loop will do."""
    spans = sorted(unbroken(series), key=len, reverse=True)[:_SPANS]
    found = []
    for k in range(len(series.inputs)):
        moving = [span for span in spans if np.ptp(series.u[span.start : span.stop, k])]
        each = [feedback_in(series, k, span[:_SAMPLES]) for span in moving] or [Feedback()]
        present = any(it.present for it in each)
        signs = {it.sign for it in each}
        found.append(
            Feedback(present, all(it.alone for it in each), each[0].sign * (len(signs) == 1))
        )
    return found
