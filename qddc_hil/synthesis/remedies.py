"""After a refusal on measured states: try the likely remedies, and say which of them work."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.request import Request
from qddc_hil.data.channels.sensors import RoundedSensor, Sensor, UniformSensor
from qddc_hil.data.logs.log import Located
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.logs.windows import NO_SAMPLE, successors
from qddc_hil.data.plants.assumptions import Premises
from qddc_hil.digits import at_most
from qddc_hil.errors import InputError, Refusal
from qddc_hil.options import option, option_or_key
from qddc_hil.synthesis.design.certify import certify, late_share
from qddc_hil.synthesis.design.operating_point import budget_for
from qddc_hil.synthesis.kernel.one_step.error_budget import Budget
from qddc_hil.synthesis.kernel.one_step.gain import Gain
from qddc_hil.synthesis.kernel.sets.polytope import Polytope
from qddc_hil.synthesis.plants.causes import lag_cause, needs_offset, stop_cause, thin_band
from qddc_hil.synthesis.plants.from_data import plants_under
from qddc_hil.synthesis.solvers.clock import OutOfTime, until
from qddc_hil.synthesis.stop import Stop

Design = Callable[[Budget, Request, Stop], Controller]

_STATES = 10  # remedies are tried on up to this many states
_SECONDS = 3.0  # for this long in all
_SHARE = 0.5  # each may take this share of the time that is left
_ENOUGH = 2  # the trials end once this many have worked
# A trial makes a sensor's error this many times smaller, or the control step as many times longer.
_FACTOR = 4


@dataclass(frozen=True)
class _Trial:
    """A change by ``name``, and the loop that it makes.

    If that certifies, the advice is the ``claim``, then the rate, and then the ``rest``.
    """

    name: str
    claim: str
    budget: Callable[[], Budget]
    request: Request
    rest: str = "."


def diagnosed(
    refusal: Refusal, budget: Budget, request: Request, design: Design, deadline: float
) -> Refusal:
    """Return ``refusal`` with what the data show, and the changes that ``design`` proves."""
    deadline = min(deadline, time.monotonic() + _SECONDS)
    data, found, failed, worked = budget.plants.data, [], [], 0
    with suppress(OutOfTime), until(deadline):
        if data is not None and (
            cause := stop_cause(data) or lag_cause(data, budget.setup.actuators)
        ):
            found.append(cause)
        trials = _trials(refusal, budget, request) if budget.layout.size <= _STATES else ()
        for trial in trials:
            try:
                controller = _tried(trial, budget, refusal, design, deadline)
            except (Refusal, InputError) as error:
                if not (isinstance(error, Refusal) and error.kind == "time-limit"):
                    failed.append(trial.name)
                continue
            found.append(f"{trial.claim}, at the rate {at_most(controller.rate)}{trial.rest}")
            if (worked := worked + 1) == _ENOUGH:
                break
    if failed:
        found.append(f"Tried, and not enough alone: {'; '.join(failed)}.")
    return Refusal(refusal.kind, " ".join([str(refusal), *found]), refusal.best)


def _tried(
    trial: _Trial, old: Budget, refusal: Refusal, design: Design, deadline: float
) -> Controller:
    budget, best = trial.budget(), refusal.best
    same = budget.plants is old.plants and np.array_equal(budget.rho, old.rho)
    if same and budget is not old and isinstance(best, Gain):
        # Its rate is proven whatever the sensors and actuators are.
        with suppress(Refusal):
            return certify(budget, best, "transformed", "exact")
    left = deadline - time.monotonic()
    if left <= 0:
        raise OutOfTime
    stop = Stop(gap=1e-3, time_limit=_SHARE * left)
    try:
        return design(budget, trial.request, stop)
    finally:
        if stop.interrupted:  # Ctrl-C means no more trials
            raise OutOfTime


def _trials(refusal: Refusal, budget: Budget, request: Request) -> Iterator[_Trial]:
    """Yield the changes that could cure this refusal, the likeliest and cheapest first."""
    plants, setup, data = budget.plants, budget.setup, budget.plants.data
    given = plants.assumptions
    data = data if data is not None and data.digest == given.digest else None
    # Other plants rest on another input, unless the loop is at rest at zero.
    free = replace(setup, operating_input=np.full(plants.m, np.nan))
    loose = free if given.offset or setup.setpoint.any() else setup

    def rebuilt(premises: Premises, samples: Transitions) -> Callable[[], Budget]:
        loop = loose if premises.offset == given.offset else free
        return lambda: budget_for(plants_under(premises, samples), budget.rho, loop)

    if data is not None and not given.offset and needs_offset(data):
        how = option_or_key("offset", "{} (offset = true under [controller])", True)
        claim = f"The plant does not rest at zero: with {how} these data certify"
        premises = replace(given.premises, offset=True)
        yield _Trial(option("offset", True), claim, rebuilt(premises, data), request)
    if refusal.kind != "no-gain":
        yield from _of_hardware(budget, request)
    if request.mode in ("ss", "ess") and request.method == "exact":
        name, auto = option("mode", "auto"), replace(request, mode="auto")
        yield _Trial(name, f"With {name} these data certify", lambda: budget, auto)
    if request.mode != "response":
        name, claim = option("mode", "response"), "Mode response certifies these data"
        rest = f": it proves that the loop settles over many steps, and not in every one ({name})."
        yield _Trial(name, claim, lambda: budget, Request("response", request.rate), rest)
    if (budget.rho < 0.9).any():
        how = option_or_key("rho", "{} (rho under [controller])", 0.95)
        name, claim = option("rho", 0.95), f"With {how} these data certify"
        finer = np.maximum(budget.rho, 0.95)
        yield _Trial(name, claim, lambda: budget_for(plants, finer, setup), request)
    if data is None:
        return
    if given.noise_estimated and not given.priors and (longer := _longer(data)) is not None:
        name = option("stride", longer.reading["stride"])
        claim, rest = f"With {name} these data certify", f" (on a rig, {_FACTOR} × dt)."
        yield _Trial(name, claim, rebuilt(given.premises, longer), request, rest)
    pole = float(np.abs(np.linalg.eigvals(plants.center[:, : plants.n])).max())
    experiment = thin_band(data, -1 / math.log(pole) if 0 < pole < 1 else 0.0) or (
        "Log for longer, with larger random steps of each input, and give both logs."
    )
    known = replace(plants, rows=tuple(map(Polytope.point, plants.center)), data=None)
    yield _Trial(
        "exact knowledge of the plant",
        "The central plant alone certifies",
        lambda: budget_for(known, budget.rho, loose),
        request,
        f", so the data leave too much open. {experiment}",
    )


def _of_hardware(budget: Budget, request: Request) -> Iterator[_Trial]:
    setup = budget.setup

    def trial(name: str, how: str, **changes: object) -> _Trial:
        loop = replace(setup, **changes)  # type: ignore[arg-type]
        changed = partial(budget_for, budget.plants, budget.rho, loop)
        return _Trial(name, f"With {name} it certifies", changed, request, f" ({how}).")

    if late_share(budget) > 0.5:
        sensors = tuple(replace(s, error=s.error / _FACTOR) for s in setup.sensors)  # type: ignore[type-var]
        if setup.latency:
            how = f"latency = {setup.latency / _FACTOR:.3g} under [rig]"
            yield trial("a quarter of the latency and the sensors' error", how, sensors=sensors)
        else:
            yield trial("a quarter of the sensors' error", "error under [[state]]", sensors=sensors)
    elif (sensors := tuple(map(_finer, setup.sensors))) != setup.sensors:
        how = "bits or resolution under [[state]]"
        yield trial("sensors that are four times finer", how, sensors=sensors)
    if setup.operating_range.any() and np.isfinite(np.r_[budget.reach, budget.room]).any():
        half = setup.operating_range / 2
        how = option_or_key("operating_range", "{}, or operating_range under [[state]]", half, 4)
        yield trial("half the range", how, operating_range=half)
    if any(each.levels or each.dead_zone or (each.bits or 16) < 8 for each in setup.actuators):
        actuators = tuple(
            replace(each, levels=None, dead_zone=0.0, bits=each.bits and max(each.bits, 12))
            for each in setup.actuators
        )
        last = option_or_key("dead_zone", "{}, or those keys under [[input]]")
        how = f"{option('bits')}, {option('levels')} and {last}"
        yield trial("12-bit inputs, all levels and no dead zone", how, actuators=actuators)


def _finer(sensor: Sensor) -> Sensor:
    if isinstance(sensor, UniformSensor):
        return replace(sensor, bits=min(sensor.bits + 2, 32))
    if isinstance(sensor, RoundedSensor):
        return replace(sensor, resolution=sensor.resolution / _FACTOR)
    return sensor


def _longer(data: Transitions) -> Transitions | None:
    """Return the samples at a longer stride, if the log holds its inputs for that long."""
    if not isinstance(data, Located) or len(data.numbers) != len(data) or data.delay:
        return None
    following = successors(data)
    first = last = np.arange(len(data))
    for _ in range(_FACTOR - 1):
        last = following[last]
        held = (last != NO_SAMPLE) & (data.u[last] == data.u[first]).all(axis=1)
        first, last = first[held], last[held]
    if not len(first) or (data.positions[:, 0] == data.positions[:, 1]).any():
        return None
    return replace(
        data,
        x=data.x[first],
        u=data.u[first],
        radius=data.radius[first],
        lo=data.lo[last],
        hi=data.hi[last],
        dt=data.dt and _FACTOR * data.dt,
        reading={**data.reading, "stride": _FACTOR * data.reading.get("stride", 1)},
        source=data.source[first],
        numbers=np.column_stack([data.numbers[first, 0], data.numbers[last, 1]]),
        rows=np.column_stack([data.positions[first, 0], data.positions[last, 1]]),
    )
