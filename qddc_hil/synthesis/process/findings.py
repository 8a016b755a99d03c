"""From evidence to its plants, or to the reason why it shows none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.series import Series
from qddc_hil.errors import Refusal
from qddc_hil.synthesis.history.evidence import Evidence
from qddc_hil.synthesis.process.excerpt import unbroken
from qddc_hil.synthesis.process.feedback import Feedback, feedback_in
from qddc_hil.synthesis.process.identified import Identified, at_its_own_rate, identified, unheard
from qddc_hil.synthesis.process.shortfalls import (
    check_feedback,
    check_fit,
    check_length,
    check_moves,
    check_sine,
    is_explained,
)

_SPANS = 6  # feedback is looked for in this many of the longest unbroken spans
_SAMPLES = 30_000  # and in this many samples of each
# Whether the inputs move a disturbance is tested on means of so many samples, beside so many of its
# own earlier moves. Chance gives less than this many deviations.
_MEANS_OF, _OWN_PAST, _BY_CHANCE = (1, 2, 4, 8, 16), 6, 4.5
_OFTEN = 0.03  # a share of the samples
_FOLLOWS = 0.25  # a disturbance that the readings set has at least this correlation with one


class PlantRefused(Refusal):
    """A refusal that came after a plant was ``found``, which may still be shown."""

    found: Identified


def plants_in(evidence: Evidence, progress: Callable[[str], None] = unheard) -> Identified:
    """Return what the evidence says of its plant, or raise ``Refusal``."""
    series = evidence.series
    check_moves(series)
    check_length(series)
    check_sine(series.joined())
    feedback = feedback_of(series)
    check_feedback(series.joined(), feedback)
    with np.errstate(all="ignore"):
        radii = [sensor.radius for sensor in evidence.sensors]
        series = series.with_disturbances(from_outside(series))
        found = identified(series, radii, feedback, evidence.sides, progress)
        try:
            check_fit(found, feedback)
        except Refusal as refusal:
            refused = PlantRefused(refusal.kind, refusal.message)
            refused.found = found
            raise refused from None
    return found


def from_outside(series: Series) -> list[int]:
    """Return the places of the disturbances that move, and not because the inputs move them.

    One that does, such as a second sensor on the plant, would take over the inputs' part in the
    fit. Feeding it forward would close a loop that nothing has proven.
    """
    found = []
    for place, name in enumerate(series.disturbances):
        column = series.measured[:, [place]]
        if not (span := float(np.nanmax(column) - np.nanmin(column))):
            continue
        alone = replace(series.with_disturbances([]), y=column, outputs=(name,))
        if _foretold(alone) > _BY_CHANCE:
            continue
        if not is_explained(at_its_own_rate(alone, 0, 1e-4 * span, False).fits[0]):
            found.append(place)
    return found


def _foretold(series: Series) -> float:
    """Return how plainly the inputs' moves foretell the output's, beyond what its own past does,
    in standard deviations.

    It goes by ranks, so that large moves from outside cannot hide a small answer to the inputs.
    """
    from scipy.stats import rankdata

    span = max(unbroken(series), key=len)[:_SAMPLES]
    table = np.hstack([series.y, series.u])[span.start : span.stop]
    found = 0.0
    for rows in _MEANS_OF:
        if (count := len(table) // rows) < 8 * _OWN_PAST:
            break
        means = table[: count * rows].reshape(count, rows, -1).mean(axis=1)
        moves = rankdata(np.diff(means, axis=0).round(12), axis=0)
        moves -= moves.mean(axis=0)
        past = np.stack([moves[_OWN_PAST - lag : -lag] for lag in range(1, _OWN_PAST + 1)], axis=1)
        # A move in the row just before may only be the same event, as a step of both by hand.
        both = np.column_stack([moves[_OWN_PAST:, 0], past[:, 1:3, 1:].sum(axis=1)])
        # A controller's input follows a slow disturbance's trend, which its older moves show too.
        known = np.hstack([past[..., 0], past[:, 3:, 1:].reshape(len(past), -1)])
        left = both - known @ np.linalg.lstsq(known, both)[0]
        products = left[:, :1] * left[:, 1:]
        deviations = np.abs(products.sum(axis=0)) / (np.linalg.norm(products, axis=0) + 1e-300)
        found = max(found, float(deviations.max()))
    return found


def is_switched(series: Series, place: int) -> bool:
    """Say whether the readings seem to set a disturbance, as a thermostat does its own fan."""
    alone = replace(series, u=series.measured[:, [place]], inputs=series.disturbances[place:][:1])
    span = max(unbroken(series), key=len)[:_SAMPLES]
    y, values = (each[span.start : span.stop] for each in (series.y, alone.u[:, 0]))
    if not np.ptp(values) or not feedback_in(alone, 0, span).present:
        return False
    if _ignores_its_threshold(values, y[:, 0]):
        return False
    # A fan that always comes on while a loop holds its setpoint does not follow the reading.
    return bool(np.nan_to_num(np.abs(np.corrcoef(values, y.T)[0, 1:])).max() > _FOLLOWS)


def _ignores_its_threshold(values: Array, y: Array) -> bool:
    """Say whether a disturbance often stays low on both sides of the readings at which it jumps up.

    A few jumps may come at about the same reading by chance, but a thermostat never does that.
    """
    at = y[np.flatnonzero(np.diff(values) > np.ptp(values) / 2) + 1]
    low = y[values < values.min() + np.ptp(values) / 2]
    return len(at) > 2 and bool(min((low > at.max()).mean(), (low < at.min()).mean()) > _OFTEN)


def feedback_of(series: Series) -> list[Feedback]:
    """Return the feedback on each input. One span in which anything else moved the loop will do."""
    series = series.joined()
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
