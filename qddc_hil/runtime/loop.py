"""The control loop: read, check, swap if it is safe, act, record, learn."""

from __future__ import annotations

import math
import time
from collections import deque
from typing import Any

from qddc_hil.arrays import Array
from qddc_hil.drivers.rig import Sample
from qddc_hil.runtime.deployment import Proven
from qddc_hil.runtime.experiment.held_experiment import HeldExperiment
from qddc_hil.runtime.experiment.holder import Moment
from qddc_hil.runtime.kinds import kind_of
from qddc_hil.runtime.learning.learner import Learner
from qddc_hil.runtime.learning.probing import random_probe
from qddc_hil.runtime.monitor.gauge import reading_of
from qddc_hil.runtime.run_options import OVERRUN_WINDOW
from qddc_hil.runtime.session import Ended, Session, on_board
from qddc_hil.runtime.steps import Phase, Step, Verdict

# A run of no given length ends after this many control steps within its promise, or that many in
# all. A slow loop gets more of both.
_SETTLED_STEPS, _MOST_STEPS = 40, 1500
_NOT_INSIDE = "the run ended before the state was proven inside the region"


class HostLoop:
    """Runs one controller, and those that learning puts in its place, with the law on the host.

    ``past`` has the latest samples if a recovery may need them.
    """

    def __init__(self, session: Session, proven: Proven) -> None:
        learning = session.plan.learning
        self.session, self.rig, self.recorder = session, session.rig, session.recorder
        self.proven = proven
        kind, board, info = kind_of(proven.controller), on_board(self.rig), self.rig.info
        self.monitor = kind.monitor(board)(
            proven.controller, proven.plants, session.plan.run, board
        )
        self.learner: Learner | None = None
        self._dwell = 0 if learning is None else learning.dwell
        if learning is not None:
            watch = kind.watch(proven, info, learning)
            self.learner = Learner(watch, info, learning, self.recorder)
        size = proven.controller.setup.probe
        self._probe = random_probe(size, session.plan.seed) if size.any() else None
        self._successor: tuple[Proven, Any] | None = None
        self._announced: Proven | None = None
        self._age = self._settled = self._waited = self._unadmitted = 0
        self._asking: list[int] = []
        self._told: dict[tuple[Verdict, bool], int] = {}
        self.past: deque[Moment] = deque(maxlen=0)
        if session.plan.run.response == "recover":
            self.past = session.plan.recipe.memory(proven.controller)

    def run(self) -> None:
        """Return when the plant has to be identified again; otherwise raise ``Ended``."""
        self.session.doubt = _NOT_INSIDE
        try:
            sample = self._first_sample()
            while self._answer(sample):
                sample = self._next_sample()
        finally:
            self._stop_learning()

    def _first_sample(self) -> Sample:
        while self._unsettled:
            self.session.steer(self.rig.read(), Phase.HOLD)
        if (u := self._taken_over()) is not None:
            self.monitor.start = u
            self.recorder.event("start", "the new law takes over the input", input=u.tolist())
        return self.rig.read()

    @property
    def _unsettled(self) -> bool:
        """Whether a recovery is still bringing the plant to rest, from which a law starts."""
        return isinstance(held := self.session.exciter, HeldExperiment) and not held.calm

    def _taken_over(self) -> Array | None:
        """End the hold of a recovery, if there is one, and return the input that it had found."""
        held = self.session.exciter
        if not isinstance(held, HeldExperiment):
            return None
        self.session.exciter = None
        return self.session.drives.unrounded(held.holding)

    def _next_sample(self) -> Sample:
        return self.rig.read()

    def _answer(self, sample: Sample) -> bool:
        """Run one tick, and say whether to go on."""
        began, monitor, session = time.perf_counter(), self.monitor, self.session
        self._aim(sample)
        stepping = monitor.due
        monitor.see(sample)
        self._age += 1
        self._consider_swap(sample)
        monitor.judge()
        violation = monitor.violation or self._abandoned(sample)
        response = session.plan.run.response
        # No new tuning mends a sensor or an actuator.
        unmendable = response == "recover" and monitor.fault.is_broken_part
        stop = violation and (response == "safe" or unmendable)
        command = None if stop else self._command()
        compute = time.perf_counter() - began
        u = self._act(sample, command, stop)
        certified = not stop and monitor.answered(u, command)

        # The rig has its answer, so what follows delays nothing but the next read.
        if self.past.maxlen:
            y = reading_of(sample).middle
            self.past.append(Moment(y, monitor.driven, monitor.setpoint, stepping))
        if self._announced is not self.proven:
            self._announced = self.proven
            session.deployed(self.proven)
        if monitor.verdict:
            self._tell(violation)
        astray = monitor.doubtful or not monitor.inside
        if certified:
            session.doubt, session.alarms = "", []
        elif astray and not session.alarms and (why := monitor.astray):
            session.doubt = why
        elif not monitor.inside and not session.doubt:
            session.doubt = (
                f"the state left the region at step {self.recorder.count}, and the run ended "
                "before it was proven inside again"
            )
        ceiling = monitor.ceiling
        session.record(
            Step(
                tick=sample.tick,
                phase=Phase.SAFE if stop else monitor.phase,
                verdict=monitor.verdict,
                certified=certified,
                violation=violation,
                fault=bool(sample.fault),
                controller=len(session.rates) - 1,
                time=began - session.started,
                compute=compute,
                V_min=monitor.V_min,
                V_max=monitor.V_max,
                envelope=ceiling if ceiling < math.inf else math.nan,
                lo=sample.lo,
                hi=sample.hi,
                u=u,
                command=session.no_input if command is None else command,
            ),
            sample,
        )
        if stop:
            raise Ended
        if monitor.refuted:
            self._stop_learning()
        elif self.learner is not None:
            self._learn(self.learner, sample, u, certified or monitor.instructive)
        if session.plan.until_settled is not None:
            self._end_once_settled(certified, session.plan.until_settled)
        alarm = monitor.violation and monitor.verdict > Verdict.TIMING
        return not (alarm and response == "recover")

    def _aim(self, sample: Sample) -> None:
        if self.monitor.due:
            self.monitor.aim(self.session.steering.used(self._setpoint_for(sample.tick)))

    def _setpoint_for(self, tick: int) -> Array:
        """Return the law's setpoint at ``tick``, and tell of any question that moves it."""
        monitor = self.monitor
        wanted = self.session.steering.wanted(tick, monitor.controller)
        for j in sorted(set(monitor.asking) - set(self._asking)):
            told = f"{self.rig.info.states[j]} has stayed put, so its setpoint is nudged as a test"
            self.recorder.event("question", told, output=j)
        self._asking = monitor.asking
        return monitor.steered(wanted)

    def _command(self) -> Array | None:
        return self.monitor.command(self._probe)

    def _end_once_settled(self, certified: bool, after: float) -> None:
        """End a run of no given length, once its setpoint is still and has been kept a while."""
        if self.session.steering.seconds < after:
            return
        self._waited += 1
        self._settled = self._settled + 1 if certified and self.monitor.V_min <= 1 else 0
        controller = self.monitor.controller
        stride, lasting = controller.law.stride, 1 / (1 - controller.rate)
        enough, most = max(_SETTLED_STEPS, 2 * lasting), max(_MOST_STEPS, 30 * lasting)
        if self._settled >= enough * stride or self._waited >= most * stride:
            raise Ended

    def _act(self, sample: Sample, command: Array | None, stop: bool) -> Array:
        """Answer the rig, and return the input that acts from this tick."""
        written = self.session.no_input
        if stop:
            self.rig.safe()
        elif command is not None:
            written = self.rig.write(command)
        return written if sample.applied is None else sample.applied

    def _abandoned(self, sample: Sample) -> bool:
        return False

    def _consider_swap(self, sample: Sample) -> None:
        if self.learner is None:
            return
        if self.learner.offer is not None:
            offer, self.learner.offer = self.learner.offer, None
            self._successor = offer, self.monitor.prepared(offer.controller)
        if self._ready():
            self._swap()

    def _ready(self) -> bool:
        waiting, monitor = self._successor, self.monitor
        if waiting is None or self._age < self._dwell:
            return False
        # The envelope of a law whose plant has drifted may never hold again. A swap has no bump, so
        # in the end any step that is near the setpoint will do.
        if monitor.due and monitor.V_min <= 1:
            self._unadmitted += 1
        overdue = self._unadmitted > _SETTLED_STEPS and monitor.V_min <= 1
        unsure = monitor.verdict or monitor.doubtful or self._asking
        return (overdue and not unsure) or monitor.admits(waiting[1])

    def _swap(self) -> None:
        assert self._successor is not None
        self.proven, self._successor, self._age = self._successor[0], None, 0
        self._unadmitted = 0
        self.monitor.swap(self.proven.controller, self.proven.plants)

    def _tell(self, violation: bool) -> None:
        """Report a verdict. The steps hold every one; events repeat only now and then."""
        monitor, session, now = self.monitor, self.session, self.recorder.count
        name = monitor.verdict.name.lower()
        if violation:
            alarm = f"{name} alarm at step {now}: {monitor.reason}"
            # A run that goes on as it was is best told by its first alarm.
            if not session.alarms or session.plan.run.response != "log":
                session.alarms = [*session.alarms[:1], alarm]
            session.doubt = session.alarms[-1]
        if now < self._told.get((monitor.verdict, violation), 0):
            return
        self._told[monitor.verdict, violation] = now + OVERRUN_WINDOW
        if monitor.exceeded and not violation:
            kind, message = monitor.EXCEEDED
            self.recorder.event(kind, message.format(monitor.reason), verdict=name)
        elif violation and monitor.fault.is_broken_part:
            sound = max(now - monitor.suspect, 0)
            self.recorder.event("alarm", monitor.reason, verdict=name, sound=sound)
        else:
            self.recorder.event("alarm" if violation else "overrun", monitor.reason, verdict=name)

    def _learn(self, learner: Learner, sample: Sample, u: Array, usable: bool) -> None:
        learner.watch.add(sample, u, usable, self.monitor.setpoint, self.session.steering.in_use)
        if reason := learner.advance():
            self.recorder.event("contradiction", reason)
            self.monitor.contradict(reason)
            self._stop_learning()

    def _stop_learning(self) -> None:
        if self.learner is not None:
            self.learner.close()
            self.learner = None
