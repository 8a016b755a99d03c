"""From a rig with no controller to a proven one: excite it, synthesize, and hold it meanwhile."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

from qddc_hil.data.logs.log import Log
from qddc_hil.errors import Refusal
from qddc_hil.processes import Worker
from qddc_hil.runtime.collect import Excitation, LogBuilder
from qddc_hil.runtime.coverage import is_resonant, resonances
from qddc_hil.runtime.deployment import Proven, check_match
from qddc_hil.runtime.earlier import same_plant
from qddc_hil.runtime.experiment.experiment import Experiment
from qddc_hil.runtime.experiment.held_experiment import HeldExperiment
from qddc_hil.runtime.recipes import Recipe
from qddc_hil.runtime.session import Session, on_board
from qddc_hil.runtime.steps import Phase

# An experiment is tried at this many lengths.
_TRIES = 5
# It ends sooner once less than this share of the result is lost to doubt of the plant, or a longer
# one has won back less than half of that.
_LITTLE = 0.25
# This many tries are added to if they fall short of the controller that they are to replace. Later
# ones are only if a resonance is the cause, which the experiment's tones will put to the test.
_FOR_COVERAGE = 2


def identify(session: Session, builder: LogBuilder, phase: Phase, recipe: Recipe) -> Proven:
    """Add to ``builder`` by the session's exciter, and return a controller for the rig."""
    # In a worker even on simulated time: in this process the solver would take Ctrl-C to mean
    # "enough", and the run would go on to deploy.
    with contextlib.closing(Worker()) as worker:
        if isinstance(session.exciter, Experiment):
            return _by_experiment(session, session.exciter, builder, phase, recipe, worker)
        excitation = session.plan.excitation
        assert isinstance(excitation, Excitation)
        for index in range(excitation.ticks):
            session.steer(session.rig.read(), phase, builder, excite=index < excitation.steps)
        return _synthesized(session, recipe, worker, [builder.log()], None, Phase.HOLD)


def _by_experiment(
    session: Session,
    experiment: Experiment,
    builder: LogBuilder,
    phase: Phase,
    recipe: Recipe,
    worker: Worker,
) -> Proven:
    earlier = session.plan.earlier if phase is Phase.COLLECT else ()
    best: Proven | None = None
    for attempt in range(_TRIES):
        experiment.extend(shorter=bool(earlier) and not attempt)
        while not experiment.ripe:
            session.steer(session.rig.read(), phase, builder, excite=True)
            for kind, message, details in experiment.news():
                session.recorder.event(kind, message, **details)
        log = builder.log()
        if earlier and not same_plant(log, earlier):
            earlier = ()
            session.recorder.event("note", "the rig has changed, so earlier data are left out")
        try:
            found = _synthesized(session, recipe, worker, [log, *earlier], builder, phase)
        except Refusal as refusal:
            best = None  # a certificate that more data do not bear out is not to be trusted
            if attempt == _TRIES - 1 or (attempt and refusal.kind == "region"):
                raise
            session.recorder.event("note", f"no certificate yet ({refusal.kind}); going on")
            continue
        assert found.tuning is not None
        left = found.tuning.doubt
        if best is not None and best.tuning is not None:
            left = min(left, 2 * (best.tuning.doubt - left))
        best = found
        if left < _LITTLE and not _falls_short(found, recipe, attempt):
            break
        if isinstance(experiment, HeldExperiment):
            experiment.tones = resonances(found.controller) or experiment.tones
        session.recorder.event("note", "certified, but more data should give a better loop")
    assert best is not None
    return best


def _falls_short(found: Proven, recipe: Recipe, attempt: int) -> bool:
    asked, new = recipe.coverage, found.controller
    if asked is None:
        return False
    if attempt < _FOR_COVERAGE:
        # The old plant's resonance may have been hum too, so it does not excuse a new one.
        return bool(asked.shortfall(new)) or is_resonant(new) or asked.suspect(new)
    return asked.suspect(new) and bool(resonances(new))


def _synthesized(
    session: Session,
    recipe: Recipe,
    worker: Worker,
    logs: Sequence[Log],
    builder: LogBuilder | None,
    phase: Phase,
) -> Proven:
    """If the rig's clock runs on, go on adding to ``builder`` meanwhile, or else just hold it."""
    rig, samples = session.rig, sum(len(log) - 1 for log in logs)
    session.recorder.event("note", f"synthesizing from {samples} samples")
    job = worker.submit(recipe, logs)
    while rig.info.realtime and not job.done():
        session.steer(rig.read(), phase, builder, excite=builder is not None)
    proven = job.result()
    check_match(proven.controller, rig.info, on_board(rig))
    return proven
