"""The control loop with the law on a board."""

from __future__ import annotations

import time
from dataclasses import replace

from qddc_hil.arrays import Array
from qddc_hil.controllers.laws.feed import Feeder
from qddc_hil.drivers.rig import BoardRig, Sample
from qddc_hil.errors import DeviceError, InputError
from qddc_hil.runtime.loop import HostLoop
from qddc_hil.runtime.steps import Phase

# A board has this long to take a law, and this many ticks to start it, whatever its period.
_UPLOAD_SECONDS, _UPLOAD_TICKS, _START_TICKS = 60.0, 1000, 100


class BoardLoop(HostLoop):
    """The board runs the law. The host uploads it, checks its outputs, and decides on swaps.

    It also works out the feed-forward, from the disturbances of the sample before a control step.
    """

    rig: BoardRig
    _law = 0  # the number of the law in force
    _next = 0  # that of the law being uploaded, if any
    _activated = _lost = _aimed = False
    _feeder: Feeder | None = None
    _measured: Array  # in the latest sample

    def _first_sample(self) -> Sample:
        """Upload the law while the plant is held, and return the first sample that it answers."""
        rig, session = self.rig, self.session
        if self._successor is not None and self.learner is not None:
            self.learner.offer = self.learner.offer or self._successor[0]
        self._successor, self._next, self._activated = None, 0, False
        self._law = rig.stage(self.proven.controller)
        sample = None
        for _ in range(max(_UPLOAD_TICKS, round(_UPLOAD_SECONDS / rig.info.dt))):
            if rig.staged():
                break
            session.steer(sample := rig.read(), Phase.HOLD)
        else:
            raise DeviceError("the board did not take the controller")
        while self._unsettled:
            session.steer(sample := rig.read(), Phase.HOLD)
        self.monitor.start = self._taken_over()
        for _ in range(_START_TICKS):
            if rig.staged():
                self._activate(sample)
            sample = rig.read()
            if sample.law == self._law:
                self._lost, self._aimed, self._feeder = False, False, None
                return sample
            u = session.no_input if sample.applied is None else sample.applied
            session.lawless(sample, Phase.HOLD, u, session.no_input, time.perf_counter())
        cause = sample.fault if sample else ""
        raise DeviceError(f"the board did not start the controller: {cause or 'no cause'}")

    def _activate(self, last: Sample | None) -> None:
        """Have the staged law answer the sample after ``last``."""
        if last is None or (u := self.monitor.starting_input(last)) is None:
            self.rig.activate()
        else:
            self.rig.start(u, self.session.steering.wanted(last.tick + 1, self.proven.controller))

    def _next_sample(self) -> Sample:
        if self._lost:
            self.rig.safe()  # this also ends a trip at a state limit
            return self._first_sample()
        if self.monitor.due:
            self.rig.aim(setpoint := self._setpoint_for(self._tick + 1))
            self._feed_forward(setpoint)
        if self.monitor.ripe:
            self.rig.recall()
        sample = self.rig.read()
        self._lost = sample.law != self._law and not (self._activated and sample.law == self._next)
        if self._lost and not sample.fault:
            return replace(sample, fault="the board is no longer running the law")
        return sample

    def _feed_forward(self, setpoint: Array) -> None:
        law, monitor = self.proven.controller.law, self.monitor
        if law.feed is None:
            return
        measured = self._measured[: len(law.feed.disturbances)]
        if self._feeder is None:
            self._feeder = Feeder(law.feed, law.setup.actuators, measured)
        self._feeder.feed = law.feed  # a swap brings another
        self.rig.push(self._feeder.push(setpoint, measured, monitor.driven, monitor.asking))

    def _aim(self, sample: Sample) -> None:
        """Follow the setpoint that the board used, which may be older than the one asked for."""
        self._tick, progress = sample.tick, sample.progress
        self._measured = self.rig.info.measured_in(sample)
        if progress is None:
            return
        if not (progress.phase and self._aimed):
            self._aimed = True
            self.monitor.aim(self.session.steering.used(progress.setpoint))

    def _command(self) -> None:
        return None

    def _act(self, sample: Sample, command: Array | None, stop: bool) -> Array:
        u = super()._act(sample, command, stop)
        if self.monitor.news:
            self.recorder.event("board", "where the board's law stands", **self.monitor.news)
        return u

    def _abandoned(self, sample: Sample) -> bool:
        return self._lost

    def _consider_swap(self, sample: Sample) -> None:
        if self._activated and sample.law == self._next:
            self._law, self._next, self._activated = self._next, 0, False
            self._swap()
        elif self._activated or self._lost or self.learner is None:
            pass
        elif self.learner.offer is not None:
            offer, self.learner.offer = self.learner.offer, None
            try:
                self._next = self.rig.stage(offer.controller)
                self._successor = offer, self.monitor.prepared(offer.controller)
            except InputError as error:
                self.recorder.event("note", f"a better controller does not fit the board: {error}")
        elif self._ready() and self.rig.staged():
            self.rig.activate()
            self._activated = True
