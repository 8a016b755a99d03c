"""After a change of the plant: forget the old data, excite it again, and synthesize afresh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.setup import limits_of
from qddc_hil.errors import InputError, Refusal
from qddc_hil.processes import WorkerFailed
from qddc_hil.runtime.collect import LogBuilder
from qddc_hil.runtime.coverage import Coverage
from qddc_hil.runtime.deployment import Proven
from qddc_hil.runtime.experiment.experiment import Bounds, Experiment
from qddc_hil.runtime.experiment.held_experiment import HeldExperiment
from qddc_hil.runtime.experiment.holder import Moment
from qddc_hil.runtime.identify import identify
from qddc_hil.runtime.recipes import Recipe
from qddc_hil.runtime.session import Ended, Session, as_driven, on_board
from qddc_hil.runtime.steps import Phase

ATTEMPTS = 3


def recover(session: Session, past: Sequence[Moment]) -> Proven:
    """Return a controller proven on samples taken after the alarm, or raise ``Ended``.

    A law that has kept its ``past`` goes on from there, and holds the plant meanwhile. The session
    is left with that experiment, for the next law to take over from.
    """
    old, recipe = session.controller, session.plan.recipe
    if old is None or not past:
        return _identified(session, recipe)
    session.exciter, session.drives = _held(session, old, past), old.drives
    coverage = Coverage.after(old, session.steering.in_use)
    proven = _identified(session, replace(recipe, coverage=coverage))
    if shortfall := coverage.shortfall(proven.controller):
        message = f"the changed plant is not shown to reach every setpoint: {shortfall}"
        session.recorder.event("note", message)
    return proven


def _identified(session: Session, recipe: Recipe) -> Proven:
    """Data that give no certificate are added to. Data that contradict each other are dropped too,
    since the plant was still changing while they were taken. An experiment has added to its own
    already, so the same is assumed of any that it gives up on.
    """
    builder = None
    for _ in range(ATTEMPTS):
        session.doubt = "the run ended before it had recovered"
        experiment = session.exciter if isinstance(session.exciter, Experiment) else None
        if builder is None:
            builder = LogBuilder(session.rig.info)
            if experiment is not None:
                experiment.restart()
            session.recorder.event("recover", "dropped all earlier data; exciting the plant again")
        try:
            return identify(session, builder, Phase.RECOVER, recipe)
        except (Refusal, InputError, WorkerFailed) as error:
            failure = str(error)
            session.recorder.event("note", f"no certificate yet: {failure}")
            if isinstance(error, Refusal) and (experiment or error.kind == "contradictory"):
                builder = None
    session.doubt = f"{ATTEMPTS} attempts to recover failed: {failure}"
    raise Ended


def _held(session: Session, old: Controller, past: Sequence[Moment]) -> HeldExperiment:
    """Return the experiment in which ``old`` holds the plant, within every limit that is known."""
    rig, steering, asked = session.rig, session.steering, session.plan.excitation
    limits = limits_of(old.setup)
    if asked is not None:
        low, high = np.broadcast_to(np.asarray(asked.limits, dtype=float), limits.shape).T
        limits = limits.clip(low[:, None], high[:, None])
    bounds = Bounds(past[-1].setpoint, np.zeros(len(limits)), limits, past[-1].u)
    return HeldExperiment(
        as_driven(rig.info, old.drives),
        bounds,
        session.plan.seed + len(session.rates),
        old.core,
        past,
        wanted=lambda tick: steering.used(steering.wanted(tick, old)),
        late=on_board(rig),
    )
