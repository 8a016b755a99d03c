"""The PIDs of a tuning with one output: ours for the target, and the user's own."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from qddc_hil.controllers.pid.target import PidRig
from qddc_hil.controllers.pid.targets import PidRequest
from qddc_hil.controllers.setup import SizedSetup
from qddc_hil.data.logs.series import Series
from qddc_hil.data.reading.readers import LogFiles
from qddc_hil.errors import Refusal
from qddc_hil.options import option
from qddc_hil.synthesis.design.margin_search import SPEEDS, Task
from qddc_hil.synthesis.design.tracking_setup import headrooms, input_spans
from qddc_hil.synthesis.pid.design import PidDesigner
from qddc_hil.synthesis.pid.rehearsal import Trials
from qddc_hil.tuning.pid_loop import Bench, PidLoop
from qddc_hil.tuning.plants import Plants

# Noise below this many times the crossover is a disturbance, which the input is there to answer.
_DISTURBANCES = 2.0


@dataclass(frozen=True, eq=False)
class Pids:
    """``ours`` is None if no PID is proven, and then there is a ``reason``."""

    ours: PidLoop | None = None
    given: PidLoop | None = None
    reason: str = ""


def pids_for(
    setup: SizedSetup,
    speed: str,
    series: Series,
    plants: Plants,
    trials: Trials,
    crossover: float,
    request: PidRequest,
    files: LogFiles | None,
) -> Pids:
    """Design and judge on the ``plants`` of a law that has this ``crossover`` per sample."""
    dt = series.dt or 1.0
    if series.split and request.name:
        return Pids(
            reason=f"that firmware's PID has one input. Leave {option('target')} out, for a PID "
            f"whose output is {series.inputs[0]} where it is positive, and else {series.inputs[1]}"
        )
    rig = PidRig(
        name=" − ".join(series.inputs),
        low=setup.actuators[0].low,
        high=setup.actuators[0].high,
        setpoint=trials.setpoint,
        resting=float(setup.operating_input[0]),
        sign=math.copysign(1.0, plants.stack.terms[1][0].sum()),
        dt=dt,
        period=request.period,
        section=files.section if files else None,
    )
    try:
        target, sampled = plants.for_pid(request.kind, rig)
        target.check()
    except Refusal as refusal:
        return Pids(reason=refusal.message)

    hunted = plants.hunted()
    cautions = (files.caution,) if files else ()
    bench = Bench(
        target, sampled, trials, setup, plants.noise, hunted, crossover / dt, series.dt, cautions
    )
    given = None
    if request.given is not None:
        if target.rig.averaged > 1:
            return Pids(
                reason=f"the stated model is of means of {target.rig.averaged} readings, and says "
                f"nothing of a PID that takes single ones. Leave {option('stride')} out"
            )
        given = PidLoop(bench, target.in_use(request.given), request.given)
    limits = SPEEDS[speed]
    task = Task(
        limits=replace(limits, jitter=target.tolerance * limits.jitter),
        noise=[each.level_below(_DISTURBANCES * crossover) for each in plants.noise],
        spans=input_spans(setup),
        headroom=headrooms(setup, setup.operating_input),
        scales=np.ptp(series.logged, axis=1),
        unstable=bool(np.abs(plants.stack.poles[0]).max() > 1 + 1e-6),
        deadline=math.inf,
    )
    try:
        pid, target = PidDesigner(target, sampled, task, trials, crossover).pid()
    except Refusal as refusal:
        return Pids(None, given, refusal.message)
    return Pids(PidLoop(replace(bench, target=target), pid, target.typed(pid)), given)
