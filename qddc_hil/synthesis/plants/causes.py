"""What a log shows to be wrong with it, each as sentences for a refusal."""

from __future__ import annotations

import shlex
from collections.abc import Sequence

import numpy as np

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.logs.log import Located, Log
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.options import either, option, reader, takes_flag
from qddc_hil.synthesis.kernel.sets.sample_bounds import regressors
from qddc_hil.synthesis.plants.lag import Lag, Trace, lags_of
from qddc_hil.synthesis.plants.past import Past
from qddc_hil.synthesis.plants.robust_fit import least_squares, narrow
from qddc_hil.synthesis.plants.stops import stops_of

# An input has too little power in a band that holds less than this share of it.
_FAINT = 0.05
# Slower than this many control steps to a period, an input says little of a loop's own speed.
_SLOW_PERIOD = 30


def duration(data: Transitions, steps: float) -> str:
    """Say how long so many control steps are."""
    if data.dt:
        return f"{float(f'{steps * data.dt:.2g}'):g} s"
    return f"{float(f'{steps:.2g}'):g} control step{'' if steps == 1 else 's'}"


def lag_name(data: Transitions, lag: Lag | None) -> str:
    """Name a lag, or with None an unmeasured state."""
    if lag is None:
        return "an unmeasured state"
    length = duration(data, lag.steps)
    if lag.dead:
        return f"a dead time of about {length}"
    return f"an unmeasured state that lags by about {length}"


def trace_text(data: Transitions, trace: Trace) -> str:
    """Say what the past explains, and what that points to."""
    return (
        f"earlier samples explain {trace.share:.0%} of what the model misses in "
        f"{data.states[trace.state]}, which points to {lag_name(data, trace.lag)}"
    )


def tune_advice(data: Transitions, actuators: Sequence[Actuator]) -> str:
    """Point to ``tune``, with as much of the command or the call as is known."""
    sources = data.sources if isinstance(data, Located) else ()
    files = [name.rpartition(", ")[0] for name in dict.fromkeys(sources)]
    if not all(files):
        files = []
    limits = [(f"{each.low:g}", f"{each.high:g}") for each in actuators]
    if not (actuators and all(np.isfinite(each.high - each.low) for each in actuators)):
        limits = [("LOW", "HIGH")]
    outputs, inputs = ",".join(data.states[: len(data.inputs)]), ",".join(data.inputs)
    call = either(
        command=f"qddc tune {shlex.join(files or ['LOG'])} --outputs {shlex.quote(outputs)} "
        f"--inputs {shlex.quote(inputs)} --limits {','.join(map(':'.join, limits))}",
        python=f"tune({files or 'LOG'}, outputs={outputs!r}, inputs={inputs!r}, "
        f"limits=[{', '.join(f'({low}, {high})' for low, high in limits)}])",
    )
    which = "" if len(data.states) == len(data.inputs) else ", with one output for each input"
    return f"Tune models lags and dead time{which}: `{call}`."


def lag_remedies(data: Transitions, trace: Trace, actuators: Sequence[Actuator]) -> str:
    """Say what to do about a lag that the log shows."""
    lag, other = trace.lag, "Or log the missing state too."
    if lag is not None and lag.dead:
        rows = lag.steps * Past.of(data).stride
        other = f"Or take a {option('stride')} that is many times as long as the dead time."
        if rows >= 1 and not data.delay:
            joint = " " if takes_flag("stride") else " and "
            both = joint.join([option("stride", round(rows)), option("delay", True)])
            other = f"Or make the dead time one control step: {both}."
    return f"{tune_advice(data, actuators)} {other}"


def lag_cause(data: Transitions, actuators: Sequence[Actuator] = ()) -> str | None:
    """Name a lag that the log shows, and its remedies."""
    if (trace := lags_of(data).trace) is None:
        return None
    return f"Here {trace_text(data, trace)}. {lag_remedies(data, trace, actuators)}"


def stop_cause(data: Transitions) -> str | None:
    """Name a stop that a state runs into, and the options that leave it out."""
    note = stop_note(data)
    return note and f"{note[0].upper()}{note[1:]}."


def stop_note(data: Transitions) -> str | None:
    """Return ``stop_cause`` as a note, which has no capital and no full stop."""
    stops = stops_of([Log(data.x, data.x, data.u)])
    if not np.isfinite(stops).any():
        return None
    met = [
        f"{name} runs into a stop or saturates at {' and '.join(f'{end:.6g}' for end in ends)}"
        for name, pair in zip(data.states, stops, strict=True)
        if len(ends := pair[np.isfinite(pair)])
    ]
    there = ((data.x == stops[:, 0]) | (data.x == stops[:, 1])).any(axis=1)
    ways = []
    if ((stops[:, 0] <= data.x) & (data.x <= stops[:, 1])).all():
        ways.append(option("saturation", list(map(tuple, stops.tolist())), digits=10))
    past = Past.of(data)
    span: object = None if reader().flags is None else "FROM:TO"
    stays = np.flatnonzero(there[:-1] & there[1:])
    if data.dt and len(stays) and not past.first.any() and "span" not in data.reading:
        # The longest stretch between two stays there.
        rows = np.r_[-1, past.start[np.union1d(stays, stays + 1)], past.start[-1] + 1]
        k, period = int(np.diff(rows).argmax()), data.dt / past.stride
        span = (rows[k] + 1) * period, (rows[k + 1] - 1) * period
    ways.append(option("span", span))
    return (
        f"in {there.mean():.0%} of the samples {', and '.join(met)}, which no linear plant does. "
        f"Leave those out with {' or '.join(ways)}; on a rig, lower amplitude under [collect]"
    )


def needs_offset(data: Transitions) -> bool:
    """Whether a constant term takes a fifth or more off some state's squared residuals."""
    usable = narrow(data.lo, data.hi).all(axis=1)
    if usable.sum() < 2 * (data.x.shape[1] + data.u.shape[1] + 1):
        return False
    ends, squares = data.lo[usable] / 2 + data.hi[usable] / 2, []
    for offset in (False, True):
        columns = regressors(data, offset)[usable]
        theta = least_squares(columns, ends, np.ones(len(ends), dtype=bool))[0]
        squares.append(np.square(ends - columns @ theta.T).sum(axis=0))
    rounding = 1e-18 * np.square(ends).sum(axis=0)
    return bool((squares[1] + rounding < 0.8 * squares[0]).any())


def thin_band(data: Transitions, slowest: float = 0.0) -> str | None:
    """Name the periods at which an input hardly moves, and the experiment that would fill them.

    ``slowest`` is the plant's longest time constant in control steps, if that is known.
    """
    past = Past.of(data)
    if past.age.max() < len(data) / past.stride / 10 or len(past.u) < 16:
        return None
    for name, u in zip(data.inputs, past.u.T, strict=True):
        if not np.ptp(u):
            continue
        power = np.abs(np.fft.rfft((u - u.mean()) / np.ptp(u) * np.hanning(len(u)))[1:]) ** 2
        periods = len(u) / np.arange(1, len(power) + 1) / past.stride
        slower = np.cumsum(power) / power.sum()
        shortest = float(periods[np.argmax(slower >= 1 - _FAINT / 5)])
        longest = float(periods[np.argmax(slower >= _FAINT)])
        if shortest > _SLOW_PERIOD or shortest > longest / 2:
            band, hold = f"under 1% of its power at periods below {duration(data, shortest)}", 3.0
        elif longest < 2 * np.pi * slowest:
            band = f"under {_FAINT:.0%} of its power at periods above {duration(data, longest)}"
            hold = slowest
        else:
            continue
        return (
            f"The input {name} has {band}. Log random steps of it, each held for about "
            f"{duration(data, hold)}, and give both logs."
        )
    return None
