"""What is wrong with a user's gains, in a sentence. Each change that it names has been tried."""

from __future__ import annotations

import math

import numpy as np

from qddc_hil.controllers.pid.pid import Pid
from qddc_hil.digits import rounded, time_text
from qddc_hil.synthesis.kernel.hull.phases import unstable_poles
from qddc_hil.synthesis.loop.frequency import fine_loops
from qddc_hil.synthesis.pid.plants import as_gain, law_of
from qddc_hil.tuning.pid_loop import PidLoop

_RINGS = 2.2  # a loop rings above this peak sensitivity, unless ours has to come near it too
_NEAR_OURS = 1.3
_NOISY = 0.06  # an input shakes if noise gives it this deviation, as a share of its span
_SLOW = 2.0  # a loop is slow if it has this many times our error after a load
# A gain is tried at these multiples, and at their inverses.
_FACTORS = (2.0, 4.0, 10.0)


def diagnosed(given: PidLoop, ours: PidLoop | None) -> str:
    """Name the worst fault of the ``given`` gains, beside ``ours`` if there are any."""
    law, names = given.law, given.bench.target.NAMES
    calm = max(_RINGS, _NEAR_OURS * ours.best_margins.sensitivity if ours else 0.0)
    if given.stable is False:
        return f"They are unstable{_swing(given)}: {_cause(given, calm)}."
    if given.best_margins.sensitivity > calm:
        return f"They make the loop ring{_swing(given)}: {_cause(given, calm)}."
    if np.isnan(given.unstable[0]):
        return "They hardly act on this plant, or leave it just on the edge of stability."
    if given.stable is None:
        return (
            "They are calm on the best fit, but not proven for every plant that the log allows: "
            "lower them, or log more to narrow those plants down."
        )
    if given.jitter > _NOISY * given.bench.target.tolerance:
        return (
            f"They are stable, but the sensor's noise shakes the input by {given.jitter:.0%} of "
            f"its span: {names[2 if law.kd else 0]} is too high."
        )
    if not law.ki:
        trials, loaded = given.bench.trials, given.rehearsal.load.distances[0, -1, 0]
        lasting = f"a load of {abs(trials.load):g} leaves a lasting error of {rounded(loaded, 2):g}"
        if given.droop > trials.near:
            lasting = f"the output rests {rounded(given.droop, 2):g} short of its setpoint"
        return f"They are stable, but with {names[1]} at 0 {lasting}."
    if ours is not None and (times := given.load_error / ours.load_error) > _SLOW:
        return (
            f"They are stable but slow, with {rounded(times, 2):g} times our PID's error after a "
            f"load: {_too_low(given, ours)}."
        )
    if (trouble := given.from_cold()) and not (ours and ours.from_cold()):
        return f"They are stable and calm, but start badly. {trouble}"
    return "Nothing much is wrong with them: they are stable, calm and quick."


def _gains(loop: PidLoop) -> list[float]:
    """Return kp, ki and kd, each positive if it pushes against an error."""
    return [loop.bench.target.rig.sign * it for it in (loop.law.kp, loop.law.ki, loop.law.kd)]


def _swing(given: PidLoop) -> str:
    """Say how long a swing takes, from the frequency that the loop magnifies most."""
    loops, dt = given.loops, given.bench.dt
    place = int(np.argmax(loops.complementary[0, 0]))
    if loops.complementary[0, 0, place] < 1.2 or not place:
        return ""
    seconds = 2 * math.pi / loops.grid.frequencies[place] * given.period
    return f", with a swing about every {time_text(seconds, dt, 2)}"


def _cause(given: PidLoop, calm: float) -> str:
    """Name the least change of one typed number, or of all gains, that calms the best fit."""
    target, tried = given.bench.target, []
    wrong = np.array(_gains(given)) < 0
    if wrong.any():
        kp, ki, kd = np.where(wrong, -1, 1) * given.gains
        # The sign is at fault if it makes an error grow for ever, or if the other does far better.
        if wrong[1] or _peak(given, target.in_use((kp, ki, kd))) < 0.7 * _peak(given, given.law):
            named = " and ".join(it for it, flag in zip(target.NAMES, wrong, strict=True) if flag)
            return f"{named} {'has' if wrong.sum() == 1 else 'have'} the wrong sign for this plant"
    for factor in _FACTORS:
        for times in (1 / factor, factor):
            way = "high" if times < 1 else "low"
            for place, name in enumerate(target.NAMES):
                kp, ki, kd = (np.array(given.gains) * times ** np.eye(3)[place]).tolist()
                law = target.in_use((kp, ki, kd))
                value = given.gains[place] * times
                tried.append((_peak(given, law), f"{name} is too {way}", f"at {value:.3g}"))
            peak = _peak(given, given.law.times(times))
            tried.append((peak, f"the gains are all too {way}", f"at {times:g} times them"))
        peak, fault, remedy = min(tried, key=lambda each: each[0])
        if peak <= calm:
            return f"{fault}, and {remedy} the best fit is calm"
    if peak < 0.7 * given.best_margins.sensitivity:
        return f"above all {fault}, but no one change calms the loop"
    return "no one gain is at fault, so change all three"


def _peak(loop: PidLoop, pid: Pid) -> float:
    """Return the peak of the best fit's sensitivities under ``pid``; infinite if unstable."""
    best = loop.bench.plants.at(loop.period).some([0])
    if unstable_poles(best.factored, law_of(pid)).any():
        return math.inf
    with np.errstate(all="ignore"):
        loops = fine_loops(best, *as_gain(pid))
    return float(np.maximum(loops.sensitivity, loops.complementary).max())


def _too_low(given: PidLoop, ours: PidLoop) -> str:
    names = given.bench.target.NAMES
    (kp, ki, _), (our_kp, our_ki, _) = _gains(given), _gains(ours)
    if kp < 0:
        return f"{names[0]} has the wrong sign"
    if kp < our_kp / _SLOW:
        return f"{names[0]} is too low" + (", and so is the integral action" if ki < our_ki else "")
    return "there is too little integral action" if ki < our_ki else "the loop is poorly damped"
