"""Refuse a log that does not show its plant, and say what it lacks and what to log instead."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qddc_hil.data.logs.series import Series
from qddc_hil.data.plants.process_model import Process
from qddc_hil.digits import duration
from qddc_hil.errors import Refusal
from qddc_hil.filters import moving_mean
from qddc_hil.options import option
from qddc_hil.synthesis.process.excerpt import unbroken
from qddc_hil.synthesis.process.feedback import Feedback, restless
from qddc_hil.synthesis.process.fit import Fit
from qddc_hil.synthesis.process.identified import Identified
from qddc_hil.synthesis.process.periodic import (
    PERIODIC,
    SINE,
    periods_in,
    sign_in_doubt,
    start_over_miss,
    starts_differently,
)
from qddc_hil.synthesis.process.regression import regression_beside

KEEP = "The data so far can be used again: give both logs to tune."
_FEWEST_SAMPLES = 40
_BRIEF = 100  # a log with fewer samples than this for each output is brief
_TOGETHER = 0.95  # two inputs with this correlation cannot be told apart
_CLOSELY = 0.95  # a close fit follows this share of it
# An input's effect is known if its gain is this many deviations from zero, with the poles held. The
# search over dead times finds about four in a log of noise.
_EVIDENT = 15.0
# A model must follow this share of the output's motion, on the time scale where it does best.
_FOLLOWED = 0.4
_FAR_BETTER = 0.5  # a regression predicts far better than a fit at this share of its errors
_AS_WELL = 1.25  # and about as well at this share
# The inverse of a controller answers within this many samples.
_AT_ONCE = 3.0
_EXPLAINED = 5.0  # the start of a sine log must be this many times what the model misses of it
_CLEAR = 25.0  # at this many times all its misses, the start alone shows the plant's sign


def check_moves(series: Series) -> None:
    """Refuse a series in which something never moves."""
    for name, column in zip(series.inputs, series.u.T, strict=True):
        if np.nanmin(column) == np.nanmax(column):
            raise Refusal(
                "unexciting",
                f"{name} never moves, so nothing shows what it does. If it had another value "
                f"before the log began, say which with {option('before')}. "
                f"Otherwise {experiment(series)} {KEEP}",
            )
    if series.split:
        _check_apart(series)
    for name, (low, high) in zip(series.outputs, series.logged, strict=True):
        if low == high:
            raise Refusal(
                "unexciting", f"{name} never moves. Check the sensor, or use larger steps."
            )


def _check_apart(series: Series) -> None:
    """Refuse two inputs of which one is always a mirror or a copy of the other."""
    u = series.u[np.isfinite(series.u).all(axis=1)]
    if np.abs(np.corrcoef(u.T)).min() > _TOGETHER:
        raise Refusal(
            "unexciting",
            f"{' and '.join(series.inputs)} move together, as under a thermostat that always has "
            "one of them full on, so the log does not show what each does alone. Log steps of "
            f"each, with times between in which both are off. {KEEP}",
        )


def check_length(series: Series) -> None:
    """Refuse a series with too few unbroken samples for any model."""
    usable = sum(map(len, unbroken(series)))
    known = int(np.isfinite(series.y[:, 0]).sum())
    if usable >= _FEWEST_SAMPLES * len(series.outputs):
        return
    cause = f"the log is too short: it has {known} usable samples"
    if usable < known / 2:
        cause = f"the log has too many gaps: of its {known} samples, {usable} are in long runs"
    raise Refusal(
        "unexciting",
        f"{cause}, and a model takes {_FEWEST_SAMPLES * len(series.outputs)}. "
        f"{experiment(series).capitalize()} {KEEP}",
    )


def check_sine(series: Series) -> None:
    """Refuse a series that shows only the steady answer to a sine."""
    spans = unbroken(series)
    periods = periods_in(series, spans, SINE)
    if not periods or max(periods) > 1.5 * min(periods):
        return
    outputs = [series.y[span.start : span.stop, 0] for span in spans]
    if not any(map(starts_differently, outputs, periods)):
        raise Refusal(
            "unexciting",
            f"{series.inputs[0]} has one frequency, with a period of "
            f"{duration(periods[0], series.dt, 2)}, "
            "and the log does not show the rig starting from rest, above its noise and drift. "
            "That hides what the plant does faster and slower. Instead, "
            f"{experiment(series)} {KEEP}",
        )


def check_feedback(series: Series, feedback: Sequence[Feedback]) -> None:
    """Refuse a series in which some input only answers the readings."""
    for name, found in zip(series.inputs, feedback, strict=True):
        if found.alone:
            raise _only_a_controller(name)


def check_fit(found: Identified, feedback: Sequence[Feedback]) -> None:
    """Refuse a plant that explains little, or whose direction is in doubt."""
    series = found.series
    inputs = " or ".join(series.inputs)
    for j, name in enumerate(series.outputs):
        _check_growth(found, j)
        fits, residual = found.fits[j], found.residuals[j]
        unseen, share = _evidence(fits[0]) < _EVIDENT, _followed(fits[0])
        if unseen and all(each.sign for each in feedback):
            raise _only_a_controller(series.inputs[0])
        if unseen:
            raise Refusal(
                "unexciting",
                f"the log does not show {name} answering {inputs}: what it does is within its "
                "noise, or would be the same without them. Check that these are the right columns. "
                f"If they are, {experiment(series)} Make the steps as large as the rig allows. "
                f"If a controller was holding {name} still, step its setpoint instead. {KEEP}",
            )
        if share < _FOLLOWED:
            raise Refusal(
                "no-gain",
                f"{inputs} explains little of {name}: the best model follows {max(share, 0):.0%} "
                f"of its motion, and misses it by {residual.simulated.error:.2g} in the mean. "
                "Check that these are the right columns, and leave out any part in which the rig "
                f"saturated or was disturbed ({option('span')}, {option('saturation')}). "
                "Larger steps would help too.",
            )
    _check_brief(found)
    _check_direction(found, feedback)
    _check_periodic(found)
    if series.split:
        _check_sides(found)
        return
    best = np.linalg.det([row.gains for row in found.best])
    for j, row in enumerate(found.members):
        others = [[*found.best[:j], each, *found.best[j + 1 :]] for each in row]
        if any(np.linalg.det([it.gains for it in plant]) * best <= 0 for plant in others):
            raise _in_doubt(found, j)


def _check_sides(found: Identified) -> None:
    """Refuse two inputs for one output, unless the log shows what each of them does."""
    series, members = found.series, found.members[0]
    for k, name in enumerate(series.inputs):
        if any(each.gains[k] * members[0].gains[k] <= 0 for each in members):
            raise Refusal(
                "unexciting",
                f"the log does not show whether {name} raises or lowers {series.outputs[0]}. With "
                f"the other input off, {experiment(series, members[0])} {KEEP}",
            )


def is_explained(fit: Fit) -> bool:
    """Say whether the inputs plainly make much of what ``fit`` is fitted to."""
    return _evidence(fit) >= _EVIDENT and _followed(fit) >= _FOLLOWED


def _check_growth(found: Identified, j: int) -> None:
    """Refuse a family that lacks a regression's unstable poles, if the log speaks for those.

    Drift can give a regression a slow real one, so that must predict far better. An oscillation
    that grows has no such excuse, unless the input is periodic.
    """
    series, name, best = found.series, found.series.outputs[j], found.fits[j][0]
    plain = regression_beside(best)
    swings = plain.unstable.imag.any() and best.problem.data.period is None
    allowed = max(np.count_nonzero(member.poles.real > 0) for member in found.members[j])
    if len(plain.unstable) > allowed and plain.share < (_AS_WELL if swings else _FAR_BETTER):
        doubling = math.log(2) / plain.poles[0].real * best.problem.data.averaged
        raise Refusal(
            "no-gain",
            f"{name} seems to be unstable, with a doubling time of about "
            f"{duration(doubling, series.dt, 2)}, in a way that no model here follows. A longer "
            "log, or one with a shorter period, may show it better. If you know the plant's "
            "orders and a bound on its noise, state them with "
            f"{option('orders')} and {option('noise')}.",
        )


def _check_brief(found: Identified) -> None:
    """Refuse a loose fit to a brief log that a controller may have made.

    So few samples cannot show that controller, and a stable model can imitate the whole loop.
    """
    series, count = found.series, sum(map(len, unbroken(found.series)))
    followed = min(each.simulated.fit for each in found.residuals)
    if count < _BRIEF * len(series.outputs) and restless(series) and followed < _CLOSELY:
        raise Refusal(
            "unexciting",
            f"the log is too short for its noise: it has {count} usable samples, and the best "
            f"model follows {max(followed, 0):.0%} of them. With an input that moves at most "
            "samples, that cannot tell a stable plant from an unstable one under a controller. "
            f"Log at least {duration(3 * _BRIEF * len(series.outputs), series.dt, 2)}. {KEEP}",
        )


def _check_direction(found: Identified, feedback: Sequence[Feedback]) -> None:
    """Refuse a plant that the logged controller would have driven away."""
    # Of two inputs, the first was taken as its distance from where it is off.
    way = np.sign(np.nanmean(found.series.u[:, 0])) if found.series.split else 1.0
    if len(feedback) > 1 or feedback[0].sign * way * found.best[0].gains[0] <= 0:
        return
    name = found.series.inputs[0]
    if found.fits[0][0].quickness < _AT_ONCE:  # the fit is that controller's inverse
        raise _only_a_controller(name)
    raise Refusal(
        "unexciting",
        f"the best model has {name} acting the other way than the logged controller takes it to. "
        "A plant that is unstable looks like that in a log that is too short. Log it for longer, "
        f"while you move its setpoint up and down. {KEEP}",
    )


def _check_periodic(found: Identified) -> None:
    """Refuse a fit to a periodic input that leaves its sign in doubt, or its start unexplained."""
    if not (periods := periods_in(found.series.joined(), unbroken(found.series), PERIODIC)):
        return
    sine = bool(found.sines)
    doubted = sign_in_doubt(found.best[0], max(periods), sine)
    if sine:
        left = found.residuals[0]
        y, residual = (each[left.data.pieces[0]] for each in (left.data.y, left.values))
        explained, clear = start_over_miss(y, residual, periods[0] / left.averaged)
        doubted = explained < _EXPLAINED or (doubted and clear < _CLEAR)
    if doubted:
        raise _in_doubt(found, 0)


def _in_doubt(found: Identified, j: int) -> Refusal:
    series = found.series
    doubt = f"whether more {series.inputs[0]} raises or lowers {series.outputs[j]} in the end"
    if len(series.outputs) > 1:
        doubt = "that the inputs can set the outputs apart from each other"
    advice = lacking(series, found.best[j])
    return Refusal("unexciting", f"the log does not show {doubt}. {advice} {KEEP}")


def lacking(series: Series, plant: Process | None = None) -> str:
    """Name what the log's inputs lack, if that is plain, and the experiment that has it."""
    rows = np.isfinite(series.u).all(axis=1)
    (frequencies, powers) = series.spectrum
    advice = experiment(series, plant)
    for name, column, power in zip(series.inputs, series.u[rows].T, powers.T, strict=True):
        if (changes := int(np.count_nonzero(np.diff(column)))) < 4:
            times = {1: "once", 2: "twice"}.get(changes, f"{changes} times")
            return f"{name} changes only {times}, so {advice}"
        peak = int(np.argmax(power))
        if peak > 1 and power[max(peak - 3, 0) : peak + 4].sum() > SINE * power.sum():
            period = duration(1 / frequencies[peak], series.dt, 2)
            return (
                f"{name} has one frequency, with a period of {period}, which hides what the plant "
                f"does faster and slower: {advice}"
            )
    if len(series.outputs) > 1 and np.linalg.eigvalsh(np.corrcoef(series.u[rows].T))[0] < 0.05:
        return f"The inputs move together, so move each on its own: {advice}"
    return advice.capitalize()


def experiment(series: Series, plant: Process | None = None) -> str:
    """Say what to log. Times are given only if they come from a ``plant`` that was found."""
    if plant is None:
        return (
            "log ten or more random steps of the input: some short, and some long enough for the "
            "output to go most of its way."
        )
    lags = np.minimum(1 / (np.abs(plant.poles) + 1e-300), len(series) / 4)
    long = 2 * (float(lags.sum()) + float(plant.delays.min())) + 4
    short, long_, whole = (duration(share * long, series.dt, 2) for share in (0.1, 1, 8))
    return f"log random steps of the input, each held from {short} to {long_}, for {whole} or more."


def _only_a_controller(name: str) -> Refusal:
    return Refusal(
        "unexciting",
        f"the log shows only a controller: {name} only ever answers the output, as under a loop "
        "with a fixed setpoint, so the plant cannot be told from that loop. Log it again while you "
        f"move its setpoint up and down a few times, or step {name} by hand. {KEEP}",
    )


def _evidence(fit: Fit) -> float:
    """Return how many deviations the gains are from zero, taken together."""
    gains = fit.solution.gains
    scale = np.sqrt(np.abs(fit.gain_covariance().diagonal())) + 1e-300
    return float(np.linalg.norm((gains / scale)[: len(fit.problem.data.driven)]))


def _followed(fit: Fit) -> float:
    """Return the share of the output's changes that the model follows, over its best time span.

    Over short times scatter hides the plant, and over long ones drift does.
    """
    data, best = fit.problem.data, -np.inf
    for rows in np.unique(np.geomspace(1, max(data.longest / 16, 1), 8).astype(int)).tolist():
        means = [moving_mean(each, rows) for each in (fit.solution.residual, data.centred)]
        # A change of load bends an integrator's residual for good, but not the changes of that.
        for order in (1, 2):
            means = [each[rows:] - each[:-rows] for each in means]
            left, moved = (each[data.age[order * rows :] >= (order + 1) * rows] for each in means)
            best = max(best, 1 - np.linalg.norm(left) / (np.linalg.norm(moved) + 1e-300))
    return float(best)
